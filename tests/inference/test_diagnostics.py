"""`diagnose`, the misfit warning, one-sided limits, and intervals for a new y."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sktransreg as st
from sktransreg.exceptions import ExtrapolationWarning, MisfitWarning

from ..helpers import holds, skewed, warnings_from

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
RNG = np.random.default_rng(0)
X, E = RNG.uniform(-1, 1, (600, 2)), RNG.standard_normal(600)
FAULTS = {
    "shape of the errors": np.exp(3 * X[:, 0] + 0.2 * RNG.standard_t(3, 600)),
    "spread of the errors": np.exp(3 * X[:, 0] + 0.2 * (1 + 0.4 * X[:, 1]) * E),
    "form of the mean": np.exp(3 * X[:, 0] + 0.25 * X[:, 1] ** 2 + 0.2 * E),
}


@pytest.mark.parametrize("kind", [st.TransformedRegressor, st.GeneralTransformedRegressor])
@pytest.mark.parametrize("store", [True, False])
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_named_at_the_callers_line(kind, store, fault):
    model, caught = warnings_from(kind(store_data=store).fit, X, FAULTS[fault])
    assert not caught + warnings_from(model.predict, X)[1]
    model = pickle.loads(pickle.dumps(model))
    table = model.diagnose()
    assert list(table.columns) == ["check", "statistic", "pvalue", "remedy"]
    assert table["check"][np.argmin(table["pvalue"])] == fault
    with pytest.warns(MisfitWarning, match=fault) as caught:
        st.predict_interval(model, X[:1], 0.9)
    assert [one.filename for one in caught] == [__file__]
    assert fault in repr(model.summary())


@pytest.mark.filterwarnings("error")
@pytest.mark.filterwarnings("ignore:predict is outside")
def test_the_remedies_silence_it():
    y = FAULTS["shape of the errors"]
    with pytest.warns(UserWarning, match="predict is outside") as caught:
        st.TransformedRegressor().fit(X, y).predict_interval(X[:1], 0.9, method="robust")
    assert [one.category for one in caught] == [UserWarning]  # The interval itself is sound.
    y = FAULTS["spread of the errors"]
    st.TransformedRegressor(variance="exponential").fit(X, y).predict_interval(X[:1], 0.9)
    squares = np.hstack([X, X**2])
    st.TransformedRegressor().fit(squares, FAULTS["form of the mean"]).predict_interval(squares)


@pytest.mark.parametrize(("n", "k"), [(12, 1), (40, 8), (600, 2)])
def test_false_alarms_are_rare(n, k):
    fits = (st.TransformedRegressor().fit(*skewed(n, k, seed=seed)) for seed in range(300))
    assert np.mean(["contradict" in fit.diagnose().facts[0] for fit in fits]) <= 0.05


def test_weights_are_repeated_rows():
    y, counts = FAULTS["spread of the errors"], RNG.integers(0, 3, 600)
    found = st.TransformedRegressor().fit(X, y, counts).diagnose()
    expected = st.TransformedRegressor().fit(X.repeat(counts, 0), y.repeat(counts)).diagnose()
    assert_allclose(found["statistic"], expected["statistic"], rtol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_one_sided_limits_hold_in_both_directions():
    rng, truth, hits = np.random.default_rng(0), np.exp(stats.norm.ppf(0.99)), []
    for _ in range(1200):
        model = st.TransformedRegressor().fit(np.ones((30, 1)), rng.lognormal(size=30))
        both = [model.predict_interval([[1]], 0.99, 0.1, m)[0] for m in ("equal-tailed", "auto")]
        hits.append([[lower <= truth, truth <= upper] for lower, upper in both])
    equal, default = np.mean(hits, axis=0)
    assert_allclose(equal, 0.955, atol=0.018)
    assert default[1] < 0.93 < 0.98 < default[0]
    upper = model.predict_interval([[1]], 0.99, side="upper")
    assert_allclose(upper, [[0, both[0][1]]])


def test_only_a_requested_limit_warns_of_being_infinite():
    model = st.TransformedRegressor(lmbda=-1).fit(np.ones((8, 1)), [1, 1.3, 2, 2.4, 3, 5, 9, 30])
    with pytest.warns(ExtrapolationWarning, match="limit is infinite"):
        assert model.predict_interval([[1]], 0.8, side="upper")[0, 1] == np.inf
    assert not warnings_from(model.predict_interval, [[1]], 0.8, side="lower")[1]


def test_the_general_model_matches_least_squares_for_a_new_y_and_one_side():
    X, y = skewed(15)
    general, normal = (
        m(lmbda=0).fit(X, y) for m in (st.GeneralTransformedRegressor, st.TransformedRegressor)
    )
    assert_allclose(
        general.predict_observation_interval(X), normal.predict_observation_interval(X), 1e-6
    )
    exact = normal.predict_interval(X, 0.1, method="plugin", side="lower")
    assert_allclose(general.predict_interval(X, 0.1, side="lower"), exact, rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        st.TransformedRegressor(),
        st.GeneralTransformedRegressor(),
        st.BoxCoxQuantileRegressor(lambda_step=0.1),
    ],
    ids=repr,
)
def test_one_side_for_a_new_y(model):
    X, y = skewed(150)
    both = model.fit(X, y).predict_observation_interval(X, 0.2)
    assert_allclose(st.predict_observation_interval(model, X, 0.1, side="upper"), both * [0, 1])
    assert_allclose(model.predict_observation_interval(X, 0.1, side="lower"), both * [1, np.inf])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_quantile_models_interval_for_a_new_y_allows_for_overfitting():
    hits = []
    for seed in range(12):
        X, y = skewed(2200, k=15, sigma=1.0, seed=seed)
        model = st.BoxCoxQuantileRegressor(lambda_step=0.25).fit(X[:200], y[:200])
        limits = [
            model.predict_observation_interval(X[200:], 0.1, m) for m in ("auto", "quantiles")
        ]
        hits.append(holds(np.array(limits), y[200:]).mean(axis=1))
    adjusted, plain = np.mean(hits, axis=0)
    assert plain < 0.85
    assert adjusted == pytest.approx(0.9, abs=0.02)
