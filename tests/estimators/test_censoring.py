"""Censored targets."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktransreg as st
from sktransreg import GeneralTransformedRegressor as General
from sktransreg.exceptions import MisfitWarning
from sktransreg.metrics import log_score
from sktransreg.model_selection import (
    compare_transformations,
    cross_val_coverage,
    simulate_coverage,
)

from .. import reference_r
from ..helpers import skewed

X, Y = skewed(100)
RIGHT = Y > 11
TARGET = st.censored(np.minimum(Y, 11), right=RIGHT)


@pytest.mark.filterwarnings("ignore::sktransreg.exceptions.MisfitWarning")
@pytest.mark.parametrize("name", reference_r.LIFETIMES)
@pytest.mark.parametrize("kind", reference_r.KINDS)
@pytest.mark.parametrize("dist", reference_r.ERRORS)
def test_survreg(name, kind, dist):
    X, lower, upper = reference_r.lifetimes(name, kind)
    expected = reference_r.answers()[f"{name} {kind} {dist}"]
    model = General(lmbda=0, errors=reference_r.ERRORS[dist]).fit(
        X, st.interval_censored(lower, upper)
    )
    assert model.loglik_ == pytest.approx(expected["loglik"][0], abs=1e-6)
    assert_allclose(
        [*model.coef_, model.sigma_], expected["slopes"] + expected["scale"], 1e-4, 1e-7
    )
    errors = np.sqrt(model.covariance_.diagonal())[1:]
    assert_allclose([*errors[:-1], errors[-1] / model.sigma_], expected["se"], rtol=1e-4)
    assert_allclose(model.predict(X[:2], 0.1), expected["q"], rtol=1e-4)
    upper = model.predict_interval(X[:2], 0.1, 0.3173105, "delta")[:, 1]
    assert_allclose(upper - model.predict(X[:2], 0.1), expected["q_se"], rtol=1e-4)


def test_the_motorettes_b10_life():
    X, lower, upper = reference_r.lifetimes("motors", "right")
    model = General(lmbda=0).fit(1 / (X + 273.15), st.interval_censored(lower, upper))
    assert model.predict([[1 / 403.15]], 0.1) == pytest.approx(21_900, rel=0.005)
    assert "17 exact, 23 right-censored" in repr(model.summary())


def test_every_form_of_the_target_gives_one_fit():
    expected, limited = General().fit(X, TARGET).parameters_, np.minimum(Y, 11)
    survival = np.array(list(zip(~RIGHT, limited, strict=True)), [("event", "?"), ("days", "f8")])
    for target in (survival, st.censored(limited.tolist(), right=RIGHT * 1)):
        assert_array_equal(General().fit(X, target).parameters_, expected)
    assert_array_equal(
        General().fit(X, st.censored(Y)).parameters_, General().fit(X, Y).parameters_
    )
    # An end at 0 is open, and a row with two open ends says nothing.
    left = st.censored(np.maximum(Y, 6), left=Y < 6)
    padded = st.interval_censored([*np.maximum(left["lower"], 0), 0], [*left["upper"], np.inf])
    assert_allclose(
        General().fit(np.vstack([X, X[0]]), padded).parameters_, General().fit(X, left).parameters_
    )


def test_narrow_intervals_tend_to_exact_values():
    narrow = General(variance="power-of-mean").fit(X, st.interval_censored(Y - 1e-4, Y + 1e-4))
    exact = General(variance="power-of-mean").fit(X, Y)
    assert_allclose(narrow.parameters_, exact.parameters_, rtol=1e-3)
    assert narrow.loglik_ - 100 * np.log(2e-4) == pytest.approx(exact.loglik_, abs=1e-4)


def test_weights_are_repeated_rows():
    counts = np.random.default_rng(0).integers(0, 3, 100)
    found, expected = (
        General().fit(X, TARGET, counts),
        General().fit(X.repeat(counts, 0), TARGET.repeat(counts)),
    )
    assert_allclose(found.covariance_, expected.covariance_, rtol=1e-4)
    assert_allclose(found.diagnose()["statistic"], expected.diagnose()["statistic"], rtol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", ["box-cox", "dual-power", "yeo-johnson"])
def test_the_methods_agree(family):
    model = General(family, n_resamples=199, random_state=0).fit(X, TARGET)
    default = model.predict_interval(X[:2], 0.3, 0.2, "equal-tailed")
    assert model.interval_methods_[0] == "adjusted-profile"
    for method in model.interval_methods_:
        assert (
            np.abs(model.predict_interval(X[:2], 0.3, 0.2, method) - default)
            < 0.25 * np.diff(default)
        ).all()
    low, high = model.lambda_interval()
    assert model.lambda_test(high).pvalue == pytest.approx(0.05, abs=1e-3)
    assert low < model.lambda_ < high


def test_a_search_by_log_score_finds_the_errors():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 2, (400, 1))
    life = np.exp(X[:, 0]) * rng.weibull(2, 400)
    y = st.censored(np.minimum(life, 4), right=life > 4)
    pipeline, names = (
        make_pipeline(StandardScaler(), General(lmbda=0)),
        ["normal", "min-extreme-value"],
    )
    grid = {"generaltransformedregressor__errors": names}
    by_default, by_name = (
        GridSearchCV(pipeline, grid, scoring=s, cv=3).fit(X, y) for s in (None, log_score)
    )
    assert by_default.best_index_ == 1
    assert by_default.best_score_ == by_name.best_score_
    assert log_score(by_name, X, y) == pytest.approx(by_name.best_estimator_[-1].loglik_ / 400)
    table = compare_transformations(X, y, estimator=pipeline, errors=names)
    assert table["errors"] == names[::-1]
    assert table["normality_p"][1] < 0.01 < table["normality_p"][0]
    with pytest.warns(MisfitWarning, match="shape of the errors.*other errors"):
        General(lmbda=0).fit(X, y).predict_interval(X[:1])


def test_the_normal_models_log_score():
    model = st.TransformedRegressor().fit(X, Y)
    assert log_score(model, X, Y) == pytest.approx(model.loglik_ / 100)
    assert log_score(model, X[:2], [1.0, -1.0]) == -np.inf


def test_simulated_data_keep_the_censoring():
    model = General(lmbda=0.3).fit(X, TARGET)
    fresh = model.sample(X, 0)
    assert_array_equal(model.censor(fresh, 0), st.censored(np.minimum(fresh, 11), right=fresh > 11))
    options = {"n_repeats": 60, "random_state": 0, "methods": ["equal-tailed"]}
    censored, exact = (
        simulate_coverage(m, X, [[3, 3]], **options) for m in (model, General(lmbda=0.3).fit(X, Y))
    )
    assert censored.coverage["equal-tailed"] > 0.85
    assert censored.median_width["equal-tailed"] > 1.3 * exact.median_width["equal-tailed"]
    weekly = General(lmbda=0.3).fit(X, st.interval_censored(np.floor(Y), np.floor(Y) + 1))
    assert_array_equal(weekly.censor(fresh)["upper"], np.ceil(fresh))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: General().fit(X, st.censored(Y, right=Y > 0)),
            "All rows are censored on the right",
        ),
        (lambda: General().fit(X, st.censored(Y, left=Y > 0)), "All rows are censored on the left"),
        (lambda: st.interval_censored([1, 3], [2, 2]), "reversed ends.*row 1"),
        (lambda: st.interval_censored([1, 3], [2, np.nan]), "give it as inf"),
        (lambda: st.censored(Y, right=[True]), "same length as y, 100; got 1"),
        (lambda: st.censored([1, 2], right=[1, 2]), "boolean mask.*row 1"),
        (lambda: st.censored([1], left=[True], right=[True]), "both left and right"),
        (lambda: General().fit(np.column_stack([X, Y > 14]), TARGET), "group with no event"),
        (lambda: General().fit(X, st.censored(Y - 5, right=Y < 5)), "outside the domain"),
        (lambda: st.TransformedRegressor().fit(X, TARGET), "GeneralTransformedRegressor fits"),
        (lambda: st.BoxCoxQuantileRegressor().fit(X, TARGET), "GeneralTransformedRegressor fits"),
        (lambda: cross_val_coverage(General(), X, TARGET), "log_score"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_too_few_events_leave_no_intervals():
    x, y = np.arange(8.0)[:, None], np.array([0.5, 0.5, 2, 0.5, 0.5, 5, 0.5, 0.5])
    with pytest.warns(UserWarning, match="More events"):
        model = General(lmbda=0).fit(x, st.censored(y, right=y < 1))
    with pytest.raises(ValueError, match="no intervals"):
        model.predict_interval(x)
