"""Quantiles, probabilities, draws, means and marginal effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from sktransreg import BoxCoxQuantileRegressor, GeneralTransformedRegressor, TransformedRegressor

from ..helpers import skewed

X, Y = skewed(150, gamma=0.6)
LIKELIHOOD = [
    TransformedRegressor(),
    TransformedRegressor("dual-power", variance="exponential", mean_features=[1]),
    TransformedRegressor("yeo-johnson", variance="power"),
    TransformedRegressor(variance="known", variance_features=[0]),
    GeneralTransformedRegressor(support=(1, Y.max() + 2)),
    GeneralTransformedRegressor(variance="power-of-mean"),
]


@pytest.mark.parametrize("model", LIKELIHOOD, ids=repr)
def test_cdf_inverts_the_quantiles_and_describes_the_draws(model):
    levels = [0.9, 0.01, 0.5]
    for p, column in zip(levels, model.fit(X, Y).predict_quantiles(X, levels).T, strict=True):
        assert_allclose(column, model.predict(X, quantile=p))
        assert_allclose(model.predict_cdf(X, column), p, rtol=1e-8)
    rows = X.repeat(30, axis=0)
    assert stats.kstest(model.predict_cdf(rows, model.sample(rows, 0)), "uniform").pvalue > 0.01
    assert list(model.predict_cdf(X[:2], [-np.inf, np.inf])) == [0, 1]


@pytest.mark.parametrize("model", [*LIKELIHOOD, BoxCoxQuantileRegressor(0.8)], ids=repr)
def test_marginal_effects_are_the_slopes_of_predict(model):
    model.fit(X, Y)
    slopes = [
        (model.predict(X + d, 0.8) - model.predict(X - d, 0.8)) / 2e-5 for d in 1e-5 * np.eye(2)
    ]
    assert_allclose(model.marginal_effects(X, 0.8), np.transpose(slopes), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("n", [100, 5000])
def test_mean_is_duans_smearing(n):
    X, y = skewed(n, gamma=0.6)
    model = TransformedRegressor(variance="exponential").fit(X, y)
    center, omega = model.intercept_ + X @ model.coef_, np.exp(X @ model.gamma_ / 2)
    errors = (special.boxcox(y, model.lambda_) - center) / omega
    smeared = special.inv_boxcox(center[:5, None] + omega[:5, None] * errors, model.lambda_)
    assert_allclose(model.predict_mean(X[:5]), smeared.mean(axis=1), rtol=1e-8)


def test_general_mean_is_the_integral_of_the_survival_function():
    model = GeneralTransformedRegressor(support=(0, 40)).fit(X, Y)
    expected = integrate.quad(lambda y: 1 - model.predict_cdf(X[:1], y)[0], 0, 40)[0]
    assert model.predict_mean(X[:1])[0] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("kind", [TransformedRegressor, GeneralTransformedRegressor])
def test_a_mean_that_does_not_exist_warns(kind):
    model = kind(lmbda=-0.8).fit(X, Y)
    with pytest.warns(UserWarning, match="mean does not exist"):
        assert not np.isnan(model.predict_mean(X)).any()
