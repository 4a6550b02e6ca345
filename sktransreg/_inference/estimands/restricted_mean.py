"""The mean of y up to a limit: a restricted mean survival time, or a limited expected value."""

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import EPS, Array
from .observable import FunctionOfY


def restricted_mean(dist: Conditional, limit: float) -> Estimate:
    dist.warn_of_values(limits := np.full(len(dist), limit))
    return dist.limited_mean(limits)


def value(dist: Conditional, limit: float) -> Array:
    """For a model whose mean is finite."""
    dist.warn_of_values(limits := np.full(len(dist), limit))
    below = np.minimum(dist.cdf(limits), 1 - EPS)
    lower_integral = dist.upper_integral(0.0) - dist.upper_integral(below)
    return np.minimum(lower_integral + limits * (1 - below), limits)


def observable(dist: Conditional, limit: float, n: float) -> FunctionOfY:
    return FunctionOfY(dist, lambda y: np.minimum(y, limit), horizon=np.max(limit))
