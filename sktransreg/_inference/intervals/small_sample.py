"""The plug-in interval, with each estimated part of t counted as one more regressor."""

import numpy as np

from ..._models.parametric import Distribution, Pivot
from ..._utils.numerics import Array, quiet
from .request import Request, back_transform

# How far from the estimate to its limit the cost of t̂ is taken, if it rises or falls that way.
# Half-way is right to second order. These two also hold in samples of 15.
_RISING, _FALLING = 0.8, 0.47


def small_sample(dist: Distribution, request: Request) -> Array:
    pivot = dist.pivot(request.quantile)
    return back_transform(dist, *(pivot.limit(request.tail, upper) for upper in (False, True)))


@quiet
def equal_tailed(dist: Distribution, request: Request) -> Array:
    """The cost of estimating t grows as the quantile moves away from the data. `small_sample`
    takes it at the estimate, which makes one tail short and the other long."""
    p, tail = request.quantile, request.tail
    z, pivot = dist.transformed_quantile(p), dist.pivot(p)
    limits = [np.full(len(z), np.nan)] * 2
    for upper in request.sides:
        way = pivot.limit(tail, upper) - z
        rising, falling = (dist.pivot(p, z + share * way).spread for share in (_RISING, _FALLING))
        spread = np.where(rising > pivot.spread, rising, falling)
        limits[upper] = Pivot(pivot.center, spread, *pivot[2:]).limit(tail, upper)
    return back_transform(dist, *limits)
