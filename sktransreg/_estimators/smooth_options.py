"""The smooth model's arguments that name columns, checked against the fit's schema."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._data import checks
from .._data.calendar import NUMBERED_DAYS, TIME_OF_MONTH
from .._data.schema import Schema
from .._models.smooth.selection.designs import Interactions
from .._models.smooth.terms.learning import ColumnKind
from .._utils.alerts import which_rows
from .._utils.limits import MAX_SMOOTH_PAIRS, require_within
from .._utils.numerics import Array

# Dates within so many days are at the same time of the month, as a first working day is.
_SAME_TIME_OF_MONTH = 4.0


def pairs_of(given: Any, schema: Schema) -> Interactions:
    """Either "auto", or the pairs of columns. A date stands for its trend and its cycles."""
    if given is None or isinstance(given, str):
        return checks.choice(given, "interactions, if not a list of pairs,", ("auto", None)) or ()
    pairs = [
        checks.columns(pair, "interactions", schema.names, schema.named)
        if np.iterable(pair) and not isinstance(pair, str)
        else ()
        for pair in (given if np.iterable(given) else [given])
    ]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError(
            "interactions must be 'auto', None, or pairs of columns such as [('age', 'sex')]; got "
            f"{given!r}."
        )
    remedy = "Use interactions='auto'."
    require_within(len(pairs), MAX_SMOOTH_PAIRS, "The number of interactions", remedy)

    def with_cycles(j: int) -> list[int]:
        return schema.calendar.with_cycles([j], len(schema.names))

    return [(i, j) for a, b in pairs for i in with_cycles(a) for j in with_cycles(b)]


def _numeric(name: Any, argument: str, schema: Schema) -> int:
    j = checks.column(name, argument, schema.names, schema.named)
    if j in schema.levels or j in schema.calendar.times:
        raise ValueError(f"{argument} takes columns of numbers, and {schema.names[j]!r} is none.")
    return j


def _periods(given: Any, schema: Schema) -> dict[int, float]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ValueError(
            "cyclic_features must be a dict from columns to their periods, such as {'hour': 24}; "
            f"got {given!r}."
        )
    for name, period in given.items():
        if not (isinstance(period, Real) and 0 < float(period) < np.inf):
            raise ValueError(f"The period of {name!r} must be a positive number; got {period!r}.")
    return {_numeric(name, "cyclic_features", schema): float(x) for name, x in given.items()}


def _directions(given: Any, schema: Schema) -> dict[int, int]:
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        if np.shape(given) != (len(schema.names),):
            raise ValueError(
                "monotonic_cst must be a dict such as {'area': 1}, or have an entry for each of "
                f"the {len(schema.names)} columns; got {given!r}."
            )
        given = dict(enumerate(given))
    if wrong := [x for x in given.values() if x not in (-1, 0, 1)]:
        raise ValueError(f"monotonic_cst takes 1 (rising), -1 (falling) and 0; got {wrong[0]!r}.")
    return {_numeric(name, "monotonic_cst", schema): int(x) for name, x in given.items() if x}


def column_kinds(cyclic_features: Any, monotonic_cst: Any, schema: Schema) -> list[ColumnKind]:
    """Of the user's columns, and then of their dates' cycles."""
    periods = _periods(cyclic_features, schema)
    directions = _directions(monotonic_cst, schema)
    if both := periods.keys() & directions.keys():
        raise ValueError(f"{schema.names[min(both)]!r} cannot be both cyclic and monotone.")
    calendar = schema.calendar
    kinds = [
        ColumnKind(
            j in schema.levels, periods.get(j, 0.0), j in calendar.times, directions.get(j, 0)
        )
        for j in range(len(schema.names))
    ]
    return kinds + [_cycle_kind(j, cycle) for j, cycle in calendar.cycles]


def _cycle_kind(date_column: int, cycle: str) -> ColumnKind:
    if cycle in NUMBERED_DAYS:
        return ColumnKind(date_column=date_column)
    if cycle == TIME_OF_MONTH:
        return ColumnKind(margin=_SAME_TIME_OF_MONTH)
    return ColumnKind(categorical=True) if cycle == "day of week" else ColumnKind(period=1.0)


def exposure_column(given: Any, schema: Schema) -> int | None:
    return None if given is None else _numeric(given, "exposure", schema)


def require_exposure(values: Array, name: str, skipped: Array | bool = False) -> None:
    if (bad := ~(values > 0) & np.logical_not(skipped)).any():
        raise ValueError(
            f"The exposure {name!r} must be positive, but it is zero, negative or missing in "
            f"{which_rows(bad)}. Drop those rows, or correct them."
        )
