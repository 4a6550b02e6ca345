"""A frame's text and category columns, as codes beside its numbers."""

import re
from collections.abc import Collection, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array
from .columns import Columns
from .inputs import is_missing, read_matrix, refuse_dates

# Each category's labels, by the position of its column. None is the missing label.
Levels = dict[int, tuple[Any, ...]]
_CATEGORY_DTYPES = ("cat", "enum", "dictionary")
_NUMBER_DTYPES = ("float", "int", "uint", "bool", "double", "sparse", "decimal")
_SPELLED = re.compile(r"\s*[<>≤≥~]?=?\s*[-+]?[$€£]?\s*\.?\d[\d,.' ]*(e[-+]?\d+)?\s*[%+]?\s*", re.I)


def label_of(cell: Any) -> Any:
    """A plain Python value that stands for the cell, in any container and after pickling."""
    if isinstance(cell, np.generic) and not isinstance(cell, np.datetime64 | np.timedelta64):
        cell = cell.item()
    if np.ndim(cell) == 0 and is_missing(cell):
        return None
    if type(cell) in (str, int, float, bool):
        return cell
    return float(cell) if isinstance(cell, Real | Decimal) else str(cell)


def factorize(column: Any) -> tuple[Array, list[Any]]:
    """Each cell's position among the distinct labels, and those labels in their own order."""
    if hasattr(column, "iloc"):
        try:
            codes, cells = column.factorize(use_na_sentinel=False)
        except (
            TypeError
        ):  # Cells such as lists are left to the reader of numbers, which names them.
            return np.zeros(len(column), dtype=np.intp), [0.0]
    else:
        items = column.to_pylist() if hasattr(column, "to_pylist") else list(column)
        cells = {x: i for i, x in enumerate(dict.fromkeys(items))}
        codes = np.fromiter(map(cells.__getitem__, items), np.intp, len(items))
    labels = list(map(label_of, cells))
    declared: Any = getattr(column.dtype, "categories", None) if hasattr(column, "dtype") else None
    if not hasattr(declared, "__len__") or str(column.dtype) == "Categorical":
        declared = sorted({*labels} - {None}, key=lambda x: (isinstance(x, str), x))
    present = set(labels)
    ordered = [x for x in dict.fromkeys([*map(label_of, declared), None]) if x in present]
    return _positions(labels, ordered)[codes], ordered


def _positions(labels: list[Any], levels: Collection[Any]) -> Array:
    known = {level: i for i, level in enumerate(levels)}
    return np.array([known.get(label, -1) for label in labels], dtype=np.intp)


def _dtype(column: Any) -> str:
    return str(getattr(column, "dtype", getattr(column, "type", "object"))).lower()


def _parses(label: Any) -> bool:
    try:
        float(label)
    except ValueError:
        return False
    return True


def _is_category(column: Any, name: str, codes: Array, labels: list[Any], strict: bool) -> bool:
    """Whether a column that is not of a numeric dtype holds labels, and not numbers in disguise."""
    present, typed = (
        [x for x in labels if x is not None],
        _dtype(column).startswith(_CATEGORY_DTYPES),
    )
    if not any(isinstance(x, str) for x in present):
        if typed and len(present) >= max(0.9 * len(codes), 20):
            warn(
                f"The category {name!r} has a different number in nearly every row, so it is read "
                "as numbers.",
                remedy="Drop it if it names the rows, or else give it a numeric dtype.",
            )
        return typed and len(present) <= max(0.6 * len(codes), 20)
    if not typed and all(map(_parses, present)):
        warn(
            f"The column {name!r} is text that spells numbers, and is read as numbers.",
            remedy="Give it a numeric dtype, or the category dtype if they are codes.",
        )
        return False
    spelled = np.array([isinstance(x, Real) or bool(_SPELLED.fullmatch(x or "")) for x in labels])
    count = np.array([x is not None for x in labels])[codes].sum()
    few = len(present) <= min(12, len(codes) / 4)
    if spelled[codes].sum() <= count / 2 or (typed and len(present) <= len(codes) / 4):
        return True
    if strict and not few:
        return False  # The reader of numbers names the first cell that is not one.
    odd = (
        next(x for x in present if not _parses(x)) if not all(map(_parses, present)) else present[0]
    )
    warn(
        f"The column {name!r} is text that looks like numbers, such as {odd!r}, and is read as a "
        "category.",
        remedy="Convert it to numbers, or to the category dtype if that is meant.",
    )
    return True


def find_levels(X: Any, declared: Collection[int] | None, strict: bool) -> Levels:
    """The categories: text, and the `declared` columns or else those of a category dtype.

    With `strict`, text that looks like many different numbers is not taken as one.
    """
    if not (declared or hasattr(X, "columns")):
        return {}
    dtypes = getattr(X, "dtypes", None)
    if (
        not declared
        and dtypes is not None
        and all(str(x).lower().startswith(_NUMBER_DTYPES) for x in dtypes)
    ):
        return {}
    columns, levels = Columns(X), {}
    refuse_dates(columns.X if columns.framed else X, "X")
    for j, name in enumerate(columns.names):
        named = j in (declared or ())
        if named or (columns.framed and not _dtype(columns[j]).startswith(_NUMBER_DTYPES)):
            codes, labels = factorize(columns[j])
            wanted = declared is None or any(isinstance(x, str) for x in labels)
            if named or (wanted and _is_category(columns[j], name, codes, labels, strict)):
                levels[j] = tuple(labels)
    return levels


def codes_of(column: Any, levels: Collection[Any]) -> Array:
    """Each cell's position among the levels, or -1 if it is new."""
    codes, labels = factorize(column)
    return _positions(labels, levels)[codes]


def without_stray_text(X: Any, levels: Collection[int]) -> Any:
    """A frame whose columns of numbers have a missing value in place of a few cells of text."""
    for j, name in enumerate((columns := Columns(X)).names):
        if j not in levels and not _dtype(columns[j]).startswith(_NUMBER_DTYPES):
            codes, labels = factorize(columns[j])
            stray = np.array([x is not None and not _parses(x) for x in labels])
            if 0 < stray[codes].mean() <= 0.5:
                warn(
                    f"The column {name!r} was fitted as numbers, so text such as "
                    f"{labels[stray.argmax()]!r} is read as missing.",
                    remedy="Convert it to numbers, or fit it with the category dtype.",
                )
                values = [np.nan if x is None or not _parses(x) else float(x) for x in labels]
                columns = Columns(columns.replaced(j, np.array(values)[codes]))
    return columns.X


def read_coded(X: Any, levels: Mapping[int, Collection[Any]], estimator: Any) -> Array:
    """X as a matrix, with codes for its categories."""
    if not levels:
        return read_matrix(X, estimator)
    columns = Columns(X)
    numeric = [j for j in range(len(columns.names)) if j not in levels]
    matrix = np.empty((columns.length, len(columns.names)))
    if not columns.length:
        raise ValueError("Found array with 0 sample(s) in X, while a minimum of 1 is required.")
    if numeric:
        matrix[:, numeric] = read_matrix(columns.selected(numeric), estimator)
    for j in levels.keys() & range(len(columns.names)):
        matrix[:, j] = codes_of(columns[j], levels[j])
    return matrix
