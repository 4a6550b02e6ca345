"""The normal model's conditional distribution at new rows, and the uncertainty of its quantiles."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..._data.design import leverage
from ..._data.sample import Rows
from ..._utils.numerics import Array, Level, blocks, delta_variance, quiet
from ..conditional import Estimate
from ..parametric import FAR, Distribution, Pivot

if TYPE_CHECKING:
    from .fit import NormalFit

# With this many rows, a sandwich's excess over the model's variance is half noise.
_FEW_ROWS = 60
# log ω is capped here, so that ω² does not overflow.
_MAX_LOG_OMEGA = 300.0


class NormalRows(Distribution):
    """`center` is η = x₀'β̂, `omega` is ω₀ and `leverage` is κ⁻², all on the working scale."""

    fit: "NormalFit"
    # For a rescaled distribution: the fit whose residuals it takes, and their new scale.
    _source: "tuple[NormalFit, float] | None" = None

    @quiet
    def __init__(self, fit: "NormalFit", rows: Rows) -> None:
        super().__init__(fit, rows)
        self.center = rows.basis @ fit.coef
        self.omega = np.exp(np.minimum(rows.log_variance(fit.gamma) / 2, _MAX_LOG_OMEGA))

    @cached_property
    def leverage(self) -> Array:
        return leverage(self.rows.basis, self.fit.root)

    def transformed_quantile(self, p: Level) -> Array:
        return self.center + self.fit.scale * ndtri(p) * self.omega

    @quiet
    def local_gradient(self, p: Level, z: Array | None = None) -> tuple[Array, Array]:
        z = self.transformed_quantile(p) if z is None else z
        return z, np.column_stack([np.ones(len(z)), z - self.center, -self.theta_slope(z)])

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
            columns = list(features.variance)
            design = features.variance_design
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

    def _excess(self, gradient: Array, variance: Array) -> Array:
        """What a smeared mean's variance exceeds the normal model's by, given the residuals'
        shape."""
        if gradient.shape[1] == self.fit.model.size:
            return np.zeros(len(gradient))
        return np.maximum(self.fit.smearing.variance(gradient) - variance, 0.0)

    def variance(self, gradient: Array) -> Array:
        """A smeared mean's gradient goes on with that in the residuals' distribution."""
        variance = super().variance(gradient[:, : self.fit.model.size])
        return variance + self._excess(gradient, variance) * self.fit.n / (self.fit.n + _FEW_ROWS)

    def corrected_error(self, gradient: Array, given_scale: bool) -> tuple[Array, Any]:
        parameter_gradient = gradient[:, : self.fit.model.size]
        error, dof = super().corrected_error(parameter_gradient, given_scale)
        if parameter_gradient.shape != gradient.shape:
            excess = self._excess(gradient, self.variance(parameter_gradient))
            error = np.sqrt(error**2 + self.fit.smearing.trust * excess)
            dof = np.minimum(dof, self.fit.smearing.dof)
        return error, dof

    def rescaled(self, factor: float) -> "NormalRows":
        moved = super().rescaled(factor * self.fit.sigma / self.fit.scale)
        moved._source = (self.fit, moved.fit.scale)
        return moved

    def _errors(self) -> tuple[Array, Array]:
        """The errors to smear over, and their weights."""
        if self._source is None:
            return self.fit.residual_nodes or self.fit.smearing.nodes
        return self._source[0].smearing.steadied(self._source[1])

    @quiet
    def _smeared(self, errors: Array, part: slice) -> Array:
        center, omega = self.center[part, None], self.omega[part, None]
        if self._source is None or not self.fit.lmbda < 0:
            return self.original(center + omega * errors)
        # The normal tail can have no mean, so far out y grows no faster than a lognormal does.
        inner = np.minimum(
            errors, max(2 * self._source[1], self._source[0].smearing.nodes[0].max())
        )
        y = self.original(center + omega * inner)
        rate = self.inverse_derivative(y) / (y - self.family.domain[0])
        return y + np.nan_to_num(
            (y - self.family.domain[0]) * np.expm1(rate * omega * (errors - inner)), posinf=0
        )

    @quiet
    def mean(self) -> Array:
        """Duan's (1983) smearing estimate, over the residuals divided by their ω."""
        errors, weights = self._errors()
        mean = np.empty(len(self))
        for part in blocks(len(mean), len(errors)):
            mean[part] = self._smeared(errors, part) @ weights
        self.warn_no_mean(
            self._unbounded().any(axis=1) | ~np.isfinite(mean),
            "The smearing estimate for them is unstable or infinite.",
        )
        # Infinite in both directions: the heavier side, by the median, gives the sign.
        return np.where(np.isnan(mean), np.copysign(np.inf, self.center), mean)

    @quiet
    def _unbounded(self) -> Array:
        """Whether an infinite y has some weight, below and above each row's median."""
        domain = np.array(self.family.domain)
        ends = self.family.forward(domain, self.lmbda)
        distances = [-1, 1] * (ends - self.center[:, None]) / (self.fit.scale * self.omega[:, None])
        return np.isinf(domain) & (distances < FAR)

    @quiet
    def mean_estimate(self) -> Estimate:
        """The smeared mean and its gradient.

        The gradient's columns are the median, the log standard deviation, θ, and the means of the
        polynomials of the residuals that `Smearing` describes.
        """
        if self.fit.residual_nodes or self._source:  # Only the value of these is ever used.
            return Estimate(self.mean(), np.empty((len(self), 0)))
        smearing = self.fit.smearing
        mean = self.mean()
        (errors, weights), projection = smearing.nodes, smearing.projection
        gradient = np.zeros((len(self), 3 + projection.shape[1]))
        for part in blocks(len(self), len(errors)):
            y = self._smeared(errors, part)
            low, high = self.family.domain
            rates = np.where((y > low) & (y < high), self.inverse_derivative(y), 0.0)
            gradient[part, 0] = rates @ weights
            gradient[part, 1] = rates @ (weights * errors) * self.omega[part]
            if self.fit.model.lambda_free:
                slopes = self.family.derivatives(self.family.inside(y), self.lmbda)[1]
                gradient[part, 2] = -np.where(rates > 0, rates * slopes, 0.0) @ weights
            gradient[part, 3:] = y @ projection
        return Estimate(mean, gradient)
