"""The residuals that Duan's estimate of a mean averages over, and the error that they add."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.polynomial import hermite_e

from ..._utils.numerics import Array, condense, delta_variance, quiet
from ..sandwich import Scores, sandwich, small_sample_factor

if TYPE_CHECKING:
    from .fit import NormalFit

# More residuals than this are condensed to so many at each extreme, and so many bins between.
_EXACT_UP_TO = 2048
_N_EXTREMES = 32
_N_BINS = 96
# The degree of the Hermite polynomials through which the residuals' distribution enters.
_DEGREE = 6
# Jarque and Bera's statistic, above which the residuals' own shape begins to count.
_CHANCE = 6.0


def _condense(errors: Array, weights: Array) -> tuple[Array, Array]:
    """Stand in for many residuals. The extremes stay: they decide whether the mean is finite."""
    if len(errors) <= _EXACT_UP_TO:
        return errors, weights
    order = np.argpartition(errors, [_N_EXTREMES, len(errors) - _N_EXTREMES])
    extremes = np.r_[order[:_N_EXTREMES], order[-_N_EXTREMES:]]
    inner = order[_N_EXTREMES:-_N_EXTREMES]
    nodes, masses = condense(errors[inner], weights[inner], _N_BINS)
    return np.append(errors[extremes], nodes), np.append(weights[extremes], masses)


class Smearing:
    """A smeared mean depends on the residuals through the means of a few polynomials of them."""

    @quiet
    def __init__(self, fit: "NormalFit") -> None:
        self.fit = fit
        self.sample = fit.stored("The smeared mean")
        fitted = fit.conditional_on(self.sample.rows)
        self.omega = fitted.omega
        self.errors = (
            fitted.family.forward(self.sample.y, fitted.lmbda) - fitted.center
        ) / fitted.omega
        self.nodes = _condense(self.errors, self.sample.weights / fit.n)

    @cached_property
    def trust(self) -> float:
        """The weight, from 0 to 1, that the residuals' shape gets against the normal one."""
        errors, weights = self.nodes
        scores = errors / self.fit.sigma
        skewness, kurtosis = weights @ hermite_e.hermevander(scores, 4)[:, 3:]
        statistic = self.fit.n * (skewness**2 / 6 + kurtosis**2 / 24)
        return 1 - _CHANCE / max(statistic, _CHANCE)

    @cached_property
    @quiet
    def dof(self) -> float:
        """Satterthwaite's degrees of freedom, which are few if the largest y carry the variance."""
        fit, (errors, weights) = self.fit, self.nodes
        centre = self.sample.weights @ self.sample.rows.basis @ fit.coef / fit.n
        y = fit.family.backward(centre + errors, fit.lmbda)
        squares = (y - weights @ y) ** 2
        excess_kurtosis = np.nan_to_num(weights @ squares**2 / (weights @ squares) ** 2 - 3)
        return max(2 * fit.n / (2 + self.trust * max(excess_kurtosis, 0.0)), 2.0)

    def steadied(self, scale: float) -> tuple[Array, Array]:
        """The residuals at this standard deviation, and then normal errors, with their weights.

        Most samples miss the far tail that carries a skewed mean, so that limits around the
        smeared mean alone are too low.
        """
        errors, weights = self.nodes
        scores, masses = hermite_e.hermegauss(24)
        errors = scale * np.append(errors / self.fit.sigma, scores)
        weights = np.append(self.trust * weights, (1 - self.trust) * masses / masses.sum())
        return errors, weights

    @cached_property
    def projection(self) -> Array:
        """From a function's values at the nodes to its least-squares polynomial."""
        errors, weights = self.nodes
        roots = np.sqrt(weights)
        table = hermite_e.hermevander(errors / self.fit.sigma, _DEGREE) * roots[:, None]
        sizes = np.linalg.norm(table, axis=0).clip(1e-300)
        return (np.linalg.pinv(table / sizes, 1e-9).T * roots[:, None] / sizes)[:, 1:]

    @cached_property
    @quiet
    def _covariance(self) -> Array:
        """The joint sandwich covariance of the parameters and the polynomials' means."""
        fit, sample, model = self.fit, self.sample, self.fit.model
        polynomials = hermite_e.hermevander(self.errors / fit.sigma, _DEGREE)
        shares = sample.weights / fit.n
        slopes = polynomials[:, :-1].T * np.arange(1, _DEGREE + 1)[:, None] * (shares / fit.sigma)
        # How those means follow the parameters, through the residuals.
        jacobian = np.zeros((_DEGREE, model.size))
        jacobian[:, : model.n_coef] = -(slopes / self.omega) @ sample.rows.basis
        jacobian[:, model.theta_at] = (
            slopes / self.omega @ fit.family.derivatives(sample.y, fit.lmbda)[1]
        )
        jacobian[:, model.gamma_part] = -(slopes * self.errors / 2) @ sample.rows.variance_columns
        model_scores = fit.scores()
        polynomial_scores = (polynomials - shares @ polynomials)[:, 1:]
        others = np.hstack([model_scores.others, polynomial_scores])
        scores = Scores(model_scores.factor, model_scores.columns, others)
        bread = np.block(
            [
                [fit.bread(), np.zeros((model.size, _DEGREE))],
                [jacobian @ fit.bread(), np.eye(_DEGREE) / fit.n],
            ]
        )
        bread[model.sigma_at] = 0.0  # The estimate takes its scale from the residuals, not from σ̂.
        if not sample.dependent:
            return sandwich(bread, scores.outer(sample.weights)) * fit.n / fit.reduced_dof
        totals = scores.totals(sample)
        return sandwich(bread, totals.T @ totals) * small_sample_factor(
            len(totals), fit.n, model.n_coef
        )

    def variance(self, gradient: Array) -> Array:
        return delta_variance(gradient, self._covariance)
