"""A distribution whose mean is proportional to each row's exposure:

    E y = exposure · exp(η(x) + v/2)

η is the log rate, and v the variance of any effects that are unknown, such as a new level's. The
smooth model, with the exposure as a plain column, gives the scale and the shape. Each row's
location μ is then the one at which that distribution has this mean. So the error of μ is that of η,
times dμ/dη.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse

from ...._utils.numerics import Array, Level, quiet, solve_increasing
from ...conditional import Conditional, Estimate
from ...wrapper import Wrapper
from ..solver.at_rows import PredictorRows
from .rounded import Rounded, as_observed
from .rows import GRADIENT_WIDTH, LOCATION, SmoothRows

# In standard deviations of z: the step over which the log mean's slope is taken, Newton's longest
# step, and how far the location may move in all.
_SLOPE_STEP, _LONGEST_STEP, _FARTHEST_MOVE = 1e-3, 3.0, 40.0
_SLOPE_LIMITS = (1e-3, 1e3)
_TOLERANCE = 1e-7


@quiet
def _matched(free: SmoothRows, log_means: Array) -> tuple[Array, Array]:
    """The location that gives each row its mean, and the slope of the log mean there."""
    slopes = np.ones(len(free))
    start = free.location

    def log_mean(location: Array, rows: Array) -> Array:
        means = as_observed(free[rows].moved(location)).fitted_mean()
        return np.log(np.maximum(means, 1e-300))

    def gap_and_slope(location: Array, rows: Array) -> tuple[Array, Array]:
        current = log_mean(location, rows)
        rise = log_mean(location + _SLOPE_STEP, rows) - current
        slopes[rows] = np.clip(rise / _SLOPE_STEP, *_SLOPE_LIMITS)
        gap = current - log_means[rows]
        return gap, np.maximum(slopes[rows], np.abs(gap) / _LONGEST_STEP)

    low, high = start - _FARTHEST_MOVE, start + _FARTHEST_MOVE
    return solve_increasing(gap_and_slope, low, high, start, _TOLERANCE), slopes


class MatchedMean(Wrapper[SmoothRows]):
    """Around the distribution with a free location. The mean itself needs no matching."""

    def __init__(self, free: SmoothRows, rate: PredictorRows) -> None:
        super().__init__(free)
        self.rate = rate

    def around(self, wrapped: SmoothRows) -> Self:
        return type(self)(wrapped, self.rate)

    def __getitem__(self, rows: Any) -> Self:
        dist = type(self)(self.wrapped[rows], self.rate[rows])
        if "latent" in vars(self):
            dist.latent = self.latent[rows]
        return dist

    def near(self, base: Self) -> Self:
        return type(self)(self.wrapped.near(base.wrapped), self.rate.near(base.rate))

    def approximate(self) -> Self:
        return type(self)(self.wrapped.approximate(), self.rate.approximate())

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self:
        free = self.wrapped.without_effects(columns, groups)
        return type(self)(free, self.rate.without_effects(columns, groups))

    def mean(self) -> Array:
        exposure = self.rate.X[:, self.wrapped.fit.exposure]
        return exposure * np.exp(self.rate.values + self.rate.unknown_variance / 2)

    @cached_property
    def latent(self) -> SmoothRows:
        location, slopes = _matched(self.wrapped, np.log(self.mean()))
        return self.wrapped.moved(location, replace(self.rate, slopes=1 / slopes))

    @property
    def matched(self) -> SmoothRows | Rounded:
        return as_observed(self.latent)

    def mean_estimate(self) -> Estimate:
        gradient = np.zeros((len(self), GRADIENT_WIDTH))
        gradient[:, LOCATION] = self.mean() / self.latent.leader.slopes
        return Estimate(self.mean(), gradient)

    def extrapolated(self) -> Array:
        return self.wrapped.extrapolated() | self.rate.extrapolated()

    def dof(self, gradient: Array) -> float:
        return self.rate.predictor.dof

    def corrected_error(self, gradient: Array, given_scale: bool) -> tuple[Array, Any]:
        return np.sqrt(self.variance(gradient)), self.dof(gradient)

    # Everything else is that of the matched distribution.

    def observed(self, y: Array) -> Array:
        return self.matched.observed(y)

    def continuous(self) -> Conditional:
        return self if self.matched is self.latent else self.latent

    def quantile(self, p: Level) -> Array:
        return self.matched.quantile(p)

    def predicted(self, p: float) -> Array:
        return self.matched.predicted(p)

    def quantile_estimate(self, p: Level) -> Estimate:
        return self.matched.quantile_estimate(p)

    def cdf(self, y: Array) -> Array:
        return self.matched.cdf(y)

    def cdf_estimate(self, y: Array) -> Estimate:
        return self.matched.cdf_estimate(y)

    def chances(self, bounds: Array, entry: Array | None) -> Array:
        return self.matched.chances(bounds, entry)

    def residuals(self, y: Array) -> Array:
        return self.matched.residuals(y)

    def moved_to(self, other: Self, y: Array) -> Array:
        other_matched: Any = other.matched
        return self.matched.moved_to(other_matched, y)

    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        return self.matched.log_likelihood(y, bounds)

    def upper_integral(self, p: Level) -> Array:
        return self.matched.upper_integral(p)

    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        return self.matched.upper_mean(p, *nodes)

    def limited_mean(self, limit: Array) -> Estimate:
        return self.matched.limited_mean(limit)

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        return self.latent.chain(gradient, weights)

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        return self.latent.extrapolation_error(gradient, weights)
