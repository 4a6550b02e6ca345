"""The terms in one column: its main effect, finer details, outlying levels and logarithm.

With u the column's position, bₖ its functions and dₖ their roughness (see functions.py):

    category    Σ_levels βₖ 1[u = k]                        Var βₖ ∝ 1, a random effect
    cycle       Σₖ βₖ bₖ(u)                                 Var βₖ ∝ τ₁/k⁴ + τ₂/k², by frequency k
    number      β₀ b₀(u) + Σₖ βₖ bₖ(u) + β_line x           Var βₖ ∝ 1/dₖ, a smoothing spline

A number has two straight lines: b₀ in the position, and one in x. A number or a cycle with missing
values also has their indicator.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from ...._utils.numerics import Array
from .axes import Axis, CategoricalAxis, CyclicAxis, NumericAxis
from .functions import spline_table
from .term import Component, Points

# The line runs from -1 to 1, so its mean square is about 1/3, where the other functions' is 1.
_LINE_VARIANCE = 3.0


@dataclass(frozen=True)
class Main:
    """A column's main effect. Its functions are the first `size` of the axis, the indicator of
    missing values, and last the straight line, as far as the column has each."""

    column: int
    size: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def basis(self, points: Points) -> Array:
        axis = points.axes[self.column]
        margin = points.margin(self.column, self.size)
        if type(axis) is NumericAxis and axis.size > 1:
            line = axis.line(points.X[:, self.column])
            return np.vstack([margin, line.astype(points.dtype)])
        return margin

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        axis = axes[self.column]
        size = min(self.size, axis.size)
        if isinstance(axis, CategoricalAxis):
            return [Component("line", np.ones(size))]
        if isinstance(axis, CyclicAxis):
            return _cycle_penalty(size, axis.has_missing)
        return _spline_penalty(size, axis)


def _cycle_penalty(size: int, has_missing: bool) -> list[Component]:
    """A smooth wave and a rougher one, whose mix the rows decide."""
    order = np.arange(size + has_missing)
    frequency = order // 2 + 1.0
    decay = (order < size) / frequency**2
    is_indicator = order == size
    return [
        Component("cycle", decay**2),
        Component("harmonics", decay),
        Component("line", 1.0 * is_indicator),
    ]


def _spline_penalty(size: int, axis: NumericAxis) -> list[Component]:
    """The line in x, the curve, the line in the position, and the indicator of missing values."""
    has_line = axis.size > 1  # With two values, the position is the line.
    order = np.arange(size + axis.has_missing + has_line)
    is_position = order == 0
    is_curved = (order > 0) & (order < size)
    is_indicator = (order == size) & axis.has_missing
    line = _LINE_VARIANCE * (order == order[-1]) if has_line else 1.0 * is_position
    return [
        Component("line", line),
        Component("curve", is_curved / np.resize(spline_table().roughness, len(order))),
        Component("rank", 1.0 * is_position * has_line),
        Component("line", 1.0 * is_indicator),
    ]


@dataclass(frozen=True)
class Detail:
    """A band of a column's rougher functions, from `start` to `stop`, with Var βₖ ∝ 1/k²."""

    column: int
    start: int
    stop: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def basis(self, points: Points) -> Array:
        return points.functions(self.column, self.start, self.stop)

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [Component("detail", np.arange(self.start, self.stop) ** -2.0)]


@dataclass(frozen=True)
class OutlyingLevels:
    """A second effect for the few levels of a category that stand far from the others."""

    column: int
    ranks: Array

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def basis(self, points: Points) -> Array:
        return (points.position(self.column) == self.ranks[:, None]).astype(points.dtype)

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [Component("outlying", np.ones(len(self.ranks)))]


@dataclass(frozen=True)
class Logarithm:
    """log(x / median), for a positive column with a wide range. No spline of the position is as
    steep near 0."""

    column: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def basis(self, points: Points) -> Array:
        axis = cast(NumericAxis, points.axes[self.column])
        x = axis.filled(points.X[:, self.column]).clip(axis.knots[0], axis.knots[-1])
        return np.log(x / axis.median)[None]

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [Component("logarithm", np.ones(1))]
