"""The normal model's fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning

from sktransreg import TransformedRegressor

from ..helpers import argmax, profile_loglik, skewed, with_constant


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("n", [40, 20_000])
def test_constant_variance_matches_brute_force(intercept, n):
    X, y = skewed(n)
    design = with_constant(X) if intercept else X
    model = TransformedRegressor(fit_intercept=intercept).fit(X, y)
    best = argmax(lambda x: profile_loglik(design, y, x), -2, 2)
    assert model.lambda_ == pytest.approx(best, abs=1e-6)
    coef = np.linalg.lstsq(design, special.boxcox(y, model.lambda_), rcond=None)[0]
    assert_allclose([model.intercept_, *model.coef_], coef if intercept else [0, *coef])


@pytest.mark.parametrize("variance", ["exponential", "power", "known"])
def test_variance_functions_match_brute_force(variance):
    X, y = skewed(200, k=3, gamma=0.8)
    frame = pd.DataFrame(X, columns=["v", "a", "b"])
    model = TransformedRegressor(variance=variance, variance_features=["v"], mean_features=["b", 1])
    model.fit(frame, y)
    driver = X[:, 0] if variance == "exponential" else np.log(X[:, 0])

    def loss(t):
        gamma = 1 if variance == "known" else t[1]
        return -profile_loglik(with_constant(X[:, 1:]), y, t[0], gamma * driver)

    best = optimize.minimize(loss, [0.3, 0.1], method="Nelder-Mead", tol=1e-10)
    assert_allclose([model.lambda_, *model.gamma_], best.x[: 1 + len(model.gamma_)], atol=1e-5)
    assert model.loglik_ == pytest.approx(-best.fun)
    assert model.coef_[0] == 0


@pytest.mark.filterwarnings("ignore::UserWarning")  # λ = -2 is far from the truth.
def test_a_constant_hidden_in_dummies_keeps_the_digits():
    X, y = skewed(lmbda=-0.1, sigma=0.1)
    X = np.column_stack([X, np.eye(4)[np.arange(80) % 4]])
    hidden = TransformedRegressor(fit_intercept=False, lmbda=-2).fit(X, 1e9 * y)
    plain = TransformedRegressor(lmbda=-2).fit(X, y)
    assert_allclose(
        hidden.predict_interval(X, 0.1), 1e9 * plain.predict_interval(X, 0.1), rtol=1e-8
    )


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("family", ["box-cox", "dual-power", "yeo-johnson", "modulus"])
@pytest.mark.slow(keep=2)
def test_the_highest_of_several_maxima_is_found(family):
    rng = np.random.default_rng(0)
    for _ in range(60):
        n = rng.integers(5, 12)
        X, y = rng.standard_normal((n, 2)), np.exp(rng.uniform(0.2, 3) * rng.standard_normal(n))
        model = TransformedRegressor(family).fit(X, y)
        assert model.profile_loglik(np.linspace(-5, 5, 101)).max() <= model.loglik_ + 1e-7


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_textbook_scale_beyond_floating_point_warns_and_gives_no_nan(sign):
    X, y = skewed()
    with pytest.warns(UserWarning, match="overflows or underflows"):
        far = TransformedRegressor("manly").fit(X, y + sign * 1e6)
    near = TransformedRegressor("manly").fit(X, y)
    assert_allclose(far.predict_interval(X) - sign * 1e6, near.predict_interval(X), rtol=1e-7)
    assert not np.isnan([*far.parameters_, *far.conf_int().ravel(), *far.covariance_.ravel()]).any()
    assert_allclose(*(m.summary()["p given lambda"][1:3] for m in (far, near)), rtol=1e-5)


def test_a_collapsing_variance_warns():
    X, y = skewed(30)
    X = np.column_stack([X, np.arange(30) == 0])
    with pytest.warns(ConvergenceWarning, match="fewer variance_features"):
        model = TransformedRegressor(variance="exponential").fit(X, y)
    assert not np.isnan(model.predict_interval(X)).any()


def test_fits_converge_where_yang_and_tse_failed():
    rng, x = np.random.default_rng(0), 25 * np.arange(1, 16) / 15
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(200):
            y = special.inv_boxcox(5 + x + 0.1 * np.exp(0.1 * x) * rng.standard_normal(15), 0.01)
            assert (
                abs(TransformedRegressor(variance="exponential").fit(x[:, None], y).lambda_) < 0.1
            )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "linear"}, "'exponential', 'power', 'known'"),
        ({"transformation": "boxcox"}, "'box-cox', 'dual-power'"),
        ({"variance": "known"}, "the one column"),
        ({"variance": "power"}, "positive variance_features.*'x0'"),
        ({"mean_features": ["age"]}, "no column names"),
        ({"mean_features": [5]}, "from -2 to 1"),
        ({"mean_features": [0, 0]}, "twice"),
    ],
)
def test_wrong_parameters(options, message):
    X, y = skewed()
    with pytest.raises(ValueError, match=message):
        TransformedRegressor(**options).fit(X - 1, y)
