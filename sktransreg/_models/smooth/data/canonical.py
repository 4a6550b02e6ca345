"""The sample in a canonical form, so that neither order nor repetition changes the fit.

The rows are sorted by y and then by X. Equal rows are merged, and their weights added.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..terms.axes import Axis, CategoricalAxis
from ..terms.learning import ColumnKind, axis_for
from ..terms.term import Points, key_factor
from .sample import SmoothSample, effective_size, numbered
from .ties import are_copies

# More clusters than this are merged, which leaves them independent.
_MAX_CLUSTERS = 10_000


def row_keys(axes: tuple[Axis, ...], X: Array) -> Array:
    """One number for each row, which is the same for equal rows."""
    keys = np.zeros(len(X))
    for j in range(len(axes)):  # A column at a time, so that little is held in memory.
        keys += Points(axes, X).key(j) * key_factor(j)
    return keys


def canonical_sample(
    given: SmoothSample, kinds: Sequence[ColumnKind]
) -> tuple[SmoothSample, tuple[Axis, ...]]:
    """The sample in order, with equal rows merged, and the axis of each column."""
    y_ranks = numbered(given.y)
    sampling = given.sampling
    n = effective_size(given.weights) if sampling else given.n
    axes = _axes(given, kinds, y_ranks, n, sampling)
    keys = row_keys(axes, given.X)
    rows, weights = _distinct_rows(given, keys, y_ranks)
    if not sampling and are_copies(keys[rows], y_ranks[rows], weights):
        sampling = True
        n = effective_size(weights)
        axes = _axes(given, kinds, y_ranks, n, sampling)
    sample = replace(given[rows], weights=weights * (n / weights.sum()), sampling=sampling)
    if sample.clusters is not None:
        sample = replace(sample, clusters=_by_first_appearance(sample.clusters) % _MAX_CLUSTERS)
    return replace(sample, modelled=cluster_column(sample, axes) is not None), axes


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
    order = np.lexsort(sort_keys)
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
