"""The argument `varying`: versions of X in which all rows have the same value of some columns."""

from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from .._data import checks
from .._data.cells import factorize, label_of, positions
from .._data.columns import Columns
from .._estimators.fitted import Fitted
from .._utils.limits import MAX_SETTINGS, require_within
from ._lineage import columns_as_fitted

# A number's grid has so many points if it is the only grid, and otherwise so many. It runs between
# the column's quantiles at these levels, since few rows lie beyond them.
_CURVE_POINTS, _MAP_POINTS = 25, 12
_GRID_LEVELS = (0.01, 0.99)
# The names of a table's other columns.
_RESERVED = ("by", "at", "estimate", "se", "lower", "upper")


class _Axis(NamedTuple):
    """One column of X, and the values that it is set to."""

    column: int
    name: str
    values: list[Any]
    # For each value, a row of X that has it, if any. Its cell then keeps the column's dtype.
    rows: list[int | None]
    has_levels: bool


class Varying:
    """Every combination of the columns' values, with the last column's changing fastest."""

    def __init__(self, fitted: Fitted, X: Any, varying: Any) -> None:
        if not isinstance(varying, Mapping) or not varying:
            raise ValueError(
                "varying must be a dict from columns to their values, such as {'dose': [0, 5]}, "
                f"or {{'dose': None}} for its levels or a grid; got {varying!r}."
            )
        if X is None:
            raise ValueError("varying needs X, whose columns it sets.")
        columns, lineage = columns_as_fitted(fitted, X)
        self.columns = columns
        chosen = [checks.column(x, "varying", columns.names, columns.framed) for x in varying]
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"varying names a column twice; got {list(varying)!r}.")
        self._levels = lineage.levels
        wanted = dict(zip(chosen, varying.values(), strict=True))
        n_grids = sum(values is None and not self._has_levels(j) for j, values in wanted.items())
        n_points = _CURVE_POINTS if n_grids == 1 else _MAP_POINTS
        self.axes = [self._axis(j, values, n_points) for j, values in wanted.items()]
        require_within(len(self), MAX_SETTINGS, "The number of values in varying", "Give fewer.")

    def __len__(self) -> int:
        return prod(len(axis.values) for axis in self.axes)

    def _has_levels(self, j: int) -> bool:
        """Whether the column is a category or a dummy."""
        if j in self._levels or self.columns.read(j).kind == "category":
            return True
        numbers = self.columns.numbers(j)
        if numbers is None:
            return self.columns.read(j).kind == "text"
        return np.unique(numbers[~np.isnan(numbers)]).tolist() == [0, 1]

    def _axis(self, j: int, values: Any, n_points: int) -> _Axis:
        name = self.columns.names[j]
        if name in _RESERVED:
            raise ValueError(f"The table has its own column {name!r}. Rename that column of X.")
        if self._has_levels(j):
            return self._level_axis(j, values)
        if values is None:
            return self._grid_axis(j, n_points)
        values = _listed(values, name)
        if self.columns.numbers(j) is not None:
            values = checks.vector(values, f"varying[{name!r}]").tolist()
        return _Axis(j, name, values, [None] * len(values), has_levels=False)

    def _level_axis(self, j: int, values: Any) -> _Axis:
        name = self.columns.names[j]
        codes, present = factorize(self.columns[j])
        known = [label_of(level) for level in self._levels.get(j, ())]
        if values is None:  # X has the user's order of the levels, if it has them all.
            labels = present if set(known) <= set(present) else known
        else:
            labels = [label_of(value) for value in _listed(values, name)]
        is_new = positions(labels, known) < 0
        if known and values is not None and is_new.any():
            raise ValueError(
                f"{name!r} has no level {labels[is_new.argmax()]!r} in the training rows. Its "
                f"levels include {known[:10]}."
            )
        _, first_rows = np.unique(codes, return_index=True)
        rows = [None if i < 0 else int(first_rows[i]) for i in positions(labels, present)]
        is_dummy_range = not known and None in rows and self.columns.numbers(j) is not None
        return _Axis(j, name, labels, rows, has_levels=not is_dummy_range)

    def _grid_axis(self, j: int, n_points: int) -> _Axis:
        """A number's values if they are few, or else an even grid. Dates are taken from X."""
        name = self.columns.names[j]
        numbers = self.columns.numbers(j)
        x = self.columns.read(j).values if numbers is None else numbers
        distinct, first_rows = np.unique(x, return_index=True)
        distinct = distinct[~np.isnan(distinct)]
        if len(distinct) < 2:
            raise ValueError(f"{name!r} has no range in X to make a grid of. Give its values.")
        low, high = np.nanquantile(x, _GRID_LEVELS)
        if low == high:
            low, high = distinct[0], distinct[-1]
        grid = np.linspace(low, high, n_points)
        if len(distinct) <= n_points:
            grid = distinct
        if numbers is not None:
            if (distinct == distinct.round()).all():
                grid = np.unique(grid.round())
            return _Axis(j, name, grid.tolist(), [None] * len(grid), has_levels=False)
        rows = first_rows[np.unique(np.searchsorted(distinct, grid))].tolist()
        cells = self.columns.cells(j, rows)
        times = cells.to_pylist() if hasattr(cells, "to_pylist") else list(cells)
        return _Axis(j, name, times, rows, has_levels=False)

    def versions(self) -> Iterator[Any]:
        """X with each combination of values."""
        for indices in product(*(range(len(axis.values)) for axis in self.axes)):
            columns = self.columns
            for axis, i in zip(self.axes, indices, strict=True):
                if (row := axis.rows[i]) is None:
                    cells = self.columns.filled(axis.column, axis.values[i])
                else:
                    cells = self.columns.repeated(axis.column, row, self.columns.length)
                columns = Columns(columns.replaced(axis.column, cells))
            yield columns.X

    def table_columns(self) -> dict[str, list[Any]]:
        """Each column's value in each combination."""
        combinations = list(product(*(axis.values for axis in self.axes)))
        return {axis.name: [x[i] for x in combinations] for i, axis in enumerate(self.axes)}


def _listed(values: Any, name: str) -> list[Any]:
    is_single = isinstance(values, str) or not hasattr(values, "__iter__")
    listed = [values] if is_single else list(values)
    if not listed:
        raise ValueError(f"varying[{name!r}] is empty. Give values, or None for a grid.")
    return listed
