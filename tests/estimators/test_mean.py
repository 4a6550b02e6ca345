"""Regressors that predict the mean."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import StackingRegressor
from sklearn.linear_model import PoissonRegressor
from sklearn.model_selection import GridSearchCV

import sktransreg as st
from sktransreg.inspection import average_effects, compare, contributions, estimate
from sktransreg.model_selection import cross_val_coverage

from ..helpers import skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def claims(n=1500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"risk": rng.uniform(-1, 1, n), "noise": rng.normal(size=n)})
    rate = np.exp(-2 + X["risk"])
    return X, rng.poisson(rate), rate


@pytest.mark.parametrize(
    "kind",
    [
        st.SmoothTransformedRegressor,
        st.TransformedRegressor,
        st.GeneralTransformedRegressor,
        st.TwoPartRegressor,
        st.CompetingRisksRegressor,
    ],
)
def test_every_default_is_the_mean(kind):
    X, y = skewed()
    model, median = kind(quantile="mean").fit(X, y), kind().fit(X, y)
    expected = estimate(median, X, "mean").to_frame()
    assert_allclose(model.predict(X), median.predict_mean(X))
    assert_allclose(model.predict_interval(X), expected[["lower", "upper"]])
    assert_allclose(median.predict(X, quantile="mean"), model.predict(X))
    assert_allclose(model.predict(X, quantile=0.5), median.predict(X))
    assert_allclose(estimate(model, X)["estimate"], expected["estimate"])
    assert_allclose(estimate(model, X, at=0.9)["estimate"], median.predict(X, 0.9))
    assert_allclose(estimate(model, X, "quantile")["estimate"], median.predict(X))
    assert "mean" in average_effects(model, X, features=[0]).title
    (change,) = compare(median, X + 0.1, X, "mean", average=True)
    assert model.predict_difference(X + 0.1, X).estimate == pytest.approx(change["estimate"], 0.01)
    (parts,) = contributions(model, X[:1], X[:5])
    assert sum(parts.values()) == pytest.approx(expected["estimate"][0])


def test_a_search_and_a_stack_tune_a_tariff():
    X, y, rate = claims()
    model = st.SmoothTransformedRegressor(quantile="mean", interactions=None)
    grid = {"monotonic_cst": [{"risk": -1}, None]}
    search = GridSearchCV(model, grid, scoring="neg_mean_poisson_deviance", cv=2).fit(X, y)
    assert search.best_params_ == {"monotonic_cst": None}
    assert not search.best_estimator_.predict(X, quantile=0.5).any()
    stack = StackingRegressor([("smooth", model)], PoissonRegressor(alpha=0), cv=2).fit(X, y)
    for fitted in (search, stack):
        assert np.corrcoef(fitted.predict(X), rate)[0, 1] > 0.9
        assert fitted.predict(X).mean() == pytest.approx(y.mean(), rel=0.1)


def test_what_needs_a_quantile_says_so_or_takes_the_median():
    X, y = skewed()
    with pytest.raises(ValueError, match="has no mean"):
        st.BoxCoxQuantileRegressor(quantile="mean").fit(X, y)
    with pytest.raises(ValueError, match="'mean'; got 'median'"):
        st.TransformedRegressor(quantile="median").fit(X, y)
    model = st.TransformedRegressor(quantile="mean").fit(X, y)
    with pytest.raises(ValueError, match="Give a level"):
        model.marginal_effects(X)
    assert cross_val_coverage(model, X, y, cv=2).quantile == 0.5
