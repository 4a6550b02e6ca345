"""Each column's axis, learnt from the training rows. axes.py says what an axis is."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...._utils.numerics import Array, quiet
from .. import settings
from .axes import SPREAD_LEVELS, Axis, CategoricalAxis, CyclicAxis, NumericAxis

# A value that is more than this many spreads from the others is taken to lie just there.
# Otherwise one stray value would squeeze all the rest into a point.
_FENCE = 30.0
# The position has 1.5 n^(1/3) pieces, within these limits. Few pieces keep the sampling noise of
# the ranks out of the curves.
_PIECES_PER_CUBE_ROOT = 1.5
_FEWEST_PIECES, _MOST_PIECES = 4, 48
# New rows from the same source pass the training extremes. Were the tail exponential, one in 400
# of those would pass by more than this many mean excesses.
_MEAN_EXCESSES = 6
# The mean excess is that of the outermost ten rows, within these limits on their share.
_TAIL_ROWS = 10
_TAIL_SHARES = (1e-4, 0.3)
# A new value may also differ by rounding: by this share of the range, or of a constant's size.
_ROUNDING_OF_RANGE = 1e-3
_ROUNDING_OF_CONSTANT = 1e-7
# A category is open, as names are, if at least so many levels occur once, and they hold this
# share of the rows. By Good and Turing's rule, that share of new rows will have a new level.
_OPEN_LEVELS = 10
_OPEN_SHARE = 0.4
# A gap in a cycle is longer than so many usual steps, and than this share of the period.
_GAP_STEPS, _GAP_SHARE = 2.5, 0.02


class ColumnKind(NamedTuple):
    """What the user's frame and arguments say of a column."""

    categorical: bool = False
    period: float = 0.0
    is_time: bool = False
    direction: int = 0
    # For a day of the month or of the year, the column of its date.
    date_column: int | None = None
    # For a column that gets no terms: how far beyond the training range a value is still ordinary.
    margin: float | None = None


def axis_for(
    kind: ColumnKind, x: Array, weights: Array, y_ranks: Array, n: float, sampling: bool
) -> Axis:
    """`n` is the effective number of observations. With `sampling`, each row is one of them."""
    if kind.margin is not None:
        return unused_axis(np.nanmin(x) - kind.margin, np.nanmax(x) + kind.margin)
    if kind.date_column is not None:
        return _days_axis(x, kind.date_column)
    if kind.categorical:
        return _categorical_axis(x, weights, y_ranks, sampling)
    if kind.period:
        phases = (x / kind.period % 1).round(9) % 1
        axis = numeric_axis(phases * kind.period, weights, n)
        if axis.n_values <= 2:
            return axis
        return CyclicAxis(**vars(axis), period=kind.period, gaps=_gaps(phases, n))
    axis = replace(numeric_axis(x, weights, n), direction=kind.direction)
    if kind.is_time and axis.n_values > 1:
        # A forecast that reaches half as far as the past is ordinary.
        margins = np.array([axis.margins[0], np.ptp(axis.ends) / 2])
        return replace(axis, margins=margins, is_time=True)
    return axis


def _gaps(phases: Array, n: float) -> tuple[tuple[float, float], ...]:
    """The stretches of a cycle that are empty beyond chance, less half a usual step at each end."""
    seen = np.unique(phases[~np.isnan(phases)])
    lengths = np.diff(seen, append=seen[0] + 1)
    usual = np.median(lengths)
    by_chance = np.log(len(seen) / settings.BY_CHANCE) / n
    is_gap = lengths > max(_GAP_STEPS * usual, _GAP_SHARE, by_chance)
    starts, lengths = seen[is_gap] + usual / 2, lengths[is_gap] - usual
    return tuple(zip(starts.tolist(), lengths.tolist(), strict=True))


def _days_axis(days: Array, date_column: int) -> CategoricalAxis:
    """Days are numbered from 1, and 0 is a missing date. They keep the order of the calendar."""
    is_seen = np.bincount(days.astype(np.intp)) > 0
    is_seen[0] = False
    ranks = np.where(is_seen, np.cumsum(is_seen) - 1, -1)
    return CategoricalAxis(np.append(ranks, -1), int(is_seen.sum()), date_column=date_column)


def _categorical_axis(
    codes: Array, weights: Array, y_ranks: Array, sampling: bool
) -> CategoricalAxis:
    """Levels of equal frequency are ordered by their y, so that labels do not matter."""
    codes = codes.astype(np.intp)
    totals = np.bincount(codes, weights)
    single = np.bincount(codes) == 1 if sampling else totals <= 1
    is_open = single.sum() >= _OPEN_LEVELS and totals[single].sum() > _OPEN_SHARE * totals.sum()
    if is_open:
        totals = np.where(single, 0.0, totals)
    # Single precision makes sums equal that differ only by the order of their terms.
    shares = (totals / weights.sum()).astype(np.float32)
    rank_sums = np.bincount(codes, weights * y_ranks).astype(np.float32)
    ranks = np.argsort(np.lexsort((rank_sums, -shares)))
    ranks = np.append(np.where(totals > 0, ranks, -1), -1)
    return CategoricalAxis(ranks, int((totals > 0).sum()), bool(is_open))


def _constant_axis(values: Array, has_missing: bool) -> NumericAxis:
    """`values` holds the column's one value, or none if the column is empty."""
    ends = np.resize(values, 2)
    margins = _ROUNDING_OF_CONSTANT * abs(ends)
    return NumericAxis(ends[:1], np.zeros(1), len(values), ends[0], has_missing, ends, margins)


def unused_axis(low: float = -np.inf, high: float = np.inf) -> NumericAxis:
    """The axis of a column that gets no terms, and whose values are ordinary within these
    limits."""
    return replace(_constant_axis(np.zeros(1), False), ends=np.array([low, high]))


def _mean_excess(values: Array, shares: Array, tail_share: float) -> float:
    """The mean distance of the first `tail_share` of the ordered values from the next value."""
    cumulative = np.minimum(np.cumsum(shares), tail_share)
    threshold = values[np.searchsorted(cumulative, tail_share - 1e-12)]
    return np.diff(cumulative, prepend=0.0) @ np.abs(values - threshold) / tail_share


@quiet
def numeric_axis(x: Array, weights: Array, n: float) -> NumericAxis:
    """The knots are quantiles of x, which lie closer together towards both ends."""
    present = ~np.isnan(x)
    values, index = np.unique(x[present], return_inverse=True)
    if len(values) < 2:
        return _constant_axis(values, not present.all())
    shares = np.bincount(index, weights[present]) / weights[present].sum()
    mid_ranks = np.cumsum(shares) - shares / 2

    def quantile_index(levels: Any) -> Array:
        return np.searchsorted(mid_ranks, np.array(levels) - 1e-9).clip(max=len(values) - 1)

    low, high = values[quantile_index(SPREAD_LEVELS)]
    spread = high - low or values[-1] - values[0]
    fenced = np.clip(values, low - _FENCE * spread, high + _FENCE * spread)

    n_pieces = int(np.clip(_PIECES_PER_CUBE_ROOT * n ** (1 / 3), _FEWEST_PIECES, _MOST_PIECES))
    levels = (1 - np.cos(np.linspace(0, np.pi, n_pieces + 1))) / 2
    # The rank jumps at a common value, so that value and its neighbours are knots too.
    common = np.flatnonzero(shares > 1 / n_pieces + 1e-9)
    chosen = np.concatenate([quantile_index(levels), common - 1, common, common + 1])
    chosen = np.unique(chosen.clip(0, len(values) - 1))
    knots, first = np.unique(fenced[chosen], return_index=True)
    positions = (_from_0_to_1(mid_ranks[chosen[first]]) + _from_0_to_1(knots / 2)) / 2

    tail_share = np.clip(_TAIL_ROWS / n, *_TAIL_SHARES)
    lower_excess = _mean_excess(values, shares, tail_share)
    upper_excess = _mean_excess(values[::-1], shares[::-1], tail_share)
    ends = values[[0, -1]]
    margins = np.minimum(_MEAN_EXCESSES * np.array([lower_excess, upper_excess]), np.ptp(ends))
    margins += _ROUNDING_OF_RANGE * (knots[-1] - knots[0])
    median = float(values[quantile_index(0.5)])
    return NumericAxis(knots, positions, len(values), median, not present.all(), ends, margins)


def _from_0_to_1(ordered: Array) -> Array:
    return (ordered - ordered[0]) / (ordered[-1] - ordered[0])
