"""Rows as the fitters see them, and the training sample."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._utils.numerics import Array, Interval, blocks
from .design import build_design

KINDS = ("exact", "left", "right", "interval")
_PIECE = 1 << 13


def censoring_kinds(bounds: Array) -> Array:
    """Each row's position in `KINDS`."""
    lower, upper = bounds.T
    return np.select([lower == upper, lower == -np.inf, upper == np.inf], [0, 1, 2], 3)


@dataclass(frozen=True)
class Rows:
    """Rows of X as the fitters see them."""

    # The design's basis, or the raw columns for a mean function.
    basis: Array
    # V of log ω² = Vγ + offset, or the raw columns for a callable variance.
    drivers: Array
    offset: Array | None = None
    # The lower and upper end of each row's support.
    support: Array | None = None
    # The new rows, if any, that lie outside the span of the training rows.
    unseen: Array | None = None

    def __len__(self) -> int:
        return len(self.basis)

    def __getitem__(self, index: Any) -> "Rows":
        optional = (x if x is None else x[index] for x in (self.offset, self.support, self.unseen))
        return Rows(self.basis[index], self.drivers[index], *optional)

    def range_within(self, domain: Interval) -> Array:
        """The ends of y's range, a row for each row or one for all."""
        return np.clip([domain] if self.support is None else self.support, *domain)

    def log_variance(self, gamma: Array) -> Array:
        """log ω²."""
        result = self.drivers @ gamma if len(gamma) else np.zeros(len(self))
        return result if self.offset is None else result + self.offset


@dataclass(frozen=True)
class Sample:
    """The training rows, with positive frequency weights."""

    rows: Rows
    y: Array
    weights: Array
    # With censoring, the lower and upper bound of each y. `y` is then a finite stand-in.
    bounds: Array | None = None

    def __getitem__(self, index: Any) -> "Sample":
        bounds = None if self.bounds is None else self.bounds[index]
        return replace(
            self, rows=self.rows[index], y=self.y[index], weights=self.weights[index], bounds=bounds
        )

    @cached_property
    def pieces(self) -> list[tuple[Any, "Sample"]]:
        """Blocks that fit the cache, each of one kind of censoring, and their positions."""
        if self.bounds is None:
            return [(part, self[part]) for part in blocks(len(self.y), cells=_PIECE)]
        kinds, pieces = censoring_kinds(self.bounds), []
        for kind in np.unique(kinds):
            index = np.flatnonzero(kinds == kind)
            for part in blocks(len(index), cells=_PIECE):
                piece = self[index[part]]
                pieces.append((index[part], piece if kind else replace(piece, bounds=None)))
        return pieces

    def spanned(self) -> "Sample":
        """The same rows on a basis of their own, since a subset may have lost rank."""
        design = build_design(self.rows.basis, self.weights, intercept=False)
        return replace(self, rows=replace(self.rows, basis=design.basis(self.rows.basis)))
