"""The residuals of the estimands that are asked at a level: a quantile, and the mean above one.

A fit lies nearer to its own rows than the truth does, which would pull a quantile inwards. So each
row's normal score t is studentised: divided by √(1 − leverage).
"""

from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import ndtr, ndtri

from ..._models.conditional import Conditional
from ..._models.smooth.data.sample import SmoothSample
from ..._utils.numerics import EPS, Array, Level
from ..estimands import Estimand
from ..estimands.observable import SmoothedSign
from .residuals import Residuals, StratumResiduals

_NEWTON_STEPS = 2
# No step is longer than this, in normal scores.
_LONGEST_STEP = 0.5
# A stratum's slope and shift are shrunk, as if it had this many more rows that follow the others.
_PRIOR_ROWS = 50.0
# The least slope, over the model's own. Few rows measure it in a far tail.
_LEAST_SLOPE = 0.25
# A quantile is not linear in the distribution, so its correction leaves a second-order bias. In
# simulations that is up to about this multiple of the leverage, in standard deviations of u,
_LEVERAGE_BIAS = 0.7
# and this multiple of the change that a bandwidth so many times as wide makes.
_SMOOTHING_BIAS, _WIDER = 1.5, 2.0
# Beyond this level, a y cannot be recovered from its probability.
_FAR = 1e-6


class _Studentised(Residuals):
    """With t / √(1 − leverage) − `shift` in place of each normal score t."""

    shift: Level = 0.0

    def __init__(
        self,
        estimand: Estimand,
        at: Any,
        dist: Conditional,
        sample: SmoothSample,
        leverages: Array,
    ) -> None:
        super().__init__(estimand, at, dist, sample)
        self.leverages = leverages
        self.narrowing = np.sqrt(1 - leverages)

    def _moved(self, levels: Array) -> Array:
        return ndtr(ndtri(levels) / self.narrowing - self.shift)

    @cached_property
    def levels(self) -> Array:
        return self._moved(super().levels)

    def level_at(self, times: Array | float) -> Array:
        return self._moved(super().level_at(times))

    def in_strata(self, strata: Array) -> StratumResiduals:
        """Multiply back by √(1 − leverage), so that a misfit of the location keeps its size."""
        residuals, unobserved, _ = super().in_strata(strata)
        return StratumResiduals(residuals * self.narrowing, unobserved)

    @property
    def leverage_bias(self) -> Array:
        """The fit's errors leave a bias of the order of their variance."""
        return _LEVERAGE_BIAS * self.leverages * np.sqrt(self.moments[0])


class TailResiduals(_Studentised):
    def in_strata(self, strata: Array) -> StratumResiduals:
        residuals, unobserved, _ = super().in_strata(strata)
        return StratumResiduals(residuals, unobserved, (self.leverage_bias,))

    def observed(self) -> Array:
        level = self.levels.mean(axis=0)
        y = self.dist.quantile(np.clip(level, EPS, 1 - EPS))
        return self.observable.observed(
            np.where(np.abs(level - 0.5) < 0.5 - _FAR, y, self.sample.y)
        )


class SignResiduals(_Studentised):
    """Of the smoothed sign, about the quantile that lies `shift` normal scores above the fit's."""

    def __init__(self, source: "QuantileResiduals", shift: Array, bandwidth: float) -> None:
        estimand, at, leverages = source.estimand, source.at, source.leverages
        super().__init__(estimand, at, source.whole, source.sample, leverages)
        self.shift = shift / self.narrowing
        self.observable = self.sign = SmoothedSign(len(self.dist), at, bandwidth)
        self.expected = self.sign.mean

    def observed(self) -> Array:
        low, high = np.clip(self.levels, EPS, 1 - EPS)
        values = self.observable.at_levels(low)
        has_mass = high > low
        if has_mass.any():
            values = np.where(has_mass, self.observable.between(low, high).mean, values)
        return values

    def slopes(self, strata: Array) -> Array:
        """Each row's stratum's mean slope of u over the model's own: the ratio of the densities."""
        sign, weights = self.sign, self.sample.weights * self.entered
        observed = weights * sign.slopes(*self.levels)
        expected = weights * sign.slopes(self.level_at(self.entry), 1.0)
        pooled = observed.sum() / (expected.sum() + 1e-300)
        slopes = np.bincount(strata, observed) + _PRIOR_ROWS * pooled
        slopes /= np.bincount(strata, expected) + _PRIOR_ROWS
        return np.maximum(slopes, _LEAST_SLOPE)[strata]


class QuantileResiduals(_Studentised):
    """A quantile is not linear in the signs, and one step would correct only a small misfit.

    So Newton's method seeks the shift δ of each stratum's quantiles at which its signs balance.
    With q(δ) a row's quantile at that shift, the residual is linearised there:

        r = (q(δ) − q(0)  +  q′(δ) (u − E u) / slope) / q′(0)
    """

    _last_result: tuple[Array, StratumResiduals] | None = None

    def in_strata(self, strata: Array) -> StratumResiduals:
        # All of a category's contrasts have the same strata.
        if self._last_result is None or not np.array_equal(self._last_result[0], strata):
            self._last_result = strata, self._solved(strata)
        return self._last_result[1]

    def _solved(self, strata: Array) -> StratumResiduals:
        """Find each stratum's shift δ by Newton's method, and give the residuals r there."""
        # The fit's own errors blur the scores, so a finer bandwidth than theirs would gain nothing.
        blur = np.sqrt(self.sample.mean(self.leverages))
        bandwidth = np.hypot(cast(SmoothedSign, self.observable).bandwidth, blur)
        weights = self.sample.weights
        shift = np.zeros(len(strata))
        sizes = np.bincount(strata, weights)[strata]
        for steps_left in reversed(range(_NEWTON_STEPS + 1)):
            signs = SignResiduals(self, shift, bandwidth)
            residuals, unobserved, _ = signs.in_strata(strata)
            residuals = residuals / signs.slopes(strata)
            if steps_left:
                totals = np.bincount(strata, weights * residuals)[strata]
                step = (totals - _PRIOR_ROWS * shift) / (sizes + _PRIOR_ROWS)
                shift = shift + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP)

        # Where the rows' density bends, smoothing and blur bias the signs.
        # A wider bandwidth shows how much.
        wider = SignResiduals(self, shift, _WIDER * bandwidth)
        wider_residuals = wider.in_strata(strata).residuals / wider.slopes(strata)
        smoothing_bias = _SMOOTHING_BIAS * (wider_residuals - residuals)

        assert self.estimand.sensitivity is not None
        moved = ndtr(ndtri(self.at) + shift)
        change = self.dist.quantile(moved) - self.dist.quantile(self.at)
        in_units_of_y = change + self.estimand.sensitivity(self.dist, moved) * residuals
        sensitivity = self.estimand.sensitivity(self.dist, self.at)
        linear = shift + residuals
        # On a point mass the quantile has no slope, and the linear residual serves.
        scaled = np.divide(in_units_of_y, sensitivity, out=linear, where=sensitivity > 0)
        return StratumResiduals(scaled, unobserved, (self.leverage_bias, smoothing_bias))
