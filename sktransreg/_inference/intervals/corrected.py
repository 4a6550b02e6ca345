"""Yang and Tse's corrections of the plug-in interval, and Yang's for the median."""

import numpy as np
from scipy.special import ndtri, poch, stdtrit

from ..._models.normal.rows import NormalRows
from ..._utils.numerics import Array, quiet
from .analytic import analytic_added_variance
from .plugin import exact_offsets
from .request import Request, back_transform


def corrected(dist: NormalRows, request: Request) -> Array:
    return _inflated(dist, request, dist.added_variance(request.quantile) / dist.fit.scale**2)


def corrected_analytic(dist: NormalRows, request: Request) -> Array:
    return _inflated(dist, request, analytic_added_variance(dist, request.quantile))


@quiet
def _inflated(dist: NormalRows, request: Request, added: Array) -> Array:
    """Yang and Tse's equations 18 to 21: widen the pivot about its mean. `added` is c²/κ²."""
    dof = dist.fit.dof
    if dof <= 2:
        raise ValueError(
            f"The corrected intervals need more than 2 residual degrees of freedom, and this fit "
            f"has {dof:g}. Use method='small-sample', or add rows."
        )
    shift = ndtri(request.quantile) * dist.omega
    mean_factor = np.sqrt(dof / 2) / poch((dof - 1) / 2, 0.5)  # g = E[1/S]
    variance = dist.leverage * dof / (dof - 2) + shift**2 * (dof / (dof - 2) - mean_factor**2)
    mean = shift * mean_factor
    inflation = np.sqrt(1 + added / variance)
    offsets = exact_offsets(dist, request, dof, dist.leverage)
    exact = np.sqrt(added) * stdtrit(dof, request.tail) * np.sqrt((dof - 2) / dof)
    lower, upper = (
        dist.center
        + dist.fit.scale * np.where(variance > 0, mean + inflation * (offset - mean), limit)
        for offset, limit in zip(offsets, (exact, -exact), strict=True)
    )
    return back_transform(dist, lower, upper)


@quiet
def adjusted_median(dist: NormalRows, request: Request) -> Array:
    """Yang's equation 8."""
    if request.quantile != 0.5:
        raise ValueError(
            f"method='adjusted-median' is for quantile=0.5 only; got {request.quantile:g}. Use "
            "'small-sample', 'corrected' or 'corrected-analytic' for other quantiles."
        )
    fit = dist.fit
    variance = dist.leverage + analytic_added_variance(dist, 0.5) * fit.dof / fit.n
    half = -stdtrit(fit.dof, request.tail) * fit.scale * np.sqrt(variance)
    return back_transform(dist, dist.center - half, dist.center + half)
