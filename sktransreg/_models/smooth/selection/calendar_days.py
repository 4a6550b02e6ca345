"""The days of the month and of the year that stand out, such as pay days and fixed holidays.

The rows of one date share its shock, and neighbouring dates share a level. So each date counts
once, by its mean residual less the median of those around it. A day stands out if its dates agree
on a large value, by the test of outlying.py.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import ndtri

from ...._utils.numerics import Array
from .. import settings
from ..solver.predictor import Predictor
from ..solver.ridge import group_evidence
from ..terms.axes import CategoricalAxis
from ..terms.one_column import OutlyingLevels
from ..terms.term import Term
from .outlying import LevelMeans, clearest_levels

# The running median spans so many dates, which is about a month.
_NEIGHBOURS = 29
# A month has at most so many days. If they differ as a whole, each gets an effect.
_DAYS_OF_MONTH = 31


def _by_date(dates: Array, ranks: Array, residuals: Array, weights: Array) -> tuple[Array, Array]:
    """Each date's day, and its residual about the dates around it."""
    _, first_rows, index = np.unique(np.floor(dates), return_index=True, return_inverse=True)
    means = np.bincount(index, weights * residuals) / np.bincount(index, weights)
    return ranks[first_rows], means - median_filter(means, _NEIGHBOURS, mode="mirror")


def _days(ranks: Array, residuals: Array, is_of_month: bool) -> Array:
    """The ranks of the days that get an effect."""
    deviation = np.median(np.abs(residuals - np.median(residuals))) / ndtri(3 / 4)
    variance = float(deviation**2 or np.var(residuals) or 1.0)
    ones = np.ones(len(ranks))
    days = LevelMeans.of(ranks, residuals - np.median(residuals), ones, ones, variance)
    outlying = clearest_levels(days, days.effects**2 / days.sampling_variances)
    if is_of_month:
        others = ~np.isin(ranks, outlying)
        limit = settings.WINSORISED_SCORE * np.sqrt(variance)
        scores = (residuals[others] - np.median(residuals)).clip(-limit, limit)
        scores = (scores - scores.mean()) / (scores.std() or 1.0)
        sums = np.bincount(ranks[others], scores)
        sizes = np.bincount(ranks[others])
        if group_evidence(sums, sizes, len(scores)) > settings.GROUP_EVIDENCE:
            return days.levels
    return outlying


def choose_calendar_days(predictor: Predictor, residuals: Array) -> list[Term]:
    """From an additive fit's working residuals. A day of the year does not repeat a day of the
    month's effect, since that is taken out first."""
    smoother = predictor.smoother
    X = smoother.sample.X
    terms: list[Term] = []
    for j, axis in enumerate(smoother.design.axes):
        if not isinstance(axis, CategoricalAxis) or axis.date_column is None:
            continue
        ranks = axis.position(X[:, j])
        known = ranks >= 0
        dates, weights = X[known, axis.date_column], smoother.weights[known]
        date_ranks, by_date = _by_date(dates, ranks[known], residuals[known], weights)
        days = _days(date_ranks, by_date, is_of_month=axis.n_values <= _DAYS_OF_MONTH)
        if len(days):
            terms.append(OutlyingLevels(j, days))
            effects = np.bincount(date_ranks, by_date) / np.bincount(date_ranks).clip(1)
            residuals = residuals - np.isin(ranks, days) * effects[ranks]
    return terms
