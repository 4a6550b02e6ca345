"""Errors from the distribution of smallest values."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._utils.numerics import Array, quiet
from ._base import Derivatives, ErrorDistribution

_LOG_2 = float(np.log(2))


class MinExtremeValue(ErrorDistribution):
    """Gumbel's distribution of minima, moved to have its median at 0.

    With Box-Cox at λ = 0, y is Weibull with shape 1/σ. R's survreg has its mode at 0, so its
    intercept is ours less σ log(log 2).

    Examples
    --------
    >>> from sktransreg.errors import MinExtremeValue
    >>> round(float(MinExtremeValue().ppf(0.975)), 2)
    1.67
    """

    def logpdf(self, e: Array) -> Array:
        return self.logpdf_derivatives(e)[0]

    def logcdf(self, e: Array) -> Array:
        return self.tail_derivatives(e, False)[0]

    def logsf(self, e: Array) -> Array:
        return self.tail_derivatives(e, True)[0]

    @quiet
    def ppf(self, p: Array) -> Array:
        return np.log(-np.log1p(-p) / _LOG_2)

    @quiet
    def logpdf_derivatives(self, e: Array) -> Derivatives:
        log_survival = -_LOG_2 * np.exp(e)
        return e + np.log(_LOG_2) + log_survival, 1 + log_survival, log_survival

    @quiet
    def tail_derivatives(self, e: Array, upper: bool) -> Derivatives:
        hazard = _LOG_2 * np.exp(e)  # It is the cumulative hazard too.
        if upper:
            return -hazard, -hazard, -hazard
        hazard = np.minimum(hazard, 1e4)
        # log(1 - exp(-hazard)), in the form that keeps its digits on each side of the median.
        below_median = e + np.log(_LOG_2 * special.exprel(-hazard))
        value = np.where(hazard < _LOG_2, below_median, np.log1p(-np.exp(-hazard)))
        first = 1 / special.exprel(hazard)
        series = -hazard / 2 - hazard**2 / 12
        second_over_first = np.where(hazard < 1e-4, series, 1 - hazard - first)
        return value, first, first * second_over_first
