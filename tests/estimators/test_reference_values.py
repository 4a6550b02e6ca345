"""Published values, R's, and those of a separate implementation. tests/data/README.md has each."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sktransreg import (
    BoxCoxQuantileRegressor,
    GeneralTransformedRegressor,
    TransformedRegressor,
    datasets,
)
from sktransreg._inference.intervals.analytic import analytic_ratio

from ..helpers import DATA

EXPECTED = json.loads((DATA / "expected.json").read_text())


@pytest.mark.parametrize(
    ("data", "family", "lmbda", "beta", "sigma"),
    [
        ("strikes", "box-cox", 0.166253, [4.2876, 0], 2.1009),
        ("strikes", "dual-power", 0.284335, [3.7461, 0], 1.8228),
        ("execution_times", "box-cox", -0.434015, [1.9829, 0.0291], 0.0338),
        ("execution_times", "dual-power", 0.0, [4.4936, 0.2907], 0.3125),
    ],
)
def test_yang_dual_power_paper(data, family, lmbda, beta, sigma):
    model = TransformedRegressor(family).fit(*getattr(datasets, f"load_{data}")(return_X_y=True))
    assert model.lambda_ == pytest.approx(lmbda, abs=2e-6)
    assert_allclose([model.intercept_, *model.coef_, model.sigma_], [*beta, sigma], atol=6e-5)


def yang_model(name):
    table = pd.read_csv(DATA / f"yang_median_{name}.csv")
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    if name == "poisons":
        rows = pd.get_dummies(table[["poison", "treatment"]].astype(str), drop_first=True)
    else:
        X[15, 2] = 23.443
        X, y, rows = np.delete(X, 2, axis=0), np.delete(y, 2), table.iloc[:, :3]
    return TransformedRegressor().fit(X, y), rows.to_numpy(dtype=float), table


@pytest.mark.parametrize(("name", "lmbda"), [("poisons", -0.7502), ("salinity", -0.1489)])
def test_yang_median_tables_to_the_printed_digit(name, lmbda):
    model, rows, table = yang_model(name)
    assert round(model.lambda_, 4) == lmbda
    for level in (90, 95, 99):
        limits = model.predict_interval(rows, alpha=1 - level / 100, method="adjusted-median")
        assert_allclose(limits.round(2), table[[f"lower_{level}", f"upper_{level}"]], atol=1e-9)
    at = model._conditional_on(rows)
    c = analytic_ratio(at, 0.5) * np.sqrt(at.fit.dof / at.fit.n / at.leverage)
    assert_allclose(-c, table["c"], atol=1e-4)  # Yang's c takes the sign of λ.


def test_car_on_the_poisons():
    model = TransformedRegressor().fit(*datasets.load_poisons(return_X_y=True))
    assert model.lambda_ == pytest.approx(-0.7501623, abs=1e-6)
    assert np.sqrt(model.covariance_[-2, -2]) == pytest.approx(0.1973307, abs=1e-6)
    for value, chi_square in ((-1, 1.6050796), (0, 13.076063)):
        assert model.lambda_test(value).statistic ** 2 == pytest.approx(chi_square, abs=1e-6)
        assert model.lr_test({"lambda": value}).statistic == pytest.approx(chi_square, abs=1e-6)
        assert model.lambda_test(value, reference="chi2").pvalue == pytest.approx(
            stats.chi2.sf(chi_square, 1), 1e-5
        )


def test_nlme_on_the_stopping_distances():
    X, y = datasets.load_stopping_distances(return_X_y=True)
    model = TransformedRegressor(variance="exponential").fit(X, y)
    found = [model.lambda_, model.gamma_[0], model.loglik_]
    assert_allclose(found, [0.3100399, -0.0509901, -197.459637], atol=2e-6)


@pytest.mark.parametrize(
    ("key", "options"),
    [
        ("stopping_distances box-cox", {}),
        ("stopping_distances dual-power", {"transformation": "dual-power"}),
        ("stopping_distances box-cox, exponential variance in speed", {"variance": "exponential"}),
    ],
)
def test_separate_implementation(key, options):
    expected = EXPECTED[key]
    model = TransformedRegressor(**options).fit(*datasets.load_stopping_distances(return_X_y=True))
    assert_allclose([model.lambda_, model.loglik_], [expected["lambda"], expected["loglik"]], 1e-5)
    for p, methods in expected["intervals_95"].items():
        for method, limits in methods.items():
            found = model.predict_interval(expected["X"], float(p), method=method)
            assert_allclose(found, limits, rtol=1e-4)


def test_separate_implementation_of_the_general_model():
    expected = EXPECTED["truncated_simulated box-cox, general model"]
    table = pd.read_csv(DATA / "truncated_simulated.csv")
    model = GeneralTransformedRegressor().fit(table[["x"]], table["y"])
    names = ["intercept", "coef", "lambda", "sigma", "loglik"]
    assert_allclose([*model.parameters_, model.loglik_], [expected[x] for x in names], atol=2e-4)
    ignoring = TransformedRegressor().fit(table[["x"]], table["y"])
    assert ignoring.lambda_ == pytest.approx(expected["lambda_ignoring_truncation"], abs=1e-5)


@pytest.mark.parametrize("solver", ["auto", "highs"])
@pytest.mark.parametrize(
    ("quantile", "lmbda", "dropped", "loss", "intercept", "slope"),
    [
        (0.1, 1.76, 2, 14.36174937, -10504.24518, 46.64472869),
        (0.5, 1.78, 8, 30.6600694, -21083.45417, 79.80208379),
        (0.9, 1.17, 18, 11.10043378, -67.51871829, 2.074969563),
    ],
)
@pytest.mark.slow(keep=2)
def test_quantreg_on_engel(solver, quantile, lmbda, dropped, loss, intercept, slope):
    X, y = datasets.load_engel(return_X_y=True)
    model = BoxCoxQuantileRegressor(quantile, solver=solver).fit(X, y)
    assert (model.lambda_, (~model.admissible_mask_).sum()) == (lmbda, dropped)
    assert len(model.lambda_grid_) == 701
    found = [model.loss_path_.min(), model.intercept_, model.coef_[0]]
    assert_allclose(found, [loss, intercept, slope], rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_yeo_johnson_with_only_an_intercept_matches_scipy(seed):
    y = np.random.default_rng(seed).gamma(1 + seed, 2, 200) - 3
    model = TransformedRegressor("yeo-johnson").fit(np.ones((200, 1)), y)
    assert model.lambda_ == pytest.approx(stats.yeojohnson_normmax(y), abs=1e-6)
