"""The plug-in interval, with each estimated parameter in (λ, γ) counted as one more regressor."""

import numpy as np

from ..._models.parametric import Distribution, Pivot
from ..._utils.numerics import Array, quiet
from .request import Request, back_transform

# How far along the way from the estimate to a limit the standard error is evaluated, if it rises
# or falls in that direction. A half is right to second order. These two were tuned on one-sided
# simulations, and also hold in samples of 15.
_SHARE_IF_RISING = 0.8
_SHARE_IF_FALLING = 0.47


def small_sample(dist: Distribution, request: Request) -> Array:
    """The noncentral t limits of the quantile's pivot, with its standard error at the estimate."""
    pivot = dist.pivot(request.quantile)
    lower = pivot.limit(request.tail, upper=False)
    upper = pivot.limit(request.tail, upper=True)
    return back_transform(dist, lower, upper)


@quiet
def equal_tailed(dist: Distribution, request: Request) -> Array:
    """As `small_sample`, with the standard error evaluated part of the way to each limit.

    The variance from estimating (λ, γ) grows as the quantile moves away from the data. Evaluating
    it at the estimate therefore makes one limit miss too often, and the other too seldom.
    """
    p, tail = request.quantile, request.tail
    z = dist.transformed_quantile(p)
    pivot = dist.pivot(p)
    limits = [np.full(len(z), np.nan)] * 2
    for upper in request.sides:
        to_limit = pivot.limit(tail, upper) - z
        spread_if_rising = dist.pivot(p, z + _SHARE_IF_RISING * to_limit).spread
        spread_if_falling = dist.pivot(p, z + _SHARE_IF_FALLING * to_limit).spread
        spread = np.where(spread_if_rising > pivot.spread, spread_if_rising, spread_if_falling)
        moved_pivot = Pivot(pivot.center, spread, pivot.shift, pivot.dof, pivot.rows_dof)
        limits[upper] = moved_pivot.limit(tail, upper)
    return back_transform(dist, *limits)
