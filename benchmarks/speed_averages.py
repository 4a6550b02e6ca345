"""The time of the smooth model's averages, over that of its fit."""

import pickle

import numpy as np
import pandas as pd

from sktransreg import SmoothTransformedRegressor as Smooth
from sktransreg.inspection import average_effects, estimate

from ._tools import seconds, show, start
from .averages import Population, rows


def over_the_fit(model, X, y, *questions, repeats=2):
    model.fit(X, y)
    asked = (lambda question=question: question(model) for question in questions)
    fit, *others = seconds(lambda: model.fit(X, y), *asked, repeats=repeats)
    return np.array(others) / fit


def long_table(n):
    """One effect, on a linear truth and on a bending one."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, 10))
    X[:, 0] = X[:, 0] + X[:, 1] > 0
    y, tables = 20 + X @ np.linspace(1, 0, 10) + rng.normal(size=n), []

    def effect(model):
        tables.append(average_effects(model, X, what="mean", features=[0]))

    (linear,) = over_the_fit(model := Smooth(), X, y, effect, repeats=1)
    design = np.column_stack([X, np.ones(n)])
    least_squares = np.sqrt(np.linalg.inv(design.T @ design)[0, 0])
    print(f"Its standard error is {tables[0]['se'][0] / least_squares:.3f} of least squares'.")
    print(
        f"The stored fit has {len(pickle.dumps(model)) / 1e6:.0f} MB, and X {X.nbytes / 1e6:.0f}."
    )
    (bending,) = over_the_fit(Smooth(), X, y + np.sin(X[:, 1:4].sum(axis=1)), effect, repeats=1)
    return [
        [f"One effect, {n:,} × 10, a linear truth", linear],
        ["The same, with an interaction of three columns", bending],
    ]


def tariff(n=20_000):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"years": rng.uniform(0.1, 1, n), "value": rng.lognormal(size=n)})
    X["age"] = rng.integers(18, 80, n)
    for name, n_levels in {"body": 13, "area": 6, "sex": 2, "car age": 4, "class": 6}.items():
        X[name] = pd.Categorical(rng.integers(n_levels, size=n))
    log_rate = -1.5 + 0.1 * np.log(X["value"]) + 0.05 * X["area"].astype(int) - 0.005 * X["age"]
    (ratio,) = over_the_fit(
        Smooth(exposure="years"),
        X,
        rng.poisson(X["years"] * np.exp(log_rate)),
        lambda model: average_effects(model, X, what="mean", scale="ratio"),
    )
    return [["All 29 effects of a simulated tariff, 20,000 policies", ratio]]


def many_groups(n=20_000, n_groups=2_000):
    rng = np.random.default_rng(0)
    group, treated = rng.integers(n_groups, size=n), rng.integers(2, size=n)
    X = pd.DataFrame(rng.normal(size=(n, 5))).add_prefix("x")
    X = X.assign(group=pd.Categorical(group), treated=treated)
    index = 0.3 * X["x0"] + 0.2 * treated + rng.normal(0, 0.3, n_groups)[group]
    means, effects = over_the_fit(
        Smooth(),
        X,
        np.exp(index + rng.normal(0, 0.5, n)),
        lambda m: estimate(m, X, "mean", by="group"),
        lambda m: average_effects(m, X, what="mean", features=["treated"], by="group"),
    )
    return [["Means of 2,000 groups, 20,000 rows", means], ["An effect in each of them", effects]]


def curve(n=20_000, n_values=50):
    X = rows(rng := np.random.default_rng(0), n)
    y = Population("lognormal").y(X, rng.random(n))
    doses = {"dose": np.linspace(0, 2, n_values)}
    pointwise, band = over_the_fit(
        Smooth(),
        X,
        y,
        lambda model: estimate(model, X, "mean", varying=doses),
        lambda model: estimate(model, X, "mean", varying=doses, simultaneous=True),
    )
    return [["A curve of 50 values, 20,000 rows", pointwise], ["With a simultaneous band", band]]


if __name__ == "__main__":
    options = start(__doc__)
    n = 100_000 if options.quick else 1_000_000
    show(["Question", "Time over the fit's"], [*long_table(n), *tariff(), *many_groups(), *curve()])
