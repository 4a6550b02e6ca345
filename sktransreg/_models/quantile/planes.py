"""Linear quantile regressions at the levels near one quantile, on a scale where it is linear."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data.design import LeastSquares
from ..._data.sample import Rows, Sample
from ..._utils.numerics import Array, quiet, row_dot
from ..._utils.order_statistics import TailedQuantiles
from ..._utils.parallel import Resources
from ..fit import Fit
from ..normal.fit import NormalFit, fit_normal
from ..sandwich import small_sample_factor
from .covariance import exact_residuals
from .path import solve_from
from .problem import build_pool

# The fitted spread has a mean of 1, and is held above this.
_LEAST_SPREAD = 0.3
# In fitting the spread, a residual counts as at most this many times the mean absolute one.
_MAX_RESIDUAL_SIZE = 5.0
# Far from p, neighbouring levels of the lattice differ by this share of their distance from p.
_LATTICE_RATIO = 0.01
# The lattice of levels stays this many rows away from 0 and 1.
_EDGE_ROWS = 0.25
# λ is moved from the pilot's only with this many rows beyond the quantile for each column, and by
# a step of more than this many standard errors, at most this many times.
_MIN_ROWS_BEYOND = 20
_SIGNIFICANT_STEP = 3
_MAX_LAMBDA_STEPS = 4


@dataclass(frozen=True)
class _Scale:
    """A λ, and the coefficients of the index at which h's slope in λ is taken."""

    lmbda: float
    index: Array


class Planes:
    """Quantile regressions at levels near p, on the scale of a normal *pilot* fit.

    The design is the pilot's, and whichever of these columns it does not span: a constant, the
    pilot's ω, and h's slope in λ, which stands for having estimated λ. Rows are divided by a
    fitted spread, so that each has about the same density at its quantile.
    """

    @quiet
    def __init__(self, pilot: NormalFit, p: float, scale: _Scale | None = None) -> None:
        self.pilot, self.p, self.family = pilot, p, pilot.model.family
        self.sample = sample = pilot.stored("method='robust'")
        self.scale = scale or _Scale(pilot.lmbda, pilot.coef)
        self.lmbda, self.n, weights = self.scale.lmbda, pilot.n, sample.weights
        self.z = self.family.forward(sample.y, self.lmbda)

        columns = self._columns(sample.rows)
        self._to_basis = _orthonormal(columns, weights, sample.rows.basis.shape[1])
        unscaled = columns @ self._to_basis
        self._spread_coef = _spread(unscaled, self.z, weights)
        spread = self._spread_at(unscaled)
        weighted = np.divide(unscaled, spread[:, None], out=unscaled)
        self._root = LeastSquares(weighted, weights).root * np.sqrt(self.n)
        self.basis, self.target = weighted @ self._root, self.z / spread

        # Least squares, shifted by a quantile of its residuals, is the guess at each level.
        self._mean_coef = (weights * self.target) @ self.basis / self.n
        self._constant = weights @ self.basis / self.n  # Raises every row by about 1.
        residual_variance = 1 - row_dot(self.basis, self.basis) / self.n
        used = (
            residual_variance > 1e-8
        )  # A row that is fitted exactly says nothing about the errors.
        residuals = (self.target - self.basis @ self._mean_coef)[used] / np.sqrt(
            residual_variance[used]
        )
        if not residuals.any():
            raise ValueError(
                "No row is left to learn the errors from: each is fitted exactly. Add rows, or "
                "drop columns."
            )
        self.errors = TailedQuantiles(residuals, weights[used])
        scaled = Sample(Rows(self.basis, self.basis[:, :0]), self.target, weights)
        self._pool = build_pool(scaled, None, 0.5, np.median(np.abs(self.target)) or 1.0)

    def _columns(self, rows: Rows) -> Array:
        """The pilot's design, and the further columns that the class describes."""
        model = self.pilot.model
        columns = [rows.basis, np.ones(len(rows))]
        if model.features.variance_kind is not None:
            columns.append(self.pilot.conditional_on(rows).omega)
        if model.lambda_free:
            y = self.family.inside(self.family.backward(rows.basis @ self.scale.index, self.lmbda))
            columns.append(np.nan_to_num(self.family.derivatives(y, self.lmbda)[1], nan=0.0))
        return np.column_stack(columns)

    def _spread_at(self, unscaled: Array) -> Array:
        return np.maximum(unscaled @ self._spread_coef, _LEAST_SPREAD)

    @quiet
    def design(self, rows: Rows) -> tuple[Array, Array]:
        """New rows on the basis, and their spread, which turns a plane's height back into z."""
        unscaled = self._columns(rows) @ self._to_basis
        spread = self._spread_at(unscaled)
        return unscaled @ self._root / spread[:, None], spread

    def heights(self, basis: Array, levels: Array) -> Array:
        """Each row's plane at levels of its own, which run along the last axis.

        A level is first moved to a fixed lattice, half a row apart near p and then 1% of the
        distance from p. So many rows share few planes, and no row affects another's.
        """
        unit = 1 / (2 * self.n * _LATTICE_RATIO)
        edge = _EDGE_ROWS / self.n
        steps = np.round(np.arcsinh((levels - self.p) / unit) / _LATTICE_RATIO)
        lattice = np.clip(self.p + unit * np.sinh(steps * _LATTICE_RATIO), edge, 1 - edge)
        needed, which = np.unique(lattice, return_inverse=True)
        coefs = self.solve(needed)
        which = which.reshape(-1, len(basis))
        return np.reshape([row_dot(basis, coefs[index]) for index in which], levels.shape)

    @cached_property
    def distinct_y(self) -> Array:
        return np.unique(self.sample.y)

    def solve(self, levels: Array) -> Array:
        """The coefficients at increasing levels."""
        guesses = self._mean_coef + np.outer(self.errors(levels), self._constant)
        return solve_from(self._pool, levels, guesses)

    @cached_property
    def coef(self) -> Array:
        return self.solve(np.array([self.p]))[0]

    @cached_property
    def signs(self) -> Array:
        """Each row's score: p - 1 below the plane of the p-quantile, p above it, and 0 on it."""
        residuals = exact_residuals(self.target, self.basis @ self.coef)
        return (self.p - (residuals < 0)) * (residuals != 0)

    @cached_property
    def _design_effects(self) -> tuple[Array, Array]:
        """The variance of the signs' sums as measured, and from the weights alone."""
        sample, signs, n_coef = self.sample, self.signs, self.basis.shape[1]
        totals = sample.totals(signs, self.basis)
        # Over the signs' own mean square, so that the luck of a thin tail cancels.
        scale = sample.weights @ signs**2 or 1.0
        measured = totals.T @ totals * small_sample_factor(len(totals), self.n, n_coef) / scale
        unclustered = replace(sample, clusters=None).meat(np.ones(len(signs)), self.basis) / self.n
        return measured, unclustered

    def variance(self, basis: Array) -> Array:
        """Each row's leverage, times the design effect of any clusters or sampling weights."""
        if not self.sample.dependent:
            return row_dot(basis, basis) / self.n
        measured, unclustered = (row_dot(basis @ matrix, basis) for matrix in self._design_effects)
        # The fewer rows lie beyond the quantile, the less a small measured effect is believed.
        counts = np.ones(len(self.signs)) if self.sample.sampling else self.sample.weights
        beyond = min(counts @ (self.signs > 0), counts @ (self.signs < 0))
        return np.maximum(measured, unclustered / (1 + beyond / (10 * basis.shape[1]))) / self.n

    @property
    def rows_beyond(self) -> float:
        """The number of rows beyond the quantile, divided by the number of columns."""
        return self.n * min(self.p, 1 - self.p) / self.basis.shape[1]

    @quiet
    def improved(self) -> "Planes | None":
        """A Gauss-Newton step to the quantile's own λ, if it clearly differs from this one."""
        model, sample, p = self.pilot.model, self.sample, self.p
        if not model.lambda_free or self.rows_beyond < _MIN_ROWS_BEYOND:
            return None
        # The last column's coefficient is the step in θ.
        contrast = self._to_basis[-1] @ self._root
        width = min(p, 1 - p) / 2
        sparsity = np.ptp(self.errors(p + np.array([-width, width]))) / (2 * width)
        standard_error = sparsity * np.sqrt(p * (1 - p) / self.n) * np.linalg.norm(contrast)
        step = contrast @ self.coef
        if not abs(step) > _SIGNIFICANT_STEP * standard_error > 0:
            return None
        max_step = 2 / self.family.rate(sample.y, self.lmbda)
        theta = self.family.to_theta(self.lmbda) - np.clip(step, -max_step, max_step)
        lmbda = float(np.clip(self.family.to_lambda(theta), *model.bounds))
        basis, spread = self.design(sample.rows)
        fitted = self.family.backward(spread * (basis @ self.coef), self.lmbda)
        z = self.family.forward(np.clip(fitted, sample.y.min(), sample.y.max()), lmbda)
        if lmbda == self.lmbda or not np.isfinite(z @ z):
            return None
        index = LeastSquares(sample.rows.basis, sample.weights).solve(z)[0]
        return Planes(self.pilot, p, _Scale(lmbda, index))


def pilot_of(fit: Fit, resources: Resources) -> NormalFit:
    """The normal model with the fit's family, bounds and columns."""
    model = replace(fit.model, has_sigma=True)
    sample = fit.stored("This interval")
    return resources.once("pilot", lambda: fit_normal(model, sample))


def planes_for(pilot: NormalFit, p: float, resources: Resources) -> Planes:
    """The planes near p. Each set holds a copy of the design, so only the last is cached."""
    kept = resources.cache.get("planes")
    if kept is None or kept.p != p:
        kept = resources.cache["planes"] = _fit_planes(pilot, p)
    return kept


def _fit_planes(pilot: NormalFit, p: float) -> Planes:
    """Start from the normal model's λ, which is the steadier where few rows lie beyond p."""
    planes = Planes(pilot, p)
    for _ in range(_MAX_LAMBDA_STEPS):
        if (better := planes.improved()) is None:
            break
        planes = better
    return planes


def _orthonormal(columns: Array, weights: Array, n_first: int) -> Array:
    """A map to an orthonormal basis of the first columns, and of each later one that adds to it."""
    n = weights.sum()
    width = columns.shape[1]
    matrix = np.zeros((width, n_first))
    matrix[:n_first] = LeastSquares(columns[:, :n_first], weights).root * np.sqrt(n)
    for j in range(n_first, width):
        direction = np.eye(width)[j]
        for _ in range(2):  # Once more, for the rounding of the first pass.
            direction -= matrix @ ((weights * (columns @ direction)) @ columns @ matrix) / n
        size = np.sqrt(weights @ (columns @ direction) ** 2 / n)
        if size > 1e-7 * np.sqrt(weights @ columns[:, j] ** 2 / n):
            matrix = np.column_stack([matrix, direction / size])
    return matrix


def _spread(basis: Array, z: Array, weights: Array) -> Array:
    """The coefficients of a linear spread of mean 1, shrunk to a constant as far as it is noise.

    It is the regression of the absolute residuals of z on `basis`, which is orthonormal. The
    slopes are multiplied by  max(0, 1 - 2 · their sampling variance / their sum of squares).
    """
    n = weights.sum()
    n_coef = basis.shape[1]
    constant = weights @ basis / n
    coef = (weights * z) @ basis / n
    leverages = row_dot(basis, basis) / n
    sizes = np.abs(z - basis @ coef) / np.sqrt(np.maximum(1 - leverages, 1e-8))
    mean_size = weights @ sizes / n
    if not mean_size > 0 or n_coef < 2 or n < 3 * n_coef:
        return constant
    sizes = np.minimum(sizes / mean_size, _MAX_RESIDUAL_SIZE)
    sizes /= weights @ sizes / n
    slopes = (weights * sizes) @ basis / n - constant
    mean_square = weights @ (sizes - 1 - basis @ slopes) ** 2 / n
    sampling_variance = (n_coef - 1) * mean_square / (n - n_coef)
    return constant + slopes * max(0.0, 1 - 2 * sampling_variance / (slopes @ slopes or 1.0))
