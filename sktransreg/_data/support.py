"""Checks of the general model's `support` and `support_features`."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from .._utils.numerics import Array
from . import checks
from .features import Features
from .schema import Schema


def _pair(value: Any, name: str) -> list[Any]:
    if value is None:
        return [None, None]
    if isinstance(value, str) or not np.iterable(value) or len(list(value)) != 2:
        raise ValueError(
            f"{name} must be a pair (lower, upper), with None for an end that it does not give; "
            f"got {value!r}."
        )
    return list(value)


def resolve_support(estimator: Any, features: Features, schema: Schema) -> Features:
    """`features`, with the estimator's fixed support and the columns that give either end."""
    if estimator.support is None and estimator.support_features is None:
        return features
    low, high = _pair(estimator.support, "support")
    low = -np.inf if low is None else low
    high = np.inf if high is None else high
    if not (isinstance(low, Real) and isinstance(high, Real) and low < high):
        raise ValueError(
            f"support must be two numbers with lower < upper; got {estimator.support!r}."
        )
    lower, upper = (
        None if item is None else _numeric_column(schema, item)
        for item in _pair(estimator.support_features, "support_features")
    )
    return replace(features, support=(float(low), float(high)), support_columns=(lower, upper))


def _numeric_column(schema: Schema, item: Any) -> int:
    """The position of a numeric column after the categories have been expanded to dummies."""
    j = checks.column(item, "support_features", schema.names, schema.named)
    if j in schema.levels:
        raise ValueError(f"support_features must name numbers, and {item!r} is a category.")
    return int(np.searchsorted(schema.sources, j))


def check_support(
    features: Features, X: Array, y: Array | None = None, skip: Array | bool = False
) -> None:
    """Raise unless each row's support is an interval that holds its y."""
    ends = features.support_of(X)
    if ends is None:
        return
    low, high = ends.T
    bad = np.flatnonzero((low >= high) & np.logical_not(skip))
    if bad.size:
        raise ValueError(
            f"support_features gives an empty range for {bad.size} rows. The first is "
            f"({low[bad[0]]:g}, {high[bad[0]]:g}), at row {bad[0]}. Name the lower end first."
        )
    if y is None:
        return
    bad = np.flatnonzero(((y <= low) | (y >= high)) & ~np.array(skip))
    if bad.size:
        raise ValueError(
            f"y has {bad.size} value(s) outside its support, which excludes its ends. The first "
            f"is {y[bad[0]]:g}, at row {bad[0]}, where the support is ({low[bad[0]]:g}, "
            f"{high[bad[0]]:g}). Widen the support, or drop those rows."
        )
