"""What must hold for any model, family, errors, data, wrapper and method together.

SKTRANSREG_DRAWS sets the number of random combinations, for a longer run.
"""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import sktransreg as st
from sktransreg.inspection import compare, estimate

from .helpers import frame, holds

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = ["normal", "general", "quantile", "smooth", "two-part", "general"]


class Case:
    def __init__(self, seed):
        rng, self.kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

        def pick(*options):
            return options[rng.integers(len(options))]

        n = pick(80, 150)
        self.X, y = frame(n, seed)
        self.y, self.level, self.wrapper = (
            y.to_numpy(),
            pick(0.3, 0.5, 0.8),
            pick(None, "pipeline", "search"),
        )
        self.weights, self.clusters = rng.integers(1, 4, n), pick(None, None, np.arange(n) // 3)
        self.family, lmbda = (
            pick("box-cox", "box-cox", "dual-power", "yeo-johnson"),
            pick(None, None, 0.25),
        )
        options, self.censoring = {"transformation": self.family, "lmbda": lmbda}, None
        if self.kind == "general":
            self.censoring = pick(None, "right", "left", "interval", "entry")
            errors = pick("normal", "logistic", "min-extreme-value")
            self.model = st.GeneralTransformedRegressor(
                **options, errors=errors, lambda_bounds=(0, 0.5)
            )
        elif self.kind == "quantile":
            self.model = st.TransformedQuantileRegressor(**options, lambda_step=0.25)
        elif self.kind == "smooth":
            self.model = st.SmoothTransformedRegressor(**options, interactions=pick(None, "auto"))
        else:
            variance = pick({}, {"variance": "exponential", "variance_features": ["x"]})
            self.model = st.TransformedRegressor(**options, **variance)
        if self.kind == "two-part":
            self.model, self.y = st.TwoPartRegressor(self.model), self.y * (rng.random(n) < 0.8)
        self.limits = np.quantile(self.y, [0.15, 0.75])
        # Weighted rows are not resampled as repeated ones are, so the bootstrap is left out.
        methods = set(self.fit(self.X, self.y, self.weights, self.clusters, None).interval_methods_)
        self.method = pick("auto", *sorted(methods - {"bootstrap", "adjusted-median", "profile"}))

    def target(self, y, unit):
        y, (low, high) = y * unit, self.limits * unit
        return {
            None: lambda: y,
            "right": lambda: st.censored(np.minimum(y, high), right=y > high),
            "left": lambda: st.censored(np.maximum(y, low), left=y < low),
            "interval": lambda: st.interval_censored(y / 1.2, y * 1.1),
            "entry": lambda: st.censored(y, entry=np.where(y > low, low / 2, 0)),
        }[self.censoring]()

    def fit(self, X, y, weights, clusters, wrapper, unit=1.0, **options):
        model, y = clone(self.model).set_params(**options), self.target(y, unit)
        if wrapper is None:
            return model.fit(X, y, sample_weight=weights, clusters=clusters)
        model = Pipeline([("same", FunctionTransformer()), ("last", model)])
        if wrapper == "search":
            every = [(np.arange(len(y)),) * 2]
            model = GridSearchCV(model, {"last__quantile": [0.5]}, cv=every, scoring=lambda *_: 0.0)
        extra = {} if clusters is None else {"last__clusters": clusters}
        return model.fit(
            X, y, last__sample_weight=np.ones(len(y)) if weights is None else weights, **extra
        )

    def answers(self, model, X=None):
        X = (self.X if X is None else X)[:3]
        found = [
            st.predict_quantiles(model, X, [self.level]),
            st.predict_interval(model, X, self.level, method=self.method),
            st.predict_observation_interval(model, X, 0.2),
        ]
        if self.kind != "quantile":
            table = estimate(model, X, "mean")
            found.append(np.column_stack([table[x] for x in ("estimate", "lower", "upper")]))
        return np.hstack(found)


@pytest.mark.parametrize("seed", range(int(os.environ.get("SKTRANSREG_DRAWS", 24))))
@pytest.mark.slow(keep=12)
def test_a_random_combination(seed):
    case = Case(seed)
    X, y, weights, clusters = data = case.X, case.y, case.weights, case.clusters
    model = case.fit(*data, None)
    expected = case.answers(model)
    assert not np.isnan(expected).any()

    def agrees(other, what, X=None, unit=1.0, rtol=2e-3):
        assert_allclose(case.answers(other, X), unit * expected, rtol, err_msg=what)

    def rows(index, weights):
        return X.iloc[index], y[index], weights, None if clusters is None else clusters[index]

    agrees(pickle.loads(pickle.dumps(model)), "pickling", rtol=1e-9)
    agrees(case.fit(*data, case.wrapper, n_jobs=2), "wrapper and n_jobs", rtol=1e-9)
    agrees(case.fit(*rows(np.repeat(np.arange(len(y)), weights), None), None), "repeated rows")
    order = np.random.default_rng(seed).permutation(len(y))
    agrees(case.fit(*rows(order, weights[order]), None), "order")
    unit, moved = 1000.0 if case.family == "box-cox" else 1.0, X.assign(x=1e4 * X["x"] + 5e4)
    agrees(case.fit(moved, y, weights, clusters, None, unit), "units", moved, unit)

    if case.method != "robust" or case.kind == "quantile":
        assert holds(expected[:, 1:3], expected[:, 0]).all()
    if case.kind != "quantile":
        assert_allclose(model.predict_cdf(X[:3], model.predict(X[:3], 0.8)), 0.8, atol=1e-6)
    (row,) = compare(model, X[:1], X[1:2], at=0.8, scale="ratio")
    if 1e-8 < row["pvalue"] < 0.99:
        (row,) = compare(model, X[:1], X[1:2], at=0.8, scale="ratio", alpha=row["pvalue"])
        assert min(abs(row["lower"] - 1), abs(row["upper"] - 1)) < 1e-6
    if hasattr(model, "lambda_test") and model.lmbda is None:
        bounds = model.lambda_path().interval
        for value in model.lambda_ + np.array([0.9, 1.1])[:, None] * (bounds - model.lambda_):
            for x in value[(value > 0) & (value < 0.5)]:
                assert (model.lambda_test(x).pvalue > 0.05) == (bounds[0] <= x <= bounds[1])


class SmoothCase:
    """The smooth model, with a random choice of its kinds of y and of its options."""

    def __init__(self, seed):
        rng = np.random.default_rng([1, seed])
        n = rng.choice([120, 400])
        X = pd.DataFrame({"x": rng.normal(size=n + 6), "years": rng.uniform(0.5, 3, n + 6)})
        X["shop"] = rng.choice(list("abcdefghij"), n + 6)
        index = np.tanh(X["x"]) + 0.3 * (X["shop"] < "d") + 0.4 * rng.normal(size=n + 6)
        if rng.random() < 0.5:  # The last rows are forecasts.
            days = np.sort(rng.integers(200, size=n + 6)) + 20 * (np.arange(n + 6) >= n + 3)
            X["day"] = np.datetime64("2021-01-01") + days
            index += days / 300
        X.loc[n + 1, "shop"] = "new"
        kind = ["amount", "count", "zeros", "heaped"][seed % 4]
        extra = [None, "exposure", "censoring"][seed // 4 % 3]
        y = np.exp(index + np.log(X["years"])).to_numpy()[:n]
        is_kept = rng.random(n) < 0.7
        y = {
            "count": rng.poisson(y),
            "zeros": y * is_kept,
            "heaped": np.where(is_kept, y, 2.0),
        }.get(kind, y)
        if extra == "censoring":
            limits = rng.choice(np.quantile(y, [0.7, 0.9, 1.0], method="lower"), n)
            y = st.censored(np.minimum(y, limits), right=y > limits)
        self.is_monotone = rng.random() < 0.5
        self.model = st.SmoothTransformedRegressor(
            exposure="years" if extra == "exposure" else None,
            monotonic_cst={"x": 1} if self.is_monotone else None,
            store_data=rng.random() < 0.7,
        )
        clusters = np.arange(n) // 3 if rng.random() < 0.3 else None
        self.model = pickle.loads(pickle.dumps(self.model.fit(X[:n], y, clusters=clusters)))
        self.rows = X[n:]


@pytest.mark.parametrize("seed", range(int(os.environ.get("SKTRANSREG_DRAWS", 24))))
@pytest.mark.slow(keep=12)
def test_a_smooth_model_s_answers_agree(seed):
    case = SmoothCase(seed)
    model, rows = case.model, case.rows
    levels = (np.arange(4000) + 0.5) / 4000
    quantiles = model.predict_quantiles(rows, levels[::40])
    for p, quantile in zip(levels[::400], quantiles.T[::10], strict=True):
        just_below = quantile - 1e-6 * (1 + quantile)
        assert (model.predict_cdf(rows, just_below) <= p + 1e-6).all()
        assert (model.predict_cdf(rows, quantile) >= p - 1e-6).all()

    repeated = rows.iloc[np.repeat(np.arange(len(rows)), 4000)]
    draws = model.sample(repeated, seed).reshape(len(rows), -1)
    threshold = quantiles[:, 60]
    shares = (draws <= threshold[:, None]).mean(axis=1)
    assert_allclose(shares, model.predict_cdf(rows, threshold), atol=0.03)
    means = model.predict_mean(rows)
    assert (np.abs(draws.mean(axis=1) - means) < 5 * draws.std(axis=1) / np.sqrt(4000)).all()
    assert_allclose(estimate(model, rows, "mean")["estimate"], means, rtol=1e-6)
    restricted = [
        estimate(model, rows[i : i + 1], "restricted-mean", at)["estimate"][0]
        for i, at in enumerate(threshold)
        if at > 0
    ]
    cut = np.minimum(draws, threshold[:, None]).mean(axis=1)[threshold > 0]
    assert_allclose(restricted, cut, atol=0.03 * threshold.max())

    assert holds(model.predict_interval(rows, 0.6), model.predict(rows, 0.6)).all()
    limits = model.predict_observation_interval(rows, 0.2)
    assert ((draws >= limits[:, :1]) & (draws <= limits[:, 1:])).mean(axis=1).min() > 0.77
    if case.is_monotone:
        higher = rows.assign(x=rows["x"] + 0.5)
        assert (model.predict_quantiles(higher, levels[::40]) >= quantiles * (1 - 1e-6)).all()
        assert (model.predict_mean(higher) >= means * (1 - 1e-6)).all()
