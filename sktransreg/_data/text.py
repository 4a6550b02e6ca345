"""What a column of text spells: labels, numbers or dates. People save all three as text."""

import re
import unicodedata
from typing import Any

import numpy as np

from .._utils.alerts import warn
from .._utils.numerics import Array
from .cells import Column, days
from .zones import offset_seconds

# A column with at most this many labels, each in at least this many rows on average, may well
# be a category, whatever its labels spell.
_FEW_LABELS = 12
_MIN_ROWS_PER_LABEL = 4
# A column looks like dates, or numbers, if more than this share of its non-blank cells do.
_DATE_SHARE = 0.9
_NUMBER_SHARE = 0.5

_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", ".", "?"}
# A number as people write it, with any bound, currency, separators and unit: "<$1,200", "5 mg".
_NUMBER = re.compile(
    r"\(?[<>≤≥~]?=?\s*[-+−]?(?:[$€£¥₹]|[A-Z]{3} )?\s*-?[.,]?\d[\d,.'’\s]*(?:[eE][-+]?\d+)?\)?"
    r"\s*(?P<unit>[%+$€£¥]|[a-zA-Zµ°][a-zA-Z/²³]{0,5}[23]?)?"
)
# The label of a bin: "10-20", "5 to 9 years".
_RANGE = re.compile(r"[$€£]?\d[\d,.]*\s*(-|–|to)\s*[$€£]?\d[\d,.]*\D{0,8}")
# A date in ISO 8601, with any offset from UTC. A zone's name in brackets may follow the offset.
_ISO = re.compile(
    r"(?P<clock>\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?)\s*"
    r"(?:(?P<offset>[Zz]|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d){0,2})(?:\[[-+\w/]+\]| UTC)?)?"
)
# Characters that print as nothing: the soft hyphen, those of no width, and the byte order mark.
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u2060\ufeff]")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# A date in any common form: "3/4/2020", "2020-04", "3rd Apr 2020", "April 3, 2020 10:15".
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
    """The label as a number, NaN if it is blank, or None if it is other text."""
    try:
        return np.nan if _is_blank(label) else float(label)
    except ValueError:
        return None


def as_numbers(column: Column) -> tuple[Array, Array, Any]:
    """Parse a column of text as numbers.

    Returns the numbers (NaN where a cell is none), a mask of the cells that are neither numbers
    nor blank, and the first label of that kind.
    """
    parsed = list(map(_parsed, column.labels))
    unparsed = np.array([x is None for x in parsed])
    values = np.array([np.nan if x is None else x for x in parsed], dtype=float)
    return values[column.values], unparsed[column.values], column.labels[unparsed.argmax()]


def _iso_time(label: Any) -> tuple[np.datetime64, int | None] | None:
    """A label's time as it is written, and its offset in seconds. None unless it is ISO 8601."""
    if _is_blank(label):
        return np.datetime64("NaT", "us"), None
    match = _ISO.fullmatch(str(label).strip())
    if match is None or (match["offset"] and ":" not in match[0]):  # "2020-01-02-03" is a code.
        return None
    try:
        clock = np.datetime64(match["clock"], "us")
    except ValueError:
        return None
    return clock, offset_seconds(match["offset"] or "")


def first_non_iso(column: Column) -> Any:
    """The first label that is neither blank nor an ISO 8601 date, or None."""
    return next((label for label in column.labels if _iso_time(label) is None), None)


def as_iso_times(column: Column) -> Column | None:
    """The cells as times, or None unless each is blank or ISO 8601, which is unambiguous."""
    clocks, offsets = [], []
    for label in column.labels:
        if (time := _iso_time(label)) is None:
            return None
        clocks.append(time[0])
        offsets.append(time[1])
    local = np.array(clocks, "datetime64[us]")[column.values]
    instants = local - np.array(offsets, "timedelta64[s]")[column.values]
    return Column("time", days(local), instants=None if np.isnat(instants).all() else instants)


def _share(column: Column, matches: list[Any]) -> float:
    """The share of the non-blank cells that match. `matches` has an entry for each label."""
    filled = np.array([not _is_blank(x) for x in column.labels])[column.values]
    matched = np.array([bool(x) for x in matches])[column.values]
    return float(matched[filled].mean())


def _as_printed(text: str) -> str:
    return _INVISIBLE.sub("", unicodedata.normalize("NFC", text))


def _warn_of_near_twins(texts: list[str], name: str) -> None:
    """Warn of the first two labels that print alike, or differ only in case or spaces."""
    seen: dict[str, str] = {}
    for text in texts:
        bare = " ".join(_as_printed(text).split())
        # Short codes, such as the genotypes Aa and AA, may well differ in case alone.
        other = seen.setdefault(bare.casefold() if len(bare) > 2 else bare, text)
        if other == text:
            continue
        if _as_printed(other) == _as_printed(text):
            difference = f"print alike but differ in Unicode, such as {other!a} and {text!a}"
            remedy = "Normalise them to one form, and strip any invisible characters."
        else:
            difference = f"differ only in case or spaces, such as {other!r} and {text!r}"
            remedy = "If they are one, strip them and put them in one case."
        return warn(
            f"The column {name!r} has labels that {difference}. They are read as different levels.",
            remedy=remedy,
        )
    return None


def _finding_on_dates(column: Column, name: str, texts: list[str]) -> str:
    """What keeps a column that is mostly dates from being read as dates."""
    stray = next((text for text in texts if not _DATE.fullmatch(text.strip())), None)
    if stray is not None:
        return f"The column {name!r} is text that is mostly dates, but {stray!r} is not one"
    example = first_non_iso(column)
    if example is not None and any(map(_iso_time, texts)):
        return f"The column {name!r} is text with ISO dates, but {example!r} is not a valid one"
    return f"The column {name!r} is text that looks like dates, such as {texts[0]!r}"


def _warn_of_numbers_as_labels(name: str, texts: list[str], unparsed_example: Any) -> None:
    stray = next(
        (x for x in texts if _parsed(x) is None and not _NUMBER.fullmatch(x.strip())), None
    )
    if stray is None:
        finding = f"text that looks like numbers, such as {unparsed_example!r}"
        remedy = "Convert it to numbers, or to the category dtype if that is meant."
    else:
        finding = f"text that is mostly numbers, but {stray!r} is not one"
        remedy = "Make such cells missing and convert it to numbers, or use the category dtype."
    warn(f"The column {name!r} is {finding}. It is read as a category.", remedy=remedy)


def _unit_in_letters(match: re.Match[str] | None) -> str | None:
    """A number's unit if that is a word, such as "kg", and not a symbol, such as "%"."""
    unit = match["unit"] if match else None
    return unit.lower() if unit and unit[0].isalpha() else None


def _spells_numbers(column: Column, texts: list[str]) -> bool:
    """Whether most cells are numbers with separators, a sign or one unit, and none is a range."""
    matches = [_NUMBER.fullmatch(str(x).strip()) for x in column.labels]
    units = set(map(_unit_in_letters, matches)) - {None}
    # Several units, as in "1st" and "2nd", or a few values with one, such as doses, are labels.
    if len(units) > 1 or (units and len(texts) <= _FEW_LABELS):
        matches = [None if _unit_in_letters(match) else match for match in matches]
    has_range = any(_RANGE.fullmatch(text.strip()) for text in texts)
    return _share(column, matches) > _NUMBER_SHARE and not has_range


def _holds_whole_lines(name: str, texts: list[str]) -> bool:
    """Whether the column's name and all its cells hold a file's separator."""
    name_is_header = re.search(r"[;\t|].*[;\t|]|\w[;\t]\w", name) is not None
    return name_is_header and all(re.search(r"[;\t|]", text) for text in texts)


def interpreted(column: Column, name: str, strict: bool) -> Column | None:
    """A column of text as the numbers, times or category that it spells.

    None leaves the column to `read_matrix`, whose error names any cell that is not a number.
    With `strict`, many different numbers or dates are never taken as labels.
    """
    texts = [x for x in column.labels if isinstance(x, str) and not _is_blank(x)]
    if not any(isinstance(x, str) for x in column.labels):
        return None
    numbers, unparsed, example = as_numbers(column)
    if not unparsed.any() and not np.isnan(numbers).all():
        warn(
            f"The column {name!r} is text that spells numbers, and is read as numbers.",
            remedy="Give it a numeric dtype, or the category dtype if they are codes.",
        )
        return Column("number", numbers)
    if not texts:
        return Column("category", column.values, column.labels)
    few_labels = len(column.labels) <= min(_FEW_LABELS, len(column.values) / _MIN_ROWS_PER_LABEL)
    if not few_labels and (times := as_iso_times(column)) is not None:
        return times
    date_matches = [_DATE.fullmatch(str(x).strip()) for x in column.labels]
    if _share(column, date_matches) > _DATE_SHARE:
        finding = _finding_on_dates(column, name, texts)
        remedy = "Parse it to a date dtype, or give it the category dtype if they are labels."
        if strict and not few_labels:
            raise ValueError(f"{finding}. {remedy}")
        warn(f"{finding}. It is read as a category.", remedy=remedy)
    elif _spells_numbers(column, texts):
        if strict and not few_labels:
            return None
        _warn_of_numbers_as_labels(name, texts, example)
    elif _holds_whole_lines(name, texts):
        raise ValueError(
            f"The column {name!r} holds whole lines of a file. Read the file again with its own "
            "separator, such as sep=';'."
        )
    else:
        _warn_of_near_twins(texts, name)
    return Column("category", column.values, column.labels)
