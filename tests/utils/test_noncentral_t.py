"""The fast noncentral t."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from sktransreg._utils.noncentral_t import scaled_quantile


def quantile(p, dof, shift):
    shift = np.atleast_1d(np.asarray(shift, dtype=float))
    return scaled_quantile(p, dof, np.ones(len(shift)), shift)


@pytest.mark.parametrize("dof", [1, 2, 3.5, 13, 60, 1000, 100_000])
@pytest.mark.parametrize("p", [0.0005, 0.025, 0.3, 0.5, 0.975])
@pytest.mark.filterwarnings("ignore:.*_nct_ppf")  # Older SciPy warns about its own work.
def test_matches_scipy(dof, p):
    shifts = np.random.default_rng(0).uniform(-25, 25, 30)
    expected = stats.nct.ppf(p, dof, shifts)
    known = np.isfinite(expected)
    assert known.sum() > 20
    assert_allclose(quantile(p, dof, shifts)[known], expected[known], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("dof", "shift"), [(5, 300), (30, -2000), (1e6, 2300), (1e9, -5e4)])
def test_large_noncentrality_matches_mpmath(dof, shift):
    """P(T ≤ t) = E Φ(tS - δ), where SciPy can give NaN."""
    t, half = quantile(0.025, dof, shift)[0], mp.mpf(dof) / 2

    def integrand(s):
        log_density = half * (mp.log(half * s * s) - s * s) - mp.loggamma(half) + mp.log(2 / s)
        return mp.ncdf(t * s - shift) * mp.exp(log_density)

    marks = np.concatenate(
        [1 + np.linspace(-12, 12, 13) / np.sqrt(2 * dof), (shift + np.linspace(-9, 9, 7)) / t]
    )
    with mp.workdps(25):
        mass = mp.quad(integrand, [0, *np.sort(marks[marks > 0])])
    assert float(mass) == pytest.approx(0.025, rel=1e-7)


def test_a_row_does_not_depend_on_the_others():
    shifts = np.random.default_rng(0).normal(0, 30, 50)
    assert_array_equal(quantile(0.05, 9, shifts), [quantile(0.05, 9, x)[0] for x in shifts])


def test_no_spread_leaves_the_chi_distribution():
    found = scaled_quantile(0.1, 7, np.zeros(2), np.array([2.0, 0.0]))
    assert_allclose(found, [2 / np.sqrt(stats.chi2.ppf(0.9, 7) / 7), 0], rtol=1e-7)
