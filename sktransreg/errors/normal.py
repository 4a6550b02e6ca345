"""Normal errors."""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr, ndtri

from .._utils.numerics import LOG_2PI, Array, normal_hazard, quiet
from ._base import Derivatives, ErrorDistribution


class Normal(ErrorDistribution):
    """The standard normal. With Box-Cox at λ = 0, y is lognormal.

    Examples
    --------
    >>> from sktransreg.errors import Normal
    >>> round(float(Normal().ppf(0.975)), 2)
    1.96
    """

    def logpdf(self, e: Array) -> Array:
        return -(e * e + LOG_2PI) / 2

    def logcdf(self, e: Array) -> Array:
        return log_ndtr(e)

    def logsf(self, e: Array) -> Array:
        return log_ndtr(-e)

    def ppf(self, p: Array) -> Array:
        return ndtri(p)

    def logpdf_derivatives(self, e: Array) -> Derivatives:
        return self.logpdf(e), -e, np.full(np.shape(e), -1.0)

    @quiet
    def tail_derivatives(self, e: Array, upper: bool) -> Derivatives:
        sign = 1.0 if upper else -1.0
        hazard, excess = normal_hazard(sign * e)
        return log_ndtr(-sign * e), -sign * hazard, -hazard * excess

    def _from_score(self, score: Array) -> Array:
        return score

    def _score_derivatives(self, e: Array) -> Derivatives:
        return e, np.ones(len(e)), np.zeros(len(e))
