"""A count's distribution: that of a latent continuous y, rounded to the nearest whole value."""

from typing import Any

import numpy as np

from ..._utils.numerics import EPS, Array, Level, quiet
from ..conditional import Estimate
from .fit import SmoothFit
from .rows import SmoothRows

# A mean adds up this many values one by one. The latent y stands in for those above them.
_SUMMED = 24


class DiscreteRows(SmoothRows):
    """Probabilities need no change, since the response's thresholds lie between the values."""

    @property
    def latent(self) -> SmoothRows:
        return SmoothRows(self.fit, self.X, self.groups, self.parts, precise=self.precise)

    def continuous(self) -> SmoothRows:
        return self.latent

    def original(self, z: Array) -> Array:
        response = self.fit.response
        return response.rounded_down(response.backward(z) + response.step / 2)

    def quantile_estimate(self, p: Level) -> Estimate:
        return Estimate(self.quantile(p), self.latent.quantile_estimate(p).gradient)

    def _above(self, start: Array, exceeding: Any, upper_mean: Any) -> Any:
        """E max(y - start, 0), or its gradient, from those of P(y > k) and of the latent mean."""
        step = self.fit.response.step
        stop = start + _SUMMED * step
        level = np.minimum(self.cdf_at(self.fit.response.forward(stop)), 1 - EPS)
        summed = sum(exceeding(start + k * step) for k in range(_SUMMED))
        return step * summed + upper_mean(level, stop)

    @quiet
    def _excess(self, start: Array) -> Array:
        return self._above(
            start,
            lambda k: 1 - self.cdf(k),
            lambda level, stop: np.maximum(self.latent.mean_above(level) - stop, 0.0) * (1 - level),
        )

    def fitted_mean(self) -> Array:
        return self.upper_integral(0.0)

    def upper_integral(self, p: Level) -> Array:
        start = self.quantile(np.maximum(p, 1e-7))
        return (1 - p) * start + self._excess(start)

    @quiet
    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        start = self.quantile(np.maximum(p, 1e-7))
        gradient = self._above(
            start,
            lambda k: -self.cdf_estimate(k).gradient,
            lambda level, _: self.latent.upper_mean(level, *nodes).gradient,
        )
        gradient[:, -1] *= np.maximum(np.minimum(p, 0.5), 0.5 * (self.cdf(start) > 0.5))
        return Estimate(self.upper_integral(p), gradient)


def rows_class(fit: SmoothFit) -> type[SmoothRows]:
    return DiscreteRows if fit.response.step else SmoothRows
