"""Read and replace single columns of X, in the container that it came in."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from .._utils.numerics import Array
from . import checks
from .inputs import column_labels


class Columns:
    def __init__(self, X: Any) -> None:
        self.framed, self.sparse = hasattr(X, "columns"), sparse.issparse(X)
        if self.sparse:
            X = X.tocsc()
        elif not self.framed:
            X = np.asarray(X, getattr(X, "dtype", object))
            if X.ndim != 2:
                raise ValueError(f"X must have two dimensions; got shape {X.shape}.")
        self.X, (self.length, width) = X, X.shape
        self.labels = column_labels(X) or [f"x{j}" for j in range(width)]
        self.names = tuple(map(str, self.labels))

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

    def numbers(self, j: int) -> Array | None:
        """The column as floats, with NaN for a missing value, or None if it holds anything else."""
        column = self[j]
        if (
            str(column.dtype)
            .lower()
            .startswith(("cat", "enum", "str", "<u", "date", "time", "dur"))
        ):
            return None
        if str(column.dtype).lower() == "object" and any(isinstance(x, str) for x in column):
            return None
        try:
            if hasattr(column, "iloc"):
                return column.to_numpy(dtype=float, na_value=np.nan)
            return np.asarray(column).astype(float)
        except (TypeError, ValueError):
            return None

    def typical_row(self, j: int) -> int:
        """A row that holds the column's median, or its commonest value if it is not numeric."""
        if (values := self.numbers(j)) is None:
            texts = list(map(str, self[j]))
            return texts.index(Counter(texts).most_common(1)[0][0])
        return int(np.argsort(values)[max(int(np.sum(~np.isnan(values))) - 1, 0) // 2])

    def cells(self, j: int, rows: list[int]) -> Any:
        """Some of a column's cells, with its dtype."""
        column = self[j]
        return column.iloc[rows].reset_index(drop=True) if hasattr(column, "iloc") else column[rows]

    def repeated(self, j: int, row: int, count: int) -> Any:
        return self.cells(j, [row] * count)

    def filled(self, j: int, value: Any) -> Any:
        """A column that holds one value, which no row need have."""
        column, cells = self[j], [np.nan if value is None else value] * self.length
        if hasattr(column, "iloc"):
            return type(column)(cells)
        return (
            np.array(cells, object if isinstance(value, str) else None)
            if isinstance(column, np.ndarray)
            else type(column)([value] * self.length)
        )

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
        return type(X)({name: values if i == j else X[name] for i, name in enumerate(self.labels)})

    def typical(self, count: int) -> "Columns":
        """So many rows, each with every column at its median or commonest value."""
        X, width = self.X, len(self.labels)
        if self.sparse:  # A column that is mostly zero has a median of zero.
            row = np.zeros((1, width))
            for j in np.flatnonzero(2 * np.diff(X.indptr) >= self.length).tolist():
                row[0, j] = self[j][self.typical_row(j)]
            return Columns(type(X)(row).tocsr()[np.zeros(count, dtype=int)])
        held = [self.repeated(j, self.typical_row(j), count) for j in range(width)]
        return Columns(
            type(X)(dict(zip(self.labels, held, strict=True)))
            if self.framed
            else np.column_stack(held)
        )
