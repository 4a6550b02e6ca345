"""The mean of y up to a limit: a restricted mean survival time, or a limited expected value."""

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import EPS, Array, Level
from .observable import FunctionOfY


def restricted_mean(dist: Conditional, limit: Level) -> Estimate:
    """E min(y, limit) = limit (1 − F) + the integral of the quantile function to F = F(limit)."""
    limits = np.full(len(dist), limit)
    dist.warn_of_values(limits)
    return dist.limited_mean(limits)


def value(dist: Conditional, limit: float) -> Array:
    """`restricted_mean` without its gradient, for a model whose mean is finite."""
    limits = np.full(len(dist), limit)
    dist.warn_of_values(limits)
    below = np.minimum(dist.cdf(limits), 1 - EPS)
    lower_integral = dist.upper_integral(0.0) - dist.upper_integral(below)
    return np.minimum(lower_integral + limits * (1 - below), limits)


def observable(dist: Conditional, limit: float, n: float) -> FunctionOfY:
    return FunctionOfY(dist, lambda y: np.minimum(y, limit), horizon=np.max(limit))
