"""An axis gives each value of a column a position, and the functions of that position.

    number      u = (rank + (x - min) / (max - min)) / 2,   with spline functions of u
    cycle       u = x / period, modulo 1,                   with cosines and sines of u
    category    u = the level's rank by frequency,          with a dummy for each rank

Positions do not depend on a column's units or labels, and so neither does the fit.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...._utils.numerics import Array, quiet
from .. import settings
from .functions import MAX_FUNCTIONS, fourier_table, interpolated, spline_table

# The straight line in x goes on for this many widths beyond the training range. More than this
# costs accuracy on real tables. Stored fits depend on it.
_LINE_MARGIN = 0.1
# A new level, or a missing value where the training rows had none, counts as this many widths
# beyond the range: as far as a column's middle is from its ends. Stored fits depend on it.
_UNSEEN_DISTANCE = 0.5
# Distances stop here, so that their squares stay finite.
_MAX_DISTANCE = 1e6
# In positions, a slope's step reaches three quarters of the way to the next value. In a trend it
# is also long enough to pass over the trend's finest details.
_STEP_TO_NEXT_VALUE = 0.75
_TREND_STEP = 0.03
# In a cycle, it is at least this share of the period, which is about one step of the grid.
_CYCLE_STEP = 0.002
# A column's spread is the distance between these quantiles.
SPREAD_LEVELS = (0.1, 0.9)


@dataclass(frozen=True)
class NumericAxis:
    """Ranks alone would hide a straight line, and x alone would crowd a skewed column's values."""

    # The position is linear in x between the knots.
    knots: Array
    positions: Array
    n_values: int
    # The median stands in for a missing value, which also has an indicator if training rows had
    # any.
    median: float
    has_missing: bool
    # The least and greatest training value, and how far beyond each a new one is still ordinary.
    ends: Array
    margins: Array
    # Whether the column is a time, whose curve is a trend.
    is_time: bool = False
    # 1 if y may only rise with the column, -1 if it may only fall, and otherwise 0.
    direction: int = 0

    @property
    def table(self) -> Array:
        """The functions on a grid of positions."""
        return spline_table().values

    @property
    def size(self) -> int:
        """The number of functions that the training rows can tell apart."""
        return min(self.n_values - 1, MAX_FUNCTIONS)

    @property
    def varies(self) -> bool:
        """Whether the training rows differ in this column, if only in where it is missing."""
        return self.n_values + self.has_missing > 1

    def filled(self, x: Array) -> Array:
        return np.where(np.isnan(x), self.median, x)

    def position(self, x: Array) -> Array:
        return np.interp(self.filled(x), self.knots, self.positions)

    def functions(self, position: Array, start: int, stop: int, dtype: Any = float) -> Array:
        """Functions `start` to `stop`, with shape (n_functions, n_positions)."""
        return interpolated(self.table[start:stop].astype(dtype), position)

    def line(self, x: Array) -> Array:
        """x on a scale from -1 to 1. Unlike the curves, it goes on a little beyond that range."""
        middle = self.knots[0] / 2 + self.knots[-1] / 2
        half_width = self.knots[-1] / 2 - self.knots[0] / 2
        heights = np.array([-1.0, 1.0]) * (1 + 2 * _LINE_MARGIN)
        return np.interp(self.filled(x), middle + heights * half_width, heights)

    def sides(self, x: Array) -> tuple[Array, Array]:
        """A value above and a value below each x, between which a slope is taken.

        Beyond the training range both are x itself.
        """
        knots = self.knots
        step = max(_TREND_STEP * self.is_time, _STEP_TO_NEXT_VALUE / self.n_values)
        up = np.interp(self.position(x) + step, self.positions, knots)
        down = np.interp(self.position(x) - step, self.positions, knots)

        ranks = 2 * self.positions - (knots - knots[0]) / (np.ptp(knots) or 1.0)
        spread = np.ptp(np.interp(SPREAD_LEVELS, ranks, knots))
        least_step = np.full(len(x), settings.SLOPE_STEP * spread)
        if knots[0] > 0 and not self.is_time:
            least_step = np.minimum(least_step, 2 * settings.SLOPE_STEP * x)
        up = np.maximum(up, np.minimum(x + least_step, knots[-1]))
        down = np.minimum(down, np.maximum(x - least_step, knots[0]))

        inside = (x >= self.ends[0]) & (x <= self.ends[1])
        return np.where(inside, np.maximum(up, x), x), np.where(inside, np.minimum(down, x), x)

    @quiet
    def distance(self, x: Array) -> Array:
        """How far each value is beyond the training range, in widths of that range."""
        # Everything is halved, so that differences of huge values do not overflow.
        width = self.knots[-1] / 2 - self.knots[0] / 2
        beyond = np.maximum(self.ends[0] / 2 - x / 2, x / 2 - self.ends[1] / 2).clip(0.0)
        distance = beyond / width if width > 0 else 1.0 * self.outside(x)
        of_missing = 0.0 if self.has_missing else _UNSEEN_DISTANCE
        return np.where(np.isnan(x), of_missing, np.minimum(distance, _MAX_DISTANCE))

    def outside(self, x: Array) -> Array:
        """Which values are unlike those of any training row."""
        low, high = self.ends + self.margins * [-1, 1]
        return (x < low) | (x > high) | (np.isnan(x) & (not self.has_missing))


@dataclass(frozen=True)
class CyclicAxis(NumericAxis):
    period: float = 1.0
    # The stretches of the cycle that no training row is near, as a start and a length for each.
    gaps: tuple[tuple[float, float], ...] = ()

    @property
    def table(self) -> Array:
        return fourier_table()

    def position(self, x: Array) -> Array:
        return self.filled(x) / self.period % 1

    def sides(self, x: Array) -> tuple[Array, Array]:
        step = self.period * max(_CYCLE_STEP, 0.5 / self.n_values)
        return x + step, x - step

    def distance(self, x: Array) -> Array:
        return _UNSEEN_DISTANCE * self.outside(x)

    def outside(self, x: Array) -> Array:
        outside = np.isnan(x) & (not self.has_missing)
        for start, length in self.gaps:
            outside |= (x / self.period - start) % 1 < length
        return outside


@dataclass(frozen=True)
class CategoricalAxis:
    # Each level's rank, by its code. The last entry is -1, and serves the code of a new level.
    ranks: Array
    n_values: int
    # Whether so many levels occur just once that a new one is ordinary. Those have no rank either.
    open: bool = False
    # For a day of the month or of the year, the column of its date. Such a category has no main
    # effect: only the days that stand out get one.
    date_column: int | None = None

    # A missing label is a level like any other, and levels have no order.
    has_missing = False
    is_time = False
    direction = 0

    @property
    def size(self) -> int:
        """The number of dummies. Two levels need only one."""
        return self.n_values if self.n_values > 2 or self.open else self.n_values - 1

    @property
    def varies(self) -> bool:
        return self.size > 0 and self.date_column is None

    def position(self, x: Array) -> Array:
        return self.ranks.take(np.minimum(x.astype(np.intp), len(self.ranks) - 1))

    def functions(self, position: Array, start: int, stop: int, dtype: Any = float) -> Array:
        if self.n_values == 2 and not self.open:  # A new level lies half-way between the two.
            return np.where(position < 0, 0.5, position)[None].astype(dtype)[start:stop]
        return (position == np.arange(start, stop)[:, None]).astype(dtype)

    def distance(self, x: Array) -> Array:
        return _UNSEEN_DISTANCE * self.outside(x)

    def outside(self, x: Array) -> Array:
        return (self.position(x) < 0) & (not self.open and self.date_column is None)


Axis = NumericAxis | CategoricalAxis


def outside_rows(axes: tuple[Axis, ...], X: Array) -> Array:
    """A mask of the rows with a value that no training row is like."""
    outside = np.zeros(len(X), dtype=bool)
    for axis, x in zip(axes, X.T, strict=True):
        outside |= axis.outside(x)
    return outside
