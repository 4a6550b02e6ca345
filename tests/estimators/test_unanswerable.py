"""Questions that the data cannot answer, and answers that rounding must not spoil."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from sklearn.base import clone

import sktransreg as st
from sktransreg.exceptions import ExtrapolationWarning

from ..helpers import holds, skewed, warnings_from

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
QUANTILE = st.BoxCoxQuantileRegressor(lambda_step=0.1)
every = pytest.mark.parametrize(
    "model", [st.TransformedRegressor(), st.GeneralTransformedRegressor(), QUANTILE], ids=repr
)
X, Y = skewed(150, sigma=0.1)
LEVEL = np.arange(150) % 3
# The training rows, and a row that breaks a relation which holds in all of them.
RELATIONS = {
    "new category": (np.hstack([X, np.eye(3)[LEVEL]]), [1, 1, 0, 0, 0]),
    "empty dummy": (np.hstack([X, np.zeros((150, 1))]), [1, 1, 1e-9]),
    "constant": (np.hstack([X, np.full((150, 1), 2020.0)]), [1, 1, 2021]),
    "sum": (np.column_stack([X, 1e6 * X.sum(axis=1)]), [1, 1, 2.1e6]),
}


@every
@pytest.mark.parametrize("relation", RELATIONS)
def test_a_row_outside_the_span(model, relation):
    design, row = RELATIONS[relation]
    rows, model = np.vstack([design[0], row]), clone(model).fit(design, Y)
    assert not warnings_from(model.predict_interval, design)[1]
    results = []
    for call in (model.predict, model.predict_interval, model.predict_observation_interval):
        with pytest.warns(ExtrapolationWarning, match=r"nothing about 1 of 2 rows \(1\)"):
            results.append(call(rows))
    assert_allclose(results[1], [model.predict_interval(design[:1])[0], [0, np.inf]])
    assert np.ptp(np.log(results[2][1])) > 3 * np.ptp(np.log(results[2][0]))


def test_a_new_level_of_a_variance_column_is_outside_too():
    design, row = RELATIONS["new category"]
    options = {"variance": "exponential", "variance_features": [2, 3, 4], "mean_features": [0, 1]}
    model = st.TransformedRegressor(**options).fit(design, Y)
    for call in (model.predict_interval, model.predict_mean, lambda X: model.predict_cdf(X, 1)):
        with pytest.warns(ExtrapolationWarning, match="nothing about this row"):
            call([row])


@every
def test_an_open_coefficient_has_no_error_or_test(model):
    frame = pd.DataFrame(RELATIONS["new category"][0], columns=[*"xzabc"])
    model = clone(model).fit(frame, Y)
    with pytest.warns(ExtrapolationWarning, match="'intercept', 'a', 'b', 'c' undetermined"):
        table, limits = model.summary(), model.conf_int()
    is_open = [True, False, False, True, True, True]
    for column in ("se", "se given lambda", "p given lambda"):
        assert [cell is None for cell in table[column][:6]] == is_open
    assert list(np.isinf(limits[:6]).all(axis=1)) == is_open
    assert_allclose(limits[1:3], clone(model).fit(frame.drop(columns="c"), Y).conf_int()[1:3], 1e-4)
    with pytest.warns(ExtrapolationWarning, match="'a', 'b', 'c' undetermined"):
        model.marginal_effects(frame)


@pytest.mark.parametrize("method", ["robust", "delta", "bootstrap"])
def test_a_quantile_beyond_the_sample(method):
    model = clone(QUANTILE).set_params(quantile=0.001, n_resamples=39).fit(X, Y)
    with pytest.warns(ExtrapolationWarning, match="beyond the data"):
        model.predict_interval(X[:1], method=method)
    with pytest.warns(ExtrapolationWarning, match="beyond a sample of 150"):
        model.predict(X[:1])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("family", ["box-cox", "dual-power", "yeo-johnson"])
@pytest.mark.parametrize("unit", [1.0, 0.1, 1e7])
def test_a_quantile_that_is_a_tied_y_equals_it(family, unit):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(400, 1)), unit * rng.choice([1, 3, 7], 400, p=[0.3, 0.4, 0.3])
    model = st.TransformedQuantileRegressor(family, lambda_step=0.25).fit(x, y)
    assert_array_equal(
        model.predict_quantiles(x, [0.1, 0.5, 0.9]), [unit * np.array([1, 3, 7])] * 400
    )
    assert holds(model.predict_interval(x), 3 * unit).all()
    assert holds(model.predict_observation_interval(x, 0.1), y).all()


@pytest.mark.parametrize(("family", "sign"), [("box-cox", 1), ("dual-power", 1), ("modulus", -1)])
def test_an_outliers_size_does_not_move_the_quantile_model(family, sign):
    fits = [
        st.TransformedQuantileRegressor(family, lambda_step=0.02).fit(
            X, np.append(sign * size, Y[1:])
        )
        for size in (1e3, 1e12, 1e20)
    ]
    assert len({fit.lambda_ for fit in fits}) == 1
    assert_allclose(fits[2].predict(X), fits[0].predict(X))
    assert np.isfinite(fits[2].predict_interval(X)).all()


def test_highs_survives_an_outlier():
    y = np.append(1e14, Y[1:])
    fast, slow = (
        clone(QUANTILE).set_params(solver=s, lambda_step=0.5).fit(X, y) for s in ("auto", "highs")
    )
    assert_allclose(slow.predict(X), fast.predict(X), rtol=1e-6)


@every
@pytest.mark.parametrize("unit", [1.0, 1e5, 1e13])
def test_the_coefficients_reproduce_predict_or_the_fit_warns(model, unit):
    model, caught = warnings_from(clone(model).set_params(lmbda=-1.2).fit, X, unit * (20 + Y))
    by_hand = special.inv_boxcox(model.intercept_ + X @ model.coef_, -1.2)
    warned = any("by hand" in str(one.message) for one in caught)
    assert warned == (unit > 1e10) != np.allclose(by_hand, model.predict(X), rtol=1e-3)


@every
@pytest.mark.filterwarnings("ignore:.*by hand")
@pytest.mark.parametrize("units", [[1e-170, 1], [1e200, 1e-250]])
def test_extreme_units_of_x(model, units):
    found = clone(model).fit(X * units, Y).predict_interval(X * units)
    assert_allclose(found, clone(model).fit(X, Y).predict_interval(X), rtol=1e-5)
