"""Marginal effects: the slope of a conditional quantile in each column of X, in units of y."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._data.features import Features
from .._models.normal.rows import NormalRows
from .._utils.numerics import Array, quiet


def linear_slopes(features: Features, coef: Array, shape: tuple[int, ...]) -> Array:
    """The slopes of x'β."""
    assert features.design is not None
    slopes = np.zeros(shape)
    slopes[:, list(features.mean)] = features.design.transform @ coef[features.design.intercept :]
    return slopes


def normal_slopes(at: NormalRows, X: Array, p: float) -> Array:
    """The slopes of η + s ω z. A column moves it through the mean, the variance or both."""
    fit, features = at.fit, at.fit.model.features
    slopes = linear_slopes(features, fit.coef, X.shape)
    if features.variance_kind is not None:
        columns, design = list(features.variance), features.variance_design
        rates = np.ones(1) if design is None else design.transform @ fit.gamma
        if features.variance_kind != "exponential":
            rates = rates / X[:, columns]
        slopes[:, columns] += (fit.scale * ndtri(p) * at.omega / 2)[:, None] * rates
    return slopes


@quiet
def numerical_slopes(quantile_at: Callable[[Array], Array], X: Array, spreads: Array) -> Array:
    """Central differences, for a model whose functions are the user's."""
    slopes, moved, here = np.empty(X.shape), np.array(X), quantile_at(X)
    for j, column in enumerate(X.T):
        size = np.abs(column)
        step = 1e-5 * np.where(size > 1e-4 * spreads[j], np.minimum(size, spreads[j]), spreads[j])
        step = np.maximum(step, 1e-11 * size)
        sides = []
        for sign in (-1, 1):
            moved[:, j] = column + sign * step
            sides.append((quantile_at(moved) - here) / (moved[:, j] - column))
        moved[:, j] = column
        valid = np.isfinite(sides)  # At the edge of a function's domain, one side serves.
        slopes[:, j] = np.where(valid, sides, 0.0).sum(axis=0) / np.maximum(valid.sum(axis=0), 1)
    return slopes


@quiet
def on_original_scale(at: Any, y: Array, slopes: Array) -> Array:
    """Divide by h's slope at the quantile `y`. A quantile that sits at an end does not move."""
    low, high = at.support().T
    rate = np.exp(-at.family.log_slope(at.family.inside(y), at.lmbda))
    rate = np.where((y > low) & (y < high), rate, 0.0)
    return np.where(slopes == 0, 0.0, slopes * rate[:, None])
