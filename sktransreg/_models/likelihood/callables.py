"""Calls to a user's mean and variance functions."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._utils.numerics import Array


def call_user(function: Callable[..., Any], role: str, n_rows: int, *arguments: Array) -> Array:
    """Call a user's function on copies that it may spoil, and check the shape of its result."""
    result = function(*(argument.copy() for argument in arguments))
    try:
        values = np.asarray(result, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{_label(function, role)} must return numbers: {error}") from error
    if values.shape != (n_rows,) or result is None:
        raise ValueError(
            f"{_label(function, role)} must return one value a row, of shape ({n_rows},); "
            f"it returned shape {values.shape}."
        )
    return values


def check_user(function: Callable[..., Any], role: str, values: Array, advice: str) -> None:
    """Raise if a user's function gave values that are not finite."""
    bad = np.flatnonzero(~np.isfinite(values))
    if bad.size:
        what = "NaN or infinity" if role == "mean_function" else "NaN, infinity or a value ≤ 0"
        raise ValueError(
            f"{_label(function, role)} returned {what} for {bad.size} of {len(values)} rows, "
            f"first at row {bad[0]}. {advice}"
        )


def _label(function: Callable[..., Any], role: str) -> str:
    return f"The {role} {getattr(function, '__name__', None) or repr(function)!r}"
