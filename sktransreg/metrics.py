"""Scores of intervals, and of whole distributions, for new observations."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from ._data import checks
from ._data.cells import label_of
from ._data.inputs import read_vector, read_weights, require_length
from ._data.targets import has_causes, read_entry, read_target
from ._estimators.base import mean_score
from ._estimators.fitted import Fitted
from ._inference import scores
from ._models.conditional import Conditional
from ._utils.docstrings import with_shared_entries
from ._utils.numerics import Array, quiet
from ._utils.wrappers import pass_through

__all__ = [
    "brier_score",
    "concordance_score",
    "coverage_score",
    "crps_score",
    "interval_score",
    "log_score",
    "make_interval_scorer",
]

# By default the Brier score is averaged over the event times' quantiles at these levels.
_BRIER_LEVELS = np.linspace(0.05, 0.9, 12)


def _read(y: ArrayLike, intervals: ArrayLike, sample_weight: ArrayLike | None) -> list[Array]:
    """y, the two limits and the weights, for the rows that have any weight."""
    y = read_vector(y, "y")
    limits = np.asanyarray(intervals)
    if not len(y) or limits.shape != (len(y), 2):
        raise ValueError(
            f"intervals must hold a lower and an upper limit for each of one or more values of y, "
            f"in shape ({len(y)}, 2); got shape {limits.shape}."
        )
    lower, upper = (read_vector(side, "intervals", allow_inf=True) for side in limits.T)
    crossed = np.flatnonzero(lower > upper)
    if crossed.size:
        raise ValueError(
            f"{crossed.size} of the intervals have lower > upper, the first at row {crossed[0]}. "
            "Put the lower limits in the first column."
        )
    weights = read_weights(sample_weight, len(y))
    return [column[weights > 0] for column in (y, lower, upper, weights)]


def coverage_score(
    y: ArrayLike, intervals: ArrayLike, *, sample_weight: ArrayLike | None = None
) -> float:
    """Give the share of y that falls inside its interval.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        The observed values.
    intervals : array-like of shape (n_samples, 2)
        The lower and upper limits, both included. An infinite limit excludes nothing on its side.
    sample_weight : array-like of shape (n_samples,), default=None
        Frequencies.

    Returns
    -------
    float
        The coverage, from 0 to 1.

    Examples
    --------
    >>> from sktransreg.metrics import coverage_score
    >>> coverage_score([1, 5], [[0, 2], [0, 2]])
    0.5
    """
    y, lower, upper, weights = _read(y, intervals, sample_weight)
    return float(np.average((lower <= y) & (y <= upper), weights=weights))


@quiet
def interval_score(
    y: ArrayLike,
    intervals: ArrayLike,
    alpha: float = 0.05,
    *,
    sample_weight: ArrayLike | None = None,
) -> float:
    """Give Winkler's mean interval score. Lower is better.

    A row scores its interval's width, plus 2/alpha times the distance by which y misses it.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        The observed values.
    intervals : array-like of shape (n_samples, 2)
        The lower and upper limits.
    alpha : float, default=0.05
        The miss rate that the intervals were made for.
    sample_weight : array-like of shape (n_samples,), default=None
        Frequencies.

    Returns
    -------
    float
        The score, in the units of y. It is infinite, never NaN, if any limit is.

    Examples
    --------
    >>> from sktransreg.metrics import interval_score
    >>> interval_score([1, 5], [[0, 2], [0, 2]], alpha=0.1)
    32.0
    """
    alpha = checks.probability(alpha, "alpha")
    y, lower, upper, weights = _read(y, intervals, sample_weight)
    if np.isinf(lower).any() or np.isinf(upper).any():
        return np.inf
    miss = np.maximum(lower - y, 0.0) + np.maximum(y - upper, 0.0)
    return float(np.average(upper - lower + 2 / alpha * miss, weights=weights))


class _Scorer:
    """What scikit-learn's searches and metadata routing ask of a scorer."""

    _weight_request: bool | str | None = None

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing passes `sample_weight` on, as for scikit-learn's scorers."""
        self._weight_request = sample_weight
        return self

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._weight_request)
        return request

    def _accept_sample_weight(self) -> bool:
        """A search asks this of every scorer in a dict, when it is given weights."""
        return True


class _IntervalScorer(_Scorer):
    """A class rather than a closure, so that a search that holds it can be pickled."""

    def __init__(self, metric: str, alpha: float, method: str) -> None:
        self.metric, self.alpha, self.method = metric, alpha, method

    def __call__(
        self, estimator: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        regressor, X = pass_through(estimator, X, "predict_observation_interval")
        intervals = regressor.predict_observation_interval(X, alpha=self.alpha, method=self.method)
        if self.metric == "coverage":
            return coverage_score(y, intervals, sample_weight=sample_weight)
        return -interval_score(y, intervals, self.alpha, sample_weight=sample_weight)

    def __repr__(self) -> str:
        return f"make_interval_scorer({self.metric!r}, alpha={self.alpha}, method={self.method!r})"


def make_interval_scorer(
    metric: str = "interval-score", alpha: float = 0.05, method: str = "auto"
) -> _IntervalScorer:
    """Make a `scoring` for `GridSearchCV` or `cross_validate` from intervals for a new y.

    Parameters
    ----------
    metric : {"interval-score", "coverage"}, default="interval-score"
        The interval score is negated, so that greater is better, and an infinite limit gives -inf.
        Coverage is the plain share. Report it, but do not search on it: the widest interval wins.
    alpha : float, default=0.05
        The chance that a new y falls outside.
    method : str, default="auto"
        As in `predict_observation_interval`.

    Returns
    -------
    callable
        `scorer(estimator, X, y, sample_weight=None)`, which reaches through pipelines.

    Examples
    --------
    >>> from sklearn.model_selection import cross_val_score
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.metrics import make_interval_scorer
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> scorer = make_interval_scorer("coverage", alpha=0.1)
    >>> cross_val_score(TransformedRegressor(), X, y, scoring=scorer).shape
    (5,)
    """
    checks.choice(metric, "metric", ("interval-score", "coverage"))
    return _IntervalScorer(metric, checks.probability(alpha, "alpha"), method)


class _SharedScorer(_Scorer):
    """A scorer that is a global of this module, and so is shared by all who import it."""

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Give a copy that takes routed weights. The original is shared, so it does not change.

        Parameters
        ----------
        sample_weight : bool, str or None
            Whether metadata routing passes the weights on, or under which name.

        Returns
        -------
        scorer
            The copy.
        """
        return _Scorer.set_score_request(type(self)(), sample_weight=sample_weight)


class _LogScore(_SharedScorer):
    """Give the mean log-likelihood of held-out y, exact or censored. Greater is better.

    It is a scorer: pass it as `scoring` to `GridSearchCV` or `cross_validate`. Since it is on the
    scale of y, it compares fits with different families and errors.

    Parameters
    ----------
    estimator : estimator
        A fitted likelihood regressor of this package, alone or wrapped.
    X : array-like
        The rows, as `estimator` takes them.
    y : array-like of shape (n_samples,)
        Their target.
    sample_weight : array-like of shape (n_samples,), default=None
        Their weights.

    Returns
    -------
    float
        The score. It is -inf if the model rules out some y.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.metrics import log_score
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> round(log_score(TransformedRegressor().fit(X, y), X, y), 2)
    -3.95
    """

    def __call__(
        self, estimator: Any, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        regressor, X = pass_through(estimator, X, "log_likelihood")
        return mean_score(regressor.log_likelihood(X, y), sample_weight)

    def __repr__(self) -> str:
        return "log_score"


class _HeldOut(NamedTuple):
    """The held-out rows that have any weight."""

    dist: Conditional
    # Each y, or the time at which it was censored.
    values: Array
    # Whether each y is exact.
    events: Array
    weights: Array


def _held_out(estimator: Any, X: Any, y: Any, sample_weight: Any) -> _HeldOut:
    """Read a y that is exact or right-censored, and find the fitted distribution at its rows."""
    dist = Fitted(estimator).distribution(X)
    values, bounds = read_target(y)
    if X is None:  # The one sample's distribution serves every row.
        dist = dist[np.zeros(len(values), dtype=int)]
    require_length(values, "y", len(dist))

    events = np.ones(len(values), dtype=bool)
    if bounds is not None:
        lower, upper = bounds.T
        events = lower == upper
        if read_entry(y) is not None or (upper[~events] < np.inf).any():
            raise ValueError(
                "This score takes exact and right-censored y, with no late entry. Use log_score."
            )

    weights = read_weights(sample_weight, len(values))
    rows = np.flatnonzero(weights)
    if len(rows) < len(values):
        dist = dist[rows]
    return _HeldOut(dist, values[rows], events[rows], weights[rows])


@with_shared_entries
class _CRPSScore(_SharedScorer):
    """Give minus the mean continuous ranked probability score. Greater is better.

    It is a scorer, as `log_score` is, but in the units of y, and finite for any y.

    Parameters
    ----------
    <estimator X>
    y : array-like of shape (n_samples,)
        Their target.
    sample_weight : array-like of shape (n_samples,), default=None
        Their weights.

    Returns
    -------
    float
        The score.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.metrics import crps_score
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> round(crps_score(TransformedRegressor().fit(X, y), X, y), 2)
    -7.81
    """

    def __call__(self, estimator: Any, X: Any, y: ArrayLike, sample_weight: Any = None) -> float:
        dist, values, _, weights = _held_out(estimator, X, read_vector(y, "y"), sample_weight)
        step = Fitted(estimator).step
        if step:
            row_scores = scores.ranked_probability(dist, values, step)
        else:
            row_scores = scores.crps(dist, values)
        return -float(np.average(row_scores, weights=weights))

    def __repr__(self) -> str:
        return "crps_score"


@with_shared_entries
class _BrierScore(_SharedScorer):
    """Give minus the Brier score of P(y ≤ at), allowing for censoring. Greater is better.

    It is a scorer, as `log_score` is. Each row is weighted by the inverse of its chance of not
    being censored, which is estimated from these rows.

    Parameters
    ----------
    <estimator X>
    y : array-like of shape (n_samples,)
        Their target, exact or right-censored.
    sample_weight : array-like of shape (n_samples,), default=None
        Their weights.
    at : float or list of float, default=None
        The values to average over. None is twelve quantiles of the events, from 0.05 to 0.9.
    cause : label, default=None
        For a `CompetingRisksRegressor`, the cause whose cumulative incidence is scored. None is the
        first event of any cause. In a search, use `functools.partial(brier_score, cause=...)`.

    Returns
    -------
    float
        The score.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.metrics import brier_score
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> round(brier_score(TransformedRegressor().fit(X, y), X, y), 2)
    -0.09
    """

    def __call__(
        self,
        estimator: Any,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        at: Any = None,
        cause: Any = None,
    ) -> float:
        dist, times, events, weights = _held_out(estimator, X, y, sample_weight)
        risk: Any = dist.cdf
        of_cause = events
        if cause is not None:
            position, _ = Fitted(estimator).cause(cause)
            if not has_causes(y):
                raise ValueError("To score a cause, y needs causes: censored(..., cause=...).")
            risk = partial(cast(Any, dist).incidence, position)
            of_cause = (y["cause"] == label_of(cause))[read_weights(sample_weight, len(y)) > 0]
        if at is None:
            if not of_cause.any():
                raise ValueError("These rows have no event to choose the times from. Give at.")
            at = np.quantile(times[of_cause], _BRIER_LEVELS)
        return -scores.brier(risk, times, events, weights, checks.vector(at, "at"), of_cause)

    def __repr__(self) -> str:
        return "brier_score"


@with_shared_entries
class _ConcordanceScore(_SharedScorer):
    """Give Harrell's concordance of the predicted quantile with y. Greater is better.

    It is a scorer, as `log_score` is. Of the pairs of rows whose order is known, it is the share
    that the predictions put in that order: 0.5 by chance.

    Parameters
    ----------
    <estimator X>
    y : array-like of shape (n_samples,)
        Their target, exact or right-censored.
    sample_weight : array-like of shape (n_samples,), default=None
        Their weights.

    Returns
    -------
    float
        The score.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.metrics import concordance_score
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> round(concordance_score(TransformedRegressor().fit(X, y), X, y), 2)
    0.83
    """

    def __call__(self, estimator: Any, X: Any, y: ArrayLike, sample_weight: Any = None) -> float:
        dist, times, events, weights = _held_out(estimator, X, y, sample_weight)
        fitted = Fitted(estimator)
        p = fitted.level
        predicted = (
            dist.mean() if fitted.predicts_mean else dist.for_quantile(p).continuous().quantile(p)
        )
        return scores.concordance(predicted, times, events, weights)

    def __repr__(self) -> str:
        return "concordance_score"


log_score = _LogScore()
crps_score = _CRPSScore()
brier_score = _BrierScore()
concordance_score = _ConcordanceScore()
