"""The sample in a canonical form, so that neither order nor repetition changes the fit.

The columns are ordered by their kind and by how they go with y, whatever their places in X. The
rows are sorted by y and then by those columns. Equal rows are merged, and their weights added.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..terms.axes import Axis, CategoricalAxis
from ..terms.learning import ColumnKind, axis_for
from ..terms.term import Points, key_factor
from .copies import are_copies, are_survey_weights
from .sample import SmoothSample, effective_size, numbered

# More clusters than this are merged, which leaves them independent.
_MAX_CLUSTERS = 10_000


def row_keys(axes: tuple[Axis, ...], X: Array, columns: Sequence[int]) -> Array:
    """One number for each row, which is the same for rows that are equal in these columns."""
    keys = np.zeros(len(X))
    for rank, j in enumerate(columns):  # A column at a time, so that little is held in memory.
        keys += Points(axes, X).key(j) * key_factor(rank)
    return keys


def _column_order(axes: tuple[Axis, ...], given: SmoothSample, y_ranks: Array) -> tuple[int, ...]:
    """The columns that vary, sorted by figures that neither their places nor their units change."""
    powers = given.weights * (y_ranks + 1.0) ** np.array([[1], [2]])

    def signature(j: int) -> tuple:
        # Single precision makes sums equal that differ only by the order of their terms.
        sums = (powers @ Points(axes, given.X).key(j) / powers.sum(axis=1)).astype(np.float32)
        return type(axes[j]).__name__, axes[j].n_values, *sums

    return tuple(sorted((j for j, axis in enumerate(axes) if axis.varies), key=signature))


def canonical_sample(
    given: SmoothSample, kinds: Sequence[ColumnKind]
) -> tuple[SmoothSample, tuple[Axis, ...]]:
    """The sample in order, with equal rows merged, and the axis of each column."""
    y_ranks = numbered(given.y)
    n = effective_size(given.weights) if given.sampling else given.n
    axes = _axes(given, kinds, y_ranks, n, given.sampling)
    column_order = _column_order(axes, given, y_ranks)
    keys = row_keys(axes, given.X, column_order)
    if not given.sampling and are_survey_weights(given, keys):
        return canonical_sample(replace(given, sampling=True), kinds)

    rows, weights = _distinct_rows(given, keys, y_ranks)
    sample = replace(given[rows], weights=weights, column_order=column_order)
    if not given.sampling and are_copies(sample, keys[rows]):
        sample = replace(sample, sampling=True)
        n = effective_size(weights)
        axes = _axes(given, kinds, y_ranks, n, sampling=True)
    sample = replace(sample, weights=weights * (n / weights.sum()))
    if sample.clusters is not None:
        sample = replace(sample, clusters=_by_first_appearance(sample.clusters) % _MAX_CLUSTERS)
    is_modelled = cluster_column(sample, axes) is not None
    return replace(sample, modelled=is_modelled, successive=_are_successive(sample)), axes


def _are_successive(sample: SmoothSample) -> bool:
    """Whether most late rows enter just when another row of their cluster ends.

    Such start-stop rows exist only if the earlier ones ended as they did, which would bias a random
    intercept. So they are fitted as independent, with a sandwich variance (Lin and Wei, 1989).
    """
    is_late = sample.entry > -np.inf
    if sample.clusters is None or not is_late.any():
        return False
    # As complex numbers, a cluster and a time compare as one value.
    ends = sample.clusters + 1j * sample.y
    entries = sample.clusters[is_late] + 1j * sample.entry[is_late]
    return bool(
        np.isin(entries, ends).sum() > min(is_late.sum(), len(ends) - (sample.n_clusters or 0)) / 2
    )


def _axes(
    given: SmoothSample, kinds: Sequence[ColumnKind], y_ranks: Array, n: float, sampling: bool
) -> tuple[Axis, ...]:
    return tuple(
        axis_for(kind, x, given.weights, y_ranks, n, sampling)
        for kind, x in zip(kinds, given.X.T, strict=True)
    )


def _distinct_rows(given: SmoothSample, keys: Array, y_ranks: Array) -> tuple[Array, Array]:
    """The first row of each set of equal ones, in order, and each set's total weight.

    Under sampling weights each row is an observation, so none is merged.
    """
    sort_keys = [keys, *([] if given.bounds is None else given.bounds.T), y_ranks]
    if given.clusters is not None:
        sort_keys.insert(0, given.clusters)
    order = np.lexsort([given.weights, *sort_keys])
    is_first = np.full(len(order), given.sampling)
    is_first[0] = True
    for key in sort_keys:
        is_first[1:] |= key[order[1:]] != key[order[:-1]]
    return order[is_first], np.add.reduceat(given.weights[order], np.flatnonzero(is_first))


def _by_first_appearance(labels: Array) -> Array:
    """Numbers that do not depend on what the labels were."""
    _, first_rows, index = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first_rows))[index]


def cluster_column(sample: SmoothSample, axes: tuple[Axis, ...]) -> int | None:
    """The category whose levels are the clusters, if there is one."""
    count = sample.n_clusters
    if count is None or count > settings.MAX_GROUPS:
        return None
    for j, (axis, codes) in enumerate(zip(axes, sample.X.T, strict=True)):
        has_as_many = isinstance(axis, CategoricalAxis) and axis.n_values == count
        if has_as_many and len(np.unique(codes * count + sample.clusters)) == count:
            return j
    return None
