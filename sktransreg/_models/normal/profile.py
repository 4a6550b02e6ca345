"""The normal model's log-likelihood, with β and σ profiled out, as a function of t = (θ, γ)."""

from dataclasses import dataclass, field

import numpy as np

from ..._data.design import LeastSquares
from ..._data.sample import Sample
from ..._utils.newton import positive_inverse
from ..._utils.numerics import EPS, LOG_2PI, Array, quiet
from ...families._working import WorkingFamily

# A log ω² this far below its mean over the rows is a variance that is collapsing to zero.
COLLAPSE = 50.0
# Above this log ω², ω itself overflows.
_MAX_LOG_VARIANCE = 1400


def _nothing() -> Array:
    return np.empty(0)


@dataclass
class ProfilePoint:
    """The profile at one t. Slopes are derivatives in t, one a row."""

    value: float
    n: float = 0.0
    gradient: Array = field(default_factory=_nothing)
    information: Array = field(default_factory=_nothing)
    gauss_newton: Array = field(default_factory=_nothing)
    coef: Array = field(default_factory=_nothing)
    coef_slopes: Array = field(default_factory=_nothing)
    sigma: float = 0.0
    log_sigma_slopes: Array = field(default_factory=_nothing)
    root: Array = field(default_factory=_nothing)
    # The residuals' size beside that of h.
    misfit: float = 1.0
    # For a sandwich: each row's residual, and the slopes in θ of its h and its log-Jacobian.
    row_terms: tuple[Array, Array, Array] | None = None

    def curvature(self, near: bool) -> Array:
        # The log-likelihood is -n/2 log of a sum of squares, which is far nearer a quadratic.
        # This is Newton's method on that sum, and the extra term vanishes at the maximum.
        return self.information + np.outer(self.gradient, self.gradient * (2 / self.n))

    def covariance(self, free: slice) -> Array:
        """Σ: the inverse observed information, or Gauss-Newton's where that is not positive."""
        result = np.zeros_like(self.information)
        result[free, free], positive = positive_inverse(self.information[free, free])
        if not positive:
            result[free, free] = positive_inverse(self.gauss_newton[free, free])[0]
        return result


class Profile:
    """Evaluates the profile. The design is factored once, unless γ moves the weights."""

    def __init__(
        self, family: WorkingFamily, sample: Sample, solver: LeastSquares | None = None
    ) -> None:
        self.family, self.sample = family, sample
        self.n = float(sample.weights.sum())
        self.n_gamma = sample.rows.variance_columns.shape[1]
        self.variance_column_sums = sample.weights @ sample.rows.variance_columns
        offset = sample.rows.offset
        self.offset_sum = 0.0 if offset is None else float(sample.weights @ offset)
        self.solver = solver or LeastSquares(
            sample.rows.basis, sample.weights if offset is None else sample.weights / np.exp(offset)
        )

    def loglik(
        self, squares: Array | float, jacobian: Array, gamma_term: Array | float = 0.0
    ) -> Array:
        """The log-likelihood, all constants included."""
        normal = self.n * (np.log(squares / self.n) + 1 + LOG_2PI)
        return jacobian - (normal + self.offset_sum + gamma_term) / 2

    def _solver_at(self, gamma: Array) -> LeastSquares | None:
        """Least squares with the weights 1 / ω². None if some ω collapses or overflows."""
        if not gamma.any():
            return self.solver
        rows = self.sample.rows
        log_variance = rows.log_variance(gamma)
        from_gamma = log_variance if rows.offset is None else log_variance - rows.offset
        mean = self.variance_column_sums @ gamma / self.n
        if not (from_gamma.min() > mean - COLLAPSE and from_gamma.max() < _MAX_LOG_VARIANCE):
            return None
        return LeastSquares(rows.basis, self.sample.weights * np.exp(-log_variance))

    @quiet
    def __call__(self, t: Array) -> ProfilePoint:
        """The profile  ℓ(t) = log J(θ) - Σ w log ω(γ) - (n/2) log R(t) + constant.

        J is the Jacobian, and R the weighted residual sum of squares of h(y). Arrays with a value
        for each row are deleted as soon as possible, to save memory.
        """
        rows, y, n = self.sample.rows, self.sample.y, self.n
        lmbda = float(self.family.to_lambda(t[0]))
        gamma = t[1:]
        solver = self._solver_at(gamma)
        if solver is None:
            return ProfilePoint(-np.inf)
        weights = solver.weights

        by_row = self.family.log_jacobian_derivatives(y, lmbda)
        log_jacobian, jacobian_first, jacobian_second = (self.sample.weights @ x for x in by_row)
        # A sandwich needs each row's slopes in θ.
        row_jacobian_first = by_row[1] if self.sample.dependent else None
        del by_row
        h, h_first, h_second = self.family.derivatives(y, lmbda)
        row_slopes = None if row_jacobian_first is None else (h_first, row_jacobian_first)
        targets = np.array([h, h_first])
        del h, h_first
        total = (weights * targets[0]) @ targets[0]
        coefs, residuals = solver.solve(targets)
        del targets
        coef, coef_slopes = coefs[0], coefs[1:]
        residual, residual_slopes = residuals[0], residuals[1:]
        weighted = weights * residual
        squares = max(weighted @ residual, (4 * EPS) ** 2 * total, 1e-300)

        # `first` is (∂R/∂t) / 2R, and `cross` becomes (∂²R/∂t∂t') / 2R.
        first = residual_slopes @ weighted
        if self.n_gamma:
            scaled_columns = rows.variance_columns.T * residual
            gamma_slopes, residual_gamma_slopes = solver.solve(-scaled_columns)
            coef_slopes = np.vstack([coef_slopes, gamma_slopes])
            residual_slopes = np.vstack([residual_slopes, residual_gamma_slopes])
            first = np.append(first, -(scaled_columns @ weighted) / 2)
        first /= squares
        cross = (residual_slopes * weights) @ residual_slopes.T / squares

        # Gauss-Newton takes the residuals over the geometric means of ω and of the Jacobian.
        log_mean_slopes = np.zeros(len(t))
        log_mean_slopes[0] = jacobian_first / n
        log_mean_slopes[1:] = -self.variance_column_sums / (2 * n)
        gauss_newton = cross.copy()
        if self.n_gamma:
            cross[1:, 1:] -= (scaled_columns * weights) @ scaled_columns.T / (2 * squares)
            residual_slopes[1:] += scaled_columns / 2
            gauss_newton = (residual_slopes * weights) @ residual_slopes.T / squares
        mean_score = log_mean_slopes - first
        gauss_newton += np.outer(mean_score, mean_score) - np.outer(first, first)
        cross[0, 0] += weighted @ h_second / squares
        information = n * (cross - 2 * np.outer(first, first))
        information[0, 0] -= jacobian_second

        value = float(self.loglik(squares, log_jacobian, self.variance_column_sums @ gamma))
        if not np.isfinite(value + information.sum()):
            return ProfilePoint(-np.inf)
        misfit = float(np.sqrt(squares / max(total, 1e-300)))
        gradient = n * mean_score * (misfit > 1e-14)
        sigma = float(np.sqrt(squares / n))
        return ProfilePoint(
            value=value,
            n=n,
            gradient=gradient,
            information=information,
            gauss_newton=n * gauss_newton,
            coef=coef,
            coef_slopes=coef_slopes,
            sigma=sigma,
            log_sigma_slopes=first,
            root=solver.root,
            misfit=misfit,
            row_terms=None if row_slopes is None else (residual, *row_slopes),
        )
