"""The trend beyond the last date.

A fitted curve's last wiggle says little about next month. So the level of each day, or longer step,
is taken as a structural time series (Harvey, 1989): a random walk whose drift wanders, a swing that
dies away, and a shock of its own. Its forecast is averaged over the sizes of those parts, by how
well each explains the series' past.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ...._utils.numerics import Array, quiet

# The past is cut into at most so many steps.
_STEPS = 400
# The ranges of the prior, which is even in logarithms. The variances of the walk, the drift and
# the shock are in units of the swing's, its length is in steps, and last comes the
# variance of the drift's own steps.
_PRIOR = np.log([[1e-3, 10.0], [1e-7, 1.0], [1e-2, 1e3], [1.0, 40.0], [1e-8, 1.0]])
_DRAWS = 256
# A step's level is the sum of the first and the last of the three states.
_OBSERVED = np.array([1.0, 0.0, 1.0])


@dataclass(frozen=True)
class Forecast:
    column: int
    last: float
    # By days after the last: what to add to the location at the last date, the variance of the
    # level there, and what that adds to the variance of a row.
    horizons: Array
    shifts: Array
    level_variances: Array
    row_variances: Array

    def is_ahead(self, X: Array) -> Array:
        return X[:, self.column] > self.last

    def _at(self, values: Array, X: Array) -> Array:
        ahead = np.interp(X[:, self.column] - self.last, self.horizons, values)
        return np.where(self.is_ahead(X), ahead, 0.0)

    def shift(self, X: Array) -> Array:
        return self._at(self.shifts, X)

    def level_variance(self, X: Array) -> Array:
        return self._at(self.level_variances, X)

    def row_variance(self, X: Array) -> Array:
        return self._at(self.row_variances, X)


def held_at_last_dates(forecasts: Sequence[Forecast], X: Array) -> Array:
    """X, with no date later than the training rows' last."""
    held = X.copy() if forecasts else X
    for forecast in forecasts:
        held[:, forecast.column] = np.minimum(X[:, forecast.column], forecast.last)
    return held


def _advanced(state: Array, covariance: Array, gap: float, sizes: Array) -> tuple[Array, Array]:
    """The level, the drift and the swing `gap` steps later, for each draw of the sizes."""
    walk, _, _, length, bend = sizes
    transition, noise = np.zeros((2, *covariance.shape))
    transition[:, :2, :2], transition[:, 2, 2] = [[1, gap], [0, 1]], np.exp(-gap / length)
    noise[:, :2, :2] = np.multiply.outer(bend, [[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]])
    noise[:, 0, 0] += walk * gap
    noise[:, 2, 2] = -np.expm1(-2 * gap / length)
    covariance = transition @ covariance @ transition.swapaxes(1, 2) + noise
    return np.einsum("ijk,ik->ij", transition, state), covariance


def _averaged(
    steps: Array, levels: Array, errors: Array, ahead: Array
) -> tuple[Array, Array, Array]:
    """The forecast so many steps `ahead`, its variance without the shock, and with it, by Kalman's
    filter. `errors` are the variances of the levels' own errors."""
    sizes = np.exp(qmc.scale(qmc.Sobol(5, seed=0).random(_DRAWS), *_PRIOR.T)).T
    walk, drift, shock, length, _ = sizes
    unit = (np.var(np.diff(levels)) + 1e-12) / (walk + 2 * shock - 2 * np.expm1(-1 / length))
    state, covariance = np.tile([levels[0], 0.0, 0.0], (_DRAWS, 1)), np.zeros((_DRAWS, 3, 3))
    covariance[:, 0, 0], covariance[:, 1, 1], covariance[:, 2, 2] = 1e6, drift, 1.0
    squares, log_determinant = np.zeros((2, _DRAWS))
    for gap, level, error in zip(np.diff(steps, prepend=steps[0]), levels, errors, strict=True):
        state, covariance = _advanced(state, covariance, gap, sizes)
        shared, innovation = covariance @ _OBSERVED, level - state @ _OBSERVED
        variance = shared @ _OBSERVED + shock + error / unit
        state += shared * (innovation / variance)[:, None]
        covariance -= shared[:, :, None] * shared[:, None] / variance[:, None, None]
        squares += innovation**2 / variance
        log_determinant += np.log(variance)
    scale = squares / (len(steps) - 1) + 1e-300
    evidence = -(log_determinant + (len(steps) - 1) * np.log(scale)) / 2
    later = [_advanced(state, covariance, gap, sizes) for gap in ahead]
    means = np.column_stack([x @ _OBSERVED for x, _ in later])
    variances = np.column_stack([scale * (x @ _OBSERVED @ _OBSERVED) for _, x in later])
    shares = np.exp(evidence - evidence.max())
    shares /= shares.sum()
    mean = shares @ means
    variance = shares @ (variances + (means - mean) ** 2)
    return mean, variance, variance + shares @ (scale * shock)


@quiet
def fit_forecast(
    column: int, x: Array, partial: Array, weights: Array, end: float
) -> Forecast | None:
    """`partial` is the trend plus the residual at the dates x, and `end` the trend's last value."""
    dates = np.unique(x)
    if len(dates) < 8:
        return None
    last, step = dates[-1], max(np.median(np.diff(dates)), np.ptp(dates) / _STEPS)
    steps, index = np.unique(np.round((x - last) / step), return_inverse=True)
    if len(steps) < 8:
        return None
    sizes = np.bincount(index, weights)
    levels = np.bincount(index, weights * partial) / sizes
    within = weights @ (partial - levels[index]) ** 2 / max(weights.sum() - len(sizes), 1.0)
    ahead = np.append(0.0, np.geomspace(0.5, 4 * _STEPS, 40))
    errors = within * (1 / sizes - 1 / sizes.max())  # What all steps have is part of the shock.
    mean, level, whole = _averaged(steps, levels, errors, ahead)
    whole = whole + within * (1 - 1 / sizes.max())
    return Forecast(column, float(last), ahead * step, mean - end, level, whole)
