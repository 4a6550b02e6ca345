"""Marginal quantiles and average hazards, against the sample's own, R's, and brute force."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import sktransreg as st
from sktransreg.exceptions import ExtrapolationWarning
from sktransreg.inspection import average_effects, compare, contributions, estimate

from ..helpers import frame
from ..reference_averages import LIVES, columns
from ..reference_averages import answers as survival_answers
from ..reference_competing import LEVEL, answers

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
LEVELS = [0.11, 0.52, 0.87]


@cache
def normal():
    X, y = frame()
    return st.TransformedRegressor(lmbda=0).fit(X, y), X


def brute_quantile(model, X, p, given=0.0):
    level = p + (1 - p) * model.predict_cdf(X, given).mean()
    return optimize.brentq(lambda t: model.predict_cdf(X, t).mean() - level, 1e-3, 1e3, xtol=1e-13)


@pytest.mark.parametrize("kind", ["amount", "zeros", "count", "signed"])
def test_groups_have_their_weighted_sample_quantiles(kind):
    X, y = frame()
    y = {"amount": y, "zeros": y * (y > 2), "count": y.round(), "signed": y - 3}[kind]
    weights = np.random.default_rng(0).uniform(0.5, 3, len(y))
    model = st.SmoothTransformedRegressor(weight_type="sampling").fit(X, y, sample_weight=weights)
    for row in estimate(model, X, "marginal-quantile", LEVELS, by="group", sample_weight=weights):
        in_group = X["group"] == row["by"]
        values = np.asarray(y[in_group])
        cdf = np.average(values <= values[:, None], axis=1, weights=weights[in_group])
        expected = values[cdf >= row["at"]].min()
        assert row["estimate"] == expected
        assert row["lower"] <= expected <= row["upper"]


@pytest.mark.parametrize("name", LIVES)
def test_kaplan_meier_quantiles_and_hazards(name):
    source, category, time, event, at, entry = LIVES[name]
    X, time, event, entry = columns(source, category, time, event, entry)
    model = st.SmoothTransformedRegressor().fit(X, st.censored(time, right=event == 0, entry=entry))
    table = estimate(model, X, "marginal-quantile", LEVEL, by="g")
    quantile, lower, upper = map(np.array, answers()[f"{name} quantile"].values())
    assert_allclose((table["estimate"] - quantile) / (upper - lower), 0, atol=0.05)
    if len(X) > 200:  # R has no Student's t, which moves a small group's limits by whole events.
        assert_allclose(table["upper"] - table["lower"], upper - lower, rtol=0.15)

    expected = survival_answers()[name]
    hazards = (1 - np.array(expected["survival"])) / expected["restricted"]
    table = estimate(model, X, "average-hazard", at, by="g")
    assert_allclose((table["estimate"] - hazards) / table["se"], 0, atol=0.1)


def test_a_hazard_has_the_error_of_a_ratio_of_sample_means():
    X, y = frame(600)
    model = st.SmoothTransformedRegressor().fit(X[["flag"]], y)
    for given in (None, 2.0):
        events = 1.0 * y.between(given or 0, 4, "right")
        time = y.clip(given or 0, 4) - (given or 0)
        hazards = events.groupby(X["flag"]).sum() / time.groupby(X["flag"]).sum()
        influence = (events - X["flag"].map(hazards) * time).groupby(X["flag"])
        errors = influence.sem() / time.groupby(X["flag"]).mean()
        asked = {"what": "average-hazard", "at": 4, "given": given}
        table = estimate(model, X[["flag"]], by="flag", **asked)
        assert_allclose(table["estimate"], hazards, rtol=1e-6)
        assert_allclose(table["se"], errors, rtol=0.02)
        (row,) = average_effects(model, X[["flag"]], scale="ratio", **asked)
        assert row["estimate"] == pytest.approx(hazards[True] / hazards[False], rel=1e-3)
        assert row["se"] / row["estimate"] == pytest.approx(np.hypot(*errors / hazards), rel=0.02)


def test_a_parametric_marginal_quantile_inverts_the_average_cdf():
    model, X = normal()
    for given in (None, 2.0):
        table = estimate(model, X, "marginal-quantile", LEVELS, given=given)
        assert_allclose(
            table["estimate"], [brute_quantile(model, X, p, given or 0) for p in LEVELS]
        )
    # One row's marginal quantile is its own.
    alone = estimate(model, X[:1], "marginal-quantile", 0.8).to_frame()
    assert_allclose(alone, estimate(model, X[:1], "quantile", 0.8).to_frame(), rtol=0.01)


@pytest.mark.parametrize("population", [False, True])
def test_on_the_log_scale_a_coefficient_moves_every_marginal_quantile(population):
    model, X = normal()
    asked = {"scale": "ratio", "population": population}
    marginal = average_effects(model, X, what="marginal-quantile", at=0.8, **asked).to_frame()
    conditional = average_effects(model, X, 0.8, **asked).to_frame()
    assert_allclose(marginal["estimate"], conditional["estimate"], rtol=1e-4)
    assert_allclose(marginal["se"], conditional["se"], rtol=0.05)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_slope_of_a_hazard_is_that_of_a_small_change(scale):
    model, X = normal()
    asked = {"what": "average-hazard", "at": 4, "scale": scale}
    (slope,) = average_effects(model, X, features=["x"], **asked)
    sides = (X.assign(x=X["x"] + step) for step in (5e-4, -5e-4))
    (change,) = compare(model, *sides, average=True, **asked)
    if scale == "ratio":
        assert slope["estimate"] == pytest.approx(change["estimate"] ** 1000, rel=1e-4)
        assert slope["se"] / slope["estimate"] == pytest.approx(1000 * change["se"], rel=1e-3)
    else:
        assert slope["estimate"] == pytest.approx(1000 * change["estimate"], rel=1e-4)
        assert slope["se"] == pytest.approx(1000 * change["se"], rel=1e-3)


def test_a_constant_hazard_is_found_at_each_row_and_on_average():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"treated": rng.integers(2, size=4000)})
    time, end = rng.exponential(1 + X["treated"]), rng.uniform(0, 4, len(X))
    model = st.GeneralTransformedRegressor(lmbda=0, errors="min-extreme-value")
    model.fit(X, st.censored(np.minimum(time, end), right=time > end))
    rows = pd.DataFrame({"treated": [0, 1]})
    each = estimate(model, rows, "average-hazard", 2, given=0.5).to_frame()
    assert_allclose(each["estimate"], [1, 0.5], rtol=0.06)
    grouped = estimate(model, rows, "average-hazard", 2, given=0.5, by="treated").to_frame()
    assert_allclose(grouped[each.columns], each, rtol=1e-3)


def test_quantile_treatment_effects_cover_and_are_not_wide():
    rng, found = np.random.default_rng(0), []
    truth = np.exp(0.3 + np.hypot(0.4, 0.7) * 0.6745) - np.exp(np.hypot(0.4, 0.5) * 0.6745)
    for _ in range(25):
        X = pd.DataFrame({"x": rng.normal(size=400)})
        X["d"] = 1 * (X["x"] + 2 * rng.normal(size=400) > 0)
        y = np.exp(0.4 * X["x"] + 0.3 * X["d"] + (0.5 + 0.2 * X["d"]) * rng.normal(size=400))
        model = st.SmoothTransformedRegressor(interactions=None).fit(X, y)
        sides = X.assign(d=1), X.assign(d=0)
        found += compare(model, *sides, "marginal-quantile", 0.75, population=True)
    found = pd.DataFrame(found)
    assert ((found["lower"] <= truth) & (truth <= found["upper"])).sum() >= 22
    error = np.sqrt(np.mean((found["estimate"] - truth) ** 2))
    assert np.mean(found["upper"] - found["lower"]) < 1.4 * 3.92 * error


def test_a_median_that_is_not_reached_has_no_upper_limit():
    X, y = frame()
    model = st.SmoothTransformedRegressor().fit(X, st.censored(y.clip(upper=2), right=y > 2))
    with pytest.warns(ExtrapolationWarning, match="outside the observed y"):
        (row,) = estimate(model, X, "marginal-quantile", 0.5)
    assert (row["lower"], row["upper"], row["se"]) == (2, np.inf, np.inf)


def test_an_average_of_quantiles_names_the_marginal_one():
    model, X = normal()
    assert "marginal-quantile" in estimate(model, X, by="group").notes[-1]
    assert "marginal-quantile" not in str(estimate(model, X[:2]))


def test_questions_with_no_sound_answer_say_so():
    model, X = normal()
    with pytest.raises(ValueError, match="all the rows together"):
        estimate(model, X, "marginal-quantile", given=np.arange(len(X)))
    with pytest.raises(ValueError, match="no single row"):
        contributions(model, X[:1], X, "marginal-quantile")
    with pytest.raises(ValueError, match="at must be the greater"):
        estimate(model, X, "average-hazard", 1, given=2)
    with pytest.raises(ValueError, match="quantiles only"):
        estimate(st.BoxCoxQuantileRegressor().fit(*frame()), X, "marginal-quantile")
    signed = st.TransformedRegressor("yeo-johnson").fit(X, frame()[1] - 3)
    with pytest.raises(ValueError, match="negative"):
        estimate(signed, X, "average-hazard", 1, average=True)
