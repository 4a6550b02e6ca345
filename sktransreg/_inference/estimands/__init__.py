"""The values of `what`. Adding one is a file and a row of this table."""

import numpy as np

from ..intervals.profile import adjusted_cdf
from . import censored_mean, mean, probability, quantile, restricted_mean, tail_mean
from .estimand import Estimand

ESTIMANDS = {
    "quantile": Estimand("{at}-quantile", quantile.quantile, at="level"),
    "mean": Estimand("mean", mean.mean, assumes_shape=False, observed=lambda y, _: y),
    "cdf": Estimand(
        "P(y ≤ {at})",
        probability.cdf,
        at="value",
        probability=True,
        profile=adjusted_cdf,
        observed=np.less_equal,
    ),
    "survival": Estimand(
        "P(y > {at})",
        probability.survival,
        at="value",
        probability=True,
        profile=probability.survival_limits,
        observed=np.greater,
    ),
    "censored-mean": Estimand(
        "mean of max(y, {at})",
        censored_mean.censored_mean,
        at="value",
        default=0.0,
        observed=np.maximum,
        bound="low",
    ),
    "restricted-mean": Estimand(
        "mean of min(y, {at})",
        restricted_mean.restricted_mean,
        at="value",
        observed=np.minimum,
        bound="high",
    ),
    "tail-mean": Estimand("mean above the {at}-quantile", tail_mean.tail_mean, at="level"),
}
