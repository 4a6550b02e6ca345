"""Each column on a scale from 0 to 1, with an ordered basis of functions of it."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eig_banded

from ..._utils.numerics import Array, quiet
from . import settings

# The functions of a numeric column are tabulated at this many steps, and are linear between them.
_STEPS = 384
MAX_FREQUENCY = 192
# A value that is this many 10%-to-90% ranges from the others is taken to lie just there.
_FENCE = 30.0
# In widths of the training range. More than this costs accuracy on real tables.
_LINE_MARGIN = 0.1


@cache
def spline_basis() -> tuple[Array, Array]:
    """The eigenfunctions of a smoothing spline's penalty, the line first, and their eigenvalues.

    This is Demmler and Reinsch's basis, on a grid. Each function has a mean square of 1.
    """
    differences = np.diff(np.eye(_STEPS + 1), 2, axis=0)
    penalty = differences.T @ differences
    bands = np.array([np.append(penalty.diagonal(k), np.zeros(k)) for k in range(3)])
    values, vectors = eig_banded(bands, lower=True)
    values, table = values[1 : MAX_FREQUENCY + 1], vectors.T[1 : MAX_FREQUENCY + 1].copy()
    table *= np.sign(table[:, -1:]) * np.sqrt(_STEPS + 1)
    table[0], values[0] = np.linspace(-1, 1, _STEPS + 1) * np.sqrt(3), values[1]
    return table, values / values[1]


def on_grid(position: Array) -> tuple[Array, Array]:
    """The step of the table that holds each position, and how far along it that is."""
    step = np.minimum((position * _STEPS).astype(np.intp), _STEPS - 1)
    return step, position * _STEPS - step


@dataclass(frozen=True)
class NumericAxis:
    """A value's position is the mean of its rank and of its place between the two ends.

    Ranks alone would hide a straight line, and places alone would crowd a skewed column.
    """

    knots: Array
    positions: Array
    n_values: int
    # What stands in for a missing value, and whether the training rows had any.
    median: float
    has_missing: bool
    # The least and greatest training value, and how far beyond each a new one is still ordinary.
    ends: Array
    margins: Array
    # Whether it is a time, whose curve is a trend.
    is_time: bool = False
    # 1 if y may only rise with it, and -1 if it may only fall.
    direction: int = 0

    @property
    def table(self) -> Array:
        """Its functions, on a grid of positions."""
        return spline_basis()[0]

    @property
    def size(self) -> int:
        """How many functions of this column the training rows can tell apart."""
        return min(self.n_values - 1, MAX_FREQUENCY)

    def position(self, x: Array) -> Array:
        return np.interp(np.where(np.isnan(x), self.median, x), self.knots, self.positions)

    def sides(self, x: Array) -> tuple[Array, Array]:
        """A step up and down from each value, for a slope. It reaches at least towards the next
        value. Beyond their range it is 0."""
        knots, step = self.knots, max(0.03 * self.is_time, 0.75 / self.n_values)
        ranks = 2 * self.positions - (knots - knots[0]) / (np.ptp(knots) or 1.0)
        spread = np.ptp(np.interp([0.1, 0.9], ranks, knots))
        least = np.full(len(x), settings.SLOPE_STEP * spread)
        if knots[0] > 0 and not self.is_time:
            least = np.minimum(least, 2 * settings.SLOPE_STEP * x)
        up, down = (np.interp(self.position(x) + k * step, self.positions, knots) for k in (1, -1))
        up = np.maximum(up, np.minimum(x + least, knots[-1]))
        down = np.minimum(down, np.maximum(x - least, knots[0]))
        inside = (x >= self.ends[0]) & (x <= self.ends[1])
        return np.where(inside, np.maximum(up, x), x), np.where(inside, np.minimum(down, x), x)

    def line(self, x: Array) -> Array:
        """The column itself, from -1 to 1. Unlike its curves, it goes on a little beyond them."""
        heights = np.array([-1.0, 1.0]) * (1 + 2 * _LINE_MARGIN)
        ends = (
            self.knots[0] / 2
            + self.knots[-1] / 2
            + heights * (self.knots[-1] / 2 - self.knots[0] / 2)
        )
        return np.interp(np.where(np.isnan(x), self.median, x), ends, heights)

    def functions(self, position: Array, start: int, stop: int, dtype: Any = float) -> Array:
        """A row for each function, from smooth to rough."""
        table, (step, share) = self.table[start:stop].astype(dtype), on_grid(position)
        result = np.diff(table).take(step, axis=1)
        result *= share.astype(dtype)
        result += table.take(step, axis=1)
        return result

    @quiet
    def distance(self, x: Array) -> Array:
        """How far each value is beyond the training range, in widths of that range."""
        low, high = self.knots[[0, -1]]
        beyond = np.maximum(self.ends[0] / 2 - x / 2, x / 2 - self.ends[1] / 2).clip(0.0)
        ratio = beyond / (high / 2 - low / 2) if high > low else 1.0 * self.outside(x)
        return np.where(np.isnan(x), 0.5 * (not self.has_missing), np.minimum(ratio, 1e6))

    def outside(self, x: Array) -> Array:
        low, high = self.ends + self.margins * [-1, 1]
        return (x < low) | (x > high) | (np.isnan(x) & (not self.has_missing))


@cache
def _fourier_basis() -> Array:
    angles = 2 * np.pi * np.outer(np.arange(MAX_FREQUENCY) // 2 + 1, np.linspace(0, 1, _STEPS + 1))
    return np.sqrt(2) * np.cos(angles - np.pi / 2 * (np.arange(MAX_FREQUENCY) % 2)[:, None])


@dataclass(frozen=True)
class CyclicAxis(NumericAxis):
    """A value's position is its place in the period, and its functions are cosines and sines."""

    period: float = 1.0

    @property
    def table(self) -> Array:
        return _fourier_basis()

    def position(self, x: Array) -> Array:
        return np.where(np.isnan(x), self.median, x) / self.period % 1

    def sides(self, x: Array) -> tuple[Array, Array]:
        step = self.period * max(0.002, 0.5 / self.n_values)
        return x + step, x - step

    def distance(self, x: Array) -> Array:
        return 0.5 * self.outside(x)

    def outside(self, x: Array) -> Array:
        return np.isnan(x) & (not self.has_missing)


@dataclass(frozen=True)
class CategoricalAxis:
    """A level's position is its rank by frequency, and its functions are dummies in that order."""

    # By level. The last entry, -1, serves the code of a new level.
    ranks: Array
    n_values: int
    # Whether so many levels occur just once that a new one is ordinary. Those have no rank either.
    open: bool = False

    @property
    def size(self) -> int:
        return self.n_values if self.n_values > 2 or self.open else self.n_values - 1

    def position(self, x: Array) -> Array:
        return self.ranks.take(np.minimum(x.astype(np.intp), len(self.ranks) - 1))

    def functions(self, position: Array, start: int, stop: int, dtype: Any = float) -> Array:
        if self.n_values == 2 and not self.open:  # A new level lies half-way.
            return np.where(position < 0, 0.5, position)[None].astype(dtype)[start:stop]
        return (position == np.arange(start, stop)[:, None]).astype(dtype)

    def distance(self, x: Array) -> Array:
        return 0.5 * self.outside(x)

    def outside(self, x: Array) -> Array:
        return (self.position(x) < 0) & (not self.open)


Axis = NumericAxis | CategoricalAxis


class ColumnKind(NamedTuple):
    categorical: bool = False
    period: float = 0.0
    is_time: bool = False
    direction: int = 0


def axis_for(
    kind: ColumnKind, x: Array, weights: Array, y: Array, n: float, sampling: bool
) -> Axis:
    if kind.categorical:
        return categorical_axis(x, weights, y, sampling)
    if kind.period:
        axis = numeric_axis((x / kind.period % 1).round(9) % 1 * kind.period, weights, n)
        return CyclicAxis(**vars(axis), period=kind.period) if axis.n_values > 2 else axis
    axis = replace(numeric_axis(x, weights, n), direction=kind.direction)
    if kind.is_time and axis.n_values > 1:
        # A forecast of half as long as the past is ordinary.
        margins = np.array([axis.margins[0], np.ptp(axis.ends) / 2])
        return replace(axis, margins=margins, is_time=True)
    return axis


def categorical_axis(codes: Array, weights: Array, y: Array, sampling: bool) -> CategoricalAxis:
    """Levels of equal frequency are ordered by their y, so that labels do not matter."""
    codes = codes.astype(np.intp)
    totals, sums = np.bincount(codes, weights), np.bincount(codes, weights * y)
    single = np.bincount(codes) == 1 if sampling else totals <= 1
    if is_open := bool(single.sum() >= 10 and totals[single].sum() > 0.4 * totals.sum()):
        totals = np.where(single, 0.0, totals)
    shares = (totals / weights.sum()).astype(np.float32)
    ranks = np.argsort(np.lexsort((sums.astype(np.float32), -shares)))
    return CategoricalAxis(
        np.append(np.where(totals > 0, ranks, -1), -1), int((totals > 0).sum()), is_open
    )


@quiet
def numeric_axis(x: Array, weights: Array, n: float) -> NumericAxis:
    seen = ~np.isnan(x)
    values, index = np.unique(x[seen], return_inverse=True)
    if len(values) < 2:
        ends = np.resize(values, 2)
        return NumericAxis(
            ends[:1], np.zeros(1), 1, ends[0], not seen.all(), ends, 1e-7 * abs(ends)
        )
    shares = np.bincount(index, weights[seen]) / weights[seen].sum()
    ranks = np.cumsum(shares) - shares / 2

    def at(levels: Any) -> Array:
        return np.searchsorted(ranks, np.array(levels) - 1e-9).clip(max=len(values) - 1)

    low, median, high = values[at([0.1, 0.5, 0.9])]
    width = high - low or values[-1] - values[0]
    fenced = np.clip(values, low - _FENCE * width, high + _FENCE * width)
    # Few knots keep the ranks' noise out of the curves. A common value keeps its neighbours.
    count = int(np.clip(1.5 * n ** (1 / 3), 4, 48))
    common = np.flatnonzero(shares > 1 / count + 1e-9)
    levels = (1 - np.cos(np.linspace(0, np.pi, count + 1))) / 2
    chosen = np.concatenate([at(levels), common - 1, common, common + 1]).clip(0, len(values) - 1)
    knots, first = np.unique(fenced[np.unique(chosen)], return_index=True)
    rank = ranks[np.unique(chosen)[first]]
    rank, place = ((v - v[0]) / (v[-1] - v[0]) for v in (rank, knots / 2))
    positions = (rank + place) / 2

    # New rows from the same source pass the extremes by a few mean excesses of the outer rows.
    share = np.clip(10 / n, 1e-4, 0.3)
    excesses = []
    for ordered, masses in ((values, shares), (values[::-1], shares[::-1])):
        inside = np.minimum(np.cumsum(masses), share)
        last = ordered[np.searchsorted(inside, share - 1e-12)]
        excesses.append(6 * np.diff(inside, prepend=0.0) @ np.abs(ordered - last) / share)
    ends = values[[0, -1]]
    margins = np.minimum(excesses, np.ptp(ends)) + 1e-3 * (knots[-1] - knots[0])
    return NumericAxis(knots, positions, len(values), median, not seen.all(), ends, margins)


def outside_rows(axes: tuple[Axis, ...], X: Array) -> Array:
    """The rows with a value that no training row is like."""
    outside = np.zeros(len(X), dtype=bool)
    for axis, x in zip(axes, X.T, strict=True):
        outside |= axis.outside(x)
    return outside
