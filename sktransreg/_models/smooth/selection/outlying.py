"""The few levels of a category that stand far from all the others.

A normal random effect shrinks every level alike, so one shop with half the usual sales would be
pulled back to the rest. Such levels get a second effect, with a variance of its own. The prior is
then a mixture of two normals (George and McCulloch, 1993), whose wide part is chosen by a test:

    z = (level's unshrunk effect - median effect) / √(variance between levels + sampling variance)

The variance between levels comes from the median of z², which the outlying ones hardly move. A
level's sampling variance is at least what its own rows' spread gives, so one wild row is no effect.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from ...._utils.numerics import Array
from .. import settings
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


def _between_variance(squares: Array, sampling_variances: Array) -> float:
    """The variance at which the median of z² is that of a standard normal."""

    def excess(variance: float) -> float:
        return float(np.median(squares / (variance + sampling_variances)) - _MEDIAN_SQUARE)

    return brentq(excess, 0.0, squares.max() / _MEDIAN_SQUARE) if excess(0.0) > 0 else 0.0


def outlying_ranks(predictor: Predictor, ranks: Array, partial_residuals: Array) -> Array:
    """`ranks` has each row's level, or -1, and `partial_residuals` hold the levels' effects."""
    smoother, known = predictor.smoother, ranks >= 0
    levels, index = np.unique(ranks[known], return_inverse=True)
    weights, residuals = smoother.weights[known], partial_residuals[known]
    sizes = np.bincount(index, weights)
    n_rows = np.bincount(index, (smoother.weights / smoother.units)[known])
    effects = np.bincount(index, weights * residuals) / sizes
    within_squares = np.bincount(index, weights * (residuals - effects[index]) ** 2)
    dispersions = np.maximum(within_squares / (n_rows - 1).clip(1), predictor.residual_variance)
    sampling_variances = dispersions / sizes + 1e-300

    squares = (effects - np.median(effects)) ** 2
    z = np.sqrt(squares / (_between_variance(squares, sampling_variances) + sampling_variances))
    z[n_rows < _LEAST_ROWS] = 0.0
    clearest = np.argsort(-z, kind="stable")[:_MOST_LEVELS]
    critical = -ndtri(settings.OUTLYING_LEVEL / (2 * len(levels)))
    return np.sort(levels[clearest[z[clearest] > critical]])


def choose_outlying_levels(predictor: Predictor, residuals: Array) -> list[Term]:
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
        outlying = outlying_ranks(predictor, ranks, residuals + effect)
        if len(outlying):
            terms.append(OutlyingLevels(j, outlying))
    return terms
