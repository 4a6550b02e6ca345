"""A design's basis b(x) on all the training rows, a block of rows at a time.

A vector of coefficients has those of the terms, and then an intercept for each group. Each column
of a matrix is one such vector.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ...._utils.numerics import Array, blocks
from .. import settings
from ..data.sample import SmoothSample
from ..solver.normal_equations import Gram, Target, indicators
from ..solver.ridge import Prior, Ridge, at_groups
from ..terms.design import SmoothDesign

_BLOCK_CELLS = 1 << 22
# The weights of at most so many sums are multiplied faster as a dense matrix.
_DENSE_SUMS = 4
# The basis is held if it has at most so many cells for each value of X, as that of main effects
# does. In single precision it then needs less memory than the fit did.
_CELLS_PER_VALUE = 14


def _by_column(weights: Any) -> Any:
    """In the form whose columns are quickest to cut and multiply."""
    if not sparse.issparse(weights):
        return weights
    return weights.toarray() if weights.shape[0] <= _DENSE_SUMS else sparse.csc_array(weights)


def _product(weights: Any, terms: Array) -> Array:
    """weights @ terms', in the terms' own precision, which is several times as fast."""
    return np.asarray(weights.astype(terms.dtype) @ terms.T, float)


class TrainingBasis:
    def __init__(self, design: SmoothDesign, sample: SmoothSample, sizes: Array | float) -> None:
        """A misfit at a row is its size times b(x)'β, so the sizes multiply the weights W."""
        self.design, self.sample, self.sizes = design, sample, sizes
        self.weights = sample.weights * sizes
        self.groups = design.groups(sample.X)
        self.n_groups = design.n_groups
        self.size = design.size + self.n_groups

    @cached_property
    def _held(self) -> Array | None:
        """The terms' whole basis, unless it would take too much memory."""
        most_cells = max(settings.HELD_CELLS, _CELLS_PER_VALUE * self.sample.X.size)
        if len(self.sample.y) * self.design.size > most_cells:
            return None
        return self.design.basis(self.sample.X, self.sample.dtype)

    def _terms(self, rows: slice) -> Array:
        if self._held is None:
            return self.design.basis(self.sample.X[rows], self.sample.dtype)
        return self._held[:, rows]

    def _groups(self, rows: slice) -> Array | None:
        return None if self.groups is None else self.groups[rows]

    def blocks(self, width: int = 1) -> Iterator[slice]:
        """Of rows, few enough to hold the basis and `width` more values for each."""
        return blocks(len(self.sample.y), max(self.design.size, width), _BLOCK_CELLS)

    @cached_property
    def gram(self) -> Gram:
        weights = self.weights
        first, *others = self.blocks()
        gram = Gram.of(self._terms(first), weights[first], self._groups(first), self.n_groups)
        for rows in others:
            gram += Gram.of(self._terms(rows), weights[rows], self._groups(rows), self.n_groups)
        return gram

    @cached_property
    def prior(self) -> Prior:
        return Prior.of(self.design.penalties, self.gram)

    def ridge(self, tau: Array, group_ratio: float) -> Ridge:
        return Ridge(self.gram, self.prior, self.sample.n, tau, group_ratio * bool(self.n_groups))

    def values(self, coef: Array, rows: slice) -> Array:
        """b(x)'coef at some of the training rows."""
        terms = self._terms(rows)
        groups = self._groups(rows)
        values = (terms.T @ coef[: len(terms)].astype(terms.dtype)).astype(float)
        if groups is not None:
            values += at_groups(coef[len(terms) :], groups)
        return values

    def all_values(self, coef: Array) -> Array:
        return np.vstack([self.values(coef, rows) for rows in self.blocks(coef.shape[1])])

    def _with_group_sums(self, sums: Array, weights: Any, groups: Array | None) -> Array:
        if groups is None:
            return sums.T
        members = indicators(groups, np.ones(len(groups)), self.n_groups)
        return np.vstack([sums.T, sparse.csr_array(members @ weights.T).toarray()])

    def sums(self, weights: Any) -> Array:
        """Σᵢ weightᵢ b(xᵢ) over the training rows, for each row of dense or sparse `weights`."""
        by_column = _by_column(weights)
        sums: Any = sum(_product(by_column[:, rows], self._terms(rows)) for rows in self.blocks())
        return self._with_group_sums(sums, weights, self.groups)

    def sums_at(self, X: Array, groups: Array | None, weights: sparse.csr_array) -> Array:
        """The same sums over other rows."""
        by_column = _by_column(weights)
        sums: Any = sum(
            _product(by_column[:, rows], self.design.basis(X[rows], self.sample.dtype))
            for rows in blocks(len(X), self.design.size, _BLOCK_CELLS)
        )
        return self._with_group_sums(sums, weights, groups if self.n_groups else None)

    def target(self, values: Array) -> Target:
        """What a ridge needs to regress these values of the training rows on the basis."""
        weighted = self.weights * values
        sums = self.sums(weighted[None])[:, 0]
        return Target(sums[: self.design.size], sums[self.design.size :], weighted @ values)

    def solve(self, ridge: Ridge, sums: Array) -> Array:
        """(B'WB + penalty)⁻¹ sums."""
        products, group_sums = np.split(sums, [self.design.size])
        coef, group_residuals = ridge.coefficients(Target(products, group_sums, np.zeros(1)))
        return np.vstack([coef, ridge.shrinkage[:, None] * group_residuals])

    def penalty(self, ridge: Ridge, coef: Array) -> Array:
        """penalty @ coef, which is what B'WB @ coef lacks of the sums that gave `coef`."""
        variances = np.append(ridge.variances, np.full(self.n_groups, ridge.group_ratio))
        return coef / np.maximum(variances, 1e-300)[:, None]

    def leverages(self, ridge: Ridge) -> Array:
        """Of one observation of each training row. In a large sample they are estimated."""
        probes = 0 if len(self.sample.y) <= settings.EXACT_LEVERAGES else settings.LEVERAGE_PROBES
        variances = np.concatenate(
            [ridge.fit_variances(self._terms(x), self._groups(x), probes) for x in self.blocks()]
        )
        if self.groups is not None:
            variances += at_groups(ridge.shrinkage, self.groups)
        return variances * self.sample.units * self.sizes
