"""The trend beyond the last date.

A fitted curve's last wiggle says little about next month. So the level of each day, or longer step,
is taken as a structural time series (Harvey, 1989): a random walk whose drift wanders, a swing that
dies away, and a shock of its own. Its forecast is averaged over the sizes of those parts, by how
well each explains the series' past.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from ..._utils.numerics import Array, quiet
from .predictor import Part
from .sample import SmoothSample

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

    def at(self, values: Array, x: Array) -> Array:
        """One of those, at some dates. It is 0 up to the last."""
        return np.where(x > self.last, np.interp(x - self.last, self.horizons, values), 0.0)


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
    column: int, location: Part, sample: SmoothSample, residuals: Array
) -> Forecast | None:
    """`residuals` are those of the rows about their fitted location."""
    x, design = sample.X[:, column], location.design
    dates = np.unique(x[~np.isnan(x)])
    if len(dates) < 8:
        return None
    last, step = dates[-1], max(np.median(np.diff(dates)), np.ptp(dates) / _STEPS)
    rows = np.flatnonzero(~np.isnan(x))
    coef = np.zeros_like(location.coef)
    for term, part in zip(design.terms, design.slices, strict=True):
        if term.columns == (column,):
            coef[:, part] = location.coef[:, part]
    X, weights = sample.X[rows], sample.weights[rows]
    trend = design.values(coef, X)
    end = trend[0, X[:, column].argmax()]
    if design.grouping is not None and column in design.grouping.columns:
        trend = location.with_groups(trend, design.groups(X))
    partial = trend[0] + residuals[rows]
    steps, index = np.unique(np.round((X[:, column] - last) / step), return_inverse=True)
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
