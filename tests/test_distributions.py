"""The trans-normal distribution."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sktransreg import datasets
from sktransreg.distributions import transnorm

shapes = pytest.mark.parametrize(
    "shape", [(3.7, 1.8, 0.28), (0, 1, 1), (-1, 0.3, 2), (2, 3, 1), (5, 3, 1.5), (0.5, 0.5, 1e-9)]
)


@shapes
def test_functions_agree_with_integration(shape):
    frozen = pickle.loads(pickle.dumps(transnorm(*shape)))
    for p in (0.01, 0.5, 0.99):
        y = frozen.ppf(p)
        assert integrate.quad(frozen.pdf, 0, y)[0] == pytest.approx(p, abs=1e-7)
        assert_allclose([frozen.cdf(y), frozen.isf(1 - p)], [p, y])
        assert frozen.hazard(y) == pytest.approx(frozen.pdf(y) / (1 - p))
    assert frozen.mean() == pytest.approx(integrate.quad(frozen.sf, 0, np.inf)[0], rel=1e-7)
    assert stats.kstest(frozen.rvs(2000, random_state=0), frozen.cdf).pvalue > 0.01


@shapes
def test_mode_is_the_highest_point(shape):
    grid = np.geomspace(1e-4, 1e3, 400_001)
    assert transnorm(*shape).mode() == pytest.approx(
        grid[transnorm.pdf(grid, *shape).argmax()], 1e-4
    )


def test_lambda_zero_is_the_lognormal():
    y, expected = np.array([-1, 0, 0.1, 5, 1e30]), stats.lognorm(0.7, scale=np.e)
    assert_allclose(transnorm.pdf(y, 1, 0.7, 0), expected.pdf(y))
    assert_allclose(transnorm.hazard(y, 1, 0.7, 0), np.exp(expected.logpdf(y) - expected.logsf(y)))
    assert_allclose(transnorm.stats(1, 0.7, 0, moments="mvsk"), expected.stats("mvsk"))
    assert_allclose(transnorm.mode([1, 2], 0.7, 0), np.exp(np.array([1, 2]) - 0.49))


def test_fit_gives_yang_values_and_honours_fixed_shapes():
    days = datasets.load_strikes().target
    # The paper prints σ = 1.822745 as 1.8228, rounding twice.
    assert_allclose(transnorm.fit(days), [3.7461, 1.82275, 0.284335, 0, 1], atol=5e-5)
    assert_allclose(transnorm.fit(days, flmbda=0)[:2], stats.norm.fit(np.log(days)))
    expected = stats.rv_continuous.fit(transnorm, days, fmu=4, floc=0, fscale=1)
    assert_allclose(transnorm.fit(days, fmu=4), expected, atol=1e-3)


def test_bad_input():
    with pytest.raises(ValueError, match="above loc = 0.*position 1"):
        transnorm.fit([1, 0, 2])
    with pytest.raises(ValueError, match="two different values"):
        transnorm.fit([2, 2])
    with pytest.raises(ValueError, match="sigma > 0"):
        transnorm.mode(0, -1, 0)
