"""Curves from `varying`, and limits that hold for a whole table."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer

import sktransreg as st
from sktransreg.inspection import average_effects, compare, estimate

from ..helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FIGURES = ["estimate", "se", "lower", "upper"]
X, y = frame()


@cache
def fitted(name):
    encoder = make_column_transformer(
        (SplineTransformer(), ["x"]), (OneHotEncoder(), ["group"]), remainder="passthrough"
    )
    return {
        "smooth": st.SmoothTransformedRegressor(),
        "normal": st.TransformedRegressor(),
        "pipeline": make_pipeline(encoder, st.TransformedRegressor()),
        "two parts": st.TwoPartRegressor(),
        "quantile": st.BoxCoxQuantileRegressor(),
    }[name].fit(X, y * (y > 1.5) if name == "two parts" else y)


def width(table):
    return np.array(table["upper"] - table["lower"])


@pytest.mark.parametrize("name", ["smooth", "pipeline", "two parts"])
@pytest.mark.parametrize(("what", "at"), [("survival", [2, 4]), ("marginal-quantile", [0.6])])
def test_a_table_is_the_loop(name, what, at):
    model, varying = fitted(name), {"x": [-1, 0.5], "group": ["c", "a"]}
    table = estimate(model, X, what, at, varying=varying, by="flag").to_frame()
    assert list(table)[:4] == ["by", "x", "group", "at"]
    for x, group in product(*varying.values()):
        alone = estimate(model, X.assign(x=x, group=group), what, at, by="flag").to_frame()
        own = table[(table["x"] == x) & (table["group"] == group)]
        assert_allclose(own[["by", "at", *FIGURES]].astype(float), alone.astype(float), rtol=1e-9)


def test_a_curve_of_many_rows_is_the_loop():
    X, y = frame(10_000)
    model = st.SmoothTransformedRegressor(interactions=None).fit(X, y)
    curve = estimate(model, X, "mean", varying={"x": [0, 1, 9]}).to_frame()
    loop = [estimate(model, X.assign(x=x), "mean", average=True).to_frame() for x in (0, 1, 9)]
    assert_allclose(curve[FIGURES], pd.concat(loop)[FIGURES], rtol=1e-9)


def test_none_takes_the_levels_or_a_grid_in_any_container():
    model = fitted("normal")
    table = estimate(model, X, "mean", varying={"group": None, 2: None})
    assert list(zip(table["group"], table["flag"], strict=True)) == [*product("abc", (False, True))]
    assert estimate(model, X[:1], varying={"group": None})["group"] == list("abc")
    curve = estimate(model, X, "mean", varying={"x": None})
    assert_allclose(curve["x"], np.linspace(*X["x"].quantile([0.01, 0.99]), 25))
    in_polars = estimate(model, pl.DataFrame(X.to_dict("list")), "mean", varying={"x": None})
    assert_allclose(in_polars["estimate"], curve["estimate"])
    pd.testing.assert_frame_equal(X, frame()[0])


@pytest.mark.parametrize(
    ("varying", "message"),
    [
        ("x", "must be a dict"),
        ({"z": None}, "varying"),
        ({"x": []}, "is empty"),
        ({"x": ["a"]}, "varying"),
        ({"group": ["z"]}, "no level 'z'"),
        ({"x": None, 0: None}, "twice"),
    ],
)
def test_a_wrong_varying_is_named(varying, message):
    with pytest.raises(ValueError, match=message):
        estimate(fitted("normal"), X, varying=varying)


def test_independent_groups_get_sidaks_limits():
    model = st.SmoothTransformedRegressor().fit(X[["group"]], y)
    band = estimate(model, X[["group"]], "mean", by="group", simultaneous=True)
    sidak = estimate(model, X[["group"]], "mean", by="group", alpha=1 - 0.95 ** (1 / 3))
    assert_allclose(width(band), width(sidak), rtol=0.01)
    assert "all rows of the table at once" in band.notes[0]


def test_a_band_for_a_whole_line_is_working_and_hotellings():
    model = st.TransformedRegressor(lmbda=0).fit(X[["x"]], y)
    rows = pd.DataFrame({"x": np.tan(np.linspace(-1.5, 1.5, 60))})
    band = estimate(model, rows, simultaneous=True)
    alpha = 2 * stats.norm.sf(np.sqrt(stats.chi2.isf(0.05, 2)))
    expected = np.log(model.predict_interval(rows, alpha=alpha))
    assert_allclose(np.log(band["upper"] / band["lower"]), expected @ [-1, 1], rtol=0.01)


def test_a_band_for_a_sample_cdf_has_a_brownian_bridges_correlations():
    model = st.SmoothTransformedRegressor().fit(None, y)
    levels = np.linspace(0.1, 0.9, 9)
    band = estimate(model, None, "cdf", y.quantile(levels), average=True, simultaneous=True)
    covariance = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    draws = np.random.default_rng(1).multivariate_normal(np.zeros(9), covariance, 100_000)
    critical = np.quantile(np.abs(draws / np.sqrt(np.diag(covariance))).max(axis=1), 0.95)
    alpha = 2 * stats.norm.sf(critical)
    expected = estimate(model, None, "cdf", y.quantile(levels), average=True, alpha=alpha)
    assert_allclose(width(band), width(expected), rtol=0.015)


@pytest.mark.parametrize("name", ["smooth", "normal", "two parts", "quantile"])
def test_every_table_lies_between_pointwise_and_bonferroni(name):
    model, levels = fitted(name), [0.6, 0.7]
    for ask in (
        lambda **x: estimate(model, X, at=levels, varying={"x": [0, 0.1]}, population=True, **x),
        lambda **x: compare(
            model, X.assign(flag=True), X.assign(flag=False), at=levels, by="group", **x
        ),
        lambda **x: average_effects(model, X, levels, features=["group"], **x),
    ):
        pointwise, band = ask(), ask(simultaneous=True)
        assert band["estimate"] == pointwise["estimate"]
        assert (width(pointwise) < width(band)).all()
        assert (width(band) < width(ask(alpha=0.05 / len(band)))).all()


def test_an_adjusted_survival_curve_never_rises():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": rng.choice(["a", "b"], 120), "age": rng.normal(size=120)})
    lives, ends = rng.exponential(np.exp(X["age"])), rng.exponential(4.0, 120)
    y = st.censored(np.minimum(lives, ends), right=lives > ends)
    model = st.SmoothTransformedRegressor().fit(X, y)
    times, arms = rng.permutation(np.linspace(0.1, 3.0, 40)), {"arm": None}
    table = estimate(model, X, "survival", times, varying=arms)
    curves = np.reshape(table["estimate"], (2, -1))[:, np.argsort(times)]
    alone = [estimate(model, X, "survival", x, varying=arms)["estimate"] for x in np.sort(times)]
    assert np.diff(alone, axis=0).max() > 0
    assert np.diff(curves).max() <= 0
    assert_allclose(curves.T, np.sort(alone, axis=0)[::-1])
