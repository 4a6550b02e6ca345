"""A conditional quantile."""

import numpy as np

from ..._models.conditional import Conditional, Estimate


def quantile(dist: Conditional, p: float) -> Estimate:
    if np.ndim(p):
        return dist.quantile_estimate(p)
    return Estimate(dist.predicted(p), dist.quantile_estimate(p).gradient)
