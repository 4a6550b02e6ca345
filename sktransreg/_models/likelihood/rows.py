"""The general model at one parameter vector: each row's likelihood and quantiles, as jets.

A row depends on the coefficients only through its median f, and on σ and a built-in γ only through
its log standard deviation. Those two are variables of the jets, and `links` leads on from them.
Every other parameter is a variable itself, numbered by its position.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Rows
from ..._utils.jets import Jet, Moves, by_differences, implicit, lift
from ..._utils.numerics import Array, quiet
from ...families._working import WorkingFamily
from ..model import Model
from .callables import call_user, check_user
from .law import MEDIAN, SPREAD, Law

# The number of the variable y, in the equation h(y) = f.
_Y = -3
# The step of a central difference, in a parameter's units.
_STEP = 1e-4
# A step in the median is relative to its size, taken as at least this many standard deviations.
_MIN_MEDIAN_SIZE = 1e-3


class Link(NamedTuple):
    """How one variable of the jets depends on the parameters."""

    # The positions of those parameters, and the slopes in them, of shape (n_rows, n_positions).
    positions: Array
    slopes: Array


class RowLikelihood(Law):
    """The conditional distributions of some rows, with derivatives up to `order`."""

    @quiet
    def __init__(self, model: Model, parameters: Array, rows: Rows, order: int = 0) -> None:
        self.model, self.parameters, self.rows, self.order = model, parameters, rows, order
        self.family, self.lmbda = model.transformation(parameters)
        self.f = self.median(parameters)
        ends = np.array([[-np.inf], [np.inf]])
        if model.truncated:
            ends = self.family.forward(self.support(), self.lmbda).T
        super().__init__(model.errors_at(parameters), self.f, self._log_sd(), ends)

    def check_callables(self, advice: str) -> None:
        if self.model.mean_function is not None:
            check_user(self.model.mean_function, "mean_function", self.f, advice)
        if self.model.variance_function is not None:
            check_user(self.model.variance_function, "variance function", self.log_sd.value, advice)

    def steps(self, part: slice) -> dict[int, float]:
        """Steps for differences in some of the parameters."""
        units = np.ones(part.stop) if self.model.units is None else self.model.units
        return {i: _STEP * units[i] for i in range(part.start, part.stop)}

    def moved(self, moves: Moves) -> Array:
        """The parameters, each moved by its number of `steps`."""
        parameters = self.parameters.copy()
        for position, count in moves.items():
            if position >= 0:
                parameters[position] += count * self.steps(slice(position, position + 1))[position]
        return parameters

    # The median and the spread

    def median(self, parameters: Array) -> Array:
        coef, function = parameters[: self.model.n_coef], self.model.mean_function
        if function is None:
            return self.rows.basis @ coef
        return call_user(function, "mean_function", len(self.rows), self.rows.basis, coef)

    def user_log_sd(self, parameters: Array, f: Array) -> Array:
        function, gamma = self.model.variance_function, parameters[self.model.gamma_part]
        assert function is not None
        return np.log(
            call_user(function, "variance function", len(f), f, self.rows.variance_columns, gamma)
        )

    def _log_sd(self) -> Jet:
        """log sd = log σ + log g, where g may depend on the median and on γ."""
        model, parameters, order = self.model, self.parameters, self.order
        gamma = parameters[model.gamma_part]
        linear = np.full(len(self.f), parameters[model.sigma_at] if model.has_sigma else 0.0)
        if model.variance_function is not None:
            value = self.user_log_sd(parameters, self.f)
            # A step in f that is small beside both f and the row's spread.
            sd = np.exp(linear + value)
            size = np.clip(np.abs(self.f), _MIN_MEDIAN_SIZE * sd, sd)
            step = _STEP * np.where(self.f == 0, sd, size)

            def moved_log_g(moves: Moves) -> Array:
                return self.user_log_sd(self.moved(moves), self.f + moves.get(MEDIAN, 0.0) * step)

            steps = {MEDIAN: step, **self.steps(model.gamma_part)}
            log_g = by_differences(moved_log_g, steps, order, value)
        elif model.features.variance_kind == "power-of-mean":
            power = Jet.variable(gamma[0], model.gamma_part.start, order)
            log_g = power.times(0.5) * self._log_median()
        else:
            return Jet.variable(linear + self.rows.log_variance(gamma) / 2, SPREAD, order)
        return Jet.variable(linear, SPREAD, order) + log_g

    def _log_median(self) -> Jet:
        """log |y| at the median y = h⁻¹(f), by implicit differentiation of h(y) - f = 0."""
        family, lmbda = self.family, self.lmbda
        unclipped = family.backward(self.f, lmbda)
        y = family.inside(unclipped)
        value = np.log(np.maximum(np.abs(y), 1e-290)) - self.model.reference
        if not self.order:
            return Jet(value)

        log_slope = self.transformed(y, jacobian=True)
        slope = np.exp(log_slope.value)
        to_domain_end = np.abs(y - np.array(family.domain)[:, None]).min(0)
        step = 1e-5 * np.minimum(np.abs(y), to_domain_end)
        difference = family.log_slope(y + step, lmbda) - family.log_slope(y - step, lmbda)
        log_slope_in_y = difference / (2 * step)

        equation = self.transformed(y)
        equation.first |= {_Y: slope, MEDIAN: -1.0}
        equation.second |= {(_Y, _Y): slope * log_slope_in_y}
        equation.second |= {(_Y, i): slope * x for i, x in log_slope.first.items()}
        result = implicit(y, equation, _Y).through(value, 1 / y, -1 / y**2)
        return result.unless((unclipped != y) | (y == 0), value)

    @cached_property
    def links(self) -> dict[int, Link]:
        """The links of the median and of the log standard deviation."""
        model, rows = self.model, self.rows
        median_slopes = rows.basis
        if model.mean_function is not None:
            steps = self.steps(slice(0, model.n_coef))
            jet = by_differences(lambda moves: self.median(self.moved(moves)), steps, 1, self.f)
            median_slopes = np.column_stack(list(jet.first.values()))

        if model.features.variance_design:
            gamma_slopes = rows.variance_columns / 2
        else:
            gamma_slopes = rows.variance_columns[:, :0]
        gamma_positions = model.gamma_part.start + np.arange(gamma_slopes.shape[1])
        spread_positions = np.append(gamma_positions, np.arange(model.sigma_at, model.size))
        sigma_slopes = np.ones((len(rows), int(model.has_sigma)))
        return {
            MEDIAN: Link(np.arange(model.n_coef), median_slopes),
            SPREAD: Link(spread_positions, np.hstack([gamma_slopes, sigma_slopes])),
        }

    def link(self, variable: int) -> Link:
        """The link of any variable. One that is a parameter itself has a slope of 1."""
        return self.links.get(variable) or Link(np.array([variable]), np.ones((len(self.rows), 1)))

    def gradients(self, jet: Jet) -> Array:
        """Each row's gradient in the parameters."""
        result = np.zeros((len(self.rows), self.model.size))
        for variable, slope in jet.first.items():
            positions, columns = self.link(variable)
            result[:, positions] = columns * np.reshape(slope, (-1, 1))
        return result

    # The transformation

    def _in_family(self, terms: Callable[[WorkingFamily], tuple[Array, Array, Array]]) -> Jet:
        """A function of the family as a jet: exact in θ, and by differences in any shift.

        `terms` gives the function's value and its first two derivatives in θ.
        """
        model = self.model
        theta = Jet.variable(0.0, model.theta_at, self.order * model.lambda_free)
        theta.order = self.order
        others = slice(model.theta_at + 1, model.family_part.stop)

        def at(moves: Moves) -> tuple[Array, Array, Array]:
            return terms(model.transformation(self.moved(moves))[0] if moves else self.family)

        return lift(at, theta, self.steps(others))

    def transformed(self, y: Array, jacobian: bool = False) -> Jet:
        """h(y), or its log-Jacobian."""

        def terms(family: WorkingFamily) -> tuple[Array, Any, Any]:
            inside = y if family is self.family else family.inside(y)
            if self.order and self.model.lambda_free:
                exact = family.log_jacobian_derivatives if jacobian else family.derivatives
                return exact(inside, self.lmbda)
            value = (family.log_slope if jacobian else family.forward)(inside, self.lmbda)
            return value, np.zeros(len(value)), 0.0

        return self._in_family(terms)

    # The support

    def support(self) -> Array:
        return self.rows.range_within(self.family.domain)

    def original(self, z: Array) -> Array:
        """h⁻¹, within each row's support."""
        return np.clip(self.family.backward(z, self.lmbda), *self.support().T)

    def _end(self, side: int) -> Jet:
        """h at one end of the support, which moves with the family's parameters."""

        def terms(family: WorkingFamily) -> tuple[Array, Array, Array]:
            end = self.rows.range_within(family.domain)[:, side]
            _, first, second = family.end_derivatives(end, self.lmbda) if self.order else (end,) * 3
            return family.forward(end, self.lmbda), _finite(first), _finite(second)

        return self._in_family(terms)

    # The distribution of y

    @quiet
    def log_density(self, y: Array) -> Jet:
        return self.log_density_of(self.transformed(y)) + self.transformed(y, jacobian=True)

    @quiet
    def log_probability(self, bounds: Array) -> Jet:
        """log P(lower < y ≤ upper). Each column of `bounds` is all finite, or all infinite."""
        ends = np.ascontiguousarray(bounds.T)
        return self.log_probability_of(
            *(self.transformed(y) if np.isfinite(y[0]) else None for y in ends)
        )

    @quiet
    def cdf(self, y: Array) -> Array:
        bottom, top = self.support().T
        result = self.cdf_of(self.family.forward(np.clip(y, bottom, top), self.lmbda))
        return np.where(y >= top, 1.0, np.where(y <= bottom, 0.0, result))


def _finite(values: Array) -> Array:
    """Zero for infinity: an end that is infinitely far has no density, and no effect."""
    return np.where(np.isfinite(values), values, 0.0)
