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
    found = nw.from_native(column, series_only=True, pass_through=True)
    return found if isinstance(found, nw.Series) else None


def _distinct(column: Any) -> tuple[Array, list[Any]]:
    """Each cell's position among the distinct cells, and those."""
    if hasattr(column, "factorize"):  # pandas does this far faster than a dict.
        codes, cells = column.factorize(use_na_sentinel=False)
        return codes, list(cells)
    items = list(column) if (series := _series(column)) is None else series.to_list()
    places = {x: i for i, x in enumerate(dict.fromkeys(items))}
    return np.fromiter(map(places.__getitem__, items), np.intp, len(items)), list(places)


def factorize(column: Any) -> tuple[Array, list[Any]]:
    """Each cell's position among the distinct labels, and those labels in their own order."""
    codes, cells = _distinct(column)
    labels = list(map(label_of, cells))
    declared: Any = getattr(getattr(column, "dtype", None), "categories", None)
    if not hasattr(declared, "__len__") or str(column.dtype) == "Categorical":
        declared = sorted({*labels} - {None}, key=lambda x: (isinstance(x, str), x))
    levels = list(dict.fromkeys([*map(label_of, declared), None]))
    present, places = np.unique(positions(labels, levels), return_inverse=True)
    return places[codes], [levels[i] for i in present]


def _plain_bin(label: Any) -> Any:
    """A bin's label, whether its edges were whole numbers or floats."""
    binned = isinstance(label, str) and label.startswith(("(", "["))
    return re.sub(r"(?<=\d)\.0(?!\d)", "", label) if binned else label


def positions(labels: Collection[Any], levels: Collection[Any]) -> Array:
    """Each label's place among the levels, or -1 if it is new."""
    known = {level: i for i, level in enumerate(levels)}
    found = [known.get(label, -1) for label in labels]
    if -1 in found:
        known = {_plain_bin(level): i for level, i in known.items()}
        found = [
            i if i >= 0 else known.get(_plain_bin(x), -1)
            for i, x in zip(found, labels, strict=True)
        ]
    return np.array(found, dtype=np.intp)


def days(values: Array) -> Array:
    """From NumPy's times or durations."""
    unit = "datetime64[us]" if values.dtype.kind == "M" else "timedelta64[us]"
    return values.astype(unit).view("timedelta64[us]") / _DAY


def as_times(values: Array) -> Array:
    """From days, to the nearest second."""
    return (np.asarray(values) * 86_400).round().astype("timedelta64[s]") + np.datetime64(0, "s")


def _from_objects(cells: list[Any]) -> tuple[Kind, Array] | None:
    """Python's own dates, times of day and durations, if the cells are those."""
    cells = [x.to_timestamp() if type(x).__name__ == "Period" else x for x in cells]
    present = [x for x in cells if np.ndim(x) or not is_missing(x)]
    if present and all(isinstance(x, dt.date | np.datetime64) for x in present):
        cells = [x.replace(tzinfo=None) if getattr(x, "tzinfo", None) else x for x in cells]
        return "time", days(
            np.array([None if is_missing(x) else x for x in cells], "datetime64[us]")
        )
    if present and all(isinstance(x, dt.time | dt.timedelta | np.timedelta64) for x in present):
        cells = [
            dt.datetime.combine(dt.date.min, x, None) - dt.datetime.min
            if isinstance(x, dt.time)
            else x
            for x in cells
        ]
        return "duration", days(
            np.array([None if is_missing(x) else x for x in cells], "timedelta64[us]")
        )
    return None


def read_column(column: Any, zone: str | None = None) -> Column:
    """A time with a zone is read on the clock of `zone`, or else of its own."""
    plain = getattr(column, "dtype", None)
    if isinstance(plain, np.dtype) and plain.kind in "fiubMm" and not np.ma.is_masked(column):
        if plain.kind in "Mm":
            return Column("time" if plain.kind == "M" else "duration", days(np.asarray(column)))
        return Column("number", np.asarray(column, dtype=float))
    dtype = None if (series := _series(column)) is None else series.dtype
    if dtype is not None and (dtype.is_numeric() or dtype == nw.Boolean) and dtype != nw.Decimal:
        if hasattr(column, "iloc"):  # pandas' own missing value is no float.
            return Column("number", column.to_numpy(dtype=float, na_value=np.nan))
        return Column("number", np.asarray(series.cast(nw.Float64).to_numpy(), dtype=float))
    if dtype == nw.Datetime and dtype.time_zone:
        zone = zone or dtype.time_zone
        local = series.dt.convert_time_zone(zone).to_list()
        naive = [None if is_missing(x) else x.replace(tzinfo=None) for x in local]
        return Column("time", days(np.array(naive, "datetime64[us]")), zone=zone)
    if dtype in (nw.Datetime, nw.Date, nw.Duration) and not hasattr(column, "iloc"):
        return Column("duration" if dtype == nw.Duration else "time", days(series.to_numpy()))
    typed = dtype in (nw.Categorical, nw.Enum)
    try:
        codes, cells = _distinct(column)
    except TypeError:  # Cells such as lists are left to the reader of numbers, which names them.
        return Column("text", np.zeros(len(column), dtype=np.intp), (0.0,))
    if not typed and (found := _from_objects(cells)) is not None:
        return Column(found[0], found[1][codes])
    codes, labels = factorize(column)
    return Column("category" if typed else "text", codes, tuple(labels))
