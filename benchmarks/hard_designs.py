"""Coverage of every interval method, with five regressors and a point far outside the data."""

import numpy as np
from scipy.special import ndtri

from sktransreg import TransformedRegressor
from sktransreg.families import BoxCox, DualPower

from ._tools import covers, show, simulate, start

# The family, n, λ, the slopes and σ.
DESIGNS = {
    "Box-Cox, n = 20": (BoxCox(), 20, 0.0, 0.3, 0.2),
    "The same, noisier": (BoxCox(), 20, 0.0, 0.1, 0.5),
    "Dual power, λ = 0": (DualPower(), 62, 0.0, 0.3, 0.2),
    "Dual power, λ = 0.1": (DualPower(), 62, 0.1, 0.3, 0.2),
}
LEVELS = (0.05, 0.5, 0.95)
METHODS = [
    "plugin", "delta", "corrected", "corrected-analytic", "adjusted-median", "small-sample",
    "profile", "adjusted-profile", "bootstrap",
]  # fmt: skip


def draw(rng, family, n, lmbda, slope, sigma):
    X, point = rng.standard_normal((n, 5)), np.full((1, 5), 2.0)
    y = family.inverse(2 + slope * X.sum(axis=1) + sigma * rng.standard_normal(n), lmbda)
    # (79 + 1) × 0.025 is whole, so few resamples cost the bootstrap precision but not coverage.
    model = TransformedRegressor(family, n_resamples=79, random_state=rng).fit(X, y)
    hits = np.full((len(METHODS), len(LEVELS)), np.nan)
    for j, p in enumerate(LEVELS):
        truth = family.inverse(2 + 10 * slope + sigma * ndtri(p), lmbda)
        for i, name in enumerate(METHODS):
            if name in model.interval_methods_ and (name != "adjusted-median" or p == 0.5):
                try:
                    hits[i, j] = covers(model.predict_interval(point, p, method=name), truth)[0]
                except ValueError:  # The analytic correction can be undefined.
                    hits[i, j] = False
    return hits


if __name__ == "__main__":
    options = start(__doc__, draws=1000)
    columns = [simulate(name, draw, options, *d).mean(axis=0) for name, d in DESIGNS.items()]
    show(
        [f"Quantiles {', '.join(map(str, LEVELS))}", *DESIGNS],
        [
            [f"`{name}`", *(", ".join(f"{x:.3f}" for x in cell if x >= 0) for cell in cells)]
            for name, *cells in zip(METHODS, *columns, strict=True)
        ],
    )
