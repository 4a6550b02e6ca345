"""Rows in which one column varies and the others are typical, in the container that X came in."""

from collections import Counter
from typing import Any

import numpy as np
from scipy import sparse

from .._estimators import checks
from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array


def sweep(X: Any, feature: int | str, n_points: int) -> tuple[Any, Array, Array, str]:
    """The new rows, the feature's values in them, its values in X, and its name."""
    framed = hasattr(X, "columns")
    if not framed and not sparse.issparse(X):
        X = np.asarray(X, getattr(X, "dtype", object))
        if X.ndim != 2:
            raise ValueError(f"X must have two dimensions; got shape {X.shape}.")
    labels = list(X.columns) if framed else [f"x{j}" for j in range(X.shape[1])]
    position = checks.column(feature, "feature", tuple(map(str, labels)), framed)
    remedy = "Lower grid_resolution."
    require_within(n_points * len(labels), MAX_DENSE_CELLS, "Grid points times columns", remedy)
    if sparse.issparse(X):
        return *_sparse_sweep(X.tocsc(), position, n_points), labels[position]
    columns = [X[name] for name in labels] if framed else list(X.T)
    observed = _numbers(columns[position])
    if observed is None:
        raise ValueError(f"feature must be a numeric column, and {labels[position]!r} is not.")
    grid = np.linspace(np.nanmin(observed), np.nanmax(observed), n_points)

    held = [_take(column, [_typical_row(column)] * n_points) for column in columns]
    held[position] = grid
    rows = type(X)(dict(zip(labels, held, strict=True))) if framed else np.column_stack(held)
    return rows, grid, observed, str(labels[position])


def _sparse_sweep(X: Any, position: int, n_points: int) -> tuple[Any, Array, Array]:
    """X is never made dense. A column that is mostly zero has a median of zero."""
    typical, observed = np.zeros(X.shape[1]), X[:, [position]].toarray()[:, 0]
    for j in np.flatnonzero(2 * np.diff(X.indptr) >= X.shape[0]):
        column = X[:, [j]].toarray()[:, 0]
        typical[j] = column[_typical_row(column)]
    rows = np.tile(typical, (n_points, 1))
    rows[:, position] = grid = np.linspace(np.nanmin(observed), np.nanmax(observed), n_points)
    return type(X)(rows).tocsr(), grid, observed


def _numbers(column: Any) -> Array | None:
    """The column as floats, with NaN for a missing value, or None if it holds anything else."""
    try:
        if hasattr(column, "iloc"):
            return column.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(column).astype(float)
    except (TypeError, ValueError):
        return None


def _typical_row(column: Any) -> int:
    """A row that holds the column's median, or its commonest value if it is not numeric."""
    values = _numbers(column)
    if values is None:
        texts = list(map(str, column))
        return texts.index(Counter(texts).most_common(1)[0][0])
    return int(np.argsort(values)[max(int(np.sum(~np.isnan(values))) - 1, 0) // 2])


def _take(column: Any, rows: list[int]) -> Any:
    return column.iloc[rows].reset_index(drop=True) if hasattr(column, "iloc") else column[rows]
