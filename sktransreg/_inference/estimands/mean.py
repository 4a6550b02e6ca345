"""The conditional mean."""

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import Array
from .observable import FunctionOfY


def mean(dist: Conditional, at: None) -> Estimate:
    return dist.mean_estimate()


def value(dist: Conditional, at: None) -> Array:
    return dist.mean()


def observable(dist: Conditional, at: None, n: float) -> FunctionOfY:
    return FunctionOfY(dist, lambda y: y)
