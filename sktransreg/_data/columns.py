"""Read and replace single columns of X, in the container that it came in."""

from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from scipy import sparse

from .._utils.containers import eager
from .._utils.numerics import Array
from . import checks
from .cells import Column, from_days, read_column
from .clocks import on_clock
from .inputs import column_labels
from .text import as_iso_times, as_numbers
from .zones import Zone


class Columns:
    """X by column, whether it is a data frame of any library, an array or a sparse matrix."""

    def __init__(self, X: Any) -> None:
        X = eager(X)
        self.framed = hasattr(X, "columns")
        self.sparse = sparse.issparse(X)
        if self.sparse:
            X = X.tocsc()
        elif not self.framed:
            X = np.asarray(X, getattr(X, "dtype", object))
            if X.ndim != 2:
                raise ValueError(f"X must have two dimensions; got shape {X.shape}.")
        self.X = X
        self.length, width = X.shape
        self.labels = column_labels(X) or [f"x{j}" for j in range(width)]
        self.names = tuple(map(str, self.labels))
        # What a fit took some columns for, by position: "number", "time" or "duration", and a zone.
        self.fitted_kinds: dict[int, tuple[str, Zone | None]] = {}

    def positions(self, selection: Any, name: str) -> tuple[int, ...]:
        return checks.columns(selection, name, self.names, self.framed)

    def __getitem__(self, j: int) -> Any:
        if self.sparse:
            return self.X[:, [j]].toarray()[:, 0]
        if hasattr(self.X, "iloc"):
            return self.X.iloc[:, j]
        return self.X[self.labels[j]] if self.framed else self.X[:, j]

    def selected(self, positions: list[int]) -> Any:
        if hasattr(self.X, "select") and not hasattr(self.X, "iloc"):
            return self.X.select([self.labels[j] for j in positions])
        return getattr(self.X, "iloc", self.X)[:, positions]

    def read(self, j: int) -> Column:
        """Column j by its dtype, or as the numbers or times that the fit took it for."""
        column = read_column(self[j])
        kind, zone = self.fitted_kinds.get(j, (None, None))
        if kind == "number" and column.kind == "text":
            return Column("number", as_numbers(column)[0])
        if kind == "time" and column.labels:
            column = as_iso_times(column) or column
        if kind == column.kind == "time":
            return Column("time", on_clock(column, zone))
        return column

    def numbers(self, j: int) -> Array | None:
        """The column as floats, with NaN for a missing value, or None if it holds anything else."""
        column = self.read(j)
        if column.kind == "text" and not any(isinstance(x, str) for x in column.labels):
            return np.array(column.labels, dtype=float)[column.values]
        return column.values if column.kind == "number" else None

    def typical_row(self, j: int) -> int:
        """A row that holds the column's median, or its commonest value if it is not numeric."""
        column = self.read(j)
        values = self.numbers(j) if column.labels else column.values
        if values is None:
            commonest = np.bincount(column.values).argmax()
            return int(np.argmax(column.values == commonest))
        n_present = int(np.sum(~np.isnan(values)))
        median_rank = max(n_present - 1, 0) // 2
        return int(np.argsort(values)[median_rank])

    def cells(self, j: int, rows: list[int]) -> Any:
        """Some of a column's cells, with its dtype."""
        column = self[j]
        if hasattr(column, "iloc"):
            return column.iloc[rows].reset_index(drop=True)
        if self.framed:
            return nw.from_native(column, series_only=True)[rows].to_native()
        return column[rows]

    def repeated(self, j: int, row: int, count: int) -> Any:
        return self.cells(j, [row] * count)

    def filled(self, j: int, value: Any) -> Any:
        """A column that holds one value, which no row need have."""
        column = self[j]
        cells = [np.nan if value is None else value] * self.length
        if hasattr(column, "iloc"):
            return type(column)(cells)
        if self.framed:
            return self.series([value] * self.length)
        return np.array(cells, object if isinstance(value, str) else None)

    def of_days(self, j: int, values: Array) -> Any:
        """Days as cells for column j, which was fitted as times or durations. They have no zone."""
        kind, _ = self.fitted_kinds[j]
        cells = from_days(values, kind)
        return cells if hasattr(self.X, "iloc") or not self.framed else self.series(cells)

    def series(self, values: Any) -> Any:
        """The values as a column of the library of X."""
        return nw.new_series("", values, backend=nw.get_native_namespace(self.X)).to_native()

    def with_columns(self, columns: list[Any]) -> Any:
        """`columns` as a frame of the same library as X, and with the same column names."""
        named = dict(zip(self.labels, columns, strict=True))
        if hasattr(self.X, "iloc"):
            return type(self.X)(named)
        return nw.from_dict(named, backend=nw.get_native_namespace(self.X)).to_native()

    def replaced(self, j: int, values: Any) -> Any:
        """A copy of X with other values in one column."""
        X = self.X
        if self.sparse:
            column = type(X)(np.reshape(values, (-1, 1)))
            return sparse.hstack([X[:, :j], column, X[:, j + 1 :]], format="csr")
        if not self.framed:
            result = X.astype(np.result_type(X, values))
            result[:, j] = values
            return result
        if hasattr(X, "iloc"):
            result = X.copy(deep=False)
            result[self.labels[j]] = getattr(values, "array", values)
            return result
        if isinstance(values, np.ndarray):
            values = self.series(values)
        return self.with_columns(
            [values if i == j else X[name] for i, name in enumerate(self.labels)]
        )

    def mixed(self, sources: Array) -> Any:
        """Rows in which cell (i, j) is X[sources[i, j], j]."""
        if self.framed:
            return self.with_columns(
                [self.cells(j, rows.tolist()) for j, rows in enumerate(sources.T)]
            )
        return np.take_along_axis(self.X.toarray() if self.sparse else self.X, sources, axis=0)

    def codes(self) -> Array:
        """Every column as numbers, whatever it holds."""
        return np.column_stack([self.read(j).values for j in range(len(self.names))])

    def typical(self, count: int) -> "Columns":
        """`count` equal rows, with every column at its median or commonest value."""
        X = self.X
        width = len(self.labels)
        if self.sparse:  # A column that is mostly zero has a median of zero.
            row = np.zeros((1, width))
            for j in np.flatnonzero(2 * np.diff(X.indptr) >= self.length).tolist():
                row[0, j] = self[j][self.typical_row(j)]
            return Columns(type(X)(row).tocsr()[np.zeros(count, dtype=int)])
        held = [self.repeated(j, self.typical_row(j), count) for j in range(width)]
        return Columns(self.with_columns(held) if self.framed else np.column_stack(held))
