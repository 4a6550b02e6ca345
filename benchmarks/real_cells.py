"""Coverage of the smooth model's 95% confidence intervals in the cells of real populations."""

import numpy as np
from matplotlib.figure import Figure

import sktransreg as st
from sktransreg.inspection import estimate

from ._real import cells, listed
from ._tools import covers, show, simulate, start

SIZES, LEVELS = (250, 1000, 4000), (0.1, 0.5, 0.9)
QUESTIONS = [*(f"{p}-quantile" for p in LEVELS), "Mean", "P(y > median)"]


def truths(name):
    _, cell, y = cells(name)
    parts = [y[cell == i] for i in range(cell.max() + 1)]
    return np.array(
        [[*np.quantile(x, LEVELS), x.mean(), np.mean(x > np.median(y))] for x in parts]
    ).T


def draw(rng, name, n, truth):
    """For each question: the share of cells covered, and the median width over the true value.

    Last come the same for the linear model's robust intervals.
    """
    X, cell, y = cells(name)
    rows = rng.integers(len(y), size=n)
    smooth, linear = (
        m.fit(X.iloc[cell[rows]], y[rows])
        for m in (st.SmoothTransformedRegressor(), st.TransformedRegressor())
    )
    tables = estimate(smooth, X, "mean"), estimate(smooth, X, "survival", np.median(y))
    limits = [smooth.predict_interval(X, p) for p in LEVELS]
    limits += [np.column_stack([table["lower"], table["upper"]]) for table in tables]
    limits = np.array([*limits, linear.predict_interval(X, 0.5, method="robust")])
    truth = np.vstack([truth, truth[1]])
    # A share of 0 or 1 among some thousand members is known only to within one of them.
    slack = np.array([0, 0, 0, 0, 1 / 1200, 0])[:, None, None] * [-1, 1]
    widths = np.ptp(limits, axis=2) / np.maximum(truth, 1e-3)
    return covers(limits + slack, truth).mean(axis=1), np.median(widths, axis=1)


def censored_draw(rng, name, n, truth):
    """The share of cells covered, for each quantile, with two fifths of y censored at random."""
    X, cell, y = cells(name)
    rows, limits = rng.integers(len(y), size=n), rng.choice(y, n) * rng.lognormal(0, 0.05, n)
    limits *= np.quantile(y[rows] / limits, 0.6)
    seen = st.censored(np.minimum(y[rows], limits), right=y[rows] > limits)
    model = st.SmoothTransformedRegressor().fit(X.iloc[cell[rows]], seen)
    return covers(np.array([model.predict_interval(X, p) for p in LEVELS]), truth[:3]).mean(axis=1)


def picture(results, path):
    figure = Figure((6.5, 3.6), layout="constrained")
    ax = figure.subplots()
    for column, name, shift in (
        (1, "Smooth model", -0.12),
        (5, "Linear model, robust interval", 0.12),
    ):
        values = np.array([results[n][:, 0, column] for n in SIZES])
        ax.scatter(
            np.add.outer(np.arange(3), np.linspace(-0.06, 0.06, values.shape[1]) + shift),
            values,
            18,
            alpha=0.7,
            label=name,
        )
    ax.axhline(0.95, color="0.3", lw=1, ls="--")
    ax.set(
        xticks=range(3),
        xticklabels=[f"{n:,} rows" for n in SIZES],
        ylim=(0, 1.02),
        ylabel="Coverage for the median, by population",
    )
    ax.legend(loc="lower left")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    options = start(
        __doc__, draws=12, groups="such as reference,tuning", picture="a file to draw to"
    )
    wanted = (options.groups or "reference,tuning,held-out").split(",")
    lines = {
        name: line["group"] for name, line in listed("cells").items() if line["group"] in wanted
    }
    known = {name: truths(name) for name in lines}
    results = {
        n: np.array(
            [simulate(f"{x} {n}", draw, options, x, n, known[x]).mean(axis=0) for x in lines]
        )
        for n in SIZES
    }
    rows = []
    for group, n in [(group, n) for group in wanted for n in SIZES]:
        hits, widths = results[n][[x == group for x in lines.values()]].transpose(1, 2, 0)
        figures = [f"{own.mean():.3f} ({own.min():.2f})" for own in hits[:5]]
        rows.append(
            [
                f"{group} ({hits.shape[1]})",
                f"{n:,}",
                *figures,
                " / ".join(f"{x:.2f}" for x in np.median(widths[:3], axis=1)),
            ]
        )
    show(["Populations", "Rows", *QUESTIONS, "Quantiles' width over their value"], rows)
    rows, draws = [], max(options.draws // 2, 1)
    for n in SIZES:
        hits = [
            simulate(f"censored {x} {n}", censored_draw, options, x, n, known[x], draws=draws)
            for x in lines
        ]
        rows.append([f"{n:,}", *np.mean(hits, axis=(0, 1))])
    show(["Rows, two fifths censored", *QUESTIONS[:3]], rows)
    if options.picture:
        picture(results, options.picture)
