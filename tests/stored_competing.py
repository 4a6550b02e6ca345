"""Competing-risks models. `python -m tests.stored_competing` stores them."""

import gzip

import numpy as np
import pandas as pd

import sktransreg as st
from sktransreg._estimators.storage import FORMAT_VERSION
from sktransreg.inspection import estimate

from .helpers import DATA
from .stored import _PortablePickler


def table(n, seed):
    """Units that wear out sooner under load, or meet a shock, or are still running."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"load": rng.uniform(0, 2, n), "site": rng.choice(["north", "south"], n)})
    wear = 3 * rng.weibull(2, n) * np.exp(-0.5 * X["load"].to_numpy())
    shock = rng.exponential(np.where(X["site"] == "north", 3.0, 6.0))
    times = np.column_stack([wear, shock, rng.uniform(1, 5, n)])
    first = times.argmin(axis=1)
    causes = np.array(["wear", "shock", "none"])[first]
    return X, st.censored(times.min(axis=1), right=first == 2, cause=causes)


X, Y = table(300, 0)
NEW = table(10, 1)[0]


def fitted_estimators():
    weibull = st.GeneralTransformedRegressor(lmbda=0, errors="min-extreme-value")
    return [st.CompetingRisksRegressor(regressor).fit(X, Y) for regressor in (None, weibull)]


def results(estimator):
    """The distribution, which no later release may change."""
    incidences = (estimate(estimator, NEW, "cdf", 1.5, cause=x) for x in estimator.causes_)
    return [
        estimator.predict_quantiles(NEW, [0.1, 0.5]),
        estimator.predict_cdf(NEW, 1.0),
        *(list(table["estimate"]) for table in incidences),
    ]


if __name__ == "__main__":
    with gzip.open(DATA / "pickles" / f"format_{FORMAT_VERSION}_competing.pkl.gz", "xb") as file:
        stored = [(one, repr(one), results(one)) for one in fitted_estimators()]
        _PortablePickler(file, protocol=4).dump(stored)
