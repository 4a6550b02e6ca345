"""A conditional quantile."""

from ..._models.conditional import Conditional, Estimate


def quantile(dist: Conditional, p: float) -> Estimate:
    return Estimate(dist.predicted(p), dist.quantile_estimate(p).gradient)
