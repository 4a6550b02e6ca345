"""Student's t errors."""

from __future__ import annotations

from types import MappingProxyType
from typing import Any

import numpy as np
from scipy import special

from .._utils.numerics import Array, quiet
from ._base import Derivatives, ErrorDistribution, known, shape_value


class Student(ErrorDistribution):
    """Student's t, for heavy tails.

    Parameters
    ----------
    df : float, default=None
        The degrees of freedom. None estimates them, from 0.5 to 1,000, which is in effect normal.

    Examples
    --------
    >>> from sktransreg.errors import Student
    >>> round(float(Student(df=4).ppf(0.975)), 2)
    2.78
    """

    shapes = MappingProxyType({"df": (10.0, 0.5, 1000.0)})

    def __init__(self, df: float | None = None) -> None:
        self.df = shape_value(df, "df", positive=True)

    def _coordinate(self, shape: Any) -> Any:
        """The likelihood is regular in 1/df, right up to the normal."""
        return 1 / shape

    @quiet
    def logpdf(self, e: Array) -> Array:
        df = known(self.df, "df")
        # log Γ((df + 1)/2) - log Γ(df/2) - log √(df/2), whose terms cancel for a large df.
        series = (-1 / 4 + (1 / 24 + (-1 / 20 + 17 / 112 / df**2) / df**2) / df**2) / df
        constant = series if df > 40 else np.log(special.poch(df / 2, 0.5) / np.sqrt(df / 2))
        return constant - np.log(2 * np.pi) / 2 - (df + 1) / 2 * np.log1p(e * e / df)

    @quiet
    def logcdf(self, e: Array) -> Array:
        df = known(self.df, "df")
        size = np.abs(e)
        tail = special.stdtr(df, -size)
        value = np.where(e > 0, np.log1p(-tail), np.log(tail))
        if (underflows := (tail < 1e-290) & (e < 0)).any():
            series = special.hyp2f1((df + 1) / 2, 1, df / 2 + 1, df / (df + e * e))
            value = np.where(underflows, self.logpdf(e) + np.log(size / df * series), value)
        return value

    def logsf(self, e: Array) -> Array:
        return self.logcdf(-e)

    @quiet
    def ppf(self, p: Array) -> Array:
        df = known(self.df, "df")
        tail = np.minimum(p, 1 - p)
        e = special.stdtrit(df, tail)
        value, slope, _ = self.tail_derivatives(e, False)
        step = (np.log(tail) - value) / slope  # Some versions of SciPy stop at eight digits.
        e = np.where(np.isfinite(step), e + step, e)
        return np.where(p == 0.5, 0.0, np.copysign(np.where(tail == 0, np.inf, e), p - 0.5))

    @quiet
    def logpdf_derivatives(self, e: Array) -> Derivatives:
        df = known(self.df, "df")
        rate = (df + 1) / (df + e * e)
        return self.logpdf(e), -rate * e, rate * (e * e - df) / (df + e * e)
