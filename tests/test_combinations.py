"""What must hold for any model, family, errors, data, wrapper and method together.

SKTRANSREG_DRAWS sets the number of random combinations, for a longer run.
"""

import os
import pickle

import numpy as np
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
