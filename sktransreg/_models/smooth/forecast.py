"""The trend beyond the last date.

A fitted curve's last wiggle says little about next month. So the level of each day, or longer step,
is taken as a structural time series (Harvey, 1989): a random walk whose drift wanders, a swing that
dies away, and a shock of its own. Its forecast is averaged over the sizes of those parts, by how
well each explains the series' past.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.stats import qmc

from ..._utils.numerics import Array, quiet
from .predictor import Part
from .sample import SmoothSample

# The past is cut into at most so many steps, of which the last few count.
_STEPS, _RECENT = 400, 120
# The ranges of the prior, which is even in logarithms. The variances of the walk, the drift and
# the shock are in units of the swing's, its length is in steps, and last comes the
# variance of the drift's own steps.
_PRIOR = np.log([[1e-3, 10.0], [1e-7, 1.0], [1e-2, 1e3], [1.0, 40.0], [1e-8, 1.0]])
_DRAWS = 256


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


def _covariance(first: Array, second: Array, sizes: Array) -> Array:
    walk, drift, _, length, bend = sizes
    early, late = np.minimum.outer(first, second), np.maximum.outer(first, second)
    swing = np.exp(-np.abs(first[:, None] - second) / length)
    # The last part is a vague prior for the first level.
    return (
        swing + walk * early + drift * early * late + bend * early**2 * (late / 2 - early / 6) + 1e4
    )


def _averaged(
    steps: Array, levels: Array, errors: Array, ahead: Array
) -> tuple[Array, Array, Array]:
    """The forecast, its variance without the shock, and with it. `errors` are the levels' own."""
    found, centre, total = [], levels.mean(), np.var(np.diff(levels)) + 1e-12
    for sizes in np.exp(qmc.scale(qmc.Sobol(5, seed=0).random(_DRAWS), *_PRIOR.T)):
        unit = total / (sizes[0] + 2 * sizes[2] - 2 * np.expm1(-1 / sizes[3]))
        root = np.linalg.cholesky(
            _covariance(steps, steps, sizes) + np.diag(sizes[2] + errors / unit)
        )
        targets = np.column_stack([levels - centre, _covariance(steps, ahead, sizes)])
        own, cross = np.split(
            solve_triangular(root, targets, lower=True, check_finite=False), [1], axis=1
        )
        scale = np.square(own).sum() / (len(steps) - 1) + 1e-300
        evidence = -np.log(root.diagonal()).sum() - (len(steps) - 1) / 2 * np.log(scale)
        variance = _covariance(ahead, ahead, sizes).diagonal() - np.square(cross).sum(axis=0)
        found.append((evidence, centre + own[:, 0] @ cross, scale * variance, scale * sizes[2]))
    evidence, means, variances, shocks = map(np.array, zip(*found, strict=True))
    shares = np.exp(evidence - evidence.max())
    shares /= shares.sum()
    mean = shares @ means
    variance = shares @ (variances + (means - mean) ** 2)
    return mean, variance, variance + shares @ shocks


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
    rows = np.flatnonzero(x > last - (_RECENT - 0.5) * step)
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
    mean, level, whole = _averaged(steps - steps[0], levels, errors, ahead - steps[0])
    whole = whole + within * (1 - 1 / sizes.max())
    return Forecast(column, float(last), ahead * step, mean - end, level, whole)
