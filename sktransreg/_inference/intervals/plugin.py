"""The interval that is exact when λ and the variance's parameters γ are known."""

import numpy as np
from scipy.special import ndtri

from ..._models.normal.rows import NormalRows
from ..._utils.noncentral_t import scaled_quantile
from ..._utils.numerics import Array, quiet
from .request import Request, back_transform


def exact_offsets(
    dist: NormalRows, request: Request, dof: float, leverage: Array
) -> tuple[Array, Array]:
    """The exact limits for known λ and γ, as distances from the fitted median η in units of s.

    They are the tail quantiles of (√leverage Z + ω Φ⁻¹(p)) / S, with Z standard normal and
    S² = χ²/dof: a scaled noncentral t. Each has the shape (n_rows,).
    """
    spread = np.sqrt(leverage)
    shift = ndtri(request.quantile) * dist.omega
    lower = scaled_quantile(request.tail, dof, spread, shift)
    upper = -scaled_quantile(request.tail, dof, spread, -shift)
    return lower, upper


@quiet
def plugin(dist: NormalRows, request: Request) -> Array:
    """The noncentral t interval of least squares, with λ̂ and γ̂ taken for the truth."""
    lower, upper = exact_offsets(dist, request, dist.fit.dof, dist.leverage)
    s = dist.fit.scale
    return back_transform(dist, dist.center + s * lower, dist.center + s * upper)
