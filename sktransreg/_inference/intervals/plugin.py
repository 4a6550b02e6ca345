"""The interval that is exact when t = (λ, γ) is known."""

import numpy as np
from scipy.special import ndtri

from ..._models.normal.rows import NormalRows
from ..._utils.noncentral_t import scaled_quantile
from ..._utils.numerics import Array, quiet
from .request import Request, back_transform


def exact_offsets(
    at: NormalRows, request: Request, dof: float, leverage: Array
) -> tuple[Array, Array]:
    """The exact limits for known t, as distances from η in units of s."""
    spread, shift = np.sqrt(leverage), ndtri(request.quantile) * at.omega
    return (
        scaled_quantile(request.tail, dof, spread, shift),
        -scaled_quantile(request.tail, dof, spread, -shift),
    )


@quiet
def plugin(at: NormalRows, request: Request) -> Array:
    offsets = exact_offsets(at, request, at.fit.dof, at.leverage)
    return back_transform(at, *(at.center + at.fit.scale * offset for offset in offsets))
