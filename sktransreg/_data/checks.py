"""Checks of parameters. Each returns the clean value, or raises with the valid ones."""

from collections.abc import Collection, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from .._utils.numerics import Array, Interval
from .._utils.parallel import Workers
from ..families import Family

SIDES = ("two-sided", "lower", "upper")
WEIGHTS = ("frequency", "sampling")


def _is_number(value: Any, kind: type = Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool)


def number(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> float:
    """A finite number strictly between `low` and `high`."""
    if not (_is_number(value) and low < value < high):
        span = f" strictly between {low:g} and {high:g}" if high < np.inf else f" above {low:g}"
        raise ValueError(f"{name} must be a finite number{span * (low > -np.inf)}; got {value!r}.")
    return float(value)


def probability(value: Any, name: str) -> float:
    try:
        return number(value, name, 0.0, 1.0)
    except ValueError as error:
        hint = (
            f" For {value:g}%, use {value / 100:g}."
            if _is_number(value) and 1 < value < 100
            else ""
        )
        raise ValueError(f"{error}{hint}") from None


def vector(values: Any, name: str) -> Array:
    """One or more finite numbers."""
    try:
        array = np.atleast_1d(np.array(values, dtype=float))
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not array.size or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a list of one or more finite numbers; got {values!r}.")
    return array


def probabilities(values: Any, name: str) -> list[float]:
    return [probability(value, f"Each of {name}") for value in vector(values, name).tolist()]


def integer(value: Any, name: str, low: int, high: float = np.inf) -> int:
    if not (_is_number(value, Integral) and low <= value <= high):
        span = f"from {low} to {high:,}" if high < np.inf else f"of at least {low}"
        raise ValueError(f"{name} must be an integer {span}; got {value!r}.")
    return int(value)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def choice(value: Any, name: str, options: Collection[str | None]) -> Any:
    if not (isinstance(value, str | None) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")
    return value


def workers(n_jobs: Any, verbose: Any) -> Workers:
    if n_jobs is not None and not (_is_number(n_jobs, Integral) and n_jobs != 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer, such as -1; got {n_jobs!r}.")
    return Workers(
        n_jobs, int(verbose) if isinstance(verbose, bool) else integer(verbose, "verbose", 0)
    )


def hypothesis(value: Any) -> dict[str, float]:
    if not isinstance(value, Mapping) or not value:
        raise ValueError(
            f"Give a dict from parameter names to values, such as {{'lambda': 0}}; got {value!r}."
        )
    return {name: number(entry, f"The value of {name!r}") for name, entry in value.items()}


def lambda_value(family: Family, value: Any, name: str = "lmbda") -> float:
    lmbda = number(value, name, *family.lambda_limits)
    return abs(lmbda) if family.even else lmbda


def lambda_bounds(family: Family, bounds: Any) -> Interval:
    """Increasing, finite bounds. Those of an even family are folded onto λ ≥ 0."""
    pair = list(bounds) if isinstance(bounds, tuple | list | np.ndarray) else []
    if len(pair) != 2 or not all(map(_is_number, pair)) or not -np.inf < pair[0] < pair[1] < np.inf:
        raise ValueError(
            "lambda_bounds must be two finite numbers (low, high) with low < high, such as "
            f"(-2, 2); got {bounds!r}. To fix lambda, use lmbda."
        )
    low, high = sorted(lambda_value(family, end, "Each of lambda_bounds") for end in pair)
    return (0.0 if family.even and pair[0] < 0 < pair[1] else low, high)


def columns(selection: Any, name: str, names: tuple[str, ...], named: bool) -> tuple[int, ...]:
    """The positions of columns given by position, name, slice or mask. None means all."""
    everything = tuple(range(len(names)))
    if selection is None:
        return everything
    if isinstance(selection, slice):  # As in pandas, a slice of names holds its last one.
        start, stop = selection.start, selection.stop
        start = column(start, name, names, named) if isinstance(start, str) else start
        stop = column(stop, name, names, named) + 1 if isinstance(stop, str) else stop
        if not all(x is None or _is_number(x, Integral) for x in (start, stop, selection.step)):
            raise ValueError(f"A slice in {name} needs positions or names; got {selection!r}.")
        return everything[start : stop : selection.step]
    items = (
        list(selection)
        if np.iterable(selection) and not isinstance(selection, str)
        else [selection]
    )
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != len(names):
            raise ValueError(f"{name} as a mask needs {len(names)} entries; got {len(items)}.")
        return tuple(i for i in everything if items[i])
    positions = tuple(column(item, name, names, named) for item in items)
    if len(set(positions)) < len(positions):
        raise ValueError(f"{name} names a column twice: {selection!r}. Name each once.")
    return positions


def column(item: Any, name: str, names: tuple[str, ...], named: bool) -> int:
    """The position of one column, given by position or by name."""
    if not isinstance(item, str):
        return integer(item, f"A position in {name}", -len(names), len(names) - 1) % len(names)
    if not named:
        raise ValueError(
            f"{name} names the column {item!r}, but X has no column names. Pass a data frame (in "
            "a Pipeline, call set_output(transform='pandas')), or give positions."
        )
    # ColumnTransformer puts its step's name in front, as in "numeric__age".
    matches = [i for i, x in enumerate(names) if x == item]
    matches = matches or [i for i, x in enumerate(names) if x.endswith(f"__{item}")]
    if len(matches) != 1:
        problem = "matches several columns of X" if matches else "is not a column of X"
        options = [names[i] for i in matches] or list(names[:50])
        raise ValueError(f"{item!r} in {name} {problem}. Choose from {options}.")
    return matches[0]


def names(values: Any, count: int) -> tuple[str, ...]:
    if isinstance(values, str) or not np.iterable(values) or len(list(values)) != count:
        raise ValueError(f"feature_names must hold one name for each of the {count} columns.")
    return tuple(map(str, values))
