"""How much of y's range a censored sample has seen."""

from dataclasses import dataclass

import numpy as np

from ..._data.censoring import censor_like
from ..._data.sample import Rows, Sample
from ..._utils.numerics import Array
from . import settings
from .axes import Axis
from .likelihood import Intervals
from .sample import SmoothSample, keys_of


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
        return settings.BEYOND_FOLLOW_UP * np.maximum(np.maximum(self.first - z, z - self.last), 0)


def follow_up_of(z: Intervals, censored: Array, weights: Array) -> FollowUp:
    """`censored` marks the rows that the user censored: not counts, or values on a floor."""
    lower, upper, total = z.lower, z.upper, weights.sum()
    right, left = censored & (upper == np.inf), censored & (lower == -np.inf)
    first = lower[~left].min(initial=np.inf, where=lower[~left] > -np.inf)
    last = upper[~right].max(initial=-np.inf, where=upper[~right] < np.inf)
    first = first if (upper[left] <= first).any() and (lower[~left] > -np.inf).all() else -np.inf
    last = last if (lower[right] >= last).any() and (upper[~right] < np.inf).all() else np.inf
    grid = np.unique(np.quantile(z.ends.values, np.linspace(0, 1, 41)))
    unseen = [
        weights @ ((censored & (lower < value) & (value < upper)) | (z.entry > value))
        for value in grid
    ]
    return FollowUp(float(first), float(last), grid, np.maximum(1 - unseen / total, 1 / total))


def censored_like(
    sample: SmoothSample, axes: tuple[Axis, ...], X: Array, y: Array, rng: np.random.Generator
) -> Array:
    """Bounds for new `y`, each as a training row with the same X, or else any, was censored."""
    assert sample.bounds is not None
    keys, wanted = keys_of(axes, sample.X), keys_of(axes, X)
    order = np.argsort(keys)
    first, stop = (np.searchsorted(keys[order], wanted, side) for side in ("left", "right"))
    first, stop = np.where(first < stop, [first, stop], [[0], [len(keys)]])
    like, empty = sample[order[rng.integers(first, stop)]], np.empty((len(y), 0))
    assert like.bounds is not None
    return censor_like(
        Sample(Rows(empty, empty), like.y, np.ones(len(y)), like.bounds[:, :2]), y, rng
    )
