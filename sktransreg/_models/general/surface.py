"""The general model at one parameter vector: its likelihood, its quantiles and their gradients.

Each row depends on the parameters only through its median f, its log standard deviation and the
two ends of its transformed support. Derivatives are taken in those four, then chained.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..._data.sample import Rows, Sample
from ..._utils.numerics import Array, quiet, slope
from ...errors._truncation import NEGLIGIBLE, Truncation
from ...families._working import WorkingFamily
from ..model import Model
from ..normal.profile import LOG_2PI

_STEP = 1e-5


def call_user(function: Callable[..., Any], role: str, n_rows: int, *arguments: Array) -> Array:
    """Call a user's function on copies that it may spoil, and check the shape of its result."""
    result = function(*(argument.copy() for argument in arguments))
    try:
        values = np.asarray(result, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_label(function, role)} must return numbers: {error}") from error
    if values.shape != (n_rows,) or result is None:
        raise ValueError(
            f"{_label(function, role)} must return one value a row, of shape ({n_rows},); "
            f"it returned shape {values.shape}."
        )
    return values


def check_user(function: Callable[..., Any], role: str, values: Array, advice: str) -> None:
    """Raise if a user's function gave values that are not finite."""
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        what = "NaN or infinity" if role == "mean_function" else "NaN, infinity or a value ≤ 0"
        raise ValueError(
            f"{_label(function, role)} returned {what} for {bad.size} of {len(values)} rows, "
            f"first at row {bad[0]}. {advice}"
        )


def _label(function: Callable[..., Any], role: str) -> str:
    return f"The {role} {getattr(function, '__name__', None) or repr(function)!r}"


class Surface:
    """The conditional distributions of some rows. `nudge_*` shift each row's f or log sd."""

    @quiet
    def __init__(
        self, model: Model, parameters: Array, rows: Rows, nudge_f: Any = 0.0, nudge_sd: float = 0.0
    ) -> None:
        self.model, self.parameters, self.rows = model, parameters, rows
        self.family, self.lmbda = model.transformation(parameters)
        self.f = self._median(parameters) + nudge_f
        self.log_sd = self._log_sd(parameters, self.f) + nudge_sd
        self.sd = np.exp(self.log_sd)
        self.low, self.high = np.full(len(rows), -np.inf), np.full(len(rows), np.inf)
        if model.truncated:
            ends = self._ends(parameters)
            self.low, self.high = ((ends[:, side] - self.f) / self.sd for side in (0, 1))
        # From each median to the nearer end, in standard deviations.
        self.reach = np.minimum(-self.low, self.high)
        # A median outside the support has no distribution: all its mass is at the nearer end.
        self.inside = self.reach > 0
        self.cut = np.flatnonzero(self.inside & (self.reach < NEGLIGIBLE))

    @cached_property
    def truncation(self) -> Truncation:
        return Truncation(self.low[self.cut], self.high[self.cut])

    def check_callables(self, advice: str) -> None:
        if self.model.mean_function is not None:
            check_user(self.model.mean_function, "mean_function", self.f, advice)
        if self.model.variance_function is not None:
            check_user(self.model.variance_function, "variance function", self.log_sd, advice)

    def support(self, family: WorkingFamily | None = None) -> Array:
        """The ends of y's range, a row for each row or one for all."""
        return self.rows.range_within((family or self.family).domain)

    def _median(self, parameters: Array) -> Array:
        coef, function = parameters[: self.model.n_coef], self.model.mean_function
        if function is None:
            return self.rows.basis @ coef
        return call_user(function, "mean_function", len(self.rows), self.rows.basis, coef)

    def _log_sd(self, parameters: Array, f: Array) -> Array:
        model, rows = self.model, self.rows
        gamma, log_sigma = parameters[model.gamma_part], parameters[-1] * model.has_sigma
        if model.variance_function is not None:
            g = call_user(
                model.variance_function, "variance function", len(f), f, rows.drivers, gamma
            )
            return log_sigma + np.log(g)
        if model.features.variance_kind == "power-of-mean":
            return log_sigma + gamma[0] / 2 * self._log_median
        return log_sigma + rows.log_variance(gamma) / 2

    @cached_property
    def _original_median(self) -> Array:
        return self.family.inside(self.family.backward(self.f, self.lmbda))

    @cached_property
    def _log_median(self) -> Array:
        return np.log(np.maximum(np.abs(self._original_median), 1e-290)) - self.model.reference

    def _ends(self, parameters: Array) -> Array:
        family, lmbda = self.model.transformation(parameters)
        return family.forward(self.support(family), lmbda)

    def _vary(self, function: Callable[[Array], Array], position: int) -> Array:
        """The derivative of a function of the parameters in one of them."""
        assert self.model.units is not None

        def at(value: float) -> Array:
            moved = self.parameters.copy()
            moved[position] = value
            return function(moved)

        limits = self.family.theta_limits() if position == self.model.theta_at else None
        step = _STEP * self.model.units[position]
        return slope(at, self.parameters[position], step, limits or (-np.inf, np.inf))

    def family_slopes(self, y: Array, jacobian: bool = False) -> tuple[Array, Array]:
        """h(y), or its log-Jacobian, and its derivatives in the family's parameters."""
        exact = self.family.log_jacobian_derivatives if jacobian else self.family.derivatives
        value, first, _ = exact(y, self.lmbda)

        def at(parameters: Array) -> Array:
            family, lmbda = self.model.transformation(parameters)
            return (family.log_slope if jacobian else family.forward)(family.inside(y), lmbda)

        others = range(self.model.theta_at + 1, self.model.family_part.stop)
        return value, np.array([first, *(self._vary(at, position) for position in others)])

    def _chain(self, by_f: Array, by_log_sd: Array, by_low: Array, by_high: Array) -> Array:
        """Gradients, a column for each row of data, from the derivatives in f, log sd and, for
        the rows that are cut, the standardised ends. `by_f` and `by_log_sd` hold those fixed."""
        model, rows, cut = self.model, self.rows, self.cut
        result = np.zeros((model.size, len(rows)))
        if cut.size:
            sd = self.sd[cut]
            by_f[cut] -= (by_low + by_high) / sd
            by_log_sd[cut] -= by_low * _finite(self.low[cut]) + by_high * _finite(self.high[cut])
            for position in range(model.theta_at, model.family_part.stop):
                moves = _finite(self._vary(self._ends, position))
                moves = moves[cut] if len(moves) > 1 else moves
                result[position, cut] = (by_low * moves[:, 0] + by_high * moves[:, 1]) / sd

        if model.variance_function is not None:
            step = _STEP * self.sd
            change = slope(lambda x: self._log_sd(self.parameters, self.f + x * step), 0.0, 1.0)
            by_f += by_log_sd * change / step
            for position in range(model.gamma_part.start, model.gamma_part.stop):
                result[position] = by_log_sd * self._vary(
                    lambda p: self._log_sd(p, self.f), position
                )
        elif model.features.variance_kind == "power-of-mean":
            median = self._original_median
            rate = np.exp(-self.family.log_slope(median, self.lmbda)) / median
            pull = _finite(by_log_sd * self.parameters[model.gamma_part] / 2 * rate)
            by_f += pull
            result[model.family_part] -= pull * self.family_slopes(median)[1]
            result[model.gamma_part] = by_log_sd * self._log_median / 2
        else:
            result[model.gamma_part] = rows.drivers.T * (by_log_sd / 2)

        if model.mean_function is None:
            np.multiply(rows.basis.T, by_f, out=result[: model.n_coef])
        else:
            for position in range(model.n_coef):
                result[position] = by_f * self._vary(self._median, position)
        if model.has_sigma:
            result[-1] = by_log_sd
        return result

    @quiet
    def log_density(self, y: Array) -> tuple[Array, Array]:
        """Each row's log-density (Chen and Wang's equation 10), and its gradient as a column."""
        h, h_slopes = self.family_slopes(y)
        jacobian, jacobian_slopes = self.family_slopes(y, jacobian=True)
        e = (h - self.f) / self.sd
        value, by_e = -(e * e + LOG_2PI) / 2, -e
        by_low = by_high = np.empty(0)
        if self.cut.size:
            value[self.cut], by_e[self.cut], by_low, by_high = self.truncation.log_density(
                e[self.cut]
            )
        scores = self._chain(-by_e / self.sd, -by_e * e - 1, by_low, by_high)
        scores[self.model.family_part] += h_slopes * (by_e / self.sd) + jacobian_slopes
        return value + jacobian - self.log_sd, scores

    def _errors(self, p: Any) -> tuple[Array, Array, Array]:
        p = np.broadcast_to(p, len(self.rows))
        e = np.where(self.inside, ndtri(p), 0.0)
        by_low = by_high = np.empty(0)
        if self.cut.size:
            e[self.cut], by_low, by_high = self.truncation.quantile(p[self.cut])
        return e, by_low, by_high

    @quiet
    def transformed_quantile(self, p: Any) -> Array:
        return self.f + _finite(self.sd * self._errors(p)[0])

    @quiet
    def quantile_gradient(self, p: Any) -> tuple[Array, Array]:
        """The transformed quantile, and its gradient as a column for each row."""
        e, by_low, by_high = self._errors(p)
        spread, sd = _finite(self.sd * e), self.sd[self.cut]
        gradient = self._chain(np.ones(len(e)), spread.copy(), sd * by_low, sd * by_high)
        return self.f + spread, gradient

    def original(self, z: Array) -> Array:
        """h⁻¹, within each row's support."""
        return np.clip(self.family.backward(z, self.lmbda), *self.support().T)

    @quiet
    def cdf(self, y: Array) -> Array:
        bottom, top = self.support().T
        e = (self.family.forward(np.clip(y, bottom, top), self.lmbda) - self.f) / self.sd
        result = np.where(self.inside, ndtr(e), self.low >= 0)
        if self.cut.size:
            result[self.cut] = self.truncation.cdf(e[self.cut])
        return np.where(y >= top, 1.0, np.where(y <= bottom, 0.0, result))


def _finite(values: Array) -> Array:
    """Zero for infinity: an end that is infinitely far has no density, and no effect."""
    return np.where(np.isfinite(values), values, 0.0)


class GeneralPoint:
    """The log-likelihood of a sample at one parameter vector, with its derivatives."""

    @quiet
    def __init__(self, model: Model, parameters: Array, sample: Sample) -> None:
        self.model, self.parameters, self.sample = model, parameters, sample
        self.value, self.gradient = -np.inf, np.zeros(model.size)
        self.surface = Surface(model, parameters, sample.rows)
        if self.surface.inside.all() and np.isfinite(self.surface.log_sd).all():
            values, self.scores = self.surface.log_density(sample.y)
            value, gradient = float(values @ sample.weights), self.scores @ sample.weights
            if np.isfinite(value + gradient.sum()):
                self.value, self.gradient = value, gradient

    def curvature(self, near: bool) -> Array:
        return self.observed if near else self.outer_product

    @cached_property
    def outer_product(self) -> Array:
        return (self.scores * self.sample.weights) @ self.scores.T

    @cached_property
    @quiet
    def observed(self) -> Array:
        """The negative Hessian, by differences of the exact scores.

        Parameters that enter linearly share one difference, so the cost does not grow with them.
        """
        model, sample, surface = self.model, self.sample, self.surface
        rows, weights = sample.rows, sample.weights

        def scores(parameters: Array, **nudge: Any) -> Array:
            return Surface(model, parameters, rows, **nudge).log_density(sample.y)[1]

        hessian = np.zeros((model.size, model.size))
        left = np.ones(model.size, dtype=bool)
        if model.mean_function is None:
            step = 1e-4 * surface.sd * np.minimum(1.0, surface.reach)
            change = slope(lambda x: scores(self.parameters, nudge_f=x * step), 0.0, 1.0)
            hessian[:, : model.n_coef] = (change * (weights / step)) @ rows.basis
            left[: model.n_coef] = False
        change = slope(lambda x: scores(self.parameters, nudge_sd=x), 0.0, 1e-4) * weights
        if model.has_sigma:
            hessian[:, -1], left[-1] = change.sum(axis=1), False
        if model.features.variance_design is not None:
            hessian[:, model.gamma_part], left[model.gamma_part] = change @ rows.drivers / 2, False
        for position in np.flatnonzero(left).tolist():
            # A step that moves the rows by a small part of a standard deviation.
            size = 1e-4 / np.sqrt(self.outer_product[position, position] / weights.sum() + 1e-300)
            hessian[:, position] = self._column(position, size)
        return -(hessian + hessian.T) / 2

    def _column(self, position: int, step: float) -> Array:
        """Difference the gradient, on whichever sides are feasible."""
        model, here = self.model, self.parameters[position]
        assert model.units is not None
        step = min(step, 1e-3 * model.units[position])
        low, high = model.family.theta_limits() if position == model.theta_at else (-np.inf, np.inf)
        ends = []
        for value in (max(here - step, low), min(here + step, high)):
            moved = self.parameters.copy()
            moved[position] = value
            point = GeneralPoint(model, moved, self.sample)
            ends.append((value, point.gradient) if point.value > -np.inf else (here, self.gradient))
        (left, left_gradient), (right, right_gradient) = ends
        if left == right:
            return -self.outer_product[position]
        return (right_gradient - left_gradient) / (right - left)
