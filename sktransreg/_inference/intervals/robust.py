"""Intervals that assume only that the quantile is linear after some transformation.

A row is taken as a sample of 1/leverage. Its limits are that sample's fractional order statistics
(Hutson, 1999), read from quantile regressions at the matching levels (Zhou and Portnoy, 1996).
"""

import numpy as np
from scipy.special import betaincinv, ndtr

from ..._models.normal.fit import NormalFit
from ..._models.normal.rows import NormalRows
from ..._models.parametric import Parametric
from ..._models.quantile.planes import Planes, pilot_of, planes_for
from ..._utils.numerics import Array, quiet, snap, t_quantile
from ..._utils.order_statistics import fractional_rank
from .extrapolation import warn_beyond_sample
from .request import Request

# A step along the pooled tail is this much longer outwards, and this much shorter inwards.
_CAUTION = 1.6
# Two planes can meet by chance, so no interval is shorter than this share of the pooled width.
_LEAST_WIDTH = 0.7


def robust(dist: NormalRows, request: Request) -> Array:
    return _limits(dist.fit, dist, request)


@quiet
def robust_around(dist: Parametric, request: Request) -> Array:
    """For the quantile model, whose own estimate the interval is stretched to hold."""
    limits = _limits(pilot_of(dist.fit, request.resources), dist, request)
    own = dist.quantile(request.quantile)
    own = np.where(np.isfinite(own), own, limits[:, 1])
    return np.column_stack([np.minimum(limits[:, 0], own), np.maximum(limits[:, 1], own)])


@quiet
def _limits(pilot: NormalFit, dist: Parametric, request: Request) -> Array:
    p = request.quantile
    planes = planes_for(pilot, p, request.resources)
    basis, spread = planes.design(dist.rows)
    leverage = np.nan_to_num(planes.variance(basis), nan=np.inf)
    warn_beyond_sample(dist, p, leverage)
    # A design effect is itself estimated, from few units perhaps.
    tail, fit = request.tail, dist.fit
    if fit.dependence is not None:
        bias = np.sqrt(1 + 3 / fit.design_dof)
        tail = max(float(ndtr(t_quantile(fit.design_dof, tail) * bias)), 1e-12)
    size = 1 / np.clip(leverage, 1e-12, 0.5)
    z = _order_statistics(planes, basis, size, tail, np.minimum(spread, 1.0))
    # Far from the data, the error grows with the root of the leverage.
    middle, growth = z.mean(axis=0), np.sqrt(np.maximum(2 * leverage, 1.0))
    z = np.where(growth > 1, middle + (z - middle) * growth, z) * spread
    z = np.where(np.isnan(z), [[-np.inf], [np.inf]], z)
    return snap(planes.family.backward(z.T, planes.lmbda), planes.distinct_y)


def _order_statistics(
    planes: Planes, basis: Array, size: Array, tail: float, spread: Array
) -> Array:
    """The lower and the upper limit of each row, on the planes' scale."""
    p, errors, chances = planes.p, planes.errors, (1 - tail, tail)
    ranks = np.array([fractional_rank(size, p, chance) for chance in chances])
    held = np.clip(ranks, 1, size)
    below = np.floor(held + 1e-9)
    above = np.minimum(below + 1, size)
    first, second = planes.heights(basis, (np.array([below, above]) - 0.5) / size)
    z = first + (held - below) / np.maximum(above - below, 1e-9) * (second - first)
    pooled = errors(held / (size + 1))

    for sign, chance, limit, rank, wanted, typical in zip(
        (-1, 1), chances, z, held, ranks, pooled, strict=True
    ):
        # The sample has no such rank, so go on from its end along the pooled residuals' tail.
        out = np.flatnonzero(rank != wanted)
        step = errors(p) - errors(betaincinv(rank[out], size[out] + 1 - rank[out], chance))
        step *= np.where(sign * step > 0, _CAUTION / spread[out], 1 / _CAUTION)
        limit[out] += step
        typical[out] += step

    z = np.sort(z, axis=0)
    # Beside 1/leverage rows that are all alike, the order statistics are exact as they are.
    mixed = np.abs(size - np.round(size)) > 1e-6
    short = np.maximum(_LEAST_WIDTH * (pooled[1] - pooled[0]) - (z[1] - z[0]), 0.0) * (
        mixed | (size == 2)
    )
    return z + [[-0.5], [0.5]] * short
