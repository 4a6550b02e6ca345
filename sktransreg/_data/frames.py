"""A frame, read once into a matrix: numbers as they are, categories as codes, times as days."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array
from .cells import UNHASHABLE, Column, factorize, positions, read_column
from .clocks import learn_zone, on_clock, warn_if_zones_differ
from .columns import Columns
from .inputs import dates_error, holds_dates, read_matrix
from .text import as_iso_times, as_numbers, first_non_iso, interpreted
from .zones import Zone

# Each category's labels, by the position of its column. None is the missing label.
Levels = dict[int, tuple[Any, ...]]
# For each column of times or durations: which it is, and its time zone.
Times = dict[int, tuple[str, Zone | None]]

# Codes repeat. Numeric labels are taken as measurements if there are at least this many for each
# row, and at least this many in all.
_MEASURED_LABELS_PER_ROW = 0.9
_MIN_MEASURED_LABELS = 20
# A column that was fitted as numbers is refused if more than this share of its new cells is text.
_MAX_TEXT_SHARE = 0.5
# A message quotes at most so many new labels.
_MOST_QUOTED = 5


class Frame(NamedTuple):
    """X as a matrix, with what is needed to read new rows in the same way."""

    matrix: Array
    levels: Levels
    times: Times


class NewRows(NamedTuple):
    """New rows as a matrix, in which a new label has the code -1."""

    matrix: Array
    # A sentence that quotes the new labels. It is empty if there are none.
    new_labels: str = ""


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


def _learn_times(column: Column, name: str, from_text: bool) -> Column:
    """Training times on the clock of one zone, or as they are written if they have none."""
    zone = learn_zone(column, name)
    if from_text:
        clock = "" if zone is None else f" on the clock of {zone}"
        dtype = "a date dtype" if zone is None else "a date dtype in its true zone"
        warn(
            f"The column {name!r} is text that spells dates, and is read as dates{clock}.",
            remedy=f"Give it {dtype}, or the category dtype if they are labels.",
        )
    warn_if_zones_differ(column, name, zone)
    return Column("time", on_clock(column, zone), zone=zone)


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
        spelled = interpreted(column, name, strict)
        if spelled is None or spelled.kind != "time" or strict:
            return spelled
        return _learn_times(spelled, name, from_text=True)
    if column.kind == "time" and not strict:
        return _learn_times(column, name, from_text=False)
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

    Text is a category unless it spells numbers or dates. `declared` holds the positions of other
    columns that are categories whatever their dtype. With None, a category dtype makes a category.
    With a collection, even an empty one, numbers in a category dtype that it omits are numbers.

    `strict` is for a linear model, which raises where the smooth model would go on: on times, and
    on text that holds many different numbers or dates. `estimator` is only named in errors.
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


def _as_fitted_time(column: Column, name: str, kind: str, zone: Zone | None) -> Column:
    """New values of a column that was fitted as times or durations."""
    if column.kind == "number" and np.isnan(column.values).all():
        return column
    if column.labels == (None,):
        return Column("number", np.full(len(column.values), np.nan))
    if column.labels and kind == "time":
        times = as_iso_times(column)
        if times is None:
            raise ValueError(
                f"The column {name!r} was fitted as dates, but {first_non_iso(column)!r} is not an "
                "ISO 8601 date. Mend that cell, or give the column a date dtype."
            )
        column = times
    if column.kind != kind:
        wanted = "dates" if kind == "time" else "durations"
        raise ValueError(
            f"The column {name!r} was fitted as {wanted}. Give it that dtype here too."
        )
    warn_if_zones_differ(column, name, zone)
    return Column(column.kind, on_clock(column, zone))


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
    unhashable = column.labels is UNHASHABLE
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


def read_frame(X: Any, levels: Levels, times: Times, strict: bool, estimator: Any) -> NewRows:
    """New rows, with each column as it was fitted. The last two arguments are `learn_frame`'s."""
    if not levels and not times and _is_plain(X):
        return NewRows(read_matrix(X, estimator))
    new_labels = []
    columns = Columns(X)
    parsed: list[Column | None] = []
    for j, name in enumerate(columns.names):
        if j in levels:
            codes, labels = factorize(columns[j])
            places = positions(labels, levels[j])
            parsed.append(Column("category", places[codes]))
            new_labels += [(name, labels[i]) for i in np.flatnonzero(places < 0)]
        elif j in times:
            kind, zone = times[j]
            parsed.append(_as_fitted_time(read_column(columns[j]), name, kind, zone))
        elif columns.framed and columns.length:
            parsed.append(_as_fitted_number(read_column(columns[j]), name, strict))
        else:
            parsed.append(None)
    return NewRows(_joined(columns, parsed, estimator), _quoted(new_labels))


def _quoted(new_labels: list[tuple[str, Any]]) -> str:
    """A sentence on some new labels, each given after its column's name."""
    phrases = [
        f"{'a missing label' if label is None else repr(label)} in {name!r}"
        for name, label in new_labels[:_MOST_QUOTED]
    ]
    more = ", among others" if len(new_labels) > _MOST_QUOTED else ""
    return f"No training row has {' or '.join(phrases)}{more}." if phrases else ""
