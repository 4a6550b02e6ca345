"""Limits for the quantile of a y that is zero, or else positive."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..._models.conditional import Conditional
from ..._models.two_part.rows import TwoPartRows, positive_level
from ..._utils.alerts import collected
from ..._utils.numerics import Array, quiet
from .request import Request

# The interval method of the model for the positive y.
Limits = Callable[[Conditional, Request], Array]
# From the positive part, a level, and its quantiles there (n_rows, 1): the distances to its limits.
Offsets = Callable[[Conditional, float, Array], Array]

# An interval method takes one level for all rows, but each row has its own level in the positive
# part. So limits are found on a grid of levels with this step in normal scores, and interpolated.
_NODE_STEP = 0.25
# The ends of that grid. A level beyond them takes the offsets at the end.
_LOWEST_SCORE, _HIGHEST_SCORE = -3.0, 6.0


@quiet
def quantile_limits(
    dist: TwoPartRows, request: Request, limits: Limits, correlation: Array
) -> Array:
    """Confidence limits for a quantile, of shape (n_rows, 2).

    The positive part and the probability of a zero each give limits, as if the other were known.
    `_combined` adds the two errors, whose `correlation` has shape (n_rows,).
    """
    p = request.quantile
    estimate = dist.quantile(p)

    def offsets(positive: Conditional, level: float, quantile: Array) -> Array:
        at_level = limits(positive, replace(request, quantile=level))
        return np.where(np.isinf(quantile), [-np.inf, np.inf], at_level - quantile)

    positive_limits = estimate[:, None] + _across_levels(dist, p, offsets)
    positive_limits = np.nan_to_num(positive_limits, posinf=np.inf).clip(0.0)

    # A robust interval need not hold the model's estimate. The errors are then measured from the
    # interval's nearest point, and the limits from the zeros are rescaled to match.
    is_asked = np.isin([False, True], request.sides)
    least, most = np.where(is_asked, positive_limits, [0, np.inf]).T
    centre = np.clip(estimate, least, most)
    rescaling = np.where((estimate > 0) & np.isfinite(estimate), centre / estimate, 1.0)

    # More zeros make a lower quantile.
    fewest_zeros, most_zeros = dist.zeros.limits(request.tail)
    zeros_lower = rescaling * dist.quantile(p, most_zeros)
    zeros_upper = rescaling * dist.quantile(p, fewest_zeros)

    positive_lower, positive_upper = positive_limits.T
    lower = _combined(centre, positive_lower, zeros_lower, correlation, sign=-1)
    upper = _combined(centre, positive_upper, zeros_upper, correlation, sign=1)
    return np.column_stack([lower, upper])


@quiet
def observation_limits(dist: TwoPartRows, request: Request, limits: Limits) -> Array:
    """Prediction limits for a new y, of shape (n_rows, 2).

    Each is a quantile of the mixture, moved as far as the positive part's prediction limit lies
    from its own quantile at the matching level.
    """

    def offsets(positive: Conditional, level: float, quantile: Array) -> Array:
        is_upper = level > 0.5
        one_sided = replace(request, tail=min(level, 1 - level), sides=(is_upper,))
        limit = limits(positive, one_sided)[:, [int(is_upper)]]
        return np.where(limit == quantile, 0.0, limit - quantile)

    result = np.zeros((len(dist), 2))
    for upper in request.sides:
        p = 1 - request.tail if upper else request.tail
        result[:, int(upper)] = dist.quantile(p) + _across_levels(dist, p, offsets)[:, 0]
    return np.where(np.isnan(result), np.inf, result).clip(0.0)


@contextmanager
def in_the_positive_part() -> Iterator[None]:
    """Pass on only the first warning of each category, since each would recur at every level."""
    with collected() as alerts:
        yield
    first_of_category = {alert.category: alert for alert in reversed(alerts)}
    for alert in first_of_category.values():
        replace(alert, finding=f"In the positive part: {alert.finding}", rows="some rows").emit()


def _across_levels(dist: TwoPartRows, p: float, offsets: Offsets) -> Array:
    """`offsets` at each row's level (p − q) / (1 − q), where q is its probability of a zero.

    They are interpolated linearly in the level's normal score, and are 0 for a row whose p-quantile
    is a zero. The shape is (n_rows, 2).
    """
    levels = positive_level(p, dist.zero)
    grid_position = np.clip(ndtri(levels), _LOWEST_SCORE, _HIGHEST_SCORE) / _NODE_STEP
    interpolated = (levels > 0) & ~dist.never_zero
    nodes = np.unique([np.floor(grid_position[interpolated]), np.ceil(grid_position[interpolated])])
    result = np.zeros((len(levels), 2))
    with in_the_positive_part():
        rows = np.flatnonzero(dist.never_zero)
        if rows.size:
            positive = dist.positive[rows]
            result[rows] = offsets(positive, p, positive.quantile(p)[:, None])
        for node in nodes:
            distance = np.abs(grid_position - node)
            rows = np.flatnonzero(interpolated & (distance < 1))
            node_weights = 1 - distance[rows, None]
            level = float(ndtr(node * _NODE_STEP))
            with collected() as alerts:
                positive = dist.positive[rows]
                quantile = positive.quantile(np.full(len(rows), level))
                result[rows] += node_weights * offsets(positive, level, quantile[:, None])
            # A low level of the positive part lies just above the zeros, not in a tail of y.
            for alert in alerts:
                if alert.cause != "tail" or level > min(p, 0.5):
                    alert.emit()
    return result


def _combined(centre: Array, first: Array, second: Array, correlation: Array, sign: int) -> Array:
    """One limit from two sources of error, each given by the limit that it alone would set.

    With a and b the distances from `centre` to those limits on the log scale, the combined distance
    is √(a² + b² + 2ρab): Zou and Donner's method of variance estimates recovery (MOVER). `sign` is
    −1 for a lower limit and 1 for an upper. A centre with no logarithm gets the outer of the two.
    """
    a = np.maximum(sign * np.log(first / centre), 0.0)
    b = np.maximum(sign * np.log(second / centre), 0.0)
    distance = np.where(np.isinf(a + b), np.inf, np.sqrt(a * a + b * b + 2 * correlation * a * b))
    outer_limit = sign * np.maximum(sign * first, sign * second)
    has_logarithm = (centre > 0) & np.isfinite(centre)
    return np.where(has_logarithm, centre * np.exp(sign * distance), outer_limit)
