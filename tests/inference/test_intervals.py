"""Intervals for a quantile and for a new observation, from the likelihood models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from sktransreg import GeneralTransformedRegressor, TransformedRegressor, datasets
from sktransreg._inference.intervals.bootstrap import studentised
from sktransreg._inference.intervals.request import Request

from ..helpers import DATA, skewed, with_constant

SETTINGS = {"n_resamples": 99, "random_state": 0}


@pytest.mark.parametrize("p", [0.02, 0.5, 0.9])
def test_plugin_is_the_exact_interval_when_lambda_is_fixed(p):
    X, y = skewed(15)
    design = with_constant(X)
    coef, squares, *_ = np.linalg.lstsq(design, np.log(y), rcond=None)
    spread = np.sqrt(np.diag(design @ np.linalg.inv(design.T @ design) @ design.T))[:, None]
    t = stats.nct.ppf([0.025, 0.975], 12, stats.norm.ppf(p) / spread)
    expected = np.exp((design @ coef)[:, None] + t * spread * np.sqrt(squares / 12))
    model = TransformedRegressor(lmbda=0).fit(X, y)
    for method in ("plugin", "small-sample", "corrected", "corrected-analytic", "adjusted-profile"):
        assert_allclose(model.predict_interval(X, p, method=method), expected, rtol=1e-7)
    half = stats.t.ppf([0.05, 0.95], 12) * np.sqrt(squares / 12 * (1 + spread**2))
    expected = np.exp((design @ coef)[:, None] + half)
    assert_allclose(model.predict_observation_interval(X, 0.1), expected)


@pytest.mark.filterwarnings("ignore::sktransreg.exceptions.MisfitWarning")
@pytest.mark.slow
def test_coverage_on_yang_and_tse_table_3():
    table = pd.read_csv(DATA / "yang_tse_coverage.csv").query(
        "table == 3 and n == 15 and p == 0.05"
    )
    lmbda, sigma, x_max = table.iloc[0][["lambda", "sigma", "x_max"]]
    X, rows = x_max * np.arange(1, 16)[:, None] / 15, table[["x0"]].to_numpy(dtype=float)
    truth = special.inv_boxcox(5 + rows[:, 0] + sigma * stats.norm.ppf(0.05), lmbda)
    rng, hits = np.random.default_rng(0), []
    for _ in range(2000):
        y = special.inv_boxcox(5 + X[:, 0] + sigma * rng.standard_normal(15), lmbda)
        free, fixed = (TransformedRegressor(lmbda=x).fit(X, y) for x in (None, lmbda))
        cases = [(free, "plugin"), (free, "corrected"), (free, "auto"), (fixed, "plugin")]
        limits = np.array([m.predict_interval(rows, 0.05, method=name) for m, name in cases])
        hits.append((limits[..., 0] <= truth) & (truth <= limits[..., 1]))
    plugin, corrected, default, known = np.mean(hits, axis=0)
    assert plugin.min() < 0.85
    assert_allclose(plugin, table["plugin"], atol=0.035)
    assert_allclose(corrected, table["corrected"], atol=0.025)
    assert_allclose([default, known], 0.95, atol=0.016)


MODELS = {
    "box-cox": TransformedRegressor(**SETTINGS),
    "dual-power": TransformedRegressor("dual-power", **SETTINGS),
    "exponential": TransformedRegressor(variance="exponential", **SETTINGS),
    "power": TransformedRegressor(variance="power", variance_features=[0], **SETTINGS),
    "known": TransformedRegressor(variance="known", variance_features=[0], **SETTINGS),
    "no intercept": TransformedRegressor(fit_intercept=False, **SETTINGS),
    "general": GeneralTransformedRegressor(**SETTINGS),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore::sktransreg.exceptions.MisfitWarning")
def test_intervals_nest_and_one_side_is_half_of_two(name):
    X, y = skewed(50, gamma=0.5, seed=3)
    model, rows = MODELS[name].fit(X, y), X[:2]
    for method in model.interval_methods_:
        p = 0.5 if method == "adjusted-median" else 0.8
        wide, narrow = (model.predict_interval(rows, p, a, method) for a in (0.1, 0.4))
        ordered = [wide[:, 0], narrow[:, 0], model.predict(rows, p), narrow[:, 1], wide[:, 1]]
        if method == "robust":  # It does not rest on the model's own estimate.
            del ordered[2]
        assert (np.diff(ordered, axis=0) > 0).all(), method
        lower, upper = (
            model.predict_interval(rows, p, 0.05, method, s) for s in ("lower", "upper")
        )
        assert_allclose(lower, np.column_stack([wide[:, 0], [np.inf] * 2]))
        assert_allclose(upper, np.column_stack([[0, 0], wide[:, 1]]))
        assert_allclose(model.predict_interval(rows[1:], p, 0.1, method), wide[1:], rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_every_method_scales_with_y(seed):
    X, y = skewed(30, seed=seed)
    unit = 10 ** np.random.default_rng(seed).uniform(-12, 12)
    plain, scaled = (TransformedRegressor(**SETTINGS).fit(X, u * y) for u in (1, unit))
    for method in plain.interval_methods_:
        found, expected = (m.predict_interval(X[:2], method=method) for m in (scaled, plain))
        assert_allclose(found, unit * expected, rtol=1e-6)


@pytest.mark.parametrize("p", [0.5, 0.95])
@pytest.mark.parametrize("kind", [TransformedRegressor, GeneralTransformedRegressor])
def test_profile_limits_are_where_the_likelihood_ratio_is_critical(kind, p):
    X, y = skewed(50, k=1, sigma=0.1)  # So that the general model has nothing to cut off.
    model = kind().fit(X, y)

    def best_given(limit):
        def loss(parameters):
            slope, lmbda, sigma = parameters
            at_row = special.boxcox(limit, lmbda) - sigma * stats.norm.ppf(p)
            terms = stats.norm.logpdf(
                special.boxcox(y, lmbda), at_row + slope * (X[:, 0] - 3.5), sigma
            )
            return -(terms + (lmbda - 1) * np.log(y)).sum()

        start = [model.coef_[0], model.lambda_, model.sigma_]
        return -optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-9).fun

    for limit in model.predict_interval([[3.5]], p, method="profile")[0]:
        assert 2 * (model.loglik_ - best_given(limit)) == pytest.approx(3.841459, abs=1e-4)


def test_bootstrap_approaches_the_exact_interval():
    """Without the guard, which would give the exact limits whatever the draws said."""
    X, y = skewed(12)
    model = TransformedRegressor(lmbda=0, n_resamples=2999, random_state=0).fit(X, y)
    found = np.log(studentised(model._conditional_on(X), Request(0.9, 0.05, model._resources())))
    exact = np.log(model.predict_interval(X, 0.9, 0.1, "plugin"))
    assert (np.abs(found - exact) < 0.05 * np.diff(exact)).all()


def test_the_general_models_bootstrap_approaches_it_too():
    X, y = skewed(12)
    model = GeneralTransformedRegressor(lmbda=0, n_resamples=999, random_state=0).fit(X, y)
    found = np.log(model.predict_interval(X, 0.9, 0.2, "bootstrap"))
    exact = np.log(TransformedRegressor(lmbda=0).fit(X, y).predict_interval(X, 0.9, 0.2, "plugin"))
    assert (np.abs(found - exact) < 0.07 * np.diff(exact)).all()


@pytest.mark.parametrize("kind", [TransformedRegressor, GeneralTransformedRegressor])
def test_every_formula_agrees_in_a_large_sample(kind):
    X, y = skewed(3000)
    model, expected = kind().fit(X, y), TransformedRegressor().fit(X, y).predict_interval(X[:2])
    for method in set(model.interval_methods_) - {"plugin", "robust", "bootstrap"}:
        found = model.predict_interval(X[:2], method=method)
        assert (np.abs(found - expected) < 0.02 * np.diff(expected)).all(), method


@pytest.mark.parametrize("kind", [TransformedRegressor, GeneralTransformedRegressor])
def test_bootstrap_depends_on_the_seed_alone(kind):
    X, y = skewed(40)
    serial, parallel, other = (
        kind(n_resamples=39, n_jobs=jobs, random_state=seed)
        .fit(X, y)
        .predict_interval(X, method="bootstrap")
        for jobs, seed in ((None, 0), (2, 0), (None, 1))
    )
    assert_array_equal(serial, parallel)
    assert not np.allclose(serial, other)


def test_bootstrap_is_never_inside_the_default_interval():
    X, y = skewed(15)
    model = TransformedRegressor(**SETTINGS).fit(X, y)
    beyond = (model.predict_interval(X, method="bootstrap") - model.predict_interval(X)) * [-1, 1]
    assert beyond.min() == 0 < beyond.max()


def test_too_few_resamples_warn():
    X, y = skewed(40)
    with pytest.warns(UserWarning, match="at least 39"):
        TransformedRegressor(n_resamples=10).fit(X, y).predict_interval(X, method="bootstrap")


def test_analytic_and_numerical_corrections_agree_in_large_samples():
    X, y = skewed(20_000, sigma=0.1)
    model, rows = TransformedRegressor().fit(X, y), [[0.0, 0.0], [6.0, 6.0]]
    analytic, numerical, plugin = (
        np.diff(model.predict_interval(rows, 0.9, method=method))
        for method in ("corrected-analytic", "corrected", "plugin")
    )
    assert_allclose(analytic, numerical, rtol=0.02)
    assert (analytic > 1.2 * plugin).all()


def test_dual_power_at_zero_is_still_corrected():
    model = TransformedRegressor("dual-power").fit(*datasets.load_execution_times(return_X_y=True))
    corrected, plugin = (
        model.predict_interval([[15.0]], method=m) for m in ("corrected", "plugin")
    )
    assert model.lambda_ == 0
    assert np.diff(np.log(corrected)) > 1.2 * np.diff(np.log(plugin))


def test_methods_that_do_not_apply():
    X, y = skewed()
    with pytest.raises(ValueError, match="needs Box-Cox.*'small-sample'"):
        TransformedRegressor("dual-power").fit(X, y).predict_interval(X, method="adjusted-median")
    with pytest.raises(ValueError, match="quantile=0.5 only"):
        TransformedRegressor().fit(X, y).predict_interval(X, 0.9, method="adjusted-median")
    with pytest.raises(
        ValueError, match=r"\['delta', 'adjusted-profile', 'equal-tailed', 'profile', 'bootstrap'\]"
    ):
        GeneralTransformedRegressor().fit(X, y).predict_interval(X, method="plugin")


def test_empirical_interval_follows_skewed_errors():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 3, (20_000, 1))
    y = np.exp(X[:, 0] + 0.3 * rng.exponential(size=20_000))
    model = TransformedRegressor(lmbda=0).fit(X, y)
    expected = np.exp(1 + 0.3 * stats.expon.ppf([[0.05, 0.95]]))
    assert_allclose(
        model.predict_observation_interval([[1]], 0.1, "empirical"), expected, rtol=0.02
    )
    assert model.predict_observation_interval([[1]], 0.1)[0, 0] < 0.85 * expected[0, 0]


def test_empirical_interval_standardises_by_leverage():
    X, y = skewed(19, k=6)
    hat = with_constant(X) @ np.linalg.pinv(with_constant(X))
    center, leverage = hat @ np.log(y), hat.diagonal()
    ranked = np.sort((np.log(y) - center) / np.sqrt(1 - leverage))
    expected = center[:, None] + np.outer(np.sqrt(1 + leverage), ranked[[1, -2]])
    found = (
        TransformedRegressor(lmbda=0).fit(X, y).predict_observation_interval(X, 0.2, "empirical")
    )
    assert_allclose(np.log(found), expected)
