"""Coverage checks and the comparison of families."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special, stats
from sklearn import model_selection as splitters
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sktransreg import BoxCoxQuantileRegressor, GeneralTransformedRegressor, TransformedRegressor
from sktransreg.metrics import interval_score
from sktransreg.model_selection import (
    compare_transformations,
    cross_val_coverage,
    simulate_coverage,
)

from ..helpers import skewed

X, Y = skewed(100)


def test_a_right_model_covers():
    result = cross_val_coverage(TransformedRegressor(), *skewed(4000), alpha=0.1, quantile=0.8)
    assert (result.coverage, result.hit_rate) == pytest.approx((0.9, 0.8), abs=0.01)
    assert_allclose(result.bins["coverage"], 0.9, atol=0.03)
    assert result.problems == []
    expected = stats.binomtest(round(4000 * result.coverage), 4000).proportion_ci()
    assert_allclose(result.coverage_interval, expected)


@pytest.mark.filterwarnings("ignore:.*beyond the range")
def test_a_wrong_model_is_flagged_though_its_overall_coverage_is_right():
    result = cross_val_coverage(TransformedRegressor(lmbda=1), *skewed(4000, lmbda=0.1), alpha=0.1)
    assert result.coverage > 0.89
    assert result.bins["coverage"][-1] < 0.75
    assert f"from {result.bins['from'][-1]:.4g} to" in result.problems[-1]


@pytest.mark.parametrize(
    "container", [np.array, np.ndarray.tolist, pd.DataFrame, pl.DataFrame, sparse.coo_matrix]
)
def test_it_equals_a_loop_over_the_folds(container):
    cv, expected = splitters.KFold(4, shuffle=True, random_state=0), np.empty((100, 2))
    weights, shares = 1 + np.arange(100) % 3, []
    for train, test in cv.split(X):
        model = TransformedRegressor().fit(X[train], Y[train], weights[train])
        lower, upper = model.predict_observation_interval(X[test], 0.2).T
        expected[test] = np.column_stack([lower, upper])
        shares.append(np.mean((lower <= Y[test]) & (Y[test] <= upper)))
    params = {"sample_weight": weights.tolist()}
    result = cross_val_coverage(TransformedRegressor(), container(X), Y, 0.2, cv=cv, params=params)
    assert_allclose(result.intervals, expected)
    assert_allclose(result.fold_coverage, shares)
    assert result.mean_width == pytest.approx(np.diff(expected).mean())
    assert result.interval_score == pytest.approx(interval_score(Y, expected, 0.2))


def test_groups_and_other_splitters():
    model, groups = make_pipeline(StandardScaler(), TransformedRegressor()), np.arange(100) % 10
    found = cross_val_coverage(model, X, Y, groups=groups, n_jobs=2)
    expected = cross_val_coverage(model, X, Y, groups=groups, cv=splitters.GroupKFold(5))
    assert_allclose(found.intervals, expected.intervals)
    forward = cross_val_coverage(model, X, Y, cv=splitters.TimeSeriesSplit(4))
    assert_array_equal(forward.rows, np.arange(20, 100))
    repeated = cross_val_coverage(
        model, X, Y, cv=splitters.RepeatedKFold(n_repeats=4, random_state=0)
    )
    assert repeated.intervals.shape == (400, 2)
    assert np.diff(repeated.coverage_interval) > 0.8 * np.diff(found.coverage_interval)


@pytest.mark.slow
def test_simulation_shows_the_plug_in_failing_on_yang_and_tse_design():
    x = 100 * np.arange(1, 16)[:, None] / 15
    y = special.inv_boxcox(5 + x[:, 0] + np.random.default_rng(0).standard_normal(15), 0.1)
    model = TransformedRegressor().fit(x, y)
    result = simulate_coverage(
        model, x, [[0.0], [50.0]], quantile=0.05, n_repeats=600, random_state=0
    )
    assert result.coverage["plugin"][0] < 0.8
    assert_allclose(result.coverage["small-sample"], 0.95, atol=0.025)
    assert_allclose(result.truth, model.predict([[0.0], [50.0]], 0.05))
    assert result.table["plugin"] == list(result.coverage["plugin"])


@pytest.mark.parametrize(
    "model", [GeneralTransformedRegressor(), BoxCoxQuantileRegressor(lambda_step=0.1)], ids=repr
)
@pytest.mark.slow(keep=1)
def test_simulation_through_a_pipeline_at_any_n_jobs(model):
    pipeline = make_pipeline(StandardScaler(), model).fit(X, Y)
    serial, parallel = (
        simulate_coverage(pipeline, X, X[:8], n_repeats=30, n_jobs=jobs, random_state=0)
        for jobs in (None, 2)
    )
    assert_array_equal(serial.coverage["delta"], parallel.coverage["delta"])
    assert serial.coverage["delta"].mean() > 0.85


def test_simulation_refuses_a_wrong_method_at_once():
    with pytest.raises(ValueError, match="does not apply"):
        simulate_coverage(TransformedRegressor().fit(X, Y), X, X[:1], methods=["exact"])


def test_comparison_ranks_by_aic_and_explains_exclusions():
    table = compare_transformations(X, Y)
    *ranked, excluded = table
    assert len(table) == 8
    assert (excluded["transformation"], excluded["aic"]) == ("folded-power", None)
    assert "0 < y < 1" in excluded["note"]
    assert [row["aic"] for row in ranked] == sorted(row["aic"] for row in ranked)
    for row in ranked:
        model = TransformedRegressor(row["transformation"]).fit(X, Y)
        expected = [model.aic_, model.lambda_, *model.lambda_interval()]
        assert_allclose([row[name] for name in ("aic", "lambda", "lower", "upper")], expected)


def test_comparison_checks_the_residuals():
    rng = np.random.default_rng(0)
    X, y = skewed(1000)
    heavy = np.exp(X[:, 0] + 0.1 * rng.standard_t(3, 1000))
    (tails,) = compare_transformations(X, heavy, ["box-cox"])
    held = make_pipeline(StandardScaler(), TransformedRegressor(lmbda=1))
    (spread,) = compare_transformations(X, y, ["box-cox"], estimator=held)
    right = [compare_transformations(*skewed(200, seed=i), "box-cox") for i in range(60)]
    for name in ("normality_p", "variance_p"):
        assert np.mean([table[name][0] < 0.05 for table in right]) <= 0.1
    assert max(tails["normality_p"], spread["variance_p"]) < 1e-3


def test_comparison_raises_for_bad_data():
    with pytest.raises(ValueError, match="NaN"):
        compare_transformations(X * np.nan, Y)
