"""Errors from the distribution of largest values."""

from __future__ import annotations

import numpy as np

from .._utils.numerics import Array, quiet
from ._base import Derivatives, ErrorDistribution
from .min_extreme_value import MinExtremeValue

_MIRROR = MinExtremeValue()


class MaxExtremeValue(ErrorDistribution):
    """Gumbel's distribution of maxima, moved to have its median at 0.

    With Box-Cox at λ = 0, y has Fréchet's distribution.

    Examples
    --------
    >>> from sktransreg.errors import MaxExtremeValue
    >>> round(float(MaxExtremeValue().ppf(0.975)), 2)
    3.31
    """

    def logpdf(self, e: Array) -> Array:
        return _MIRROR.logpdf(-e)

    def logcdf(self, e: Array) -> Array:
        return _MIRROR.logsf(-e)

    def logsf(self, e: Array) -> Array:
        return _MIRROR.logcdf(-e)

    @quiet
    def ppf(self, p: Array) -> Array:
        return -np.log(-np.log(p) / np.log(2))

    def logpdf_derivatives(self, e: Array) -> Derivatives:
        value, first, second = _MIRROR.logpdf_derivatives(-e)
        return value, -first, second

    def tail_derivatives(self, e: Array, upper: bool) -> Derivatives:
        value, first, second = _MIRROR.tail_derivatives(-e, not upper)
        return value, -first, second
