"""The distribution that a likelihood-ratio statistic is referred to."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc, stdtr

from .._models.fit import LikelihoodFit
from .._utils.numerics import t_quantile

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

    @classmethod
    def of(cls, fit: LikelihoodFit, name: str) -> "Reference":
        if name == "chi2" or fit.dependence is not None:
            return cls(dof=fit.design_dof)
        used, n = fit.model.n_estimated - 1, fit.n
        if fit.counts is not None:  # A censored row still helps to place the medians.
            n = max(fit.events + used * (1 - fit.events / fit.n), used + 1.0)
        return cls(n, n - used)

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
        return float(stdtr(min(self.dof, _ENDLESS), -np.sign(statistic) * np.sqrt(squares)))

    def critical(self, tail: float) -> float:
        """The signed root that has this chance above it."""
        t = -t_quantile(self.dof, tail)
        return float(t if self.n == np.inf else np.sqrt(self.n * np.log1p(t * t / self.dof)))
