"""The interval that is exact when t = (λ, γ) is known."""

import numpy as np
from scipy.special import ndtri

from ..._models.normal.rows import NormalRows
from ..._utils.noncentral_t import scaled_quantile
from ..._utils.numerics import Array, quiet
from .request import Request, back_transform


def exact_offsets(
    dist: NormalRows, request: Request, dof: float, leverage: Array
) -> tuple[Array, Array]:
    """The exact limits for known t, as distances from η in units of s."""
    spread, shift = np.sqrt(leverage), ndtri(request.quantile) * dist.omega
    return (
        scaled_quantile(request.tail, dof, spread, shift),
        -scaled_quantile(request.tail, dof, spread, -shift),
    )


@quiet
def plugin(dist: NormalRows, request: Request) -> Array:
    offsets = exact_offsets(dist, request, dist.fit.dof, dist.leverage)
    return back_transform(dist, *(dist.center + dist.fit.scale * offset for offset in offsets))
