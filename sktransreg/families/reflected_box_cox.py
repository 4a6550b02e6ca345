"""Box-Cox for a target with a ceiling."""

from __future__ import annotations

import numpy as np

from .._utils.numerics import Array, Interval
from ._exact import finite_number
from ._exponential import ExponentialFamily


class ReflectedBoxCox(ExponentialFamily):
    """Box-Cox of the distance to a ceiling: (1 - (upper - y)^λ) / λ.

    Parameters
    ----------
    upper : float
        The ceiling. The domain is y < upper.

    Examples
    --------
    >>> from sktransreg.families import ReflectedBoxCox
    >>> ReflectedBoxCox(10).transform([1.0, 6.0], 0.5)
    array([-4., -2.])
    """

    _sign = -1.0
    _convex_bend = True
    _remedy = "Raise upper above the largest value, or use another family, such as 'yeo-johnson'."

    def __init__(self, upper: float) -> None:
        self.upper = finite_number(upper, "upper")

    @property
    def domain(self) -> Interval:
        """The open interval of valid y."""
        return (-np.inf, self.upper)

    def parameter_ranges(self, y: Array) -> dict[str, Interval]:
        return {"upper": (float(y.max()), np.inf)}

    def _coordinate(self, y: Array) -> Array:
        return np.log((self.upper - y) / np.exp(self._origin))

    def _from_coordinate(self, u: Array) -> Array:
        return self.upper - np.exp(u) * np.exp(self._origin)
