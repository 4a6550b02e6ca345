"""Rows as the fitters see them, and the training sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.numerics import Array, Interval, blocks
from .design import build_design

KINDS = ("exact", "left", "right", "interval")
_PIECE = 1 << 13


def censoring_kinds(bounds: Array) -> Array:
    """Each row's position in `KINDS`."""
    lower, upper = bounds.T
    return np.select([lower == upper, lower == -np.inf, upper == np.inf], [0, 1, 2], 3)


def count_events(counts: tuple[float, ...]) -> float:
    """The rows that inform a fit, from the weight of each of `KINDS`. A row that is censored on
    one side counts only together with one on the other."""
    exact, left, right, between = counts
    return exact + between + min(left, right)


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
        optional = (x if x is None else x[index] for x in (self.offset, self.support, self.unseen))
        return Rows(self.basis[index], self.variance_columns[index], *optional)

    def range_within(self, domain: Interval) -> Array:
        """The ends of y's range, a row for each row or one for all."""
        return np.clip([domain] if self.support is None else self.support, *domain)

    def log_variance(self, gamma: Array) -> Array:
        """log ω²."""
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
        bounds, clusters, entry = (
            x if x is None else x[index] for x in (self.bounds, self.clusters, self.entry)
        )
        return Sample(
            self.rows[index],
            self.y[index],
            self.weights[index],
            bounds,
            clusters,
            self.sampling,
            entry,
        )

    @property
    def dependent(self) -> bool:
        """Whether the rows do not count as so many independent observations."""
        return self.clusters is not None or self.sampling

    def totals(self, factor: Array | float, columns: Array) -> Array:
        """The weighted sums of `factor` times `columns`, a row for each independent unit."""
        weighted = self.weights * factor
        if self.clusters is None:
            return weighted[:, None] * columns
        if columns.flags.f_contiguous and columns.size:  # The product below would copy them.
            return np.array([np.bincount(self.clusters, weighted * x) for x in columns.T]).T
        shape = (self.clusters.max() + 1, len(weighted))
        return sparse.csc_array((weighted, self.clusters, np.arange(shape[1] + 1)), shape) @ columns

    def meat(self, factor: Array, columns: Array) -> Array:
        """The variance of the weighted sum of `factor` times `columns`, if its mean is zero."""
        if not self.dependent:
            return (columns.T * (self.weights * factor**2)) @ columns
        totals = self.totals(factor, columns)
        return totals.T @ totals

    @cached_property
    def pieces(self) -> list[tuple[Any, "Sample"]]:
        """Blocks that fit the cache, each of one kind of censoring, and their positions.

        Late entry divides by P(y > entry), so it is a censored row with a negative weight.
        """
        if self.bounds is None:
            return [(part, self[part]) for part in blocks(len(self.y), cells=_PIECE)]
        kinds, pieces = censoring_kinds(self.bounds), []
        for kind in np.unique(kinds):
            index = np.flatnonzero(kinds == kind)
            for part in blocks(len(index), cells=_PIECE):
                piece = self[index[part]]
                pieces.append((index[part], piece if kind else replace(piece, bounds=None)))
        if self.entry is not None:
            late = np.flatnonzero(self.entry > -np.inf)
            for index in (late[part] for part in blocks(len(late), cells=_PIECE) if late.size):
                entry = self.entry[index]
                bounds = np.column_stack([entry, np.full(len(entry), np.inf)])
                pieces.append(
                    (index, Sample(self.rows[index], entry, -self.weights[index], bounds))
                )
        return pieces

    def extent(self) -> Array:
        """Every value that the transformation must take."""
        if self.bounds is None:
            return self.y
        values = self.bounds if self.entry is None else np.append(self.bounds, self.entry)
        return values[np.isfinite(values)]

    def counts(self) -> tuple[float, ...]:
        """The weight of each of `KINDS`."""
        kinds = np.zeros(len(self.y), int) if self.bounds is None else censoring_kinds(self.bounds)
        return tuple(np.bincount(kinds, self.weights, len(KINDS)).tolist())

    def spanned(self) -> "Sample":
        """The same rows on a basis of their own, since a subset may have lost rank."""
        design = build_design(self.rows.basis, self.weights, intercept=False)
        return replace(self, rows=replace(self.rows, basis=design.basis(self.rows.basis)))
