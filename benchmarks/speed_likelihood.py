"""The likelihood models and the transformer, beside scikit-learn and R's car, on one thread."""

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import PowerTransformer

from sktransreg import (
    BoxCoxQuantileRegressor,
    BoxCoxTransformer,
    GeneralTransformedRegressor,
    TransformedRegressor,
)

from ._data import simulated
from ._tools import peak_bytes, run_r, seconds, show, start


def large_fit(n):
    X, y = simulated(n, 20)
    model = TransformedRegressor()
    peer, fit, interval = seconds(
        lambda: LinearRegression().fit(X, y),
        lambda: model.fit(X, y),
        lambda: model.predict_interval(X, 0.99),  # The first after a fit makes the checks too.
    )
    yield f"Fit, {n:,} × 20", fit, "`LinearRegression`", peer
    yield "0.99-quantile intervals for those rows", interval, "that fit", peer
    program = (
        "t <- system.time(m <- powerTransform(y ~ X))[[3]]; cat(t, format(m$lambda, digits=9))"
    )
    if (result := run_r("car", program, X, y)) is not None:
        yield f"Fit, {n:,} × 20", fit, "`car::powerTransform`", result[0]
        print(f"λ differs from car's by {abs(result[1] - model.lambda_):.1e}.")
    extra = peak_bytes(lambda: TransformedRegressor().fit(X, y))
    print(f"The fit's extra memory is {extra / X.nbytes:.2f} × X.")


def transformer(n):
    X = np.random.default_rng(0).gamma(np.linspace(0.5, 10, 10), size=(n, 10))
    ours, theirs = BoxCoxTransformer(), PowerTransformer("box-cox", standardize=False)
    own, peer = seconds(lambda: ours.fit(X), lambda: theirs.fit(X), repeats=2)
    print(
        f"λ differs from PowerTransformer's by {np.abs(ours.lambdas_ - theirs.lambdas_).max():.1e}."
    )
    yield f"`BoxCoxTransformer.fit`, {n:,} × 10", own, "`PowerTransformer`", peer


def small_fit():
    X, y = simulated(30, 2)
    own, peer = seconds(
        lambda: TransformedRegressor().fit(X, y).predict_interval(X, 0.9),
        lambda: LinearRegression().fit(X, y).predict(X),
        repeats=300,
    )
    yield "Fit and interval, 30 × 2", own, "`LinearRegression`, fit and predict", peer


def richer_models(n):
    X, y = simulated(n, 10, gamma=0.3)
    cut = simulated(n, 10, intercept=4.5, lmbda=0.8, sigma=2.0)[1]
    unequal = TransformedRegressor(variance="exponential", variance_features=[0, 1, 2])
    peer, variance, general = seconds(
        lambda: LinearRegression().fit(X, y),
        lambda: unequal.fit(X, y),
        lambda: GeneralTransformedRegressor().fit(X, cut),
        repeats=3,
    )
    yield f"Three variance columns, {n:,} × 10", variance, "`LinearRegression`", peer
    yield f"General model with truncation, {n:,} × 10", general, "`LinearRegression`", peer


def robust(n, k, model):
    X, y = simulated(n, k)
    model.set_params(quantile=0.9)
    fit, limits = seconds(
        lambda: model.fit(X, y),
        lambda: model.predict_interval(X, method="robust"),
        repeats=3 if n > 1000 else 30,
    )
    yield f"`robust` limits for all rows, {n:,} × {k}", limits, f"`{type(model).__name__}.fit`", fit


if __name__ == "__main__":
    n = 10_000 if start(__doc__).quick else 1_000_000
    rows = [*large_fit(n), *transformer(n // 5), *small_fit(), *richer_models(n // 10)]
    rows += [
        *robust(n // 10, 10, BoxCoxQuantileRegressor()),
        *robust(250, 4, TransformedRegressor()),
    ]
    show(
        ["Work", "Seconds", "Peer", "Its seconds", "Ours over the peer's"],
        [(*row, row[1] / row[3]) for row in rows],
    )
