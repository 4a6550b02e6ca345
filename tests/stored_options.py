"""Smooth models with every option. `python -m tests.stored_options` stores them."""

import gzip

import numpy as np
import pandas as pd

import sktransreg as st
from sktransreg._estimators.storage import FORMAT_VERSION

from .helpers import DATA
from .stored import _PortablePickler


def table(n, seed, days):
    """Times, sizes that span three decades, an hour of the day, and an exposure."""
    rng = np.random.default_rng(seed)
    day = np.sort(rng.integers(*days, size=n))
    size, hour, years = rng.lognormal(0, 1.3, n), rng.uniform(0, 24, n), rng.uniform(0.2, 2, n)
    index = 0.004 * day + 0.3 * np.log(size) + 0.4 * np.sin(np.pi * hour / 12)
    columns = {"date": np.datetime64("2020-01-01") + day, "size": size, "hour": hour}
    return pd.DataFrame(columns).assign(years=years), np.exp(index + 0.3 * rng.normal(size=n))


X, Y = table(400, 0, (0, 300))
# Most of these rows are forecasts.
NEW = table(20, 1, (250, 380))[0]


def fitted_estimators():
    rng = np.random.default_rng(2)
    smooth = st.SmoothTransformedRegressor
    entry = Y * rng.random(len(Y)) * (rng.random(len(Y)) < 0.3)
    return [
        smooth(cyclic_features={"hour": 24}).fit(X, Y),
        smooth(monotonic_cst={"size": 1}, discrete=True).fit(X, rng.poisson(Y)),
        smooth(exposure="years").fit(X, Y * X["years"] * (rng.random(len(Y)) < 0.6)),
        smooth().fit(X, st.censored(np.minimum(Y, 4), right=Y > 4, entry=entry.clip(max=3))),
        st.TwoPartRegressor(smooth()).fit(X, Y * (rng.random(len(Y)) < 0.7)),
    ]


def results(estimator):
    """The distribution, which no later release may change."""
    return [
        estimator.predict_quantiles(NEW, [0.01, 0.3, 0.5, 0.9, 0.99]),
        estimator.predict_mean(NEW),
        *(estimator.predict_cdf(NEW, y) for y in (0.0, 2.0, 5.0)),
    ]


if __name__ == "__main__":
    with gzip.open(DATA / "pickles" / f"format_{FORMAT_VERSION}_options.pkl.gz", "xb") as file:
        stored = [(one, repr(one), results(one)) for one in fitted_estimators()]
        _PortablePickler(file, protocol=4).dump(stored)
