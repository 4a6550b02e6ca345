"""The terms of a smooth function. Each is a basis and a penalty, and a design is a list of them.

A basis has a row for each function and a column for each row of X. A penalty is given as its
inverse: the prior variances of the coefficients, a row for each component that is tuned.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ..._utils.numerics import Array, blocks
from .axes import Axis, CyclicAxis, NumericAxis, spline_basis

# A kind, and a prior variance for each function. Components of one kind share a hyperprior.
Component = tuple[str, Array]


class Points:
    """Rows of X on the axes. `additive` is the basis of the main effects, once that is built."""

    additive: Array

    def __init__(self, axes: tuple[Axis, ...], X: Array, dtype: Any = float) -> None:
        self.axes, self.X, self.dtype = axes, X, dtype
        self._positions: dict[int, Array] = {}
        self._functions: dict[int, Array] = {}

    def position(self, j: int) -> Array:
        if j not in self._positions:
            self._positions[j] = self.axes[j].position(self.X[:, j])
        return self._positions[j]

    def functions(self, j: int, start: int, stop: int) -> Array:
        return self.axes[j].functions(self.position(j), start, stop, self.dtype)

    def margin(self, j: int, size: int) -> Array:
        """The first functions of a column, and the indicator of its missing values."""
        axis, size = self.axes[j], min(size, self.axes[j].size)
        if j not in self._functions or len(self._functions[j]) < size:
            self._functions[j] = self.functions(j, 0, size)
        functions = self._functions[j][:size]
        if isinstance(axis, NumericAxis) and axis.has_missing:
            return np.vstack([functions, np.isnan(self.X[:, j])])
        return functions


@dataclass(frozen=True)
class Main:
    """A column's own effect: its levels, or its line and a smoothing spline."""

    column: int
    size: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def basis(self, points: Points) -> Array:
        axis, margin = points.axes[self.column], points.margin(self.column, self.size)
        if type(axis) is NumericAxis and axis.size > 1:
            return np.vstack([margin, axis.line(points.X[:, self.column]).astype(points.dtype)])
        return margin

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        axis = axes[self.column]
        size = min(self.size, axis.size)
        if not isinstance(axis, NumericAxis):
            return [("line", np.ones(size))]
        if isinstance(axis, CyclicAxis):
            order = np.arange(size + axis.has_missing)
            decay = (order < size) / (order // 2 + 1.0) ** 2
            return [("cycle", decay**2), ("harmonics", decay), ("line", 1.0 * (order == size))]
        order = np.arange(size + axis.has_missing + (axis.size > 1))
        curved = (order > 0) & (order < size)
        decay = curved / np.resize(spline_basis()[1], len(order))
        is_missing = (order == size) & axis.has_missing
        return [
            ("line", 1.0 * (order == 0) if axis.size < 2 else 3.0 * (order == order[-1])),
            ("curve", decay),
            ("rank", (order == 0) * 1.0 * (axis.size > 1)),
            ("line", 1.0 * is_missing),
        ]


@dataclass(frozen=True)
class Detail:
    """A band of a numeric column's higher frequencies."""

    column: int
    start: int
    stop: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def basis(self, points: Points) -> Array:
        return points.functions(self.column, self.start, self.stop)

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [("detail", np.arange(self.start, self.stop) ** -2.0)]


@dataclass(frozen=True)
class Logarithm:
    """Of a positive column with a wide range. No spline of its position is as steep near 0."""

    column: int

    @property
    def columns(self) -> tuple[int, ...]:
        return (self.column,)

    def basis(self, points: Points) -> Array:
        axis, x = cast(NumericAxis, points.axes[self.column]), points.X[:, self.column]
        x = np.where(np.isnan(x), axis.median, x).clip(*axis.knots[[0, -1]])
        return np.log(x / axis.median)[None]

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [("logarithm", np.ones(1))]


@dataclass(frozen=True)
class Interaction:
    """Some products of the centred functions of two columns."""

    columns: tuple[int, ...]
    # For each column: the size of its margin, the margin's means, and each product's function.
    sizes: tuple[int, ...]
    means: tuple[Array, ...]
    index: Array
    variances: Array

    def basis(self, points: Points) -> Array:
        first, second = (
            (points.margin(j, size) - means[:, None].astype(points.dtype)).take(index, axis=0)
            for j, size, means, index in zip(
                self.columns, self.sizes, self.means, self.index, strict=True
            )
        )
        first *= second
        return first

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [("interaction", self.variances)]


@dataclass(frozen=True)
class Kernel:
    """Interactions of any order: a Matérn process, through its values at some centres."""

    columns: tuple[int, ...]
    # Each column's share of the mean squared distance.
    shares: Array
    # From the additive basis to the space in which distances are measured.
    embedding: Array
    centres: Array
    # The inverse Cholesky factor of the centres' correlations.
    whitening: Array

    def basis(self, points: Points) -> Array:
        return self.whitening.astype(points.dtype) @ self.correlations(points)

    def correlations(self, points: Points) -> Array:
        return matern(self.centres, self.embedding.astype(points.dtype) @ points.additive)

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [("kernel", np.ones(len(self.whitening)))]


def matern(first: Array, second: Array) -> Array:
    """The correlation of order 3/2 between the columns of two matrices."""
    first = first.astype(second.dtype)
    result = (-2 * first.T) @ second
    first_squares, second_squares = np.square(first).sum(axis=0), np.square(second).sum(axis=0)
    for rows in blocks(len(result), second.shape[1], 1 << 15):  # A block stays in the cache.
        distances = result[rows]
        distances += first_squares[rows, None]
        distances += second_squares
        np.sqrt(np.maximum(distances, 0, out=distances), out=distances)
        decay = np.exp(-distances)
        distances += 1
        distances *= decay
    return result


Term = Main | Detail | Logarithm | Interaction | Kernel


@dataclass(frozen=True)
class Grouping:
    """Rows that share their values in some columns, and with them a random intercept.

    The fitter absorbs it, so that thousands of groups cost little.
    """

    columns: tuple[int, ...]
    # Each group's key, in order, and how near a row's must be.
    keys: Array
    tolerance: float

    def groups(self, points: Points) -> Array:
        """-1 for a row of a new group."""
        keys = row_keys(points, self.columns)
        nearest = np.searchsorted(self.keys[1:] / 2 + self.keys[:-1] / 2, keys)
        return np.where(np.abs(keys - self.keys[nearest]) <= self.tolerance, nearest, -1)


def row_keys(points: Points, columns: tuple[int, ...]) -> Array:
    """One number for each row, which differs wherever the rows do."""
    keys = np.zeros(len(points.X))
    for rank, j in enumerate(columns):
        x = points.X[:, j]
        position = points.position(j) + points.axes[j].distance(x) + 1.7 * np.isnan(x)
        keys += position * np.sqrt(1 + np.pi * rank)
    return keys


@dataclass(frozen=True)
class SmoothDesign:
    """A constant, and then the terms. The main effects come first."""

    axes: tuple[Axis, ...]
    terms: tuple[Term, ...]
    grouping: Grouping | None = None

    @cached_property
    def penalties(self) -> list[list[Component]]:
        return [term.penalty(self.axes) for term in self.terms]

    @cached_property
    def slices(self) -> list[slice]:
        stops = np.cumsum([1, *(len(penalty[0][1]) for penalty in self.penalties)]).tolist()
        return [slice(*pair) for pair in zip(stops, stops[1:], strict=False)]

    @property
    def size(self) -> int:
        return self.slices[-1].stop if self.terms else 1

    def extended(self, terms: list[Term]) -> "SmoothDesign":
        return replace(self, terms=(*self.terms, *terms))

    def values(self, coef: Array, X: Array, dtype: Any = float) -> Array:
        """`coef @ basis`."""
        return joint_values([(self, coef)], X, dtype)[0]

    def basis(self, X: Array, dtype: Any = float) -> Array:
        basis = np.empty((self.size, len(X)), dtype)
        for rows in blocks(len(X), cells=2048):
            self.fill(basis[:, rows], Points(self.axes, X[rows], dtype))
        return basis

    def unwhitened(self, coef: Array) -> Array:
        """The coefficients of the same function, on a basis whose kernel is not whitened."""
        coef = coef.copy()
        for term, part in zip(self.terms, self.slices, strict=True):
            if isinstance(term, Kernel):
                coef[:, part] = coef[:, part] @ term.whitening
        return coef

    def fill(self, basis: Array, points: Points, whiten: bool = True) -> Array:
        basis[0] = 1.0
        points.additive = basis[:1]
        for term, part in zip(self.terms, self.slices, strict=True):
            plain = whiten or not isinstance(term, Kernel)
            basis[part] = term.basis(points) if plain else cast(Kernel, term).correlations(points)
            if isinstance(term, Main):
                points.additive = basis[: part.stop]
        return basis

    def groups(self, X: Array) -> Array | None:
        return None if self.grouping is None else self.grouping.groups(Points(self.axes, X))


def joint_values(
    functions: Sequence[tuple[SmoothDesign, Array]], X: Array, dtype: Any = float
) -> list[Array]:
    """`coef @ basis` for each design and its coefficients. The designs have the same axes, and so
    share the work on each column. It takes as many rows at a time as stay in the cache."""
    # Whitening the coefficients is cheaper than whitening the rows.
    coefs = [design.unwhitened(coef).astype(dtype) for design, coef in functions]
    results = [np.empty((len(coef), len(X))) for coef in coefs]
    for rows in blocks(len(X), cells=1024):
        points = Points(functions[0][0].axes, X[rows], dtype)
        for (design, _), coef, result in zip(functions, coefs, results, strict=True):
            basis = np.empty((design.size, rows.stop - rows.start), dtype)
            result[:, rows] = coef @ design.fill(basis, points, whiten=False)
    return results
