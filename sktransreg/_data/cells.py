"""One column, from any library, as numbers, labels, times or durations."""

import datetime as dt
import re
from collections.abc import Collection
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple

import narwhals.stable.v1 as nw
import numpy as np

from .._utils.numerics import Array

# "text" is whatever else has no dtype of its own, and "category" has a category dtype.
Kind = Literal["number", "text", "category", "time", "duration"]
_DAY = np.timedelta64(86_400_000_000, "us")


class Column(NamedTuple):
    """A column as an array. Text and categories are codes, which index `labels`."""

    kind: Kind
    # Numbers, or days (since 1970 on the local clock, for a time), or positions among `labels`.
    values: Array
    labels: tuple[Any, ...] = ()
    zone: str | None = None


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
    series = nw.from_native(column, series_only=True, pass_through=True)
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


def factorize(column: Any) -> tuple[Array, list[Any]]:
    """A code for each cell, and the labels that the codes index.

    The labels are in the order that a category dtype declares, or else sorted. Missing is last.
    """
    codes, cells = _distinct(column)
    labels = list(map(label_of, cells))
    declared: Any = getattr(getattr(column, "dtype", None), "categories", None)
    if not hasattr(declared, "__len__") or str(column.dtype) == "Categorical":
        declared = sorted({*labels} - {None}, key=lambda x: (isinstance(x, str), x))
    levels = list(dict.fromkeys([*map(label_of, declared), None]))
    present, places = np.unique(positions(labels, levels), return_inverse=True)
    return places[codes], [levels[i] for i in present]


def _plain_bin(label: Any) -> Any:
    """A bin's label without any ".0", so that "(0.0, 5.0]" matches "(0, 5]"."""
    binned = isinstance(label, str) and label.startswith(("(", "["))
    return re.sub(r"(?<=\d)\.0(?!\d)", "", label) if binned else label


def positions(labels: Collection[Any], levels: Collection[Any]) -> Array:
    """Each label's place among the levels, or -1 if it is new."""
    code_of = {level: code for code, level in enumerate(levels)}
    codes = [code_of.get(label, -1) for label in labels]
    if -1 in codes:
        code_of_bin = {_plain_bin(level): code for level, code in code_of.items()}
        codes = [
            code if code >= 0 else code_of_bin.get(_plain_bin(label), -1)
            for code, label in zip(codes, labels, strict=True)
        ]
    return np.array(codes, dtype=np.intp)


def days(values: Array) -> Array:
    """NumPy's times as days since 1970, or its durations as days."""
    unit = "datetime64[us]" if values.dtype.kind == "M" else "timedelta64[us]"
    return values.astype(unit).view("timedelta64[us]") / _DAY


def as_times(values: Array) -> Array:
    """Days since 1970 as NumPy's times, to the nearest second."""
    seconds = (np.asarray(values) * 86_400).round().astype("timedelta64[s]")
    return seconds + np.datetime64(0, "s")


def _cells_as_days(cells: list[Any], dtype: str) -> Array:
    return days(np.array([None if is_missing(cell) else cell for cell in cells], dtype))


def _since_midnight(time: dt.time) -> dt.timedelta:
    return dt.datetime.combine(dt.date.min, time, None) - dt.datetime.min


def _from_objects(cells: list[Any]) -> Column | None:
    """Python's dates, times of day or durations, as days. None if the cells are anything else."""
    cells = [x.to_timestamp() if type(x).__name__ == "Period" else x for x in cells]
    present = [x for x in cells if np.ndim(x) or not is_missing(x)]
    if not present:
        return None
    if all(isinstance(x, dt.date | np.datetime64) for x in present):
        naive = [x.replace(tzinfo=None) if getattr(x, "tzinfo", None) else x for x in cells]
        return Column("time", _cells_as_days(naive, "datetime64[us]"))
    if all(isinstance(x, dt.time | dt.timedelta | np.timedelta64) for x in present):
        durations = [_since_midnight(x) if isinstance(x, dt.time) else x for x in cells]
        return Column("duration", _cells_as_days(durations, "timedelta64[us]"))
    return None


def _read_objects(column: Any, is_category: bool) -> Column:
    """A column whose dtype is not one of numbers or times, by what its cells hold."""
    try:
        codes, cells = _distinct(column)
    except TypeError:  # Cells such as lists are left to `read_matrix`, whose error names them.
        return Column("text", np.zeros(len(column), dtype=np.intp), (0.0,))
    times = None if is_category else _from_objects(cells)
    if times is not None:
        return Column(times.kind, times.values[codes])
    codes, labels = factorize(column)
    return Column("category" if is_category else "text", codes, tuple(labels))


def read_column(column: Any, zone: str | None = None) -> Column:
    """Read a column by its dtype. A time that has a zone is converted to `zone`, if given."""
    native = getattr(column, "dtype", None)
    if isinstance(native, np.dtype) and native.kind in "fiubMm" and not np.ma.is_masked(column):
        if native.kind in "Mm":
            return Column("time" if native.kind == "M" else "duration", days(np.asarray(column)))
        return Column("number", np.asarray(column, dtype=float))

    series = _series(column)
    dtype = None if series is None else series.dtype
    is_pandas = hasattr(column, "iloc")
    if dtype is not None and (dtype.is_numeric() or dtype == nw.Boolean) and dtype != nw.Decimal:
        if is_pandas:  # pandas' NA is not a float.
            return Column("number", column.to_numpy(dtype=float, na_value=np.nan))
        return Column("number", np.asarray(series.cast(nw.Float64).to_numpy(), dtype=float))
    if dtype == nw.Datetime and dtype.time_zone:
        zone = zone or dtype.time_zone
        local = series.dt.convert_time_zone(zone).to_list()
        naive = [None if is_missing(x) else x.replace(tzinfo=None) for x in local]
        return Column("time", days(np.array(naive, "datetime64[us]")), zone=zone)
    if dtype in (nw.Datetime, nw.Date, nw.Duration) and not is_pandas:
        return Column("duration" if dtype == nw.Duration else "time", days(series.to_numpy()))
    return _read_objects(column, is_category=dtype in (nw.Categorical, nw.Enum))
