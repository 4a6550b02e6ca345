"""The inverse hyperbolic sine transformation."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyder
from scipy.special import binom

from .._utils.numerics import Array, Interval, horner, quiet
from ._base import Derivatives
from ._exact import ExactFamily
from ._kernels import scaled

# arcsinh(x) / x as a series in x².
_SERIES = binom(-0.5, np.arange(22)) / (2 * np.arange(22) + 1)
_FIRST = polyder(_SERIES)
_SECOND = polyder(_SERIES, 2)
# Below this (λy)², the closed forms of the derivatives cancel, and the series take over.
_SERIES_LIMIT = 0.1


class Arcsinh(ExactFamily):
    """The inverse hyperbolic sine of Burbidge and others (1988): arcsinh(λy) / λ, for any real y.

    It is the identity at λ = 0, and like a logarithm where λ abs(y) is large. It is even in λ,
    which has the units of 1/y. By default λ is searched from 0 to 100 over the geometric mean of
    the non-zero abs(y).

    Examples
    --------
    >>> from sktransreg.families import Arcsinh
    >>> Arcsinh().transform([-10.0, 0.0, 1000.0], 1.0).round(3)
    array([-2.998,  0.   ,  7.601])
    """

    domain = (-np.inf, np.inf)
    lambda_bounds = (0.0, 100.0)
    even = True
    _power_like = False

    def default_bounds(self, y: Array, weights: Array) -> Interval:
        used = y != 0
        size = np.average(np.log(np.abs(y[used])), weights=weights[used]) if used.any() else 0.0
        return (0.0, 100 / float(np.exp(size)))

    @quiet
    def derivatives(self, y: Array, lmbda: float) -> Derivatives:
        theta = np.float64(lmbda) ** 2
        value = self._forward(y, lmbda)
        w = theta * y * y
        ratio = y / np.hypot(1, lmbda * y)
        first = (ratio - value) / (2 * theta)
        second = -(ratio**3 / 2 + 3 * first) / (2 * theta)
        near = w < _SERIES_LIMIT
        return (
            value,
            np.where(near, y**3 * horner(w, _FIRST), first),
            np.where(near, y**5 * horner(w, _SECOND), second),
        )

    @quiet
    def log_jacobian_derivatives(self, y: Array, lmbda: float) -> Derivatives:
        ratio = (y / np.hypot(1, lmbda * y)) ** 2
        return self._log_slope(y, lmbda), -ratio / 2, ratio**2 / 2

    @quiet
    def _forward(self, y: Array, lmbda: Any) -> Array:
        return scaled(np.arcsinh, y, lmbda)

    @quiet
    def _backward(self, z: Array, lmbda: Any) -> Array:
        return scaled(np.sinh, z, lmbda)

    @quiet
    def _log_slope(self, y: Array, lmbda: Any) -> Array:
        x = np.abs(lmbda * y)
        return np.where(x < 1e100, -np.log1p(x * x) / 2, -np.log(x))
