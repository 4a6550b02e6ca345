"""The mean of y up to a limit: a restricted mean survival time, or a limited expected value."""

import numpy as np

from ..._models.conditional import Conditional, Estimate


def restricted_mean(dist: Conditional, limit: float) -> Estimate:
    dist.warn_of_values(limits := np.full(len(dist), limit))
    return dist.limited_mean(limits)
