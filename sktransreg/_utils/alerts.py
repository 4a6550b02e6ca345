"""Warnings that point at the caller's line, and that a worker can hold back without a race.

`warnings.catch_warnings` changes state that all threads share, so nothing in a worker may use it.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from .numerics import Array

# Stands in a finding for the rows that it concerns.
ROWS = "<rows>"
# Likewise, for the figures of one answer, which `in_table_rows` finds in the whole table.
TABLE_ROWS = f"{ROWS} of the table"
_LIBRARIES = {"sktransreg", "sklearn", "joblib", "contextlib"}


@dataclass(frozen=True)
class Alert:
    """Trouble as a value. A caller that knows better can pick by `cause`, and change `remedy`."""

    finding: str
    category: type[Warning] = UserWarning
    remedy: str = ""
    cause: Literal["", "unseen", "infinite", "search", "digits", "tail", "follow-up", "zone"] = ""
    rows: str = ""
    # The positions of the rows that `rows` describes.
    positions: Array | None = field(default=None, compare=False)
    # Whether those are positions in a table of several answers.
    in_table: bool = False

    def emit(self) -> None:
        if (alerts := _collector.get()) is not None:
            return alerts.append(self)
        frame = sys._getframe()
        level = 1
        while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
            frame = frame.f_back
            level = level + 1
        message = f"{self.finding.replace(ROWS, self.rows or ROWS, 1)} {self.remedy}".strip()
        warnings.warn(message, self.category, stacklevel=level)


_collector: ContextVar[list[Alert] | None] = ContextVar("collector", default=None)


def warn(finding: str, *details: Any, rows: Array | None = None, **more: Any) -> None:
    """Emit an `Alert`. Given the mask `rows`, do so only if it marks any."""
    if rows is None or rows.any():
        alert = Alert(finding, *details, **more)
        if rows is not None:
            alert = replace(alert, rows=which_rows(rows), positions=np.flatnonzero(rows))
        alert.emit()


@contextmanager
def collected() -> Iterator[list[Alert]]:
    """Gather this thread's warnings from `warn` in a list, and do not raise them."""
    alerts: list[Alert] = []
    token = _collector.set(alerts)
    try:
        yield alerts
    finally:
        _collector.reset(token)


@contextmanager
def each_warning_once(*skipped: str) -> Iterator[None]:
    """One warning of each kind, for work that repeats over levels or columns."""
    with collected() as alerts:
        yield
    kinds = {(x.category, x.cause, x.remedy): x for x in alerts[::-1] if x.cause not in skipped}
    for alert in reversed(kinds.values()):
        if alert.in_table:
            alike: Any = [x.positions for x in alerts if x.in_table and x.finding == alert.finding]
            alert = _at_table_rows(alert, np.unique(np.concatenate(alike)))
        alert.emit()


@contextmanager
def without_repeats(*skipped: str) -> Iterator[None]:
    """Each distinct warning once, for the parts of a model that read the same rows."""
    try:
        with collected() as alerts:
            yield
    finally:  # A warning may explain the error that follows it.
        for alert in dict.fromkeys(alerts):
            if alert.cause not in skipped:
                alert.emit()


@contextmanager
def in_table_rows(first: int, step: int) -> Iterator[None]:
    """Name rows as the table has them, where one answer's figure i is row first + i · step."""
    with collected() as alerts:
        yield
    for alert in alerts:
        if TABLE_ROWS in alert.finding and alert.positions is not None and not alert.in_table:
            alert = _at_table_rows(alert, first + step * alert.positions)
        alert.emit()


def _at_table_rows(alert: Alert, positions: Array) -> Alert:
    rows = f"{'row' if len(positions) == 1 else 'rows'} {_listed(positions)}"
    return replace(alert, rows=rows, positions=positions, in_table=True)


def _listed(positions: Array) -> str:
    return ", ".join(map(str, positions[:5].tolist())) + (", ..." if len(positions) > 5 else "")


def which_rows(mask: Array) -> str:
    """Such as "2 of 9 rows (0, 4)"."""
    rows = np.flatnonzero(mask)
    if len(rows) == len(mask):
        return "this row" if len(mask) == 1 else f"all {len(mask)} rows"
    return f"{len(rows)} of {len(mask)} rows ({_listed(rows)})"
