"""Any estimand with its interval, alone or compared between two sets of rows."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.inputs import require_length
from .._inference.answers import groups_pvalue
from .._inference.quantity import Quantity
from .._utils.alerts import ROWS, each_warning_once, warn
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import Array
from .._utils.table import Table
from ..exceptions import ExtrapolationWarning
from ._question import EQUAL_GROUPS, FIGURES, Question, cells


@with_shared_entries
def estimate(
    estimator: Any,
    X: Any = None,
    what: str = "quantile",
    at: float | ArrayLike | None = None,
    *,
    average: bool = False,
    by: Any = None,
    alpha: float = 0.05,
    method: str = "auto",
    side: str = "two-sided",
    sample_weight: ArrayLike | None = None,
    given: float | ArrayLike | None = None,
    population: bool | str = "auto",
) -> Table:
    """Estimate a quantile, a mean or a probability, with its confidence interval.

    Parameters
    ----------
    <estimator>
    X : array-like, default=None
        The rows, as the outermost wrapper takes them. None after a fit to one sample.
    <what at average by alpha method side sample_weight given population>

    Returns
    -------
    Table
        `at`, `estimate`, `se`, `lower` and `upper`, after the group's label in `by`. It has a row
        for each row of X, or each average, and each `at`, with `at` varying fastest.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.inspection import estimate
    >>> model = TransformedRegressor().fit(*datasets.load_stopping_distances(return_X_y=True))
    >>> (row,) = estimate(model, [[15.0]], "survival", at=60)  # More than 60 feet, at 15 mph.
    >>> [round(row[name], 2) for name in ("estimate", "lower", "upper")]
    [0.07, 0.03, 0.14]
    """
    question = Question(estimator, what, at, alpha, method, side)
    regressor = question.fitted.regressor
    passed = question.fitted.passed(X)
    dist = question.fitted.distribution(X)
    row_values: Any = given if given is not None and np.size(given) > 1 else question.points[0]
    if X is None and np.ndim(row_values):  # The one sample's distribution serves every row.
        dist = dist[np.zeros(len(row_values), dtype=np.intp)]
    question.for_rows(len(dist), given)
    weights, groups = question.weights(X, len(dist), average, by, sample_weight)
    by_row = groups is None and not average
    if by_row:
        question.at_each_row(population)
    else:
        question.average_over([dist], [passed], sample_weight, population)

    # `predict_interval` has its own methods, and raises its own warnings.
    uses_predict_interval = by_row and question.is_plain_quantile
    figures = []
    with each_warning_once():
        if not uses_predict_interval:
            question.caution()
            dist.warn_unseen("The estimate there is arbitrary.")
        for point in question.points:
            quantity = Quantity(question.estimand, point, (question.serving(dist, point),), weights)
            if uses_predict_interval:
                limits = regressor.predict_interval(passed, point, alpha, method, side)
                answer = question.answer(quantity, "delta")
                figures.append(np.column_stack([answer.value, answer.se, limits]))
            else:
                figures.append(question.figures(question.answer(quantity, by_row=by_row)))

    lead = "Estimate of" if by_row else "Average of"
    table = _table(question, lead, figures, groups, weights, averaged=not by_row)
    table.no_effect = None
    if what == "mean" and getattr(regressor, "censoring_", {}).get("left"):
        table.notes.append("This is before censoring. For y as recorded, use what='censored-mean'.")
    return table


@with_shared_entries
def compare(
    estimator: Any,
    X: Any,
    X_base: Any,
    what: str = "quantile",
    at: float | ArrayLike | None = None,
    *,
    scale: str = "difference",
    average: bool = False,
    by: Any = None,
    alpha: float = 0.05,
    method: str = "auto",
    side: str = "two-sided",
    sample_weight: ArrayLike | None = None,
    given: float | ArrayLike | None = None,
    population: bool | str = "auto",
) -> Table:
    """Compare a quantile, a mean or a probability between two versions of some rows.

    Parameters
    ----------
    <estimator>
    X, X_base : array-like
        The rows after a change, and before it. One row of `X_base` serves for all of X.
    <what at>
    scale : {"difference", "ratio"}, default="difference"
        X's value less that of `X_base`, or over it. With `average`, the averages are compared.
    <average by alpha method side sample_weight given population>

    Returns
    -------
    Table
        As from `estimate`, with the `pvalue` of no change. With `by`, `equal_p` tests that the
        change is the same in all groups.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.inspection import compare
    >>> model = TransformedRegressor().fit(*datasets.load_stopping_distances(return_X_y=True))
    >>> (row,) = compare(model, [[20.0]], [[15.0]], "mean", scale="ratio")
    >>> [round(row[name], 2) for name in ("estimate", "lower", "upper")]
    [1.6, 1.45, 1.76]
    """
    question = Question(estimator, what, at, alpha, method, side)
    checked_scale: Any = checks.choice(scale, "scale", ("difference", "ratio"))
    after, before = (question.fitted.distribution(rows) for rows in (X, X_base))
    if len(before) == 1:
        before = before[np.zeros(len(after), dtype=int)]
    require_length(before, "X_base", len(after))
    question.for_rows(len(after), given)
    weights, groups = question.weights(X, len(after), average, by, sample_weight)
    averaged = average or by is not None
    if averaged:
        passed = [question.fitted.passed(rows) for rows in (X, X_base)]
        question.average_over([after, before], passed, sample_weight, population)
    else:
        question.at_each_row(population)

    figures = []
    with each_warning_once():
        question.caution()
        for dist in (after, before):
            dist.warn_unseen("The comparison is undetermined.")
        for point in question.points:
            dists = tuple(question.serving(dist, point) for dist in (after, before))
            quantity = Quantity(question.estimand, point, dists, weights, checked_scale)
            answer = question.answer(quantity)
            columns = [question.figures(answer), answer.pvalue(side)]
            if by is not None:
                columns.append(np.full(len(answer.value), groups_pvalue(answer)))
            blank = np.isnan(answer.value)
            figures.append(np.where(blank[:, None], np.nan, np.column_stack(columns)))
            warn(
                f"There is no {scale} for {ROWS} of the table, since a value is "
                f"{'not positive, or ' if scale == 'ratio' else ''}infinite.",
                ExtrapolationWarning,
                "Use scale='difference'." if scale == "ratio" else "",
                rows=blank,
            )
    table = _table(question, f"{scale.capitalize()} of", figures, groups, weights, averaged)
    if by is not None:
        table.notes.append(EQUAL_GROUPS.format("equal_p"))
    table.no_effect = 1.0 if scale == "ratio" else 0.0
    return table


def _table(
    question: Question,
    lead: str,
    figures: list[Array],
    groups: list[Any] | None,
    weights: Any,
    averaged: bool,
) -> Table:
    """The table, from an array of figures for each value of `at`, which varies fastest.

    Each array has a row for each figure. Its columns are `FIGURES`, and then any p-values.
    """
    n_points = len(question.points)
    columns = {}
    if groups is not None:
        columns["by"] = [group for group in groups for _ in range(n_points)]
    columns["at"] = [at for points in question.shown_points(weights) for at in points]
    stacked = np.stack(figures, axis=1)
    values = stacked.reshape(-1, stacked.shape[2]).T
    columns |= zip((*FIGURES, "pvalue", "equal_p"), map(cells, values), strict=False)
    return question.trimmed(Table(question.title(lead), columns, notes=question.notes(averaged)))
