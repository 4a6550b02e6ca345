"""The Yeo-Johnson transformation."""

from typing import Any

import numpy as np

from ._two_sided import TwoSidedFamily


class YeoJohnson(TwoSidedFamily):
    """Yeo and Johnson's (2000) power, for any real y.

    It is Box-Cox of 1 + y where y ≥ 0, and minus Box-Cox of 1 - y, with the power 2 - λ, below.

    Examples
    --------
    >>> from sktransreg.families import YeoJohnson
    >>> YeoJohnson().transform([-3.0, 0.0, 8.0], 0.5).round(3)
    array([-4.667,  0.   ,  4.   ])
    """

    def _power(self, side: Any, lmbda: Any) -> tuple[Any, Any]:
        return np.where(side > 0, lmbda, 2 - lmbda), side
