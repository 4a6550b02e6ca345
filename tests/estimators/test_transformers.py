"""The two column transformers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression

from sktransreg import BoxCoxTransformer, DualPowerTransformer, TransformedRegressor

from ..helpers import argmax, skewed

both = pytest.mark.parametrize("kind", [BoxCoxTransformer, DualPowerTransformer])
RNG = np.random.default_rng(0)
COLUMNS = np.ceil(10 * RNG.gamma([1, 2, 6], size=(300, 3)))
HARD = {
    "years": RNG.choice(np.arange(1990.0, 2025), 500, p=np.arange(1, 36) / 630),
    "years, skewed right": 1950 + np.round(RNG.exponential(8, 500)),
    "three rows": np.array([2003.0, 1950, 1997]),
    "two rows": np.array([1.0, 5.0]),
    "float32 near 1e7": (1e7 + RNG.exponential(30, 200)).astype(np.float32),
    "far past the bounds": np.array([10, 10, 10, 9.9]),
    "tiny": 1e-12 * RNG.lognormal(size=100),
    "sixty decades": 10 ** RNG.uniform(-30, 30, 100),
}


def test_box_cox_matches_scipy():
    transformer = BoxCoxTransformer().fit(COLUMNS)
    for j, column in enumerate(COLUMNS.T):
        values, lmbda = stats.boxcox(column)
        assert transformer.lambdas_[j] == pytest.approx(lmbda, abs=1e-6)
        assert_allclose(transformer.transform(COLUMNS)[:, j], values, rtol=1e-5)


@both
@pytest.mark.parametrize("name", ["gamma", "counts", "years", "outlier", "decades"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_long_column_gets_the_exact_lambda(kind, name):
    rng, n = np.random.default_rng(0), 30_000
    column = {
        "gamma": rng.gamma(0.3, size=n),
        "counts": 1.0 + rng.poisson(2, n),
        "years": rng.normal(2000, 30, n),
        "outlier": np.append(rng.normal(10, 1, n - 1), 1e-6),
        "decades": 10 ** rng.uniform(-30, 30, n),
    }[name]
    family = "box-cox" if kind is BoxCoxTransformer else "dual-power"
    exact = TransformedRegressor(family).fit(np.ones((n, 1)), column).lambda_
    assert kind().fit(column[:, None]).lambdas_[0] == pytest.approx(exact, abs=1e-7)


def test_dual_power_matches_brute_force():
    for column, found in zip(COLUMNS.T, DualPowerTransformer().fit(COLUMNS).lambdas_, strict=True):

        def loglik(t, y=column):
            return np.mean(np.log(y ** (t - 1) + y ** (-t - 1))) - np.log(
                np.std((y**t - y**-t) / t)
            )

        assert found == pytest.approx(argmax(loglik, 0.01, 2), abs=1e-5)


@both
@pytest.mark.parametrize("name", HARD)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_hard_column_standardises_and_inverts(kind, name):
    X = HARD[name][:, None]
    transformer = kind(standardize=True)
    Z = transformer.fit_transform(X)
    assert (Z.mean(), Z.std()) == pytest.approx((0, 1), abs=1e-7)
    assert_allclose(transformer.inverse_transform(Z), X, rtol=1e-9)


@pytest.mark.parametrize("outlier", [1e15, 1e4, 1e-4, 1e-15])
def test_an_outlier_is_not_flattened_beyond_recovery(outlier):
    X = np.append(np.linspace(1, 1.01, 199), outlier)[:, None]
    with pytest.warns(ConvergenceWarning, match="could not be inverted"):
        transformer = BoxCoxTransformer(standardize=True).fit(X)
    assert transformer.transform(X).std() == pytest.approx(1)
    assert_allclose(transformer.inverse_transform(transformer.transform(X)), X, rtol=1e-6)
    with pytest.warns(UserWarning, match="cannot be inverted"):
        BoxCoxTransformer(-5 * np.sign(np.log(outlier))).fit(X)


@both
@pytest.mark.parametrize("standardize", [False, True])
def test_constant_and_empty_columns(kind, standardize):
    X = np.column_stack([np.full(300, 0.1), np.full(300, np.nan), COLUMNS[:, 0]])
    with pytest.warns(UserWarning, match="constant or empty"):
        transformer = kind(standardize=standardize).fit(X)
    assert list(transformer.lambdas_[:2]) == [1, 1]
    assert_allclose(transformer.inverse_transform(transformer.transform(X)), X)


@both
def test_nan_is_ignored_and_kept(kind):
    X = COLUMNS.copy()
    X[:50, 1] = np.nan
    transformer = kind(standardize=True).fit(X)
    assert transformer.lambdas_[1] == pytest.approx(kind().fit(X[50:]).lambdas_[1])
    assert_array_equal(np.isnan(transformer.transform(X)), np.isnan(X))
    assert_allclose(
        transformer.transform(pd.DataFrame(X).astype("Int64")), transformer.transform(X)
    )


@both
@pytest.mark.parametrize(
    "container",
    [np.ndarray.tolist, np.int32, np.float32, sparse.csc_matrix, pd.DataFrame, pl.DataFrame],
)
def test_containers(kind, container):
    X = COLUMNS.copy()
    assert_allclose(kind().fit_transform(container(X)), kind().fit_transform(X), rtol=1e-12)
    assert_array_equal(X, COLUMNS)


@both
def test_weights_are_frequencies(kind):
    counts = np.random.default_rng(0).integers(0, 4, 300)
    weighted = kind(standardize=True).fit(COLUMNS, sample_weight=counts)
    repeated = kind(standardize=True).fit(COLUMNS.repeat(counts, axis=0))
    assert_allclose(weighted.transform(COLUMNS), repeated.transform(COLUMNS), atol=1e-7)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_box_cox_ignores_units(unit):
    found, expected = (
        BoxCoxTransformer(standardize=True).fit_transform(COLUMNS * u) for u in (unit, 1)
    )
    assert_allclose(found, expected, atol=1e-7)


def test_fixed_lambdas_and_a_shift():
    found = BoxCoxTransformer([0, 0.5, 1], shift=1).fit_transform([[0, 3, 4], [np.e - 1, 8, 0]])
    assert_allclose(found, [[0, 2, 4], [1, 4, 0]], atol=1e-14)
    assert list(DualPowerTransformer(0.5).fit(COLUMNS).lambdas_) == [0.5] * 3
    with pytest.raises(ValueError, match="one for each of the 3 columns"):
        BoxCoxTransformer([0, 1]).fit(COLUMNS)


@both
def test_errors_name_the_column(kind):
    frame = pd.DataFrame(COLUMNS.copy(), columns=["a", "b", "c"])
    fitted = kind().fit(frame)
    with pytest.raises(ValueError, match="same order"):
        fitted.transform(frame[["c", "b", "a"]])
    for value, message in (
        (0, "'b' has 1 value.*is 0, at row 4.*shift"),
        (np.inf, "infinity.*'b'"),
    ):
        frame.loc[4, "b"] = value
        for call in (kind().fit, fitted.transform):
            with pytest.raises(ValueError, match=message):
                call(frame)


def test_warnings():
    with pytest.warns(ConvergenceWarning, match="column 0.*Widen lambda_bounds"):
        BoxCoxTransformer().fit(HARD["far past the bounds"][:, None])
    with pytest.warns(UserWarning, match="standardize=True"):
        BoxCoxTransformer(-5).fit(HARD["years"][:, None])
    with pytest.warns(UserWarning, match="beyond the range"):
        assert BoxCoxTransformer(0.5).fit([[1], [2]]).inverse_transform([[-3]]) == 0


@both
def test_named_output(kind):
    frame = pd.DataFrame(COLUMNS, columns=["a", "b", "c"], index=range(5, 305))
    found = kind().set_output(transform="pandas").fit_transform(frame)
    assert found.index.equals(frame.index)
    assert found.columns.equals(frame.columns)


@pytest.mark.parametrize(
    ("kind", "family"), [(BoxCoxTransformer, "box-cox"), (DualPowerTransformer, "dual-power")]
)
def test_as_a_target_transformer(kind, family):
    X, y = skewed()
    model = TransformedTargetRegressor(LinearRegression(), transformer=kind()).fit(X, y)
    same = TransformedRegressor(family, lmbda=model.transformer_.lambdas_[0]).fit(X, y)
    assert_allclose(model.predict(X), same.predict(X))
