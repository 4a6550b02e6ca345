"""John and Draper's modulus transformation."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._utils.numerics import Array, Interval
from ._exact import finite_number
from ._two_sided import TwoSidedFamily


class Modulus(TwoSidedFamily):
    """John and Draper's (1980) modulus, which treats both tails alike.

    With d = y - center, it is sign(d) ((abs(d) + 1)^λ - 1) / λ, for any real y.

    Parameters
    ----------
    center : float, default=0.0
        The point of symmetry.

    Examples
    --------
    >>> from sktransreg.families import Modulus
    >>> Modulus().transform([-3.0, 0.0, 8.0], 0.5)
    array([-2.,  0.,  4.])
    """

    def __init__(self, center: float = 0.0) -> None:
        self.center = finite_number(center, "center")

    def parameter_ranges(self, y: Array) -> dict[str, Interval]:
        return {"center": (-np.inf, np.inf)}

    def _power(self, side: Any, lmbda: Any) -> tuple[Any, Any]:
        return lmbda, 1.0
