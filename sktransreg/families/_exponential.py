"""What Box-Cox, its reflection and Manly's family share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from .._utils.numerics import Array, quiet
from ._base import Derivatives
from ._exact import ExactFamily
from ._kernels import power, power_derivatives, power_inverse


class ExponentialFamily(ExactFamily):
    """h = ±(exp(λu) - 1) / λ for a coordinate u(y). Moving u's origin changes h affinely."""

    _sign = 1.0
    _logarithmic = True  # u is the log of a distance, so that log |du/dy| = -u.

    @abstractmethod
    def _coordinate(self, y: Array) -> Array:
        """u(y) - origin."""

    @abstractmethod
    def _from_coordinate(self, u: Array) -> Array:
        """The inverse of `_coordinate`."""

    @quiet
    def derivatives(self, y: Array, lmbda: float) -> Derivatives:
        value, first, second = power_derivatives(self._coordinate(y), lmbda)
        return (value, first, second) if self._sign > 0 else (-value, -first, -second)

    @quiet
    def log_jacobian_derivatives(self, y: Array, lmbda: Any) -> Derivatives:
        u = self._coordinate(y)
        value = (lmbda - 1) * u - self._origin if self._logarithmic else lmbda * u
        return value, u, np.zeros(np.shape(u))

    @quiet
    def _forward(self, y: Array, lmbda: Any) -> Array:
        return self._sign * power(self._coordinate(y), lmbda)

    @quiet
    def _backward(self, z: Array, lmbda: Any) -> Array:
        return self._from_coordinate(power_inverse(self._sign * z, lmbda))

    def _log_slope(self, y: Array, lmbda: Any) -> Array:
        return self.log_jacobian_derivatives(y, lmbda)[0]

    def _anchored(self, y: Array, weights: Array) -> Self:
        centre = weights @ self._coordinate(y) / weights.sum()
        return self._replace(_origin=self._origin + float(centre))

    @quiet
    def _unanchor(self, lmbda: Any) -> tuple[Any, Any]:
        return self._sign * power(np.asarray(self._origin), lmbda), lmbda * self._origin
