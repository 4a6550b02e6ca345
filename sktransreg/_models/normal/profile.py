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
        self.driver_sums = sample.weights @ sample.rows.variance_columns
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

    @quiet
    def __call__(self, t: Array) -> ProfilePoint:
        rows, y, n = self.sample.rows, self.sample.y, self.n
        lmbda = float(self.family.to_lambda(t[0]))
        gamma = t[1:]
        solver = self.solver
        if gamma.any():
            log_variance = rows.log_variance(gamma)
            own = log_variance if rows.offset is None else log_variance - rows.offset
            if not (own.min() > self.driver_sums @ gamma / n - COLLAPSE and own.max() < 1400):
                return ProfilePoint(-np.inf)
            solver = LeastSquares(rows.basis, self.sample.weights * np.exp(-log_variance))
        weights = solver.weights
        each = self.family.log_jacobian_derivatives(y, lmbda)
        jacobian = [self.sample.weights @ j for j in each]
        wanted = self.sample.dependent
        kept = [each[1]] if wanted else []
        del each
        *pair, second = self.family.derivatives(y, lmbda)
        targets = np.array(pair)
        if wanted:
            kept.append(pair[1])
        del pair
        total = (weights * targets[0]) @ targets[0]
        coefs, residuals = solver.solve(targets)
        del targets
        coef, coef_slopes, residual, moves = coefs[0], coefs[1:], residuals[0], residuals[1:]
        weighted = weights * residual
        squares = max(weighted @ residual, (4 * EPS) ** 2 * total, 1e-300)

        # With R the sum of squares, `first` is R_t / 2R and `cross` is R_tt / 2R.
        first = moves @ weighted
        if self.n_gamma:
            pulls = rows.variance_columns.T * residual
            gamma_slopes, gamma_moves = solver.solve(-pulls)
            coef_slopes = np.vstack([coef_slopes, gamma_slopes])
            moves = np.vstack([moves, gamma_moves])
            first = np.append(first, -(pulls @ weighted) / 2)
        first /= squares
        cross = (moves * weights) @ moves.T / squares

        # Gauss-Newton takes the residuals over the geometric means of ω and of the Jacobian.
        drift = np.zeros(len(t))
        drift[0] = jacobian[1] / n
        drift[1:] = -self.driver_sums / (2 * n)
        gauss_newton = cross.copy()
        if self.n_gamma:
            cross[1:, 1:] -= (pulls * weights) @ pulls.T / (2 * squares)
            moves[1:] += pulls / 2
            gauss_newton = (moves * weights) @ moves.T / squares
        gauss_newton += np.outer(drift - first, drift - first) - np.outer(first, first)
        cross[0, 0] += weighted @ second / squares
        information = n * (cross - 2 * np.outer(first, first))
        information[0, 0] -= jacobian[2]

        value = float(self.loglik(squares, jacobian[0], self.driver_sums @ gamma))
        if not np.isfinite(value + information.sum()):
            return ProfilePoint(-np.inf)
        misfit = float(np.sqrt(squares / max(total, 1e-300)))
        gradient = n * (drift - first) * (misfit > 1e-14)
        sigma = float(np.sqrt(squares / n))
        return ProfilePoint(
            value, n, gradient, information, n * gauss_newton,
            coef, coef_slopes, sigma, first, solver.root, misfit,
            (residual, kept[1], kept[0]) if wanted else None,
        )  # fmt: skip
