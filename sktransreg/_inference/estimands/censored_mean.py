"""The mean of y when values below a limit are recorded as that limit, as in a Tobit model."""

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import EPS


def censored_mean(dist: Conditional, limit: float) -> Estimate:
    below = np.minimum(dist.cdf(np.full(len(dist), limit)), 1 - EPS)
    # The error of `below` has no first-order effect, since y equals the limit at that level.
    value, gradient = dist.upper_mean(below)
    return Estimate(np.where(dist.mean() == np.inf, np.inf, value + limit * below), gradient)
