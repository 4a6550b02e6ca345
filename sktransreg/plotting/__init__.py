"""Displays in scikit-learn's style. They need matplotlib, but only when they draw."""

from ._bands import QuantileBandDisplay
from ._coverage import CoverageDisplay
from ._effects import EffectDisplay
from ._forecast import ForecastDisplay
from ._profile import ProfileDisplay
from ._residuals import ResidualDisplay
from ._terms import TermDisplay

__all__ = [
    "CoverageDisplay",
    "EffectDisplay",
    "ForecastDisplay",
    "ProfileDisplay",
    "QuantileBandDisplay",
    "ResidualDisplay",
    "TermDisplay",
]
