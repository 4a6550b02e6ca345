"""Coverage of intervals for a new observation, on held-out rows."""

from collections.abc import Mapping
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, check_cv
from sklearn.utils import Bunch, _safe_indexing, get_tags, indexable

from .._data import checks
from .._data.groups import read_groups
from .._data.inputs import read_vector
from .._utils.numerics import Array, Interval, quiet
from .._utils.table import Table
from .._utils.wrappers import pass_through
from ..metrics import coverage_score, interval_score

# The overall coverage is a problem when its own 95% interval misses the aim. This is the chance
# that a right model gets any other entry in `problems`.
_FALSE_ALARM = 0.01
_NOTES = ["lower and upper are a binomial 95% interval for the coverage."]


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
    alpha, n_bins = checks.probability(alpha, "alpha"), checks.integer(n_bins, "n_bins", 1)
    y = read_vector(y, "y")
    X, _, groups = indexable(X, y, groups)
    codes, labels = (None, []) if by is None else read_groups(by, X, len(y))
    grouped = groups is not None and isinstance(cv, Integral)
    splits = list((GroupKFold(cv) if grouped else check_cv(cv)).split(X, y, groups))
    if not splits or not all(len(y[test]) for _, test in splits):
        raise ValueError("cv must give at least one split, and hold out a row in each.")
    tasks = [(estimator, X, y, *split, alpha, method, quantile, params or {}) for split in splits]
    folds = checks.workers(n_jobs, verbose).map("cross-validation", _fold, tasks)

    by_fold = np.array([_figures(y[rows], limits, alpha) for rows, limits, *_ in folds])
    rows, intervals, predictions, levels = map(np.concatenate, zip(*folds, strict=True))
    order = np.argsort(rows, kind="stable")
    rows, intervals, predictions = rows[order], intervals[order], predictions[order]
    coverage, width, score = _figures(y[rows], intervals, alpha)
    hit_rate, count = float(np.mean(y[rows] <= predictions)), len(np.unique(rows))
    result = Bunch(
        alpha=alpha,
        coverage=coverage,
        coverage_interval=_binomial_interval(coverage, count),
        mean_width=width,
        interval_score=score,
        fold_coverage=by_fold[:, 0],
        fold_width=by_fold[:, 1],
        fold_interval_score=by_fold[:, 2],
        # A search over `quantile` can choose a different one in each fold.
        quantile=round(float(levels.mean()), 12),
        hit_rate=hit_rate,
        hit_rate_interval=_binomial_interval(hit_rate, count),
        bins=_bins(y[rows], rows, intervals, predictions, n_bins, alpha),
        intervals=intervals,
        predictions=predictions,
        rows=rows,
    )
    parts = {}
    for row in result.bins if len(result.bins) > 1 else ():
        own = (predictions >= row["from"]) & (predictions <= row["to"])
        parts[f" for predictions from {row['from']:.4g} to {row['to']:.4g}"] = own
    if codes is not None:
        masks = {label: own for i, label in enumerate(labels) if (own := codes[rows] == i).any()}
        records = [
            {"by": x} | _record(y[rows], rows, intervals, predictions, own, alpha)
            for x, own in masks.items()
        ]
        result.by = Table.from_rows(
            f"Coverage of {100 * (1 - alpha):g}% intervals, by group", records, _NOTES
        )
        parts |= {f" in the group {label!r}": own for label, own in masks.items()}
    result.problems = _problems(result, y[rows], parts)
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
) -> tuple[Array, Array, Array, Array]:
    train, test = np.arange(len(y))[train], np.arange(len(y))[test]
    cut = {
        name: _safe_indexing(value, train) if np.shape(value)[:1] == y.shape else value
        for name, value in params.items()
    }
    seen, held_out = _safe_indexing(X, train), _safe_indexing(X, test)
    if get_tags(estimator).input_tags.pairwise:  # The columns are rows too.
        seen, held_out = (_safe_indexing(part, train, axis=1) for part in (seen, held_out))
    regressor, held_out = pass_through(clone(estimator).fit(seen, y[train], **cut), held_out)
    level = regressor.quantile if quantile is None else quantile
    return (
        test,
        regressor.predict_observation_interval(held_out, alpha, method),
        regressor.predict(held_out, quantile=level),
        np.full(len(test), level),
    )


@quiet
def _figures(y: Array, intervals: Array, alpha: float) -> tuple[float, float, float]:
    """The coverage, the mean width and the interval score."""
    lower, upper = intervals.T
    width = float(np.mean(upper - lower)) if np.isfinite(intervals).all() else np.inf
    return coverage_score(y, intervals), width, interval_score(y, intervals, alpha)


def _binomial_interval(share: float, count: int, miss: float = 0.05) -> Interval:
    """Clopper and Pearson's. The hits need not be whole, when rows were held out repeatedly."""
    hits, misses = share * count, (1 - share) * count
    return (
        float(betaincinv(hits, misses + 1, miss / 2)) if hits else 0.0,
        float(betaincinv(hits + 1, misses, 1 - miss / 2)) if misses else 1.0,
    )


def _bins(
    y: Array, rows: Array, intervals: Array, predictions: Array, n_bins: int, alpha: float
) -> Table:
    n_bins = min(n_bins, len(y))
    edges = np.sort(predictions)[np.arange(1, n_bins) * len(y) // n_bins]
    labels, records = np.searchsorted(edges, predictions, side="right"), []
    for label in np.unique(labels):
        own = labels == label
        ends = {"from": predictions[own].min(), "to": predictions[own].max()}
        records.append(ends | _record(y, rows, intervals, predictions, own, alpha))
    title = f"Coverage of {100 * (1 - alpha):g}% intervals, by the size of the prediction"
    return Table.from_rows(title, records, _NOTES)


def _record(
    y: Array, rows: Array, intervals: Array, predictions: Array, own: Array, alpha: float
) -> dict[str, Any]:
    """The figures of the rows that `own` marks."""
    coverage, width, _ = _figures(y[own], intervals[own], alpha)
    lower, upper = _binomial_interval(coverage, count := len(np.unique(rows[own])))
    return {
        "rows": count,
        "coverage": coverage,
        "lower": lower,
        "upper": upper,
        "below": np.mean(y[own] < intervals[own, 0]),
        "above": np.mean(y[own] > intervals[own, 1]),
        "mean_width": width,
        "hit_rate": np.mean(y[own] <= predictions[own]),
    }


def _problems(result: Bunch, y: Array, parts: dict[str, Array]) -> list[str]:
    """A y that ties with its prediction or its limit counts on the side that suits the aim."""
    (lower, upper), alpha, level = result.intervals.T, result.alpha, result.quantile
    kinds = [
        ("coverage", (lower < y) & (y < upper), (lower <= y) & (y <= upper), 1 - alpha),
        (
            f"hit rate of the {level:g}-quantile",
            y < result.predictions,
            y <= result.predictions,
            level,
        ),
        ("share below the interval", y < lower, y <= lower, alpha / 2),
        ("share above the interval", y > upper, y >= upper, alpha / 2),
    ]
    parts = {"": np.ones(len(y), dtype=bool)} | parts
    problems, miss = [], _FALSE_ALARM / (len(kinds) * len(parts))
    for (where, own), (name, strict, weak, aim) in product(parts.items(), kinds):
        share = float(np.clip(aim, strict[own].mean(), weak[own].mean()))
        low, high = _binomial_interval(
            share,
            len(np.unique(result.rows[own])),
            0.05 if (where, name) == ("", "coverage") else miss,
        )
        if not low <= aim <= high:
            problems.append(f"The {name}{where} is {share:.3f}, where {aim:g} is the aim.")
    return problems
