"""Censored targets, as users give them and as the fitters take them."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.containers import eager
from .._utils.numerics import Array
from .cells import factorize
from .censoring import stand_ins
from .inputs import is_censored, read_vector, require_length

_FIELDS = ("lower", "upper", "entry")


def censored(
    y: ArrayLike,
    *,
    left: ArrayLike | None = None,
    right: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    cause: ArrayLike | None = None,
) -> Array:
    """Mark the values of y that are only limits.

    `SmoothTransformedRegressor`, `GeneralTransformedRegressor` and `CompetingRisksRegressor` take
    the result as y.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        The values, with its limit for each censored row.
    left : array-like of bool, default=None
        True where the truth is below y, as for a non-detect.
    right : array-like of bool, default=None
        True where the truth is above y, as for a unit that is still running. This is the opposite
        of an event indicator.
    entry : float or array-like of shape (n_samples,), default=None
        Late entry, or left truncation: each row was seen only because its y exceeds this, as a
        resident's age at death exceeds that on arrival. -inf, or the start of y's domain, is none.
    cause : array-like of shape (n_samples,), default=None
        Labels of any kind for why each row ended, for `CompetingRisksRegressor`. That of a running
        row is ignored.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields `lower`, `upper` and any `entry` and `cause`, which
        pipelines and cross-validation can slice.

    Examples
    --------
    >>> from sktransreg import censored
    >>> censored([3.0, 8.0], right=[False, True]).tolist()
    [(3.0, 3.0), (8.0, inf)]
    """
    values = read_vector(y, "y")
    below = _mask(left, "left", len(values))
    above = _mask(right, "right", len(values))
    both = np.flatnonzero(below & above)
    if both.size:
        raise ValueError(
            f"{both.size} row(s) are marked both left and right, the first at row {both[0]}. "
            "For a y between two limits, use interval_censored."
        )
    target = interval_censored(
        np.where(below, -np.inf, values), np.where(above, np.inf, values), entry=entry
    )
    return target if cause is None else _with_causes(target, eager(cause))


def _with_causes(target: Array, cause: Any) -> Array:
    """The target with one more field: each ended row's label, and None for a running row."""
    if np.ndim(cause) != 1 or len(cause) != len(target):
        raise ValueError(
            f"cause must have a label for each of the {len(target)} rows of y; got shape "
            f"{np.shape(cause)}."
        )
    if (target["lower"] == -np.inf).any():
        raise ValueError(
            "A left-censored row does not say how long it was at risk of the other causes, so "
            "cause cannot go with left. Give such rows a time, or leave cause out."
        )
    codes, labels = factorize(cause)
    is_running = target["upper"] == np.inf
    unlabelled = np.flatnonzero(~is_running & np.array([x is None for x in labels])[codes])
    if unlabelled.size:
        raise ValueError(
            f"{unlabelled.size} row(s) have ended but have no cause, the first at row "
            f"{unlabelled[0]}. Mark running rows with right=, and label an unknown cause as such."
        )
    result = np.empty(len(target), [*target.dtype.descr, ("cause", object)])
    for name in target.dtype.names or ():
        result[name] = target[name]
    result["cause"] = np.array([*labels, None], dtype=object)[np.where(is_running, -1, codes)]
    return result


def has_causes(y: Any) -> bool:
    return is_censored(y) and y.dtype.names[-1] == "cause"


def read_causes(y: Any) -> tuple[Array, list[Any]]:
    """The position of each row's cause, or -1 if it is running, and the causes' sorted labels."""
    codes, labels = factorize(y["cause"])
    causes = [label for label in labels if label is not None]  # None comes last.
    return np.where(codes < len(causes), codes, -1), causes


def interval_censored(
    lower: ArrayLike, upper: ArrayLike, *, entry: ArrayLike | None = None
) -> Array:
    """Give each y as the two ends that it lies between.

    `SmoothTransformedRegressor` and `GeneralTransformedRegressor` take the result as y.

    Parameters
    ----------
    lower, upper : array-like of shape (n_samples,)
        The ends. Equal ends are an exact y. -inf and inf, or the ends of y's domain, are open.
    entry : float or array-like of shape (n_samples,), default=None
        Late entry, as in `censored`.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array, as from `censored`.

    Examples
    --------
    >>> from sktransreg import interval_censored
    >>> interval_censored([1, 4], [2, 4])["upper"]
    array([2., 4.])
    """
    ends = []
    for values, name, open_end in ((lower, "lower", "-inf"), (upper, "upper", "inf")):
        try:
            ends.append(read_vector(values, name, allow_inf=True))
        except ValueError as error:
            hint = f" If an end is open, give it as {open_end}." if "NaN" in str(error) else ""
            raise ValueError(f"{error}{hint}") from None
    low, high = ends
    if len(low) != len(high):
        raise ValueError(
            f"lower and upper must have the same length; got {len(low)} and {len(high)}."
        )
    if (bad := np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))).size:
        raise ValueError(
            f"{bad.size} row(s) have reversed ends, or the same infinite one. The first is "
            f"({low[bad[0]]:g}, {high[bad[0]]:g}), at row {bad[0]}. Give the lower end first."
        )
    columns = [low, high] if entry is None else [low, high, _entry(entry, low, high)]
    result = np.empty(len(low), [(name, np.float64) for name in _FIELDS[: len(columns)]])
    for name, column in zip(_FIELDS, columns, strict=False):
        result[name] = column
    return result


def _entry(entry: Any, low: Array, high: Array) -> Array:
    """One time of entry for each row, none of them after that row's y."""
    entry = np.full(len(low), entry) if np.ndim(entry) == 0 else entry
    values = read_vector(entry, "entry", allow_inf=True)
    if len(values) != len(low):
        raise ValueError(f"entry must have the length of y, {len(low)}; got {len(values)}.")
    # An event at the very time of entry is taken as just after it.
    bad = np.flatnonzero(np.where(low > -np.inf, values > low, values >= high))
    if bad.size:
        raise ValueError(
            f"{bad.size} row(s) enter after their y, the first at row {bad[0]}, with entry "
            f"{values[bad[0]]:g}. Measure both from the same origin, such as birth, and not y from "
            "entry. Drop any row that is recorded wrongly."
        )
    return values


def _mask(mask: Any, name: str, length: int) -> Array:
    if mask is None:
        return np.zeros(length, dtype=bool)
    values = read_vector(mask, name)
    if len(values) != length:
        raise ValueError(
            f"{name} must be a mask of the same length as y, {length}; got {len(values)}."
        )
    if (bad := np.flatnonzero((values != 0) & (values != 1))).size:
        raise ValueError(
            f"{name} must be a boolean mask, but row {bad[0]} holds {values[bad[0]]:g}. Compare "
            f"your status column with its code for censoring, as in {name}=status == 0."
        )
    return values == 1


def read_target(y: Any, length: int | None = None) -> tuple[Array, Array | None]:
    """A finite y for each row, and the bounds if any row is censored or enters late.

    Any causes are left out, so that y is the time to the first event.
    """
    if not is_censored(y):
        return read_vector(y, "y", length), None
    names = y.dtype.names[:-1] if has_causes(y) else y.dtype.names
    entry = read_entry(y)
    if y.ndim == 1 and names == _FIELDS[: len(names)]:
        y = interval_censored(y["lower"], y["upper"], entry=entry)
    elif y.ndim == 1 and len(names) == 2 and y.dtype[0].kind == "b":  # scikit-survival's.
        event, time = names
        y = censored(y[time], right=~y[event])
    else:
        raise ValueError(
            "A structured y must come from censored or interval_censored, or have a boolean event "
            f"and then a time; got the fields {y.dtype.descr}."
        )
    require_length(y, "y", length)
    bounds = np.column_stack([y["lower"], y["upper"]])
    if entry is not None:
        bounds[:, 0] = np.maximum(bounds[:, 0], entry)
    all_exact = entry is None and (y["lower"] == y["upper"]).all()
    return stand_ins(bounds), None if all_exact else bounds


def read_entry(y: Any) -> Array | None:
    """Each row's time of entry, if any row has one."""
    late = is_censored(y) and y.dtype.names[:3] == _FIELDS and (y["entry"] != -np.inf).any()
    return y["entry"].astype(float) if late else None


def opened(bounds: Array, ends: Array) -> Array:
    """Make a censored row's bound infinite where it reaches an end of y's range.

    Such a bound says no more than an open end. `bounds` has shape (n_rows, 2).
    """
    lower, upper = bounds.T
    is_censored_row = (lower < upper)[:, None]
    outwards = [-1, 1]
    reaches_end = bounds * outwards >= ends * outwards
    return np.where(is_censored_row & reaches_end, [-np.inf, np.inf], bounds)
