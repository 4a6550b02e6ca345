"""Why values of y are equal. The fit, the warnings and the questions all ask here.

    Cause          Sign                                       In the model
    rounding       common values lie an even step apart       a row is the cell around its value
    a count        whole numbers, some of them common         the same, and answers are rounded too
    a point mass   a value far outnumbers its neighbours      it has a probability of its own
    a bound        a point mass at an end, or a cliff there,  nothing is predicted beyond it
                   or a y of only one or two values
    copies         whole rows repeat (see copies.py)          they are sampling weights

A value is common if it has `settings.COMMON_VALUE` of the rows. Only exact rows are counted, since
a shared censoring time says nothing of y.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import pdtrc

from ...._utils.numerics import Array, Interval
from .. import settings
from .sample import SmoothSample

# A whole y has a step above 1 only if so many observations, beside the commonest value's, show it.
_ROWS_FOR_STEP = 10
# Any other y needs so many values to show a step. This share of the gaps between them must be
# within this share of it, which allows for a change of units that was rounded in turn.
_VALUES_FOR_STEP, _REGULAR_GAPS, _GAP_TOLERANCE = 6, 0.8, 0.1
# A y of two values is binary if one of them has so many observations.
_ROWS_FOR_BINARY = 10
# Zeros get a model of their own if each part has so many observations, and y so many values.
_ROWS_FOR_HURDLE, _VALUES_FOR_HURDLE = 10, 4
# Whole numbers beyond this are no longer exact in floating point.
_LARGEST_WHOLE = 2**52


@dataclass(frozen=True)
class Lattice:
    """The values origin + k · step, for whole k. Each stands for the cell around it."""

    origin: float
    step: float

    def rounded_down(self, y: Array) -> Array:
        return self.origin + self.step * np.floor((y - self.origin) / self.step + 1e-9)

    def nearest(self, y: Array) -> Array:
        return self.rounded_down(y + self.step / 2)

    def upper_edge(self, y: Array) -> Array:
        """A rounded value is at most y exactly when its latent value is at most this."""
        return self.rounded_down(y) + self.step / 2

    def cells(self, bounds: Array) -> Array:
        """Bounds on the latent values, from each row's lower end, upper end and entry."""
        lowered = np.array(bounds, dtype=float)
        lowered[bounds[:, 0] == bounds[:, 1], 0] -= self.step
        return self.upper_edge(lowered)


@dataclass(frozen=True)
class Ties:
    # The values that a count can take. None for any other y.
    lattice: Lattice | None = None
    # The step to which any other y was rounded, or 0 if it is as good as exact.
    rounding: float = 0.0
    # The values inside y's range that have a probability of their own.
    point_masses: tuple[float, ...] = ()
    floor: float = -np.inf
    ceiling: float = np.inf

    @property
    def has_cells(self) -> bool:
        return self.lattice is not None or self.rounding > 0

    def cells(self, bounds: Array) -> Array:
        """As `Lattice.cells`, for any y.

        Where answers are continuous, a bound keeps its rows to itself, as a point mass does. The
        next value's cell then reaches up to the bound.
        """
        if self.lattice is not None:
            return self.lattice.cells(bounds)
        cells = np.array(bounds, dtype=float)
        y = bounds[:, 0]
        is_rounded = (y == bounds[:, 1]) & (y > self.floor) & (y < self.ceiling)
        if self.rounding:
            y, half = y[is_rounded], self.rounding / 2
            cells[is_rounded, 0] = np.where(y - 3 * half < self.floor, self.floor, y - half)
            just_below_ceiling = self.ceiling - 1e-6 * half
            cells[is_rounded, 1] = np.where(
                y + 3 * half > self.ceiling, just_below_ceiling, y + half
            )
        return cells

    def has_probability(self, y: float) -> bool:
        """Whether the model's answers give this value a probability of its own."""
        return self.lattice is not None or y in (*self.point_masses, self.floor, self.ceiling)


def is_whole(sample: SmoothSample) -> Array:
    """Whether each row's y, or each of its finite ends, is a whole number."""
    ends = np.array([sample.lower, sample.upper])
    is_exact_whole = (ends == ends.round()) & (np.abs(ends) < _LARGEST_WHOLE)
    return (is_exact_whole | np.isinf(ends)).all(axis=0)


class Frequencies:
    """The distinct exact values of y, in order, and what their frequencies show."""

    def __init__(self, sample: SmoothSample) -> None:
        exact = sample.is_exact
        self.values, index = np.unique(sample.y[exact], return_inverse=True)
        weights = np.bincount(index, sample.weights[exact])
        # Each value's share of all rows, and its number of observations.
        self.shares = weights / sample.n
        self.counts = 1.0 * np.bincount(index) if sample.sampling else weights
        self.is_common = (self.shares >= settings.COMMON_VALUE) & (self.counts >= 2)
        self.is_whole = bool(is_whole(sample).all())

    @property
    def look_like_counts(self) -> bool:
        """Whether y is whole, and a value other than 0 is common, or most such values are 1."""
        is_rare_event = self.values[:2].tolist() == [0, 1] and (
            self.shares[1] >= self.shares[1:].sum() / 2
        )
        return bool(self.is_whole and (is_rare_event or self.is_common[self.values != 0].any()))

    @cached_property
    def whole_step(self) -> float:
        """The greatest common divisor of the gaps between whole values."""
        if len(self.values) < 2 or self.counts.sum() - self.counts.max() < _ROWS_FOR_STEP:
            return 1.0
        return float(np.gcd.reduce(np.diff(self.values).astype(np.int64)))

    @cached_property
    def step(self) -> float:
        """The usual gap between values that are both frequent, or 0 if there is no such gap."""
        if len(self.values) < _VALUES_FOR_STEP:
            return self.whole_step if self.is_whole else 0.0
        gaps = np.diff(self.values)
        weights = np.minimum(self.shares[1:], self.shares[:-1])
        order = np.argsort(gaps)
        median = gaps[order[np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)]]
        is_regular = np.abs(gaps - median) <= _GAP_TOLERANCE * median
        if weights[is_regular].sum() >= _REGULAR_GAPS * weights.sum():
            return float(np.average(gaps[is_regular], weights=weights[is_regular]))
        return self.whole_step if self.is_whole else 0.0

    def _count_near(self, values: Array) -> Array:
        """The number of observations at each value, to within a small share of the step."""
        cumulative = np.append(0.0, np.cumsum(self.counts))
        tolerance = _GAP_TOLERANCE * self.step
        edges = np.searchsorted(self.values, [values - tolerance, values + tolerance])
        return cumulative[edges[1]] - cumulative[edges[0]]

    @cached_property
    def is_point_mass(self) -> Array:
        """Whether each value is common, and too frequent for a peak of a smooth distribution."""
        common = self.values[self.is_common]
        below = self._count_near(common - self.step)
        above = self._count_near(common + self.step)
        peak = settings.SMOOTH_PEAK * np.maximum(below, above).clip(1.0)
        result = self.is_common.copy()
        result[self.is_common] = pdtrc(self.counts[self.is_common] - 1, peak) < settings.BY_CHANCE
        return result

    def is_cliff(self, end: int) -> bool:
        """Whether the first value (`end` = 0) or the last (-1) lacks a neighbour beyond chance.

        A smooth tail falls ever faster. So the next value is expected to have at least half the
        square of the ratio by which the counts last fell.
        """
        if not self.step:
            return False
        inwards = self.step if end == 0 else -self.step
        (inner,) = self._count_near(self.values[[end]] + inwards)
        ratio = min(self.counts[end] / max(inner, 1.0), 1.0)
        expected = self.counts[end] * ratio**2 / 2
        return bool(np.exp(-expected) < settings.BY_CHANCE)

    @property
    def has_mass_at_zero(self) -> bool:
        return bool(self.values[0] == 0 and self.is_point_mass[0])

    @property
    def need_hurdle(self) -> bool:
        """Whether the zeros are a point mass, with enough rows on both sides to model it."""
        least_rows = min(self.counts[0], self.counts[1:].sum())
        is_enough = least_rows >= _ROWS_FOR_HURDLE and len(self.values) >= _VALUES_FOR_HURDLE
        return self.has_mass_at_zero and bool(is_enough)

    def piles(self, ties: Ties) -> list[tuple[int, float, float]]:
        """The bounds that may be limits of measurement: each one's end, value and share.

        A pile at 0, at a count's least value, or in a y of two values needs no such explanation.
        """
        if len(self.values) <= 2:
            return []
        ends = [(-1, ties.ceiling)] if ties.lattice else [(0, ties.floor), (-1, ties.ceiling)]
        return [
            (end, bound, float(self.shares[end]))
            for end, bound in ends
            if bound != 0 and self.values[end] == bound and self.is_point_mass[end]
        ]


def _bound(frequencies: Frequencies, end: int, furthest: float) -> float | None:
    """The value at one end, if it is a bound. It is none if a censored row reaches further, as
    `furthest` says."""
    values = frequencies.values
    if not len(values) or values[end] != furthest:
        return None
    is_bound = frequencies.is_point_mass[end] or frequencies.is_cliff(end)
    has_two_values = len(values) == 2 and frequencies.counts.max() >= _ROWS_FOR_BINARY
    return float(values[end]) if is_bound or has_two_values or len(values) == 1 else None


def _least_count(lattice: Lattice, sample: SmoothSample, domain: Interval) -> float:
    """A count can be 0, whatever the sample holds. One with negative values stays in the domain."""
    if sample.y[0] >= 0 and domain[0] > -np.inf:
        least = np.array(max(domain[0], 0.0))
        return float(least + (lattice.origin - least) % lattice.step)
    return float(lattice.rounded_down(np.array(domain[0])) + lattice.step)


def classify_ties(
    sample: SmoothSample, is_count: bool, least: float, domain: Interval, has_exposure: bool
) -> Ties:
    """`sample.y` is sorted. y is known to be at least `least`, and inside the family's `domain`."""
    frequencies = Frequencies(sample)
    values = frequencies.values
    lattice = None
    if is_count:
        lattice = Lattice(float(values[0]) if len(values) else 0.0, frequencies.whole_step)
        least = max(least, _least_count(lattice, sample, domain))
    floor = _bound(frequencies, 0, sample.lower.min())
    ceiling = _bound(frequencies, -1, sample.upper.max())
    if has_exposure and len(values) > 1:  # More exposure gives more of y, and less gives less.
        floor = ceiling = None
    floor = least if floor is None else floor
    ceiling = np.inf if ceiling is None else ceiling

    is_inside = (values > floor) & (values < ceiling)
    point_masses = tuple(values[frequencies.is_point_mass & is_inside].tolist())
    is_rounded = not is_count and (frequencies.is_common & ~frequencies.is_point_mass).any()
    return Ties(lattice, frequencies.step if is_rounded else 0.0, point_masses, floor, ceiling)
