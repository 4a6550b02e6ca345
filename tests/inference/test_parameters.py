"""Standard errors, tests and the summary, against brute force."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from sktransreg import GeneralTransformedRegressor, TransformedRegressor, datasets

from ..helpers import argmax, hessian, profile_loglik, skewed, with_constant

X, Y = skewed(100, gamma=0.6)
SEARCH = {"maxfev": 20_000, "fatol": 1e-8, "adaptive": True}
DESIGN = with_constant(X)
both = pytest.mark.parametrize("kind", [TransformedRegressor, GeneralTransformedRegressor])


def loglik(parameters):
    *beta, lmbda, gamma, sigma = parameters
    sd = sigma * np.exp(gamma * X[:, 0] / 2)
    return (
        stats.norm.logpdf(special.boxcox(Y, lmbda), DESIGN @ beta, sd) + (lmbda - 1) * np.log(Y)
    ).sum()


def test_covariance_is_the_inverse_observed_information():
    model = TransformedRegressor(variance="exponential", variance_features=[0]).fit(X, Y)
    assert list(model.parameter_names_) == ["intercept", "x0", "x1", "lambda", "gamma[x0]", "sigma"]
    assert model.loglik_ == pytest.approx(loglik(model.parameters_))
    assert model.aic_ == pytest.approx(12 - 2 * model.loglik_)
    assert model.bic_ == pytest.approx(6 * np.log(100) - 2 * model.loglik_)
    assert_allclose(
        np.linalg.inv(model.covariance_), -hessian(loglik, model.parameters_), atol=0.02
    )


@both
@pytest.mark.parametrize(
    "hypothesis",
    [
        {"x1": 0.0},
        {"gamma[x0]": 0.0},
        {"x0": 0.9, "lambda": 0.4},
        {"sigma": 0.2},
        {"intercept": 1.4},
    ],
)
def test_lr_test(kind, hypothesis):
    model = kind(variance="exponential", variance_features=[0]).fit(X, Y)
    held = np.isin(model.parameter_names_, list(hypothesis))
    start = np.array(
        [
            hypothesis.get(n, v)
            for n, v in zip(model.parameter_names_, model.parameters_, strict=True)
        ]
    )

    def loss(free):
        parameters = start.copy()
        parameters[~held] = free
        return -loglik(parameters) if parameters[-1] > 0 else 1e9

    best = optimize.minimize(loss, start[~held], method="Nelder-Mead", options=SEARCH)
    result = model.lr_test(hypothesis, reference="chi2")
    assert result.statistic == pytest.approx(2 * (model.loglik_ + best.fun), abs=2e-3)
    assert result.pvalue == pytest.approx(stats.chi2.sf(result.statistic, len(hypothesis)))


def test_lr_test_lists_the_names():
    with pytest.raises(ValueError, match="Unknown parameter 'age'.*'x0'"):
        TransformedRegressor().fit(X, Y).lr_test({"age": 0})


@both
def test_profile_interval_and_tests_of_lambda(kind):
    def profile(lmbda):
        return profile_loglik(DESIGN, Y, lmbda)

    def bend(lmbda):
        return -(profile(lmbda + 1e-3) - 2 * profile(lmbda) + profile(lmbda - 1e-3)) / 1e-6

    model, best = kind().fit(X, Y), argmax(profile, -2, 2)
    assert_allclose(model.profile_loglik([0, 0.2]), [profile(0), profile(0.2)], atol=1e-5)
    drops = [profile(best) - profile(x) for x in model.lambda_interval(0.1, reference="chi2")]
    assert_allclose(drops, stats.chi2.ppf(0.9, 1) / 2, atol=1e-4)
    expected = {
        "lr": np.sign(best - 0.3) * np.sqrt(2 * (profile(best) - profile(0.3))),
        "wald": (best - 0.3) * np.sqrt(bend(best)),
        "score": (profile(0.3001) - profile(0.2999)) / 2e-4 / np.sqrt(bend(0.3)),
    }
    for method, statistic in expected.items():
        result = model.lambda_test(0.3, method, reference="chi2")
        assert result.statistic == pytest.approx(statistic, rel=1e-3)
        assert result.pvalue == pytest.approx(2 * stats.norm.sf(abs(result.statistic)))


def test_the_dual_power_tests_of_zero_are_one_sided():
    model = TransformedRegressor("dual-power").fit(*datasets.load_strikes(return_X_y=True))
    ratio = 2 * (model.loglik_ - model.profile_loglik([0])[0])
    assert model.lambda_test(0, reference="chi2").pvalue == pytest.approx(
        stats.chi2.sf(ratio, 1) / 2
    )
    assert model.lr_test({"lambda": 0}, "chi2").pvalue == pytest.approx(stats.chi2.sf(ratio, 1) / 2)
    for method in ("wald", "score"):
        result = model.lambda_test(0, method, "chi2")
        assert result.statistic > 0
        assert result.pvalue == pytest.approx(stats.norm.sf(result.statistic))
    model.fit(*datasets.load_execution_times(return_X_y=True))
    assert model.lambda_test(0).pvalue == 1
    assert model.lambda_interval()[0] == 0


def test_a_fixed_lambda_gives_the_least_squares_table():
    line = stats.linregress(X[:, 0], np.log(Y))
    model = TransformedRegressor(lmbda=0).fit(X[:, :1], Y)
    assert_allclose(model.conf_int()[1], stats.t.interval(0.95, 98, line.slope, line.stderr))
    assert model.summary()["p given lambda"][1] == pytest.approx(line.pvalue)
    with pytest.raises(ValueError, match="lambda was fixed"):
        model.lambda_interval()


def test_summary_shows_both_kinds_of_standard_error():
    model = TransformedRegressor().fit(X, Y)
    table, held = model.summary(), TransformedRegressor(lmbda=model.lambda_).fit(X, Y).summary()
    assert_allclose(table["se given lambda"][:3], np.sqrt(97 / 96) * np.array(held["se"][:3]))
    assert table["se"][1] > table["se given lambda"][1]
    assert table.to_frame().shape == (5, 9)
    assert "profile interval" in str(table)
