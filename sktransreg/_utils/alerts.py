"""Warnings that point at the caller's line, and that a worker can hold back without a race.

`warnings.catch_warnings` changes state that all threads share, so nothing in a worker may use it.
"""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from .numerics import Array

Alert = tuple[str, type[Warning]]

_LIBRARIES = {"sktransreg", "sklearn", "joblib", "contextlib"}
_collector: ContextVar[list[Alert] | None] = ContextVar("collector", default=None)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    if (alerts := _collector.get()) is not None:
        alerts.append((message, category))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def collected() -> Iterator[list[Alert]]:
    """Gather this thread's warnings from `warn` in a list, and do not raise them."""
    alerts: list[Alert] = []
    token = _collector.set(alerts)
    try:
        yield alerts
    finally:
        _collector.reset(token)


def which_rows(mask: Array) -> str:
    """Such as "2 of 9 rows (0, 4)"."""
    rows = np.flatnonzero(mask)
    if len(rows) == len(mask):
        return "this row" if len(mask) == 1 else f"all {len(mask)} rows"
    listed = ", ".join(map(str, rows[:5].tolist())) + ", ..." * (len(rows) > 5)
    return f"{len(rows)} of {len(mask)} rows ({listed})"
