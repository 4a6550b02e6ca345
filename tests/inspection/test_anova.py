"""Tests of whole columns, and the answers that R's packages give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, SplineTransformer, StandardScaler

import sktransreg as st
from sktransreg.inspection import anova, compare, estimate

from .. import reference_r
from ..helpers import frame, with_constant

pytestmark = pytest.mark.filterwarnings("ignore::sktransreg.exceptions.MisfitWarning")
X, Y = frame(200)


@pytest.mark.parametrize("name", reference_r.ERRORS)
def test_flexsurv_and_car_on_the_veterans(name):
    X, lower, upper = reference_r.lifetimes("veteran", "right")
    model = st.GeneralTransformedRegressor(lmbda=0, errors=reference_r.ERRORS[name])
    model.fit(X, st.interval_censored(lower, upper))
    expected = reference_r.answers()[f"flexsurv {name}"]
    assert_allclose(estimate(model, X[:2], "mean")["estimate"], expected["mean"], rtol=1e-4)
    found = estimate(model, X[:2], "survival", [30, 200])["estimate"]
    assert_allclose(found, expected["survival"], rtol=1e-4)
    table = anova(model, reference="chi2")
    assert_allclose(table["statistic"], expected["anova"], atol=1e-5)
    assert_allclose(table["pvalue"], stats.chi2.sf(expected["anova"], 1), rtol=1e-3)
    assert anova(model)["pvalue"][1] == model.lr_test({"x1": 0}).pvalue


@pytest.mark.parametrize("kind", [st.TransformedRegressor, st.GeneralTransformedRegressor])
def test_car_on_the_salaries(kind):
    table, expected = (
        anova(kind(lmbda=0).fit(*reference_r.salaries())),
        reference_r.answers()["salaries"],
    )
    assert (table["term"], table["df"]) == (["rank", "field", "sex", "years"], [2, 1, 1, 1])
    assert_allclose(
        [table["statistic"], table["pvalue"]], [expected["F"], expected["p"]], rtol=1e-5
    )


@pytest.mark.parametrize("scale", ["ratio", "difference"])
def test_emmeans_on_the_salaries(scale):
    model = st.TransformedRegressor(lmbda=0).fit(*reference_r.salaries())
    rows = pd.DataFrame(
        {"rank": ["AsstProf", "AssocProf"], "field": "B", "sex": "Male", "years": 10}
    )
    (row,) = compare(model, rows[:1], rows[1:], scale=scale)
    value, error, _, lower, upper, *_, pvalue = reference_r.answers()["salaries"][scale]
    assert_allclose(list(row.values())[1:], [value, error, lower, upper, pvalue], rtol=1e-5)


def test_a_columns_splines_are_one_term_through_a_search():
    encode = make_column_transformer(
        (SplineTransformer(), ["x"]), (OneHotEncoder(), ["group"]), remainder="passthrough"
    )
    pipeline = make_pipeline(encode, st.TransformedRegressor(lmbda=0))
    table = anova(GridSearchCV(pipeline, {"transformedregressor__lmbda": [0]}).fit(X, Y))
    design = with_constant(encode.fit_transform(X).astype(float))
    full, reduced = (
        np.sum((np.log(Y) - x @ np.linalg.lstsq(x, np.log(Y), 1e-10)[0]) ** 2)
        for x in (design, design[:, 8:])
    )
    assert table["df"] == [6, 2, 1]
    assert table["statistic"][0] == pytest.approx((reduced / full - 1) * 190 / 6)


def test_a_column_that_has_no_test_is_blank_and_says_why():
    numbers = X[["x"]].assign(twin=2 * X["x"], other=np.sin(np.arange(200)))
    assert anova(st.TransformedRegressor().fit(numbers, Y))["pvalue"][:2] == [None, None]
    table = anova(make_pipeline(PCA(2), st.TransformedRegressor()).fit(numbers, Y))
    assert table["pvalue"] == [None] * 3 and "mixed with other columns" in table.notes[-1]
    with pytest.raises(ValueError, match="no columns"):
        anova(st.TransformedRegressor().fit(None, Y))


@pytest.mark.parametrize(
    "model",
    [
        st.TransformedRegressor(),
        st.BoxCoxQuantileRegressor(lambda_step=0.25),
        st.SmoothTransformedRegressor(interactions=None),
        st.TwoPartRegressor(),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("clustered", [False, True])
def test_a_real_effect_is_found_and_noise_is_not(model, clustered):
    found, cluster = [], np.arange(200) // 5
    for seed in range(25):
        (X, y), rng = frame(200, seed), np.random.default_rng([1, seed])
        X["noise"] = rng.choice(list("uvw"), 40)[cluster]
        y *= np.exp(0.3 * rng.normal(size=40)[cluster] * clustered)
        y *= rng.random(200) < 0.8 if isinstance(model, st.TwoPartRegressor) else 1
        found.append(anova(model.fit(X, y, clusters=cluster if clustered else None))["pvalue"])
    real, *_, noise = np.transpose(found)
    assert np.median(real) < 0.002 and 0.35 < noise.mean() < 0.8 and np.sum(noise < 0.05) < 5


def test_the_zeros_alone_can_show_an_effect():
    y = Y * (np.random.default_rng(0).random(200) < np.where(np.arange(200) % 2, 0.9, 0.4))
    table = anova(st.TwoPartRegressor().fit(X.assign(odd=np.arange(200) % 2), y))
    assert table["df"][-1] == 2 and table["pvalue"][-1] < 1e-6


def test_lr_test_and_residuals_through_a_pipeline():
    encode = make_column_transformer(
        (StandardScaler(), ["x"]), (OneHotEncoder(drop="first"), ["group"])
    )
    model = make_pipeline(encode, st.TransformedRegressor()).fit(X, Y)
    names = st.summary(model)["parameter"]
    test = st.lr_test(model, {names[2]: 0, names[3]: 0})
    direct = st.TransformedRegressor().fit(X[["x", "group"]], Y)
    assert test.pvalue == pytest.approx(direct.lr_test({"group": 0}).pvalue, rel=1e-4)
    assert_allclose(st.residuals(model, X, Y), direct.residuals(X[["x", "group"]], Y), atol=1e-6)
    with pytest.raises(ValueError, match=f"Unknown parameter 'age'.*{names[1]}"):
        st.lr_test(model, {"age": 0})


def test_a_factor_within_clusters_gets_hotellings_test():
    logs = np.random.default_rng(0).normal(size=(12, 4)) * [1, 2, 1, 3] + [0, 1, 0, 1]
    X = pd.DataFrame({"dose": list("abcd") * 12})
    model = st.TransformedRegressor(lmbda=0)
    model.fit(X, np.exp(logs.ravel()), clusters=np.arange(12).repeat(4))
    changes = np.diff(logs)
    t2 = 12 * changes.mean(axis=0) @ np.linalg.solve(np.cov(changes.T), changes.mean(axis=0))
    assert_allclose(anova(model)["pvalue"], stats.f.sf(t2 * 9 / 33, 3, 9), rtol=1e-6)
