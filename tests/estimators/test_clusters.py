"""Clusters and sampling weights."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy import linalg
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sktransreg as st

from .. import reference_r
from ..helpers import holds, jacobian, skewed, warnings_from, with_constant

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
MODELS = [
    st.TransformedRegressor(),
    st.GeneralTransformedRegressor(),
    st.BoxCoxQuantileRegressor(lambda_step=0.1),
]
every = pytest.mark.parametrize("model", MODELS, ids=repr)
likelihood = pytest.mark.parametrize(
    "kind", [st.TransformedRegressor, st.GeneralTransformedRegressor]
)
X, Y = skewed(120)
LABELS, WEIGHTS = np.arange(120) // 4, np.random.default_rng(0).uniform(1, 5, 120)


@likelihood
def test_vcovcl_of_type_hc2(kind):
    X, y, ids = reference_r.panel()
    model = kind(lmbda=0).fit(X[:900], y[:900], clusters=ids[:900])
    assert_allclose(model.summary()["se"][:5], reference_r.answers()["vcovCL, 900 rows"], rtol=1e-6)
    assert f"{model.n_clusters_} clusters" in repr(model.summary())
    # Among more than 200 clusters, slight leverages are taken as equal.
    model.fit(X, y, clusters=ids)
    assert_allclose(model.summary()["se"][:5], reference_r.answers()["vcovCL"], rtol=3e-3)


@likelihood
def test_sampling_weights_match_svyglm_and_with_clusters_vcovcl(kind):
    X, y, weights, regions = reference_r.survey()
    model, answers = kind(lmbda=0, weight_type="sampling"), reference_r.answers()
    factor = np.sqrt((len(y) - 1) / (len(y) - 4))
    errors = model.fit(X, y, weights).summary()["se"][:4]
    assert_allclose(errors, factor * np.array(answers["svyglm"]), 1e-6)
    errors = model.fit(X, y, weights, regions).summary()["se"][:4]
    assert_allclose(errors, answers["vcovCL, weights"], 1e-6)


def test_the_sandwich_with_lambda_and_gamma_matches_brute_force():
    def terms(parameters):
        *beta, lmbda, gamma, sigma = parameters
        sd = sigma * np.exp(gamma * X[:, 0] / 2)
        e = ((Y**lmbda - 1) / lmbda - beta[0] - X @ beta[1:]) / sd
        return np.bincount(LABELS, (lmbda - 1) * np.log(Y) - np.log(sd) - e * e / 2)

    model = st.TransformedRegressor(variance="exponential", variance_features=[0])
    best = model.fit(X, Y, clusters=LABELS).parameters_
    scores, bread = jacobian(terms, best), clone(model).fit(X, Y).covariance_
    influence, given = (
        np.sqrt(30 / 29) * bread @ scores,
        np.linalg.inv(np.linalg.inv(bread)[:3, :3]),
    )
    rows = with_constant(X) / np.exp(best[4] * X[:, [0]] / 2) / best[5]
    for g, own in enumerate(np.split(rows, 30)):  # Only the coefficients' own part has leverage.
        growth = linalg.fractional_matrix_power(np.eye(3) - own.T @ own @ given, -0.5).real
        influence[:3, g] += given @ (growth - np.sqrt(30 / 29) * np.eye(3)) @ scores[:3, g]
    assert_allclose(model.covariance_, influence @ influence.T, rtol=1e-4)


@every
def test_copies_of_a_row_in_one_cluster_add_almost_nothing(model):
    X, y = skewed(200)
    model = clone(model).set_params(n_resamples=59, random_state=0)
    once = clone(model).fit(X, y, clusters=np.arange(200))
    copied = clone(model).fit(X.repeat(5, 0), y.repeat(5), clusters=np.arange(1000) // 5)
    for method in copied.interval_methods_:
        found, expected = (m.predict_interval(X[:9], 0.7, 0.2, method) for m in (copied, once))
        assert np.mean(np.diff(found) / np.diff(expected)) == pytest.approx(1, abs=0.15), method
    assert np.ptp(copied.lambda_interval()) == pytest.approx(np.ptp(once.lambda_interval()), 0.25)
    assert_allclose(
        copied.predict_observation_interval(X[:9], 0.2),
        once.predict_observation_interval(X[:9], 0.2),
        0.05,
    )


@every
def test_only_the_ratios_of_sampling_weights_matter(model):
    model = clone(model).set_params(weight_type="sampling", n_resamples=19, random_state=0)
    small, large = (clone(model).fit(X, Y, unit * WEIGHTS) for unit in (1e-9, 1e9))
    for method in small.interval_methods_:
        assert_allclose(
            *(m.predict_interval(X[:3], 0.8, 0.2, method) for m in (small, large)), 1e-6
        )
    assert_allclose(
        small.predict_observation_interval(X), large.predict_observation_interval(X), 1e-6
    )
    assert_allclose(small.summary()["se"], large.summary()["se"], rtol=1e-6)


def test_the_default_covers_where_ignoring_the_clusters_does_not():
    rng, labels, hits = np.random.default_rng(0), np.arange(400) // 10, []
    for _ in range(250):
        x = rng.normal(size=(40, 1))[labels]
        y = np.exp(x[:, 0] + 0.3 * (rng.normal(size=40)[labels] + rng.normal(size=400)))
        fits = [st.TransformedRegressor().fit(x, y, clusters=c) for c in (labels, None)]
        limits = [fit.predict_interval([[0.5]]) for fit in fits]
        limits.append(fits[0].predict_interval([[0.5]], method="robust"))
        hits.append(holds(np.array(limits), np.exp(0.5))[:, 0])
    default, naive, robust = np.mean(hits, axis=0)
    assert naive < 0.75
    assert_allclose([default, robust], 0.95, atol=0.035)


@pytest.mark.parametrize(
    "labels",
    [
        [f"p{i}" for i in LABELS],
        [(i // 5, "ab"[i % 2], i % 5) for i in LABELS],
        pd.Series(-LABELS, index=Y).astype("category"),
        pd.Series(LABELS, dtype="Int64"),
        pd.DataFrame({"id": LABELS * 10**12}),
        pl.Series(LABELS.astype(str)),
        (8 * LABELS - 120).astype(np.int8),
        LABELS / 7,
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_labels_of_any_kind(labels):
    model = st.TransformedRegressor(n_resamples=19, random_state=0)
    found, expected = (
        clone(model).fit(X, Y, clusters=c).predict_interval(X, 0.5, 0.2, "bootstrap")
        for c in (labels, LABELS)
    )
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([None, *LABELS[1:]], "missing label.*row 0"),
        (np.where(LABELS == 2, np.nan, LABELS), "4 missing label.*row 8"),
        (pd.Series([*"ab" * 59, "c", pd.NA]), "missing label.*row 119"),
        (["a"] * 120, "single cluster"),
        (LABELS[:5], "clusters has 5"),
        (np.ones((120, 2)), "one label for each row"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises(ValueError, match=message):
        st.TransformedRegressor().fit(X, Y, clusters=labels)


@pytest.mark.parametrize("routing", [False, True])
def test_clusters_pass_through_a_search_and_a_pipeline(routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        model = st.TransformedRegressor()
        pipeline = make_pipeline(
            StandardScaler(), model.set_fit_request(clusters=True) if routing else model
        )
        search = GridSearchCV(pipeline, {"transformedregressor__lmbda": [None]}, cv=2)
        search.fit(X, Y, **{"clusters" if routing else "transformedregressor__clusters": LABELS})
    expected = st.TransformedRegressor().fit(X, Y, clusters=LABELS).predict_interval(X)
    assert_allclose(st.predict_interval(search, X), expected)


def test_what_ignores_the_design_raises_and_lists_what_does_not():
    model = st.TransformedRegressor().fit(X, Y, clusters=LABELS)
    for method in ("plugin", "corrected", "profile", "adjusted-median"):
        with pytest.raises(ValueError, match="does not allow for clusters.*'robust'.*'bootstrap'"):
            model.predict_interval(X, method=method)
    with pytest.raises(ValueError, match="use lambda_test"):
        model.lr_test({"x0": 0})
    assert model.lambda_test(model.lambda_interval()[0]).pvalue == pytest.approx(0.05, abs=1e-4)
    wald, score = (model.lambda_test(0.2, method).statistic for method in ("wald", "score"))
    assert score == pytest.approx(wald, rel=0.05)


@every
def test_fractional_frequencies_warn_in_intervals_but_not_in_fit(model):
    def warns(function, *arguments):
        return any(
            "weight_type='sampling'" in str(w.message)
            for w in warnings_from(function, *arguments)[1]
        )

    model = clone(model)
    assert not warns(model.fit, X, Y, WEIGHTS) and not warns(model.predict, X)
    assert warns(model.predict_interval, X) and warns(model.summary) and warns(model.conf_int)
    assert not warns(model.fit(X, Y, WEIGHTS.round()).summary)
    assert f"Rows: 120, whose weights count as {WEIGHTS.round().sum():g}" in repr(model.summary())
