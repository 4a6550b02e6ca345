"""The mean of y above one of its quantiles: the expected shortfall."""

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import Array
from .observable import FunctionOfY


def tail_mean(dist: Conditional, p: float) -> Estimate:
    """The integral of the quantile function from p to 1, over 1 − p."""
    integral, gradient = dist.upper_mean(p)
    mean = np.where(dist.mean() == np.inf, np.inf, integral / (1 - p))
    return Estimate(mean, (gradient.T / (1 - p)).T)  # p may have a value for each row.


def value(dist: Conditional, p: float) -> Array:
    """`tail_mean` without its gradient."""
    return np.where(dist.mean() == np.inf, np.inf, dist.upper_integral(p) / (1 - p))


def observable(dist: Conditional, p: float, n: float) -> FunctionOfY:
    """u = q + max(y − q, 0) / (1 − p). The error of the quantile q has no first-order effect."""
    quantile = dist.quantile(p)
    return FunctionOfY(dist, lambda y: quantile + np.maximum(y - quantile, 0.0) / (1 - p))
