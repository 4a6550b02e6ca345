"""Coverage of the normal model's one-sided 95% limits, on one sample and Yang and Tse's designs."""

import numpy as np
import pandas as pd

from sktransreg._inference.intervals.methods import NORMAL
from sktransreg._inference.intervals.request import Request
from sktransreg.families import BoxCox, DualPower

from ._tools import show, simulate, span, start
from .yang_tse import DESIGN, PUBLISHED, fit_a_sample

LEVELS = np.array([0.01, 0.05, 0.1, 0.5, 0.9, 0.95, 0.99])
METHODS = ["small-sample", "equal-tailed"]


def draw(rng, family, lmbda, sigma, gamma, x, levels, points):
    """For each method: whether the lower and the upper limit hold, and if the upper is infinite."""
    model, truth = fit_a_sample(rng, family, lmbda, sigma, gamma, x, levels, points)
    at = model._conditional_on(points[:, None])
    limits = [NORMAL[name].limits(at, Request(levels, 0.05)).T for name in METHODS]
    return [[lower <= truth, truth <= upper, np.isinf(upper)] for lower, upper in limits]


def row(name, results):
    """`results` is by method, figure and cell."""
    return [name, span(results[0, :2]), span(results[1, 0]), span(results[1, 1])]


if __name__ == "__main__":
    options, rows = start(__doc__, draws=4000), []
    for n in (15, 20, 50, 200):
        design = (BoxCox(), 0.0, 1.0, 0.0, np.zeros(n), LEVELS, np.zeros(len(LEVELS)))
        results = simulate(f"one sample of {n}", draw, options, *design).mean(axis=0)
        rows.append(row(f"One lognormal sample of {n}", results))
        print(f"n = {n}: the 0.95-quantile's upper limit is infinite in {results[1, 2, -2]:.1%}.")
    published, gathered = pd.read_csv(PUBLISHED), {}
    for (table, name, lmbda, sigma, gamma, x_max, n), cells in published.groupby(DESIGN):
        family, x = BoxCox() if name == "box-cox" else DualPower(), x_max * np.arange(1, n + 1) / n
        design = (family, lmbda, sigma, gamma, x, cells.p.to_numpy(), cells.x0.to_numpy(float))
        results = simulate(f"table {table}, {lmbda}, n {n}", draw, options, *design).mean(axis=0)
        kind = "estimated" if gamma else "constant"
        gathered.setdefault(f"Yang and Tse, {kind} variance, n = {n}", []).append(results)
    rows += [row(name, np.concatenate(parts, axis=-1)) for name, parts in gathered.items()]
    show(["Design", "`small-sample`, either side", "`equal-tailed`, lower", "Upper"], rows)
