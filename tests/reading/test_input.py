"""The rules for input, for each regressor."""

import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning, DataConversionWarning, NotFittedError

from sktransreg import (
    BoxCoxQuantileRegressor,
    BoxCoxTransformer,
    GeneralTransformedRegressor,
    TransformedRegressor,
)
from sktransreg.exceptions import MisfitWarning

from ..helpers import skewed, warnings_from

MODELS = {
    "normal": TransformedRegressor(),
    "variance": TransformedRegressor(variance="exponential"),
    "general": GeneralTransformedRegressor(),
    "power-of-mean": GeneralTransformedRegressor(variance="power-of-mean"),
    "quantile": BoxCoxQuantileRegressor(lambda_step=0.05),
}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=MODELS)
def model(request):
    return clone(MODELS[request.param])


def whole_numbers():
    X, y = skewed(120, sigma=0.2)
    return np.round(100 * X), np.round(100 * y)


def results(model, X, y, method="auto", **options):
    model = clone(model).fit(X, y, **options)
    return np.column_stack([model.predict(X), model.predict_interval(X, method=method)])


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


CONTAINERS = {
    "list": lambda X, y: (X.tolist(), y.tolist()),
    "integer": lambda X, y: (X.astype(np.int16), y.astype(np.uint32)),
    "float32": lambda X, y: (X.astype(np.float32), y.astype(np.float32)),
    "read-only": lambda X, y: (read_only(X), read_only(y)),
    "strided": lambda X, y: (np.repeat(X, 2, axis=1)[:, ::2], np.repeat(y, 2)[::2]),
    "fortran": lambda X, y: (np.asfortranarray(X), y),
    "pandas": lambda X, y: (pd.DataFrame(X, columns=["a", "b"]), pd.Series(y, index=-y)),
    "nullable": lambda X, y: (pd.DataFrame(X).astype("Int64"), pd.Series(y, dtype="Float64")),
    "object": lambda X, y: (pd.DataFrame(X, dtype=object), pd.Series(y, dtype=object)),
    "polars": lambda X, y: (pl.DataFrame(X, schema=["a", "b"], orient="row"), pl.Series(y)),
    "sparse frame": lambda X, y: (
        pd.DataFrame(X).astype(pd.SparseDtype(float, X[0, 0])),
        pd.Series(pd.arrays.SparseArray(y)),
    ),
    "categorical": lambda X, y: (pd.DataFrame(X), pd.Categorical(y)),
    "decimal": lambda X, y: (np.vectorize(Decimal)(X), [Decimal(v) for v in y]),
    "csr": lambda X, y: (sparse.csr_matrix(X), y),
    "coo": lambda X, y: (sparse.coo_array(X), y),
}


@pytest.mark.parametrize("container", CONTAINERS)
def test_containers(model, container):
    X, y = whole_numbers()
    assert_allclose(results(model, *CONTAINERS[container](X, y)), results(model, X, y), rtol=1e-7)


@pytest.mark.parametrize("column", [lambda y: y[:, None], pd.DataFrame, pl.DataFrame])
def test_y_as_one_column(model, column):
    X, y = whole_numbers()
    with pytest.warns(DataConversionWarning):  # scikit-learn's checks ask for it.
        assert_array_equal(results(model, X, column(y)), results(model, X, y))


def test_input_is_neither_modified_nor_kept(model):
    X, y = whole_numbers()
    weights = np.ones(len(y))
    before = model.fit(X, y, sample_weight=weights).summary()
    assert_array_equal(np.column_stack([X, y]), np.column_stack(whole_numbers()))
    X[:], y[:], weights[:] = 1, 2, 3
    assert repr(model.summary()) == repr(before)


def test_huge_sparse_input_is_refused(model):
    with pytest.raises(ValueError, match="sparse X is made dense.*limit"):
        model.fit(sparse.eye(100_000, format="csr"), np.arange(1.0, 100_001))


def test_collinear_duplicate_and_constant_columns(model):
    X, y = whole_numbers()
    padded = np.column_stack([X, X[:, 0], np.full(len(y), 0.1), X @ [0.3, -2], np.zeros(len(y))])
    assert_allclose(results(model, padded, y), results(model, X, y), rtol=1e-5)


def test_units_of_x(model):
    X, y = whole_numbers()
    assert_allclose(results(model, X * [1e9, 1e-6], y), results(model, X, y), rtol=1e-5)
    years = 1990 + X[:, :1] / 10
    raw, centred = (np.hstack([t, t**2, X[:, 1:]]) for t in (years, years - 2005))
    assert_allclose(results(model, raw, y), results(model, centred, y), rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1e6, 1e12])
@pytest.mark.parametrize("lmbda", [-1.0, 0.3])
def test_units_of_y(model, unit, lmbda):
    X, y = skewed(120, lmbda=0.0, sigma=0.1)
    y = (3 + np.log(y)) ** (1 / lmbda)
    warnings.filterwarnings("ignore", ".*by hand")  # Predictions keep digits that coef_ loses.
    assert clone(model).fit(X, unit * y).lambda_ == pytest.approx(model.fit(X, y).lambda_, abs=1e-5)
    assert_allclose(results(model, X, unit * y), unit * results(model, X, y), rtol=1e-5)


def test_weights_are_frequencies(model):
    X, y = whole_numbers()
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    warnings.simplefilter("ignore", MisfitWarning)  # Rows repeated at random are not normal.
    y[counts == 0] = -1.0  # A row of no weight is as good as absent.
    repeated = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts))
    model.fit(X, y, sample_weight=counts)
    assert_allclose(model.predict_interval(X), repeated.predict_interval(X), rtol=1e-5)
    assert_allclose(model.conf_int(), repeated.conf_int(), rtol=1e-4)


def test_y_outside_the_domain(model):
    X, y = whole_numbers()
    y[[7, 9, 30]] = -2.5, 0, -1
    with pytest.raises(ValueError, match=r"3 values outside.*-2\.5, at row 7.*shift.*family"):
        model.fit(X, y)


@pytest.mark.parametrize(
    ("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinity"), (pd.NA, "NaN"), ("a", "text")]
)
def test_bad_cells(model, value, cause):
    X, y = whole_numbers()
    bad_X, bad_y = pd.DataFrame(X, dtype=object), y.astype(object)
    bad_X.iloc[3, 1] = bad_y[3] = value
    for call in (
        lambda: model.fit(bad_X, y),
        lambda: model.fit(X, bad_y),
        lambda: model.fit(X, y, sample_weight=bad_y),
        lambda: model.fit(X, y).predict_interval(bad_X),
    ):
        with pytest.raises(ValueError, match=f"{cause}.*row 3"):
            call()


def test_durations_are_refused(model):
    X, y = whole_numbers()
    with pytest.raises(ValueError, match="dates or durations"):
        model.fit(X, pd.Series(pd.to_timedelta(y, unit="D")))


DAYS = pd.date_range("2020-01-01", periods=120)
DATES = {
    "dates": lambda x: pd.DataFrame({"x": x, "when": DAYS.date}),
    "periods": lambda x: pd.DataFrame({"x": x, "when": DAYS.to_period("M")}),
    "categories": lambda x: pd.DataFrame({"x": x, "when": pd.Categorical(DAYS)}),
    "zoned": lambda x: pd.DataFrame({"x": x, "when": DAYS.tz_localize("UTC")}),
    "times": lambda x: pd.DataFrame({"x": x, "when": DAYS.time}),
    "polars": lambda x: pl.DataFrame({"x": x, "when": list(DAYS.date)}),
    "lists": lambda x: [[a, np.timedelta64(i, "ns")] for i, a in enumerate(x)],
    "objects": lambda x: np.column_stack([x.astype(object), DAYS.date]),
}


@pytest.mark.parametrize("container", DATES)
@pytest.mark.parametrize("estimator", [TransformedRegressor(), BoxCoxTransformer()], ids=repr)
def test_dates_are_refused_by_column(estimator, container):
    X, y = whole_numbers()
    with pytest.raises(ValueError, match="column ('when'|1) holds dates"):
        estimator.fit(DATES[container](X[:, 0]), y)


def test_a_cell_that_is_no_number_is_named():
    X, y = whole_numbers()
    frame = pd.DataFrame({"a": X[:, 0], "b": [[1, 2]] + [1.0] * 119})
    with pytest.raises(ValueError, match="list at row 0, column 'b'"):
        TransformedRegressor().fit(frame, y)


@pytest.mark.parametrize(
    ("cell", "advice"), [("<20", "censored"), ("35+", "censored"), ("$4,200", "Strip")]
)
def test_advice_on_text_in_y_fits_the_text(cell, advice):
    with pytest.raises(ValueError, match=advice) as error:
        TransformedRegressor().fit(np.ones((3, 1)), ["41", cell, "28"])
    assert "OneHotEncoder" not in str(error.value)


def test_a_transformers_advice_fits_a_transformer():
    with pytest.raises(ValueError, match="needs x > 0.*shift=1") as error:
        BoxCoxTransformer().fit([[0.0], [1.0], [4.0]])
    assert "family" not in str(error.value)
    years = 1990.0 + np.arange(30)[:, None] ** 2 / 30
    collapsed, caught = warnings_from(BoxCoxTransformer().fit_transform, years)
    assert np.ptp(collapsed) < 1e-15
    assert any("standardize=True" in str(one.message) for one in caught)


def test_a_slice_of_names_holds_its_last():
    X, y = skewed(k=3)
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    model = TransformedRegressor(mean_features=slice("a", "b")).fit(frame, y)
    assert list(model.coef_ != 0) == [True, True, False]


def test_reordered_columns(model):
    X, y = CONTAINERS["pandas"](*whole_numbers())
    with pytest.raises(ValueError, match="same order"):
        model.fit(X, y).predict_interval(X[["b", "a"]])


DEGENERATE = {
    "constant": lambda X, y: (X, np.full(len(y), 7.0)),
    "perfectly": lambda X, y: (X, 3 + X @ [1.0, 2.0]),
    "too few rows": lambda X, y: (X[:3], y[:3]),
    "1 sample": lambda X, y: (X[:1], y[:1]),
}


@pytest.mark.parametrize("cause", DEGENERATE)
@pytest.mark.parametrize(("bounds", "expected"), [((-1.5, 2), 1.0), ((-1, 0.5), 0.5)])
def test_degenerate_data(model, cause, bounds, expected):
    X, y = DEGENERATE[cause](*whole_numbers())
    if cause == "perfectly":
        y = y ** (1 / expected)
    with pytest.warns(UserWarning, match=cause):
        model.set_params(lambda_bounds=bounds).fit(X, y)
    assert model.lambda_ == expected
    assert_allclose(model.predict(X), y, rtol=1e-7)
    assert cause in repr(model.summary())
    for call in (model.predict_interval, model.predict_observation_interval):
        with pytest.raises(ValueError, match=cause):
            call(X)
    with pytest.raises(ValueError, match=cause):
        model.lambda_interval()


def test_lambda_on_a_bound(model):
    with pytest.warns(ConvergenceWarning, match="Widen lambda_bounds"):
        model.set_params(lambda_bounds=(1.2, 1.5)).fit(*skewed(200, sigma=0.1))
    assert model.lambda_ == 1.2


@pytest.mark.parametrize(("lmbda", "far", "end"), [(1.0, -100.0, 0.0), (-0.2, 1e4, np.inf)])
def test_beyond_the_range(model, lmbda, far, end):
    X, y = skewed(200, sigma=0.1)
    model.set_params(lmbda=lmbda).fit(X, y)
    with pytest.warns(UserWarning, match="beyond the range"):
        assert model.predict([[far, far]]) == end
    for call in (model.predict_interval, model.predict_observation_interval):
        limits, caught = warnings_from(call, [[far, far]])
        assert any("limit is infinite" in str(x.message) for x in caught) == np.isinf(limits).any()
        assert end in limits
        assert limits[0, 0] <= limits[0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 95}, "between 0 and 1.*use 0.95"),
        ({"lambda_bounds": (2, -2)}, "low < high"),
        ({"lmbda": "log"}, "finite number"),
        ({"fit_intercept": "yes"}, "True or False"),
        ({"n_jobs": 0}, "non-zero integer"),
        ({"n_resamples": 10**9}, "from 2 to 100,000"),
        ({"random_state": "a"}, "None, an integer"),
    ],
)
def test_wrong_parameter(model, options, message):
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(*whole_numbers())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantile": 0}, "between 0 and 1"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"method": "exact"}, "one of.*'delta'"),
        ({"side": "left"}, "'lower', 'upper'"),
    ],
)
def test_wrong_argument(model, options, message):
    X, y = whole_numbers()
    with pytest.raises(ValueError, match=message):
        model.fit(X, y).predict_interval(X, **options)


def test_too_many_columns(model):
    with pytest.raises(ValueError, match="number of columns.*limit"):
        model.fit(np.ones((5, 6000)), np.arange(1.0, 6))


def test_a_failed_fit_leaves_nothing_behind(model):
    X, y = whole_numbers()
    with pytest.raises(ValueError, match="outside the domain"):
        model.fit(X, y).fit(X, -y)
    with pytest.raises(NotFittedError):
        model.predict_interval(X)


def test_store_data_false(model):
    X, y = whole_numbers()
    expected = results(model, X, y, "delta" if "Quantile" in repr(model) else "auto")
    assert_array_equal(results(model.set_params(store_data=False), X, y), expected)
    with pytest.raises(ValueError, match="store_data=True"):
        model.fit(X, y).predict_interval(X, method="bootstrap")


def test_feature_names_stay_text_in_html(model):
    X, y = whole_numbers()
    html = model.fit(pd.DataFrame(X, columns=["<b>a", "lambda"]), y).summary()._repr_html_()
    assert "&lt;b&gt;a" in html
    assert "<b>" not in html
    assert len(set(model.parameter_names_)) == len(model.parameters_)
