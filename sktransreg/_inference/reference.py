"""The distribution that a likelihood-ratio statistic is referred to."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtrc, fdtrc, stdtr

from .._models.fit import LikelihoodFit
from .._utils.numerics import quiet, row_dot, t_quantile

REFERENCES = ("small-sample", "chi2")
_ENDLESS = 1e15


@dataclass(frozen=True)
class Reference:
    """In a linear model of n rows the statistic is n log(1 + q F / ν), for q constraints and ν
    residual degrees of freedom. Each estimated parameter but σ counts as a regressor, and a
    censored sample counts as its events. With n = ∞ this is χ².
    """

    n: float = np.inf
    dof: float = np.inf
    # For λ, t = √F has this standard deviation, and a mean of this many of them.
    spread: float = 1.0
    bias: float = 0.0

    @classmethod
    def of(cls, fit: LikelihoodFit, name: str) -> "Reference":
        if name == "chi2" or fit.dependence is not None:
            return cls(dof=fit.design_dof)
        used, n = fit.model.n_estimated - 1, fit.n
        if fit.counts is not None:  # A censored row still helps to place the medians.
            n = max(fit.events + used * (1 - fit.events / fit.n), used + 1.0)
        return cls(n, n - used)

    @classmethod
    def of_lambda(cls, fit: LikelihoodFit, name: str) -> "Reference":
        law, model = cls.of(fit, name), fit.model
        linear = model.mean_function is None and model.features.variance_kind is None
        plain = linear and fit.is_least_squares
        if law.n == np.inf or law.dof < 2 or fit.sample is None or not plain:
            return law
        spread, bias = _lambda_moments(fit)
        return replace(law, spread=spread, bias=bias) if np.isfinite(spread + bias) else law

    def _beyond(self, t: float) -> float:
        """The chance above t. The bias takes either sign, so an interval holds its estimate."""
        ends = -t / self.spread + np.array([-self.bias, self.bias])
        return float(stdtr(min(self.dof, _ENDLESS), ends).mean())

    def squares(self, statistic: float) -> float:
        """q F."""
        return (
            statistic if self.n == np.inf else self.dof * np.expm1(min(statistic / self.n, 500.0))
        )

    def pvalue(self, statistic: float, df: int) -> float:
        squares = self.squares(statistic)
        return float(chdtrc(df, squares) if self.dof > 1e9 else fdtrc(df, self.dof, squares / df))

    def above(self, statistic: float, method: str = "lr") -> float:
        """The chance above a signed root, or above a Wald or a score statistic."""
        squares = statistic * statistic
        if method == "lr":
            squares = self.squares(squares)
        elif self.n < np.inf:  # With the observed information, both are √(n/ν) t to first order.
            squares *= self.dof / self.n
        return self._beyond(np.sign(statistic) * np.sqrt(squares))

    def critical(self, tail: float) -> float:
        """The signed root that has this chance above it."""
        t = -t_quantile(self.dof, tail) * self.spread
        if self.bias > 1e-6 and 0 < t < np.inf:
            t = brentq(lambda x: self._beyond(x) - tail, 0.0, 1.01 * (t + self.bias * self.spread))
        return float(t if self.n == np.inf else np.sqrt(self.n * np.log1p(t * t / self.dof)))


@quiet
def _lambda_moments(fit: LikelihoodFit) -> tuple[float, float]:
    """The standard deviation and the bias of λ's t statistic, in the normal linear model.

    λ is not quite one more regressor. With M the residual projection and D the slope of each row's
    log-Jacobian, its score holds the quadratic form e'MDMe. That varies less than the likelihood's
    curvature implies, and has the mean tr(MD), which is not 0 where the leverages differ. The two
    factors in ν are from simulations of factorial and unbalanced designs.
    """
    sample, family = fit.stored("This test"), fit.model.family
    weights, basis = sample.weights, sample.rows.basis
    basis = basis @ np.linalg.inv(np.linalg.cholesky((basis.T * weights) @ basis)).T
    leverage, dof = row_dot(basis, basis), fit.n - basis.shape[1]
    h, slope, _ = family.derivatives(sample.y, fit.lmbda)
    pull = family.log_jacobian_derivatives(sample.y, fit.lmbda)[1]
    mean = weights @ pull / fit.n
    columns = np.array([h, slope - mean * h])
    errors, constructed = (columns - (columns * weights) @ basis @ basis.T) ** 2 @ weights
    pull = pull - (weights * (1 - leverage)) @ pull / dof
    linear, squares = (dof - 1) * constructed / errors, weights * pull**2
    form = squares @ (1 - 2 * leverage) + np.sum(((basis.T * (weights * pull)) @ basis) ** 2)
    variance = linear + form * (dof - 2) / (dof + 2)
    bias = dof * abs(weights @ pull / fit.n) / np.sqrt(variance) * (1 + 8 / dof)
    return float(np.sqrt(variance / (linear + squares @ (1 - leverage)))), float(bias)
