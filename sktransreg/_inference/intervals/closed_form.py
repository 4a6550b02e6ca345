"""Intervals for a quantile that come from a formula. docs/methods.md states each one."""

import numpy as np
from scipy.special import ndtri, poch, stdtrit

from ..._models.general.rows import GeneralRows
from ..._models.normal.rows import NormalRows
from ..._utils.noncentral_t import scaled_quantile
from ..._utils.numerics import Array, quiet
from .analytic import analytic_added_variance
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


@quiet
def small_sample(at: NormalRows, request: Request) -> Array:
    offsets = exact_offsets(at, request, at.fit.reduced_dof, at.inflated_leverage(request.quantile))
    return back_transform(at, *(at.center + at.fit.reduced_scale * offset for offset in offsets))


def corrected(at: NormalRows, request: Request) -> Array:
    return _stretched(at, request, at.added_variance(request.quantile) / at.fit.scale**2)


def corrected_analytic(at: NormalRows, request: Request) -> Array:
    return _stretched(at, request, analytic_added_variance(at, request.quantile))


@quiet
def _stretched(at: NormalRows, request: Request, added: Array) -> Array:
    """Yang and Tse's equations 18 to 21: widen the pivot about its mean. `added` is c²/κ²."""
    dof = at.fit.dof
    if dof <= 2:
        raise ValueError(
            f"The corrected intervals need more than 2 residual degrees of freedom, and this fit "
            f"has {dof:g}. Use method='small-sample', or add rows."
        )
    shift = ndtri(request.quantile) * at.omega
    mean_factor = np.sqrt(dof / 2) / poch((dof - 1) / 2, 0.5)  # g = E[1/S]
    variance = at.leverage * dof / (dof - 2) + shift**2 * (dof / (dof - 2) - mean_factor**2)
    mean = shift * mean_factor
    stretch = np.sqrt(1 + added / variance)
    offsets = exact_offsets(at, request, dof, at.leverage)
    exact = np.sqrt(added) * stdtrit(dof, request.tail) * np.sqrt((dof - 2) / dof)
    lower, upper = (
        at.center + at.fit.scale * np.where(variance > 0, mean + stretch * (offset - mean), limit)
        for offset, limit in zip(offsets, (exact, -exact), strict=True)
    )
    return back_transform(at, lower, upper)


@quiet
def adjusted_median(at: NormalRows, request: Request) -> Array:
    """Yang's equation 8."""
    if request.quantile != 0.5:
        raise ValueError(
            f"method='adjusted-median' is for quantile=0.5 only; got {request.quantile:g}. Use "
            "'small-sample', 'corrected' or 'corrected-analytic' for other quantiles."
        )
    fit = at.fit
    variance = at.leverage + analytic_added_variance(at, 0.5) * fit.dof / fit.n
    half = -stdtrit(fit.dof, request.tail) * fit.scale * np.sqrt(variance)
    return back_transform(at, at.center - half, at.center + half)


@quiet
def delta(at: NormalRows | GeneralRows, request: Request) -> Array:
    """Symmetric on the scale of y, and cut at its range."""
    z, error = at.estimate(request.quantile)
    half, y = -ndtri(request.tail) * error, at.original(z)
    width = half * np.exp(-at.family.log_slope(at.family.inside(y), at.lmbda))
    low, high = at.support().T
    limits = np.column_stack([np.maximum(y - width, low), np.minimum(y + width, high)])
    # At an end there is no slope to divide by, so the limits are taken before inverting.
    stuck = ~((y > low) & (y < high)) | np.isnan(width)
    if stuck.any():
        limits[stuck] = back_transform(at, z - half, z + half)[stuck]
    return limits
