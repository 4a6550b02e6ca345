"""Which columns of X drive the mean, the variance and the support."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.numerics import Array, Interval
from .design import ChangedBasis, Design, build_design
from .sample import Rows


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
    # Each column's typical spread, for a model whose slopes are numerical.
    spreads: tuple[float, ...] = ()

    def fit(self, X: Array, weights: Array, intercept: bool, linear: bool = True) -> "Features":
        """Build the designs of a `linear` mean, and of a log-linear variance."""
        design = build_design(_take(X, self.mean), weights, intercept) if linear else None
        variance_design = None
        if self.variance_kind in ("exponential", "power"):
            variance_design = build_design(self._variance_columns(X), weights, intercept=True)
        return replace(self, design=design, variance_design=variance_design)

    def rows(self, X: Array) -> Rows:
        """The rows of X on the fitted designs."""
        columns = _take(X, self.mean)
        basis = np.array(columns) if self.design is None else self.design.basis(columns)
        variance_columns = np.empty((len(X), 0))
        offset = None
        if self.variance_design is not None:
            variance_columns = np.ascontiguousarray(
                self.variance_design.basis(self._variance_columns(X))[:, 1:]
            )
        elif self.variance_kind == "known":
            offset = self._variance_columns(X)[:, 0]
        elif self.variance_kind == "callable":
            variance_columns = np.array(_take(X, self.variance))
        return Rows(basis, variance_columns, offset, self.support_of(X))

    def new_rows(self, X: Array, new_levels: Array | bool = False) -> Rows:
        """As `rows`, and marks as `unseen` each row with a new level or outside the span."""
        unseen = np.zeros(len(X), dtype=bool) | new_levels
        if self.design is not None:
            unseen |= self.design.outside(_take(X, self.mean))
        if self.variance_design is not None:
            unseen |= self.variance_design.outside(self._variance_columns(X))
        return replace(self.rows(X), unseen=unseen if unseen.any() else None)

    def changed_rows(self, rows: Rows, change: sparse.csr_array) -> Rows | None:
        """`rows` after a change of X. None unless it moves only a linear mean."""
        others = [*self.variance, *(j for j in self.support_columns if j is not None)]
        if self.design is None or rows.unseen is not None or np.isin(change.indices, others).any():
            return None
        mean_takes_all_in_order = list(self.mean) == list(range(len(self.names)))
        if not mean_takes_all_in_order:
            change = change[:, list(self.mean)]
        basis: Any = ChangedBasis(rows.basis, change, self.design)
        unseen = self.design.leaves_span(change)
        return replace(rows, basis=basis, unseen=unseen if unseen.any() else None)

    def undetermined(self) -> Array:
        """A mask of the columns of X whose coefficient collinearity leaves unidentified."""
        result = np.zeros(len(self.names), dtype=bool)
        for design, columns in ((self.design, self.mean), (self.variance_design, self.variance)):
            if design is not None:
                result[list(columns)] |= design.undetermined()[design.intercept :]
        return result

    def linear_slopes(self, coef: Array, n_rows: int) -> Array:
        """The slopes of x'β in each column of X."""
        assert self.design is not None
        slopes = np.zeros((n_rows, len(self.names)))
        slopes[:, list(self.mean)] = self.design.transform @ coef[self.design.intercept :]
        return slopes

    def _variance_columns(self, X: Array) -> Array:
        columns = _take(X, self.variance)
        return columns if self.variance_kind == "exponential" else np.log(columns)

    def support_of(self, X: Array) -> Array | None:
        """The lower and upper end of each row's support, of shape (n_rows, 2)."""
        if self.support is None:
            return None
        ends = np.tile(self.support, (len(X), 1))
        for side, column in enumerate(self.support_columns):
            if column is not None:
                ends[:, side] = X[:, column]
        return ends


def _take(X: Array, columns: tuple[int, ...]) -> Array:
    return X if columns == tuple(range(X.shape[1])) else X[:, list(columns)]
