"""Any estimand with its interval, alone or compared between two sets of rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain, count
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.inputs import require_length
from .._inference.answers import Answer, groups_pvalue
from .._inference.quantity import Quantity
from .._models.conditional import Conditional
from .._utils.alerts import TABLE_ROWS, each_warning_once, in_table_rows, warn
from .._utils.containers import eager, eager_pair
from .._utils.docstrings import with_shared_entries
from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array
from .._utils.table import Table
from ..exceptions import ExtrapolationWarning
from ._question import EQUAL_GROUPS, FIGURES, POINTWISE_PVALUES, Question, cells
from ._varying import Varying


@with_shared_entries
def estimate(
    estimator: Any,
    X: Any = None,
    what: str | None = None,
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
    varying: Any = None,
    simultaneous: bool = False,
    cause: Any = None,
) -> Table:
    """Estimate a quantile, a mean or a probability, with its confidence interval.

    Parameters
    ----------
    <estimator>
    X : array-like, default=None
        The rows, as the outermost wrapper takes them. None after a fit to one sample.
    <what at average by alpha method side sample_weight given population>
    varying : dict, default=None
        From columns to their values, as in {"dose": [0, 5, 10]}. The average is then taken with all
        rows set to each value, or to each combination. None takes a column's levels, or a grid.
    <simultaneous cause>

    Returns
    -------
    Table
        `at`, `estimate`, `se`, `lower` and `upper`, after the group's label in `by` and a column
        for each of `varying`. It has a row for each row of X, or each average, and each `at`, with
        `at` varying fastest.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.inspection import estimate
    >>> model = TransformedRegressor().fit(*datasets.load_stopping_distances(return_X_y=True))
    >>> (row,) = estimate(model, [[15.0]], "survival", at=60)  # More than 60 feet, at 15 mph.
    >>> [round(row[name], 2) for name in ("estimate", "lower", "upper")]
    [0.07, 0.03, 0.14]
    """
    question = Question(estimator, what, at, alpha, method, side, simultaneous, cause)
    regressor = question.fitted.regressor
    X = eager(X)
    settings = None if varying is None else Varying(question.fitted, X, varying)
    versions = iter([X]) if settings is None else settings.versions()
    first_version = next(versions)
    passed = question.fitted.passed(first_version)
    dist = question.fitted.distribution_at_passed(passed)
    average = checks.flag(average, "average") or settings is not None or question.is_marginal
    if settings is not None and simultaneous:
        size = len(settings) * len(dist) * len(settings.columns.names)
        what_is_held = "With simultaneous limits, the number of cells of X times values in varying"
        require_within(size, MAX_DENSE_CELLS, what_is_held, "Give fewer values.")
    row_values: Any = given if given is not None and np.size(given) > 1 else question.points[0]
    if X is None and np.ndim(row_values):  # The one sample's distribution serves every row.
        dist = dist[np.zeros(len(row_values), dtype=np.intp)]
    question.for_rows(len(dist), given)
    question.require_suitable(dist)
    weights, groups = question.weights(X, len(dist), average, by, sample_weight)
    by_row = groups is None and not average
    if by_row:
        question.at_each_row(population)
    else:
        question.average_over([dist], [passed], sample_weight, population)

    # `predict_interval` has its own methods, and raises its own warnings.
    uses_predict_interval = by_row and question.is_plain_quantile

    n_answers = len(question.points) * (1 if settings is None else len(settings))
    places = count()

    def answers_at(dist: Conditional) -> Iterator[Answer]:
        if not uses_predict_interval:
            dist.warn_of_new_rows("The estimate there is arbitrary.")
        for point in question.points:
            quantity = Quantity(question.estimand, point, (question.serving(dist, point),), weights)
            with _naming_rows(next(places), n_answers):
                answer = question.answer(
                    quantity, "delta" if uses_predict_interval else None, by_row
                )
            yield answer

    figures: list[Array] = []
    with each_warning_once():
        if not uses_predict_interval:
            question.caution()
        dists = chain([dist], map(question.fitted.distribution, versions))
        answers = chain.from_iterable(map(answers_at, dists))
        for answer in question.together(answers, lambda answer: [answer]):
            if uses_predict_interval:
                level, own_alpha = answer.quantity.at, question.pointwise_alpha
                limits = regressor.predict_interval(passed, level, own_alpha, method, side)
                figures.append(np.column_stack([answer.value, answer.se, limits]))
            else:
                with _naming_rows(len(figures), n_answers):
                    figures.append(question.figures(answer))
                    _warn_if_blank(answer)

    if not by_row:
        figures = _rearranged(question, figures)
    lead = "Estimate of" if by_row or question.is_compound else "Average of"
    table = _table(question, lead, figures, groups, weights, not by_row, settings)
    table.no_effect = None
    if question.what == "mean" and getattr(regressor, "censoring_", {}).get("left"):
        table.notes.append("This is before censoring. For y as recorded, use what='censored-mean'.")
    return table


@with_shared_entries
def compare(
    estimator: Any,
    X: Any,
    X_base: Any,
    what: str | None = None,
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
    simultaneous: bool = False,
    cause: Any = None,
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
    <average by alpha method side sample_weight given population simultaneous cause>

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
    question = Question(estimator, what, at, alpha, method, side, simultaneous, cause)
    checked_scale: Any = checks.choice(scale, "scale", ("difference", "ratio"))
    X, X_base = eager_pair(X, X_base)
    after, before = (question.fitted.distribution(rows) for rows in (X, X_base))
    if len(before) == 1:
        before = before[np.zeros(len(after), dtype=int)].quoting(before.new_labels)
    require_length(before, "X_base", len(after))
    question.for_rows(len(after), given)
    question.require_suitable(after)
    average = checks.flag(average, "average") or question.is_marginal
    weights, groups = question.weights(X, len(after), average, by, sample_weight)
    averaged = average or by is not None
    if averaged:
        passed = [question.fitted.passed(rows) for rows in (X, X_base)]
        question.average_over([after, before], passed, sample_weight, population)
    else:
        question.at_each_row(population)

    n_answers = len(question.points)

    def answer_at(place: int, point: Any) -> Answer:
        dists = tuple(question.serving(dist, point) for dist in (after, before))
        quantity = Quantity(question.estimand, point, dists, weights, checked_scale)
        with _naming_rows(place, n_answers):
            return question.answer(quantity)

    figures: list[Array] = []
    with each_warning_once():
        question.caution()
        for dist in (after, before):
            dist.warn_of_new_rows("The comparison is undetermined.")
        answers = map(answer_at, count(), question.points)
        for answer in question.together(answers, lambda answer: [answer]):
            with _naming_rows(len(figures), n_answers):
                figures.append(_compared_figures(question, answer, scale, grouped=by is not None))
    table = _table(question, f"{scale.capitalize()} of", figures, groups, weights, averaged)
    if by is not None:
        table.notes.append(EQUAL_GROUPS.format("equal_p"))
    if simultaneous:
        table.notes.append(POINTWISE_PVALUES)
    table.no_effect = 1.0 if scale == "ratio" else 0.0
    return table


def _naming_rows(place: int, n_answers: int) -> AbstractContextManager[None]:
    """Have warnings name the table's rows. The answers take turns there, a figure at a time."""
    return in_table_rows(place, n_answers) if n_answers > 1 else nullcontext()


def _compared_figures(question: Question, answer: Answer, scale: str, grouped: bool) -> Array:
    """The `FIGURES`, the p-value, and for groups the p-value that they change alike."""
    columns = [question.figures(answer), answer.pvalue(question.side)]
    if grouped:
        columns.append(np.full(len(answer.value), groups_pvalue(answer)))
    blank = np.isnan(answer.value)
    warn(
        f"There is no {scale} for {TABLE_ROWS}, since a value is "
        f"{'not positive, or ' if scale == 'ratio' else ''}infinite.",
        ExtrapolationWarning,
        "Use scale='difference'." if scale == "ratio" else "",
        rows=blank,
    )
    return np.where(blank[:, None], np.nan, np.column_stack(columns))


def _rearranged(question: Question, figures: list[Array]) -> list[Array]:
    """Sort each curve's estimates along `at`, so that a survival curve never rises.

    Each average has a correction of its own, so neighbours can cross. Sorting can only bring them
    nearer to a monotone truth (Chernozhukov, Fernández-Val and Galichon, 2009).
    """
    points = question.points
    is_hazard = question.estimand.events is not None
    if len(points) == 1 or np.ndim(points[0]) or is_hazard:
        return figures
    ascending = np.argsort(points)[:: -1 if question.what == "survival" else 1]
    # The axes are the settings of `varying`, the values of `at`, the groups and the `FIGURES`.
    curves = np.reshape(figures, (-1, len(points), *figures[0].shape))
    estimates, _, lower, upper = np.moveaxis(curves, -1, 0)
    in_order = estimates[:, ascending]
    has_gaps = np.isnan(in_order).any(axis=1, keepdims=True)
    estimates[:, ascending] = np.where(has_gaps, in_order, np.sort(in_order, axis=1))
    np.minimum(lower, estimates, out=lower)
    np.maximum(upper, estimates, out=upper)
    return list(curves.reshape(-1, *figures[0].shape))


def _warn_if_blank(answer: Answer) -> None:
    warn(
        f"There is no estimate for {TABLE_ROWS}, since no time is at risk there.",
        ExtrapolationWarning,
        "Check that given is in the units of y.",
        rows=np.isnan(answer.value) & (answer.quantity.estimand.events is not None),
    )


def _table(
    question: Question,
    lead: str,
    figures: list[Array],
    groups: list[Any] | None,
    weights: Any,
    averaged: bool,
    settings: Varying | None = None,
) -> Table:
    """The table, from an array of figures for each setting and each `at`, which varies fastest.

    Each array has a row for each figure. Its columns are `FIGURES`, and then any p-values.
    """
    n_points = len(question.points)
    n_settings = len(figures) // n_points
    columns = {}
    if groups is not None:
        columns["by"] = [group for group in groups for _ in figures]
    for name, settings_values in ({} if settings is None else settings.table_columns()).items():
        columns[name] = [x for x in settings_values for _ in range(n_points)] * weights.shape[0]
    columns["at"] = [at for points in question.shown_points(weights) for at in points * n_settings]
    stacked = np.stack(figures, axis=1)
    values = stacked.reshape(-1, stacked.shape[2]).T
    columns |= zip((*FIGURES, "pvalue", "equal_p"), map(cells, values), strict=False)
    table = Table(question.title(lead), columns, notes=question.notes(averaged))
    if settings is not None:
        names = " and ".join(axis.name for axis in settings.axes)
        table.notes.append(
            f"All rows are set to each value of {names}, and keep their other columns."
        )
        table.level_columns = [axis.name for axis in settings.axes if axis.has_levels]
    return question.trimmed(table)
