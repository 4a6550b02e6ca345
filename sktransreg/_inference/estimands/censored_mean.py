"""The mean of y when values below a limit are recorded as that limit, as in a Tobit model."""

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import EPS, Array
from .observable import FunctionOfY


def censored_mean(dist: Conditional, limit: float) -> Estimate:
    """E max(y, limit) = limit F + the integral of the quantile function from F = F(limit) to 1."""
    below = _probability_below(dist, limit)
    # The error of F has no first-order effect, since y equals the limit at that level.
    integral, gradient = dist.upper_mean(below)
    return Estimate(np.where(dist.mean() == np.inf, np.inf, integral + limit * below), gradient)


def value(dist: Conditional, limit: float) -> Array:
    """`censored_mean` without its gradient."""
    below = _probability_below(dist, limit)
    return np.where(dist.mean() == np.inf, np.inf, dist.upper_integral(below) + limit * below)


def observable(dist: Conditional, limit: float, n: float) -> FunctionOfY:
    return FunctionOfY(dist, lambda y: np.maximum(y, limit))


def _probability_below(dist: Conditional, limit: float) -> Array:
    return np.minimum(dist.cdf(np.full(len(dist), limit)), 1 - EPS)
