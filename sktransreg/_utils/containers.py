"""Frames and series of any library, as the eager and native objects that the readers take."""

import sys
from typing import Any

import narwhals.stable.v1 as nw
from sklearn.utils import _safe_indexing

from .numerics import Array


def _library(data: Any) -> str:
    return type(data).__module__.partition(".")[0]


def is_arrow(data: Any) -> bool:
    return _library(data) == "pyarrow"


def _native(data: Any) -> Any:
    return data.to_native() if _library(data) == "narwhals" else data


def eager(data: Any) -> Any:
    """A frame or series in memory, in its own library's usual class. Other data is unchanged.

    A lazy frame may give its rows in another order each time. So whatever looks at X twice calls
    this first, and passes on the result.
    """
    data = _native(data)
    if type(data).__name__ == "LazyFrame":
        return nw.from_native(data).collect().to_native()
    if is_arrow(data):
        pyarrow = sys.modules["pyarrow"]
        if isinstance(data, pyarrow.RecordBatch):
            return pyarrow.Table.from_batches([data])
        if isinstance(data, pyarrow.Array):
            return pyarrow.chunked_array([data])
    return data


def eager_pair(first: Any, second: Any) -> tuple[Any, Any]:
    """Two versions of some rows. Polars runs a query that they share once, so their rows pair."""
    pair = [_native(first), _native(second)]
    if all(_library(x) == "polars" and type(x).__name__ == "LazyFrame" for x in pair):
        pair = sys.modules["polars"].collect_all(pair)
    return eager(pair[0]), eager(pair[1])


def take_rows(data: Any, rows: Array | list[int]) -> Any:
    """Some rows by position. The oldest supported scikit-learn cannot index Arrow's containers."""
    return data.take(rows) if is_arrow(data) else _safe_indexing(data, rows)
