"""Logistic errors."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._utils.numerics import Array
from ._base import Derivatives, ErrorDistribution


class Logistic(ErrorDistribution):
    """The standard logistic. With Box-Cox at λ = 0, y is log-logistic.

    Examples
    --------
    >>> from sktransreg.errors import Logistic
    >>> round(float(Logistic().ppf(0.975)), 2)
    3.66
    """

    def logpdf(self, e: Array) -> Array:
        return 2 * special.log_expit(np.abs(e)) - np.abs(e)

    def logcdf(self, e: Array) -> Array:
        return special.log_expit(e)

    def logsf(self, e: Array) -> Array:
        return special.log_expit(-e)

    def ppf(self, p: Array) -> Array:
        return special.logit(p)

    def logpdf_derivatives(self, e: Array) -> Derivatives:
        value = self.logpdf(e)
        return value, -np.tanh(e / 2), -2 * np.exp(value)

    def tail_derivatives(self, e: Array, upper: bool) -> Derivatives:
        sign = -1.0 if upper else 1.0
        rest = special.expit(-sign * e)
        return special.log_expit(sign * e), sign * rest, -rest * special.expit(sign * e)
