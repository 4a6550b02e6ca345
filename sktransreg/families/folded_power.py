"""Mosteller and Tukey's folded power transformation."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from .._utils.numerics import Array, Interval, quiet, solve_increasing
from ._base import Derivatives
from ._exact import ExactFamily, finite_number
from ._kernels import power, power_derivatives, power_inverse, times_exponential


class FoldedPower(ExactFamily):
    """Mosteller and Tukey's (1977) folded power, for a target between two bounds.

    It is ((y - lower)^λ - (upper - y)^λ) / λ, and the logit at λ = 0.

    Parameters
    ----------
    lower : float, default=0.0
        The lower end of the domain, not included.
    upper : float, default=1.0
        The upper end of the domain, not included.

    Examples
    --------
    >>> from sktransreg.families import FoldedPower
    >>> FoldedPower().transform([0.1, 0.5, 0.9], 0.0).round(3)
    array([-2.197,  0.   ,  2.197])
    """

    _remedy = (
        "Widen the domain, as in FoldedPower(lower=-0.01, upper=1.01), or use another family, "
        "such as 'yeo-johnson'."
    )

    def __init__(self, lower: float = 0.0, upper: float = 1.0) -> None:
        self.lower = finite_number(lower, "lower")
        self.upper = finite_number(upper, "upper")
        if self.lower >= self.upper:
            raise ValueError(f"lower must be below upper; got lower={lower}, upper={upper}.")

    @property
    def domain(self) -> Interval:
        """The open interval of valid y."""
        return (self.lower, self.upper)

    def parameter_ranges(self, y: Array) -> dict[str, Interval]:
        return {"lower": (-np.inf, float(y.min())), "upper": (float(y.max()), np.inf)}

    def _split(self, y: Array) -> tuple[Array, Array, Array]:
        """The side of the midpoint, the log-distance to the far end, and the |logit|."""
        above, below = y - self.lower, self.upper - y
        gap = np.log1p(np.abs(above - below) / np.minimum(above, below))
        return np.where(above < below, -1.0, 1.0), np.log(np.maximum(above, below)), gap

    @quiet
    def derivatives(self, y: Array, lmbda: float) -> Derivatives:
        side, far, gap = self._split(y)
        value, first, second = times_exponential(power_derivatives(-gap, lmbda), far, lmbda)
        return -side * value, -side * first, -side * second

    @quiet
    def log_jacobian_derivatives(self, y: Array, lmbda: float) -> Derivatives:
        _, far, gap = self._split(y)
        near_share = expit((1 - lmbda) * gap)
        far_share = expit((lmbda - 1) * gap)
        first = near_share * (far - gap) + far_share * far
        return self._log_slope(y, lmbda), first, gap * gap * near_share * far_share

    @quiet
    def _forward(self, y: Array, lmbda: Any) -> Array:
        side, far, gap = self._split(y)
        return 0.0 - side * np.exp(lmbda * far) * power(-gap, lmbda)

    @quiet
    def _log_slope(self, y: Array, lmbda: Any) -> Array:
        return np.logaddexp(
            (lmbda - 1) * np.log(y - self.lower), (lmbda - 1) * np.log(self.upper - y)
        )

    @quiet
    def _backward(self, z: Array, lmbda: Any) -> Array:
        """The inverse has no closed form, so Newton's method finds it, by symmetry from |z|."""
        width = np.float64(self.upper - self.lower)
        size = np.abs(z).ravel() / width**lmbda
        beyond = size >= (1 / lmbda if lmbda > 0 else np.inf)
        target = np.where(beyond | np.isnan(size), 0.0, size)

        # Solve for t, the log of the share of the width that lies to the nearer end.
        def equation(t: Array, index: Array) -> tuple[Array, Array]:
            rest = np.log1p(-np.exp(t))
            value = target[index] + power(t, lmbda) - power(rest, lmbda)
            return value, np.exp(lmbda * t) + np.exp(t + (lmbda - 1) * rest)

        half = np.log(np.array(0.5))
        high = np.clip(power_inverse(-target, lmbda), -745, half)
        low = np.clip(power_inverse(power(half, lmbda) - target, lmbda), -745, high)
        share = np.exp(solve_increasing(equation, low, high, high))
        distance = width * np.where(beyond, 0.0, share).reshape(np.shape(z))
        return np.where(z < 0, self.lower + distance, np.where(z >= 0, self.upper - distance, z))
