"""Tests of what the intervals assume: the errors' shape, their spread, and the form of the mean.

Each is a score test on the normal scores of y. None allows for all that the fit has estimated,
which can only make it more cautious (Pierce, 1982).
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from math import isfinite
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from .._data.sample import Sample
from .._models.fit import Fit, LikelihoodFit
from .._models.parametric import Distribution
from .._models.quantile.planes import Planes
from .._utils.alerts import warn
from .._utils.numerics import EPS, Array, quiet, row_dot
from .._utils.table import SMALLEST_P, Table
from ..exceptions import MisfitWarning
from .score_tests import (
    SCORE,
    SIZE,
    SKEWNESS,
    ScoreTest,
    added_variables,
    expected_moment_functions,
    moment_functions,
    neyman_test,
    orthonormal,
    shapiro_test,
    standardised,
)

SHAPE, SPREAD, MEAN = "shape of the errors", "spread of the errors", "form of the mean"
QUANTILE = "form of the quantile"

# The significance level of the shape and the spread together. Misfit costs little coverage in a
# small sample, so fewer false alarms are allowed there.
_JOINT_LEVEL = 0.042
_JOINT_LEVEL_SMALL_SAMPLE = 0.025
_SMALL_SAMPLE = 400
# The significance level of any other check.
_FORM_LEVEL = 0.004
# A p-value below this is named even if it is not the smallest, or if no check fails.
_DOUBTFUL_P = 0.01

# More rows would add time, but hardly any power.
_MOST_ROWS = 50_000
# A check takes about n k² operations for k columns. It gets this many, or else this many rows for
# each column.
_MOST_OPERATIONS = 2e9
_LEAST_ROWS_PER_COLUMN = 10
# The rows that a check needs: beyond the parameters, or beyond the quantile for each column.
_LEAST_SPARE_ROWS = 5
# Among more columns than this, a trend with the fitted median would be lost in a joint test.
_FEW_COLUMNS = 5
# The least variance that is assumed for z³ − 3z. It is half of that for a standard normal z.
_LEAST_SKEWNESS_VARIANCE = 3.0


class Check(NamedTuple):
    """One assumption's χ² statistic and p-value. Both are None if the data cannot test it."""

    name: str
    statistic: float | None
    pvalue: float | None
    failed: bool = False


def thinned(sample: Sample) -> Array | slice:
    """The rows to check: all, or a fixed random subset if all would take too long."""
    n_rows, n_columns = sample.rows.basis.shape
    affordable = _MOST_OPERATIONS / max(n_columns, 1) ** 2
    n_kept = int(np.clip(affordable, _LEAST_ROWS_PER_COLUMN * n_columns, _MOST_ROWS))
    if n_rows <= n_kept:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(n_rows, n_kept, replace=False))


@quiet
def check_likelihood(fit: LikelihoodFit) -> list[Check]:
    """Check a likelihood model's shape, spread and mean. See "Checks" in
    docs/reference/methods.md."""
    sample = fit.stored("diagnose")
    sample = sample[thinned(sample)]
    weights = sample.weights
    if weights.sum() < fit.model.n_estimated + _LEAST_SPARE_ROWS:
        return [Check(name, None, None) for name in (SHAPE, SPREAD, MEAN)]

    dist = fit.conditional_on(sample.rows)
    spread = dist.spread()[:, None]
    mean_basis = orthonormal(dist.median_slopes / spread, weights)
    if sample.bounds is None:
        leverage = row_dot(mean_basis, mean_basis) / weights.sum()
        residuals = _exact_residuals(dist, sample, leverage)
    else:
        residuals = _censored_residuals(dist, sample, sample.bounds)

    median = standardised(dist.transformed_quantile(0.5)[:, None], weights)
    columns = standardised(mean_columns(fit, sample), weights)
    intercept = np.ones((len(weights), 1))
    variance_basis = orthonormal(np.hstack([intercept, sample.rows.variance_columns]), weights)

    shape_check = _check_shape(residuals, columns, median)
    spread_check = _check_spread(residuals, columns, median, variance_basis)
    curves = (columns**2, np.hstack([intercept, median**2, median**3]))
    mean_tests = [
        added_variables(residuals.scores, curve / spread, mean_basis, residuals.sample)
        for curve in curves
    ]
    return [
        *_judged_jointly([shape_check, spread_check], fit.n),
        _bonferroni(MEAN, mean_tests, _FORM_LEVEL),
    ]


class _Residuals(NamedTuple):
    """The training rows' normal scores, as the checks use them."""

    # The rows, with no weight on those that say nothing about the errors.
    sample: Sample
    scores: Array
    # The `moment_functions` of each row, of shape (n_rows, n_moments).
    moments: Array
    normality: ScoreTest


def _exact_residuals(dist: Distribution, sample: Sample, leverage: Array) -> _Residuals:
    """For an exact y: the scores over √(1 − leverage), and the moments of those standardised."""
    # A row that is fitted exactly says nothing about the errors.
    sample = replace(sample, weights=sample.weights * (1 - leverage > 1e-6))
    scores = dist.residuals(sample.y) / np.sqrt(np.maximum(1 - leverage, 1e-8))
    shares = sample.weights / sample.weights.sum()
    centred = scores - shares @ scores
    standard = centred / np.sqrt(shares @ centred**2)
    moments = moment_functions(standard)
    normality = shapiro_test(standard, sample) or neyman_test(moments, sample)
    return _Residuals(sample, scores, moments, normality)


def _censored_residuals(dist: Distribution, sample: Sample, bounds: Array) -> _Residuals:
    """For a censored y: each moment's mean between the row's bounds."""
    low, high = ndtri(dist.chances(bounds, sample.entry).clip(EPS, 1 - EPS))
    moments = expected_moment_functions(low, high)
    return _Residuals(sample, moments[:, SCORE], moments, neyman_test(moments, sample))


def _check_shape(residuals: _Residuals, columns: Array, median: Array) -> Check:
    """Whether the scores are normal overall, and their skewness is the same in all rows."""
    predictors = columns if columns.shape[1] <= _FEW_COLUMNS else median
    intercept = np.ones((len(columns), 1))
    skewness = residuals.moments[:, SKEWNESS]
    varying_skewness = added_variables(
        skewness, predictors, intercept, residuals.sample, _LEAST_SKEWNESS_VARIANCE
    )
    tests = (residuals.normality, varying_skewness)
    return _fisher(SHAPE, [test.pvalue for test in tests if test is not None])


def _check_spread(residuals: _Residuals, columns: Array, median: Array, known: Array) -> Check:
    """Whether |z| depends on the columns or the fitted median, beyond the `known` variance."""
    if columns.shape[1] <= _FEW_COLUMNS:
        predictor_sets = [np.hstack([columns, median**2])]
    else:
        predictor_sets = [columns, np.hstack([median, median**2])]
    sizes = residuals.moments[:, SIZE]
    tests = [added_variables(sizes, x, known, residuals.sample) for x in predictor_sets]
    return _bonferroni(SPREAD, tests)


def _judged_jointly(checks: list[Check], n: float) -> list[Check]:
    """If Fisher's combination of the checks rejects, fail the worst and any other in doubt."""
    joint = _fisher("", [check.pvalue for check in checks if check.pvalue is not None])
    level = _JOINT_LEVEL_SMALL_SAMPLE if n < _SMALL_SAMPLE else _JOINT_LEVEL
    if _pvalue_or_one(joint) >= level:
        return checks
    threshold = max(min(map(_pvalue_or_one, checks)), _DOUBTFUL_P)
    return [
        Check(check.name, check.statistic, check.pvalue, _pvalue_or_one(check) <= threshold)
        for check in checks
    ]


@quiet
def check_scores(
    low: Array, high: Array, columns: Array, index: Array, sample: Sample
) -> list[Check]:
    """Check that a flexible model's normal scores are normal, and alike in all rows.

    Each row's score lies between `low` and `high`, and `index` is its fitted location.
    """
    moments = expected_moment_functions(low, high)
    intercept = np.ones((len(low), 1))
    columns = standardised(columns, sample.weights)
    index = standardised(index[:, None], sample.weights)
    # Each row's y is part of its fitted location, which gives the scores a slope in that location.
    # So only curvature counts.
    line = orthonormal(np.hstack([intercept, index]), sample.weights)
    curvature = np.hstack([index**2, index**3])

    def check_constant(name: str, response: Array) -> Check:
        by_columns = added_variables(response, columns, intercept, sample)
        by_location = added_variables(response, curvature, line, sample)
        return _bonferroni(name, [by_columns, by_location], _FORM_LEVEL)

    return [
        _bonferroni(SHAPE, [neyman_test(moments, sample)], _FORM_LEVEL),
        check_constant(SPREAD, moments[:, SIZE]),
        check_constant(MEAN, moments[:, SCORE]),
    ]


@quiet
def check_quantile(planes: Planes) -> list[Check]:
    """Check that the share of rows below a linear quantile does not bend with the columns."""
    if planes.rows_beyond < _LEAST_SPARE_ROWS:
        return [Check(QUANTILE, None, None)]
    rows = thinned(planes.sample)
    sample, signs = planes.sample[rows], planes.signs[rows]
    known = orthonormal(planes.basis[rows], sample.weights)
    columns = standardised(mean_columns(planes.pilot, sample), sample.weights)
    index = standardised(sample.rows.basis @ planes.scale.index[:, None], sample.weights)
    curves = (columns**2, np.hstack([index**2, index**3]))
    sign_variance = planes.p * (1 - planes.p)
    tests = [added_variables(signs, curve, known, sample, sign_variance) for curve in curves]
    # This check is made at every quantile that is asked for, so it has half the level.
    return [_bonferroni(QUANTILE, tests, _FORM_LEVEL / 2)]


def _bonferroni(name: str, tests: Iterable[ScoreTest | None], level: float = 0.0) -> Check:
    """The most significant of several tests, with its p-value multiplied by their number."""
    usable = [test for test in tests if test is not None and isfinite(test.statistic + test.pvalue)]
    if not usable:
        return Check(name, None, None)
    strongest = min(usable, key=lambda test: test.pvalue)
    pvalue = min(max(len(usable) * float(strongest.pvalue), SMALLEST_P), 1.0)
    return Check(name, float(strongest.statistic), pvalue, pvalue < level)


def _fisher(name: str, pvalues: Iterable[float]) -> Check:
    """Fisher's combination of k nearly independent p-values: −2 Σ log p is χ² on 2k."""
    usable = [max(pvalue, SMALLEST_P) for pvalue in pvalues if np.isfinite(pvalue)]
    if not usable:
        return Check(name, None, None)
    statistic = -2 * np.log(usable).sum()
    return _bonferroni(name, [ScoreTest(statistic, chdtrc(2 * len(usable), statistic))])


def _pvalue_or_one(check: Check) -> float:
    """A check that could not be made counts as no evidence."""
    return check.pvalue or 1.0


def mean_columns(fit: Fit, sample: Sample) -> Array:
    """The user's columns in the mean, recovered from the orthonormal basis up to their origins."""
    design, basis = fit.model.features.design, sample.rows.basis
    if design is None:
        return basis
    to_basis = design.transform * design.scale[:, None]
    invert = np.linalg.inv if len(to_basis) == to_basis.shape[1] else np.linalg.pinv
    return basis[:, design.intercept :] @ invert(to_basis)


def tabulate(checks: list[Check], remedies: Mapping[str, str]) -> Table:
    """The table that `diagnose` returns."""
    rows = [
        {"check": name, "statistic": statistic, "pvalue": pvalue, "remedy": remedies[name]}
        for name, statistic, pvalue, _ in checks
    ]
    table = Table.from_rows("Checks of the assumptions", rows)
    table.facts.append(verdict(checks))
    table.notes.append("A small pvalue speaks against the assumption, and for its remedy.")
    if any(check.pvalue is None for check in checks):
        table.notes.append("A blank is a check that these rows cannot make.")
    return table


def _failures(checks: list[Check]) -> str:
    text = " and ".join(check.name for check in checks if check.failed)
    return "the assumed " + text.replace(f"{SHAPE} and {SPREAD}", f"shape and {SPREAD}")


def verdict(checks: list[Check]) -> str:
    """One sentence that sums up the checks."""
    if any(check.failed for check in checks):
        return f"The training rows contradict {_failures(checks)}."
    if all(check.pvalue is None for check in checks):
        return "There are too few rows to check the assumptions."
    weakest = min(checks, key=_pvalue_or_one)
    if _pvalue_or_one(weakest) < _DOUBTFUL_P:
        return f"No check fails, but the {weakest.name} is in doubt (p = {weakest.pvalue:.2g})."
    return "No check finds fault with the assumptions."


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def warn_misfit(checks: list[Check], remedies: Mapping[str, str], size: str = "") -> None:
    """Warn if any check has failed. `size` is a sentence on how far the misfit moves a quantile."""
    failed = [check.name for check in checks if check.failed]
    if not failed:
        return
    # The mean's remedy comes first, since no choice of errors or of method mends a wrong mean.
    remedy = remedies[MEAN if MEAN in failed else failed[0]]
    contradiction = verdict(checks).removesuffix(".")
    finding = f"{contradiction}, so this interval may miss far more often than stated."
    if size:
        finding += f" {size}"
    warn(finding, MisfitWarning, f"{remedy[:-1]} (see diagnose()).")
