"""Limits for the quantile of a y that is zero, or else positive."""

import re
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from .._utils.alerts import collected, warn
from .._utils.numerics import Array, Level, quiet

_NODE_STEP = 0.25


@quiet
def positive_level(p: Level, zero: Array) -> Array:
    """The level of the positive part that is the p-quantile of all. It is 0 within the zeros."""
    return np.where(p > zero, np.minimum((p - zero) / (1 - zero), 1 - 1e-16), 0.0)


@quiet
def across_levels(levels: Array, function: Callable[[Array, float], Array], width: int) -> Array:
    """`function(rows, level)` at each row's own level, between fixed ones. 0 at a level of 0.

    Its warnings would come once for each fixed level, so only the first of a kind is passed on.
    """
    position = np.clip(ndtri(levels), -3.0, 6.0) / _NODE_STEP
    result, used = np.zeros((len(levels), width)), levels > 0
    with collected() as alerts:
        for node in np.unique([np.floor(position[used]), np.ceil(position[used])]):
            rows = np.flatnonzero(used & (np.abs(position - node) < 1))
            shares = 1 - np.abs(position[rows, None] - node)
            result[rows] += shares * function(rows, float(ndtr(node * _NODE_STEP)))
    for category, message in {category: message for message, category in alerts[::-1]}.items():
        warn(
            "In the positive part: "
            + re.sub(r"\d+ of \d+ rows \(.*?\)|all \d+ rows|this row", "some rows", message),
            category,
        )
    return result


@quiet
def combined_limit(
    point: Array, first: Array, second: Array, correlation: Array, sign: int
) -> Array:
    """Add two errors, each given by the limit that it alone would set, as variances add.

    This is Zou and Donner's recovery of variances from limits, on the logarithm of y.
    """
    a, b = (np.maximum(sign * np.log(limit / point), 0.0) for limit in (first, second))
    distance = np.where(np.isinf(a + b), np.inf, np.sqrt(a * a + b * b + 2 * correlation * a * b))
    furthest = sign * np.maximum(sign * first, sign * second)
    return np.where((point > 0) & np.isfinite(point), point * np.exp(sign * distance), furthest)
