"""The normal model's conditional distribution at new rows, and the uncertainty of its quantiles."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from ..._data.design import leverage
from ..._data.sample import Rows
from ..._utils.numerics import Array, Level, blocks, condense, delta_variance, quiet
from ..parametric import FAR, Distribution, Pivot

if TYPE_CHECKING:
    from .fit import NormalFit

_EXACT_UP_TO = 2048


class NormalRows(Distribution):
    """`center` is η = x₀'β̂, `omega` is ω₀ and `leverage` is κ⁻², all on the working scale."""

    fit: "NormalFit"

    @quiet
    def __init__(self, fit: "NormalFit", rows: Rows) -> None:
        super().__init__(fit, rows)
        self.center = rows.basis @ fit.coef
        self.omega = np.exp(np.minimum(rows.log_variance(fit.gamma) / 2, 300.0))

    @cached_property
    def leverage(self) -> Array:
        return leverage(self.rows.basis, self.fit.root)

    def transformed_quantile(self, p: Level) -> Array:
        return self.center + self.fit.scale * ndtri(p) * self.omega

    def quantile_gradient(self, p: Level) -> tuple[Array, Array]:
        z = self.transformed_quantile(p)
        return z, self.gradient_at(p, z)

    @quiet
    def gradient_at(self, p: Level, z: Array) -> Array:
        offset = z - self.center
        by_gamma = offset[:, None] * self.rows.variance_columns / 2
        return np.column_stack([self.rows.basis, -self.theta_slope(z), by_gamma, offset])

    def spread(self) -> Array:
        return self.fit.reduced_scale * self.omega

    @quiet
    def pivot(self, p: Level, z: Array | None = None) -> Pivot:
        if (fit := self.fit).dependence is not None:
            return super().pivot(p, z)
        spread = fit.reduced_scale * np.sqrt(
            self.leverage + self.added_variance(p, z) / fit.sigma**2
        )
        return Pivot(self.center, spread, self.spread() * ndtri(p), fit.reduced_dof)

    def slopes(self, X: Array, p: float) -> Array:
        """A column moves η + s ω z through the mean, the variance or both."""
        fit, features = self.fit, self.fit.model.features
        slopes = features.linear_slopes(fit.coef, len(X))
        if features.variance_kind is not None:
            columns, design = list(features.variance), features.variance_design
            rates = np.ones(1) if design is None else design.transform @ fit.gamma
            if features.variance_kind != "exponential":
                rates = rates / X[:, columns]
            slopes[:, columns] += (fit.scale * ndtri(p) * self.omega / 2)[:, None] * rates
        return slopes

    @quiet
    def added_variance(self, p: Level, z: Array | None = None) -> Array:
        """V = D'ΣD, the variance that estimating t adds to the transformed p-quantile."""
        fit, rows = self.fit, self.rows
        if not (fit.model.lambda_free or fit.model.n_gamma):
            return np.zeros(len(rows))
        offset = fit.scale * ndtri(p) * self.omega if z is None else z - self.center
        slopes = rows.basis @ fit.coef_slopes.T + offset[:, None] * fit.log_sigma_slopes
        slopes[:, 1:] += offset[:, None] * rows.variance_columns / 2
        if fit.model.lambda_free:
            for part in blocks(len(rows), cells=1 << 14):
                slopes[part, 0] -= self.theta_slope(self.center[part] + offset[part])
        return delta_variance(slopes, fit.nonlinear_covariance)

    def inflated_leverage(self, p: Level) -> Array:
        """κ₁⁻², which counts each estimated part of t as one more regressor."""
        return self.leverage + self.added_variance(p) / self.fit.sigma**2

    @quiet
    def estimate(self, p: Level) -> tuple[Array, Array]:
        if (fit := self.fit).dependence is not None:
            return super().estimate(p)
        variance = self.inflated_leverage(p) + (self.omega * ndtri(p)) ** 2 / (2 * fit.n)
        return self.transformed_quantile(p), fit.scale * np.sqrt(variance)

    @quiet
    def cdf(self, y: Array) -> Array:
        low, high = self.family.domain
        z = self.family.forward(np.clip(y, low, high), self.lmbda)
        result = ndtr((z - self.center) / (self.fit.scale * self.omega))
        return np.where(y >= high, 1.0, np.where(y <= low, 0.0, result))

    @quiet
    def drawn_quantile(self, p: Level) -> Array:
        """The quantile of y, given that it falls inside the transformation's range."""
        sd = self.fit.scale * self.omega
        ends = self.family.forward(np.array(self.family.domain), self.lmbda)
        low, high = ndtr((ends[:, None] - self.center) / sd)
        errors = ndtri(low + (high - low) * p)
        z = np.where(high > low, self.center + sd * errors, self.center)
        return self.family.inside(self.original(z))

    @quiet
    def mean(self) -> Array:
        """Duan's (1983) smearing estimate, over the residuals divided by their ω."""
        sample = self.fit.stored("predict_mean")
        own = NormalRows(self.fit, sample.rows)
        errors = (self.family.forward(sample.y, self.lmbda) - own.center) / own.omega
        errors, weights = _condense(errors, sample.weights / self.fit.n)
        mean = np.empty(len(self.rows))
        for part in blocks(len(mean), len(errors)):
            mean[part] = (
                self.original(self.center[part, None] + self.omega[part, None] * errors) @ weights
            )
        domain = np.array(self.family.domain)
        ends = self.family.forward(domain, self.lmbda)
        distances = [-1, 1] * (ends - self.center[:, None]) / (self.fit.scale * self.omega[:, None])
        absent = (np.isinf(domain) & (distances < FAR)).any(axis=1) | ~np.isfinite(mean)
        self.warn_no_mean(absent, "The smearing estimate for them is unstable or infinite.")
        # Infinite in both directions: the heavier side, by the median, gives the sign.
        return np.where(np.isnan(mean), np.copysign(np.inf, self.center), mean)


def _condense(errors: Array, weights: Array) -> tuple[Array, Array]:
    """Stand in for many residuals. The extremes stay: they decide whether the mean is finite."""
    if len(errors) <= _EXACT_UP_TO:
        return errors, weights
    order = np.argpartition(errors, [32, len(errors) - 32])
    edge, inner = np.r_[order[:32], order[-32:]], order[32:-32]
    nodes, masses = condense(errors[inner], weights[inner], 96)
    return np.append(errors[edge], nodes), np.append(weights[edge], masses)
