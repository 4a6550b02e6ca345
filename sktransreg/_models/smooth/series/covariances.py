"""A series' level over time, as a sum of independent parts (Harvey, 1989).

Time is counted in steps from the last date, so the past is negative. Each part has a known
covariance between the steps s and t, times a variance θ that is estimated:

    level         1                          the level at the last date
    walk          min(|s|, |t|)              for s and t on one side of 0: lasting changes
    line          s t                        a slope that never changes
    slope         an integrated AR(1)        a slope that fades, as in a damped trend
    swings        exp(-|s - t| / length)     two lengths of changes that pass
    season        c(s - t)                   c is 1 at whole periods, and near 0 between them
    season walk   c(s - t) · min(|s|, |t|)   lasting changes of that pattern
    shock         1 if s = t                 what the rows of one step share

Stored fits depend on every constant here but the typical variances.
"""

from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array

# In steps.
_SWING_LENGTHS = (2.0, 12.0)
_SLOPE_LENGTH = 12.0
# Neighbouring steps of a season are alike over this share of its period, or else hardly at all.
_SEASON_WIDTH, _LEAST_SEASON_WIDTH = 1 / 40, 0.4

# The prior median of each θ, over the variance of a series' first differences. They were set on the
# tuning frames of benchmarks/many_series.py.
_TYPICAL = {"walk": 0.1, "line": 3e-3, "slope": 0.01, "swing": 0.05, "shock": 0.05}
_TYPICAL_SEASON, _TYPICAL_SEASON_WALK = 0.02, 0.0005
# The place of the level among the parts.
LEVEL = 0


class Part(NamedTuple):
    covariance: Array
    typical_variance: float


def _integrated_slope(s: Array, t: Array) -> Array:
    """The covariance of the integrals, from 0, of a stationary AR(1) with a variance of 1."""

    def half_variance(distance: Array) -> Array:
        scaled = np.abs(distance) / _SLOPE_LENGTH
        return _SLOPE_LENGTH**2 * (scaled + np.expm1(-scaled))

    return half_variance(s) + half_variance(t) - half_variance(s - t)


def _season(lag: Array, period: float) -> Array:
    width = max(_SEASON_WIDTH * period, _LEAST_SEASON_WIDTH)
    chord = period / np.pi * np.sin(np.pi * lag / period)
    return np.exp(-((chord / width) ** 2) / 2)


def parts_between(s: Array, t: Array, periods: tuple[float, ...]) -> list[Part]:
    """Each part's covariance, in the shape to which s and t broadcast. The shock is the last."""
    lag = s - t
    walk = (np.abs(s) + np.abs(t) - np.abs(lag)) / 2
    parts = [
        Part(np.ones(lag.shape), 1.0),
        Part(walk, _TYPICAL["walk"]),
        Part(s * t, _TYPICAL["line"]),
        Part(_integrated_slope(s, t), _TYPICAL["slope"]),
        *(Part(np.exp(-np.abs(lag) / length), _TYPICAL["swing"]) for length in _SWING_LENGTHS),
    ]
    for period in periods:
        season = _season(lag, period)
        parts += [Part(season, _TYPICAL_SEASON), Part(season * walk, _TYPICAL_SEASON_WALK)]
    return [*parts, Part(1.0 * (lag == 0), _TYPICAL["shock"])]


def covariances_between(s: Array, t: Array, periods: tuple[float, ...]) -> Array:
    """The parts' covariances alone, stacked along a first axis."""
    return np.array([part.covariance for part in parts_between(s, t, periods)])
