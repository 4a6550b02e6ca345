"""Limits that hold for all of a table's figures at once: the sup-t band.

Each figure keeps its own kind of interval, at a smaller alpha. That is the tail beyond the
(1 − alpha)-quantile of max |Z|, where Z is normal with the figures' correlations (Montiel Olea and
Plagborg-Møller, 2019).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from .._utils.numerics import Array, blocks, quiet
from .answers import Answer
from .averages.variance import joint_covariance

# With more figures than this, their correlations are not used.
MOST_CORRELATED = 1_000
# The draws of Z. At alpha = 0.05, they leave the joint coverage a standard error of 0.001.
_N_DRAWS = 40_000
# With fewer draws than this in the tail, the simulation cannot place the quantile.
_LEAST_IN_TAIL = 40


@quiet
def pointwise_alpha(answers: Sequence[Answer], alpha: float, two_sided: bool) -> float:
    """The alpha at which all the answers' intervals cover together, with chance 1 − `alpha`."""
    if not answers:
        return alpha
    bounded = np.hstack([answer.se < np.inf for answer in answers])
    n_figures = int(bounded.sum())
    if n_figures <= 1:
        return alpha
    # Šidák's bound holds for two-sided limits at any correlations, and Bonferroni's always.
    least = -np.expm1(np.log1p(-alpha) / n_figures) if two_sided else alpha / n_figures
    if len(bounded) > MOST_CORRELATED or alpha * _N_DRAWS < _LEAST_IN_TAIL:
        return float(least)
    covariance = _covariance(answers)[np.ix_(bounded, bounded)]
    maxima = _simulated_maxima(_correlation(covariance), two_sided)
    tail = ndtr(-np.quantile(maxima, 1 - alpha))
    return float(np.clip(2 * tail if two_sided else tail, least, alpha))


def _covariance(answers: Sequence[Answer]) -> Array:
    """The covariance matrix of all the answers' figures, in their order."""
    if answers[0].corrected is not None:
        return joint_covariance([x.corrected.errors for x in answers if x.corrected is not None])
    covariance = _parameter_covariance(answers)
    sampling = [x.sampling for x in answers if x.sampling is not None]
    return covariance + joint_covariance(sampling) if sampling else covariance


def _parameter_covariance(answers: Sequence[Answer]) -> Array:
    """By the delta method. A quantile model has its own parameters for each value of `at`."""
    gradients = np.vstack([answer.gradients for answer in answers])
    gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
    sizes = [len(answer.value) for answer in answers]
    point_of_figure = np.repeat([id(answer.quantity.at) for answer in answers], sizes)
    dists = {id(answer.quantity.at): answer.quantity.dists[0] for answer in answers}

    covariance = np.empty((len(gradients), len(gradients)))
    for point, dist in dists.items():
        for other_point, other in dists.items():
            if other_point < point:
                continue
            figures = np.flatnonzero(point_of_figure == point)
            others = np.flatnonzero(point_of_figure == other_point)
            for block in blocks(len(figures), len(others) * gradients.shape[1]):
                rows, columns = (x.ravel() for x in np.meshgrid(figures[block], others))
                first, second = gradients[rows], gradients[columns]
                if other_point == point:  # Cov(a, b) = (Var(a + b) − Var(a − b)) / 4.
                    cells = (dist.variance(first + second) - dist.variance(first - second)) / 4
                else:
                    cells = dist.covariance(first, other, second)
                covariance[rows, columns] = covariance[columns, rows] = cells
    return covariance


def _correlation(covariance: Array) -> Array:
    """A figure with no variance counts as independent of the others."""
    deviations = np.sqrt(np.diag(covariance))
    correlation = np.nan_to_num(covariance / np.outer(deviations, deviations), posinf=0, neginf=0)
    np.fill_diagonal(correlation, 1.0)
    return correlation.clip(-1.0, 1.0)


def _simulated_maxima(correlation: Array, two_sided: bool) -> Array:
    """Draws of max |Z|, or of max Z. The seed is fixed, so that a table is reproducible."""
    variances, directions = np.linalg.eigh(correlation)
    factor = directions * np.sqrt(variances.clip(0.0))
    factor /= np.linalg.norm(factor, axis=1, keepdims=True)
    rng = np.random.default_rng(0)
    maxima = np.empty(_N_DRAWS)
    for block in blocks(_N_DRAWS, len(factor)):
        draws = rng.standard_normal((len(maxima[block]), len(factor))) @ factor.T
        maxima[block] = (np.abs(draws) if two_sided else draws).max(axis=1)
    return maxima
