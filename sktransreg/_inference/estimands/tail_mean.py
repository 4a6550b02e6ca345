"""The mean of y above one of its quantiles: the expected shortfall."""

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import Array
from .observable import FunctionOfY


def tail_mean(dist: Conditional, p: float) -> Estimate:
    integral, gradient = dist.upper_mean(p)
    return Estimate(
        np.where(dist.mean() == np.inf, np.inf, integral / (1 - p)), (gradient.T / (1 - p)).T
    )


def value(dist: Conditional, p: float) -> Array:
    return np.where(dist.mean() == np.inf, np.inf, dist.upper_integral(p) / (1 - p))


def observable(dist: Conditional, p: float, n: float) -> FunctionOfY:
    """u = q + max(y − q, 0) / (1 − p). The error of the quantile q has no first-order effect."""
    quantile = dist.quantile(p)
    return FunctionOfY(dist, lambda y: quantile + np.maximum(y - quantile, 0.0) / (1 - p))
