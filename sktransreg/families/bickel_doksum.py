"""Bickel and Doksum's signed power transformation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.numerics import Array, quiet
from ._base import Derivatives
from ._exponential import ExponentialFamily


class BickelDoksum(ExponentialFamily):
    """Bickel and Doksum's (1981) signed power: (sign(y) abs(y)^λ - 1) / λ, for y ≠ 0 and λ > 0.

    It equals Box-Cox for positive y, and continues it to the whole real line.

    Examples
    --------
    >>> from sktransreg.families import BickelDoksum
    >>> BickelDoksum().transform([-4.0, 4.0], 0.5)
    array([-6.,  2.])
    """

    domain = (-np.inf, np.inf)
    lambda_bounds = (0.01, 5.0)
    lambda_limits = (0.0, np.inf)
    _remedy = "Shift y away from zero, or use another family, such as 'yeo-johnson' or 'modulus'."

    def contains(self, y: Array) -> Array:
        return np.isfinite(y) & (y != 0)

    @quiet
    def derivatives(self, y: Array, lmbda: float) -> Derivatives:
        value, first, second = super().derivatives(np.maximum(np.abs(y), 1e-290), lmbda)
        return (
            np.where(y < 0, -value - 2 / lmbda, value),
            np.where(y < 0, -first + 2 / lmbda**2, first),
            np.where(y < 0, -second - 4 / lmbda**3, second),
        )

    def _domain_text(self) -> str:
        return "finite y ≠ 0"

    def _coordinate(self, y: Array) -> Array:
        return np.log(np.abs(y) / np.exp(self._origin))

    def _from_coordinate(self, u: Array) -> Array:
        return np.exp(u) * np.exp(self._origin)

    def _forward(self, y: Array, lmbda: Any) -> Array:
        value = super()._forward(y, lmbda)
        return np.where(y < 0, -value - 2 / lmbda, value)

    def _backward(self, z: Array, lmbda: Any) -> Array:
        negative = z < -1 / lmbda
        size = super()._backward(np.where(negative, -z - 2 / lmbda, z), lmbda)
        return np.where(negative, -size, size)
