"""The values of `what`. Adding one is a file and a row of this table."""

from ..intervals.profile import adjusted_cdf
from . import average_hazard, censored_mean, mean, probability, quantile, restricted_mean, tail_mean
from .estimand import Estimand

ESTIMANDS = {
    "quantile": Estimand(
        "{at}-quantile",
        quantile.quantile,
        quantile.observable,
        at="level",
        quick_value=quantile.value,
        sensitivity=quantile.sensitivity,
    ),
    "mean": Estimand(
        "mean", mean.mean, mean.observable, assumes_shape=False, quick_value=mean.value
    ),
    "cdf": Estimand(
        "P(y ≤ {at})",
        probability.cdf,
        probability.at_most,
        at="value",
        probability=True,
        profile=adjusted_cdf,
    ),
    "survival": Estimand(
        "P(y > {at})",
        probability.survival,
        probability.above,
        at="value",
        probability=True,
        profile=probability.survival_limits,
    ),
    "censored-mean": Estimand(
        "mean of max(y, {at})",
        censored_mean.censored_mean,
        censored_mean.observable,
        at="value",
        default=0.0,
        bound="low",
        quick_value=censored_mean.value,
    ),
    "restricted-mean": Estimand(
        "mean of min(y, {at})",
        restricted_mean.restricted_mean,
        restricted_mean.observable,
        at="value",
        bound="high",
        quick_value=restricted_mean.value,
    ),
    "tail-mean": Estimand(
        "mean above the {at}-quantile",
        tail_mean.tail_mean,
        tail_mean.observable,
        at="level",
        quick_value=tail_mean.value,
    ),
    # That of a single row is its quantile. `compounds/marginal_quantile.py` gives a group's.
    "marginal-quantile": Estimand(
        "marginal {at}-quantile", quantile.quantile, quantile.observable, at="level"
    ),
}
ESTIMANDS["average-hazard"] = average_hazard.of_events(ESTIMANDS["cdf"])
