"""A frame, read once into a matrix: numbers as they are, categories as codes, times as days."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array
from .cells import Column, factorize, positions, read_column
from .columns import Columns
from .inputs import dates_error, holds_dates, read_matrix
from .text import as_days, as_numbers, interpreted

# Each category's labels, by the position of its column. None is the missing label.
Levels = dict[int, tuple[Any, ...]]
# For each column of times or durations: which it is, and its time zone.
Times = dict[int, tuple[str, str | None]]


class Frame(NamedTuple):
    matrix: Array
    levels: Levels
    times: Times


def _is_plain(X: Any) -> bool:
    """Whether X can hold nothing but numbers."""
    if not hasattr(X, "columns"):
        return getattr(getattr(X, "dtype", None), "kind", "O") not in "Mm"
    dtypes = getattr(X, "dtypes", [None])
    return all(getattr(x, "kind", "O") in "fiub" or str(x).startswith("Sparse") for x in dtypes)


def _as_labels(column: Any) -> Column:
    codes, labels = factorize(column)
    return Column("category", codes, tuple(labels))


def _are_measurements(column: Column, name: str) -> bool:
    """Whether a category's labels are numbers that differ in nearly every row, as no codes do."""
    if found := len(column.labels) >= max(0.9 * len(column.values), 20):
        warn(
            f"The category {name!r} has a different number in nearly every row, so it is read as "
            "numbers.",
            remedy="Drop it if it names the rows, or else give it a numeric dtype.",
        )
    return found


def _joined(columns: Columns, found: list[Column | None], estimator: Any) -> Array:
    if not columns.length:
        raise ValueError("Found array with 0 sample(s) in X, while a minimum of 1 is required.")
    matrix = np.empty((columns.length, len(found)))
    if unread := [j for j, column in enumerate(found) if column is None]:
        matrix[:, unread] = read_matrix(columns.selected(unread), estimator)
    for j, column in enumerate(found):
        if column is not None:
            matrix[:, j] = column.values
    return matrix


def learn_frame(X: Any, declared: Collection[int] | None, strict: bool, estimator: Any) -> Frame:
    """The categories are text, and the `declared` columns or else those of a category dtype.

    A `strict` model takes no times.
    """
    if not declared and _is_plain(X):
        return Frame(read_matrix(X, estimator), {}, {})
    columns, found = Columns(X), list[Column | None]()
    for j, name in enumerate(columns.names):
        column: Column | None = _as_labels(columns[j]) if j in (declared or ()) else None
        if column is None and (columns.framed or columns[j].dtype.kind in "Mm"):
            column = read_column(columns[j])
            numbers = not any(isinstance(x, str) for x in column.labels)
            if column.kind == "text":
                column = interpreted(column, name, strict)
            elif (
                column.kind == "category"
                and numbers
                and (declared is not None or _are_measurements(column, name))
            ):
                column = Column("number", as_numbers(column)[0])
            elif column.kind == "category" and strict and holds_dates(columns[j]):
                raise dates_error("X", columns.labels[j])
        if strict and column is not None and column.kind in ("time", "duration"):
            raise dates_error("X", columns.labels[j] if columns.framed else j)
        found.append(column)
    kinds = [(j, column) for j, column in enumerate(found) if column is not None]
    return Frame(
        _joined(columns, found, estimator),
        {j: x.labels for j, x in kinds if x.kind == "category"},
        {j: (x.kind, x.zone) for j, x in kinds if x.kind in ("time", "duration")},
    )


def _as_fitted_time(column: Column, name: str, kind: str) -> Column:
    if column.kind == kind or (column.kind == "number" and np.isnan(column.values).all()):
        return column
    text = column.labels and (kind == "time" or column.labels == (None,))
    if text and (times := as_days(column)) is not None:
        return Column("time", times)
    wanted = "dates" if kind == "time" else "durations"
    raise ValueError(f"The column {name!r} was fitted as {wanted}. Give it that dtype here too.")


def _as_fitted_number(column: Column, name: str, strict: bool) -> Column | None:
    if column.kind == "number":
        return column
    if column.kind in ("time", "duration"):
        if strict:
            raise dates_error("X", name)
        raise ValueError(
            f"The column {name!r} holds dates or durations, but was fitted as numbers."
        )
    numbers, stray, _ = as_numbers(column)
    if stray.mean() > (0.0 if strict else 0.5) or column.labels == (0.0,):
        return None
    unread = (column.labels[i] for i in np.unique(column.values[np.isnan(numbers)]))
    if odd := next((x for x in unread if isinstance(x, str) and x.strip()), None):
        warn(
            f"The column {name!r} was fitted as numbers, so text such as {odd!r} is read as "
            "missing.",
            remedy="Convert it to numbers, or fit it with the category dtype.",
        )
    return Column("number", numbers)


def read_frame(X: Any, levels: Levels, times: Times, strict: bool, estimator: Any) -> Array:
    """New rows, with each column as it was fitted. A new label has the code -1."""
    if not levels and not times and _is_plain(X):
        return read_matrix(X, estimator)
    columns, found = Columns(X), list[Column | None]()
    for j, name in enumerate(columns.names):
        if j in levels:
            codes, labels = factorize(columns[j])
            found.append(Column("category", positions(labels, levels[j])[codes]))
        elif j in times:
            found.append(_as_fitted_time(read_column(columns[j], times[j][1]), name, times[j][0]))
        elif columns.framed and columns.length:
            found.append(_as_fitted_number(read_column(columns[j]), name, strict))
        else:
            found.append(None)
    return _joined(columns, found, estimator)
