"""Coverage of intervals for a new observation, on held-out rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.utils import Bunch, _safe_indexing, get_tags, indexable

from .._data import checks
from .._data.groups import read_groups
from .._data.inputs import read_vector
from .._estimators.fitted import Fitted
from .._utils.containers import eager, take_rows
from .._utils.numerics import Array, Interval, quiet
from .._utils.table import Table
from .._utils.wrappers import pass_through
from ..metrics import coverage_score, interval_score

# The chance that a reported binomial interval misses. The overall coverage is a problem if that
# interval excludes the aim.
_INTERVAL_ALPHA = 0.05
# The chance that a right model gets any other entry in `problems`, shared by Bonferroni's rule.
_FALSE_ALARM = 0.01
_NOTES = ["lower and upper are a binomial 95% interval for the coverage."]


@dataclass(frozen=True)
class _HeldOut:
    """Held-out results. Each array has an entry for each time that a row was held out."""

    rows: Array
    y: Array
    # The prediction limits, of shape (n_entries, 2).
    intervals: Array
    # The predicted quantiles, and their levels.
    predictions: Array
    levels: Array

    @classmethod
    def pooled(cls, folds: list[_HeldOut]) -> _HeldOut:
        """The entries of all folds, in the folds' order."""
        return cls(
            np.concatenate([fold.rows for fold in folds]),
            np.concatenate([fold.y for fold in folds]),
            np.concatenate([fold.intervals for fold in folds]),
            np.concatenate([fold.predictions for fold in folds]),
            np.concatenate([fold.levels for fold in folds]),
        )

    def __getitem__(self, index: Array) -> _HeldOut:
        arrays = self.rows, self.y, self.intervals, self.predictions, self.levels
        return _HeldOut(*(array[index] for array in arrays))

    @property
    def n_distinct_rows(self) -> int:
        return len(np.unique(self.rows))

    @property
    def hit_rate(self) -> np.floating:
        """The share of y at or below the predicted quantile."""
        return np.mean(self.y <= self.predictions)


class _Scores(NamedTuple):
    coverage: float
    mean_width: float
    interval_score: float


def cross_val_coverage(
    estimator: Any,
    X: ArrayLike,
    y: ArrayLike,
    alpha: float = 0.05,
    method: str = "auto",
    cv: Any = 5,
    groups: ArrayLike | None = None,
    n_jobs: int | None = None,
    *,
    quantile: float | None = None,
    n_bins: int = 5,
    params: Mapping[str, Any] | None = None,
    verbose: int = 0,
    by: Any = None,
) -> Bunch:
    """Measure by cross-validation how often intervals for a new y hold it.

    Held-out y cannot check a confidence interval for a quantile: see `simulate_coverage`.

    Parameters
    ----------
    estimator : estimator
        A regressor of this package, alone or at the end of a pipeline or a search. It is cloned.
    X : array-like
        The rows, as `estimator` takes them.
    y : array-like of shape (n_samples,)
        The target.
    alpha : float, default=0.05
        The chance that a new y falls outside its interval.
    method : str, default="auto"
        As in `predict_observation_interval`.
    cv : int, splitter or iterable, default=5
        As in scikit-learn. An integer makes unshuffled folds, which keep any `groups` whole.
    groups : array-like of shape (n_samples,), default=None
        Labels for the splitter.
    n_jobs : int, default=None
        Workers for the folds.
    quantile : float, default=None
        The quantile whose hit rate is measured, and whose prediction sets the bins. None is the
        regressor's own.
    n_bins : int, default=5
        The number of bins, of about equal size.
    params : dict, default=None
        Passed to `fit`, with each value that has an entry for every row cut to the fold. Every
        held-out row counts once in the results, whatever its weight.
    verbose : int, default=0
        Above 0, progress is shown.
    by : str, list of str, or array-like of shape (n_samples,), default=None
        One or more columns, or labels. The coverage is then also given in each group.

    Returns
    -------
    Bunch
        `coverage`, and `coverage_interval`, its exact binomial 95% interval. That counts each
        distinct row once, and is too short if rows are dependent.
        `mean_width` and `interval_score`, which are infinite if any limit is.
        `fold_coverage`, `fold_width` and `fold_interval_score`, with one entry for each split.
        `hit_rate` and `hit_rate_interval`: the share of y at or below the predicted `quantile`.
        `bins`: a `Table` of the same figures by the size of the prediction, and `by` one by group.
        `problems`: a sentence for each figure that is further from its aim than chance allows.
        `intervals`, `predictions` and `rows`: the held-out results and their row numbers, sorted
        by row. They line up with y if the splitter holds out each row once.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.model_selection import cross_val_coverage
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> result = cross_val_coverage(TransformedRegressor(), X, y, alpha=0.1)
    >>> result.coverage, result.problems
    (0.88, [])
    """
    alpha = checks.probability(alpha, "alpha")
    n_bins = checks.integer(n_bins, "n_bins", 1)
    y = read_vector(y, "y")
    X, _, groups = indexable(eager(X), y, eager(groups))
    codes, labels = (None, []) if by is None else read_groups(by, X, len(y))
    grouped = groups is not None and isinstance(cv, Integral)
    splits = list((GroupKFold(cv) if grouped else check_cv(cv)).split(X, y, groups))
    if not splits or not all(len(y[test]) for _, test in splits):
        raise ValueError("cv must give at least one split, and hold out a row in each.")
    tasks = [(estimator, X, y, *split, alpha, method, quantile, params or {}) for split in splits]
    folds = checks.workers(n_jobs, verbose).map("cross-validation", _fold, tasks)

    pooled = _HeldOut.pooled(folds)
    # A search over `quantile` can choose a different one in each fold.
    level = round(float(pooled.levels.mean()), 12)
    held_out = pooled[np.argsort(pooled.rows, kind="stable")]
    overall = _scores(held_out, alpha)
    hit_rate = float(held_out.hit_rate)
    fold_scores = np.array([_scores(fold, alpha) for fold in folds])
    fold_coverage, fold_width, fold_interval_score = fold_scores.T
    result = Bunch(
        alpha=alpha,
        coverage=overall.coverage,
        coverage_interval=_binomial_interval(overall.coverage, held_out.n_distinct_rows),
        mean_width=overall.mean_width,
        interval_score=overall.interval_score,
        fold_coverage=fold_coverage,
        fold_width=fold_width,
        fold_interval_score=fold_interval_score,
        quantile=level,
        hit_rate=hit_rate,
        hit_rate_interval=_binomial_interval(hit_rate, held_out.n_distinct_rows),
        bins=_bins(held_out, n_bins, alpha),
        intervals=held_out.intervals,
        predictions=held_out.predictions,
        rows=held_out.rows,
    )

    subsets = _bin_masks(result.bins, held_out.predictions)
    if codes is not None:
        masks = {label: codes[held_out.rows] == code for code, label in enumerate(labels)}
        masks = {label: mask for label, mask in masks.items() if mask.any()}
        records = [{"by": label} | _record(held_out[mask], alpha) for label, mask in masks.items()]
        title = f"Coverage of {100 * (1 - alpha):g}% intervals, by group"
        result.by = Table.from_rows(title, records, _NOTES)
        subsets |= {f" in the group {label!r}": mask for label, mask in masks.items()}
    result.problems = _problems(held_out, subsets, alpha, level)
    return result


def _fold(
    estimator: Any,
    X: Any,
    y: Array,
    train: Array,
    test: Array,
    alpha: float,
    method: str,
    quantile: float | None,
    params: Mapping[str, Any],
) -> _HeldOut:
    """Fit a clone to one split's training rows, and predict its test rows."""
    all_rows = np.arange(len(y))
    train, test = all_rows[train], all_rows[test]
    fit_params = {
        name: take_rows(eager(value), train) if np.shape(value)[:1] == y.shape else value
        for name, value in params.items()
    }
    X_train = take_rows(X, train)
    X_test = take_rows(X, test)
    if get_tags(estimator).input_tags.pairwise:  # The columns are rows too.
        X_train = _safe_indexing(X_train, train, axis=1)
        X_test = _safe_indexing(X_test, train, axis=1)

    fitted = clone(estimator).fit(X_train, y[train], **fit_params)
    regressor, X_test = pass_through(fitted, X_test)
    level = Fitted(regressor).level if quantile is None else quantile
    intervals = regressor.predict_observation_interval(X_test, alpha, method)
    predictions = regressor.predict(X_test, quantile=level)
    return _HeldOut(test, y[test], intervals, predictions, np.full(len(test), level))


@quiet
def _scores(held_out: _HeldOut, alpha: float) -> _Scores:
    y, intervals = held_out.y, held_out.intervals
    lower, upper = intervals.T
    width = float(np.mean(upper - lower)) if np.isfinite(intervals).all() else np.inf
    return _Scores(coverage_score(y, intervals), width, interval_score(y, intervals, alpha))


def _binomial_interval(share: float, count: int, alpha: float = _INTERVAL_ALPHA) -> Interval:
    """Clopper and Pearson's interval. The hits need not be whole, if rows were held out twice."""
    hits = share * count
    misses = (1 - share) * count
    lower = float(betaincinv(hits, misses + 1, alpha / 2)) if hits else 0.0
    upper = float(betaincinv(hits + 1, misses, 1 - alpha / 2)) if misses else 1.0
    return lower, upper


def _bins(held_out: _HeldOut, n_bins: int, alpha: float) -> Table:
    """The coverage in bins of the prediction, of about equal size. Ties share a bin."""
    n = len(held_out.y)
    n_bins = min(n_bins, n)
    edges = np.sort(held_out.predictions)[np.arange(1, n_bins) * n // n_bins]
    bin_numbers = np.searchsorted(edges, held_out.predictions, side="right")
    records = []
    for number in np.unique(bin_numbers):
        in_bin = held_out[bin_numbers == number]
        ends = {"from": in_bin.predictions.min(), "to": in_bin.predictions.max()}
        records.append(ends | _record(in_bin, alpha))
    title = f"Coverage of {100 * (1 - alpha):g}% intervals, by the size of the prediction"
    return Table.from_rows(title, records, _NOTES)


def _bin_masks(bins: Table, predictions: Array) -> dict[str, Array]:
    """Each bin's entries, by the words that name the bin. A single bin would repeat the whole."""
    if len(bins) <= 1:
        return {}
    masks = {}
    for low, high in zip(bins["from"], bins["to"], strict=True):
        in_bin = (predictions >= low) & (predictions <= high)
        masks[f" for predictions from {low:.4g} to {high:.4g}"] = in_bin
    return masks


def _record(held_out: _HeldOut, alpha: float) -> dict[str, Any]:
    """The figures of one bin or group, as a row of its table."""
    scores = _scores(held_out, alpha)
    lower, upper = _binomial_interval(scores.coverage, held_out.n_distinct_rows)
    lower_limits, upper_limits = held_out.intervals.T
    return {
        "rows": held_out.n_distinct_rows,
        "coverage": scores.coverage,
        "lower": lower,
        "upper": upper,
        "below": np.mean(held_out.y < lower_limits),
        "above": np.mean(held_out.y > upper_limits),
        "mean_width": scores.mean_width,
        "hit_rate": held_out.hit_rate,
    }


def _problems(
    held_out: _HeldOut, subsets: dict[str, Array], alpha: float, level: float
) -> list[str]:
    """A sentence for each share that is too far from its aim, overall or in one of the subsets.

    A y that ties with its prediction or its limit counts on the side that suits the aim.
    """
    y, predictions = held_out.y, held_out.predictions
    lower, upper = held_out.intervals.T
    # Each share's name, the entries that count without ties and with them, and its aim.
    shares = [
        ("coverage", (lower < y) & (y < upper), (lower <= y) & (y <= upper), 1 - alpha),
        (f"hit rate of the {level:g}-quantile", y < predictions, y <= predictions, level),
        ("share below the interval", y < lower, y <= lower, alpha / 2),
        ("share above the interval", y > upper, y >= upper, alpha / 2),
    ]
    subsets = {"": np.ones(len(y), dtype=bool)} | subsets
    bonferroni_alpha = _FALSE_ALARM / (len(shares) * len(subsets))

    problems = []
    for (where, mask), (name, without_ties, with_ties, aim) in product(subsets.items(), shares):
        share = float(np.clip(aim, without_ties[mask].mean(), with_ties[mask].mean()))
        is_overall_coverage = name == "coverage" and not where
        test_alpha = _INTERVAL_ALPHA if is_overall_coverage else bonferroni_alpha
        n_rows = len(np.unique(held_out.rows[mask]))
        low, high = _binomial_interval(share, n_rows, test_alpha)
        if not low <= aim <= high:
            problems.append(f"The {name}{where} is {share:.3f}, where {aim:g} is the aim.")
    return problems
