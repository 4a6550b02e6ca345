"""Censored targets, as users give them and as the fitters take them."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.numerics import Array
from .censoring import stand_ins
from .inputs import is_censored, read_vector, require_length

_DTYPE = np.dtype([("lower", np.float64), ("upper", np.float64)])


def censored(
    y: ArrayLike, *, left: ArrayLike | None = None, right: ArrayLike | None = None
) -> Array:
    """Mark the values of y that are only limits, for `GeneralTransformedRegressor`.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        The values, with its limit for each censored row.
    left : array-like of bool, default=None
        True where the truth is below y, as for a non-detect.
    right : array-like of bool, default=None
        True where the truth is above y, as for a unit that is still running. This is the opposite
        of an event indicator.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields `lower` and `upper`, which pipelines and
        cross-validation can slice.

    Examples
    --------
    >>> from sktransreg import censored
    >>> censored([3.0, 8.0], right=[False, True]).tolist()
    [(3.0, 3.0), (8.0, inf)]
    """
    values = read_vector(y, "y")
    below, above = (
        _mask(mask, name, len(values)) for mask, name in ((left, "left"), (right, "right"))
    )
    if (both := np.flatnonzero(below & above)).size:
        raise ValueError(
            f"{both.size} row(s) are marked both left and right, the first at row {both[0]}. "
            "For a y between two limits, use interval_censored."
        )
    return interval_censored(np.where(below, -np.inf, values), np.where(above, np.inf, values))


def interval_censored(lower: ArrayLike, upper: ArrayLike) -> Array:
    """Give each y as the two ends that it lies between, for `GeneralTransformedRegressor`.

    Parameters
    ----------
    lower, upper : array-like of shape (n_samples,)
        The ends. Equal ends are an exact y. -inf and inf, or the ends of y's domain, are open.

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
            hint = f" If an end is open, give it as {open_end}." * ("NaN" in str(error))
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
    result = np.empty(len(low), _DTYPE)
    result["lower"], result["upper"] = low, high
    return result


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
    """A finite y for each row, and the bounds if any row is censored."""
    if not is_censored(y):
        return read_vector(y, "y", length), None
    first, second = y.dtype.names
    if y.ndim == 1 and (first, second) == _DTYPE.names:
        y = interval_censored(y[first], y[second])
    elif y.ndim == 1 and y.dtype[0].kind == "b":  # scikit-survival's (event, time).
        y = censored(y[second], right=~y[first])
    else:
        raise ValueError(
            "A structured y must come from censored or interval_censored, or have a boolean event "
            f"and then a time; got the fields {y.dtype.descr}."
        )
    require_length(y, "y", length)
    bounds = np.column_stack([y["lower"], y["upper"]])
    return stand_ins(bounds), None if (y["lower"] == y["upper"]).all() else bounds


def opened(bounds: Array, ends: Array) -> Array:
    """A censored row's bound that is at the end of its range says no more than an infinite one."""
    loose = (bounds[:, :1] < bounds[:, 1:]) & (bounds * [-1, 1] >= ends * [-1, 1])
    return np.where(loose, [-np.inf, np.inf], bounds)
