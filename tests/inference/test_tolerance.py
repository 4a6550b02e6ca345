"""Tolerance intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import sktransreg as st
from sktransreg.exceptions import MisfitWarning

from ..helpers import skewed, with_constant


def normal_sample(n):
    z = stats.norm.ppf((np.arange(n) + 0.5) / n)
    return np.exp(z / z.std(ddof=1))


# From the tables of Odeh and Owen (1980).
@pytest.mark.parametrize(
    ("n", "content", "alpha", "side", "factor"),
    [
        (20, 0.95, 0.05, "two-sided", 2.760),
        (10, 0.99, 0.05, "two-sided", 4.437),
        (20, 0.95, 0.05, "upper", 2.396),
        (10, 0.9, 0.05, "lower", 2.355),
    ],
)
def test_exact_factors(n, content, alpha, side, factor):
    limits = st.tolerance_interval(normal_sample(n), content, alpha, side=side, lmbda=0)
    expected = np.exp(
        [-np.inf if side == "upper" else -factor, np.inf if side == "lower" else factor]
    )
    assert_allclose(limits, expected, rtol=6e-4)


@pytest.mark.parametrize("n", [12, 3000])
def test_a_regressions_factor_has_its_confidence(n):
    X, y = skewed(n, lmbda=0.0)
    model, rows = st.TransformedRegressor(lmbda=0).fit(X, y), np.array([[1.5, 1.5], [9.0, -4]])
    s, inverse = (
        model.sigma_ * np.sqrt(n / (n - 3)),
        np.linalg.inv(with_constant(X).T @ with_constant(X)),
    )
    factors = np.diff(np.log(model.predict_tolerance_interval(rows, 0.9, 0.1)))[:, 0] / (2 * s)
    for k, row in zip(factors, with_constant(rows), strict=True):

        def term(z, k=k, row=row):
            miss = z * np.sqrt(row @ inverse @ row)
            half = optimize.brentq(
                lambda r: stats.norm.cdf(miss + r) - stats.norm.cdf(miss - r) - 0.9, 0, 500
            )
            return 2 * stats.norm.pdf(z) * stats.chi2.sf((n - 3) * (half / k) ** 2, n - 3)

        assert integrate.quad(term, 0, 7, epsabs=1e-5)[0] == pytest.approx(0.9, abs=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_confidence_holds_with_lambda_estimated():
    rng = np.random.default_rng(0)
    limits = np.array([st.tolerance_interval(rng.lognormal(size=20)) for _ in range(500)])
    assert 0.93 < np.mean(np.diff(stats.lognorm.cdf(limits, 1)) >= 0.95) < 0.99


def test_distribution_free():
    y = np.random.default_rng(0).permutation(np.arange(1.0, 301))
    options = {"method": "distribution-free"}
    rank = max(r for r in range(1, 50) if stats.beta.sf(0.9, 301 - 2 * r, 2 * r) >= 0.95)
    assert list(st.tolerance_interval(y, 0.9, **options)) == [rank, 301 - rank]
    assert list(st.tolerance_interval(y[:59], side="upper", **options)) == [0, y[:59].max()]
    for side, needed in (("upper", 59), ("two-sided", 93)):
        with pytest.raises(ValueError, match=f"at least {needed} values, and y has {needed - 1}"):
            st.tolerance_interval(y[: needed - 1], side=side, **options)


def test_a_censored_sample_is_one_sided():
    y = normal_sample(40)
    target = st.censored(np.maximum(y, 0.5), left=y < 0.5)
    found = st.tolerance_interval(target, side="upper", lmbda=0)
    assert found[1] == pytest.approx(st.tolerance_interval(y, side="upper", lmbda=0)[1], rel=0.1)
    with pytest.raises(ValueError, match="one-sided only"):
        st.tolerance_interval(target)


def test_a_misfit_points_to_the_distribution_free_interval():
    with pytest.warns(MisfitWarning, match="distribution-free") as caught:
        st.tolerance_interval(np.exp(np.random.default_rng(0).standard_t(2, 200) / 5))
    assert [one.filename for one in caught] == [__file__]
