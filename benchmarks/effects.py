"""Known effects, planted on real tables: coverage of 95% intervals, and the size of `anova`."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

from sktransreg import SmoothTransformedRegressor
from sktransreg.inspection import anova, average_effects

from ._real import population
from ._tools import in_parallel, run_r, show, simulate, start

TABLES = ("CPS1988", "diamonds", "BudgetFood", "k401ksubs", "credit_data", "school93_98")
SIZES, EFFECT = (300, 1000, 4000), 0.15
LME4 = """
fit <- suppressMessages(lmer(y ~ X[, -1] + (1 | g), data.frame(g = X[, 1])))
cat(coef(summary(fit))[2, 1:2])
"""


def planted(design, rng, X, index, sd):
    """The new columns, the logarithm of the factor that confounds y, and the planted dose."""
    n, kind = len(X), design.split()[0]
    coin, nothing = 1.0 * (rng.random(n) < 0.5), np.zeros(n)
    if kind in ("randomised", "subgroup"):
        group = rng.random(n) < 0.3
        return {"t": coin, "group": 1.0 * group}, nothing, coin * (group | (kind == "randomised"))
    if kind == "numbers":
        return {"t": (t := 1.0 * (rng.random(n) < expit(1.2 * index)))}, nothing, t
    if kind == "step":
        x = rng.random(n)
        t = 1.0 * (rng.random(n) < np.where(x > 0.6, 0.8, 0.2))
        return {"t": t, "x": x}, sd * (x > 0.6), t
    if kind in ("skewed", "stray"):
        t = rng.lognormal(0, 1, n) if kind == "skewed" else rng.normal(size=n)
        dose = np.log(t) if kind == "skewed" else t.copy()
        t[0] = t[0] if kind == "skewed" else 1e4
        return {"t": t}, nothing, dose
    levels = min(int(design.split()[1]), n // 3) if kind == "category" else n // 8
    site, effects = rng.integers(levels, size=n), rng.normal(size=levels)
    t = {
        "category": effects[site] + 0.5 * rng.normal(size=n),
        "between": 1.0 * (rng.random(levels) < 0.5)[site],
        "within": coin,
    }[kind]
    return {"t": t, "site": pd.Categorical(site)}, sd * effects[site], t


def least_squares(X, y, design):
    """The effect on log y and its standard error: robust, or for subjects from lme4."""
    if design == "subgroup":
        X = X.assign(t=X["t"] * X["group"], others=X["t"] * (1 - X["group"]))
    others = X.drop(columns=["t", *(["site"] if "subjects" in design else [])])
    columns = np.column_stack([X["t"], pd.get_dummies(others, drop_first=True).astype(float)])
    if "subjects" in design:
        columns = columns[:, columns.std(axis=0) > 0]
        columns[:, 1:] /= columns[:, 1:].std(axis=0)
        found = run_r("lme4", LME4, np.column_stack([X["site"].cat.codes, columns]), np.log(y))
        return (np.nan, np.nan) if found is None else found
    fit = sm.OLS(np.log(y), sm.add_constant(columns, prepend=False)).fit(cov_type="HC1")
    spare = (len(y) - columns.shape[1]) / fit.df_resid
    return fit.params[0], fit.bse[0] * np.sqrt(spare)


def draw(rng, name, design, n, peers):
    """Whether ours covers and its width, the same for the peer, and whether a null is rejected."""
    X, y, index, sd = population(name)
    rows = rng.choice(len(y), n, replace=False)
    X = X.iloc[rows].reset_index(drop=True)
    columns, confounding, dose = planted(design, rng, X, index[rows], sd)
    X, null = X.assign(**columns), y[rows] * np.exp(confounding)
    y, truth = null * np.exp(EFFECT * dose), EFFECT
    model = SmoothTransformedRegressor().fit(X, y)
    if design == "skewed slope":
        truth *= np.average(1 / X["t"], weights=model.predict(X))
    asked = X[1:] if design == "stray value" else X
    by = "group" if design == "subgroup" else None
    *_, row = average_effects(model, asked, features=["t"], scale="ratio", by=by)
    low, high = np.log([row["lower"], row["upper"]])
    estimate, error = (
        least_squares(X, y, design) if peers or "subjects" not in design else (np.nan, np.nan)
    )
    tests = anova(SmoothTransformedRegressor().fit(X, null))
    rejected = tests["pvalue"][tests["term"].index("t")] < 0.05
    if design in ("skewed slope", "stray value"):  # No straight line holds these.
        estimate = error = np.nan
    hit = abs(estimate - truth) < 1.96 * error if error == error else np.nan
    return low <= truth <= high, high - low, hit, 2 * 1.96 * error, rejected


def acic(instance, text):
    """The average effect's error in an instance of ACIC 2016, and whether its interval covers.

    With `text`, its three categories are as they were published, and not dummies.
    """
    from causallib import datasets

    data = datasets.load_acic16(instance)
    columns = datasets.load_acic16(instance, raw=True)[0] if text else data.X
    X = columns.assign(t=data.a)
    truth = np.mean(data.po["1"] - data.po["0"])
    (row,) = average_effects(
        SmoothTransformedRegressor().fit(X, data.y), X, what="mean", features=["t"]
    )
    return row["estimate"] - truth, row["lower"] <= truth <= row["upper"]


DESIGNS = [
    "randomised",
    "numbers",
    "step",
    "category 10",
    "category 100",
    "category 500",
    "subgroup",
    "between subjects",
    "within subjects",
    "skewed slope",
    "stray value",
]

if __name__ == "__main__":
    options = start(__doc__, draws=10, designs="such as step,subgroup", sizes="such as 300")
    rows, sizes = [], [int(n) for n in options.sizes.split(",")] if options.sizes else SIZES
    for design in options.designs.split(",") if options.designs else DESIGNS:
        found = np.array(
            [
                [
                    simulate(f"{x} {design} {n}", draw, options, x, design, n, not options.quick)
                    for x in TABLES
                ]
                for n in sizes
            ]
        )
        hits, widths, peer_hits, peer_widths, rejected = np.moveaxis(found, -1, 0)
        rows.append(
            [
                design,
                " / ".join(f"{x:.2f}" for x in hits.mean(axis=(1, 2))),
                f"{hits.mean(axis=(0, 2)).min():.2f}",
                f"{peer_hits.mean():.2f}",
                " / ".join(f"{x:.2f}" for x in np.median(widths / peer_widths, axis=(1, 2))),
                f"{rejected.mean():.3f}",
            ]
        )
    header = ["Design", "Coverage by size", "Worst table", "Peer's", "Width over the peer's"]
    show([*header, "Nulls rejected"], rows)
    for text, name in ((False, "dummies"), (True, "text")):
        tasks = [(instance, text) for instance in range(1, 11)]
        errors, hits = np.array(in_parallel("ACIC", acic, tasks, options.jobs)).T
        rmse = np.sqrt(np.mean(errors**2))
        print(f"\nACIC 2016, with {name}: {hits.sum():g} of 10 cover. The RMSE is {rmse:.3f}.")
