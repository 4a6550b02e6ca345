"""Coverage of the two-part model's intervals, of average effects, and of tolerance intervals."""

import numpy as np
from scipy.special import expit, inv_boxcox, ndtr, ndtri

import sktransreg as st
from sktransreg.inspection import average_effects

from ._tools import covers, show, simulate, span, start

POINTS = np.array([-1.0, 0.0, 1.5])


def two_part(rng, n, clustered):
    x, labels = rng.standard_normal(n), np.arange(n) // 10
    # A cluster's level raises the chance of spending in half its rows, and the amount in the rest.
    loadings = clustered * np.array([np.arange(n) % 2, 1 - np.arange(n) % 2])
    shared = loadings * rng.standard_normal(n // 10)[labels]
    first, second = (shared + rng.standard_normal((2, n))) / np.sqrt(1 + loadings)
    y = inv_boxcox(3 + x / 2 + 0.6 * second, 0.2) * (ndtr(-first) < expit(1 + x))
    model, hits = (
        st.TwoPartRegressor().fit(x[:, None], y, clusters=labels if clustered else None),
        [],
    )
    for p in (0.6, 0.9):
        truth = inv_boxcox(3 + POINTS / 2 + 0.6 * ndtri(1 - (1 - p) / expit(1 + POINTS)), 0.2)
        hits.append(covers(model.predict_interval(POINTS[:, None], p), truth))
    return hits


def effects(rng, model, n, clustered):
    X, labels = np.column_stack([rng.uniform(0, 3, n), rng.random(n) < 0.4]), np.arange(n) // 10
    errors = (clustered * rng.standard_normal(n // 10)[labels] + rng.standard_normal(n)) / np.sqrt(
        1 + clustered
    )
    model.fit(
        X,
        inv_boxcox(2 + X @ [1.0, 0.5] + 0.5 * errors, 0.3),
        clusters=labels if clustered else None,
    )
    hits = []
    for p in (0.5, 0.9):
        base = 2 + X[:, 0] + 0.5 * ndtri(p)
        slope = np.mean(inv_boxcox(base + 0.5 * X[:, 1], 0.3) ** 0.7)
        truth = np.array([slope, np.mean(inv_boxcox(base + 0.5, 0.3) - inv_boxcox(base, 0.3))])
        table = average_effects(model, X, p)
        hits.append(covers(np.column_stack([table["lower"], table["upper"]]), truth))
    return hits


def tolerance(rng, n, lmbda):
    """Whether one sample's interval holds 95%, and a regression's at its centre and its edge."""
    x, errors, at = np.linspace(0, 3, n), rng.standard_normal(n), np.array([0.0, 1.5, 3.0])
    one = st.tolerance_interval(inv_boxcox(5 + errors, lmbda))
    model = st.TransformedRegressor().fit(x[:, None], inv_boxcox(5 + x + errors, lmbda))
    limits = np.vstack([one, model.predict_tolerance_interval(at[:, None])])
    with np.errstate(divide="ignore"):
        z = (limits**lmbda - 1) / lmbda if lmbda else np.log(limits)
    return np.diff(ndtr(z - 5 - np.append(0, at)[:, None]))[:, 0] >= 0.95


if __name__ == "__main__":
    options = start(__doc__, draws=1000)
    cases = {
        "200 rows": (200, False),
        "1,000 rows": (1000, False),
        "100 clusters of 10": (1000, True),
    }
    rows = [
        [name, *map(span, simulate(name, two_part, options, *case).mean(0))]
        for name, case in cases.items()
    ]
    show(["Two parts", "0.6-quantile", "0.9-quantile"], rows)

    quantile = st.BoxCoxQuantileRegressor(lambda_step=0.1)
    cases = {
        "Normal, 100 rows": (st.TransformedRegressor(), 100, False),
        "Normal, 50 clusters of 10": (st.TransformedRegressor(), 500, True),
        "General, 200 rows": (st.GeneralTransformedRegressor(lambda_bounds=(-1, 1)), 200, False),
        "Quantile, 500 rows": (quantile, 500, False),
        "Quantile, 50 clusters of 10": (quantile, 500, True),
    }
    rows = [
        [name, *map(span, simulate(name, effects, options, *case).mean(0))]
        for name, case in cases.items()
    ]
    show(["Average effects", "Median", "0.9-quantile"], rows)

    rows = []
    for case in ((20, 0.0), (20, 0.5), (100, 0.0)):
        hits = simulate(str(case), tolerance, options, *case, draws=3 * options.draws).mean(axis=0)
        rows.append([*case, f"{hits[0]:.3f}", span(hits[1:])])
    show(["95/95 tolerance, n", "λ", "One sample", "A regression"], rows)
