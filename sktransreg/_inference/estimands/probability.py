"""The probability of at most a value, and of more."""

import numpy as np

from ..._models.conditional import Conditional, Estimate


def cdf(dist: Conditional, y: float) -> Estimate:
    return dist.cdf_estimate(np.full(len(dist), y))


def survival(dist: Conditional, y: float) -> Estimate:
    value, gradient = cdf(dist, y)
    return Estimate(1 - value, -gradient)
