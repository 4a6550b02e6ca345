"""The two maps behind the power families, exact through λ = 0.

The closed forms of their derivatives cancel near λu = 0, so a series takes over there.
"""

from math import factorial
from typing import Any

import numpy as np

from .._utils.numerics import Array, horner
from ._base import Derivatives

# The series take over below these values of |λu|, and of (λu)².
_POWER_SERIES_LIMIT = 0.125
_SINH_SERIES_LIMIT = 4
_POWER_SECOND = np.array([1 / (factorial(i) * (i + 3)) for i in range(10)])
_SINH_SECOND = np.array([(i + 2) * (i + 1) / factorial(2 * i + 5) for i in range(12)])
_SINH_FIRST = np.array([(i + 1) / factorial(2 * i + 3) for i in range(13)])
SINH_EXCESS = np.array([1 / factorial(2 * i + 3) for i in range(13)])  # (sinh x / x - 1) / x²


def scaled(function: Any, u: Array, lmbda: Any) -> Array:
    """function(λu) / λ, for a function that is the identity to first order at 0."""
    if np.ndim(lmbda) == 0:
        return function(lmbda * u) / lmbda if abs(lmbda) > 1e-100 else u + 0.0
    return np.where(np.abs(lmbda) > 1e-100, function(lmbda * u) / lmbda, u)


def power(u: Array, lmbda: Any) -> Array:
    """(exp(λu) - 1) / λ."""
    return scaled(np.expm1, u, lmbda)


def power_inverse(z: Array, lmbda: Any) -> Array:
    """The u of `power`, infinite beyond its range."""
    return scaled(lambda x: np.log1p(np.maximum(x, -1.0)), z, lmbda)


def power_derivatives(u: Array, lmbda: Any) -> Derivatives:
    """`power` and its first two derivatives in λ."""
    if np.isinf(u).any():  # At an end of the domain, u exp(λu) can still tend to 0.
        u = np.where(lmbda * u == -np.inf, -800 / (lmbda + np.zeros(np.shape(u))), u)
    x = lmbda * u
    value = power(u, lmbda)
    exp_x = np.exp(x)
    first = np.asarray((u * exp_x - value) / lmbda)
    second = np.asarray((u * u * exp_x - 2 * first) / lmbda)
    near = np.flatnonzero(np.abs(x) < _POWER_SERIES_LIMIT)
    if near.size:
        x = np.take(x, near)
        u = np.take(u, near)
        series = horner(x, _POWER_SECOND)
        np.put(first, near, u * u * (np.take(exp_x, near) - x * series) / 2)
        np.put(second, near, u * u * u * series)
    return value, first, second


def sinh_derivatives(u: Array, lmbda: float) -> Derivatives:
    """sinh(λu) / λ and its first two derivatives in λ²."""
    theta = np.float64(lmbda) ** 2
    value = scaled(np.sinh, u, lmbda)
    square = u * u
    cube = square * u
    w = theta * square
    first = (u * np.cosh(lmbda * u) - value) / (2 * theta)
    second = (square * value / 2 - 3 * first) / (2 * theta)
    near = w < _SINH_SERIES_LIMIT
    return (
        value,
        np.where(near, cube * horner(w, _SINH_FIRST), first),
        np.where(near, cube * square * horner(w, _SINH_SECOND), second),
    )


def times_exponential(terms: Derivatives, rate: Any, lmbda: Any) -> Derivatives:
    """Multiply a function of λ, given with two derivatives, by exp(rate · λ)."""
    value, first, second = terms
    factor = np.exp(rate * lmbda)
    return (
        factor * value,
        factor * (first + rate * value),
        factor * (second + rate * (2 * first + rate * value)),
    )
