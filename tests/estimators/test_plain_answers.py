"""Remedies that work, input that is not misread, and answers that agree with one another."""

import re
import threading
import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.special import ndtr
from sklearn.base import clone
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegressionCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktransreg as st
from sktransreg.families import BoxCox
from sktransreg.inspection import average_effects, estimate
from sktransreg.model_selection import cross_val_coverage

from ..helpers import holds, skewed, warnings_from

General = st.GeneralTransformedRegressor
X, Y = skewed(300)
ZEROS = Y * (np.random.default_rng(0).random(300) < 0.7)
MODELS = [
    st.TransformedRegressor(),
    General(),
    st.BoxCoxQuantileRegressor(lambda_step=0.1),
    st.SmoothTransformedRegressor(interactions=None),
    st.TwoPartRegressor(),
]


def messages(function, *arguments, **options):
    return " ".join(str(one.message) for one in warnings_from(function, *arguments, **options)[1])


@pytest.mark.parametrize("lmbda", [None, -1.0])
def test_each_remedy_for_an_infinite_limit_ends_it(lmbda):
    X, y = st.datasets.load_poisons(return_X_y=True)

    def said(**options):
        model = st.TransformedRegressor(**{"lmbda": lmbda, **options}).fit(X, y)
        return messages(model.predict_interval, X, 0.9999)

    assert "infinite" in (text := said())
    assert ("lambda_bounds" in text, "set lmbda" in text) == (lmbda is None, lmbda is not None)
    assert "infinite" not in said(**{"lambda_bounds": (0, 2)} if lmbda is None else {"lmbda": 0})
    assert "infinite" not in said(transformation=re.search("family '(.*?)'", text)[1], lmbda=None)


def test_a_fit_with_lambda_fixed_is_not_told_to_fix_or_bound_it():
    y = np.random.default_rng(0).exponential(size=60) ** 1.5
    text = messages(General(lmbda=1).fit, None, y)
    assert "set lmbda at or nearer 0" in text and not re.search("lambda_bounds|fix lmbda", text)
    assert not messages(General(lmbda=0).fit, None, y)


def test_a_constant_variance_is_not_blamed_on_variance_features():
    x = np.random.default_rng(0).normal(size=(80, 2))
    y = np.maximum(1 + 2 * x.sum(axis=1), 0)
    fit = General(BoxCox(shift=1), lmbda=1).fit
    assert "variance_features" not in messages(fit, x[:, :1], st.censored(y, left=y == 0))


def test_only_a_caller_that_has_the_robust_method_is_sent_to_it():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(2000, 2))
    y = np.exp(1 + X @ [0.5, -0.3] + 0.2 * rng.standard_t(3, size=2000))
    model = st.TransformedRegressor(lmbda=0).fit(X, y)
    text = messages(model.predict_interval, X[:2], 0.9)
    assert "method='robust'" in text
    share = float(
        re.search(r"([\d.]+)% of the training y are above the fitted 0.9-quantile", text)[1]
    )
    assert share == pytest.approx(100 * np.mean(y > model.predict(X, 0.9)), abs=0.06)
    for text in (
        messages(average_effects, model, X, 0.9),
        messages(model.predict_difference, X[:2], X[2:4], 0.9),
    ):
        assert "method=" not in text and "SmoothTransformedRegressor" in text
    assert not messages(st.SmoothTransformedRegressor().fit(X, y).predict_interval, X[:2], 0.9)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_an_event_indicator_as_weights_is_noticed(model):
    event, model = np.arange(300) % 3 > 0, clone(model)
    assert "event indicator" in messages(model.fit, X, Y, event)
    assert "event indicator" in messages(
        model.fit, X, Y, sample_weight=pd.Series(1 * event, name="Status")
    )
    assert "event" not in messages(model.fit, X, Y, sample_weight=event)
    assert "event" not in messages(model.fit, X, Y, np.arange(300) % 3)


def test_predict_outside_its_robust_interval_warns_and_the_remedy_agrees():
    X, y = st.datasets.load_engel(return_X_y=True)
    model = st.TransformedRegressor().fit(X, y)
    assert "predict is outside this interval" in messages(
        model.predict_interval, X, method="robust"
    )
    for model in (st.TransformedQuantileRegressor(), st.SmoothTransformedRegressor()):
        assert holds(warnings_from(model.fit(X, y).predict_interval, X)[0], model.predict(X)).all()


def test_a_model_that_fits_is_not_said_to_be_outside_its_robust_interval():
    fits = (st.TransformedRegressor().fit(*skewed(150, seed=seed)) for seed in range(30))
    assert sum("outside" in messages(x.predict_interval, X, method="robust") for x in fits) <= 2


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("p", [0.9, 0.7])
def test_two_parts_without_zeros_are_the_regressor_alone(p):
    X, y = st.datasets.load_engel(return_X_y=True)
    model = st.TwoPartRegressor(
        st.TransformedQuantileRegressor(lambda_step=0.05), quantile=0.9
    ).fit(X, y)
    assert_allclose(model.predict(X, p), model.regressor_.predict(X, p))
    middle = np.median(X, axis=0, keepdims=True)
    assert_allclose(
        model.predict_interval(middle, p), model.regressor_.predict_interval(middle, p), 5e-3
    )


def test_a_group_of_six_zeros_does_not_promise_a_zero():
    group = (np.arange(300) < 6)[:, None] * 1.0
    model = st.TwoPartRegressor().fit(group, ZEROS * (1 - group[:, 0]))
    assert "say nothing" in messages(model.predict_observation_interval, [[1.0]])


def test_parallel_folds_keep_scikit_learns_configuration():
    with sklearn.config_context(enable_metadata_routing=True), joblib.parallel_backend("threading"):
        model = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=False),
            st.TransformedRegressor().set_fit_request(sample_weight=True),
        )
        params = {"sample_weight": np.arange(300) % 3 + 1}
        one, two = (cross_val_coverage(model, X, Y, cv=10, n_jobs=n, params=params) for n in (1, 2))
    assert_allclose(two.intervals, one.intervals)


def test_a_filter_that_is_set_during_another_threads_bootstrap_stays():
    inside, go_on = threading.Event(), threading.Event()

    class Waits(DummyClassifier):
        def fit(self, X, y):
            if threading.current_thread() is not threading.main_thread():
                inside.set()
                go_on.wait(5)
            return super().fit(X, y)

    model = st.TwoPartRegressor(classifier=Waits(), n_resamples=39).fit(X, ZEROS)
    with warnings.catch_warnings():
        (thread := threading.Thread(target=model.predict_interval, args=(X[:1],))).start()
        assert inside.wait(5)
        warnings.filterwarnings("ignore", message="mine")
        go_on.set()
        thread.join()
        assert "mine" in [getattr(one[1], "pattern", "") for one in warnings.filters]


@pytest.mark.filterwarnings("ignore")
def test_a_classifier_with_a_refit_argument_is_no_search():
    model = st.TwoPartRegressor(classifier=LogisticRegressionCV()).fit(X, ZEROS)
    assert model.predict_cdf(X, 0).mean() == pytest.approx(np.mean(ZEROS == 0), abs=0.01)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_every_regressor_has_the_limit_on_quantiles(model):
    with pytest.raises(ValueError, match="limit"):
        clone(model).fit(X, Y).predict_quantiles(
            np.ones((250_001, 2)), np.linspace(0.001, 0.999, 1000)
        )


def test_a_wide_summary_prints_the_strongest_and_keeps_all():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {
            "town": rng.integers(200, size=3000).astype(str).astype(object),
            "area": rng.normal(size=3000),
        }
    )
    X["town"] = "t" + X["town"]
    table = st.TransformedRegressor().fit(X, np.exp(X["area"] + rng.normal(size=3000))).summary()
    assert len(table) == 203 and len(str(table).splitlines()) < 50
    assert all(name in str(table) for name in ("area", "lambda", "sigma", "all 201"))


# Slips in the code that earlier tests let through


def test_a_users_classifier_gets_the_weights():
    weights = np.where(ZEROS == 0, 3, 1)
    model = st.TwoPartRegressor(classifier=DummyClassifier()).fit(X, ZEROS, sample_weight=weights)
    assert model.predict_cdf(X[:1], 0)[0] == pytest.approx(np.average(ZEROS == 0, weights=weights))


@pytest.mark.parametrize("clusters", [None, np.arange(300) // 30])
def test_the_chance_of_a_zero_has_the_error_of_a_survey_mean(clusters):
    model = st.TwoPartRegressor(weight_type="sampling").fit(None, ZEROS, clusters=clusters)
    means = (ZEROS == 0).reshape(300 if clusters is None else 10, -1).mean(axis=1)
    error = means.std(ddof=1) / np.sqrt(len(means))
    assert estimate(model, None, "cdf", 0)["se"][0] == pytest.approx(error, rel=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_two_parts_that_err_together_give_the_wider_interval():
    """The two samples have the same parts, and differ only in which clusters are paired."""
    rng, level = np.random.default_rng(0), np.linspace(-1, 1, 40)
    amounts, counts = np.exp(0.2 * rng.normal(size=(40, 20))), np.round(14 + 5 * level)
    widths = []
    for sign in (1, -1):
        y = amounts * np.exp(0.3 * sign * level[:, None]) * (np.arange(20) < counts[:, None])
        model = st.TwoPartRegressor(st.TransformedRegressor(lmbda=0))
        model.fit(None, y.ravel(), clusters=np.arange(800) // 20)
        widths.append(
            [np.ptp(np.log(model.predict_interval(None))), estimate(model, None, "mean")["se"][0]]
        )
    assert (np.divide(*widths) > 1.5).all()


def test_a_tolerance_interval_allows_for_the_error_of_gamma():
    """Far along the variance column, the spread is known much less well than σ is."""
    rng, x, held = np.random.default_rng(0), np.linspace(0, 1, 60)[:, None], []
    model = st.TransformedRegressor(lmbda=0, variance="exponential", mean_features=[])
    for _ in range(150):
        limits = warnings_from(
            model.fit(x, np.exp(rng.normal(size=60))).predict_tolerance_interval, [[1.3]], 0.9, 0.1
        )[0]
        held.append(np.diff(ndtr(np.log(limits[0])))[0] >= 0.9)
    assert np.mean(held) > 0.83
