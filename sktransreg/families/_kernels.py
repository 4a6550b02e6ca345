"""The two maps behind the power families, exact through λ = 0.

The closed forms of their derivatives cancel near λu = 0, so a series takes over there.
"""

from math import factorial
from typing import Any

import numpy as np

from .._utils.numerics import Array, horner
from ._base import Derivatives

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
    value, grown = power(u, lmbda), np.exp(x)
    first = np.asarray((u * grown - value) / lmbda)
    second = np.asarray((u * u * grown - 2 * first) / lmbda)
    near = np.flatnonzero(np.abs(x) < 0.125)
    if near.size:
        x, u = np.take(x, near), np.take(u, near)
        series = horner(x, _POWER_SECOND)
        np.put(first, near, u * u * (np.take(grown, near) - x * series) / 2)
        np.put(second, near, u * u * u * series)
    return value, first, second


def sinh_derivatives(u: Array, lmbda: float) -> Derivatives:
    """sinh(λu) / λ and its first two derivatives in λ²."""
    theta, value = np.float64(lmbda) ** 2, scaled(np.sinh, u, lmbda)
    square = u * u
    w, cube = theta * square, square * u
    first = (u * np.cosh(lmbda * u) - value) / (2 * theta)
    second = (square * value / 2 - 3 * first) / (2 * theta)
    near = w < 4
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
