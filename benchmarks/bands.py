"""Simultaneous 95% bands where the truth is known: how often they hold the whole curve.

The populations are those of `averages.py`, with a response to the dose that rises and falls.
"""

import numpy as np

from sktransreg import SmoothTransformedRegressor
from sktransreg.inspection import estimate

from ._tools import show, simulate, start
from .averages import Population, right_censored, rows

N_ROWS = 600
DOSES, TIMES = np.linspace(0.05, 1.95, 20), np.linspace(0.5, 4.0, 15)


def bend(dose):
    """The factor by which a dose multiplies y."""
    return np.exp(0.4 * np.sin(3 * dose))


def dose_response(rng):
    X, population = rows(rng, N_ROWS), Population("lognormal")
    X["dose"] = (0.6 * X["dose"] + 0.4 * (X["x"] + 1)).rank(pct=True) * 2  # x confounds it.
    y = population.y(X, rng.random(N_ROWS)) * bend(X["dose"])
    truth = bend(DOSES) * [population.average(X.assign(dose=x), "mean") for x in DOSES]
    return X, y, {"what": "mean", "varying": {"dose": DOSES}}, truth


def survival(rng):
    X, population = rows(rng, N_ROWS), Population("late benefit")
    y = right_censored(rng, X, population.y(X, rng.random(N_ROWS)))
    truth = [population.average(X.assign(d=1), "survival", t) for t in TIMES]
    return X, y, {"what": "survival", "at": TIMES, "varying": {"d": [1]}}, np.array(truth)


def draw(rng, design, with_others):
    """Whether the band holds the curve. `with_others`, also its width over Bonferroni's."""
    X, y, asked, truth = design(rng)
    model = SmoothTransformedRegressor().fit(X, y)
    band = estimate(model, X, simultaneous=True, **asked)
    holds = np.all((band["lower"] <= truth) & (truth <= band["upper"]))
    if not with_others:
        return holds
    bonferroni = estimate(model, X, alpha=0.05 / len(truth), **asked)
    return np.mean((band["upper"] - band["lower"]) / (bonferroni["upper"] - bonferroni["lower"]))


if __name__ == "__main__":
    options = start(__doc__, draws=200)
    table = []
    for name, design in {"Dose-response": dose_response, "Adjusted survival": survival}.items():
        holds = simulate(name, draw, options, design, False)
        widths = simulate(name, draw, options, design, True, draws=5)
        table.append([name, f"{holds.mean():.3f}", f"{widths.mean():.2f}"])
    show(["Curve", "Holds the whole curve", "Width over Bonferroni's"], table)
