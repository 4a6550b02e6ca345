"""Yang's dual power transformation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.numerics import Array, horner, quiet
from ._base import Derivatives
from ._kernels import SINH_EXCESS, scaled, sinh_derivatives
from .box_cox import ShiftedFamily


class DualPower(ShiftedFamily):
    """Yang's (2002) dual power: (y^λ - y^-λ) / 2λ, and the logarithm at λ = 0.

    Unlike Box-Cox it maps onto the whole real line, so its errors can be exactly normal. Unlike
    Box-Cox too, its fit depends on the units of y. It is even in λ, so λ ≥ 0.

    Parameters
    ----------
    shift : float, default=0.0
        Added to y first. The domain is y + shift > 0.

    Examples
    --------
    >>> from sktransreg.families import DualPower
    >>> DualPower().transform([0.25, 1.0, 4.0], 0.5)
    array([-1.5,  0. ,  1.5])
    """

    lambda_bounds = (0.0, 5.0)
    even = True

    @quiet
    def derivatives(self, y: Array, lmbda: float) -> Derivatives:
        return sinh_derivatives(np.log(y + self.shift), lmbda)

    @quiet
    def log_jacobian_derivatives(self, y: Array, lmbda: float) -> Derivatives:
        u = np.log(y + self.shift)
        x = lmbda * u
        ratio = scaled(np.tanh, u, lmbda)
        sech2 = np.cosh(x) ** -2.0
        second = np.where(
            np.abs(x) < 1,
            -((u * u) ** 2) * sech2 * horner(4 * x * x, SINH_EXCESS),
            u * (u * sech2 - ratio) / (4 * np.float64(lmbda) ** 2),
        )
        return _log_cosh(x) - u, u * ratio / 2, second

    @quiet
    def _forward(self, y: Array, lmbda: Any) -> Array:
        return scaled(np.sinh, np.log(y + self.shift), lmbda)

    @quiet
    def _backward(self, z: Array, lmbda: Any) -> Array:
        return np.exp(scaled(np.arcsinh, z, lmbda)) - self.shift

    _convex_bend = _single_precision = True

    def _prepared(self, y: Array) -> Array:
        return np.log(y + self.shift)

    def _curve(self, prepared: Array, lmbda: float) -> Array:
        if abs(lmbda) < 0.02:  # The difference below would cancel.
            return scaled(np.sinh, prepared, lmbda)
        power = np.exp(lmbda * prepared)  # Several times faster than sinh.
        return (power - 1 / power) / (2 * lmbda)

    def _backward_table(self, z: Array, lambdas: Array) -> Array:
        small = np.flatnonzero(np.abs(lambdas) < 1e-3)
        exact = self._backward(z[small], lambdas[small, None]) if small.size else z[:0]
        z *= lambdas[:, None]
        logs = z * z
        logs += 1.0
        np.sqrt(logs, out=logs)
        logs += np.abs(z)
        np.copysign(np.log(logs, out=logs), z, out=z)  # arcsinh, in a third of its time.
        z *= (1 / lambdas)[:, None]
        np.exp(z, out=z)
        z -= self.shift
        z[small] = exact
        return z

    @quiet
    def _log_slope(self, y: Array, lmbda: Any) -> Array:
        u = np.log(y + self.shift)
        return _log_cosh(lmbda * u) - u


def _log_cosh(x: Array) -> Array:
    x = np.abs(x)
    return x + np.log1p(np.expm1(-2 * x) / 2)
