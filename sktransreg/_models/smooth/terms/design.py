"""A design is a list of terms, and perhaps a random intercept for each of many groups:

    η(x) = β₀ + Σ_terms b_term(x)'β_term + u_group(x)

A basis has a row for each function and a column for each row of X.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ...._utils.numerics import Array, blocks
from .axes import Axis, CategoricalAxis
from .joint import Kernel
from .one_column import Main
from .term import Component, Points, Term

# A basis is built for so many rows at a time, which stay in the processor's cache.
_BLOCK_ROWS = 1024
# The group of a row that is in none of the training rows' groups.
NEW_GROUP = -1
# A row's key may differ from its group's by rounding. That is at most a quarter of the way to the
# next key, and within these limits.
_KEY_TOLERANCES = (1e-12, 1e-6)
# A category with at least this many levels is a sample of levels, whose spread says what a new
# level may be like.
SAMPLE_OF_LEVELS = 8


@dataclass(frozen=True)
class Grouping:
    """Rows with the same values in some columns share a random intercept.

    The solver absorbs those intercepts, so that thousands of groups cost little.
    """

    columns: tuple[int, ...]
    # The groups' keys in increasing order, and how near to one a row's key must be.
    keys: Array
    tolerance: float

    @classmethod
    def of(cls, columns: tuple[int, ...], keys: Array) -> "Grouping":
        return cls(columns, keys, float(np.clip(np.diff(keys).min() / 4, *_KEY_TOLERANCES)))

    def groups(self, points: Points) -> Array:
        keys = points.keys(self.columns)
        nearest = np.searchsorted(self.keys[1:] / 2 + self.keys[:-1] / 2, keys)
        matches = np.abs(keys - self.keys[nearest]) <= self.tolerance
        return np.where(matches, nearest, NEW_GROUP)


@dataclass(frozen=True)
class SmoothDesign:
    """The basis has the constant first. The main effects follow it, and a kernel comes last."""

    axes: tuple[Axis, ...]
    terms: tuple[Term, ...]
    grouping: Grouping | None = None

    @cached_property
    def penalties(self) -> list[list[Component]]:
        return [term.penalty(self.axes) for term in self.terms]

    @cached_property
    def slices(self) -> list[slice]:
        """Where each term's functions are in the basis."""
        sizes = [len(components[0].variances) for components in self.penalties]
        stops = np.cumsum([1, *sizes]).tolist()
        return [slice(start, stop) for start, stop in pairwise(stops)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop if self.terms else 1

    @property
    def n_groups(self) -> int:
        return 0 if self.grouping is None else len(self.grouping.keys)

    @property
    def main_columns(self) -> list[int]:
        return [term.column for term in self.terms if isinstance(term, Main)]

    @property
    def kernel(self) -> Kernel | None:
        last = self.terms[-1] if self.terms else None
        return last if isinstance(last, Kernel) else None

    @property
    def terms_and_grouping(self) -> list[Term | Grouping]:
        return [*self.terms] if self.grouping is None else [*self.terms, self.grouping]

    def placed_terms(self) -> list[tuple[Term, slice]]:
        return list(zip(self.terms, self.slices, strict=True))

    def extended(self, terms: Sequence[Term]) -> "SmoothDesign":
        return replace(self, terms=(*self.terms, *terms))

    def without_kernel(self) -> "SmoothDesign":
        return self if self.kernel is None else replace(self, terms=self.terms[:-1])

    def is_sample_of_levels(self, j: int) -> bool:
        axis = self.axes[j]
        return isinstance(axis, CategoricalAxis) and axis.n_values >= SAMPLE_OF_LEVELS

    def largest_category(self) -> int | None:
        """The column with the most levels, if those are a sample of levels."""
        absorbed = self.grouping.columns if self.grouping else ()
        columns = filter(self.is_sample_of_levels, [*absorbed, *self.main_columns])
        return max(columns, key=lambda j: self.axes[j].n_values, default=None)

    def groups(self, X: Array) -> Array | None:
        return None if self.grouping is None else self.grouping.groups(Points(self.axes, X))

    def basis(self, X: Array, dtype: Any = float) -> Array:
        basis = np.empty((self.size, len(X)), dtype)
        for rows in blocks(len(X), cells=2 * _BLOCK_ROWS):
            self._fill(basis[:, rows], Points(self.axes, X[rows], dtype), whiten=True)
        return basis

    def values(self, coef: Array, X: Array, dtype: Any = float) -> Array:
        """`coef @ basis`, for one vector of coefficients or for one in each row of `coef`."""
        (values,) = joint_values([(self, np.atleast_2d(coef))], X, dtype)
        return values if coef.ndim > 1 else values[0]

    def _fill(self, basis: Array, points: Points, whiten: bool) -> None:
        """Without `whiten`, the kernel's functions are its plain correlations."""
        basis[0] = 1.0
        points.additive_basis = basis[:1]
        for term, functions in self.placed_terms():
            if isinstance(term, Kernel) and not whiten:
                basis[functions] = term.correlations(points)
            else:
                basis[functions] = term.basis(points)
            if isinstance(term, Main):
                points.additive_basis = basis[: functions.stop]

    def _unwhitened(self, coef: Array) -> Array:
        """The coefficients of the same functions, on the basis with plain correlations."""
        coef = coef.copy()
        if (kernel := self.kernel) is None:
            return coef
        of_correlations = coef[:, self.slices[-1]] @ kernel.whitening
        coef[:, self.slices[-1]] = of_correlations
        if kernel.projection is not None:
            coef[:, : kernel.projection.shape[1]] -= of_correlations @ kernel.projection
        return coef


def joint_values(
    functions: Sequence[tuple[SmoothDesign, Array]], X: Array, dtype: Any = float
) -> list[Array]:
    """`coef @ basis` for each design and its `coef`, which has shape (n_predictors, design.size).

    The designs have the same axes, and so share the work on each column.
    """
    designs = [design for design, _ in functions]
    # Whitening the coefficients is cheaper than whitening the rows.
    coefs = [design._unwhitened(coef).astype(dtype) for design, coef in functions]
    results = [np.empty((len(coef), len(X))) for coef in coefs]
    for rows in blocks(len(X), cells=_BLOCK_ROWS):
        points = Points(designs[0].axes, X[rows], dtype)
        for design, coef, result in zip(designs, coefs, results, strict=True):
            basis = np.empty((design.size, rows.stop - rows.start), dtype)
            design._fill(basis, points, whiten=False)
            result[:, rows] = coef @ basis
    return results
