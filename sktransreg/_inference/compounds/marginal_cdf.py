"""The distribution function of y over all the rows of each group, and its inverse.

A *mix* says which version of the rows is meant, as a combination of `Quantity.parts`.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left
from functools import cache

import numpy as np
from scipy.special import ndtr

from ..._utils.alerts import collected
from ..._utils.numerics import EPS, Array
from ..averages.correction import Averager
from ..estimands import ESTIMANDS
from ..quantity import Quantity

# A corrected average within this of a level has reached it. It allows for single precision.
_ROUNDING = 1e-7
# Beyond the training y, a quantile is sought among the rows' fitted quantiles at these scores.
_OUTER_SCORES = np.arange(0.0, 5.1, 0.5)


class MarginalCdf(ABC):
    """F(t), the average of P(y ≤ t) in each group of a quantity."""

    # The range of y within which the data can place a quantile.
    observed = (-np.inf, np.inf)
    # Whether F has steps, as a sample's or a count's distribution function does.
    has_steps = True

    def __init__(self, quantity: Quantity) -> None:
        self.quantity = quantity
        self.n_groups = quantity.weights.shape[0]

    @abstractmethod
    def parts_at(self, t: float) -> Array:
        """F(t), or its change and its middle, of shape (n_parts, n_groups)."""

    @abstractmethod
    def quantiles(self, mix: Array, levels: Array) -> Array:
        """For each group, the least t at which F(t) reaches its level, in (0, 1)."""

    @abstractmethod
    def sizes(self) -> Array:
        """About how many observations each group's F rests on. It is infinite if F is smooth."""


class FittedCdf(MarginalCdf):
    """The average of the model's own distribution functions."""

    def __init__(self, quantity: Quantity, is_count: bool) -> None:
        super().__init__(quantity)
        self.has_steps = is_count
        # Each row is in at most one group.
        entries = quantity.weights.tocoo()
        self._group_of_row = np.zeros(quantity.weights.shape[1], dtype=int)
        self._group_of_row[entries.col] = entries.row

    def _parts(self, t: Array) -> Array:
        """With its own t for each group."""
        weights = self.quantity.weights
        cdfs = [dist.cdf(t[self._group_of_row]) for dist in self.quantity.dists]
        if len(cdfs) == 1:
            return (weights @ cdfs[0])[None]
        after, before = cdfs
        return np.array([self.quantity.steps @ (after - before), weights @ (after + before) / 2])

    def parts_at(self, t: float) -> Array:
        return self._parts(np.full(self.n_groups, t))

    def quantiles(self, mix: Array, levels: Array) -> Array:
        """By bisection in the order of floating-point numbers, which lands exactly on a jump.

        A mixture's quantile lies between the least and the greatest of its rows' quantiles.
        """
        self.parts_at(0.0)  # A model of quantiles alone refuses here.
        row_levels = levels[self._group_of_row]
        row_quantiles = np.hstack([dist.quantile(row_levels) for dist in self.quantity.dists])
        below = _ranks(np.full(self.n_groups, row_quantiles.min())) - 1
        above = _ranks(np.full(self.n_groups, row_quantiles.max()))
        while (unsettled := below + 1 < above).any():
            middle = np.where(unsettled, (below >> 1) + (above >> 1) + (below & 1), above)
            reached = mix @ self._parts(_floats(middle)) >= levels
            above = np.where(reached, middle, above)
            below = np.where(reached | ~unsettled, below, middle)
        return _floats(above).round() if self.has_steps else _floats(above)

    def sizes(self) -> Array:
        return np.full(self.n_groups, np.inf)


def _ranks(values: Array) -> Array:
    """Integers in the order of these floats, with no gap between neighbouring floats."""
    return np.sign(values).astype(np.int64) * np.abs(values).view(np.int64)


def _floats(ranks: Array) -> Array:
    return np.sign(ranks) * np.abs(ranks).view(np.float64)


class CorrectedCdf(MarginalCdf):
    """The corrected average. It jumps at the training y, and follows the model between them."""

    def __init__(self, quantity: Quantity, averager: Averager) -> None:
        super().__init__(quantity)
        self.sample = sample = averager.sample
        self._parts_at = cache(averager.parts_as_function(quantity, ESTIMANDS["cdf"]))
        ends = sample.y if sample.bounds is None else sample.bounds[:, :2]
        values = np.unique(ends[np.isfinite(ends)])
        self.observed = values[0], values[-1]
        with collected():
            lows = [x.quantile(p).min() for x in quantity.dists for p in ndtr(-_OUTER_SCORES)]
            highs = [x.quantile(p).max() for x in quantity.dists for p in ndtr(_OUTER_SCORES)]
        outer = np.array([*lows, *highs])
        self._knots = np.union1d(values, outer[(outer < values[0]) | (outer > values[-1])])

    def parts_at(self, t: float) -> Array:
        return self._parts_at(float(t))

    def quantiles(self, mix: Array, levels: Array) -> Array:
        return np.array([self._quantile(mix, group, p) for group, p in enumerate(levels)])

    def _quantile(self, mix: Array, group: int, level: float) -> float:
        """The first knot at which F reaches the level, or a point before it if F does so sooner."""

        def excess(t: float) -> float:
            return float(mix @ self.parts_at(t)[:, group]) - level

        knots = self._knots
        first = bisect_left(range(len(knots)), -_ROUNDING, key=lambda i: excess(knots[i]))
        if first in (0, len(knots)):
            return float(knots[min(first, len(knots) - 1)])
        low, high = knots[first - 1], knots[first]
        before_jump = excess(high - _ROUNDING * (high - low) - EPS * abs(high))
        if before_jump < _ROUNDING:
            return float(high)
        shortfall = -excess(low)
        return float(low + (high - low) * shortfall / (shortfall + before_jump))

    def sizes(self) -> Array:
        weights = self.quantity.weights
        return self.sample.n * np.diff(weights.indptr) / weights.shape[1]
