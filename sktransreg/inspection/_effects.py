"""Each column's average effect on a quantile, a mean or a probability."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._data import checks
from .._inference.answers import equality_pvalue, groups_pvalue
from .._inference.quantity import Quantity
from .._models.conditional import Conditional, Estimate
from .._utils.alerts import each_warning_once, warn
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import Array, quiet
from .._utils.table import Table
from ..exceptions import ExtrapolationWarning
from ._contrasts import Contrast, Contrasts
from ._question import EQUAL_GROUPS, FIGURES, Question, cells

# The places of the p-values, after the `FIGURES`.
_PVALUE, _EQUAL_LEVELS, _EQUAL_GROUPS = 4, 5, 6
_OPEN = "is constant or collinear with others in the training rows, or its value is infinite"


@with_shared_entries
def average_effects(
    estimator: Any,
    X: Any,
    quantile: float | ArrayLike | None = None,
    *,
    features: Any = None,
    alpha: float = 0.05,
    sample_weight: ArrayLike | None = None,
    what: str = "quantile",
    at: float | ArrayLike | None = None,
    scale: str = "difference",
    by: Any = None,
    method: str = "auto",
    given: float | ArrayLike | None = None,
    population: bool | str = "auto",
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
    <by method given population>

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
    if quantile is not None and (at is not None or what != "quantile"):
        raise ValueError("quantile is for what='quantile' alone, in place of at. Give only at.")
    at = at if quantile is None else checks.probabilities(quantile, "quantile")
    question = Question(estimator, what, at, alpha, method, "two-sided")
    checks.choice(scale, "scale", ("difference", "ratio"))
    contrasts = Contrasts(question.fitted, X)
    columns, rows, notes, blank = contrasts.columns, [], {}, False
    question.for_rows(columns.length, given)
    weights, groups = question.weights(X, columns.length, True, by, sample_weight)
    if not (positions := columns.positions(features, "features")):
        raise ValueError("features must name at least one column.")
    near = contrasts.near
    question.average_over([near.base], [near.passed], sample_weight, population)
    with each_warning_once("unseen"):
        question.caution()
        for j in positions:
            bases: dict[Any, tuple[Conditional, Estimate | None]] = {}
            for contrast in contrasts.of(j):
                figures = _figures(question, contrast, weights, scale, bases)
                blank |= (missing := bool(np.isnan(figures[..., 0]).any()))
                reason = f"{_OPEN}, or not positive" if scale == "ratio" else _OPEN
                if note := contrast.note or (reason if missing else ""):
                    notes[columns.names[j]] = note
                rows += _rows(
                    question,
                    {"feature": columns.names[j], "contrast": contrast.name},
                    figures,
                    groups,
                    question.shown_points(weights),
                )
    lines = [
        f"{', '.join(repr(name) for name in notes if notes[name] == note)} {note}."
        for note in dict.fromkeys(notes.values())
    ]
    if blank:
        warn(f"Some effects are blank. {' '.join(lines)}", ExtrapolationWarning)
    slopes = question.what == "quantile" and any(
        row["contrast"].startswith("slope") for row in rows
    )
    if slopes and getattr(question.fitted.regressor, "discrete_", False):
        lines.append("A count's quantile moves in steps. Its slope is that before rounding.")
    if by is not None:
        lines.append(EQUAL_GROUPS.format(_tests(question, True)[_EQUAL_GROUPS]))
    if _EQUAL_LEVELS in _tests(question, False):
        lines.append(
            "equal_p tests that an effect is the same at all quantiles. It is blank if the model "
            "assumes so."
        )
    lead = "Average effects on" if scale == "difference" else "Average effects, as factors on"
    table = question.trimmed(
        Table.from_rows(question.title(lead), rows, question.notes(True) + lines)
    )
    table.no_effect = 1.0 * (scale == "ratio")
    return table


@quiet
def _figures(
    question: Question, contrast: Contrast, weights: sparse.csr_array, scale: Any, bases: dict
) -> Array:
    """By group and by `at`: `FIGURES`, the p-value of no effect, and those of equality over `at`
    and over the groups."""
    result, answers = np.full((weights.shape[0], len(question.points), 7), np.nan), []
    if not contrast.dists:
        return result
    if contrast.rates is not None:  # A row with no value of the column has no slope.
        weights = sparse.csr_array(weights.multiply(contrast.rates != 0))
        weights = sparse.csr_array(weights.multiply(1 / np.reshape(weights.sum(axis=1), (-1, 1))))
        weights.data[~np.isfinite(weights.data)] = 0.0
        weights.eliminate_zeros()
    for i, at in enumerate(question.points):
        after, before = (question.serving(dist, at) for dist in contrast.dists)
        if contrast.rates is not None and question.what == "quantile":
            after, before = after.continuous(), before.continuous()
        if i not in bases:  # All of a column's contrasts start from the same rows.
            corrected = question.averager is not None
            bases[i] = before, None if corrected else question.estimand.evaluate(before, at)
        quantity = Quantity(
            question.estimand,
            at,
            (after, bases[i][0]),
            weights,
            scale,
            contrast.rates,
            bases[i][1],
        )
        answers.append(question.answer(quantity))
        known = (answers[-1].se < np.inf) & (np.diff(weights.indptr) > 0)
        result[known, i, :4] = question.figures(answers[-1])[known]
        result[known, i, _PVALUE] = answers[-1].pvalue("two-sided")[known]
        result[:, i, _EQUAL_GROUPS] = groups_pvalue(answers[-1])
    if question.what == "quantile" and len(answers) > 1:
        result[:, :, _EQUAL_LEVELS] = equality_pvalue(answers)[:, None]
    return result


def _tests(question: Question, grouped: bool) -> dict[int, str]:
    """The place among the figures, and the header, of each test of equality that is shown."""
    shown = [_EQUAL_LEVELS] if question.what == "quantile" and len(question.points) > 1 else []
    return dict(
        zip([*shown, _EQUAL_GROUPS] if grouped else shown, ("equal_p", "equal_by_p"), strict=False)
    )


def _rows(
    question: Question, names: dict[str, str], figures: Array, groups: list | None, points: list
) -> list[dict]:
    quantiles = question.what == "quantile"
    headers = dict(enumerate(FIGURES)) | _tests(question, groups is not None) | {_PVALUE: "pvalue"}
    return [
        {
            **names,
            **({} if groups is None else {"by": groups[i]}),
            "quantile" if quantiles else "at": at,
        }
        | dict(zip(headers.values(), cells(own[list(headers)]), strict=True))
        for i, group in enumerate(figures)
        for at, own in zip(points[i], group, strict=True)
    ]
