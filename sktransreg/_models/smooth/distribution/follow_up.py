"""How much of y's range a censored sample has seen, and how its rows were censored."""

from dataclasses import dataclass

import numpy as np

from ...._data.censoring import censor_like
from ...._data.sample import Rows, Sample
from ...._utils.numerics import Array
from .. import settings
from ..data.canonical import row_keys
from ..data.sample import SmoothSample
from ..likelihoods.intervals import Intervals
from ..terms.axes import Axis

_GRID_LEVELS = np.linspace(0, 1, 41)


@dataclass(frozen=True)
class FollowUp:
    # The z of the first and the last event. Each is infinite unless rows are censored beyond it.
    first: float
    last: float
    # Values of z, and the share of the rows that are known to lie on one side of each.
    grid: Array
    shares: Array

    def resolved(self, z: Array) -> Array:
        return np.interp(z, self.grid, self.shares)

    def beyond(self, z: Array) -> Array:
        """The standard deviation that a value's distance from all events adds to it."""
        distance = np.maximum(self.first - z, z - self.last).clip(0.0)
        return settings.BEYOND_FOLLOW_UP * distance


def _last_event(lower: Array, upper: Array, is_censored: Array) -> float:
    """Infinite unless some row is censored beyond it, and no exact y lies on a ceiling."""
    is_running = is_censored & (upper == np.inf)
    ends = upper[~is_running]
    last = ends.max(initial=-np.inf)
    return float(last) if last < np.inf and (lower[is_running] >= last).any() else np.inf


def follow_up_of(z: Intervals, sample: SmoothSample) -> FollowUp:
    """Only rows that the user censored count as such: not counts, nor values on a floor."""
    is_censored = ~sample.is_exact
    first = -_last_event(-z.upper, -z.lower, is_censored)
    last = _last_event(z.lower, z.upper, is_censored)
    grid = np.unique(np.quantile(z.ends.values, _GRID_LEVELS))
    shares = []
    for value in grid:
        is_open = is_censored & (z.lower < value) & (value < z.upper)
        shares.append(1 - sample.mean(is_open | (z.entry > value)))
    return FollowUp(first, last, grid, np.maximum(shares, 1 / sample.n))


def censored_like(
    sample: SmoothSample, axes: tuple[Axis, ...], X: Array, y: Array, rng: np.random.Generator
) -> Array:
    """Bounds for new `y`, each as a training row with the same X, or else any, was censored."""
    keys = row_keys(axes, sample.X, range(len(axes)))
    wanted = row_keys(axes, X, range(len(axes)))
    order = np.argsort(keys)
    first = np.searchsorted(keys[order], wanted, "left")
    stop = np.searchsorted(keys[order], wanted, "right")
    has_match = first < stop
    picks = rng.integers(np.where(has_match, first, 0), np.where(has_match, stop, len(keys)))
    donors = sample[order[picks]]
    no_columns = np.empty((len(y), 0))
    bounds = np.column_stack([donors.lower, donors.upper])
    return censor_like(
        Sample(Rows(no_columns, no_columns), donors.y, np.ones(len(y)), bounds), y, rng
    )
