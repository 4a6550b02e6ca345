"""Competing risks, against R's Aalen-Johansen estimate, quadrature and finite differences."""

import copy
import pickle
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktransreg as st
from sktransreg.exceptions import MisfitWarning
from sktransreg.inspection import anova, average_effects, estimate
from sktransreg.metrics import brier_score

from ..helpers import jacobian
from ..reference_averages import columns
from ..reference_competing import CAUSES, answers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEIBULL = st.GeneralTransformedRegressor(lmbda=0, errors="min-extreme-value")


def lives(n=400, seed=0, censor=True):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n), "d": rng.integers(2, size=n)})
    times = rng.weibull([2.0, 0.8], (n, 2)) * np.exp(np.c_[0.4 * X["x"], 0.5 + 0.7 * X["d"]])
    end = rng.uniform(0.2, 4, n) if censor else np.inf
    first, cause = times.min(axis=1), np.array(["wear", "shock"])[times.argmin(axis=1)]
    return X, st.censored(np.minimum(first, end), right=first > end, cause=cause)


@cache
def fitted(name):
    X, y = lives()
    return st.CompetingRisksRegressor({"smooth": None, "weibull": WEIBULL}[name]).fit(X, y), X, y


@pytest.mark.parametrize("name", CAUSES)
def test_aalen_johansen(name):
    *line, at = CAUSES[name]
    X, time, cause = columns(*line)
    model = st.CompetingRisksRegressor().fit(X, st.censored(time, right=cause == 0, cause=cause))
    expected = answers()[name]
    for k, values, errors in zip(model.causes_, *map(np.array, expected.values()), strict=True):
        table = estimate(model, X, "cdf", at, by="g", cause=k)
        assert_allclose((table["estimate"] - values) / errors, 0, atol=0.1)
        assert_allclose(table["se"], errors, rtol=0.1)


@pytest.mark.parametrize("name", ["smooth", "weibull"])
@pytest.mark.parametrize(
    "asked", [{}, {"by": "d"}, {"varying": {"d": None}}, {"average": True, "given": 0.3}]
)
def test_the_incidences_and_the_survival_add_up_to_one(name, asked):
    model, X, _ = fitted(name)
    tables = [estimate(model, X, "cdf", [0.5, 1.5], cause=k, **asked) for k in model.causes_]
    tables.append(estimate(model, X, "survival", [0.5, 1.5], **asked))
    assert_allclose(np.sum([table["estimate"] for table in tables], axis=0), 1, atol=1e-9)


def test_each_row_matches_quadrature():
    model, X, _ = fitted("weibull")
    row, (shock, wear) = X[:1], model.regressors_
    times = np.linspace(1e-9, 12, 40_001)
    rows = row.iloc[np.zeros(len(times), int)]
    survival = (1 - shock.predict_cdf(rows, times)) * (1 - wear.predict_cdf(rows, times))
    wear_density = np.exp(wear.log_likelihood(rows, times)) * (1 - shock.predict_cdf(rows, times))
    early = times <= 0.9
    incidence = integrate.trapezoid(wear_density[early], times[early])
    lived = integrate.trapezoid(survival[early], times[early])
    for what, cause, expected in (
        ("cdf", "wear", incidence),
        ("restricted-mean", None, lived),
        ("average-hazard", "wear", incidence / lived),
    ):
        assert_allclose(estimate(model, row, what, 0.9, cause=cause)["estimate"], expected, 2e-3)
    assert_allclose(model.predict_mean(row), integrate.trapezoid(survival, times), rtol=1e-3)
    assert_allclose(model.predict_cdf(X, model.predict(X, 0.8)), 0.8, atol=1e-8)
    density = -np.gradient(survival, times)[3000]
    assert_allclose(np.exp(model.log_likelihood(row, times[[3000]])), density, rtol=1e-4)


@pytest.mark.parametrize("asked", [{"what": "cdf", "at": 1, "cause": "wear"}, {"what": "mean"}, {}])
@pytest.mark.slow(keep=1)
def test_the_error_at_a_row_is_the_delta_methods_by_finite_differences(asked):
    model, X, _ = fitted("weibull")
    moved = copy.deepcopy(model)
    variance = 0.0
    for regressor in moved.regressors_:
        fit = regressor._fit

        def value(parameters, regressor=regressor, fit=fit):
            regressor._fit = replace(fit, parameters=parameters)
            return estimate(moved, X[:1], **asked)["estimate"][0]

        gradient = jacobian(value, fit.parameters, step=1e-3)
        variance += gradient @ fit.covariance @ gradient
        regressor._fit = fit
    assert_allclose(estimate(model, X[:1], **asked)["se"], np.sqrt(variance), rtol=0.02)


def test_the_brier_score_of_a_cause_without_censoring_is_its_squared_error():
    model, _, _ = fitted("weibull")
    X, y = lives(seed=1, censor=False)
    risk = estimate(model, X, "cdf", 1, cause="shock")["estimate"]
    happened = (y["lower"] <= 1) & (y["cause"] == "shock")
    score = brier_score(model, X, y, at=1, cause="shock")
    assert score == pytest.approx(-np.mean((risk - happened) ** 2))


def test_it_works_in_wrappers_and_after_pickling():
    model, X, y = fitted("smooth")
    scaler = make_column_transformer((StandardScaler(), ["x"]), remainder="passthrough")
    search = GridSearchCV(
        make_pipeline(scaler, st.CompetingRisksRegressor()),
        {"competingrisksregressor__n_jobs": [None]},
        scoring=partial(brier_score, cause="wear"),
        cv=2,
    ).fit(X, y)
    inside = st.CompetingRisksRegressor(make_pipeline(scaler, st.SmoothTransformedRegressor()))
    ask = partial(average_effects, X=X, what="cdf", at=1, cause="wear", features=["d"])
    expected = ask(model)
    for other in (search, inside.fit(X, y), pickle.loads(pickle.dumps(model))):
        assert_allclose(ask(other)["estimate"], expected["estimate"], atol=1e-3)
        assert_allclose(ask(other)["se"], expected["se"], rtol=0.01)
    assert b"_models" not in pickle.dumps(model)
    assert set(st.summary(search)["cause"]) == set(st.diagnose(model)["cause"]) == {"shock", "wear"}


def test_clusters_of_copies_add_no_information():
    model, X, y = fitted("smooth")
    twice = np.tile(np.arange(len(y)), 2)
    clustered = st.CompetingRisksRegressor().fit(X.iloc[twice], y[twice], clusters=twice)
    asked = {"what": "cdf", "at": 1, "cause": "wear", "by": "d", "population": True}
    expected, table = estimate(model, X, **asked), estimate(clustered, X.iloc[twice], **asked)
    assert_allclose(table["estimate"], expected["estimate"], atol=0.005)
    assert_allclose(table["se"], expected["se"], rtol=0.05)


def test_weights_give_the_weighted_share():
    X, y = lives(censor=False)
    weights = np.random.default_rng(0).uniform(0.5, 3, len(y)) * (np.arange(len(y)) > 4)
    model = st.CompetingRisksRegressor(weight_type="sampling").fit(X, y, sample_weight=weights)
    (row,) = estimate(model, X, "cdf", 1, average=True, cause="wear", sample_weight=weights)
    happened = (y["lower"] <= 1) & (y["cause"] == "wear")
    assert row["estimate"] == pytest.approx(np.average(happened, weights=weights))


def test_coarse_times_warn():
    X, y = lives()
    coarse = st.censored(np.ceil(y["lower"]), right=y["upper"] == np.inf, cause=y["cause"])
    with pytest.warns(MisfitWarning, match="causes often share one"):
        st.CompetingRisksRegressor().fit(X, coarse)


def test_what_has_no_answer_says_so():
    model, X, y = fitted("weibull")
    for kind in (st.SmoothTransformedRegressor, st.TransformedRegressor, st.TwoPartRegressor):
        with pytest.raises(ValueError, match="CompetingRisksRegressor"):
            kind().fit(X, y)
    for call, message in (
        (lambda: estimate(model, X, "mean", cause="wear"), "takes no cause"),
        (lambda: estimate(model, X, "cdf", 1, cause="rust"), r"one of \['shock', 'wear'\]"),
        (lambda: estimate(model.regressors_[0], X, "cdf", 1, cause="wear"), "needs a Competing"),
        (lambda: anova(model), "each of regressors_"),
        (lambda: st.censored([1, 2], cause=["a", None]), "no cause, the first at row 1"),
        (lambda: st.censored([1, 2], cause=["a"]), "a label for each"),
        (lambda: st.censored([1, 2], left=[True, False], cause=[1, 2]), "cannot go with left"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
