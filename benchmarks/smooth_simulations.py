"""The smooth model where the truth is known: a growth chart, a linear model, and clusters."""

import numpy as np
from scipy.special import ndtri

import sktransreg as st
from sktransreg.inspection import estimate

from ._real import LEVELS, pinball
from ._tools import covers, run_r, show, simulate, start

AGES, CENTILES = np.linspace(1, 17, 33), [0.03, 0.97]
VGAM = """
data <- data.frame(y = y, age = X)
invisible(capture.output(fit <- vgam(y ~ s(age, df = c(2, 8, 3)), lms.bcn(zero = NULL), data)))
cat(qtplot.lmscreg(fit, data.frame(age = seq(1, 17, 0.5)), c(3, 97), show.plot =
FALSE)$fitted.values)
"""
GAMLSS = """
data <- data.frame(y = y, age = X)
fit <- gamlss(y ~ pb(age), ~pb(age), ~pb(age), family = BCCG, data = data, trace = FALSE)
invisible(capture.output(new <- predictAll(fit, data.frame(age = seq(1, 17, 0.5)), data = data)))
cat(sapply(c(0.03, 0.97), qBCCG, new$mu, new$sigma, new$nu))
"""


def growth(age, score):
    """Cole and Green's LMS model. The power passes 1 with age, so the skewness changes sign."""
    power, spread = 2.5 - 3.5 * age / 18, 0.1 + 0.06 * np.sin(np.pi * age / 18)
    median = 8 + 2 * age + 18 / (1 + np.exp(-(age - 12) / 1.5))
    return median * (1 + power * spread * score) ** (1 / power)


def growth_errors(rng, n):
    """The mean squared relative error of each centile, for us and for each of R's fits."""
    age = rng.uniform(0, 18, n)
    y = growth(age, rng.normal(size=n).clip(-3.5, 3.5))
    fits = [
        st.SmoothTransformedRegressor()
        .fit(age[:, None], y)
        .predict_quantiles(AGES[:, None], CENTILES)
        .T
    ]
    for package, program in (("VGAM", VGAM), ("gamlss", GAMLSS)):
        found = run_r(package, program, age[:, None], y)
        fits.append(np.full((2, len(AGES)), np.nan) if found is None else found.reshape(2, -1))
    return np.mean((np.array(fits) / growth(AGES, ndtri(CENTILES)[:, None]) - 1) ** 2, axis=2)


def linear_losses(rng, columns, lmbda):
    X = rng.normal(size=(3200, columns))
    z = 4 + X @ np.linspace(0.6, 0.2, columns) / np.sqrt(columns) + 0.4 * rng.normal(size=3200)
    y = np.exp(z) if lmbda == 0 else (1 + lmbda * z) ** (1 / lmbda)
    models = st.SmoothTransformedRegressor(), st.TransformedRegressor()
    return [
        pinball(y[200:], m.fit(X[:200], y[:200]).predict_quantiles(X[200:], LEVELS)) for m in models
    ]


def clustered(rng, size):
    """One column varies within the 50 clusters, and one between them."""

    def centre(X):
        return np.sin(2 * X[:, 0]) / 2 + 0.4 * X[:, 1]

    labels, rows = np.repeat(np.arange(50), size), rng.uniform(-1.5, 1.5, (40, 2))
    X = np.column_stack([rng.uniform(-2, 2, len(labels)), rng.uniform(-2, 2, 50)[labels]])
    y = np.exp(centre(X) + 0.3 * rng.normal(size=50)[labels] + 0.4 * rng.normal(size=len(labels)))
    model = st.SmoothTransformedRegressor().fit(X, y, clusters=labels)
    mean = estimate(model, rows, "mean")
    hits = [
        covers(model.predict_interval(rows, p), np.exp(centre(rows) + ndtri(p) / 2))
        for p in (0.1, 0.5, 0.9)
    ]
    hits.append(
        covers(np.column_stack([mean["lower"], mean["upper"]]), np.exp(centre(rows) + 0.125))
    )
    hits.append(
        covers(
            model.predict_observation_interval(rows, 0.1),
            np.exp(centre(rows) + rng.normal(size=40) / 2),
        )
    )
    return np.mean(hits, axis=1)


if __name__ == "__main__":
    options = start(__doc__, draws=200, parts="such as growth,linear,clusters")
    parts = (options.parts or "growth,linear,clusters").split(",")
    if "linear" in parts:
        rows = []
        for columns, lmbda in ((1, 0.5), (3, 0.0), (5, 0.5), (10, 0.0)):
            losses = simulate(f"linear {columns}", linear_losses, options, columns, lmbda)
            rows.append([columns, lmbda, f"{np.divide(*losses.mean(axis=0)):.3f}"])
        show(["Columns", "λ", "Loss over the linear model's, 200 rows"], rows)
    if "clusters" in parts:
        rows = [
            [size, *simulate(f"clusters {size}", clustered, options, size).mean(axis=0)]
            for size in (4, 20, 60)
        ]
        show(
            [
                "Rows in each of 50 clusters",
                "0.1-quantile",
                "Median",
                "0.9-quantile",
                "Mean",
                "New y, at 90%",
            ],
            rows,
        )
    if "growth" in parts:
        rows = []
        for n in (500, 2000):
            errors = simulate(f"growth {n}", growth_errors, options, n, draws=options.draws // 10)
            rows.append(
                [n, *(" / ".join(f"{x:.2%}" for x in own) for own in np.sqrt(errors.mean(axis=0)))]
            )
        show(["Rows", "Error of the 3rd / 97th centile", "VGAM's", "gamlss's"], rows)
