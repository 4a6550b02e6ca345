"""What the modulus and Yeo-Johnson families share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from .._utils.numerics import Array, quiet
from ._base import Derivatives
from ._exact import ExactFamily
from ._kernels import power, power_derivatives, power_inverse, times_exponential


class TwoSidedFamily(ExactFamily):
    """h = ±((1 + |y - center|)^p - 1) / p, where the power p may differ between the sides.

    Data that lies on one side only is Box-Cox data, and loses digits in the same way. `_origin`
    is then the signed mean of v = log(1 + |y - center|).
    """

    domain = (-np.inf, np.inf)
    center = 0.0
    _convex_bend = True

    @abstractmethod
    def _power(self, side: Any, lmbda: Any) -> tuple[Any, Any]:
        """The power p on a side (±1), and dp/dλ."""

    def _split(self, y: Array) -> tuple[Array, Array]:
        return np.where(y < self.center, -1.0, 1.0), np.log1p(np.abs(y - self.center))

    def _anchor(self, lmbda: Any) -> tuple[float, float, Any, Any]:
        side = -1.0 if self._origin < 0 else 1.0
        return side, abs(self._origin), *self._power(side, lmbda)

    @quiet
    def derivatives(self, y: Array, lmbda: float) -> Derivatives:
        # An anchored map is measured from its origin.
        def branch(side: Any, v: Any) -> Derivatives:
            p, sign = self._power(side, lmbda)
            value, first, second = power_derivatives(np.asarray(v), np.asarray(p))
            return side * value, side * sign * first, side * second

        side, v = self._split(y)
        if not self._origin:
            return branch(side, v)
        origin_side, v0, p0, sign0 = self._anchor(lmbda)
        away = times_exponential(branch(side, v), -v0 * sign0, p0 * sign0)
        value, first, second = (
            np.where(side == origin_side, near, far + offset)
            for near, far, offset in zip(
                branch(origin_side, v - v0), away, branch(origin_side, -v0), strict=True
            )
        )
        return value, first, second

    @quiet
    def log_jacobian_derivatives(self, y: Array, lmbda: Any) -> Derivatives:
        side, v = self._split(y)
        p, sign = self._power(side, lmbda)
        _, v0, p0, sign0 = self._anchor(lmbda)
        return (p - 1) * v - p0 * v0, sign * v - sign0 * v0, np.zeros(np.shape(v))

    @quiet
    def _forward(self, y: Array, lmbda: Any) -> Array:
        side, v = self._split(y)
        z = side * power(v, self._power(side, lmbda)[0])
        if not self._origin:
            return z
        home, v0, p0, _ = self._anchor(lmbda)
        away = z * np.exp(-p0 * v0) + home * power(np.asarray(-v0), p0)
        return np.where(side == home, home * power(v - v0, p0), away)

    @quiet
    def _backward(self, z: Array, lmbda: Any) -> Array:
        home, v0, p0, _ = self._anchor(lmbda)
        past_centre = home * z - power(np.asarray(-v0), p0)
        near = v0 + power_inverse(home * z, p0)
        far = power_inverse(-past_centre * np.exp(p0 * v0), self._power(-home, lmbda)[0])
        return self.center + home * np.where(past_centre < 0, -np.expm1(far), np.expm1(near))

    def _log_slope(self, y: Array, lmbda: Any) -> Array:
        return self.log_jacobian_derivatives(y, lmbda)[0]

    def _anchored(self, y: Array, weights: Array) -> Self:
        if y.min() < self.center < y.max():
            return self
        side, v = self._split(y)
        return self._replace(_origin=float(weights @ (side * v) / weights.sum()))

    @quiet
    def _unanchor(self, lmbda: Any) -> tuple[Any, Any]:
        home, v0, p0, _ = self._anchor(lmbda)
        return home * power(np.asarray(v0), p0), p0 * v0
