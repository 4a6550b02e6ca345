"""Manly's exponential transformation."""

from __future__ import annotations

import numpy as np

from .._utils.numerics import Array, Interval
from ._exponential import ExponentialFamily


class Manly(ExponentialFamily):
    """Manly's (1976) exponential, for any real y: (exp(λy) - 1) / λ.

    λ has the units of 1/y, so by default it is searched within ±5 over the mean absolute
    deviation of y.

    Examples
    --------
    >>> from sktransreg.families import Manly
    >>> Manly().transform([-1.0, 0.0, 1.0], -1.0).round(3)
    array([-1.718,  0.   ,  0.632])
    """

    domain = (-np.inf, np.inf)
    _logarithmic = _power_like = False
    _convex_bend = True

    def default_bounds(self, y: Array, weights: Array) -> Interval:
        spread = np.average(np.abs(y - np.average(y, weights=weights)), weights=weights)
        bound = 5 / float(spread if np.ptp(y) else abs(y[0]) or 1.0)
        return (-bound, bound)

    def _coordinate(self, y: Array) -> Array:
        return y - self._origin

    def _from_coordinate(self, u: Array) -> Array:
        return u + self._origin
