"""The smooth model's averages where the truth is known: the coverage and width of 95% intervals.

Each kind of y is a quantile function of a uniform draw, so every truth is an integral over that.
The treatment d is confounded by a curve in x and by a category.
"""

import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

from sktransreg import SmoothTransformedRegressor, censored, interval_censored
from sktransreg.inspection import average_effects, compare, estimate

from ._tools import show, simulate, start

# y from a row's index m, its treatment d, and a uniform u. Each rises with u.
KINDS = {
    "lognormal": lambda m, d, u: np.exp(m + 0.2 * d + (0.5 + 0.15 * d) * ndtri(u)),
    "late benefit": lambda m, d, u: np.exp(m) * (-np.log1p(-u) + d * (-np.log1p(-u) - 0.7).clip(0)),
    "bounded": lambda m, d, u: 1.5 * np.exp(m / 2) + 0.5 * d + (u - 0.5) * (1 + 0.8 * d),
    "two modes": lambda m, d, u: np.exp(m + 0.25 * ndtri(u) + (u > 0.72 - 0.1 * d) - 0.3),
    "zeros": lambda m, d, u: (u > expit(-1.2 - m + 0.5 * d)) * np.exp(m + 0.6 * ndtri(u)),
    "count": lambda m, d, u: np.floor(-np.log1p(-u) * np.exp(0.5 + m + 0.3 * d)),
    "rare count": lambda m, d, u: np.floor(-np.log1p(-u) * np.exp(-1.2 + 0.3 * m + 0.1 * d)),
}
CONTINUOUS = ("lognormal", "late benefit", "bounded", "two modes")
LEVELS = (np.arange(1000)[:, None] + 0.5) / 1000
SITES = np.linspace(-0.3, 0.3, 8)


def rows(rng, n):
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n), "dose": rng.uniform(0, 2, n)})
    X["site"] = pd.Categorical(rng.integers(len(SITES), size=n))
    X["start"] = rng.random(n)
    X["d"] = 1 * (rng.random(n) < expit(2 * (index(X) - 0.2)))
    return X


def index(X):
    sites = SITES[X["site"].to_numpy(int)]
    return (0.4 * np.sin(2 * X["x"]) + 0.25 * X["dose"] ** 1.5 / 1.4 + sites).to_numpy()


class Population(NamedTuple):
    kind: str

    def y(self, X, u):
        return KINDS[self.kind](index(X), X["d"].to_numpy(), u)

    def truth(self, X, what, at=None, given=None):
        """At each row."""
        if what == "quantile" and given is None:
            return self.y(X, at)
        y = self.y(X, LEVELS)
        alive = y > (-np.inf if given is None else given)
        if what == "quantile":
            return self.y(X, 1 - alive.mean(axis=0) * (1 - at))
        if what == "tail-mean":
            return y[LEVELS[:, 0] > at].mean(axis=0)
        values = y if what == "mean" else y > at if what == "survival" else np.minimum(y, at)
        return (values * alive).sum(axis=0) / alive.sum(axis=0)

    def average(self, X, what, at=None, given=None):
        """Of the rows together."""
        if what not in ("marginal-quantile", "average-hazard"):
            return self.truth(X, what, at, given).mean()
        y = self.y(X, LEVELS)
        y = y[y > given] if given is not None else y
        if what == "marginal-quantile":
            return np.quantile(y, at, method="inverted_cdf")
        return np.mean(y <= at) / (np.minimum(y, at).mean() - (given or 0.0))


def right_censored(rng, X, y):
    end = rng.uniform(0.3, 8, len(y))
    return censored(np.minimum(y, end), right=y > end)


def censored_by_the_columns(rng, X, y):
    """Late starters are followed for less long, and the treated drop out sooner."""
    end = np.minimum(5 - 4 * X["start"], rng.exponential(np.where(X["d"], 4, 12))).to_numpy()
    return censored(np.minimum(y, end), right=y > end)


def left_censored(rng, X, y):
    limit = rng.choice(np.quantile(y, [0.2, 0.45]), len(y))
    return censored(np.maximum(y, limit), left=y < limit)


def inspected(rng, X, y):
    """Each row is looked at every 0.8, from a time of its own until about 5."""
    first = rng.uniform(0.1, 0.9, len(y))
    lower = first + 0.8 * np.floor((y - first) / 0.8).clip(max=6)
    upper = np.where(y > first + 4.8, np.inf, lower + 0.8)
    return interval_censored(np.where(y < first, -np.inf, lower), upper)


def looked_at_once(rng, X, y):
    time = rng.uniform(0.2, 4, len(y))
    return censored(time, right=y > time, left=y <= time)


def late_entry(rng, population, n):
    """Rows that are seen only if they outlive their entry."""
    X = rows(rng, 3 * n)
    y = population.y(X, rng.random(len(X)))
    entry = rng.uniform(-0.7, 1.5, len(X)).clip(0)
    end = entry + rng.uniform(0.5, 8, len(X))
    seen = np.flatnonzero(y > entry)[:n]
    target = censored(np.minimum(y, end)[seen], right=(y > end)[seen], entry=entry[seen])
    return X.iloc[seen], target


MEANS = [("mean", None), ("survival", 1.5), ("restricted-mean", 2.5)]
LIVES = [("survival", 1.5), ("restricted-mean", 2.5), ("quantile", 0.4)]
QUANTILES = [("quantile", 0.15), ("quantile", 0.5), ("quantile", 0.9), ("tail-mean", 0.8)]
MARGINAL = [("marginal-quantile", p) for p in (0.25, 0.5, 0.9)]
HAZARDS = [("average-hazard", 2.5)]


class Design(NamedTuple):
    # Some of "effect", "ratio", "slope", "groups", "small groups", "adjusted" and "new rows".
    figures: tuple = ("effect", "groups")
    questions: list = MEANS
    kinds: tuple = tuple(KINDS)[:-1]
    n: int = 600
    censor: object = None
    given: float | None = None
    options: dict | None = None


DESIGNS = {
    "slopes": Design(("slope",)),
    "ratios": Design(("ratio",)),
    "adjusted means": Design(("adjusted",)),
    "new rows": Design(("new rows", "few new rows")),
    "quantiles": Design(("effect", "groups", "ratio"), QUANTILES, CONTINUOUS),
    "quantiles, 6,000 rows": Design(("effect", "groups"), QUANTILES[:3], CONTINUOUS, 6000),
    "given": Design(
        questions=[("survival", 2.0), ("mean", None), ("quantile", 0.5)],
        kinds=("lognormal", "late benefit", "two modes"),
        given=0.8,
    ),
    "small groups": Design(("small groups", "effects in groups")),
    "rare events": Design(
        ("effect", "groups"), [("mean", None), ("survival", 0.5)], ("rare count",), 300
    ),
    "150 rows": Design(("effect", "groups", "slope", "ratio"), n=150),
    "constraints": Design(
        ("effect", "slope"),
        kinds=("bounded", "late benefit", "two modes", "count"),
        options={"monotonic_cst": {"d": 1, "dose": 1}},
    ),
    "right censoring": Design(questions=LIVES, kinds=CONTINUOUS, censor=right_censored),
    "censoring by X": Design(questions=LIVES, kinds=CONTINUOUS, censor=censored_by_the_columns),
    "left censoring": Design(kinds=CONTINUOUS, censor=left_censored),
    "interval censoring": Design(questions=LIVES, kinds=CONTINUOUS, censor=inspected),
    "current status": Design(questions=LIVES, kinds=CONTINUOUS, censor=looked_at_once),
    "late entry": Design(questions=LIVES, kinds=CONTINUOUS, censor=late_entry),
    "marginal quantiles": Design(questions=MARGINAL, kinds=CONTINUOUS),
    "marginal quantiles, with ties": Design(questions=MARGINAL, kinds=("zeros", "count")),
    "marginal slopes and ratios": Design(("slope", "ratio"), MARGINAL[1:], CONTINUOUS),
    "marginal quantiles, censored": Design(
        questions=MARGINAL[1:2], kinds=CONTINUOUS, censor=right_censored
    ),
    "hazards": Design(("groups", "ratio"), HAZARDS, CONTINUOUS, censor=right_censored),
    "hazards from given": Design(
        ("groups", "ratio"), HAZARDS, CONTINUOUS, censor=right_censored, given=0.8
    ),
}


def answers(rng, figure, model, population, X, what, at, given):
    """A table, and the truth of each of its rows."""

    def truth(rows):
        return population.truth(rows, what, at, given)

    def average(rows):
        return population.average(rows, what, at, given)

    def group_means(values, labels):
        return pd.Series(values).groupby(np.asarray(labels)).mean().to_numpy()

    asked = {"what": what, "at": at, "given": given}
    treated, untreated = X.assign(d=1), X.assign(d=0)
    if figure in ("effect", "ratio"):
        after, before = average(treated), average(untreated)
        scale = "ratio" if figure == "ratio" else "difference"
        table = compare(model, treated, untreated, scale=scale, average=True, **asked)
        return table, after / before if figure == "ratio" else after - before
    if figure == "slope" and what == "marginal-quantile":
        up, down = (X["dose"] + 0.1).clip(upper=2), (X["dose"] - 0.1).clip(lower=0)
        slope = (average(X.assign(dose=up)) - average(X.assign(dose=down))) / (up - down).mean()
        return average_effects(model, X, features=["dose"], **asked), slope
    if figure == "slope":
        up, down = (X["dose"] + 0.1).clip(upper=2), (X["dose"] - 0.1).clip(lower=0)
        slopes = (truth(X.assign(dose=up)) - truth(X.assign(dose=down))) / (up - down)
        return average_effects(model, X, features=["dose"], **asked), slopes.mean()
    if figure == "effects in groups":
        table = compare(model, treated, untreated, by="site", **asked)
        return table, group_means(truth(treated) - truth(untreated), X["site"])
    if figure in ("groups", "small groups"):
        labels = X["d"] if figure == "groups" else pd.qcut(X["x"], len(X) // 8, labels=False)
        truths = np.array([average(group) for _, group in X.groupby(labels)])
        return estimate(model, X, by=labels, **asked), truths
    if figure != "adjusted":  # The new rows are the third with the greatest x.
        new = rows(rng, 900 if figure == "new rows" else 15)
        treated = new.nlargest(len(new) // 3, "x")
    return estimate(model, treated, average=True, **asked), average(treated)


def draw(rng, name, kind):
    """For each figure of one sample: whether its interval covers, and its error over the standard
    error that the interval's width implies."""
    design, population = DESIGNS[name], Population(kind)
    if design.censor is late_entry:
        X, y = late_entry(rng, population, design.n)
    else:
        X = rows(rng, design.n)
        y = population.y(X, rng.random(design.n))
        y = y if design.censor is None else design.censor(rng, X, y)
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        model = SmoothTransformedRegressor(**design.options or {}).fit(X, y)
        for what, at in design.questions:
            for figure in design.figures:
                table, truth = answers(rng, figure, model, population, X, what, at, design.given)
                value, lower, upper = (
                    np.array(table[x], float) for x in ("estimate", "lower", "upper")
                )
                covered = (lower - 1e-9 <= truth) & (truth <= upper + 1e-9)
                found.append(
                    [covered.mean(), np.mean(upper - lower), np.mean((value - truth) ** 2)]
                )
    return found


def summarised(found):
    """From the draws of one kind: each figure's coverage, and its mean width over the width that
    its actual error calls for."""
    covered, width, squared_error = np.nanmean(found, axis=0).T
    return covered, width / (2 * 1.96 * np.sqrt(squared_error))


if __name__ == "__main__":
    options = start(__doc__, draws=30, designs="such as slopes;given", details="1 for each figure")
    table, details = [], defaultdict(list)
    for name in options.designs.split(";") if options.designs else DESIGNS:
        design = DESIGNS[name]
        results = [
            summarised(simulate(f"{name} {x}", draw, options, name, x)) for x in design.kinds
        ]
        covered, widths = np.moveaxis(results, 1, 0)
        worst = min(covered.mean(axis=0).min(), covered.mean(axis=1).min())
        table.append([name, f"{covered.mean():.3f}", f"{worst:.2f}", f"{np.median(widths):.2f}"])
        labels = [f"{x} {what} {at}" for what, at in design.questions for x in design.figures]
        for label, *values in zip(labels, covered.T, widths.T, strict=True):
            details[name].append([name, label, *(np.round(x, 2) for x in values)])
    if options.details:
        show(["Design", "Figure", "Coverage by kind", "Width"], sum(details.values(), []))
    show(["Design", "Coverage", "Worst figure's or kind's", "Width over the error's"], table)
