"""The function of y whose conditional mean an estimand is: u = y, 1[y ≤ t], min(y, t) and so on.

The residuals u − E[u | x] correct an average. A row that is censored or rounded is known only to
lie between two levels of its fitted distribution, so an observable also gives u's law there.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._models.conditional import Conditional
from ..._utils.numerics import EPS, Array, Level

# Within a range of levels, u is evaluated at these normal scores. They reach further up than down,
# since y is usually skewed to the right.
_SCORES = np.arange(-3.5, 4.6, 0.5)
_NODES = ndtr(_SCORES)[:, None]
_MASSES = np.exp(-(_SCORES**2) / 2)[:, None]


class Law(NamedTuple):
    """A discrete distribution for each row. Both arrays broadcast to (n_values, n_rows)."""

    values: Array
    masses: Array

    @property
    def mean(self) -> Array:
        return (self.masses * self.values).sum(axis=0)

    def central_moment(self, order: int) -> Array:
        """E(u − E u)^order for each row. The order must be even."""
        squares = np.square(self.values - self.mean)
        return (self.masses * squares ** (order // 2)).sum(axis=0)


class Observable(ABC):
    """The function u of y, at each row of a fitted distribution."""

    # Above this value of y, u is constant.
    horizon = np.inf

    @abstractmethod
    def at_levels(self, levels: Array) -> Array:
        """u at these quantiles of each row's y."""

    def between(self, low: Level, high: Level) -> Law:
        """The law of u, given that y lies between its quantiles at these levels."""
        levels = np.clip(low + (high - low) * _NODES, EPS, 1 - EPS)
        return Law(self.at_levels(levels), _MASSES / _MASSES.sum())

    @abstractmethod
    def observed(self, y: Array) -> Array:
        """u at an exact y."""

    def expected(self, estimand: Callable[[], Array]) -> Array:
        """E[u | x], which as a rule is the `estimand` itself."""
        return estimand()


class FunctionOfY(Observable):
    """u = function(y), which is constant above `horizon`."""

    def __init__(
        self, dist: Conditional, function: Callable[[Array], Array], horizon: float = np.inf
    ) -> None:
        self.dist, self.function, self.horizon = dist, function, horizon

    def at_levels(self, levels: Array) -> Array:
        return self.function(self.dist.quantile(levels))

    def observed(self, y: Array) -> Array:
        return self.function(y)


class Indicator(Observable):
    """1[y ≤ limit], or with `above` 1[y > limit]."""

    def __init__(self, dist: Conditional, limit: Level, above: bool) -> None:
        self.limit, self.above = limit, above
        self.horizon = float(np.max(limit))
        self.level = dist.cdf(np.full(len(dist), limit))

    def at_levels(self, levels: Array) -> Array:
        return 1.0 * ((levels > self.level) == self.above)

    def between(self, low: Level, high: Level) -> Law:
        """u is 1 or 0, and y's level is uniform between `low` and `high`."""
        below = np.clip((self.level - low) / np.maximum(high - low, 1e-300), 0.0, 1.0)
        below = np.where(high > low, below, low < self.level)
        values = np.array([[1.0], [0.0]])
        return Law(1 - values if self.above else values, np.array([below, 1 - below]))

    def observed(self, y: Array) -> Array:
        return 1.0 * ((y > self.limit) == self.above)


class SmoothedSign(Observable):
    """Whether y is above its fitted p-quantile, smoothed on the scale of its normal score t.

    u = Φ((t − c) / h) / slope, as in smoothed quantile regression (Fernandes, Guerre and Horta,
    2021). With s² = 1 + h² and c = s² Φ⁻¹(p), it weighs the scores around Φ⁻¹(p). The slope is
    such that E[u | x] rises by δ if the true quantile lies δ normal scores above the fitted one.
    """

    def __init__(self, n_rows: int, p: Level, bandwidth: float) -> None:
        self.bandwidth = bandwidth
        width = np.hypot(1.0, bandwidth)  # s
        self.centre = np.full(n_rows, width**2 * ndtri(p))
        self.slope = np.exp(-((self.centre / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        self.mean = ndtr(-self.centre / width) / self.slope

    def at_levels(self, levels: Array) -> Array:
        return ndtr((ndtri(levels) - self.centre) / self.bandwidth) / self.slope

    def observed(self, y: Array) -> Array:
        raise NotImplementedError("It is a function of y's level, and `between` gives it.")

    def slopes(self, low: Level, high: Level) -> Array:
        """The mean of du/dt between these levels, or du/dt itself where they are equal.

        The mean integrates a product of two normal densities in t. That product is proportional to
        the normal density with mean c/s² and standard deviation h/s.
        """
        bandwidth = self.bandwidth
        width = np.hypot(1.0, bandwidth)
        low = np.clip(low, EPS, 1 - EPS)
        high = np.clip(high, EPS, 1 - EPS)
        low_score = ndtri(low)
        high_score = ndtri(high)

        kernel = np.exp(-(((low_score - self.centre) / bandwidth) ** 2) / 2) / np.sqrt(2 * np.pi)
        at_point = kernel / (bandwidth * self.slope)

        product_mean = self.centre / width**2
        integral_to_low = ndtr((low_score - product_mean) * width / bandwidth)
        integral_to_high = ndtr((high_score - product_mean) * width / bandwidth)
        over_range = (integral_to_high - integral_to_low) / np.maximum(high - low, 1e-300)
        return np.where(high - low > 1e-9, over_range, at_point)

    def expected(self, estimand: Callable[[], Array]) -> Array:
        return self.mean
