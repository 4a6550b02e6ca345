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

# These two constants were set by simulation.
# A step along the pooled residuals' tail is a guess. So it is this many times longer if it widens
# the interval, and this many times shorter if it narrows it.
_CAUTION = 1.6
# Two quantile regressions can meet by chance. So no interval is shorter than this share of the
# width that the pooled residuals give.
_LEAST_WIDTH = 0.7
# A sandwich over few units is too small: its variance is raised by 1 + this / degrees of freedom.
_SANDWICH_BIAS = 3


def robust(dist: NormalRows, request: Request) -> Array:
    """For the normal model, whose fit supplies only the transformation and the spread."""
    return _limits(dist.fit, dist, request)


@quiet
def robust_around(dist: Parametric, request: Request) -> Array:
    """For the quantile model. The interval is stretched to hold that model's estimate."""
    lower, upper = _limits(pilot_of(dist.fit, request.resources), dist, request).T
    estimate = dist.quantile(request.quantile)
    estimate = np.where(np.isfinite(estimate), estimate, upper)
    return np.column_stack([np.minimum(lower, estimate), np.maximum(upper, estimate)])


@quiet
def _limits(pilot: NormalFit, dist: Parametric, request: Request) -> Array:
    """The limits on the scale of y, of shape (n_rows, 2). See "The robust interval" in methods.md.

    `pilot` is the normal fit on whose scale the quantile regressions, or planes, are fitted.
    """
    p = request.quantile
    planes = planes_for(pilot, p, request.resources)
    basis, spread = planes.design(dist.rows)
    leverage = np.nan_to_num(planes.variance(basis), nan=np.inf)
    warn_beyond_sample(dist, p, leverage)

    tail, fit = request.tail, dist.fit
    if fit.dependence is not None:
        # The design effect in the leverage is itself an estimate, so the tail is made smaller.
        bias = np.sqrt(1 + _SANDWICH_BIAS / fit.design_dof)
        critical = t_quantile(fit.design_dof, tail) * bias
        tail = max(float(ndtr(critical)), 1e-12)
    sample_size = 1 / np.clip(leverage, 1e-12, 0.5)
    z = _order_statistics(planes, basis, sample_size, tail, np.minimum(spread, 1.0))

    # A sample has at least two rows. Beyond that leverage, the error grows with its root.
    middle = z.mean(axis=0)
    growth = np.sqrt(np.maximum(2 * leverage, 1.0))
    z = np.where(growth > 1, middle + (z - middle) * growth, z) * spread
    z = np.where(np.isnan(z), [[-np.inf], [np.inf]], z)
    return snap(planes.family.backward(z.T, planes.lmbda), planes.distinct_y)


def _order_statistics(
    planes: Planes, basis: Array, size: Array, tail: float, spread: Array
) -> Array:
    """The lower and the upper limit on the planes' scale, of shape (2, n_rows).

    Each row is taken as a sample of `size`. Its lower limit is the order statistic that lies below
    the quantile with probability 1 − tail, and its upper limit the one that does so with `tail`.
    """
    chances_below = (1 - tail, tail)
    wanted_ranks = np.array([fractional_rank(size, planes.p, chance) for chance in chances_below])
    ranks = np.clip(wanted_ranks, 1, size)
    limits = _at_ranks(planes, basis, ranks, size)
    pooled_limits = planes.errors(ranks / (size + 1))

    for side, sign in enumerate((-1, 1)):
        rows = np.flatnonzero(ranks[side] != wanted_ranks[side])
        step = _step_beyond_sample(planes, ranks[side, rows], size[rows], chances_below[side])
        step *= np.where(sign * step > 0, _CAUTION / spread[rows], 1 / _CAUTION)
        limits[side, rows] += step
        pooled_limits[side, rows] += step
    return _widened(np.sort(limits, axis=0), pooled_limits, size)


def _at_ranks(planes: Planes, basis: Array, ranks: Array, size: Array) -> Array:
    """Fractional order statistics, by linear interpolation between whole ranks.

    The value at the whole rank j is the quantile regression at the level (j − ½) / size.
    """
    rank_below = np.floor(ranks + 1e-9)
    rank_above = np.minimum(rank_below + 1, size)
    levels = (np.array([rank_below, rank_above]) - 0.5) / size
    value_below, value_above = planes.heights(basis, levels)
    fraction = (ranks - rank_below) / np.maximum(rank_above - rank_below, 1e-9)
    return value_below + fraction * (value_above - value_below)


def _step_beyond_sample(planes: Planes, rank: Array, size: Array, chance_below: float) -> Array:
    """The shift that makes the first or last order statistic lie below the quantile as often as
    `chance_below`, if the errors are distributed as the pooled residuals."""
    # The level of the r-th of n order statistics is Beta(r, n + 1 − r).
    level = betaincinv(rank, size + 1 - rank, chance_below)
    return planes.errors(planes.p) - planes.errors(level)


def _widened(limits: Array, pooled_limits: Array, size: Array) -> Array:
    """Widen intervals evenly to `_LEAST_WIDTH` of the pooled width. Limits are (2, n_rows)."""
    lower, upper = limits
    pooled_lower, pooled_upper = pooled_limits
    shortfall = np.maximum(_LEAST_WIDTH * (pooled_upper - pooled_lower) - (upper - lower), 0.0)
    # A whole size marks a group of equal rows, whose order statistics are exact as they are. But 2
    # is also the size of every row whose leverage was capped.
    is_approximate = (np.abs(size - np.round(size)) > 1e-6) | (size == 2)
    return limits + [[-0.5], [0.5]] * (shortfall * is_approximate)
