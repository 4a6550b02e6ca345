"""The few levels of a category that stand far from all the others.

A normal random effect shrinks every level alike, so one shop with half the usual sales would be
pulled back to the rest. Such levels get a second effect, with a variance of its own. The prior is
then a mixture of two normals (George and McCulloch, 1993), whose wide part is chosen by a test:

    z = (level's unshrunk effect - median effect) / √(variance between levels + sampling variance)

The variance between levels comes from the median of z², which the outlying ones hardly move. A
level's sampling variance is at least what its own rows' spread gives, so one wild row is no effect.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from ...._utils.numerics import Array
from .. import settings
from ..data.sample import numbered
from ..solver.predictor import Predictor
from ..solver.ridge import at_groups
from ..terms.one_column import OutlyingLevels
from ..terms.term import Term

# The median of a squared standard normal.
_MEDIAN_SQUARE = float(ndtri(3 / 4) ** 2)
# A level needs so many observations to show that they agree.
_LEAST_ROWS = 3
# At most so many levels of a column stand apart: those that do so most clearly.
_MOST_LEVELS = 100
# The shifts of a log rate or of log-odds that are tried.
_SHIFTS = np.array([-4, -3, -2, -1.4, -1, -0.7, -0.5, -0.3, 0, 0.3, 0.5, 0.7, 1, 1.4, 2, 3, 4])

# From values of the predictor to each row's log-likelihood, times its weight.
LogLikelihoods = Callable[[Array], Array]


def _between_variance(squares: Array, sampling_variances: Array) -> float:
    """The variance at which the median of z² is that of a standard normal."""

    def excess(variance: float) -> float:
        return float(np.median(squares / (variance + sampling_variances)) - _MEDIAN_SQUARE)

    return brentq(excess, 0.0, squares.max() / _MEDIAN_SQUARE) if excess(0.0) > 0 else 0.0


class LevelMeans(NamedTuple):
    """Each level's rank, its number of observations, its mean, and the variance of that mean."""

    levels: Array
    n_rows: Array
    effects: Array
    sampling_variances: Array

    @classmethod
    def of(
        cls, ranks: Array, values: Array, weights: Array, counts: Array, dispersion: float
    ) -> "LevelMeans":
        """`counts` has each row's number of observations, and `dispersion` is the variance of a
        value with a weight of 1."""
        levels, index = np.unique(ranks, return_inverse=True)
        sizes = np.bincount(index, weights)
        n_rows = np.bincount(index, counts)
        effects = np.bincount(index, weights * values) / sizes
        within_squares = np.bincount(index, weights * (values - effects[index]) ** 2)
        dispersions = np.maximum(within_squares / (n_rows - 1).clip(1), dispersion)
        return cls(levels, n_rows, effects, dispersions / sizes + 1e-300)


def clearest_levels(means: LevelMeans, squared_z: Array) -> Array:
    """The ranks of the levels whose z passes Bonferroni's test."""
    z = np.sqrt(squared_z) * (means.n_rows >= _LEAST_ROWS)
    clearest = np.argsort(-z, kind="stable")[:_MOST_LEVELS]
    critical = -ndtri(settings.OUTLYING_LEVEL / (2 * len(z)))
    return np.sort(means.levels[clearest[z[clearest] > critical]])


def _likelihood_ratios(ranks: Array, base: Array, log_likelihoods: LogLikelihoods) -> Array:
    """For each level, twice the most that one shift of its rows from `base` can gain."""
    known = ranks >= 0
    index = numbered(ranks[known])
    start = log_likelihoods(base)
    gains = [np.bincount(index, (log_likelihoods(base + x) - start)[known]) for x in _SHIFTS]
    return 2 * np.max(gains, axis=0)


def _outlying_ranks(
    predictor: Predictor,
    ranks: Array,
    effects: Array,
    residuals: Array,
    log_likelihoods: LogLikelihoods | None,
) -> Array:
    """For each row, `ranks` has its level or -1, and `effects` that level's fitted effect."""
    known = ranks >= 0
    weights = predictor.smoother.weights[known]
    counts = weights / predictor.smoother.units[known]
    dispersion = predictor.residual_variance
    means = LevelMeans.of(ranks[known], (residuals + effects)[known], weights, counts, dispersion)
    centre = np.median(means.effects)
    squares = (means.effects - centre) ** 2
    between = _between_variance(squares, means.sampling_variances)
    if log_likelihoods is not None:
        # A working residual of a log rate is at least -1, however low the rate is. So the
        # likelihood ratio takes the place of the score test.
        ratios = _likelihood_ratios(ranks, predictor.fitted - effects + centre, log_likelihoods)
        squares = ratios * dispersion / np.bincount(numbered(ranks[known]), weights)
    return clearest_levels(means, squares / (between + means.sampling_variances))


def choose_outlying_levels(
    predictor: Predictor, residuals: Array, log_likelihoods: LogLikelihoods | None
) -> list[Term]:
    """For each category that is a sample of levels, from an additive fit's working residuals."""
    smoother, design = predictor.smoother, predictor.smoother.design
    effects = {}
    for term, functions in design.placed_terms():
        if design.is_sample_of_levels(j := term.columns[0]):
            effects[j] = predictor.solution.coef[functions] @ smoother.basis[functions]
    if design.grouping is not None and smoother.groups is not None:
        (j,) = design.grouping.columns
        effects[j] = at_groups(predictor.solution.intercepts, smoother.groups)
    terms: list[Term] = []
    for j, effect in effects.items():
        ranks = design.axes[j].position(smoother.sample.X[:, j])
        outlying = _outlying_ranks(predictor, ranks, effect, residuals, log_likelihoods)
        if len(outlying):
            terms.append(OutlyingLevels(j, outlying))
    return terms
