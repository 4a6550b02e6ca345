"""The protocol of a fitted model at some rows. An interval method is a function of it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._data.sample import Rows
from .._utils.alerts import warn, which_rows
from .._utils.noncentral_t import scaled_quantile
from .._utils.numerics import EPS, Array, Level, quiet, row_dot
from .fit import Fit, LikelihoodFit
from .sandwich import bias_factor

# An infinite y that is more standard deviations away than this has no practical weight.
FAR = 6.0


class Pivot(NamedTuple):
    """The true z is `center` + (`spread` Z + `shift`) / S, for a normal Z and S² = χ²/`dof`."""

    center: Array
    spread: Array
    shift: Array
    dof: float

    @quiet
    def limit(self, tail: float, upper: bool) -> Array:
        sign = -1.0 if upper else 1.0
        return self.center + sign * scaled_quantile(tail, self.dof, self.spread, sign * self.shift)


class Conditional(ABC):
    """Quantiles on the working scale, their gradient and the support."""

    def __init__(self, fit: Fit, rows: Rows) -> None:
        self.fit, self.rows = fit, rows
        self.family, self.lmbda = fit.model.transformation(fit.parameters)

    @abstractmethod
    def transformed_quantile(self, p: Level) -> Array:
        """z, the p-quantile of h(y)."""

    @abstractmethod
    def quantile_gradient(self, p: Level) -> tuple[Array, Array]:
        """z, and for each row the gradient of z - h(ŷ) in the parameters, with ŷ held fixed."""

    @abstractmethod
    def slopes(self, X: Array, p: float) -> Array:
        """The slope of z in each column of X, which these rows came from."""

    def support(self) -> Array:
        """The ends of y's range, a row for each row or one for all."""
        return self.rows.range_within(self.family.domain)

    def original(self, z: Array) -> Array:
        """h⁻¹, within each row's support."""
        y = self.family.backward(z, self.lmbda)
        return y if self.rows.support is None else np.clip(y, *self.support().T)

    @quiet
    def estimate(self, p: Level) -> tuple[Array, Array]:
        """z and its standard error."""
        z, gradient = self.quantile_gradient(p)
        variance = row_dot(gradient @ self.fit.covariance, gradient)
        return z, np.sqrt(np.where(np.isnan(variance), np.inf, np.maximum(variance, 0.0)))

    @quiet
    def inverse_derivative(self, y: Array) -> Array:
        """dy/dz at `y`."""
        return np.exp(-self.family.log_slope(self.family.inside(y), self.lmbda))

    @quiet
    def moved_to(self, other: "Conditional", y: Array) -> Array:
        """`y` of these rows at `other`'s, with the same residual."""
        gap = other.transformed_quantile(0.5) - self.transformed_quantile(0.5)
        return other.original(self.family.forward(y, self.lmbda) + gap)

    def theta_slope(self, z: Array) -> Array:
        """∂h/∂θ at the y of `z`."""
        return self.family.derivatives(self.family.inside(self.original(z)), self.lmbda)[1]


class Distribution(Conditional):
    """The whole conditional distribution, which a likelihood gives."""

    fit: LikelihoodFit

    @abstractmethod
    def cdf(self, y: Array) -> Array: ...

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def gradient_at(self, p: Level, z: Array) -> Array:
        """As `quantile_gradient`, were the quantile at `z`, as a test of that value assumes."""

    @abstractmethod
    def spread(self) -> Array:
        """Each row's σ ω."""

    @quiet
    def pivot(self, p: Level, z: Array | None = None) -> Pivot:
        """Split the quantile's error into the part that comes from σ̂, given t, and the rest.

        With normal errors and exact y this is the noncentral t of least squares. The rest is taken
        at `z`, if that is given.
        """
        fit, (estimate, gradient) = self.fit, self.quantile_gradient(p)
        link, dof, inflation = fit.scale_terms
        own = link[fit.model.sigma_at] if fit.model.has_sigma else 0.0
        moved = gradient @ link / np.sqrt(own or 1.0)
        gradient = gradient if z is None else self.gradient_at(p, z)
        rest = fit.covariance - np.outer(link, link) / (own or 1.0)
        variance = row_dot(gradient @ rest, gradient)
        spread = np.sqrt(np.where(np.isnan(variance), np.inf, np.maximum(variance, 0.0)))
        bias = bias_factor(fit.design_dof)
        shift = np.nan_to_num(moved) * np.sqrt(2 * dof) * inflation * bias
        return Pivot(estimate - shift, spread * inflation * bias, shift * inflation, dof)

    def normal_scores(self, y: Array) -> Array:
        """Floating point resolves no probability nearer 1, so both tails stop at about ±8."""
        return ndtri(np.clip(self.cdf(y), EPS, 1 - EPS))

    def moved_to(self, other: Conditional, y: Array) -> Array:
        return other.original(other.transformed_quantile(np.clip(self.cdf(y), EPS, 1 - EPS)))

    def drawn_quantile(self, p: Level) -> Array:
        """The quantile of `draw`'s values."""
        return self.family.inside(self.original(self.transformed_quantile(p)))

    def draw(self, rng: np.random.Generator) -> Array:
        """One y for each row."""
        return self.drawn_quantile(rng.random(len(self.rows)))

    def warn_no_mean(self, absent: Array, outcome: str) -> None:
        if absent.any():
            cut = np.isfinite(self.family.forward(np.array(self.family.domain), self.lmbda))
            remedy = (
                "use a family with an unbounded range, such as 'dual-power' or 'arcsinh'"
                if (cut & np.isinf(self.family.domain)).any()
                else "use errors with lighter tails"
            )
            warn(
                f"The mean does not exist for {which_rows(absent)}: at lambda = {self.lmbda:.4g} "
                f"the model lets y be infinitely far out. {outcome} Predict a quantile instead, "
                f"or {remedy}."
            )
