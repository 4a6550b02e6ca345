"""A parametric model at some rows, on its working scale. The papers' intervals come from it."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from .._data.censoring import stand_ins
from .._data.sample import Rows, Sample
from .._data.targets import opened
from .._utils.alerts import ROWS, warn
from .._utils.noncentral_t import scaled_quantile
from .._utils.numerics import Array, Level, delta_variance, quiet, t_quantile
from .conditional import Conditional, Estimate, row_sums
from .fit import Fit, LikelihoodFit
from .likelihood.point import log_likelihoods

# An infinite y that is more standard deviations away than this has no practical weight.
FAR = 6.0


class Pivot(NamedTuple):
    """The true z is `center` + (`spread` Z + `shift`) / S, for a normal Z and S² = χ²/`dof`."""

    center: Array
    spread: Array
    shift: Array
    dof: float
    # With clusters, each row's own degrees of freedom, for which `spread` is rescaled.
    rows_dof: Array | None = None

    @quiet
    def limit(self, tail: float, upper: bool) -> Array:
        sign = -1.0 if upper else 1.0
        spread = self.spread
        if self.rows_dof is not None and tail < 0.5:
            spread = spread * t_quantile(self.rows_dof, tail) / t_quantile(self.dof, tail)
        return self.center + sign * scaled_quantile(tail, self.dof, spread, sign * self.shift)


class Parametric(Conditional):
    """Quantiles on the working scale, their gradient and the support."""

    def __init__(self, fit: Fit, rows: Rows) -> None:
        self.fit, self.rows, self.unseen = fit, rows, rows.unseen
        self.dependent = fit.dependence is not None
        self.family, self.lmbda = fit.model.transformation(fit.parameters)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(self.fit, self.rows[rows])

    @abstractmethod
    def transformed_quantile(self, p: Level) -> Array:
        """z, the p-quantile of h(y)."""

    @abstractmethod
    def local_gradient(self, p: Level, z: Array | None = None) -> tuple[Array, Array]:
        """z, and the gradient of z - h(ŷ) with ŷ held fixed: in the row's median, its log scale,
        and the model's `direct` parameters. A `z` that is given takes the estimate's place."""

    @property
    def median_slopes(self) -> Array:
        """Each row's slopes of its median in the coefficients."""
        return self.rows.basis

    @abstractmethod
    def slopes(self, X: Array, p: float) -> Array:
        """The slope of z in each column of X, which these rows came from."""

    def support(self) -> Array:
        return self.rows.range_within(self.family.domain)

    def original(self, z: Array) -> Array:
        """h⁻¹, within each row's support."""
        y = self.family.backward(z, self.lmbda)
        return y if self.rows.support is None else np.clip(y, *self.support().T)

    def quantile(self, p: Level) -> Array:
        return self.original(self.transformed_quantile(p))

    def predicted(self, p: float) -> Array:
        y = self.quantile(p)
        low, high = self.support().T
        warn(
            f"For {ROWS} the {p:g}-quantile is beyond the range of the transformation at lambda = "
            f"{self.lmbda:.4g}, so the end of y's domain is returned.",
            remedy=f"Check for extrapolation{self.range_remedy()}.",
            rows=(y <= low) | (y >= high),
        )
        return y

    def range_remedy(self) -> str:
        """For an answer that is beyond the transformation's range, if a λ that is allowed cuts
        it."""
        model = self.fit.model
        domain = np.array(self.family.domain, dtype=float)
        cut = np.isfinite(self.family.table(domain, np.array(model.bounds))[0])
        if not cut.any():
            return ""
        other = "dual-power" if np.isfinite(domain[0]) else "arcsinh"
        setting = "keep lambda_bounds" if model.lambda_free else "set lmbda"
        return (
            f", or {setting} at 0 or above, or use the family {other!r}"
            if cut[:, 1].any()
            else f", or use the family {other!r}"
        )

    def quantile_gradient(self, p: Level, z: Array | None = None) -> tuple[Array, Array]:
        """As `local_gradient`, in all the parameters."""
        z, gradient = self.local_gradient(p, z)
        return z, self.chain(gradient)

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        z, gradient = self.local_gradient(p)
        y = self.original(z)
        low, high = self.support().T
        moves = ((y > low) & (y < high))[:, None]
        return Estimate(y, np.where(moves, self.inverse_derivative(y)[:, None] * gradient, 0.0))

    @quiet
    def chain(self, gradient: Array, weights: sparse.csr_array | None = None) -> Array:
        """Without `weights`, each row stands alone. Columns after the direct ones are passed on."""

        def sums(factor: Array, columns: Array) -> Array:
            return (
                factor[:, None] * columns if weights is None else row_sums(weights, factor, columns)
            )

        model = self.fit.model
        summed = gradient if weights is None else weights @ gradient
        result = np.empty((len(summed), model.size))
        stop = 2 + len(model.direct)
        result[:, : model.n_coef] = sums(gradient[:, 0], self.median_slopes)
        if model.features.variance_design is not None:
            result[:, model.gamma_part] = sums(gradient[:, 1] / 2, self.rows.variance_columns)
        result[:, model.sigma_at :], result[:, model.direct] = summed[:, 1:2], summed[:, 2:stop]
        return np.hstack([result, summed[:, stop:]]) if summed.shape[1] > stop else result

    def require_intervals(self) -> None:
        self.fit.require_intervals()

    def variance(self, gradient: Array) -> Array:
        return self.fit.wald_terms()[1] * delta_variance(
            gradient, self.fit.narrow_kernel_covariance
        )

    def dof(self, gradient: Array) -> Any:
        return self.fit.wald_dof(gradient)

    def single_cluster_share(self, gradient: Array) -> Array:
        dependence = self.fit.dependence
        return (
            super().single_cluster_share(gradient)
            if dependence is None
            else dependence.terms(gradient)[1]
        )

    def critical(self, p: float, tail: float) -> Any:
        """How many standard errors a Wald limit lies out."""
        if self.fit.dependence is None:
            return -ndtri(tail)
        return -t_quantile(self.dof(self.quantile_gradient(p)[1]), tail) * self.fit.design_bias

    def information(self, sample: Sample) -> Array:
        """At the training rows, each one's information on its median, up to a common factor."""
        return np.ones(len(self))

    def estimate(self, p: Level) -> tuple[Array, Array]:
        """z and its standard error."""
        z, gradient = self.quantile_gradient(p)
        return z, np.sqrt(delta_variance(gradient, self.fit.covariance))

    @quiet
    def inverse_derivative(self, y: Array) -> Array:
        """dy/dz at `y`."""
        return np.exp(-self.family.log_slope(self.family.inside(y), self.lmbda))

    @quiet
    def marginal_effects(self, X: Array, p: float, y: Array) -> Array:
        """`slopes` on the scale of the quantile `y`, which does not move if it is at an end."""
        low, high = self.support().T
        slopes = self.slopes(X, p)
        rate = np.where((y > low) & (y < high), self.inverse_derivative(y), 0.0)
        return np.where(slopes == 0, 0.0, slopes * rate[:, None])

    def theta_slope(self, z: Array) -> Array:
        """∂h/∂θ at the y of `z`."""
        return self.family.derivatives(self.family.inside(self.original(z)), self.lmbda)[1]


class Distribution(Parametric):
    """The whole conditional distribution, which a likelihood gives."""

    fit: LikelihoodFit

    @abstractmethod
    def spread(self) -> Array:
        """Each row's σ ω."""

    @quiet
    def information(self, sample: Sample) -> Array:
        """A censored row counts as its cumulative hazard, as it does under Weibull errors."""
        shares = np.ones(len(self))
        if sample.bounds is not None:
            losses = -log_likelihoods(self.fit.model, self.fit.parameters, sample)
            shares = np.where(np.isinf(sample.bounds).any(axis=1), losses.clip(1e-6, 1.0), 1.0)
        spread = self.spread()
        return shares * (spread.min() / spread) ** 2

    @quiet
    def pivot(self, p: Level, z: Array | None = None) -> Pivot:
        """Split the quantile's error into the part that comes from σ̂, given t, and the rest.

        With normal errors and exact y this is the noncentral t of least squares. The rest is taken
        at `z`, if that is given.
        """
        fit = self.fit
        estimate, fitted_gradient = self.quantile_gradient(p)
        link, dof, inflation = fit.scale_terms
        log_sigma_variance = link[fit.model.sigma_at] if fit.model.has_sigma else 0.0
        scale_error = fitted_gradient @ link / np.sqrt(log_sigma_variance or 1.0)
        gradient = fitted_gradient if z is None else self.quantile_gradient(p, z)[1]
        covariance_given_scale = fit.covariance - np.outer(link, link) / (log_sigma_variance or 1.0)
        spread = np.sqrt(delta_variance(gradient, covariance_given_scale))
        bias, rows_dof = fit.design_bias, None
        if fit.dependence is not None and fit.dependence.leverage is not None:
            rows_dof = fit.wald_dof(fitted_gradient)
        shift = np.nan_to_num(scale_error) * np.sqrt(2 * dof) * inflation * bias
        return Pivot(estimate - shift, spread * inflation * bias, shift * inflation, dof, rows_dof)

    @property
    def scale_dof(self) -> float:  # type: ignore[override]
        return self.fit.scale_terms[1]

    def _scale_direction(self) -> Array:
        """How the parameters move with log σ, given t."""
        link, at = self.fit.scale_terms[0], self.fit.model.sigma_at
        return link / link[at] if link.any() else link

    @quiet
    def corrected_error(self, gradient: Array, given_scale: bool) -> tuple[Array, Any]:
        link, dof, inflation = self.fit.scale_terms
        variance = self.variance(gradient) / self.fit.wald_terms()[1]
        parameter_gradient = gradient[:, : len(link)]
        if given_scale:
            variance = np.maximum(
                variance
                - (parameter_gradient @ link) * (parameter_gradient @ self._scale_direction()),
                0.0,
            )
        if self.fit.counts is not None and self.fit.model.lambda_free:
            # Beyond the events an answer bends with λ. The constant is from simulations of means.
            variance = variance * (1 + 5 / max(self.fit.events, 5.0))
        return inflation * np.sqrt(variance), np.minimum(dof, self.dof(gradient))

    def rescaled(self, factor: float) -> Self:
        step = np.log(factor * self.fit.scale_terms[2]) * self._scale_direction()
        return type(self)(replace(self.fit, parameters=self.fit.parameters + step), self.rows)

    def drawn_quantile(self, p: Level) -> Array:
        return self.family.inside(self.quantile(p))

    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        known: Any = np.ones(len(y), dtype=bool)
        if bounds is not None:
            bounds = opened(bounds, self.support())
            y = stand_ins(bounds)
            known = np.isfinite(bounds).any(axis=1)
        result = np.zeros(len(y))
        sample = Sample(self.rows, y, np.ones(len(y)), bounds)
        result[known] = log_likelihoods(self.fit.model, self.fit.parameters, sample[known])
        return result

    def warn_no_mean(self, absent: Array, outcome: str) -> None:
        cut = np.isfinite(self.family.forward(np.array(self.family.domain), self.lmbda))
        unbounded = "use a family with an unbounded range, such as 'dual-power' or 'arcsinh'"
        lighter = "use errors with lighter tails"
        warn(
            f"The mean does not exist for {ROWS}: at lambda = {self.lmbda:.4g} the model lets y "
            f"be infinitely far out. {outcome}",
            remedy=f"Predict a quantile instead, or "
            f"{unbounded if (cut & np.isinf(self.family.domain)).any() else lighter}.",
            rows=absent,
        )
