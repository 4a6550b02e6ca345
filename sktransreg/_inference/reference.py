"""The distribution that a likelihood-ratio statistic is referred to."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtrc, stdtr

from .._models.fit import LikelihoodFit
from .._utils.numerics import quiet, row_dot, t_quantile

REFERENCES = ("small-sample", "chi2")
# This stands in for infinite degrees of freedom in Student's distribution.
_NEARLY_INFINITE_DOF = 1e15
# An exponent is cut here, so that it does not overflow.
_LARGEST_EXPONENT = 500.0
# A root's bracket is this much wider than its bound, so that rounding cannot leave the root out.
_BRACKET_MARGIN = 1.01


@dataclass(frozen=True)
class Reference:
    """The null distribution that a likelihood-ratio statistic has in a normal linear model.

    With n rows, q constraints and ν residual degrees of freedom, the statistic is
    n log(1 + q F / ν), where F has q and ν degrees of freedom. With n = ∞ it is χ².
    """

    n: float = np.inf
    dof: float = np.inf
    # For λ, the statistic t = ±√F is taken as `spread` × (Student's t ± `bias`).
    spread: float = 1.0
    bias: float = 0.0

    @classmethod
    def of(cls, fit: LikelihoodFit, name: str) -> "Reference":
        """The reference for any parameter. Each estimated one but σ counts as a regressor."""
        if name == "chi2" or fit.dependence is not None:
            return cls(dof=fit.design_dof)
        n_regressors, n = fit.model.n_estimated - 1, fit.n
        if fit.counts is not None:
            # A censored sample counts as its events, but censored rows help to place the medians.
            censored_share = 1 - fit.events / fit.n
            n = max(fit.events + n_regressors * censored_share, n_regressors + 1.0)
        return cls(n, n - n_regressors)

    @classmethod
    def of_lambda(cls, fit: LikelihoodFit, name: str) -> "Reference":
        """The reference for λ, with the moments of `_lambda_moments` in a normal linear model."""
        law = cls.of(fit, name)
        is_linear = fit.model.mean_function is None and fit.model.features.variance_kind is None
        is_normal_linear = is_linear and fit.is_least_squares
        if law.n == np.inf or law.dof < 2 or fit.sample is None or not is_normal_linear:
            return law
        spread, bias = _lambda_moments(fit)
        return replace(law, spread=spread, bias=bias) if np.isfinite(spread + bias) else law

    def _upper_tail(self, t: float) -> float:
        """P(T > t), averaged over both signs of the bias so that an interval holds its estimate."""
        points = -t / self.spread + np.array([-self.bias, self.bias])
        return float(stdtr(min(self.dof, _NEARLY_INFINITE_DOF), points).mean())

    def as_wald(self, statistic: float) -> float:
        """q F = ν (exp(statistic / n) − 1): Wald's statistic at this likelihood-ratio statistic."""
        if self.n == np.inf:
            return statistic
        return self.dof * np.expm1(min(statistic / self.n, _LARGEST_EXPONENT))

    def pvalue(self, statistic: float, df: int) -> float:
        """The p-value of a likelihood-ratio statistic for `df` constraints."""
        wald = self.as_wald(statistic)
        return float(chdtrc(df, wald) if self.dof > 1e9 else fdtrc(df, self.dof, wald / df))

    def above(self, statistic: float, method: str = "lr") -> float:
        """The probability above a signed root, or above a signed Wald or score statistic."""
        t_squared = statistic * statistic
        if method == "lr":
            t_squared = self.as_wald(t_squared)
        elif self.n < np.inf:  # With the observed information, both are √(n/ν) t to first order.
            t_squared *= self.dof / self.n
        return self._upper_tail(np.sign(statistic) * np.sqrt(t_squared))

    def critical(self, tail: float) -> float:
        """The signed root that has the probability `tail` above it."""
        t = -t_quantile(self.dof, tail) * self.spread
        if self.bias > 1e-6 and 0 < t < np.inf:
            largest = _BRACKET_MARGIN * (t + self.bias * self.spread)
            t = brentq(lambda x: self._upper_tail(x) - tail, 0.0, largest)
        return float(t if self.n == np.inf else np.sqrt(self.n * np.log1p(t * t / self.dof)))


@quiet
def _lambda_moments(fit: LikelihoodFit) -> tuple[float, float]:
    """The standard deviation and the bias of λ's t statistic, in the normal linear model.

    λ is not quite one more regressor. Let M be the residual projection, and D the diagonal matrix
    of the slopes in λ of the rows' log-Jacobians. Besides a part that is linear in the errors e,
    λ's score holds the quadratic form e'MDMe. That varies less than the likelihood's curvature
    implies, and has the mean tr(MD), which is not 0 where the leverages differ.
    """
    sample = fit.stored("This test")
    family, weights = fit.model.family, sample.weights
    gram = (sample.rows.basis.T * weights) @ sample.rows.basis
    basis = sample.rows.basis @ np.linalg.inv(np.linalg.cholesky(gram)).T
    leverage = row_dot(basis, basis)
    dof = fit.n - basis.shape[1]

    # The linear part comes from Atkinson's constructed variable: the normalised h's slope in λ.
    h, h_slope, _ = family.derivatives(sample.y, fit.lmbda)
    _, jacobian_slope, _ = family.log_jacobian_derivatives(sample.y, fit.lmbda)
    constructed = h_slope - weights @ jacobian_slope / fit.n * h
    responses = np.array([h, constructed])
    residuals = responses - (responses * weights) @ basis @ basis.T
    h_squares, constructed_squares = residuals**2 @ weights
    linear_variance = (dof - 1) * constructed_squares / h_squares

    # The diagonal of D, centred so that tr(MD) = 0.
    d = jacobian_slope - (weights * (1 - leverage)) @ jacobian_slope / dof
    d_squared = weights * d**2
    trace_mdmd = d_squared @ (1 - 2 * leverage) + np.sum(((basis.T * (weights * d)) @ basis) ** 2)
    implied_variance = linear_variance + d_squared @ (1 - leverage)

    # The factors (ν − 2)/(ν + 2) and 1 + 8/ν are from simulations of factorial and unbalanced
    # designs.
    variance = linear_variance + trace_mdmd * (dof - 2) / (dof + 2)
    bias = dof * abs(weights @ d / fit.n) / np.sqrt(variance) * (1 + 8 / dof)
    return float(np.sqrt(variance / implied_variance)), float(bias)
