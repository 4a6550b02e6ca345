"""Each column's average effect on a quantile, a mean or a probability."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._data import checks
from .._inference.answers import Answer, equality_pvalue, groups_pvalue
from .._inference.quantity import Quantity
from .._models.conditional import Conditional, Estimate
from .._utils.alerts import each_warning_once, in_table_rows, warn
from .._utils.containers import eager
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import Array, quiet
from .._utils.table import Table
from ..exceptions import ExtrapolationWarning
from ._contrasts import Contrast, Contrasts
from ._question import EQUAL_GROUPS, FIGURES, POINTWISE_PVALUES, Question, cells

# The places of the p-values in a row of figures, after the `FIGURES`.
_PVALUE, _EQUAL_LEVELS, _EQUAL_GROUPS = range(len(FIGURES), len(FIGURES) + 3)
_ESTIMATE = FIGURES.index("estimate")
_WHY_BLANK = "is constant or collinear with others in the training rows, or its value is infinite"

# By the position of `at`: the distribution before a column's changes, and any estimate under it.
_Baselines = dict[int, tuple[Conditional, Estimate | None]]


class _Effect(NamedTuple):
    """One contrast of one column, with an answer for each `at`, or else a note on why not."""

    feature: str
    contrast: str
    answers: list[Answer]
    note: str
    # The table's row of the first group's first figure.
    first_row: int


@with_shared_entries
def average_effects(
    estimator: Any,
    X: Any,
    quantile: float | ArrayLike | None = None,
    *,
    features: Any = None,
    alpha: float = 0.05,
    sample_weight: ArrayLike | None = None,
    what: str | None = None,
    at: float | ArrayLike | None = None,
    scale: str = "difference",
    by: Any = None,
    method: str = "auto",
    given: float | ArrayLike | None = None,
    population: bool | str = "auto",
    simultaneous: bool = False,
    cause: Any = None,
) -> Table:
    """Give each column's average marginal effect, with its confidence interval.

    The columns are those that the outermost wrapper takes. A number gets its slope, through any
    splines and squares that a pipeline makes of it. A category, or a column of 0 and 1, gets the
    change from its first level to each other.

    Parameters
    ----------
    <estimator>
    X : array-like
        The rows to average over, usually the training rows.
    quantile : float or list of float, default=None
        The same as `at`, for the effect on a quantile.
    features : list of int or str, default=None
        The columns. None is all of them.
    <alpha sample_weight what at>
    scale : {"difference", "ratio"}, default="difference"
        "ratio" gives the factor on the average: for one unit, or against the first level.
    <by method given population simultaneous cause>

    Returns
    -------
    Table
        `feature`, `contrast`, any `by`, `quantile` or else `at`, `estimate`, `se`, `lower` and
        `upper`, and last the `pvalue` of no effect. With several quantiles, `equal_p` tests that
        the effect is the same at all of them. With `by` it tests that for the groups, or else
        `equal_by_p` does. A figure is None where the data do not determine it.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.inspection import average_effects
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> effects = average_effects(TransformedRegressor().fit(X, y), X, [0.5, 0.9])
    >>> [round(feet, 1) for feet in effects["estimate"]]
    [4.1, 5.2]
    """
    if quantile is not None and (at is not None or what not in (None, "quantile")):
        raise ValueError("quantile is for what='quantile' alone, in place of at. Give only at.")
    at = at if quantile is None else checks.probabilities(quantile, "quantile")
    question = Question(estimator, what, at, alpha, method, "two-sided", simultaneous, cause)
    checks.choice(scale, "scale", ("difference", "ratio"))
    X = eager(X)
    contrasts = Contrasts(question.fitted, X)
    columns = contrasts.columns
    question.for_rows(columns.length, given)
    weights, groups = question.weights(X, columns.length, True, by, sample_weight)
    positions = columns.positions(features, "features")
    if not positions:
        raise ValueError("features must name at least one column.")
    near = contrasts.near
    question.require_suitable(near.base)
    question.average_over([near.base], [near.passed], sample_weight, population)

    def effects() -> Iterator[_Effect]:
        first_rows = count(0, weights.shape[0] * len(question.points))
        for j in positions:
            baselines: _Baselines = {}
            for contrast in contrasts.of(j):
                name = columns.names[j]
                first_row = next(first_rows)
                yield _effect(question, name, contrast, weights, scale, baselines, first_row)

    rows: list[dict] = []
    note_by_feature: dict[str, str] = {}
    any_blank = False
    why_blank = f"{_WHY_BLANK}, or not positive" if scale == "ratio" else _WHY_BLANK
    with each_warning_once("unseen"):
        question.caution()
        for effect in question.together(effects(), lambda effect: effect.answers):
            figures = _figures(question, effect, weights.shape[0])
            is_blank = bool(np.isnan(figures[..., _ESTIMATE]).any())
            any_blank |= is_blank
            if effect.note or is_blank:
                note_by_feature[effect.feature] = effect.note or why_blank
            labels = {"feature": effect.feature, "contrast": effect.contrast}
            rows += _rows(question, labels, figures, groups, question.shown_points(weights))

    notes = _merged_notes(note_by_feature)
    if any_blank:
        warn(f"Some effects are blank. {' '.join(notes)}", ExtrapolationWarning)
    notes += _reading_notes(question, rows, grouped=by is not None)
    lead = "Average effects on" if scale == "difference" else "Average effects, as factors on"
    table = Table.from_rows(question.title(lead), rows, question.notes(averaged=True) + notes)
    table.no_effect = 1.0 if scale == "ratio" else 0.0
    return question.trimmed(table)


def _merged_notes(note_by_feature: dict[str, str]) -> list[str]:
    """One sentence for each distinct note, which names all the features that have it."""
    features_by_note: dict[str, list[str]] = {}
    for feature, note in note_by_feature.items():
        features_by_note.setdefault(note, []).append(repr(feature))
    return [f"{', '.join(features)} {note}." for note, features in features_by_note.items()]


def _reading_notes(question: Question, rows: list[dict], grouped: bool) -> list[str]:
    """The notes that explain the slopes of a count, and the tests of equality."""
    notes = []
    has_slopes = any(row["contrast"].startswith("slope") for row in rows)
    is_count = getattr(question.fitted.regressor, "discrete_", False)
    if question.what == "quantile" and has_slopes and is_count:
        notes.append("A count's quantile moves in steps. Its slope is that before rounding.")
    if question.simultaneous:
        notes.append(POINTWISE_PVALUES)
    headers = _equality_headers(question, grouped)
    if _EQUAL_GROUPS in headers:
        notes.append(EQUAL_GROUPS.format(headers[_EQUAL_GROUPS]))
    if _EQUAL_LEVELS in headers:
        notes.append(
            "equal_p tests that an effect is the same at all quantiles. It is blank if the model "
            "assumes so."
        )
    return notes


@quiet
def _effect(
    question: Question,
    feature: str,
    contrast: Contrast,
    weights: sparse.csr_array,
    scale: Any,
    baselines: _Baselines,
    first_row: int,
) -> _Effect:
    """One contrast's answers.

    All of a column's contrasts start from the same rows, so they share `baselines` as a cache.
    """
    if not contrast.dists:
        return _Effect(feature, contrast.name, [], contrast.note, first_row)
    if contrast.rates is not None and question.is_marginal and question.fitted.step:
        note = "has no slope, since a count's marginal quantile moves in steps: use compare"
        return _Effect(feature, contrast.name, [], note, first_row)
    if contrast.rates is not None:  # A row with no value of the column has no slope.
        weights = _restricted(weights, contrast.rates != 0)

    answers = []
    for i, at in enumerate(question.points):
        after, before = (question.serving(dist, at) for dist in contrast.dists)
        if contrast.rates is not None and question.what == "quantile":
            after = after.continuous()
            before = before.continuous()
        if i not in baselines:
            is_plain_sum = question.averager is None and not question.is_compound
            baselines[i] = before, question.estimand.evaluate(before, at) if is_plain_sum else None
        before, base_estimate = baselines[i]
        quantity = Quantity(
            question.estimand, at, (after, before), weights, scale, contrast.rates, base_estimate
        )
        with in_table_rows(first_row + i, len(question.points)):
            answers.append(question.answer(quantity))
    return _Effect(feature, contrast.name, answers, contrast.note, first_row)


@quiet
def _figures(question: Question, effect: _Effect, n_groups: int) -> Array:
    """One contrast's `FIGURES` and three p-values, of shape (n_groups, n_points, 7)."""
    result = np.full((n_groups, len(question.points), _EQUAL_GROUPS + 1), np.nan)
    answers = effect.answers
    for i, answer in enumerate(answers):
        has_rows = np.diff(answer.quantity.weights.indptr) > 0
        determined = (answer.se < np.inf) & has_rows
        with in_table_rows(effect.first_row + i, len(question.points)):
            result[determined, i, : len(FIGURES)] = question.figures(answer)[determined]
        result[determined, i, _PVALUE] = answer.pvalue("two-sided")[determined]
        result[:, i, _EQUAL_GROUPS] = groups_pvalue(answer)
    if question.of_quantiles and len(answers) > 1:
        result[:, :, _EQUAL_LEVELS] = equality_pvalue(answers)[:, None]
    return result


def _restricted(weights: sparse.csr_array, kept: Array) -> sparse.csr_array:
    """Each group's weights on the `kept` rows alone, rescaled to sum to 1. A group may be empty."""
    weights = sparse.csr_array(weights.multiply(kept))
    totals = np.reshape(weights.sum(axis=1), (-1, 1))
    weights = sparse.csr_array(weights.multiply(1 / totals))
    weights.data[~np.isfinite(weights.data)] = 0.0
    weights.eliminate_zeros()
    return weights


def _equality_headers(question: Question, grouped: bool) -> dict[int, str]:
    """The header of each test of equality that is shown, by its place in a row of figures."""
    headers = {}
    if question.of_quantiles and len(question.points) > 1:
        headers[_EQUAL_LEVELS] = "equal_p"
    if grouped:
        headers[_EQUAL_GROUPS] = "equal_by_p" if headers else "equal_p"
    return headers


def _rows(
    question: Question, labels: dict[str, str], figures: Array, groups: list | None, points: list
) -> list[dict]:
    """One contrast's rows of the table: one for each group and each value of `at`."""
    at_header = "quantile" if question.of_quantiles else "at"
    headers = dict(enumerate(FIGURES))
    headers |= _equality_headers(question, grouped=groups is not None)
    headers[_PVALUE] = "pvalue"
    rows = []
    for i, group_figures in enumerate(figures):
        group_label = {} if groups is None else {"by": groups[i]}
        for at, values in zip(points[i], group_figures, strict=True):
            shown = dict(zip(headers.values(), cells(values[list(headers)]), strict=True))
            rows.append({**labels, **group_label, at_header: at, **shown})
    return rows
