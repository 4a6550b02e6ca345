"""A distribution given that y exceeds some value, such as a running unit's age."""

from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._utils.alerts import ROWS, warn
from .._utils.numerics import EPS, Array, Level, quiet
from ..exceptions import ExtrapolationWarning
from .conditional import Conditional, Estimate
from .wrapper import Wrapper

# The slope of the quantile function is taken no further out than this normal score.
_MAX_SCORE = 7.0


class Given(Wrapper[Conditional]):
    """The distribution of y given y > `threshold`, with gradients in the same terms as `whole`."""

    def __init__(self, whole: Conditional, threshold: Array) -> None:
        super().__init__(whole)
        self.whole = whole
        self.threshold = threshold
        below, self.below_gradient = whole.cdf_estimate(threshold)
        self.below = np.minimum(below, 1 - 1e-12)
        self.survival = 1 - self.below
        warn(
            f"For {ROWS} the fit all but rules out a y above given, so the answer rests on a "
            "guess at the tail.",
            ExtrapolationWarning,
            "Check that given is in the units of y.",
            rows=self.survival < 1e-6,
        )

    def around(self, wrapped: Conditional) -> "Given":
        return Given(wrapped, self.threshold)

    def __getitem__(self, rows: Any) -> "Given":
        return Given(self.whole[rows], self.threshold[rows])

    def _level(self, p: Level) -> Array:
        """The level in the whole distribution of the conditional p-quantile."""
        return np.minimum(self.below + self.survival * p, 1 - EPS)

    def quantile(self, p: Level) -> Array:
        return np.maximum(self.whole.quantile(self._level(p)), self.threshold)

    def predicted(self, p: float) -> Array:
        y = self.quantile(p)
        self.whole.warn_of_values(y)
        return y

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        """The quantile is Q(F + (1 - F) p) for F = P(y ≤ threshold), so it moves with F too."""
        whole = self.whole.continuous()
        level = self._level(p)
        score = ndtri(level).clip(-_MAX_SCORE, _MAX_SCORE)
        low = ndtr(score - whole.score_step)
        high = ndtr(score + whole.score_step)
        sparsity = (whole.quantile(high) - whole.quantile(low)) / (high - low)
        slope_in_cdf = np.nan_to_num(sparsity * (1 - p))
        through_cdf = slope_in_cdf[:, None] * self.below_gradient
        gradient = whole.quantile_estimate(level).gradient + through_cdf
        return Estimate(self.quantile(p), gradient)

    def _over_survival(self, value: Array, gradient: Array) -> Estimate:
        """Divide an estimate by P(y > threshold), with the quotient rule for its gradient."""
        ratio = value / self.survival
        return Estimate(
            ratio, (gradient + ratio[:, None] * self.below_gradient) / self.survival[:, None]
        )

    def cdf(self, y: Array) -> Array:
        return np.clip((self.whole.cdf(y) - self.below) / self.survival, 0.0, 1.0)

    def cdf_estimate(self, y: Array) -> Estimate:
        value, gradient = self.whole.cdf_estimate(np.maximum(y, self.threshold))
        return self._over_survival((value - self.below).clip(0.0), gradient - self.below_gradient)

    @quiet
    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        start = self.quantile(p) if np.any(p) else self.threshold
        level = self._level(p)
        value, gradient = self.whole.upper_mean(level, *nodes)
        excess = self._over_survival(value - start * (1 - level), gradient)
        return Estimate(excess.value + (1 - p) * start, excess.gradient)

    def mean(self) -> Array:
        return self.mean_estimate().value

    def mean_estimate(self) -> Estimate:
        value, gradient = self.upper_mean(0.0)
        return Estimate(np.where(self.whole.mean() == np.inf, np.inf, value), gradient)

    def limited_mean(self, limit: Array) -> Estimate:
        low, high = map(self.whole.limited_mean, (np.minimum(self.threshold, limit), limit))
        value, gradient = self._over_survival(high.value - low.value, high.gradient - low.gradient)
        return Estimate(np.minimum(self.threshold + value.clip(0.0), limit), gradient)

    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        """Of a y, or of bounds, above the threshold."""
        return self.whole.log_likelihood(y, bounds) - np.log(self.survival)
