"""The base of the built-in families."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._utils.numerics import Array, quiet
from ._base import Family


class ExactFamily(Family):
    """Base of the built-in families, whose maps are exact and broadcast over λ."""

    # Where `_anchored` has put the origin, in the family's own coordinate.
    _origin = 0.0
    _power_like = True

    def transform(self, y: ArrayLike, lmbda: float) -> Array:
        return self._forward(self._checked(y, lmbda), lmbda)[()]

    def inverse(self, z: ArrayLike, lmbda: float) -> Array:
        self._check_lambda(lmbda)
        return self._backward(np.asarray(z, dtype=float), lmbda)[()]

    def log_jacobian(self, y: ArrayLike, lmbda: float) -> Array:
        return self._log_slope(self._checked(y, lmbda), lmbda)[()]

    def _checked(self, y: ArrayLike, lmbda: float) -> Array:
        self._check_lambda(lmbda)
        values = np.asarray(y, dtype=float)
        self.check_domain(values)
        return values

    def _check_lambda(self, lmbda: float) -> None:
        low, high = self.lambda_limits
        if not np.all((np.asarray(lmbda) > low) & (np.asarray(lmbda) < high)):
            raise ValueError(f"{self!r} needs {low:g} < lmbda < {high:g}; got {lmbda!r}.")

    def _table(self, y: Array, lambdas: Array) -> tuple[Array, Array]:
        return self._forward(y, lambdas[:, None]), self._log_slope(y, lambdas[:, None])

    @quiet
    def _rate(self, y: Array, lmbda: float) -> float:
        rate = np.abs(self.log_jacobian_derivatives(y, lmbda)[1])
        return float(np.max(rate, where=np.isfinite(rate), initial=0.0)) or 1.0


def finite_number(value: Any, name: str) -> float:
    """Return a family's parameter as a float, or raise."""
    if not isinstance(value, int | float | np.integer | np.floating) or not np.isfinite(value):
        raise ValueError(f"{name} must be a finite number; got {value!r}.")
    return float(value)
