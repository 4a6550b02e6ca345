"""Table 1 of Yang's median paper: the estimate of λ, and the adjusted interval for the median."""

import numpy as np

from sktransreg import TransformedRegressor
from sktransreg.families import BoxCox

from ._tools import covers, show, simulate, start

X, POINTS = 0.5 * np.arange(1, 51)[:, None], np.array([[0.0], [5], [15], [35]])
# By (λ, σ): the mean and sd of λ̂, from the table's first row of each four. Then, at each point,
# the sd of the plug-in pivot and the coverage.
PUBLISHED = {
    (0.1, 1.0): (
        0.0989,
        0.0392,
        [1.4178, 1.0456, 1.3046, 2.3009],
        [0.9434, 0.9410, 0.9411, 0.9403],
    ),
    (0.0, 1.0): (
        0.0000,
        0.0185,
        [1.4005, 1.0425, 1.3125, 2.5546],
        [0.9402, 0.9440, 0.9488, 0.9389],
    ),
    (0.0, 0.1): (
        0.0000,
        0.0024,
        [1.5733, 1.0538, 1.4327, 3.1536],
        [0.9462, 0.9433, 0.9452, 0.9439],
    ),
    (0.5, 0.1): (
        0.4997,
        0.0156,
        [1.7001, 1.0426, 1.3850, 2.6770],
        [0.9418, 0.9449, 0.9455, 0.9407],
    ),
    (2.0, 0.1): (
        1.9993,
        0.0550,
        [1.6928, 1.0392, 1.3760, 2.5915],
        [0.9469, 0.9456, 0.9455, 0.9416],
    ),
    (-1.0, 0.1): (
        -0.9999,
        0.0287,
        [1.7272, 1.0397, 1.3768, 2.6005],
        [0.9428, 0.9497, 0.9480, 0.9475],
    ),
}
LEVERAGE = 1 / 50 + (POINTS[:, 0] - X.mean()) ** 2 / (50 * X.var())


def draw(rng, lmbda, sigma):
    family, sign = BoxCox(), -1 if lmbda < 0 else 1
    y = family.inverse(sign * (5 + 0.5 * X[:, 0]) + sigma * rng.standard_normal(50), lmbda)
    truth = family.inverse(sign * (5 + 0.5 * POINTS[:, 0]), lmbda)
    model = TransformedRegressor().fit(X, y)
    miss = model.intercept_ + POINTS @ model.coef_ - family.transform(truth, model.lambda_)
    pivot = miss / (model.sigma_ * np.sqrt(50 / 48 * LEVERAGE))
    hits = covers(model.predict_interval(POINTS, method="adjusted-median"), truth)
    return np.concatenate([[model.lambda_], pivot, hits])


def listed(values, digits):
    return ", ".join(f"{x:.{digits}f}" for x in values)


if __name__ == "__main__":
    options, rows = start(__doc__, draws=10_000), []
    for design, published in PUBLISHED.items():
        draws = simulate(f"lambda, sigma = {design}", draw, options, *design)
        measured = draws[:, 0].mean(), draws[:, 0].std(), draws[:, 1:5].std(0), draws[:, 5:].mean(0)
        for label, (mean, sd, pivots, hits) in (
            (f"{design} published", published),
            ("measured", measured),
        ):
            rows.append([label, f"{mean:.4f} ({sd:.4f})", listed(pivots, 2), listed(hits, 3)])
    show(["(λ, σ)", "Mean (sd) of λ̂", "sd of the plug-in pivot", "Coverage"], rows)
