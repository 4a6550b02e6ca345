"""One column, from any library, as numbers, labels, times or durations."""

import datetime as dt
import re
import unicodedata
from collections.abc import Collection
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import narwhals.stable.v1 as nw
import numpy as np

from .._utils.containers import eager, is_arrow
from .._utils.numerics import Array
from .zones import Zone, local_times, portable

# "text" is whatever else has no dtype of its own, and "category" has a category dtype.
Kind = Literal["number", "text", "category", "time", "duration"]
_MICROSECONDS_PER_DAY = 86_400_000_000
_DAY = np.timedelta64(_MICROSECONDS_PER_DAY, "us")
# The labels of a column whose cells, such as lists, cannot be labels. `read_matrix` names them.
UNHASHABLE = (0.0,)


class Column(NamedTuple):
    """A column as an array. Text and categories are codes, which index `labels`."""

    kind: Kind
    # Numbers, or days (since 1970 on the local clock, for a time), or positions among `labels`.
    values: Array
    labels: tuple[Any, ...] = ()
    # The zone of the times, if all are known to be in one.
    zone: Zone | None = None
    # If any time has a zone or an offset: each in UTC, or NaT if it has none.
    instants: Array | None = None


def is_missing(label: Any) -> bool:
    return label is None or type(label).__name__ in ("NAType", "NaTType") or label != label


def label_of(cell: Any) -> Any:
    """A plain Python value that stands for the cell, in any container and after pickling."""
    if isinstance(cell, np.generic) and not isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.item()
    if np.ndim(cell) == 0 and is_missing(cell):
        return None
    if type(cell) in (str, int, float, bool):
        return cell
    return float(cell) if isinstance(cell, Real | Decimal) else str(cell)


def _series(column: Any) -> Any:
    """The column as a Narwhals series, or None if it is not from a data-frame library."""
    series = nw.from_native(eager(column), series_only=True, pass_through=True)
    return series if isinstance(series, nw.Series) else None


def _distinct(column: Any) -> tuple[Array, list[Any]]:
    """A code for each cell, and the distinct cells in order of first appearance."""
    if hasattr(column, "factorize"):  # pandas does this far faster than a dict.
        codes, cells = column.factorize(use_na_sentinel=False)
        return codes, list(cells)
    series = _series(column)
    items = list(column) if series is None else series.to_list()
    code_of = {cell: code for code, cell in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(code_of.__getitem__, items), np.intp, len(items)), list(code_of)


def declared_levels(column: Any) -> list[Any] | None:
    """The labels in the order that the column's dtype declares, or None if it declares none."""
    column = eager(column)
    dtype = getattr(column, "dtype", None)
    if hasattr(dtype, "pyarrow_dtype"):  # A pandas column that Arrow holds.
        column = getattr(column, "array", column).__arrow_array__()
    if is_arrow(column):
        if not getattr(column.type, "ordered", False):
            return None
        return [label_of(x) for chunk in column.chunks for x in chunk.dictionary.to_pylist()]
    categories: Any = getattr(dtype, "categories", None)
    # The order of a polars Categorical is only that in which the session met its labels.
    if not hasattr(categories, "__len__") or str(dtype).startswith("Categorical"):
        return None
    return list(map(label_of, categories))


def factorize(column: Any) -> tuple[Array, list[Any]]:
    """A code for each cell, and the labels that the codes index.

    The labels are in the order that a category dtype declares, or else sorted. Missing is last.
    """
    codes, cells = _distinct(eager(column))
    labels = list(map(label_of, cells))
    declared = declared_levels(column)
    if declared is None:
        declared = sorted({*labels} - {None}, key=lambda x: (isinstance(x, str), x))
    levels = list(dict.fromkeys([*declared, None]))
    present, places = np.unique(positions(labels, levels), return_inverse=True)
    return places[codes], [levels[i] for i in present]


def _plain_label(label: Any) -> Any:
    """A label in one Unicode form. A bin loses any ".0", so that "(0.0, 5.0]" matches "(0, 5]"."""
    if not isinstance(label, str):
        return label
    if label.startswith(("(", "[")):
        label = re.sub(r"(?<=\d)\.0(?!\d)", "", label)
    return unicodedata.normalize("NFC", label)


def positions(labels: Collection[Any], levels: Collection[Any]) -> Array:
    """Each label's place among the levels, or -1 if it is new."""
    code_of = {level: code for code, level in enumerate(levels)}
    codes = [code_of.get(label, -1) for label in labels]
    if -1 in codes:
        code_of_plain = {_plain_label(level): code for level, code in code_of.items()}
        codes = [
            code if code >= 0 else code_of_plain.get(_plain_label(label), -1)
            for code, label in zip(codes, labels, strict=True)
        ]
    return np.array(codes, dtype=np.intp)


def days(values: Array) -> Array:
    """NumPy's times as days since 1970, or its durations as days."""
    unit = "datetime64[us]" if values.dtype.kind == "M" else "timedelta64[us]"
    return values.astype(unit).view("timedelta64[us]") / _DAY


def from_days(values: Array, kind: str) -> Array:
    """The inverse of `days`, for the `kind` "time" or "duration"."""
    durations = np.full(len(values), np.timedelta64("NaT", "us"))
    known = ~np.isnan(values)
    durations[known] = (values[known] * _MICROSECONDS_PER_DAY).round().astype(np.int64)
    return durations.view("datetime64[us]") if kind == "time" else durations


def as_times(values: Array) -> Array:
    """Days since 1970 as NumPy's times, to the nearest second."""
    seconds = (np.asarray(values) * 86_400).round().astype("timedelta64[s]")
    return seconds + np.datetime64(0, "s")


def _cells_as_days(cells: list[Any], dtype: str) -> Array:
    return days(np.array([None if is_missing(cell) else cell for cell in cells], dtype))


def _since_midnight(time: dt.time) -> dt.timedelta:
    return dt.datetime.combine(dt.date.min, time, None) - dt.datetime.min


def _has_zone(cell: Any) -> bool:
    return isinstance(cell, dt.datetime) and cell.tzinfo is not None


def _from_datetimes(cells: list[Any]) -> Column:
    """Python's dates and times, each on its own clock."""
    clocks = [x.replace(tzinfo=None) if _has_zone(x) else x for x in cells]
    local = np.array([None if is_missing(x) else x for x in clocks], "datetime64[us]")
    rules = {id(x.tzinfo): x.tzinfo for x in cells if _has_zone(x)}
    if not rules:
        return Column("time", days(local))
    offsets = np.array([x.utcoffset() if _has_zone(x) else None for x in cells], "timedelta64[us]")
    first, *others = map(portable, rules.values())
    zone = first if all(other == first for other in others) else None
    return Column("time", days(local), zone=zone, instants=local - offsets)


def _from_instants(instants: Array, zone: Any) -> Column:
    zone = portable(zone)
    return Column("time", days(local_times(instants, zone)), zone=zone, instants=instants)


def _from_objects(cells: list[Any]) -> Column | None:
    """Python's dates, times of day or durations, as days. None if the cells are anything else."""
    cells = [x.to_timestamp() if type(x).__name__ == "Period" else x for x in cells]
    present = [x for x in cells if np.ndim(x) or not is_missing(x)]
    if not present:
        return None
    if all(isinstance(x, dt.date | np.datetime64) for x in present):
        return _from_datetimes(cells)
    if all(isinstance(x, dt.time | dt.timedelta | np.timedelta64) for x in present):
        durations = [_since_midnight(x) if isinstance(x, dt.time) else x for x in cells]
        return Column("duration", _cells_as_days(durations, "timedelta64[us]"))
    return None


def _read_objects(column: Any, is_category: bool) -> Column:
    """A column whose dtype is not one of numbers or times, by what its cells hold."""
    try:
        codes, cells = _distinct(column)
    except TypeError:
        return Column("text", np.zeros(len(column), dtype=np.intp), UNHASHABLE)
    times = None if is_category else _from_objects(cells)
    if times is not None and times.instants is not None:
        # Python takes both instants of an hour that the clocks repeat as equal, so read each cell.
        return _from_objects(list(column)) or times
    if times is not None:
        return Column(times.kind, times.values[codes])
    codes, labels = factorize(column)
    return Column("category" if is_category else "text", codes, tuple(labels))


def read_column(column: Any) -> Column:
    """Read a column by its dtype. A time is on the clock of its own zone."""
    native = getattr(column, "dtype", None)
    if isinstance(native, np.dtype) and native.kind in "fiubMm" and not np.ma.is_masked(column):
        if native.kind in "Mm":
            return Column("time" if native.kind == "M" else "duration", days(np.asarray(column)))
        return Column("number", np.asarray(column, dtype=float))
    if (zone := getattr(native, "tz", None)) is not None:  # pandas takes any tzinfo.
        return _from_instants(column.to_numpy(dtype="datetime64[us]"), zone)

    series = _series(column)
    dtype = None if series is None else series.dtype
    is_pandas = hasattr(column, "iloc")
    if dtype is not None and (dtype.is_numeric() or dtype == nw.Boolean) and dtype != nw.Decimal:
        if is_pandas:  # pandas' NA is not a float.
            return Column("number", column.to_numpy(dtype=float, na_value=np.nan))
        if is_arrow(column):  # Its safe cast refuses to round an integer beyond 2**53.
            return Column("number", np.asarray(column.cast("float64", safe=False)))
        return Column("number", np.asarray(series.cast(nw.Float64).to_numpy(), dtype=float))
    if dtype == nw.Datetime and dtype.time_zone:
        microseconds = series.dt.timestamp("us").fill_null(0).to_numpy().astype(np.int64)
        instants = microseconds.view("datetime64[us]")
        instants[series.is_null().to_numpy().astype(bool)] = np.datetime64("NaT")
        return _from_instants(instants, dtype.time_zone)
    if dtype in (nw.Datetime, nw.Date, nw.Duration) and not is_pandas:
        return Column("duration" if dtype == nw.Duration else "time", days(series.to_numpy()))
    return _read_objects(column, is_category=dtype in (nw.Categorical, nw.Enum))
