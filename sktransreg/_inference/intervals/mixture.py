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

# The positive part's own method.
Limits = Callable[[Conditional, Request], Array]
_NODE_STEP = 0.25


@quiet
def quantile_limits(
    dist: TwoPartRows, request: Request, limits: Limits, correlation: Array
) -> Array:
    """`correlation` is that of the two parts' errors."""
    p, point = request.quantile, dist.quantile(request.quantile)

    def offsets(positive: Conditional, level: float, own: Array) -> Array:
        found = limits(positive, replace(request, quantile=level))
        return np.where(np.isinf(own), [-np.inf, np.inf], found - own)

    own = np.nan_to_num(point[:, None] + _across_levels(dist, p, offsets), posinf=np.inf).clip(0.0)
    # A robust interval need not hold the model's own estimate.
    middle = np.clip(point, *np.where(np.isin([False, True], request.sides), own, [0, np.inf]).T)
    ratio = np.where((point > 0) & np.isfinite(point), middle / point, 1.0)
    ends = zip((-1, 1), own.T, dist.chance.limits(request.tail)[::-1], strict=True)
    return np.column_stack(
        [
            _combined(middle, limit, ratio * dist.quantile(p, zero), correlation, sign)
            for sign, limit, zero in ends
        ]
    )


@quiet
def observation_limits(dist: TwoPartRows, request: Request, limits: Limits) -> Array:
    def offsets(positive: Conditional, level: float, own: Array) -> Array:
        found = limits(positive, replace(request, tail=min(level, 1 - level), sides=(level > 0.5,)))
        limit = found[:, [int(level > 0.5)]]
        return np.where(limit == own, 0.0, limit - own)

    result = np.zeros((len(dist), 2))
    for upper in request.sides:
        p = 1 - request.tail if upper else request.tail
        result[:, int(upper)] = dist.quantile(p) + _across_levels(dist, p, offsets)[:, 0]
    return np.where(np.isnan(result), np.inf, result).clip(0.0)


@contextmanager
def in_the_positive_part() -> Iterator[None]:
    """Its warnings would come once for each level, so only the first of a kind is passed on."""
    with collected() as alerts:
        yield
    for alert in {alert.category: alert for alert in alerts[::-1]}.values():
        replace(alert, finding=f"In the positive part: {alert.finding}", rows="some rows").emit()


def _across_levels(
    dist: TwoPartRows, p: float, function: Callable[[Conditional, float, Array], Array]
) -> Array:
    """A function of the positive part, a level and its quantiles there. It is taken at each row's
    own level, by interpolation between fixed ones."""
    levels = positive_level(p, dist.zero)
    position = np.clip(ndtri(levels), -3.0, 6.0) / _NODE_STEP
    result, used = np.zeros((len(levels), 2)), (levels > 0) & ~dist.never_zero
    with in_the_positive_part():
        if (rows := np.flatnonzero(dist.never_zero)).size:
            positive = dist.positive[rows]
            result[rows] = function(positive, p, positive.quantile(p)[:, None])
        for node in np.unique([np.floor(position[used]), np.ceil(position[used])]):
            rows = np.flatnonzero(used & (np.abs(position - node) < 1))
            shares = 1 - np.abs(position[rows, None] - node)
            level = float(ndtr(node * _NODE_STEP))
            with collected() as alerts:
                own = (positive := dist.positive[rows]).quantile(np.full(len(rows), level))
                result[rows] += shares * function(positive, level, own[:, None])
            for alert in alerts:  # A low level just above the zeros is no tail of y.
                if alert.cause != "tail" or level > min(p, 0.5):
                    alert.emit()
    return result


def _combined(point: Array, first: Array, second: Array, correlation: Array, sign: int) -> Array:
    """Add two errors, each given by the limit that it alone would set, as variances add.

    This is Zou and Donner's recovery of variances from limits, on the logarithm of y.
    """
    a, b = (np.maximum(sign * np.log(limit / point), 0.0) for limit in (first, second))
    distance = np.where(np.isinf(a + b), np.inf, np.sqrt(a * a + b * b + 2 * correlation * a * b))
    furthest = sign * np.maximum(sign * first, sign * second)
    return np.where((point > 0) & np.isfinite(point), point * np.exp(sign * distance), furthest)
