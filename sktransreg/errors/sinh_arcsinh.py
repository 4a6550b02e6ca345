"""Jones and Pewsey's sinh-arcsinh errors."""

from __future__ import annotations

from types import MappingProxyType

import numpy as np
from scipy import special

from .._utils.numerics import LOG_2PI, Array, quiet
from ._base import Derivatives, ErrorDistribution, known, shape_value
from .normal import Normal


class SinhArcsinh(ErrorDistribution):
    """Jones and Pewsey's (2009) distribution, for errors that are skewed and of any tail weight.

    It is that of sinh((arcsinh(Z) + ε) / δ) - sinh(ε / δ), for a standard normal Z.

    Parameters
    ----------
    skewness : float, default=None
        ε, which is positive for a long right tail. None estimates it, from -3 to 3.
    tailweight : float, default=None
        δ, which is below 1 for tails heavier than the normal's. None estimates it, from 0.1 to 5.

    Examples
    --------
    >>> from sktransreg.errors import SinhArcsinh
    >>> round(float(SinhArcsinh(0, 1).ppf(0.975)), 2)
    1.96
    """

    shapes = MappingProxyType({"skewness": (0.0, -3.0, 3.0), "tailweight": (1.0, 0.1, 5.0)})

    def __init__(self, skewness: float | None = None, tailweight: float | None = None) -> None:
        self.skewness = shape_value(skewness, "skewness", positive=False)
        self.tailweight = shape_value(tailweight, "tailweight", positive=True)

    def _values(self) -> tuple[float, float]:
        return known(self.skewness, "skewness"), known(self.tailweight, "tailweight")

    def _parts(self, e: Array) -> tuple[Array, Array, Array]:
        """The error before its median is taken off, √(1 + its square), and arcsinh of its score."""
        skew, tail = self._values()
        x = e + np.sinh(skew / tail)
        return x, np.hypot(1, x), tail * np.arcsinh(x) - skew

    def logpdf(self, e: Array) -> Array:
        return self.logpdf_derivatives(e)[0]

    def logcdf(self, e: Array) -> Array:
        return self.tail_derivatives(e, False)[0]

    def logsf(self, e: Array) -> Array:
        return self.tail_derivatives(e, True)[0]

    def ppf(self, p: Array) -> Array:
        return self._from_score(special.ndtri(p))

    @quiet
    def logpdf_derivatives(self, e: Array) -> Derivatives:
        x, root, angle = self._parts(e)
        _, tail = self._values()
        score = np.sinh(angle)
        cosh = np.cosh(angle)
        rate = tail / root
        # The two derivatives of log cosh - sinh²/2 in the angle, whose slope in e is `rate`.
        first = -(score**3) / cosh
        second = cosh**-2 - 1 - 2 * score**2
        log_root_slope = x / root**2
        return (
            np.log(rate * cosh) - (score**2 + LOG_2PI) / 2,
            first * rate - log_root_slope,
            (second * rate - first * log_root_slope) * rate + 2 * log_root_slope**2 - root**-2,
        )

    @quiet
    def tail_derivatives(self, e: Array, upper: bool) -> Derivatives:
        score, rate, bend = self._score_derivatives(e)
        value, first, second = Normal().tail_derivatives(np.atleast_1d(score), upper)
        return value, first * rate, second * rate**2 + first * bend

    @quiet
    def _from_score(self, score: Array) -> Array:
        skew, tail = self._values()
        return np.sinh((np.arcsinh(score) + skew) / tail) - np.sinh(skew / tail)

    @quiet
    def _score_derivatives(self, e: Array) -> Derivatives:
        x, root, angle = self._parts(e)
        _, tail = self._values()
        score = np.sinh(angle)
        rate = tail / root
        slope = np.cosh(angle) * rate
        return score, slope, score * rate**2 - slope * x / root**2
