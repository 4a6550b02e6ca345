"""What the smooth model says about its own fit: its terms, and checks of its residuals."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit, ndtri

from .._data.sample import Rows, Sample
from .._models.smooth.data.sample import SmoothSample
from .._models.smooth.distribution.fit import SmoothFit
from .._models.smooth.likelihoods.intervals import MAX_SCORE
from .._models.smooth.predict import leave_one_out_distribution
from .._models.smooth.solver.fitted import FittedPredictor
from .._models.smooth.terms.design import Grouping
from .._models.smooth.terms.joint import Kernel
from .._models.smooth.terms.term import Points, Term
from .._utils.alerts import warn
from .._utils.numerics import Array, quiet
from .._utils.table import Table
from ..exceptions import MisfitWarning
from .diagnostics import Check, check_scores

# A term that adds less variance than this is not printed.
_MATTERS = {"location": 0.002, "scale": 0.002, "shape": 0.0005, "zeros": 0.01, "rate": 0.002}
_FEW_COLUMNS = 25
_KERNEL = "all columns jointly"
# The checks use about so many rows at most, and the first two functions of so many columns.
_CHECKED_ROWS, _CHECKED_COLUMNS = 20_000, 10
# With an exposure, a fit warns if intervals of the first coverage clearly have less than the
# second, in about so many rows.
_NOMINAL_COVERAGE, _LEAST_COVERAGE, _COVERAGE_ROWS = 0.9, 0.8, 500


def predictors_of(fit: SmoothFit, zeros: FittedPredictor | None) -> dict[str, FittedPredictor]:
    """By the name of their `part` in the table of terms."""
    parts = {
        "location": fit.location,
        "scale": fit.log_scale,
        "shape": fit.skewness,
        "rate": fit.rate,
        "zeros": zeros,
    }
    return {name: predictor for name, predictor in parts.items() if predictor is not None}


def _name(term: Term | Grouping, names: Sequence[str]) -> str:
    if isinstance(term, Kernel):
        return _KERNEL
    if isinstance(term, Grouping) and len(term.columns) > 1:
        return "rows that are alike in all columns"
    # In format 3, the scale and the shape have one more column.
    return ":".join([*names, "the fitted location"][j] for j in sorted(term.columns))


def terms_table(fit: SmoothFit, zeros: FittedPredictor | None, names: Sequence[str]) -> Table:
    """A row for each part and name. A column's line, curve and details count as one term."""
    columns: dict[str, list] = {"part": [], "term": [], "edf": [], "importance": []}
    for part, predictor in predictors_of(fit, zeros).items():
        term_names = np.array([_name(x, names) for x in predictor.design.terms_and_grouping])
        importance = {x: predictor.variances[term_names == x].sum() for x in term_names.tolist()}
        for name in sorted(importance, key=importance.__getitem__, reverse=True):
            columns["part"].append(part)
            columns["term"].append(name)
            columns["edf"].append(max(float(predictor.edf[term_names == name].sum()), 0.0))
            columns["importance"].append(float(importance[name]))
    note = (
        "edf is a term's effective degrees of freedom. importance is the variance that it adds: to "
        "the standardised h(y), to the log scale, to the shape, to the log-odds of a zero, or "
        "to the log rate."
    )
    return Table("Terms of the smooth model", columns, notes=[note])


def summary_table(table: Table, title: str, facts: list[str], names: Sequence[str]) -> Table:
    """Print the terms that matter, and in a narrow frame each column's main effect, however small.

    The term of all columns comes last in its part, since it says least about any one of them.
    """
    rows = list(table)
    parts = list(dict.fromkeys(table["part"]))

    def is_shown(row: dict) -> bool:
        is_main_effect = row["part"] == "location" and row["term"] in names
        return row["importance"] >= _MATTERS[row["part"]] or (
            is_main_effect and len(names) <= _FEW_COLUMNS
        )

    shown = [i for i, row in enumerate(rows) if is_shown(row)]
    shown.sort(key=lambda i: (parts.index(rows[i]["part"]), rows[i]["term"] == _KERNEL))
    table.sections = [("", {name: name for name in table.columns}, shown)]
    table.title, table.facts = title, facts
    if hidden := len(table) - len(shown):
        table.notes.append(f"{hidden} slighter terms are in the table, but not printed.")
    return table


def _checked_rows(sample: SmoothSample, most: int = _CHECKED_ROWS) -> slice:
    return slice(None, None, len(sample.y) // most + 1)


@quiet
def _check_levels(predictor: FittedPredictor, sample: SmoothSample, levels: Array) -> list[Check]:
    """`levels` has the fitted probability below each row's lower end, and below its upper end."""
    points = Points(predictor.design.axes, sample.X)
    varying = [j for j, axis in enumerate(predictor.design.axes) if axis.varies]
    leading = sorted(varying, key=lambda j: -predictor.drift_rates[j])[:_CHECKED_COLUMNS]
    columns = np.vstack([np.empty((0, len(sample.y))), *(points.margin(j, 2) for j in leading)]).T
    rows = Rows(columns, columns[:, :0])
    plain = Sample(rows, sample.y, sample.weights, None, sample.clusters, sample.sampling)
    low, high = ndtri(levels).clip(-MAX_SCORE, MAX_SCORE)
    return check_scores(low, high, columns, predictor(sample.X), plain)


def _leave_one_out_levels(fit: SmoothFit, most: int = _CHECKED_ROWS) -> tuple[SmoothSample, Array]:
    """Some training rows, and the probability below each end of each, given its entry."""
    assert fit.held is not None
    rows = _checked_rows(fit.held.sample, most)
    sample = fit.held.sample[rows]
    bounds = np.column_stack([sample.lower, sample.upper])
    if fit.response.ties.rounding:  # A count's distribution finds its own cells.
        bounds = fit.response.ties.cells(bounds)
    return sample, leave_one_out_distribution(fit, rows).chances(bounds, sample.entry)


@quiet
def warn_if_exposure_misleads(fit: SmoothFit, name: str) -> None:
    """The scale is fitted about a free location. It is too small for one that follows the exposure,
    if y does not."""
    sample, (lower, upper) = _leave_one_out_levels(fit, _COVERAGE_ROWS)
    tail = (1 - _NOMINAL_COVERAGE) / 2
    # A count has a range of levels, and counts by the share of it that is inside the interval.
    overlap = (upper.clip(tail, 1 - tail) - lower.clip(tail, 1 - tail)) / (upper - lower)
    is_inside = (lower >= tail) & (upper <= 1 - tail)
    coverage = sample.mean(np.where(upper > lower, overlap, is_inside))
    standard_error = np.sqrt(coverage * (1 - coverage) / sample.n)
    if coverage + 2 * standard_error < _LEAST_COVERAGE:
        warn(
            f"y is not proportional to the exposure {name!r}: {_NOMINAL_COVERAGE:.0%} prediction "
            f"intervals hold only {coverage:.0%} of the training y.",
            MisfitWarning,
            "Leave exposure out, so that it is a plain column.",
        )


def _check_zeros(zeros: FittedPredictor) -> Check:
    """Whether the zeros are as common as predicted, in every kind of row."""
    assert zeros.residuals is not None
    rows = _checked_rows(zeros.residuals.sample)
    sample = zeros.residuals.sample[rows]
    zero = expit(zeros.residuals.optimism[rows] - zeros(sample.X))
    levels = np.where(sample.y > 0, [zero, np.ones(len(zero))], [np.zeros(len(zero)), zero])
    *_, of_mean = _check_levels(zeros, sample, levels)
    return of_mean


def check_smooth(fit: SmoothFit, zeros: FittedPredictor | None) -> list[Check]:
    """Of the distribution that is predicted, had each training row been left out of the fit."""
    *checks, of_mean = _check_levels(fit.location, *_leave_one_out_levels(fit))
    if zeros is not None and zeros.residuals is not None:
        # The mean is wrong if either part is. The worse of the two counts, by Bonferroni's rule.
        worse = min(
            of_mean, _check_zeros(zeros), key=lambda x: 1.0 if x.pvalue is None else x.pvalue
        )
        if worse.pvalue is not None:
            of_mean = Check(worse.name, worse.statistic, min(2 * worse.pvalue, 1.0), worse.failed)
    return [*checks, of_mean]
