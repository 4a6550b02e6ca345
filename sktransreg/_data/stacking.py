"""The rows of two frames as one, though their libraries, dtypes or orders of columns differ."""

from typing import Any

import narwhals.stable.v1 as nw
import numpy as np

from .cells import factorize, from_days
from .clocks import on_clock
from .columns import Columns


def stacked(first: Columns, second: Columns) -> Any:
    """The rows of `first` and then of `second`, with the columns and the library of `first`."""
    same_columns = first.names == second.names or (
        first.framed and set(first.names) <= set(second.names)
    )
    if not same_columns or first.framed != second.framed:
        raise ValueError("X_base must have the columns of X, and the same kind of container.")
    if not first.framed:
        return np.vstack([x.X.toarray() if x.sparse else x.X for x in (first, second)])
    places = [second.names.index(name) for name in first.names]
    return first.with_columns([_stacked_column(first, j, second, k) for j, k in enumerate(places)])


def _stacked_column(first: Columns, j: int, second: Columns, k: int) -> Any:
    """Column j of `first` above column k of `second`. It keeps a dtype that they share."""
    upper = nw.from_native(first[j], series_only=True).alias("cells")
    lower = nw.from_native(second[k], series_only=True).alias("cells")
    is_same_library = upper.implementation == lower.implementation
    if is_same_library and (upper.dtype == lower.dtype or hasattr(first.X, "iloc")):
        both = nw.concat([upper.to_frame(), lower.to_frame()])["cells"].to_native()
        return both.reset_index(drop=True) if hasattr(both, "iloc") else both

    parts = [first.read(j), second.read(k)]
    kinds = {part.kind for part in parts if part.labels != (None,)}
    if kinds in ({"number"}, {"time"}, {"duration"}):
        (kind,) = kinds
        values = [
            np.full(len(part.values), np.nan) if part.labels else on_clock(part, parts[1].zone)
            for part in parts
        ]
        numbers = np.concatenate(values)
        return first.series(numbers if kind == "number" else from_days(numbers, kind))
    cells = []
    for column in (first[j], second[k]):
        codes, labels = factorize(column)
        cells += [labels[code] for code in codes]
    return first.series(cells)
