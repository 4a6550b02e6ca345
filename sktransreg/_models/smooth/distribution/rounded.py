"""A count's distribution: that of a latent continuous y, rounded to the nearest value of a lattice.

P(y ≤ k) = P(latent ≤ k + step/2)        E max(y - k, 0) = step · Σⱼ P(y > k + j · step)
"""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ...._utils.numerics import EPS, Array, Level, quiet
from ...conditional import Estimate
from ...wrapper import Wrapper
from ..data.ties import Lattice
from ..likelihoods.response import bounds_of
from .rows import REST_OF_SHAPE, SmoothRows

# A mean adds up this many values one by one. The latent y stands in for those above them.
_SUMMED = 24
# The sum starts at this quantile.
_LEAST_LEVEL = 1e-7


class Rounded(Wrapper[SmoothRows]):
    def __init__(self, latent: SmoothRows, lattice: Lattice) -> None:
        super().__init__(latent)
        self.latent = latent
        self.lattice = lattice

    def around(self, wrapped: SmoothRows) -> Self:
        return type(self)(wrapped, self.lattice)

    def observed(self, y: Array) -> Array:
        return self.lattice.nearest(y)

    def continuous(self) -> SmoothRows:
        return self.latent

    def quantile(self, p: Level) -> Array:
        return self.observed(self.latent.quantile(p))

    def predicted(self, p: float) -> Array:
        return self.observed(self.latent.predicted(p))

    def quantile_estimate(self, p: Level) -> Estimate:
        return Estimate(self.quantile(p), self.latent.quantile_estimate(p).gradient)

    def cdf(self, y: Array) -> Array:
        return self.latent.cdf(self.lattice.upper_edge(y))

    def cdf_estimate(self, y: Array) -> Estimate:
        return self.latent.cdf_estimate(self.lattice.upper_edge(y))

    def chances(self, bounds: Array, entry: Array | None) -> Array:
        cells = self.lattice.cells(bounds_of(bounds[:, 0], bounds, entry))
        return self.latent.chances(cells, None)

    def residuals(self, y: Array) -> Array:
        y = np.clip(y, *self.latent.fit.response.support)
        return self.latent.middle_scores(self.lattice.cells(bounds_of(y, None)))

    def moved_to(self, other: Self, y: Array) -> Array:
        latent = other.latent
        return other.observed(latent.original(latent.transformed(self.residuals(y))))

    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        bounds = bounds_of(y, bounds)
        is_off_lattice = (bounds[:, 0] == bounds[:, 1]) & (self.lattice.rounded_down(y) != y)
        cells = self.lattice.cells(bounds)
        is_empty = cells[:, 0] == cells[:, 1]
        return np.where(is_off_lattice | is_empty, -np.inf, self.latent.log_likelihood(y, cells))

    def _summed_excess(self, start: Array, exceeding: Callable[[Array], Array]) -> Any:
        """The first terms of E max(y - start, 0), or of its gradient, from those of P(y > k)."""
        step = self.lattice.step
        return step * sum(exceeding(start + k * step) for k in range(_SUMMED))

    def _end_of_sum(self, start: Array) -> tuple[Array, Array]:
        """The value from which the latent y takes over, and its level."""
        stop = start + _SUMMED * self.lattice.step
        return stop, np.minimum(self.latent.cdf(stop), 1 - EPS)

    @quiet
    def upper_integral(self, p: Level) -> Array:
        start = self.quantile(np.maximum(p, _LEAST_LEVEL))
        stop, level = self._end_of_sum(start)
        beyond = np.maximum(self.latent.mean_above(level) - stop, 0.0) * (1 - level)
        return (1 - p) * start + self._summed_excess(start, lambda k: 1 - self.cdf(k)) + beyond

    @quiet
    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        start = self.quantile(np.maximum(p, _LEAST_LEVEL))
        _, level = self._end_of_sum(start)
        gradient = self._summed_excess(start, lambda k: -self.cdf_estimate(k).gradient)
        gradient += self.latent.upper_mean(level, *nodes).gradient
        # As in the latent y, the rest cancels over levels, unless most rows have the first value.
        gradient[:, REST_OF_SHAPE] *= np.where(self.cdf(start) > 0.5, 0.5, np.minimum(p, 0.5))
        return Estimate(self.upper_integral(p), gradient)

    def limited_mean(self, limit: Array) -> Estimate:
        return self.limited_by_difference(limit)

    def fitted_mean(self) -> Array:
        return self.upper_integral(0.0)

    def mean(self) -> Array:
        self.latent.warn_of_mean()
        return self.fitted_mean()


def as_observed(latent: SmoothRows) -> SmoothRows | Rounded:
    """Rounded if y is a count."""
    lattice = latent.fit.response.ties.lattice
    return latent if lattice is None else Rounded(latent, lattice)
