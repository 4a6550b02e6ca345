"""The distribution function P(Y ≤ y), and the survival function P(Y > y)."""

from dataclasses import replace

import numpy as np

from ..._models.conditional import Conditional, Estimate
from ..._models.parametric import Distribution
from ..._utils.numerics import Array
from ..intervals.profile import adjusted_cdf
from ..intervals.request import Request
from .observable import Indicator


def cdf(dist: Conditional, y: float) -> Estimate:
    values = np.full(len(dist), y)
    dist.warn_of_values(values)
    return dist.cdf_estimate(values)


def survival(dist: Conditional, y: float) -> Estimate:
    value, gradient = cdf(dist, y)
    return Estimate(1 - value, -gradient)


def survival_limits(dist: Distribution, y: float, request: Request) -> Array:
    """One minus the profile limits of the distribution function, whose sides change places."""
    sides = tuple(not upper for upper in request.sides)
    return 1 - adjusted_cdf(dist, y, replace(request, sides=sides))[:, ::-1]


def at_most(dist: Conditional, y: float, n: float) -> Indicator:
    return Indicator(dist, y, above=False)


def above(dist: Conditional, y: float, n: float) -> Indicator:
    return Indicator(dist, y, above=True)
