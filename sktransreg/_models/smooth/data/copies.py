"""Whether equal rows, or a row's whole-number weight, are as many independent observations.

They may instead be copies of one, as after a join or a bootstrap, or a survey's weights. Taken as
independent, those would show a y with no noise in it, and intervals would be far too short.
"""

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from .sample import SmoothSample, numbered
from .ties import Frequencies

# A table of so many rows would have some small frequencies. If all weights are at least the second
# number, and this share of the combinations of X and y is absent or repeated, they are a survey's.
_SURVEY_ROWS, _LEAST_SURVEY_WEIGHT, _IRREGULAR_SHARE = 100, 20, 0.1
# So many frequencies are not all multiples of the least one by chance.
_ROWS_FOR_MULTIPLES = 30
# With no more distinct rows than this, neighbours say too little.
_FEWEST_ROWS = 8
# Equal rows do no harm while their pairs are this rare: for each observation, or among the pairs
# that have equal X.
_HARMLESS_PAIRS = 0.02


def are_survey_weights(given: SmoothSample, keys: Array) -> bool:
    """`keys` are equal for the rows with equal X.

    In a true table, if no cell is rare then none is empty either (Good, 1953), nor listed twice.
    """
    if len(given.y) < _SURVEY_ROWS or given.weights.min() < _LEAST_SURVEY_WEIGHT:
        return False
    cells = numbered(keys)
    ranks = numbered(given.y)
    n_possible = (cells.max() + 1) * (ranks.max() + 1)
    n_present = len(np.unique(cells * (ranks.max() + 1) + ranks))
    return bool(n_present < (1 - _IRREGULAR_SHARE) * max(n_possible, len(given.y)))


def _neighbouring_pairs(cells: Array, ranks: Array, counts: Array, totals: Array) -> float:
    """The number of pairs of observations with equal X, and adjacent values of y.

    Some values, such as round ones, are more common than their neighbours in all rows. `totals` has
    each value's frequency, and the pairs are counted as if those were equal.
    """
    stride = len(totals) + 1
    combinations, index = np.unique(cells * stride + ranks, return_inverse=True)
    frequencies = np.bincount(index, counts)
    value_totals = totals[combinations % stride]
    ratios = value_totals[1:] / value_totals[:-1]
    pairs = frequencies[1:] * frequencies[:-1] * (ratios + 1 / ratios) / 2
    return float(pairs[np.diff(combinations) == 1].sum())


def are_copies(distinct: SmoothSample, keys: Array) -> bool:
    """`distinct` has no equal rows, and its weights are their frequencies.

    Among independent rows with the same X, the next value of y is about as common as a row's own.
    Copies have no such neighbours. Nor do censored rows and point masses, so those are not counted.
    """
    counts = distinct.weights
    if (
        len(counts) >= _ROWS_FOR_MULTIPLES
        and counts.min() > 1
        and not (counts % counts.min()).any()
    ):
        return True
    if (counts <= 1).all():
        return False
    frequencies = Frequencies(distinct)
    is_counted = distinct.is_exact & ~np.isin(
        distinct.y, frequencies.values[frequencies.is_point_mass]
    )
    ranks = np.searchsorted(frequencies.values, distinct.y[is_counted])
    counts = counts[is_counted]
    identical_pairs = counts @ np.maximum(counts - 1, 0)
    if len(counts) <= _FEWEST_ROWS or not np.ptp(ranks):
        return False
    cells = numbered(keys[is_counted])
    pairs_with_equal_X = counts @ (np.bincount(cells, counts)[cells] - 1)
    is_rare = identical_pairs < _HARMLESS_PAIRS * distinct.n
    if is_rare or identical_pairs < min(_HARMLESS_PAIRS * pairs_with_equal_X, counts.sum()):
        return False
    neighbouring = _neighbouring_pairs(cells, ranks, counts, frequencies.counts)
    return bool(neighbouring < settings.COPIES * identical_pairs)
