"""Text and category columns, and one sample."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sktransreg as st
from sktransreg.exceptions import ExtrapolationWarning

from ..helpers import frame, warnings_from

pytestmark = pytest.mark.filterwarnings("error", "ignore::sktransreg.exceptions.MisfitWarning")
MODELS = {
    "normal": st.TransformedRegressor(),
    "variance": st.TransformedRegressor(variance="exponential", variance_features=None),
    "general": st.GeneralTransformedRegressor(lmbda=0, errors="logistic"),
    "quantile": st.TransformedQuantileRegressor(lmbda=0),
    "two-part": st.TwoPartRegressor(),
}
X, Y = frame(300)


@pytest.fixture(params=MODELS)
def model(request):
    return clone(MODELS[request.param])


def answers(model, X, **options):
    model = clone(model).fit(X, Y, **options)
    return np.column_stack([model.predict(X), model.predict_interval(X, 0.7)])


@pytest.mark.parametrize(
    "held",
    [
        lambda X: X,
        lambda X: X.astype({"group": "category"}),
        lambda X: X.astype({"group": "string", "flag": "boolean"}),
        lambda X: X.assign(group=pd.Categorical(X["group"].map({"a": 1, "b": 2, "c": 30}))),
        lambda X: X.assign(group=pd.cut(X["group"].map({"a": 1, "b": 2, "c": 3}), 3)),
        lambda X: X.assign(group=X["group"].replace("c", None)),
        lambda X: pl.DataFrame(X.to_dict("list")),
        lambda X: pl.DataFrame(X.to_dict("list")).cast({"group": pl.Categorical}),
        lambda X: pl.DataFrame(X.to_dict("list")).cast({"group": pl.Enum(["a", "b", "z", "c"])}),
    ],
)
def test_a_category_equals_its_dummies(model, held):
    dummies = pd.get_dummies(X, drop_first=True)[["x", "group_b", "group_c", "flag"]]
    assert_allclose(answers(model, held(X)), answers(model, dummies), rtol=1e-6)


def test_coefficients_are_named_by_level_in_the_declared_order():
    ordered = X.assign(group=pd.Categorical(X["group"].replace("b", None), ["c", "unused", "a"]))
    model = st.TransformedRegressor(lmbda=0).fit(ordered, Y)
    assert list(model.parameter_names_[1:5]) == ["x", "group[a]", "group[missing]", "flag"]
    assert model.summary(feature_names=list("uvw"))["parameter"][2] == "v[a]"
    cells = st.TransformedRegressor(lmbda=0, fit_intercept=False).fit(X[["group"]], Y)
    assert_allclose(cells.coef_, np.log(Y).groupby(X["group"]).mean())
    spread = st.TransformedRegressor(variance="exponential", variance_features=["group"]).fit(X, Y)
    assert list(spread.parameter_names_[-3:-1]) == ["gamma[group[b]]", "gamma[group[c]]"]


def test_new_rows_are_read_by_the_levels_of_the_fit(model):
    model.fit(X.astype({"group": "category"}), Y)
    own = X["group"] == "c"
    for rows in (
        X[own],
        X[own].astype({"group": "category"}),
        pl.DataFrame(X[own].to_dict("list")),
    ):
        assert_allclose(pickle.loads(pickle.dumps(model)).predict(rows), model.predict(X)[own])
    limits, caught = warnings_from(model.predict_interval, X[:2].assign(group=["a", "new"]))
    assert {w.category for w in caught} == {ExtrapolationWarning}
    assert np.isfinite(limits[0]).all() and limits[1].tolist() == [0, np.inf]


def test_a_level_of_no_weight_is_absent(model):
    kept = (X["group"] != "a").to_numpy()
    weighted = clone(model).fit(X, Y, sample_weight=2.0 * kept).predict_interval(X[kept])
    assert_allclose(weighted, model.fit(X[kept], Y[kept], 2.0).predict_interval(X[kept]), rtol=1e-6)


def test_text_that_is_no_category_is_named(model):
    spelled = X.assign(x=[f"{1000 + 400 * x:,.0f}" for x in X["x"]])
    with pytest.raises(ValueError, match="column 'x'.*separators"):
        model.fit(spelled, Y)
    with pytest.raises(ValueError, match="'id' has 300 levels"):
        model.fit(X.assign(id=[f"row {i}" for i in range(300)]), Y)
    with pytest.warns(UserWarning, match="'x' is text that spells numbers"):
        assert_allclose(answers(model, X.astype({"x": str})), answers(model, X), rtol=1e-6)
    with pytest.warns(UserWarning, match="'group' is text that looks like numbers.*'<0.5'"):
        model.fit(X.assign(group=X["group"].map({"a": "<0.5", "b": "1", "c": "2"})), Y)
    with pytest.raises(ValueError, match="NaN.*column 'x'.*SmoothTransformedRegressor"):
        model.fit(X.assign(x=X["x"].mask(X.index == 4)), Y)
    with pytest.raises(ValueError, match="holds text.*data frame"):
        model.fit(X.to_numpy(), Y)


def test_the_two_part_classifier_takes_the_frame():
    model = st.TwoPartRegressor().fit(X, Y * (np.arange(300) % 3 > 0))
    assert_allclose(model.classifier_.predict_proba(X)[:, 0], model.predict_cdf(X, 0))
    assert model.summary()["parameter"][-2] == "positive[group[c]]"


def test_one_sample_is_a_column_of_ones(model):
    ones, sample = np.ones((300, 1)), clone(model).fit(None, Y)
    model.fit(ones, Y)
    assert_allclose(sample.predict_interval(None, 0.8), model.predict_interval([[1]], 0.8), 1e-6)
    assert_allclose(sample.residuals(None, Y), model.residuals(ones, Y), atol=1e-6)
    assert sample.score(None, Y) == pytest.approx(model.score(ones, Y), abs=1e-6)
    assert "intercept" in repr(sample.summary())
    with pytest.raises(ValueError, match="one sample, so X must be None"):
        sample.predict(ones)
    with pytest.raises(ValueError, match="X cannot be None"):
        model.predict(None)


def test_a_missing_value_in_a_nullable_array_is_named():
    with pytest.raises(ValueError, match="right contains NaN.*row 1"):
        st.censored([1.0, 2.0, 3.0], right=pd.array([True, None, False]))
    with pytest.raises(ValueError, match="y contains NaN.*row 2"):
        st.TransformedRegressor().fit(None, pd.array([1, 2, None, 4.5]))
