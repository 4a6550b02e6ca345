"""Smooth models that hold every kind of term. `python -m tests.stored_smooth` stores them."""

import gzip

import numpy as np

import sktransreg as st
from sktransreg._estimators.storage import FORMAT_VERSION

from .helpers import DATA
from .stored import _PortablePickler


def table(n, seed):
    """A fast cycle, a pair, 130 groups, a second mode in one level, a short tail and some zeros."""
    rng = np.random.default_rng(seed)
    x, w = rng.uniform(0, 1, n).round(3), rng.uniform(-1, 1, n).round(2)
    level, group = rng.integers(3, size=n), rng.integers(130, size=n)
    far = (level == 0) & (rng.random(n) < 0.25)
    z = 0.5 * np.sin(60 * x) + 0.6 * w * (level - 1) + 1.5 * far + 0.2 * rng.normal(size=n)
    z += np.random.default_rng(5).normal(0, 0.3, 130)[group]
    w[rng.random(n) < 0.03] = np.nan
    y = np.exp(np.minimum(z, 1.5 + (z - 1.5) / 5)) * (rng.random(n) < 0.9)
    return np.column_stack([x, w, level, group]), y


X, Y = table(1000, 3)
# The last rows are of a new group, and beyond the range of a column.
NEW = np.vstack([table(30, 9)[0], [0.5, 0.0, 1, 500], [1.4, 0.2, 0, 7]])


def fitted_estimators():
    options = {"categorical_features": [2, 3]}
    positive = Y > 0
    return [
        st.SmoothTransformedRegressor(**options).fit(X, Y),
        st.SmoothTransformedRegressor(**options, store_data=False).fit(X, Y),
        st.SmoothTransformedRegressor(categorical_features=[2], exposure=0).fit(
            X[X[:, 0] > 0][:300], Y[X[:, 0] > 0][:300].round()
        ),
        st.SmoothTransformedRegressor(**options).fit(
            X[positive], np.minimum(Y[positive], 4), clusters=X[positive, 3]
        ),
    ]


def results(estimator):
    """The distribution, which no later release may change."""
    return [
        estimator.predict_quantiles(NEW, [0.002, 0.05, 0.3, 0.5, 0.9, 0.998]),
        estimator.predict_mean(NEW),
        *(estimator.predict_cdf(NEW, y) for y in (0.0, 0.5, 2.0, 5.0)),
    ]


if __name__ == "__main__":
    with gzip.open(DATA / "pickles" / f"format_{FORMAT_VERSION}_smooth.pkl.gz", "xb") as file:
        stored = [(one, results(one), one.predict_interval(NEW)) for one in fitted_estimators()]
        _PortablePickler(file, protocol=4).dump(stored)
