"""Rows as the fitters see them, and the training sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.numerics import Array, Interval, blocks
from .design import build_design

KINDS = ("exact", "left", "right", "interval")
# The codes of the kinds of censoring, which are their positions in `KINDS`.
EXACT, LEFT, RIGHT, INTERVAL = range(len(KINDS))
# The most rows in one of a sample's `pieces`, so that its arrays stay in the processor's cache.
_PIECE_ROWS = 1 << 13


def censoring_kinds(bounds: Array) -> Array:
    """Each row's kind of censoring, as a position in `KINDS`. `bounds` has shape (n_rows, 2)."""
    lower, upper = bounds.T
    conditions = [lower == upper, lower == -np.inf, upper == np.inf]
    return np.select(conditions, [EXACT, LEFT, RIGHT], INTERVAL)


def count_events(counts: tuple[float, ...]) -> float:
    """The number of rows that inform a fit, from the total weight of each of `KINDS`.

    A left-censored row counts only together with a right-censored one.
    """
    exact, left_censored, right_censored, interval_censored = counts
    return exact + interval_censored + min(left_censored, right_censored)


def _take(values: Array | None, index: Any) -> Array | None:
    return None if values is None else values[index]


@dataclass(frozen=True)
class Rows:
    """Rows of X as the fitters see them."""

    # The design's basis, or the raw columns for a mean function.
    basis: Array
    # V of log ω² = Vγ + offset, or the raw columns for a callable variance.
    variance_columns: Array
    offset: Array | None = None
    # The lower and upper end of each row's support.
    support: Array | None = None
    # The new rows, if any, that lie outside the span of the training rows.
    unseen: Array | None = None

    def __len__(self) -> int:
        return len(self.basis)

    def __getitem__(self, index: Any) -> "Rows":
        return Rows(
            basis=self.basis[index],
            variance_columns=self.variance_columns[index],
            offset=_take(self.offset, index),
            support=_take(self.support, index),
            unseen=_take(self.unseen, index),
        )

    def range_within(self, domain: Interval) -> Array:
        """The support cut to `domain`, of shape (n_rows, 2), or (1, 2) if all rows share it."""
        return np.clip([domain] if self.support is None else self.support, *domain)

    def log_variance(self, gamma: Array) -> Array:
        """log ω² = Vγ + offset, where ω is a row's standard deviation relative to σ."""
        result = self.variance_columns @ gamma if len(gamma) else np.zeros(len(self))
        return result if self.offset is None else result + self.offset


@dataclass(frozen=True)
class Sample:
    """The training rows, with positive weights."""

    rows: Rows
    y: Array
    weights: Array
    # With censoring, the lower and upper bound of each y. `y` is then a finite stand-in.
    bounds: Array | None = None
    # Each row's cluster, numbered from 0.
    clusters: Array | None = None
    # Whether the weights are sampling weights, scaled to a mean of 1.
    sampling: bool = False
    # With late entry, the value that each y had to exceed to be seen, or else -inf.
    entry: Array | None = None

    def __getitem__(self, index: Any) -> "Sample":
        return Sample(
            rows=self.rows[index],
            y=self.y[index],
            weights=self.weights[index],
            bounds=_take(self.bounds, index),
            clusters=_take(self.clusters, index),
            sampling=self.sampling,
            entry=_take(self.entry, index),
        )

    @property
    def dependent(self) -> bool:
        """Whether clusters or sampling weights call for a sandwich covariance."""
        return self.clusters is not None or self.sampling

    def totals(self, factor: Array | float, columns: Array) -> Array:
        """Σᵢ wᵢ factorᵢ columnsᵢ within each cluster, of shape (n_clusters, n_columns).

        Without clusters, each row is a cluster.
        """
        weighted = self.weights * factor
        if self.clusters is None:
            return weighted[:, None] * columns
        if columns.flags.f_contiguous and columns.size:  # The product below would copy them.
            return np.array([np.bincount(self.clusters, weighted * x) for x in columns.T]).T
        n_rows = len(weighted)
        shape = (self.clusters.max() + 1, n_rows)
        membership = sparse.csc_array((weighted, self.clusters, np.arange(n_rows + 1)), shape)
        return membership @ columns

    def meat(self, factor: Array, columns: Array) -> Array:
        """The meat of a sandwich: the variance of Σᵢ wᵢ factorᵢ columnsᵢ, if its mean is zero."""
        if not self.dependent:
            return (columns.T * (self.weights * factor**2)) @ columns
        totals = self.totals(factor, columns)
        return totals.T @ totals

    @cached_property
    def pieces(self) -> list[tuple[Any, "Sample"]]:
        """The sample in blocks of one kind of censoring each, as pairs (row positions, block)."""
        if self.bounds is None:
            return [(part, self[part]) for part in blocks(len(self.y), cells=_PIECE_ROWS)]
        kinds = censoring_kinds(self.bounds)
        pieces = []
        for kind in np.unique(kinds):
            index = np.flatnonzero(kinds == kind)
            for part in blocks(len(index), cells=_PIECE_ROWS):
                piece = self[index[part]]
                if kind == EXACT:
                    piece = replace(piece, bounds=None)
                pieces.append((index[part], piece))
        return pieces + self._late_entry_pieces()

    def _late_entry_pieces(self) -> list[tuple[Any, "Sample"]]:
        """Late entry divides a row's likelihood by P(y > entry).

        That is the likelihood of one more row, right-censored at entry, with a negative weight.
        """
        if self.entry is None:
            return []
        pieces = []
        late = np.flatnonzero(self.entry > -np.inf)
        for part in blocks(len(late), cells=_PIECE_ROWS):
            index = late[part]
            entry = self.entry[index]
            bounds = np.column_stack([entry, np.full(len(entry), np.inf)])
            pieces.append((index, Sample(self.rows[index], entry, -self.weights[index], bounds)))
        return pieces

    def extent(self) -> Array:
        """Every finite y, bound and time of entry. The transformation must be defined at each."""
        if self.bounds is None:
            return self.y
        values = self.bounds if self.entry is None else np.append(self.bounds, self.entry)
        return values[np.isfinite(values)]

    def counts(self) -> tuple[float, ...]:
        """The total weight of the rows of each of `KINDS`."""
        kinds = np.zeros(len(self.y), int) if self.bounds is None else censoring_kinds(self.bounds)
        return tuple(np.bincount(kinds, self.weights, len(KINDS)).tolist())

    def spanned(self) -> "Sample":
        """The same rows on a new full-rank basis, since a subset of rows may have lost rank."""
        design = build_design(self.rows.basis, self.weights, intercept=False)
        return replace(self, rows=replace(self.rows, basis=design.basis(self.rows.basis)))
