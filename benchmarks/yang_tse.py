"""Yang and Tse's tables 2 to 8: the published and measured coverage of 95% intervals."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtri

from sktransreg import TransformedRegressor
from sktransreg._inference.intervals import methods
from sktransreg._inference.intervals.request import Request
from sktransreg.families import BoxCox, DualPower

from ._tools import covers, show, simulate, span, start

PUBLISHED = Path(__file__).parent.parent / "tests" / "data" / "yang_tse_coverage.csv"
DESIGN = ["table", "family", "lambda", "sigma", "gamma", "x_max", "n"]
METHODS = ["plugin", "delta", "corrected", "small-sample"]


def fit_a_sample(rng, family, lmbda, sigma, gamma, x, levels, points):
    """A model fitted to one sample of the design, and the true quantile in each cell."""

    def quantile(at, z):
        return family.inverse(5 + at + sigma * np.exp(gamma * at) * z, lmbda)

    y = quantile(x, rng.standard_normal(len(x)))
    while not family.contains(y).all():
        y = quantile(x, rng.standard_normal(len(x)))
    model = TransformedRegressor(family, variance="exponential" if gamma else None)
    return model.fit(x[:, None], y), quantile(points, ndtri(levels))


def draw(rng, family, lmbda, sigma, gamma, x, levels, points):
    """Whether each method covers in each cell, and then whether the fit converged."""
    model, truth = fit_a_sample(rng, family, lmbda, sigma, gamma, x, levels, points)
    # These are the functions behind `predict_interval`. They take a level for each row, which
    # serves all the cells in one call.
    at, request = model._conditional_on(points[:, None]), Request(levels, 0.025)
    limits = np.array([methods.NORMAL[name].limits(at, request) for name in METHODS])
    return np.append(covers(limits, truth), not model._fit.notices)


def measure(options):
    published = pd.read_csv(PUBLISHED).sort_values([*DESIGN, "p", "x0"])
    if options.tables:
        published = published[published.table.isin(map(int, options.tables.split(",")))]
    for (table, family, lmbda, sigma, gamma, x_max, n), cells in published.groupby(DESIGN):
        results = simulate(
            f"table {table}, lambda {lmbda}, n {n}",
            draw,
            options,
            BoxCox() if family == "box-cox" else DualPower(),
            *(lmbda, sigma, gamma, x_max * np.arange(1, n + 1) / n),
            *(cells.p.to_numpy(), cells.x0.to_numpy(dtype=float)),
        ).mean(axis=0)
        measured = dict(zip(METHODS, results[:-1].reshape(len(METHODS), -1), strict=True))
        yield cells.assign(converged=results[-1], **{f"our {k}": v for k, v in measured.items()})


def report(cells):
    rows = []
    for (table, lmbda, n), part in cells.groupby(["table", "lambda", "n"]):
        pairs = [f"{part[m].min():.3f}, {part[f'our {m}'].min():.3f}" for m in METHODS[:3]]
        rows.append(
            [table, lmbda, n, *pairs, span(part["our small-sample"]), f"{part.converged.min():.2%}"]
        )
    show(["Table", "λ", "n", *(f"`{name}`" for name in METHODS), "Converged"], rows)
    for estimated, part in cells.groupby(cells.gamma > 0):
        print(f"\n{'Estimated' if estimated else 'Constant'} variance, {len(part)} cells:")
        for name, allowed in zip(METHODS, (0.02, 0.04, 0.025), strict=False):
            gaps = (part[f"our {name}"] - part[name]).abs()
            print(
                f"  {name} differs by {gaps.mean():.4f} on average, and at most {gaps.max():.4f}."
            )
            far = part[gaps > (0.045 if estimated else allowed)]
            if 0 < len(far) < 30:
                print(
                    far[["table", "lambda", "n", "p", "x0", name, f"our {name}"]].to_string(
                        index=False
                    )
                )


def plot(cells, path):
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name in METHODS[:3]:
        left.scatter(cells[name], cells[f"our {name}"], s=5, alpha=0.6, label=name)
    left.axline((0.9, 0.9), slope=1, color="0.4", linewidth=1)
    left.set(xlabel="Published coverage", ylabel="Measured coverage", title="Each cell")
    left.legend(markerscale=3)
    for name in METHODS:
        right.plot(np.sort(cells[f"our {name}"]), label=name)
    right.axhline(0.95, color="0.4", linewidth=1, linestyle="--")
    right.set(xlabel="Cells, from the worst", ylabel="Measured coverage", title="The aim is 0.95")
    right.legend()
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    options = start(
        __doc__,
        draws=10_000,
        tables="which to run, such as 7,8 (default all)",
        picture="a file for the picture",
        csv="a file for every cell",
    )
    cells = pd.concat(measure(options))
    if options.csv:
        cells.to_csv(options.csv, index=False)
    report(cells)
    if options.picture:
        plot(cells, options.picture)
