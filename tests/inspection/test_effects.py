"""Average effects, and reports through a pipeline."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    KBinsDiscretizer,
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
)

import sktransreg as st
from sktransreg.exceptions import ExtrapolationWarning
from sktransreg.inspection import average_effects

from ..helpers import jacobian, skewed

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "town": pd.Categorical(RNG.choice(["z", "a", "<m>"], 300), ["z", "a", "<m>"]),
        "years": RNG.integers(0, 30, 300),
        "size": RNG.uniform(1, 3, 300),
        "union": RNG.random(300) < 0.4,
        "code": RNG.choice([10, 20], 300),
    },
    index=RNG.permutation(300),
)
Y = np.exp(
    0.1 * FRAME.years
    - 0.002 * FRAME.years**2
    + FRAME["size"] / 3
    + 0.2 * FRAME.union
    + 0.3 * (FRAME.town == "a")
    + FRAME.code / 50
    + RNG.normal(0, 0.2, 300)
)


def pipeline(model):
    encode = make_column_transformer(
        (OneHotEncoder(drop="first", handle_unknown="error"), ["town", "code"]),
        (PolynomialFeatures(2, include_bias=False), ["years"]),
        (SplineTransformer(n_knots=3, include_bias=False, extrapolation="continue"), ["size"]),
        remainder="passthrough",
    )
    return make_pipeline(encode, clone(model))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "model",
    [
        st.TransformedRegressor(variance="exponential"),
        st.GeneralTransformedRegressor(lmbda=0.1, errors="logistic"),
        st.TransformedQuantileRegressor(lambda_step=0.1),
        st.TwoPartRegressor(),
    ],
    ids=repr,
)
def test_effects_equal_differences_of_predict(model):
    fitted = pipeline(model).fit(FRAME, Y)

    def mean(p, **columns):
        return fitted.predict(FRAME.assign(**columns), quantile=p).mean()

    def slope(p, name):
        return (
            mean(p, **{name: FRAME[name] + 1e-4}) - mean(p, **{name: FRAME[name] - 1e-4})
        ) / 2e-4

    table = average_effects(fitted, FRAME, [0.3, 0.8])
    assert list(table.columns) == [
        "feature",
        "contrast",
        "quantile",
        "estimate",
        "se",
        "lower",
        "upper",
        "equal_p",
        "pvalue",
    ]
    assert table["contrast"][::2] == [
        "a vs z",
        "<m> vs z",
        "slope",
        "slope",
        "True vs False",
        "20 vs 10",
    ]
    for i, p in enumerate((0.3, 0.8)):
        expected = [mean(p, town=town) - mean(p, town="z") for town in ("a", "<m>")]
        expected += [
            slope(p, "years"),
            slope(p, "size"),
            mean(p, union=True) - mean(p, union=False),
            mean(p, code=20) - mean(p, code=10),
        ]
        assert_allclose(table["estimate"][i::2], expected, rtol=1e-4)
    assert "<m>" not in table._repr_html_()


@pytest.mark.parametrize("clusters", [None, np.arange(80) // 4], ids=["rows", "clusters"])
def test_the_error_is_the_delta_methods(clusters):
    X, y = skewed()
    model, weights = (
        st.GeneralTransformedRegressor("dual-power").fit(X, y, clusters=clusters),
        X[:, 1],
    )

    def effect(parameters):
        intercept, *slopes, lmbda, sigma = parameters
        z = intercept + X @ slopes + sigma * 1.2815515655
        return np.average(
            slopes[0] * np.exp(np.arcsinh(lmbda * z) / lmbda) / np.hypot(1, lmbda * z),
            weights=weights,
        )

    (row,) = average_effects(model, X, 0.9, features=[0], sample_weight=weights, population=False)
    gradient = jacobian(effect, model.parameters_)
    assert_allclose(
        [row["estimate"], row["se"]],
        [effect(model.parameters_), (gradient @ model.covariance_ @ gradient) ** 0.5],
        1e-4,
    )


def test_any_container_gives_the_same_effects():
    X, y = skewed()
    X[:, 1] = X[:, 1] > 2
    expected = average_effects(st.TransformedRegressor().fit(X, y), X)
    assert expected["contrast"] == ["slope", "1 vs 0"]
    for data in (X.tolist(), sparse.csr_array(X), pl.DataFrame(X, orient="row"), pd.DataFrame(X)):
        assert_allclose(
            average_effects(st.TransformedRegressor().fit(data, y), data)["se"], expected["se"]
        )


@pytest.mark.filterwarnings("ignore::sktransreg.exceptions.MisfitWarning", "ignore::FutureWarning")
def test_an_effect_that_is_not_determined_is_blank():
    twice = FRAME[["size", "years"]].assign(months=12 * FRAME.years)
    with pytest.warns(ExtrapolationWarning, match="'years', 'months' is constant or collinear"):
        table = average_effects(st.TransformedRegressor().fit(twice, Y), twice)
    assert [x is None for x in table["estimate"]] == [False, True, True]
    binned = make_pipeline(
        KBinsDiscretizer(3, encode="ordinal", strategy="uniform"), st.TransformedRegressor()
    )
    with pytest.warns(ExtrapolationWarning, match="cut into steps"):
        average_effects(binned.fit(FRAME[["size"]], Y), FRAME[["size"]])


def test_reports_reach_through_a_search_with_real_names():
    search = GridSearchCV(
        pipeline(st.TransformedRegressor()), {"transformedregressor__lmbda": [None]}, cv=2
    ).fit(FRAME, Y)
    encode, model = search.best_estimator_
    assert st.summary(search)["parameter"][1:-2] == list(encode.get_feature_names_out())
    assert st.diagnose(search)["pvalue"] == model.diagnose()["pvalue"]
    assert_allclose(st.predict_mean(search, FRAME), model.predict_mean(encode.transform(FRAME)))
    assert_allclose(st.predict_cdf(search, FRAME, search.predict(FRAME)), 0.5)


def test_the_summary_keeps_a_p_value_beside_the_limits_that_agree_with_it():
    table = st.TransformedRegressor().fit(*skewed(3000, sigma=0.1)).summary()
    given, overall = repr(table).split("Does a column matter?")[1].split("Allowing for lambda")
    assert "<1e-300" in given and "1e-300" not in overall
    assert min(table["p given lambda"][:3]) > 0
    assert f"{table['lower 95% given lambda'][1]:.5g}" in given
    assert table._repr_html_().count("<table>") == 2


def test_the_effect_display_draws_the_table():
    fitted = pipeline(st.TransformedRegressor()).fit(FRAME, Y)
    display = st.plotting.EffectDisplay.from_estimator(
        fitted, FRAME, [0.2, 0.8], features=["town", "years"]
    )
    assert [ax.get_title() for ax in display.axes_] == ["town", "years"]
    assert_allclose(
        [line.get_ydata() for line in display.lines_],
        np.reshape(display.effects["estimate"], (3, 2)),
    )
