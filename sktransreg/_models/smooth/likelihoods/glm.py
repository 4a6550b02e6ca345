"""The likelihoods that have one predictor η: the probability of a zero, and the rate.

    logistic             P(y > 0) = 1 / (1 + exp(-η))
    negative binomial    E y = m = exposure · exp(η),    Var y = m + α m²
    Tweedie              E y = m = exposure · r,         Var y = φ · exposure · r^(3/2),  r = exp(η)
    gamma                E y = m = exposure · exp(η),    Var y = φ m²

Tweedie's serves a sum of events, such as a cost of claims, which is often 0. Under the gamma's, a
level with no claim would have no least rate. That serves any other amount.

Each gives every row's log-likelihood, its score ∂ℓ/∂η, and its Fisher information.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit, logit

from ...._utils.numerics import Array
from ..data.sample import SmoothSample

# Under near separation, one row on the wrong side would send a plain step to infinity. So no
# working residual exceeds this many log-odds.
_LONGEST_LOGISTIC_STEP = 12.0
# The least α, at which the negative binomial is as good as Poisson.
_LEAST_OVERDISPERSION = 1e-6


class RowTerms(NamedTuple):
    values: Array
    scores: Array
    information: Array


class GLMLikelihood(Protocol):
    # What it models, for a message.
    name: str
    # Whether the variance of the scores is estimated, as in a quasi-likelihood.
    has_dispersion: bool

    def start(self, sample: SmoothSample) -> float:
        """The η of a model with no terms."""

    def terms(self, sample: SmoothSample, eta: Array, fitted: Array) -> RowTerms:
        """At the values `eta`. Any other parameter is estimated at the `fitted` values of η."""


class Logistic:
    """Half an observation of each kind is added, which keeps the log-odds finite."""

    name = "the probability of a zero"
    has_dispersion = False

    def start(self, sample: SmoothSample) -> float:
        return logit((sample.weights @ (sample.y > 0) + 0.5) / (sample.n + 1))

    def terms(self, sample: SmoothSample, eta: Array, fitted: Array) -> RowTerms:
        outcomes = ((sample.y > 0) * sample.n + 0.5) / (sample.n + 1)
        scores = outcomes - expit(eta)
        least_information = np.abs(scores) / _LONGEST_LOGISTIC_STEP + 1e-9
        information = np.maximum(expit(eta) * expit(-eta), least_information)
        return RowTerms(outcomes * eta - np.logaddexp(0, eta), scores, information)


class _Rate:
    name = "the rate"

    def __init__(self, exposure_column: int) -> None:
        self.exposure_column = exposure_column

    def exposure(self, sample: SmoothSample) -> Array:
        return sample.X[:, self.exposure_column]

    def start(self, sample: SmoothSample) -> float:
        return np.log(sample.mean(sample.y) / sample.mean(self.exposure(sample)))


class NegativeBinomial(_Rate):
    has_dispersion = False

    def overdispersion(self, sample: SmoothSample, fitted: Array) -> float:
        """α, from Cameron and Trivedi's (1990) regression of (y - m)² - y on m².

        The rows are weighted by 1/(m(1 + m))², so that the largest means do not decide it.
        """
        y = sample.y
        means = self.exposure(sample) * np.exp(fitted)
        excess = sample.mean(((y - means) ** 2 - y) / (1 + means) ** 2)
        return max(excess / sample.mean((means / (1 + means)) ** 2), _LEAST_OVERDISPERSION)

    def terms(self, sample: SmoothSample, eta: Array, fitted: Array) -> RowTerms:
        y = sample.y
        alpha = self.overdispersion(sample, fitted)
        means = self.exposure(sample) * np.exp(eta)
        values = y * np.log(means) - (y + 1 / alpha) * np.log1p(alpha * means)
        return RowTerms(values, (y - means) / (1 + alpha * means), means / (1 + alpha * means))


class Tweedie(_Rate):
    """A quasi-likelihood. The rate r is taken in units of its mean, so that y's units cancel."""

    has_dispersion = True

    def __init__(self, exposure_column: int, is_sum_of_events: bool, mean_rate: float) -> None:
        super().__init__(exposure_column)
        self.is_sum_of_events = is_sum_of_events
        self.mean_rate = mean_rate

    def terms(self, sample: SmoothSample, eta: Array, fitted: Array) -> RowTerms:
        exposure = self.exposure(sample)
        rates = np.exp(eta) / self.mean_rate
        ratios = sample.y / exposure / np.exp(eta)
        if not self.is_sum_of_events:
            return RowTerms(-ratios - eta, ratios - 1, np.ones(len(eta)))
        information = exposure / sample.mean(exposure) * np.sqrt(rates)
        return RowTerms(-2 * information * (ratios + 1), information * (ratios - 1), information)
