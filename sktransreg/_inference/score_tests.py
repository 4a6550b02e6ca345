"""The tests from which the checks of a model are built: of normality, and of added variables."""

from functools import cache
from inspect import unwrap
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leg2poly, leggauss
from scipy.linalg import lapack
from scipy.special import chdtrc, fdtrc, ndtr
from scipy.stats import shapiro

from .._data.sample import Sample
from .._utils.numerics import Array, blocks, row_dot

# The columns that `moment_functions` gives for a normal score z: z, z², |z| and z³ − 3z. Legendre's
# polynomials of Φ(z) follow them.
SCORE, SQUARE, SIZE, SKEWNESS = range(4)
# The degrees of those polynomials. The first two would only measure location and scale again.
_LOWEST_DEGREE, _HIGHEST_DEGREE = 3, 8
# A row of coefficients for each polynomial, in rising powers.
_LEGENDRE = np.array(
    [
        np.pad(leg2poly(unit_vector), (0, _HIGHEST_DEGREE))[: _HIGHEST_DEGREE + 1]
        for unit_vector in np.eye(_HIGHEST_DEGREE + 1)[_LOWEST_DEGREE:]
    ]
)
# So that a few rows cannot decide a test, a score is cut here before it is cubed, and a column is
# cut at this many standard deviations.
_LARGEST_CUBED_SCORE = 4.0
_LARGEST_COLUMN_VALUE = 3.0
# HC3 divides each residual by 1 − leverage. This floor keeps one row from making up the variance.
_LEAST_HC3_DIVISOR = 0.1
# Gauss-Legendre quadrature: the nodes between a censored row's bounds, and the nodes and the
# half-range for the whole normal distribution.
_NODES_PER_ROW = 40
_NORMAL_NODES, _NORMAL_RANGE = 200, 9
# The sizes of sample that get Shapiro and Wilk's test. SciPy's p-value holds up to 5,000.
_SHAPIRO_LEAST_ROWS, _SHAPIRO_MOST_ROWS = 8, 5000
# Without SciPy's handling of axes and missing values, which takes longer than a small test.
_SHAPIRO = unwrap(shapiro)


class ScoreTest(NamedTuple):
    """A χ² statistic and its p-value. A test that has no such statistic gives 0."""

    statistic: float
    pvalue: float


def standardised(columns: Array, weights: Array) -> Array:
    """The columns that vary, centred, scaled, and with their extreme values cut."""
    centred = columns - weights @ columns / weights.sum()
    deviations = np.sqrt(weights @ centred**2 / weights.sum())
    varies = deviations > 1e-9 * np.abs(columns[:1]).max(initial=0.0)
    scaled = centred[:, varies] / deviations[varies]
    return np.clip(scaled, -_LARGEST_COLUMN_VALUE, _LARGEST_COLUMN_VALUE)


def orthonormal(columns: Array, weights: Array, known: Array | None = None) -> Array:
    """An orthogonal basis of what the columns add to the span of `known`, (n_rows, rank).

    Each column of the result has a weighted mean square of 1. `known` must be such a basis too.
    """
    shares = weights / weights.sum()
    norms = np.sqrt(shares @ columns**2)
    columns = columns / np.where(norms > 0, norms, 1.0)
    if known is not None:
        columns = columns - known @ ((known.T * shares) @ columns)
    gram = (columns.T * shares) @ columns
    if not gram.size or not np.isfinite(gram).all():
        return columns[:, :0]
    eigenvalues, eigenvectors, _ = lapack.dsyevd(gram)
    kept = eigenvalues > 1e-11
    return columns @ (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))


def added_variables(
    response: Array, columns: Array, known: Array, sample: Sample, least_variance: float = 0.0
) -> ScoreTest | None:
    """Test that `columns` add nothing to `known` in the regression of `response` on both.

    The statistic is U'V⁻¹U, where U holds the response's weighted inner products with the added
    basis, and V is their sandwich variance. So the response may be heteroscedastic, but its
    variance is taken as at least `least_variance`. `known` is an orthonormal basis. The result is
    None if the columns add nothing, or leave too few degrees of freedom.
    """
    weights = sample.weights
    added = orthonormal(columns, weights, known)
    if not added.size:
        return None
    n = weights.sum()
    residuals = response - known @ ((weights * response) @ known / n)
    score = (weights * residuals) @ added
    df = len(score)
    residual_dof = n - known.shape[1] - df
    if residual_dof < 2:
        return None
    if not sample.dependent:
        # MacKinnon and White's HC3, from the residuals of the regression on both sets of columns.
        leverage = (row_dot(known, known) + row_dot(added, added)) / n
        residuals = residuals - added @ score / n
        least_variance = max(least_variance, weights @ residuals**2 / residual_dof)
        residuals = residuals / np.maximum(1 - leverage, _LEAST_HC3_DIVISOR)
    variances, directions, _ = lapack.dsyevd(sample.meat(residuals, added))
    variances = np.maximum(variances, max(least_variance * n, 1e-10 * variances[-1]))
    statistic = float(np.sum((score @ directions) ** 2 / variances))
    return ScoreTest(statistic, fdtrc(df, residual_dof, statistic / df))


def moment_functions(scores: Array) -> Array:
    """The functions of normal scores whose means are tested, along a new last axis."""
    uniform = 2 * ndtr(scores.ravel()) - 1
    polynomials = np.vander(uniform, _HIGHEST_DEGREE + 1, increasing=True) @ _LEGENDRE.T
    cut = np.clip(scores, -_LARGEST_CUBED_SCORE, _LARGEST_CUBED_SCORE)
    simple = np.array([scores, scores**2, np.abs(scores), cut * (cut * cut - 3)]).reshape(4, -1)
    return np.hstack([simple.T, polynomials]).reshape(*scores.shape, -1)


def expected_moment_functions(low: Array, high: Array) -> Array:
    """The means of `moment_functions`, given that each row's normal score is between its bounds."""
    nodes, node_weights = leggauss(_NODES_PER_ROW)
    result = moment_functions(low)
    censored = np.flatnonzero(low < high)
    for block in blocks(len(censored), len(nodes), cells=1 << 14):
        rows = censored[block]
        start, stop = low[rows, None], high[rows, None]
        scores = (start + stop) / 2 + (stop - start) / 2 * nodes
        masses = node_weights * np.exp(-(scores**2) / 2)
        masses /= masses.sum(axis=1, keepdims=True)
        result[rows] = (masses[:, None] @ moment_functions(scores))[:, 0]
    return result


@cache
def _shape_contrasts() -> tuple[Array, Array]:
    """Combinations of the moment functions that ignore location and scale, and their means.

    They are Legendre's polynomials, made orthogonal to z, z² and each other by a Cholesky factor.
    So for standard normal scores they are uncorrelated, with unit variance.
    """
    nodes, node_weights = leggauss(_NORMAL_NODES)
    scores = _NORMAL_RANGE * nodes
    masses = node_weights * np.exp(-(scores**2) / 2)
    masses = masses / masses.sum()
    moments = moment_functions(scores)
    n_moments = moments.shape[1]

    used = np.delete(np.arange(n_moments), [SIZE, SKEWNESS])
    cholesky = np.linalg.cholesky(np.cov(moments[:, used].T, aweights=masses, ddof=0))
    n_ignored = len([SCORE, SQUARE])
    contrasts = np.zeros((n_moments, len(used) - n_ignored))
    contrasts[used] = np.linalg.inv(cholesky).T[:, n_ignored:]
    return contrasts, masses @ moments @ contrasts


def neyman_test(moments: Array, sample: Sample) -> ScoreTest:
    """Neyman's smooth test of normality: |Σ wᵢ cᵢ|² / n, for row i's centred shape contrasts cᵢ."""
    contrasts, means = _shape_contrasts()
    components = moments @ contrasts - means
    n = sample.weights.sum()
    totals = sample.weights @ components
    statistic = float(totals @ totals / n)
    df = float(len(totals))
    if sample.dependent:
        # Rao and Scott's second-order correction, by the design effects' mean and spread.
        covariance = sample.meat(np.ones(len(components)), components - totals / n) / n
        design_effects = np.maximum(np.linalg.eigvalsh(covariance), 1.0)
        df = design_effects.sum() ** 2 / (design_effects @ design_effects)
        statistic *= df / design_effects.sum()
    return ScoreTest(statistic, chdtrc(df, statistic))


def shapiro_test(scores: Array, sample: Sample) -> ScoreTest | None:
    """Shapiro and Wilk's test of normality, which sees more of the tails than Neyman's.

    It is None unless the rows are independent, with whole weights, and of a modest number.
    """
    counts = np.round(sample.weights)
    if sample.dependent or (counts != sample.weights).any():
        return None
    if not (_SHAPIRO_LEAST_ROWS <= counts.sum() <= _SHAPIRO_MOST_ROWS and np.ptp(scores) > 0):
        return None
    return ScoreTest(0.0, _SHAPIRO(np.repeat(scores, counts.astype(int))).pvalue)
