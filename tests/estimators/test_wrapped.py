"""The estimators inside scikit-learn's wrappers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import KernelPCA
from sklearn.exceptions import NotFittedError
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import (
    GridSearchCV,
    HalvingGridSearchCV,
    RandomizedSearchCV,
    cross_validate,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sktransreg as st
from sktransreg.metrics import make_interval_scorer

from ..helpers import skewed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # The variance is not as stated.
X, Y = skewed(120, gamma=0.5)
WEIGHTS = np.random.default_rng(0).integers(1, 4, 120)
FRAME = pd.DataFrame({"age": X[:, 0], "size": X[:, 1], "town": np.tile(list("abc"), 40)})
BOUNDS = [(0.0, 0.1), (0.0, 1.0)]
REGRESSORS = [
    st.TransformedRegressor(),
    st.GeneralTransformedRegressor(),
    st.BoxCoxQuantileRegressor(lambda_step=0.05),
]


def encoder(**options):
    return make_column_transformer(
        (StandardScaler(), ["age", "size"]), (OneHotEncoder(**options), ["town"])
    )


def assert_reaches(wrapped, rows, final, encoded):
    assert_array_equal(
        st.predict_interval(wrapped, rows, 0.8, 0.1, "delta", "upper"),
        final.predict_interval(encoded, 0.8, 0.1, "delta", "upper"),
    )
    assert_array_equal(
        st.predict_observation_interval(wrapped, rows, 0.2),
        final.predict_observation_interval(encoded, 0.2),
    )
    assert_array_equal(
        st.predict_quantiles(wrapped, rows, [0.1, 0.9]),
        final.predict_quantiles(encoded, [0.1, 0.9]),
    )


@pytest.mark.parametrize("regressor", REGRESSORS, ids=repr)
@pytest.mark.slow(keep=1)
def test_regressors_in_a_parallel_search(regressor):
    pipeline = Pipeline([("encode", encoder()), ("skip", "passthrough"), ("model", regressor)])
    grid = {"model__lambda_bounds": BOUNDS}
    if hasattr(regressor, "transformation"):
        grid["model__transformation"] = ["box-cox", st.families.DualPower()]
    scorer = make_interval_scorer(alpha=0.2)
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=3, n_jobs=2, error_score="raise")
    best = search.fit(FRAME, Y).best_estimator_
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    assert_reaches(pickle.loads(pickle.dumps(search)), FRAME, best[-1], best[0].transform(FRAME))
    scoring = {"r2": "r2", "coverage": make_interval_scorer("coverage", 0.2)}
    scores = cross_validate(pipeline, FRAME, Y, scoring=scoring, error_score="raise")
    assert scores["test_coverage"].mean() == pytest.approx(0.8, abs=0.12)


@pytest.mark.parametrize(
    "transformer", [st.BoxCoxTransformer(), st.DualPowerTransformer()], ids=repr
)
def test_transformers_in_a_parallel_search(transformer):
    pipeline = Pipeline([("power", transformer), ("model", st.TransformedRegressor())])
    search = GridSearchCV(pipeline, {"power__lambda_bounds": BOUNDS}, n_jobs=2, error_score="raise")
    best = search.fit(X, Y).best_estimator_
    assert search.best_params_ == {"power__lambda_bounds": BOUNDS[1]}
    assert_reaches(search, X, best[-1], best[0].transform(X))
    assert cross_validate(pipeline, X, Y, error_score="raise")["test_score"].min() > 0


def test_wrappers_nest_in_any_order():
    inner = make_pipeline(StandardScaler(), st.TransformedRegressor())
    search = RandomizedSearchCV(inner, {"transformedregressor__lmbda": [0, 0.3]}, n_iter=2)
    nested = make_pipeline(encoder(), search).fit(FRAME, Y)
    best = nested[-1].best_estimator_
    encoded = best[0].transform(nested[0].transform(FRAME))
    assert_reaches(
        make_pipeline(FrozenEstimator(FrozenEstimator(nested))), FRAME, best[-1], encoded
    )
    halving = HalvingGridSearchCV(st.TransformedRegressor(), {"lmbda": [0, 0.3]}).fit(X, Y)
    assert_reaches(FrozenEstimator(halving), X, halving.best_estimator_, X)


def test_column_names_survive_a_column_transformer():
    by_name, by_position = (
        make_pipeline(
            encoder(sparse_output=False).set_output(transform="pandas"),
            st.TransformedRegressor(variance="exponential", variance_features=[column]),
        ).fit(FRAME, Y)
        for column in ("age", 0)
    )
    assert_array_equal(st.predict_interval(by_name, FRAME), st.predict_interval(by_position, FRAME))
    assert "gamma[standardscaler__age]" in by_name[-1].parameter_names_


@pytest.mark.parametrize("regressor", REGRESSORS, ids=repr)
def test_metadata_routing(regressor):
    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            clone(regressor).set_fit_request(sample_weight=True).set_predict_request(quantile=True)
        )
        pipeline = make_pipeline(st.BoxCoxTransformer().set_fit_request(sample_weight=True), model)
        found = pipeline.fit(X, Y, sample_weight=WEIGHTS).predict(X, quantile=0.8)
        scorer = make_interval_scorer(alpha=0.2).set_score_request(sample_weight=True)
        split = [(np.arange(120), np.arange(120))]
        scores = cross_validate(
            pipeline, X, Y, scoring=scorer, cv=split, params={"sample_weight": WEIGHTS}
        )
    repeated = X.repeat(WEIGHTS, axis=0), Y.repeat(WEIGHTS)
    expected = make_pipeline(st.BoxCoxTransformer(), clone(regressor)).fit(*repeated)
    assert_allclose(found, expected.predict(X, quantile=0.8), rtol=1e-5)
    assert scores["test_score"][0] == pytest.approx(scorer(expected, *repeated), rel=1e-5)


@pytest.mark.skipif(sklearn.__version__.startswith("1.6."), reason="1.6 gives no scorer weights")
def test_weights_reach_a_dict_of_scorers_without_routing():
    scoring = {"score": make_interval_scorer(), "coverage": make_interval_scorer("coverage")}
    search = GridSearchCV(
        st.TransformedRegressor(), {"lmbda": [1, 0.3]}, scoring=scoring, refit="score"
    )
    split = [(np.arange(60), np.arange(60, 120))]
    found = search.set_params(cv=split).fit(X, Y, sample_weight=WEIGHTS).cv_results_
    model = st.TransformedRegressor(lmbda=1).fit(X[:60], Y[:60], WEIGHTS[:60])
    for name, scorer in scoring.items():
        weighted = scorer(model, X[60:], Y[60:], WEIGHTS[60:])
        assert weighted != pytest.approx(scorer(model, X[60:], Y[60:]))
        assert found[f"mean_test_{name}"][0] == pytest.approx(weighted)


class Shift(BaseEstimator):
    def fit(self, X, y=None):
        self.fitted_ = True
        return self

    def transform(self, X, offset=0.0):
        return X + offset


class Doubling(Pipeline):
    def predict(self, X):
        return super().predict(2 * X)


def test_whatever_predict_does_on_the_way_is_done():
    with sklearn.config_context(enable_metadata_routing=True):
        inner = make_pipeline(Shift().set_transform_request(offset=True), st.TransformedRegressor())
        outer = make_pipeline(FunctionTransformer(), inner).fit(X, Y)
        found = st.predict_interval(outer, X, offset=1.0)
    assert_array_equal(found, inner[-1].predict_interval(X + 1))
    assert_reaches(Doubling(inner.steps), X, inner[-1], 2 * X)
    assert "predict" not in vars(inner[-1])
    with pytest.raises(TypeError, match="offset"):
        st.predict_interval(inner[-1], X, offset=1.0)


def test_a_precomputed_kernel_is_cut_both_ways():
    kernel = make_pipeline(KernelPCA(2, kernel="precomputed"), st.TransformedRegressor())
    found = st.model_selection.cross_val_coverage(kernel, X @ X.T, Y)
    expected = st.model_selection.cross_val_coverage(st.TransformedRegressor(), X, Y)
    assert_allclose(found.intervals, expected.intervals, rtol=1e-6)


def test_families_are_compared_through_any_wrapper():
    compare, names = st.model_selection.compare_transformations, ["box-cox", "manly"]
    pipeline = Pipeline(
        [("transformation", StandardScaler()), ("model", st.TransformedRegressor())]
    )
    search = GridSearchCV(pipeline, {"transformation__with_mean": [True, False]}, cv=2)
    assert_allclose(compare(X, Y, names, estimator=search)["aic"], compare(X, Y, names)["aic"])
    with pytest.raises(ValueError, match="search chooses 'model__transformation'"):
        compare(X, Y, names, estimator=GridSearchCV(pipeline, {"model__transformation": names}))


def test_errors():
    search = GridSearchCV(st.TransformedRegressor(), {"lmbda": [0]}, refit=False)
    for unfitted in (search, make_pipeline(StandardScaler(), st.TransformedRegressor())):
        with pytest.raises(NotFittedError):
            st.predict_interval(unfitted, X)
    with pytest.raises(ValueError, match="refit=True"):
        st.predict_interval(search.fit(X, Y), X)
    with pytest.raises(TypeError, match="LinearRegression has no predict_interval"):
        st.predict_interval(make_pipeline(LinearRegression()).fit(X, Y), X)
