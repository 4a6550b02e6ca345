"""Warnings that point at the caller's line, and that a worker can hold back without a race.

`warnings.catch_warnings` changes state that all threads share, so nothing in a worker may use it.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from .numerics import Array

# Stands in a finding for the rows that it concerns.
ROWS = "<rows>"
_LIBRARIES = {"sktransreg", "sklearn", "joblib", "contextlib"}


@dataclass(frozen=True)
class Alert:
    """Trouble as a value. A caller that knows better can pick by `cause`, and change `remedy`."""

    finding: str
    category: type[Warning] = UserWarning
    remedy: str = ""
    cause: Literal["", "unseen", "infinite", "search", "digits", "tail", "follow-up"] = ""
    rows: str = ""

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
        (alert if rows is None else replace(alert, rows=which_rows(rows))).emit()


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
        alert.emit()


def which_rows(mask: Array) -> str:
    """Such as "2 of 9 rows (0, 4)"."""
    rows = np.flatnonzero(mask)
    if len(rows) == len(mask):
        return "this row" if len(mask) == 1 else f"all {len(mask)} rows"
    listed = ", ".join(map(str, rows[:5].tolist())) + (", ..." if len(rows) > 5 else "")
    return f"{len(rows)} of {len(mask)} rows ({listed})"
