"""Tests of what the intervals assume: the errors' shape, their spread, and the form of the mean.

Each is a score test on the normal scores of y. None allows for all that the fit has estimated,
which can only make it more cautious (Pierce, 1982).
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cache
from inspect import unwrap
from math import isfinite
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leg2poly, leggauss
from scipy.linalg import lapack
from scipy.special import chdtrc, fdtrc, ndtr, ndtri
from scipy.stats import shapiro

from .._data.sample import Sample
from .._models.fit import Fit, LikelihoodFit
from .._models.quantile.planes import Planes
from .._utils.alerts import warn
from .._utils.numerics import EPS, Array, blocks, quiet, row_dot
from .._utils.table import SMALLEST_P, Table
from ..exceptions import MisfitWarning

SHAPE, SPREAD, MEAN = "shape of the errors", "spread of the errors", "form of the mean"
QUANTILE = "form of the quantile"
# The false alarms that are allowed for the shape and the spread together. Misfit costs little
# coverage in a small sample, so fewer are allowed there.
_FEW_ROWS, _SMALL_LEVEL, _LARGE_LEVEL = 400, 0.025, 0.042
_FORM_LEVEL = 0.004
_MOST_ROWS = 50_000
_DEGREE = 8
# Each row holds a Legendre polynomial's coefficients, from the third on.
_LEGENDRE = np.array(
    [np.pad(leg2poly(row), (0, _DEGREE))[: _DEGREE + 1] for row in np.eye(_DEGREE + 1)[3:]]
)
# Without SciPy's handling of axes and missing values, which takes longer than a small test.
_SHAPIRO = unwrap(shapiro)
# A statistic and its p-value.
Test = tuple[float, float]


class Check(NamedTuple):
    """A χ² statistic. Both figures are None where the data cannot test the assumption."""

    name: str
    statistic: float | None
    pvalue: float | None
    failed: bool = False


def thinned(sample: Sample) -> Array | slice:
    """At most so many rows, drawn at random: more would add time, but hardly power."""
    n, k = sample.rows.basis.shape
    most = int(np.clip(2e9 / max(k, 1) ** 2, 10 * k, _MOST_ROWS))
    return slice(None) if n <= most else np.sort(np.random.default_rng(0).choice(n, most, False))


@quiet
def check_likelihood(fit: LikelihoodFit) -> list[Check]:
    sample = fit.stored("diagnose")
    sample = sample[thinned(sample)]
    dist, weights = fit.conditional_on(sample.rows), sample.weights
    median, spread = dist.transformed_quantile(0.5), dist.spread()[:, None]
    fitted = orthonormal(dist.median_slopes / spread, weights)
    left = 1 - row_dot(fitted, fitted) / weights.sum()
    if weights.sum() < fit.model.n_estimated + 5:
        return [Check(name, None, None) for name in (SHAPE, SPREAD, MEAN)]

    if sample.bounds is None:
        # A row that is fitted exactly says nothing about the errors.
        sample = replace(sample, weights=weights * (left > 1e-6))
        scores = dist.residuals(sample.y) / np.sqrt(np.maximum(left, 1e-8))
        centred = scores - (shares := sample.weights / sample.weights.sum()) @ scores
        standard = centred / np.sqrt(shares @ centred**2)
        moments = _moments(standard)
        shape = _shapiro(standard, sample) or _smooth_test(moments, sample)
    else:
        moments = _expected_moments(
            *ndtri(dist.chances(sample.bounds, sample.entry).clip(EPS, 1 - EPS))
        )
        scores, shape = moments[:, 0], _smooth_test(moments, sample)

    ones, index = np.ones((len(median), 1)), _standardised(median[:, None], weights)
    columns = _standardised(mean_columns(fit, sample), weights)
    known = orthonormal(np.hstack([ones, sample.rows.variance_columns]), weights)
    # Among many columns, a trend with the fitted value would be lost.
    few = columns.shape[1] <= 5
    sets = [np.hstack([columns, index**2])] if few else [columns, np.hstack([index, index**2])]
    curves = [x / spread for x in (columns**2, np.hstack([ones, index**2, index**3]))]
    found = [
        _pooled(
            SHAPE,
            [shape, added_variables(moments[:, 3], columns if few else index, ones, sample, 3.0)],
        ),
        _strongest(SPREAD, [added_variables(moments[:, 2], x, known, sample) for x in sets]),
    ]
    joint = _pooled("", [(0.0, check.pvalue) for check in found if check.pvalue is not None])
    if (joint.pvalue or 1.0) < (_SMALL_LEVEL if fit.n < _FEW_ROWS else _LARGE_LEVEL):
        blamed = max(min(check.pvalue or 1.0 for check in found), 0.01)
        found = [Check(name, x, p, (p or 1.0) <= blamed) for name, x, p, _ in found]
    return [
        *found,
        _strongest(MEAN, [added_variables(scores, x, fitted, sample) for x in curves], _FORM_LEVEL),
    ]


@quiet
def check_scores(
    low: Array, high: Array, columns: Array, index: Array, sample: Sample
) -> list[Check]:
    """For a flexible model: whether its normal scores, which lie between `low` and `high`, are
    normal and alike in all rows."""
    moments, ones = _expected_moments(low, high), np.ones((len(low), 1))
    scores = moments[:, 0]
    index = _standardised(index[:, None], sample.weights)
    # The index holds each row's own y, which gives the scores a slope in it. So only bends count.
    line = orthonormal(np.hstack([ones, index]), sample.weights)
    sets = (_standardised(columns, sample.weights), ones), (np.hstack([index**2, index**3]), line)
    return [
        _strongest(SHAPE, [_smooth_test(moments, sample)], _FORM_LEVEL),
        *(
            _strongest(name, [added_variables(terms, x, z, sample) for x, z in sets], _FORM_LEVEL)
            for name, terms in ((SPREAD, moments[:, 2]), (MEAN, scores))
        ),
    ]


@quiet
def check_quantile(planes: Planes) -> list[Check]:
    """Whether the share of rows below the fitted quantile bends with the columns."""
    if planes.rows_beyond < 5:
        return [Check(QUANTILE, None, None)]
    rows = thinned(planes.sample)
    sample, signs = planes.sample[rows], planes.signs[rows]
    known = orthonormal(planes.basis[rows], sample.weights)
    columns = _standardised(mean_columns(planes.pilot, sample), sample.weights)
    index = _standardised(sample.rows.basis @ planes.scale.index[:, None], sample.weights)
    curves = (columns**2, np.hstack([index**2, index**3]))
    least = planes.p * (1 - planes.p)
    # It is made at every quantile that is asked for, so it has half the level.
    tests = [added_variables(signs, x, known, sample, least) for x in curves]
    return [_strongest(QUANTILE, tests, _FORM_LEVEL / 2)]


def _strongest(name: str, tests: Iterable[Test | None], level: float = 0.0) -> Check:
    """The strongest of several tests, with Bonferroni's allowance."""
    done = [test for test in tests if test is not None and isfinite(test[0] + test[1])]
    if not done:
        return Check(name, None, None)
    statistic, pvalue = min(done, key=lambda test: test[1])
    pvalue = min(max(len(done) * float(pvalue), SMALLEST_P), 1.0)
    return Check(name, float(statistic), pvalue, pvalue < level)


def _pooled(name: str, tests: Iterable[Test | None]) -> Check:
    """Fisher's combination of tests that are nearly independent."""
    pvalues = [max(test[1], SMALLEST_P) for test in tests if test and np.isfinite(test[1])]
    statistic = -2 * np.log(pvalues).sum()
    return _strongest(name, [(statistic, chdtrc(2 * len(pvalues), statistic))] if pvalues else [])


def mean_columns(fit: Fit, sample: Sample) -> Array:
    """The user's columns of the mean, up to their origin."""
    design, basis = fit.model.features.design, sample.rows.basis
    if design is None:
        return basis
    forward = design.transform * design.scale[:, None]
    invert = np.linalg.inv if len(forward) == forward.shape[1] else np.linalg.pinv
    return basis[:, design.intercept :] @ invert(forward)


def _standardised(columns: Array, weights: Array) -> Array:
    """Cut at three standard deviations, so that no few rows decide a test. Constants go."""
    centred = columns - weights @ columns / weights.sum()
    spreads = np.sqrt(weights @ centred**2 / weights.sum())
    varies = spreads > 1e-9 * np.abs(columns[:1]).max(initial=0.0)
    return np.clip(centred[:, varies] / spreads[varies], -3.0, 3.0)


def orthonormal(columns: Array, weights: Array, known: Array | None = None) -> Array:
    """A basis, with mean squares of 1, of what the columns add to the basis `known`."""
    shares = weights / weights.sum()
    sizes = np.sqrt(shares @ columns**2)
    columns = columns / np.where(sizes > 0, sizes, 1.0)
    if known is not None:
        columns = columns - known @ ((known.T * shares) @ columns)
    gram = (columns.T * shares) @ columns
    if not gram.size or not np.isfinite(gram).all():
        return columns[:, :0]
    values, vectors, _ = lapack.dsyevd(gram)
    return columns @ (vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11]))


def added_variables(
    terms: Array, columns: Array, known: Array, sample: Sample, least: float = 0.0
) -> Test | None:
    """Whether the terms depend on these columns, whatever their own variance, if above `least`."""
    added = orthonormal(columns, sample.weights, known)
    if not added.size:
        return None
    terms = terms - known @ ((sample.weights * terms) @ known / sample.weights.sum())
    total = (sample.weights * terms) @ added
    n, df = sample.weights.sum(), len(total)
    dof = n - known.shape[1] - df
    if dof < 2:
        return None
    if not sample.dependent:
        # What the columns explain is no part of the variance. MacKinnon and White's HC3.
        left = 1 - (row_dot(known, known) + row_dot(added, added)) / n
        terms = terms - added @ total / n
        least = max(least, sample.weights @ terms**2 / dof)
        terms = terms / np.maximum(left, 0.1)
    values, vectors, _ = lapack.dsyevd(sample.meat(terms, added))
    values = np.maximum(values, max(least * n, 1e-10 * values[-1]))
    statistic = float(np.sum((total @ vectors) ** 2 / values))
    return statistic, fdtrc(df, dof, statistic / df)


def _moments(scores: Array) -> Array:
    """z, z², |z|, z³ - 3z, and Legendre's polynomials of Φ(z) from the third, on a last axis."""
    polynomials = np.vander(2 * ndtr(scores.ravel()) - 1, _DEGREE + 1, True) @ _LEGENDRE.T
    cut = np.clip(scores, -4.0, 4.0)
    simple = np.array([scores, scores**2, np.abs(scores), cut * (cut * cut - 3)]).reshape(4, -1)
    return np.hstack([simple.T, polynomials]).reshape(*scores.shape, -1)


def _expected_moments(low: Array, high: Array) -> Array:
    """Their means, given that a normal score lies between its two bounds."""
    nodes, masses = leggauss(40)
    result, censored = _moments(low), np.flatnonzero(low < high)
    for part in blocks(len(censored), len(nodes), cells=1 << 14):
        start, stop = low[censored[part], None], high[censored[part], None]
        scores = (start + stop) / 2 + (stop - start) / 2 * nodes
        shares = masses * np.exp(-(scores**2) / 2)
        shares /= shares.sum(axis=1, keepdims=True)
        result[censored[part]] = (shares[:, None] @ _moments(scores))[:, 0]
    return result


@cache
def _shape_contrasts() -> tuple[Array, Array]:
    """Combinations of the moments that ignore location and scale, and their means.

    For normal scores they are uncorrelated, with unit variance: Neyman's smooth test.
    """
    nodes, masses = leggauss(200)
    nodes, masses = 9 * nodes, masses * np.exp(-((9 * nodes) ** 2) / 2)
    moments, masses = _moments(nodes), masses / masses.sum()
    used = np.delete(np.arange(moments.shape[1]), [2, 3])
    root = np.linalg.cholesky(np.cov(moments[:, used].T, aweights=masses, ddof=0))
    contrasts = np.zeros((moments.shape[1], len(used) - 2))
    contrasts[used] = np.linalg.inv(root).T[:, 2:]
    return contrasts, masses @ moments @ contrasts


def _smooth_test(moments: Array, sample: Sample) -> Test:
    contrasts, means = _shape_contrasts()
    terms, n = moments @ contrasts - means, sample.weights.sum()
    total = sample.weights @ terms
    statistic, df = float(total @ total / n), float(len(total))
    if sample.dependent:  # Rao and Scott's correction, by the design effects' mean and spread.
        effects = np.linalg.eigvalsh(sample.meat(np.ones(len(terms)), terms - total / n) / n)
        effects = np.maximum(effects, 1.0)
        df = effects.sum() ** 2 / (effects @ effects)
        statistic *= df / effects.sum()
    return statistic, chdtrc(df, statistic)


def _shapiro(scores: Array, sample: Sample) -> Test | None:
    """It sees more of the tails than the smooth test, but takes only a plain, modest sample."""
    counts = np.round(sample.weights)
    if sample.dependent or (counts != sample.weights).any() or not 8 <= counts.sum() <= 5000:
        return None
    return (
        (0.0, _SHAPIRO(np.repeat(scores, counts.astype(int))).pvalue)
        if np.ptp(scores) > 0
        else None
    )


def tabulate(checks: list[Check], remedies: Mapping[str, str]) -> Table:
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
    if any(check.failed for check in checks):
        return f"The training rows contradict {_failures(checks)}."
    if all(check.pvalue is None for check in checks):
        return "There are too few rows to check the assumptions."
    weakest = min(checks, key=lambda check: check.pvalue or 1.0)
    if (weakest.pvalue or 1.0) < 0.01:
        return f"No check fails, but the {weakest.name} is in doubt (p = {weakest.pvalue:.2g})."
    return "No check finds fault with the assumptions."


def sentence(text: str) -> str:
    return f"{text[:1].upper()}{text[1:]}."


def warn_misfit(checks: list[Check], remedies: Mapping[str, str], size: str = "") -> None:
    if failed := [check.name for check in checks if check.failed]:
        # The mean comes first, since no choice of errors or of method mends it.
        remedy = remedies[MEAN if MEAN in failed else failed[0]]
        warn(
            f"{verdict(checks)[:-1]}, so this interval may miss far more often than stated."
            + (f" {size}" if size else ""),
            MisfitWarning,
            f"{remedy[:-1]} (see diagnose()).",
        )
