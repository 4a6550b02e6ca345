"""Which columns of X drive the mean, the variance and the support."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.numerics import Array, Interval
from .design import Design, build_design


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

    def __len__(self) -> int:
        return len(self.basis)

    def __getitem__(self, index: Any) -> "Rows":
        optional = (None if part is None else part[index] for part in (self.offset, self.support))
        return Rows(self.basis[index], self.drivers[index], *optional)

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

    def __getitem__(self, index: Any) -> "Sample":
        return Sample(self.rows[index], self.y[index], self.weights[index])

    def spanned(self) -> "Sample":
        """The same rows on a basis of their own, since a subset may have lost rank."""
        design = build_design(self.rows.basis, self.weights, intercept=False)
        return replace(self, rows=replace(self.rows, basis=design.basis(self.rows.basis)))


@dataclass(frozen=True)
class Features:
    """The part that each column plays, and the designs fitted to them."""

    names: tuple[str, ...]
    mean: tuple[int, ...]
    variance_kind: str | None = None
    variance: tuple[int, ...] = ()
    support: Interval | None = None
    # The column, if any, that gives each end of the support.
    support_columns: tuple[int | None, int | None] = (None, None)
    design: Design | None = None
    variance_design: Design | None = None

    def fit(self, X: Array, weights: Array, intercept: bool, linear: bool = True) -> "Features":
        design = build_design(_take(X, self.mean), weights, intercept) if linear else None
        variance_design = None
        if self.variance_kind in ("exponential", "power"):
            variance_design = build_design(self._drivers(X), weights, intercept=True)
        return replace(self, design=design, variance_design=variance_design)

    def rows(self, X: Array) -> Rows:
        columns = _take(X, self.mean)
        basis = np.array(columns) if self.design is None else self.design.basis(columns)
        drivers, offset = np.empty((len(X), 0)), None
        if self.variance_design is not None:
            drivers = np.ascontiguousarray(self.variance_design.basis(self._drivers(X))[:, 1:])
        elif self.variance_kind == "known":
            offset = self._drivers(X)[:, 0]
        elif self.variance_kind == "callable":
            drivers = np.array(_take(X, self.variance))
        return Rows(basis, drivers, offset, self.support_of(X))

    def _drivers(self, X: Array) -> Array:
        columns = _take(X, self.variance)
        return columns if self.variance_kind == "exponential" else np.log(columns)

    def support_of(self, X: Array) -> Array | None:
        if self.support is None:
            return None
        ends = np.tile(self.support, (len(X), 1))
        for side, column in enumerate(self.support_columns):
            if column is not None:
                ends[:, side] = X[:, column]
        return ends


def _take(X: Array, columns: tuple[int, ...]) -> Array:
    return X if columns == tuple(range(X.shape[1])) else X[:, list(columns)]
