"""Tests with few residual degrees of freedom, and covariances with few clusters."""

import itertools
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import sktransreg as st
from sktransreg.exceptions import ExtrapolationWarning
from sktransreg.inspection import compare

from ..helpers import holds, skewed, warnings_from, with_constant

LIKELIHOODS = [st.TransformedRegressor, st.GeneralTransformedRegressor]


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_with_lambda_fixed_lr_test_is_the_f_test(kind):
    X, y = skewed(14, 4)
    full, reduced = (
        np.linalg.lstsq(with_constant(x), np.log(y), None)[1][0] for x in (X, X[:, :2])
    )
    test = kind(lmbda=0).fit(X, y).lr_test({"x2": 0, "x3": 0})
    assert test.statistic == pytest.approx(14 * np.log(reduced / full))
    assert test.pvalue == pytest.approx(stats.f.sf((reduced / full - 1) * 9 / 2, 2, 9))


def test_tests_hold_their_size_in_a_factorial_with_few_degrees_of_freedom():
    cells = np.array(list(itertools.product(range(3), repeat=3)))
    main = np.hstack([cells == 1, cells == 2]) * 1.0
    pairs = [main[:, i] * main[:, j] for i in range(6) for j in range(i) if (i - j) % 3]
    X, rng, found = np.column_stack([main, *pairs[:-1]]), np.random.default_rng(0), []
    for _ in range(400):
        y = np.exp(6 + main @ [1, -0.6, -0.3, 1.7, -1.2, -0.8] + 0.15 * rng.normal(size=27))
        model = st.TransformedRegressor().fit(X, y)
        found.append([model.lambda_test(0, reference=x).pvalue for x in ("small-sample", "chi2")])
    ours, textbook = (np.array(found) < 0.05).mean(axis=0)
    assert 0.025 < ours < 0.075 and textbook > 0.2


@pytest.mark.parametrize("reference", ["small-sample", "chi2"])
@pytest.mark.parametrize("family", ["box-cox", "dual-power"])
@pytest.mark.parametrize("seed", range(6))
def test_the_interval_for_lambda_is_what_the_test_accepts(seed, family, reference):
    model = st.TransformedRegressor(family).fit(*skewed(25, seed=seed, sigma=0.4))
    low, high = model.lambda_interval(0.1, reference)
    for value in (0.0, low + 1e-3, high - 1e-3, high + 1e-3, max(low - 1e-3, 0.0)):
        assert (model.lambda_test(value, "lr", reference).pvalue > 0.1) == (low <= value <= high)


def treated(count, seed=0, sizes=10):
    rng, cluster = np.random.default_rng(seed), np.repeat(np.arange(30), sizes)
    X = np.column_stack([cluster < count, rng.normal(size=len(cluster))])
    noise = rng.normal(size=30)[cluster] + rng.normal(size=len(cluster))
    return X, np.exp(1 + 0.3 * X[:, 1] + 0.4 * noise), cluster


def bell_mccaffrey(design, y, cluster):
    """Each coefficient's limits, from the rows-by-rows matrices of their paper."""
    inverse = np.linalg.inv(design.T @ design)
    maker, coef = np.eye(len(y)) - design @ inverse @ design.T, inverse @ design.T @ y
    blocks = []
    for own in (cluster == label for label in np.unique(cluster)):
        adjustment = np.linalg.inv(linalg.sqrtm(maker[own][:, own]).real)
        blocks.append(maker[:, own] @ adjustment @ design[own] @ inverse)
    limits = []
    for estimate, columns in zip(coef, np.transpose(blocks), strict=True):
        values = np.linalg.eigvalsh(columns.T @ columns)
        dof, error = values.sum() ** 2 / (values @ values), np.linalg.norm(y @ columns)
        limits.append(stats.t.interval(0.95, dof, estimate, error))
    return limits


@pytest.mark.parametrize("kind", LIKELIHOODS)
@pytest.mark.parametrize("count", [2, 3, 15])
def test_cluster_limits_are_bell_and_mccaffreys(kind, count):
    X, y, cluster = treated(count, sizes=np.arange(30) % 7 + 1)
    found, caught = warnings_from(kind(lmbda=0).fit(X, y, clusters=cluster).conf_int)
    assert_allclose(found[:3], bell_mccaffrey(with_constant(X), np.log(y), cluster), rtol=1e-5)
    assert not caught


def test_quantiles_and_ratios_cover_with_two_treated_clusters():
    hits = []
    for seed in range(200):
        X, y, cluster = treated(2, seed)
        model = st.TransformedRegressor().fit(X, y, clusters=cluster)
        (row,) = compare(model, [[1.0, 0.0]], [[0.0, 0.0]], scale="ratio")
        own = holds(model.predict_interval([[1.0, 0.0]])[0], np.e)
        hits.append([own, row["lower"] < 1 < row["upper"]])
    assert np.mean(hits, axis=0).min() > 0.92


@pytest.mark.parametrize("kind", [*LIKELIHOODS, st.BoxCoxQuantileRegressor, st.TwoPartRegressor])
def test_one_treated_cluster_warns_only_where_it_decides(kind):
    X, y, cluster = treated(1)
    model = kind().fit(
        X, y * (np.arange(300) % 4 > 0 if kind is st.TwoPartRegressor else 1), clusters=cluster
    )
    for ask in (
        model.summary,
        lambda: model.predict_interval([[1.0, 0.0]]),
        lambda: compare(model, [[1.0, 0.0]], [[0.0, 0.0]]),
    ):
        with pytest.warns(ExtrapolationWarning, match="One cluster alone"):
            ask()
    caught = warnings_from(model.predict_interval, [[0.0, 0.0]])[1]
    assert not [one for one in caught if one.category is ExtrapolationWarning]


@pytest.mark.parametrize("design", ["interactions", "unbalanced"])
def test_the_test_of_lambda_holds_its_size_where_lambda_is_no_plain_regressor(design):
    """Counted as one more regressor, λ is rejected in 1% and in 30% of these samples."""
    if design == "unbalanced":
        X = np.eye(6).repeat([1, 1, 2, 3, 5, 8], axis=0)
        centre = X @ np.linspace(0, 2, 6)
    else:
        cells = np.array(list(itertools.product(range(3), repeat=3)))
        X = np.hstack([np.eye(9)[3 * cells[:, i] + cells[:, i - 1]] for i in range(3)])
        centre = cells @ [0.2, -0.1, 0.0]
    samples = np.exp(centre + 0.25 * np.random.default_rng(0).normal(size=(500, len(X))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        pvalues = [st.TransformedRegressor().fit(X, y).lambda_test(0).pvalue for y in samples]
    assert 0.028 < np.mean(np.less(pvalues, 0.05)) < 0.075
