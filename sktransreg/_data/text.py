"""What a column of text spells: labels, numbers or dates. People save all three as text."""

import re
from typing import Any

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array
from .cells import Column, days

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "?"}
_NUMBER = re.compile(
    r"\(?[<>≤≥~]?=?\s*[-+−]?(?:[$€£¥₹]|[A-Z]{3} )?\s*-?[.,]?\d[\d,.'’\s]*(?:[eE][-+]?\d+)?\)?"
    r"\s*(?P<unit>[%+$€£¥]|[a-zA-Zµ°][a-zA-Z/²³]{0,5}[23]?)?"
)
_RANGE = re.compile(r"[$€£]?\d[\d,.]*\s*(-|–|to)\s*[$€£]?\d[\d,.]*\D{0,8}")
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)\s*(?:Z|UTC|[-+]\d\d:?\d\d)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:[a-z]{{3,9}},? )?(?:\d{{1,4}}([-/.])\d\d?\1\d{{1,4}}"
    r"|(?:19|20)\d\d[-/](?:0[1-9]|1[0-2])(?!\d)"
    rf"|\d\d?(?:st|nd|rd|th)?[-. ]*{_MONTH}[-, ]*\d{{2,4}}"
    rf"|{_MONTH}[- ](?:\d\d?(?:st|nd|rd|th)?,? )?\d{{4}})"
    r"(?:[T, ]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)


def _is_blank(label: Any) -> bool:
    return label is None or (isinstance(label, str) and label.strip().lower() in _BLANKS)


def _parsed(label: Any) -> float | None:
    try:
        return np.nan if _is_blank(label) else float(label)
    except ValueError:
        return None


def as_numbers(column: Column) -> tuple[Array, Array, Any]:
    """The cells as numbers, with NaN for a blank; which are neither; and the first such label."""
    parsed = list(map(_parsed, column.labels))
    stray = np.array([x is None for x in parsed])
    values = np.array([np.nan if x is None else x for x in parsed], dtype=float)
    return values[column.values], stray[column.values], column.labels[stray.argmax()]


def as_days(column: Column) -> Array | None:
    """If every cell is blank or a date in ISO 8601, which no one could read in two ways."""
    texts = [None if _is_blank(x) else str(x).strip() for x in column.labels]
    found = [_ISO.fullmatch(x or "") for x in texts]
    if any(text and not match for text, match in zip(texts, found, strict=True)):
        return None
    try:
        return days(np.array([x[1] if x else None for x in found], "datetime64[us]"))[column.values]
    except ValueError:
        return None


def _share(column: Column, matches: list[Any]) -> float:
    """Of the cells that are not blank."""
    filled = np.array([not _is_blank(x) for x in column.labels])[column.values]
    return float(np.array([bool(x) for x in matches])[column.values][filled].mean())


def _warn_of_near_twins(texts: list[str], name: str) -> None:
    seen: dict[str, str] = {}
    for text in texts:
        bare = " ".join(text.split())
        # Short codes, such as the genotypes Aa and AA, may well differ in case alone.
        other = seen.setdefault(bare.casefold() if len(bare) > 2 else bare, text)
        if other != text:
            return warn(
                f"The column {name!r} has labels that differ only in case or spaces, such as "
                f"{other!r} and {text!r}. They are read as different levels.",
                remedy="If they are one, strip them and put them in one case.",
            )
    return None


def _spells_numbers(column: Column, texts: list[str]) -> bool:
    """Whether most cells are numbers with separators, a sign or one unit, and none is a range."""
    found = [_NUMBER.fullmatch(str(x).strip()) for x in column.labels]
    units = {x["unit"].lower() for x in found if x and x["unit"] and x["unit"][0].isalpha()}
    if len(units) > 1 or (units and len(texts) <= 12):  # Such as "1st" and "2nd", or a few doses.
        found = [x and not (x["unit"] or " ")[0].isalpha() for x in found]  # type: ignore[misc]
    return _share(column, found) > 0.5 and not any(_RANGE.fullmatch(x.strip()) for x in texts)


def interpreted(column: Column, name: str, strict: bool) -> Column | None:
    """A column of text as what it spells. None is for the reader of numbers, which names any cell
    that is not one. With `strict`, many different numbers or dates are never taken as labels."""
    texts = [x for x in column.labels if isinstance(x, str) and not _is_blank(x)]
    if not any(isinstance(x, str) for x in column.labels):
        return None
    numbers, stray, odd = as_numbers(column)
    if not stray.any() and not np.isnan(numbers).all():
        warn(
            f"The column {name!r} is text that spells numbers, and is read as numbers.",
            remedy="Give it a numeric dtype, or the category dtype if they are codes.",
        )
        return Column("number", numbers)
    if not texts:
        return Column("category", column.values, column.labels)
    few = len(column.labels) <= min(12, len(column.values) / 4)
    if not few and (times := as_days(column)) is not None:
        if not strict:
            warn(
                f"The column {name!r} is text that spells dates, and is read as dates.",
                remedy="Give it a date dtype, or the category dtype if they are labels.",
            )
        return Column("time", times)
    if _share(column, [_DATE.fullmatch(str(x).strip()) for x in column.labels]) > 0.9:
        finding = f"The column {name!r} is text that looks like dates, such as {texts[0]!r}"
        remedy = "Parse it to a date dtype, or give it the category dtype if they are labels."
        if strict and not few:
            raise ValueError(f"{finding}. {remedy}")
        warn(f"{finding}, and is read as a category.", remedy=remedy)
    elif _spells_numbers(column, texts):
        if strict and not few:
            return None
        warn(
            f"The column {name!r} is text that looks like numbers, such as {odd!r}, and is read "
            "as a category.",
            remedy="Convert it to numbers, or to the category dtype if that is meant.",
        )
    elif re.search(r"[;\t|].*[;\t|]|\w[;\t]\w", name) and all(
        re.search(r"[;\t|]", x) for x in texts
    ):
        raise ValueError(
            f"The column {name!r} holds whole lines of a file. Read the file again with its own "
            "separator, such as sep=';'."
        )
    else:
        _warn_of_near_twins(texts, name)
    return Column("category", column.values, column.labels)
