"""Clusters and sampling weights: the coverage of the default 95% intervals, and their cost."""

import numpy as np
from scipy.special import expit, inv_boxcox, ndtri

from sktransreg import BoxCoxQuantileRegressor, GeneralTransformedRegressor, TransformedRegressor

from ._data import simulated
from ._tools import covers, seconds, show, simulate, span, start

MODELS = {
    "Normal": lambda **options: TransformedRegressor(**options),
    "General": lambda **options: GeneralTransformedRegressor(lambda_bounds=(-1, 2), **options),
    "Quantile": lambda **options: BoxCoxQuantileRegressor(lambda_step=0.1, **options),
}
POINTS, LEVELS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [-1.0, -1.0]]), (0.5, 0.9)


def y_at(X, errors):
    return inv_boxcox(6 + X @ [1.0, 0.7] + 0.6 * errors, 0.3)


def clustered(rng, count):
    """Ten rows a cluster, with a correlation of 0.5. The second column is the cluster's own."""
    labels = np.repeat(np.arange(count), 10)
    X = np.column_stack([rng.standard_normal(len(labels)), rng.standard_normal(count)[labels]])
    errors = (rng.standard_normal(count)[labels] + rng.standard_normal(len(labels))) / np.sqrt(2)
    return X, y_at(X, errors), {"clusters": labels}


def sampled(rng, size):
    """Rows with a large error are drawn up to five times as often."""
    X, errors = rng.standard_normal((size * 5 // 3, 2)), rng.standard_normal(size * 5 // 3)
    chance = 0.2 + 0.8 * expit(2 * errors + X[:, 0])
    kept = rng.random(len(X)) < chance
    return X[kept], y_at(X, errors)[kept], {"sample_weight": 1 / chance[kept]}


def draw(rng, scheme, size):
    X, y, design = scheme(rng, size)
    kind = "sampling" if "sample_weight" in design else "frequency"
    fits = [model(weight_type=kind).fit(X, y, **design) for model in MODELS.values()]
    fits.append(TransformedRegressor().fit(X, y))
    return [
        [covers(fit.predict_interval(POINTS, p), y_at(POINTS, ndtri(p))) for p in LEVELS]
        for fit in fits
    ]


def speed(n):
    (X, y), labels = simulated(n, 20), np.random.default_rng(0).integers(n // 10, size=n)
    model = TransformedRegressor()
    plain, grouped = seconds(
        lambda: model.fit(X, y), lambda: model.fit(X, y, clusters=labels), repeats=9
    )
    show(
        ["Fit", "Seconds", "With clusters", "Ratio"],
        [[f"{n:,} × 20, {n // 10:,} clusters", plain, grouped, grouped / plain]],
    )


if __name__ == "__main__":
    options = start(__doc__, draws=1000, only="'speed' or 'coverage'")
    if options.only != "coverage":
        speed(10_000 if options.quick else 1_000_000)
    if options.only != "speed":
        cases = {
            "50 clusters": (clustered, 50),
            "20 clusters": (clustered, 20),
            "Informative sampling": (sampled, 500),
        }
        rows = []
        for name, case in cases.items():
            hits = simulate(name, draw, options, *case).mean(axis=0)
            rows += [[name, p, *map(span, hits[:, j])] for j, p in enumerate(LEVELS)]
        show(["Design", "Quantile", *MODELS, "Normal, ignoring the design"], rows)
