"""The mean of y when values below a limit are recorded as that limit, as in a Tobit model."""

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import EPS, Array
from .observable import FunctionOfY


def censored_mean(dist: Conditional, limit: float) -> Estimate:
    below = np.minimum(dist.cdf(np.full(len(dist), limit)), 1 - EPS)
    # The error of `below` has no first-order effect, since y equals the limit at that level.
    integral, gradient = dist.upper_mean(below)
    return Estimate(np.where(dist.mean() == np.inf, np.inf, integral + limit * below), gradient)


def value(dist: Conditional, limit: float) -> Array:
    below = np.minimum(dist.cdf(np.full(len(dist), limit)), 1 - EPS)
    return np.where(dist.mean() == np.inf, np.inf, dist.upper_integral(below) + limit * below)


def observable(dist: Conditional, limit: float, n: float) -> FunctionOfY:
    return FunctionOfY(dist, lambda y: np.maximum(y, limit))
