"""A fitted forecast. Beyond the last date, a predictor is

    η(x) = the fitted predictor with its trend held at the last date  +  Σ layers' levels

The first layer has one series, which all rows share. Each other has a series for each level of a
category, or of several together, and holds what the layers before it have left.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...._utils.numerics import Array
from ..terms.axes import Axis
from ..terms.design import NEW_GROUP, Grouping
from ..terms.term import Points
from .covariances import covariances_between

# The steps ahead at which variances are tabulated. Beyond the last, a forecast stays as it is
# there. Stored fits depend on it.
HORIZONS = np.unique(np.geomspace(1, 1500, 24).round())


class Forecast(Protocol):
    """Each method gives 0 for a row that is not ahead."""

    @property
    def column(self) -> int: ...

    @property
    def last(self) -> float: ...

    def is_ahead(self, X: Array) -> Array: ...

    def shift(self, X: Array) -> Array:
        """What is added to the predictor at the last date."""

    def level_variance(self, X: Array) -> Array:
        """The variance of that shift's error."""

    def own_variance(self, X: Array) -> tuple[Array, Array]:
        """The part of that variance which no other series shares, and each row's series."""

    def row_variance(self, X: Array) -> Array:
        """The level's variance, with what else is unknown of a future row's predictor."""


def held_at_last_dates(forecasts: Sequence[Forecast], X: Array) -> Array:
    """X, with no date later than the training rows' last."""
    held = X.copy() if forecasts else X
    for forecast in forecasts:
        held[:, forecast.column] = np.minimum(X[:, forecast.column], forecast.last)
    return held


@dataclass(frozen=True)
class Layer:
    """Each array has a row for each series, and last one for a new series."""

    # None for the series that all rows share.
    grouping: Grouping | None
    periods: tuple[float, ...]
    # θ and α of levels.py.
    variances: Array
    dual: Array
    # The variance of the level at each of the `HORIZONS`.
    level_variances: Array

    def series(self, points: Points) -> Array:
        if self.grouping is None:
            return np.zeros(len(points.X), dtype=int)
        return self.grouping.groups(points)

    def means(self, series: Array, steps: Array) -> Array:
        """The mean level of each row's series, so many whole steps ahead."""
        times = np.arange(1.0 - self.dual.shape[1], 1.0)
        means = np.zeros(len(steps))
        for step in np.unique(steps):
            rows = np.flatnonzero(steps == step)
            asked, index = np.unique(series[rows], return_inverse=True)
            of_parts = self.dual[asked] @ covariances_between(step, times, self.periods).T
            means[rows] = (self.variances[asked] * of_parts).sum(axis=1)[index]
        return means

    def level_variance(self, series: Array, steps: Array) -> Array:
        """Interpolated between the horizons."""
        position = np.interp(steps, HORIZONS, np.arange(len(HORIZONS)))
        below = np.minimum(position.astype(int), len(HORIZONS) - 2)
        lower, upper = self.level_variances[series, below], self.level_variances[series, below + 1]
        return lower + (position - below) * (upper - lower)

    def shock_variance(self, series: Array) -> Array:
        return self.variances[series, -1]


@dataclass(frozen=True)
class SeriesForecast:
    axes: tuple[Axis, ...]
    column: int
    # The last date, and the length of a step, in days.
    last: float
    step: float
    layers: tuple[Layer, ...]
    # For each series of the last layer, and then a new one: the variance of a row about its level.
    noise_variances: Array

    @property
    def n_past_steps(self) -> int:
        return self.layers[0].dual.shape[1]

    def is_ahead(self, X: Array) -> Array:
        return X[:, self.column] > self.last

    def _steps(self, X: Array) -> Array:
        return np.round((X[:, self.column] - self.last) / self.step).clip(1, HORIZONS[-1])

    def _summed(self, X: Array, of_layer: Callable[[Layer, Array, Array], Array]) -> Array:
        ahead = self.is_ahead(X)
        totals = np.zeros(len(X))
        if ahead.any():
            points = Points(self.axes, X[ahead])
            steps = self._steps(X[ahead])
            totals[ahead] = sum(of_layer(x, x.series(points), steps) for x in self.layers)
        return totals

    def shift(self, X: Array) -> Array:
        return self._summed(X, Layer.means)

    def level_variance(self, X: Array) -> Array:
        return self._summed(X, Layer.level_variance)

    def row_variance(self, X: Array) -> Array:
        shocks = self._summed(X, lambda layer, series, _: layer.shock_variance(series))
        return self.level_variance(X) + shocks

    def noise(self, X: Array) -> Array:
        return self.noise_variances[self.layers[-1].series(Points(self.axes, X))]

    def own_variance(self, X: Array) -> tuple[Array, Array]:
        finest = self.layers[-1]
        series = finest.series(Points(self.axes, X))
        variances = finest.level_variance(series, np.nan_to_num(self._steps(X)))
        return variances * self.is_ahead(X) * (len(self.layers) > 1), series

    def later_variance(self, X: Array) -> Array:
        """The part of the level's variance that a known series' first step ahead does not have."""

        def of_layer(layer: Layer, series: Array, steps: Array) -> Array:
            first = np.where(series == NEW_GROUP, 0.0, layer.level_variances[series, 0])
            return layer.level_variance(series, steps) - first

        return self._summed(X, of_layer).clip(0.0)
