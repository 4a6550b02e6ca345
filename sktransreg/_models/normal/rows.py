"""The normal model's conditional distribution at new rows, and the uncertainty of its quantiles."""

from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from ..._data.design import leverage
from ..._data.features import Rows
from ..._utils.numerics import Array, blocks, quiet, row_dot
from .fit import NormalFit


class NormalRows:
    """`center` is η = x₀'β̂, `omega` is ω₀ and `leverage` is κ⁻², all on the working scale."""

    @quiet
    def __init__(self, fit: NormalFit, rows: Rows) -> None:
        self.fit, self.rows = fit, rows
        self.family, self.lmbda = fit.model.family, fit.lmbda
        self.center = rows.basis @ fit.coef
        self.omega = np.exp(np.minimum(rows.log_variance(fit.gamma) / 2, 300.0))

    @cached_property
    def leverage(self) -> Array:
        return leverage(self.rows.basis, self.fit.root)

    def transformed_quantile(self, p: float) -> Array:
        return self.center + self.fit.scale * ndtri(p) * self.omega

    def original(self, z: Array) -> Array:
        return self.family.backward(z, self.lmbda)

    def support(self) -> Array:
        return np.array([self.family.domain])

    @quiet
    def added_variance(self, p: float) -> Array:
        """V = D'ΣD, the variance that estimating t adds to the transformed p-quantile."""
        fit, rows = self.fit, self.rows
        if not (fit.model.lambda_free or fit.model.n_gamma):
            return np.zeros(len(rows))
        offset = fit.scale * ndtri(p) * self.omega
        slopes = rows.basis @ fit.coef_slopes.T + offset[:, None] * fit.log_sigma_slopes
        slopes[:, 1:] += offset[:, None] * rows.drivers / 2
        if fit.model.lambda_free:
            for part in blocks(len(rows), cells=1 << 14):
                y = self.family.inside(self.original(self.center[part] + offset[part]))
                slopes[part, 0] -= self.family.derivatives(y, self.lmbda)[1]
        variance = row_dot(slopes @ fit.nonlinear_covariance, slopes)
        return np.where(np.isnan(variance), np.inf, np.maximum(variance, 0.0))

    def inflated_leverage(self, p: float) -> Array:
        """κ₁⁻², which counts each estimated part of t as one more regressor."""
        return self.leverage + self.added_variance(p) / self.fit.sigma**2

    @quiet
    def estimate(self, p: float) -> tuple[Array, Array]:
        """The transformed p-quantile and its standard error."""
        fit = self.fit
        variance = self.inflated_leverage(p) + (self.omega * ndtri(p)) ** 2 / (2 * fit.n)
        return self.transformed_quantile(p), fit.scale * np.sqrt(variance)

    @quiet
    def cdf(self, y: Array) -> Array:
        low, high = self.family.domain
        z = self.family.forward(np.clip(y, low, high), self.lmbda)
        result = ndtr((z - self.center) / (self.fit.scale * self.omega))
        return np.where(y >= high, 1.0, np.where(y <= low, 0.0, result))

    @quiet
    def draw(self, rng: np.random.Generator) -> Array:
        """One y for each row, given that it falls inside the transformation's range."""
        sd = self.fit.scale * self.omega
        ends = self.family.forward(np.array(self.family.domain), self.lmbda)
        low, high = ndtr((ends[:, None] - self.center) / sd)
        errors = ndtri(low + (high - low) * rng.random(len(sd)))
        z = np.where(high > low, self.center + sd * errors, self.center)
        return self.family.inside(self.original(z))
