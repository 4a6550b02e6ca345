"""A conditional quantile."""

import numpy as np
from scipy.special import ndtr, ndtri

from ..._models.conditional import Conditional, Estimate
from ..._utils.numerics import Array, Level
from .observable import SmoothedSign

# The sign's bandwidth, in normal scores, is this factor times n^(-1/3). At that rate the bias
# of smoothing falls faster than the standard error.
_BANDWIDTH_FACTOR = 3.0
# Half the step over which the quantile's slope is taken, in normal scores.
_STEP = 0.4


def quantile(dist: Conditional, p: float) -> Estimate:
    """The p-quantile. With one level for all rows, it has the value and warnings of `predict`."""
    if np.ndim(p):
        return dist.quantile_estimate(p)
    return Estimate(dist.predicted(p), dist.quantile_estimate(p).gradient)


def value(dist: Conditional, p: Level) -> Array:
    return dist.quantile(p) if isinstance(p, np.ndarray) else dist.predicted(p)


def observable(dist: Conditional, p: Level, n: float) -> SmoothedSign:
    return SmoothedSign(len(dist), p, bandwidth=_BANDWIDTH_FACTOR * n ** (-1 / 3))


def sensitivity(dist: Conditional, p: Level) -> Array:
    """The quantile's slope in its normal score, over a step wide enough for a discrete y."""
    below, above = (dist.quantile(ndtr(ndtri(p) + step)) for step in (-_STEP, _STEP))
    return (above - below) / (2 * _STEP)
