"""The mean of y above one of its quantiles: the expected shortfall."""

import numpy as np

from ..._models.conditional import Conditional, Estimate


def tail_mean(dist: Conditional, p: float) -> Estimate:
    value, gradient = dist.upper_mean(p)
    return Estimate(
        np.where(dist.mean() == np.inf, np.inf, value / (1 - p)), (gradient.T / (1 - p)).T
    )
