"""The training rows in a canonical form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._data.training import Training
from ..._utils.numerics import Array
from . import settings
from .axes import Axis, CategoricalAxis, ColumnKind, axis_for
from .terms import Points, row_keys

# Beyond this many rows the basis is held in single precision, at twice the speed.
_DOUBLE_ROWS = 2_000
# More clusters than this are merged, which leaves them independent.
_MAX_CLUSTERS = 10_000
# The most groups that get an intercept each.
MAX_GROUPS = 5_000
# A column is constant within some groups if this share of its variance is between them.
NESTED = 0.95


@dataclass(frozen=True)
class SmoothSample:
    """Distinct rows in the order of y, so that neither order nor repetition changes the fit."""

    X: Array
    y: Array
    # They sum to the effective number of observations.
    weights: Array
    clusters: Array | None
    # Whether a row with its whole weight is one observation.
    sampling: bool
    # If y is censored or enters late: each row's lower and upper end, and its time of entry.
    bounds: Array | None = None
    # Whether the clusters are the levels of a column, whose terms then hold what they share.
    modelled: bool = False

    @property
    def n(self) -> float:
        return float(self.weights.sum())

    @property
    def resolution(self) -> float:
        """The fourth root of the number of observations, with which the bases' sizes grow."""
        return float(min(self.n, 100 * len(self.y)) ** 0.25)

    @property
    def hidden_clusters(self) -> Array | None:
        """The clusters, if the fit must give them intercepts that predict nothing."""
        return None if self.modelled else self.clusters

    def with_columns(self, columns: Sequence[int]) -> "SmoothSample":
        return replace(self, X=self.X[:, list(columns)])

    @property
    def units(self) -> Array:
        """The weight that goes when one observation is left out."""
        return self.weights if self.sampling else np.minimum(self.weights, 1.0)

    @property
    def dtype(self) -> Any:
        return np.float64 if len(self.y) <= _DOUBLE_ROWS else np.float32

    def thinned(self, most: int) -> "SmoothSample":
        """At most so many rows, evenly through the range of y."""
        if len(self.y) <= most:
            return self
        return self[((np.arange(most) + 0.5) * len(self.y) / most).astype(np.intp)]

    def __getitem__(self, rows: Any) -> "SmoothSample":
        own = {name: x[rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **own)

    def above(self, value: float) -> "SmoothSample":
        part = self[self.y > value]
        if part.clusters is None:
            return part
        return replace(part, clusters=np.unique(part.clusters, return_inverse=True)[1])

    def mean(self, values: Array) -> Any:
        return values @ self.weights / self.n

    def quantile(self, values: Array, levels: Any) -> Any:
        """The least value whose cumulative weight reaches each level."""
        order = np.argsort(values)
        ranks = np.searchsorted(np.cumsum(self.weights[order]), (np.array(levels) - 1e-9) * self.n)
        return values[order[ranks.clip(max=len(order) - 1)]]


def smooth_sample(data: Training) -> SmoothSample:
    """The rows as they were given."""
    bounds = data.bounds
    if bounds is not None:
        entry = np.full(len(bounds), -np.inf) if data.entry is None else data.entry
        bounds = np.column_stack([bounds, entry])
    return SmoothSample(data.X, data.y, data.weights, data.clusters, data.sampling, bounds)


def _effective_size(weights: Array) -> float:
    """Kish's."""
    return float(weights.sum() ** 2 / (weights @ weights))


def keys_of(axes: tuple[Axis, ...], X: Array) -> Array:
    """One number for each row, which is the same for equal rows."""
    keys = np.zeros(len(X))
    for j in range(len(axes)):  # A column at a time, so that little is held in memory.
        keys += row_keys(Points(axes, X), (j,)) * np.sqrt(1 + np.pi * j)
    return keys


def between_shares(axes: tuple[Axis, ...], sample: SmoothSample, labels: Array) -> Array:
    """For each column, the share of its positions' variance that lies between the groups."""
    sizes, shares = np.bincount(labels, sample.weights).clip(1e-300), []
    for axis, values in zip(axes, sample.X.T, strict=True):
        x = (position := axis.position(values)) - sample.mean(position)
        between = np.bincount(labels, sample.weights * x) ** 2 @ (1 / sizes)
        shares.append(between / (sample.weights @ x**2 or 1.0))
    return np.array(shares)


def canonical_sample(
    given: SmoothSample, kinds: Sequence[ColumnKind]
) -> tuple[SmoothSample, tuple[Axis, ...]]:
    """The sample in order, with equal rows merged, and the axis of each column."""
    X, weights, clusters, sampling = given.X, given.weights, given.clusters, given.sampling
    n = _effective_size(weights) if sampling else weights.sum()
    ranks = np.unique(given.y, return_inverse=True)[1]

    def axes_for(n: float) -> tuple[Axis, ...]:
        return tuple(
            axis_for(kind, x, weights, ranks, n, sampling)
            for x, kind in zip(X.T, kinds, strict=True)
        )

    keys = keys_of(axes := axes_for(n), X)
    sorting = [keys, *([] if given.bounds is None else given.bounds.T), ranks]
    order = np.lexsort(sorting if clusters is None else [clusters, *sorting])
    first = np.full(len(X), sampling)
    for key in sorting if clusters is None else [clusters, *sorting]:
        first[1:] |= key[order[1:]] != key[order[:-1]]
    first[0] = True
    rows, merged = order[first], np.add.reduceat(weights[order], np.flatnonzero(first))
    if not sampling and _are_copies(keys[rows], ranks[rows], merged):
        sampling, n = True, _effective_size(merged)
        axes = axes_for(n)
    if clusters is not None:  # Numbered as they first appear, so that labels do not matter.
        _, starts, index = np.unique(clusters[rows], return_index=True, return_inverse=True)
        clusters = np.argsort(np.argsort(starts))[index] % _MAX_CLUSTERS
    weights = merged * (n / merged.sum())
    sample = replace(given[rows], weights=weights, clusters=clusters, sampling=sampling)
    return replace(sample, modelled=cluster_column(sample, axes) is not None), axes


def cluster_column(sample: SmoothSample, axes: tuple[Axis, ...]) -> int | None:
    """The category whose levels are the clusters, if there is one."""
    if sample.clusters is None or (count := sample.clusters.max() + 1) > MAX_GROUPS:
        return None
    for j, (axis, x) in enumerate(zip(axes, sample.X.T, strict=True)):
        has_as_many = isinstance(axis, CategoricalAxis) and axis.n_values == count
        if has_as_many and len(np.unique(x * count + sample.clusters)) == count:
            return j
    return None


def _are_copies(keys: Array, ranks: Array, counts: Array) -> bool:
    """Whether equal rows are copies of one observation, and not as many independent ones.

    Among independent rows with the same X, the next value of y is about as common as a row's own.
    Copies have no such neighbours. Taken as independent, they would show a y with no noise in it.
    """
    if len(counts) >= 30 and (counts % counts.min() == 0).all() and counts.min() > 1:
        return True
    totals = np.bincount(ranks, counts)
    beside = np.maximum(np.append(totals[1:], 0), np.append(0, totals[:-1]))
    # A pile, such as the zeros or the end of follow-up, has no neighbours either.
    piled = (totals > 5 * beside) & (totals >= 0.02 * counts.sum())
    keys, ranks, counts = (x[~piled[ranks]] for x in (keys, ranks, counts))
    identical = counts @ np.maximum(counts - 1, 0)
    if identical < 0.02 * totals.sum() or len(counts) <= 8 or not np.ptp(ranks):
        return False
    cells = np.unique(keys, return_inverse=True)[1]
    alike = counts @ (np.bincount(cells, counts)[cells] - 1)
    if identical < min(0.02 * alike, counts.sum()):  # A few ties in large cells do no harm.
        return False
    # Each pair of X and y, in order, so that neighbours are next to each other.
    pairs, index = np.unique(cells * (len(totals) + 1) + ranks, return_inverse=True)
    own, values = np.bincount(index, counts), pairs % (len(totals) + 1)
    # Some values of y, such as round ones, are more common than their neighbours in all rows.
    ratios = totals[values[1:]] / totals[values[:-1]]
    neighbours = (np.diff(pairs) == 1) * own[1:] * own[:-1] * (ratios + 1 / ratios) / 2
    return bool(neighbours.sum() < settings.COPIES * identical)
