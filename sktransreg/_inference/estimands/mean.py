"""The conditional mean."""

from ..._models.conditional import Conditional, Estimate


def mean(dist: Conditional, at: None) -> Estimate:
    return dist.mean_estimate()
