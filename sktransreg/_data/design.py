"""Scaled, rank-aware least squares, shared by every fitter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, null_space

from .._utils.numerics import Array, blocks, quiet, row_dot

# A direction counts as empty when its spread is this small beside the size of its columns.
_RANK_TOLERANCE = 1e-12
# A row is outside the training rows' span if this share of its length is orthogonal to it.
_SPAN_TOLERANCE = 1e-6
# A column that was constant has no spread, so a change is measured against its value.
_CONSTANT_TOLERANCE = 1e-7
# Forming X'X squares the condition number. Below these ratios of its least to its greatest
# eigenvalue, or Cholesky pivot, too few digits are left, and QR factors the rows themselves.
_MIN_EIGENVALUE_RATIO = 1e-7
_MIN_PIVOT_RATIO = 1e-6
# A typical spread needs only about this many rows.
_SPREAD_ROWS = 5000


@dataclass(frozen=True)
class Design:
    """A map from the user's columns to a full-rank basis Q with Q'WQ ≈ nI.

    The fitters see only Q, so they are blind to the columns' units and to collinearity.
    """

    # Each column's weighted mean (0 without an intercept), and its spread about that.
    center: Array
    scale: Array
    # Q = [1, (X - center) @ transform], without the 1 if there is no intercept.
    transform: Array
    intercept: bool
    # The coefficients that give a column of ones, if any do.
    constant: Array | None

    @property
    def rank(self) -> int:
        return self.transform.shape[1] + self.intercept

    def basis(self, X: Array) -> Array:
        """Q at the rows of X, of shape (n_rows, rank)."""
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
        matrix[0, 0] = 1.0
        matrix[0, 1:] = -self.center @ self.transform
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
            centred = X[part] - self.center
            allowed = _CONSTANT_TOLERANCE * np.abs(self.center[constant])
            constant_changed = (np.abs(centred[:, constant]) > allowed).any(axis=1)
            standardised = np.where(constant, 0.0, centred / self.scale)
            projected = standardised @ self._spanned @ self._spanned.T
            distance = np.linalg.norm(standardised - projected, axis=1)
            length = np.linalg.norm(standardised, axis=1)
            result[part] = constant_changed | (distance > _SPAN_TOLERANCE * (1 + length))
        return result

    @cached_property
    def _unspanned(self) -> Array:
        """An orthonormal basis of the orthogonal complement of `_spanned`."""
        return null_space(self._spanned.T) if self._spanned.size else np.eye(len(self.scale))

    def leaves_span(self, change: sparse.csr_array) -> Array:
        """Whether each row's change breaks a linear relation that holds in all training rows."""
        distance = np.linalg.norm(change @ (self._unspanned / self.scale[:, None]), axis=1)
        length = abs(change) @ (1 / self.scale)
        return distance > _SPAN_TOLERANCE * length

    def undetermined(self) -> Array:
        """Whether collinearity leaves each coefficient unidentified, any intercept first."""
        # A slope is identified if its axis lies in the span, and the intercept if the origin does.
        slopes = row_dot(self._spanned, self._spanned) < 1 - 1e-10
        origin = self.outside(np.zeros((1, len(self.center))))
        return np.append(origin, slopes) if self.intercept else slopes

    def estimable(self, positions: Array) -> Array:
        """The estimable linear combinations of the coefficients at `positions`, one a row.

        Each coefficient is a linear function of the standardised slopes. A combination is
        estimable if its function has no component outside the span of the training rows.
        """
        functionals = np.zeros((len(positions), len(self.center)))
        for functional, column in zip(functionals, positions - self.intercept, strict=True):
            is_intercept = column < 0
            if is_intercept:
                functional[:] = -self.center / self.scale
            else:
                functional[column] = 1 / self.scale[column]
        sizes = np.abs(functionals).max(axis=1)
        sizes[sizes == 0] = 1.0
        functionals /= sizes[:, None]
        unspanned = functionals - functionals @ self._spanned @ self._spanned.T
        eigenvalues, eigenvectors = np.linalg.eigh(unspanned @ unspanned.T)
        is_null = eigenvalues < 1e-12
        if is_null.all():
            return np.eye(len(sizes))
        return eigenvectors[:, is_null].T / sizes


@dataclass(frozen=True)
class ChangedBasis:
    """The basis of rows after a sparse change of their columns, as an operator.

    Forming the matrix would cost n_columns² operations a row, and there is one change a column.
    """

    base: Array
    change: sparse.csr_array
    design: Design

    def __len__(self) -> int:
        return len(self.base)

    def __getitem__(self, rows: Any) -> "ChangedBasis":
        return ChangedBasis(self.base[rows], self.change[rows], self.design)

    def __matmul__(self, coef: Array) -> Array:
        slopes = self.design.transform @ coef[self.design.intercept :]
        return self.base @ coef + self.change @ slopes

    def summed(self, weights: sparse.csr_array) -> Array:
        """`weights @ self`."""
        result = (weights.toarray() if weights.shape[0] < 8 else weights) @ self.base
        result[:, self.design.intercept :] += (weights @ self.change) @ self.design.transform
        return result


class _Moments(NamedTuple):
    """The weighted means of X - center, of its squares, and of its cross products."""

    mean: Array
    squares: Array
    # None if X has more columns than rows.
    gram: Array | None


def _moments(X: Array, center: Array, root_shares: Array) -> _Moments:
    """`root_shares` holds the square root of each row's share of the total weight."""
    n_rows, n_columns = X.shape
    gram = None if n_columns > n_rows else np.zeros((n_columns, n_columns))
    squares = np.zeros(n_columns)
    mean = 0 * center
    for part in blocks(n_rows, min(n_columns, 64)):
        block = (X[part] - center) * root_shares[part, None]
        mean += root_shares[part] @ block
        if gram is None:
            squares += row_dot(block.T, block.T)
        else:
            gram += block.T @ block
    if gram is not None:
        squares = gram.diagonal().copy()
    return _Moments(mean, squares, gram)


def _safe_units(X: Array, squares: Array) -> Array | None:
    """Units in which no column's squares overflow or underflow. None if X needs no change."""
    doubtful = np.flatnonzero(~((squares > 1e-240) & (squares < 1e280)))
    largest = np.abs(X[:, doubtful]).max(axis=0, initial=0.0)
    extreme = (largest > 0) & ((largest < 1e-100) | (largest > 1e100))
    if not extreme.any():
        return None
    if largest[extreme].min() < 1e-290:
        raise ValueError("A column of X is too small to divide by (below 1e-290). Rescale it.")
    units = np.ones(X.shape[1])
    units[doubtful[extreme]] = largest[extreme]
    return units


def _eigen_by_qr(
    X: Array, columns: Array, center: Array, spread: Array, root_shares: Array
) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of the correlation of `columns`, without forming it."""
    triangle: Any = np.empty((0, len(columns)))
    for part in blocks(len(X), cells=max(4096, 4 * len(columns))):
        block = (X[part][:, columns] - center[columns]) / spread * root_shares[part, None]
        triangle = np.linalg.qr(np.vstack([triangle, block]), mode="r")
    _, singular_values, right_vectors = np.linalg.svd(triangle, full_matrices=False)
    return singular_values**2, right_vectors.T


def _constant_coefficients(X: Array, shares: Array, mean: Array, transform: Array) -> Array | None:
    """The coefficients c with Qc = 1, for a basis with no intercept. None if there are none."""
    constant = mean @ transform
    # One step of iterative refinement removes the rounding error.
    residuals = 1 - X @ (transform @ constant)
    constant += (shares * residuals) @ X @ transform
    residuals = X @ (transform @ constant) - 1
    return constant if np.abs(residuals).max() < 1e-8 else None


@quiet
def build_design(X: Array, weights: Array, intercept: bool) -> Design:
    """Find the basis of `X`: its standardised principal components, each of unit variance.

    With R = VΛV' the weighted correlation of the columns, transform = diag(1 / scale) V Λ^(-1/2).
    Empty directions are dropped, so collinear columns share their coefficient, by least norm.
    """
    n_columns = X.shape[1]
    total = weights.sum()
    shares = weights / total
    root_shares = np.sqrt(shares)
    center = weights @ X / total if intercept else np.zeros(n_columns)
    mean, squares, gram = _moments(X, center, root_shares)

    units = _safe_units(X, squares)
    if units is not None:
        rescaled = build_design(X / units, weights, intercept)
        return replace(
            rescaled,
            center=rescaled.center * units,
            scale=rescaled.scale * units,
            transform=rescaled.transform / units[:, None],
        )

    # The mean of the centred columns is the rounding error of the first pass.
    center_error = mean * intercept
    center = center + center_error
    scale = np.sqrt(np.maximum(squares - center_error**2, 0.0))
    size = np.hypot(scale, center)
    varying = np.flatnonzero(scale > _RANK_TOLERANCE * size)
    spread = scale[varying]

    eigenvalues = np.zeros(len(varying))
    eigenvectors = np.eye(0)
    if gram is not None and varying.size:
        covariance = gram - np.outer(center_error, center_error)
        correlation = covariance[varying][:, varying] / np.outer(spread, spread)
        eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    if varying.size and eigenvalues.min() <= _MIN_EIGENVALUE_RATIO * eigenvalues.max():
        eigenvalues, eigenvectors = _eigen_by_qr(X, varying, center, spread, root_shares)

    rounding_variance = _RANK_TOLERANCE**2 * ((size[varying] / spread) ** 2 @ eigenvectors**2)
    kept = eigenvalues > rounding_variance
    transform = np.zeros((n_columns, kept.sum()))
    transform[varying] = eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]) / spread[:, None]
    scale = np.where(size > 0, size, 1.0)
    scale[varying] = spread

    if not intercept:
        constant = _constant_coefficients(X, shares, mean, transform)
        return Design(center, scale, transform, intercept=False, constant=constant)
    first_axis = np.zeros(transform.shape[1] + 1)
    first_axis[0] = 1.0
    return Design(center, scale, transform, intercept=True, constant=first_axis)


@quiet
def column_spreads(X: Array, weights: Array) -> tuple[float, ...]:
    """Each column's weighted mean absolute deviation in a subsample, or 1 where that is 0."""
    rows = np.flatnonzero(weights)[:: len(X) // _SPREAD_ROWS + 1]
    shares = weights[rows] / weights[rows].sum()
    means = shares @ X[rows]
    deviations = shares @ np.abs(X[rows] - means)
    return tuple(float(deviation) or 1.0 for deviation in deviations)


class LeastSquares:
    """Weighted least squares on a full-rank basis Q, factored once for many targets.

    `inverse` is (Q'WQ)⁻¹, and `root` is the triangular matrix with inverse = root @ root.T.
    """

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
        if failed or pivots.min() < _MIN_PIVOT_RATIO * gram.diagonal().max():
            root_weights = np.sqrt(weights[:, None])
            self._orthogonal, triangle = np.linalg.qr(basis * root_weights)
            self._orthogonal *= root_weights
        self.root = lapack.dtrtri(triangle)[0]
        self.inverse = self.root @ self.root.T

    def solve(self, targets: Array) -> tuple[Array, Array]:
        """Coefficients and residuals, for targets of shape (n_rows,) or (n_targets, n_rows)."""
        if self._orthogonal is None:
            coef = (targets * self.weights) @ self.basis @ self.inverse
        else:
            coef = targets @ self._orthogonal @ self.root.T
        fitted = coef @ self.basis.T
        residuals = np.subtract(targets, fitted, out=fitted)
        return coef, residuals


def leverage(basis: Array, root: Array) -> Array:
    """x'(X'WX)⁻¹x for each row of `basis`."""
    result = np.empty(len(basis))
    for part in blocks(*basis.shape):
        whitened = basis[part] @ root
        result[part] = row_dot(whitened, whitened)
    return result
