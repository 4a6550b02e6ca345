"""Scaled, rank-aware least squares, shared by every fitter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, null_space

from .._utils.numerics import Array, blocks, quiet, row_dot

# A direction counts as empty when it is this small beside the rounding of its columns.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Design:
    """A map from the user's columns to a full-rank basis Q with Q'WQ ≈ nI.

    The fitters see only Q, so they are blind to the columns' units and to collinearity.
    """

    center: Array
    scale: Array
    transform: Array
    intercept: bool
    # The coefficients that give a column of ones, if any do.
    constant: Array | None

    @property
    def rank(self) -> int:
        return self.transform.shape[1] + self.intercept

    def basis(self, X: Array) -> Array:
        basis = np.empty((len(X), self.rank))
        basis[:, : self.intercept] = 1.0
        for part in blocks(*X.shape):
            basis[part, self.intercept :] = (X[part] - self.center) @ self.transform
        return basis

    def coefficient_map(self) -> Array:
        """The matrix from basis coefficients to the intercept (if any) and the slopes."""
        if not self.intercept:
            return self.transform
        matrix = np.zeros((len(self.center) + 1, self.rank))
        matrix[0, 0], matrix[0, 1:] = 1.0, -self.center @ self.transform
        matrix[1:, 1:] = self.transform
        return matrix

    @cached_property
    def _spanned(self) -> Array:
        """An orthonormal basis of the standardised directions in which the training rows vary."""
        return np.linalg.qr(self.transform * self.scale[:, None])[0]

    @quiet
    def outside(self, X: Array) -> Array:
        """Whether each row breaks a linear relation that holds in all training rows."""
        result = np.zeros(len(X), dtype=bool)
        if self.transform.shape[1] == X.shape[1]:
            return result
        constant = ~self.transform.any(axis=1)
        for part in blocks(*X.shape):
            gaps = X[part] - self.center
            # A column that was constant has no spread to measure a change by.
            moved = np.abs(gaps[:, constant]) > 1e-7 * np.abs(self.center[constant])
            rows = np.where(constant, 0.0, gaps / self.scale)
            missing = np.linalg.norm(rows - rows @ self._spanned @ self._spanned.T, axis=1)
            result[part] = moved.any(axis=1) | (missing > 1e-6 * (1 + np.linalg.norm(rows, axis=1)))
        return result

    @cached_property
    def _unspanned(self) -> Array:
        return null_space(self._spanned.T) if self._spanned.size else np.eye(len(self.scale))

    def leaves_span(self, change: sparse.csr_array) -> Array:
        """Whether each row's change breaks a linear relation that holds in all training rows."""
        missing = np.linalg.norm(change @ (self._unspanned / self.scale[:, None]), axis=1)
        return missing > 1e-6 * (abs(change) @ (1 / self.scale))

    def undetermined(self) -> Array:
        """Whether collinearity leaves each coefficient open, the intercept (if any) first."""
        slopes = row_dot(self._spanned, self._spanned) < 1 - 1e-10
        origin = self.outside(np.zeros((1, len(self.center))))
        return np.append(origin, slopes) if self.intercept else slopes

    def estimable(self, positions: Array) -> Array:
        """Combinations, one a row, of these coefficients that collinearity leaves identified."""
        functionals = np.zeros((len(positions), len(self.center)))
        for row, position in zip(functionals, positions - self.intercept, strict=True):
            if position < 0:
                row[:] = -self.center / self.scale
            else:
                row[position] = 1 / self.scale[position]
        sizes = np.abs(functionals).max(axis=1)
        sizes[sizes == 0] = 1.0
        functionals /= sizes[:, None]
        missing = functionals - functionals @ self._spanned @ self._spanned.T
        values, vectors = np.linalg.eigh(missing @ missing.T)
        return np.eye(len(sizes)) if values.max() < 1e-12 else vectors[:, values < 1e-12].T / sizes


@dataclass(frozen=True)
class ChangedBasis:
    """The basis of rows after a sparse change of their columns, as an operator.

    Forming it would take columns² steps a row, for each of as many changes as there are columns.
    """

    base: Array
    change: sparse.csr_array
    design: Design

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, rows: Any) -> "ChangedBasis":
        return ChangedBasis(self.base[rows], self.change[rows], self.design)

    def __matmul__(self, coef: Array) -> Array:
        return self.base @ coef + self.change @ (
            self.design.transform @ coef[self.design.intercept :]
        )

    def summed(self, weights: sparse.csr_array) -> Array:
        """`weights @ self`."""
        result = (weights.toarray() if weights.shape[0] < 8 else weights) @ self.base
        result[:, self.design.intercept :] += (weights @ self.change) @ self.design.transform
        return result


@quiet
def build_design(X: Array, weights: Array, intercept: bool) -> Design:
    """Find the basis of `X`. Collinear columns share their coefficient, by least norm."""
    total, width = weights.sum(), X.shape[1]
    center = weights @ X / total if intercept else np.zeros(width)
    roots = np.sqrt(weights / total)
    wide = width > len(X)
    gram, squares, mean = np.zeros((0, 0) if wide else (width, width)), np.zeros(width), 0 * center
    for part in blocks(len(X), min(width, 64)):
        block = (X[part] - center) * roots[part, None]
        mean += roots[part] @ block
        if wide:
            squares += row_dot(block.T, block.T)
        else:
            gram += block.T @ block
    squares = squares if wide else gram.diagonal().copy()
    # Squares that overflow or underflow: measure those columns in units of their largest value.
    doubtful = np.flatnonzero(~((squares > 1e-240) & (squares < 1e280)))
    largest = np.abs(X[:, doubtful]).max(axis=0, initial=0.0)
    if (extreme := (largest > 0) & ((largest < 1e-100) | (largest > 1e100))).any():
        if largest[extreme].min() < 1e-290:
            raise ValueError("A column of X is too small to divide by (below 1e-290). Rescale it.")
        units = np.ones(width)
        units[doubtful[extreme]] = largest[extreme]
        plain = build_design(X / units, weights, intercept)
        center, scale = plain.center * units, plain.scale * units
        return replace(
            plain, center=center, scale=scale, transform=plain.transform / units[:, None]
        )
    drift = mean * intercept  # The rounding error of the first pass.
    center = center + drift
    scale = np.sqrt(np.maximum(squares - drift**2, 0.0))
    size = np.hypot(scale, center)
    live = np.flatnonzero(scale > _RANK_TOLERANCE * size)
    spread = scale[live]

    values, vectors = np.zeros(len(live)), np.eye(0)
    if not wide and live.size:
        correlation = (gram - np.outer(drift, drift))[live][:, live] / np.outer(spread, spread)
        values, vectors = np.linalg.eigh(correlation)
    if live.size and values[0] <= 1e-7 * values[-1]:
        # Squaring has lost the small directions: factor the rows themselves.
        triangle: Any = np.empty((0, len(live)))
        for part in blocks(len(X), cells=max(4096, 4 * len(live))):
            block = (X[part][:, live] - center[live]) / spread * roots[part, None]
            triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
        _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
        values, vectors = values**2, vectors.T
    noise = _RANK_TOLERANCE**2 * ((size[live] / spread) ** 2 @ vectors**2)
    kept = values > noise
    transform = np.zeros((width, kept.sum()))
    transform[live] = vectors[:, kept] / np.sqrt(values[kept]) / spread[:, None]
    scale = np.where(size > 0, size, 1.0)
    scale[live] = spread

    if intercept:
        constant = np.zeros(transform.shape[1] + 1)
        constant[0] = 1.0
        return Design(center, scale, transform, True, constant)
    constant = mean @ transform
    constant += (weights / total * (1 - X @ (transform @ constant))) @ X @ transform
    spans = np.abs(X @ (transform @ constant) - 1).max() < 1e-8
    return Design(center, scale, transform, False, constant if spans else None)


@quiet
def column_spreads(X: Array, weights: Array) -> tuple[float, ...]:
    """Each column's mean absolute deviation, among some of the rows that count."""
    rows = np.flatnonzero(weights)[:: len(X) // 5000 + 1]
    shares = weights[rows] / weights[rows].sum()
    return tuple(float(x) or 1.0 for x in shares @ np.abs(X[rows] - shares @ X[rows]))


class LeastSquares:
    """Weighted least squares on a full-rank basis, factored once for many targets."""

    def __init__(self, basis: Array, weights: Array) -> None:
        self.basis, self.weights = basis, weights
        self._orthogonal: Array | None = None
        gram = np.zeros((basis.shape[1],) * 2)
        for part in blocks(len(basis), min(basis.shape[1], 64)):
            block = basis[part] * np.sqrt(weights[part, None])
            gram += block.T @ block
        if not gram.size:
            self.root = self.inverse = gram
            return
        triangle, failed = lapack.dpotrf(gram)
        pivots = triangle.diagonal() ** 2
        if failed or pivots.min() < 1e-6 * gram.diagonal().max():
            roots = np.sqrt(weights[:, None])
            self._orthogonal, triangle = np.linalg.qr(basis * roots)
            self._orthogonal *= roots
        # (Q'WQ)⁻¹ = root @ root.T
        self.root = lapack.dtrtri(triangle)[0]
        self.inverse = self.root @ self.root.T

    def solve(self, targets: Array) -> tuple[Array, Array]:
        """Coefficients and residuals, for one target or for one in each row."""
        if self._orthogonal is None:
            coef = (targets * self.weights) @ self.basis @ self.inverse
        else:
            coef = targets @ self._orthogonal @ self.root.T
        residuals = coef @ self.basis.T
        return coef, np.subtract(targets, residuals, out=residuals)


def leverage(basis: Array, root: Array) -> Array:
    """x'(X'WX)⁻¹x for each row of `basis`."""
    result = np.empty(len(basis))
    for part in blocks(*basis.shape):
        whitened = basis[part] @ root
        result[part] = row_dot(whitened, whitened)
    return result
