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

# Codes repeat. Numeric labels are taken as measurements if there are at least this many for each
# row, and at least this many in all.
_MEASURED_LABELS_PER_ROW = 0.9
_MIN_MEASURED_LABELS = 20
# A column that was fitted as numbers is refused if more than this share of its new cells is text.
_MAX_TEXT_SHARE = 0.5


class Frame(NamedTuple):
    """X as a matrix, with what is needed to read new rows in the same way."""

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
    needed = max(_MEASURED_LABELS_PER_ROW * len(column.values), _MIN_MEASURED_LABELS)
    if len(column.labels) < needed:
        return False
    warn(
        f"The category {name!r} has a different number in nearly every row, so it is read as "
        "numbers.",
        remedy="Drop it if it names the rows, or else give it a numeric dtype.",
    )
    return True


def _joined(columns: Columns, parsed: list[Column | None], estimator: Any) -> Array:
    """The parsed columns as one matrix. Each that is None is read as plain numbers."""
    if not columns.length:
        raise ValueError("Found array with 0 sample(s) in X, while a minimum of 1 is required.")
    matrix = np.empty((columns.length, len(parsed)))
    unread = [j for j, column in enumerate(parsed) if column is None]
    if unread:
        matrix[:, unread] = read_matrix(columns.selected(unread), estimator)
    for j, column in enumerate(parsed):
        if column is not None:
            matrix[:, j] = column.values
    return matrix


def _learn_column(
    columns: Columns, j: int, declared: Collection[int] | None, strict: bool
) -> Column | None:
    """Decide what column j holds. None means that it is to be read as plain numbers."""
    if j in (declared or ()):
        return _as_labels(columns[j])
    if not columns.framed and columns[j].dtype.kind not in "Mm":
        return None
    name = columns.names[j]
    column = read_column(columns[j])
    if column.kind == "text":
        return interpreted(column, name, strict)
    if column.kind == "category":
        numeric_labels = not any(isinstance(label, str) for label in column.labels)
        if numeric_labels and (declared is not None or _are_measurements(column, name)):
            numbers, _, _ = as_numbers(column)
            return Column("number", numbers)
        if strict and holds_dates(columns[j]):
            raise dates_error("X", columns.labels[j])
    return column


def learn_frame(X: Any, declared: Collection[int] | None, strict: bool, estimator: Any) -> Frame:
    """Read the training rows, and learn which columns are categories and which are times.

    The categories are the columns of text, and the `declared` columns or else those of a category
    dtype. A `strict` model takes no times.
    """
    if not declared and _is_plain(X):
        return Frame(read_matrix(X, estimator), {}, {})
    columns = Columns(X)
    parsed: list[Column | None] = []
    levels: Levels = {}
    times: Times = {}
    for j, label in enumerate(columns.labels):
        column = _learn_column(columns, j, declared, strict)
        parsed.append(column)
        if column is None:
            continue
        if column.kind == "category":
            levels[j] = column.labels
        elif column.kind in ("time", "duration"):
            if strict:
                raise dates_error("X", label if columns.framed else j)
            times[j] = (column.kind, column.zone)
    return Frame(_joined(columns, parsed, estimator), levels, times)


def _as_fitted_time(column: Column, name: str, kind: str) -> Column:
    """New values of a column that was fitted as times or durations."""
    if column.kind == kind or (column.kind == "number" and np.isnan(column.values).all()):
        return column
    text = column.labels and (kind == "time" or column.labels == (None,))
    if text and (times := as_days(column)) is not None:
        return Column("time", times)
    wanted = "dates" if kind == "time" else "durations"
    raise ValueError(f"The column {name!r} was fitted as {wanted}. Give it that dtype here too.")


def _as_fitted_number(column: Column, name: str, strict: bool) -> Column | None:
    """New values of a column that was fitted as numbers. None leaves it to `read_matrix`."""
    if column.kind == "number":
        return column
    if column.kind in ("time", "duration"):
        if strict:
            raise dates_error("X", name)
        raise ValueError(
            f"The column {name!r} holds dates or durations, but was fitted as numbers."
        )
    numbers, unparsed, _ = as_numbers(column)
    allowed_share = 0.0 if strict else _MAX_TEXT_SHARE
    unhashable = column.labels == (0.0,)  # This is how `read_column` marks cells such as lists.
    if unparsed.mean() > allowed_share or unhashable:
        return None
    unread = (column.labels[i] for i in np.unique(column.values[np.isnan(numbers)]))
    example = next((x for x in unread if isinstance(x, str) and x.strip()), None)
    if example:
        warn(
            f"The column {name!r} was fitted as numbers, so text such as {example!r} is read as "
            "missing.",
            remedy="Convert it to numbers, or fit it with the category dtype.",
        )
    return Column("number", numbers)


def read_frame(X: Any, levels: Levels, times: Times, strict: bool, estimator: Any) -> Array:
    """New rows, with each column as it was fitted. A new label has the code -1."""
    if not levels and not times and _is_plain(X):
        return read_matrix(X, estimator)
    columns = Columns(X)
    parsed: list[Column | None] = []
    for j, name in enumerate(columns.names):
        if j in levels:
            codes, labels = factorize(columns[j])
            parsed.append(Column("category", positions(labels, levels[j])[codes]))
        elif j in times:
            kind, zone = times[j]
            parsed.append(_as_fitted_time(read_column(columns[j], zone), name, kind))
        elif columns.framed and columns.length:
            parsed.append(_as_fitted_number(read_column(columns[j]), name, strict))
        else:
            parsed.append(None)
    return _joined(columns, parsed, estimator)
