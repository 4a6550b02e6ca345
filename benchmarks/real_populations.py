"""Coverage of 95% intervals for quantiles, with large public data sets taken as populations."""

import pickle
import warnings
from itertools import product
from pathlib import Path

import numpy as np

from sktransreg import BoxCoxQuantileRegressor, GeneralTransformedRegressor, TransformedRegressor
from sktransreg.exceptions import MisfitWarning

from ._populations import FRESH, LISTED, population
from ._tools import covers, in_parallel, show, span, start

LEVELS, SIZES, DESIGNS = (0.1, 0.5, 0.9, 0.99), (60, 250, 1000), ("groups", "blend")
RESAMPLING = {"n_resamples": 39, "random_state": 0}
MODELS = {
    "Normal": lambda: TransformedRegressor(**RESAMPLING),
    "Quantile": lambda: BoxCoxQuantileRegressor(lambda_step=0.05, **RESAMPLING),
    "General": lambda: GeneralTransformedRegressor(lambda_bounds=(-2, 2), **RESAMPLING),
    "Student": lambda: GeneralTransformedRegressor(lambda_bounds=(-2, 2), errors="student"),
    "Sinh-arcsinh": lambda: GeneralTransformedRegressor(
        lambda_bounds=(-2, 2), errors="sinh-arcsinh"
    ),
}
# A part is a model, its methods, and by how much the draws are divided, since some are slow.
PARTS = {
    "normal": ("Normal", ["small-sample", "robust"], 1),
    "quantile": ("Quantile", ["robust", "delta"], 1),
    "formulas": (
        "Normal",
        [
            "equal-tailed",
            "corrected",
            "corrected-analytic",
            "adjusted-median",
            "plugin",
            "delta",
            "bootstrap",
        ],
        40,
    ),
    "general": ("General", ["delta", "equal-tailed"], 40),
    "student": ("Student", ["equal-tailed"], 40),
    "sinh-arcsinh": ("Sinh-arcsinh", ["equal-tailed"], 40),
    "profiles": ("Normal", ["profile", "adjusted-profile"], 200),
    "slow-general": ("General", ["profile", "bootstrap"], 200),
    "slow-quantile": ("Quantile", ["bootstrap"], 200),
}


def one_sample(model, methods, source, design, X, y):
    """For each method and level: the coverage, the width over `small-sample`'s, and a warning."""
    points = source.points(design)
    results, rows = np.full((len(methods), len(LEVELS), 3), np.nan), points[:, 1:]
    fitted, plain = MODELS[model]().fit(X, y), TransformedRegressor().fit(X, y)
    for (j, p), (i, method) in product(enumerate(LEVELS), enumerate(methods)):
        if method == "adjusted-median" and p != 0.5:
            continue
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", MisfitWarning)
            try:
                limits = fitted.predict_interval(rows, p, method=method)
            except ValueError:  # No interval is a miss.
                results[i, j, 0] = 0.0
                continue
        truth = source.quantile(points, np.full(len(points), p))
        results[i, j, 0] = covers(limits, truth).mean()
        results[i, j, 2] = any(one.category is MisfitWarning for one in caught)
        if method == "robust":
            with np.errstate(all="ignore"):
                results[i, j, 1] = np.median(
                    np.diff(limits) / np.diff(plain.predict_interval(rows, p))
                )
    return results


def one_cell(model, methods, source, design, n, draws, seed):
    samples = (source.draw(np.random.default_rng([*seed, n, i]), design, n) for i in range(draws))
    return [one_sample(model, methods, source, design, X, y) for X, y in samples]


def measure(options, sources):
    """From a model and a method to figures by population, design, size, draw and level."""
    results = {}
    for name in options.parts.split(",") if options.parts else PARTS:
        model, methods, divisor = PARTS[name]
        draws = max(options.draws // divisor, 1)
        tasks = [
            (model, methods, source, design, n, draws, (options.seed, i))
            for (i, source), design, n in product(enumerate(sources), DESIGNS, SIZES)
        ]
        cells = np.array(in_parallel(name, one_cell, tasks, options.jobs))
        cells = cells.reshape(len(sources), len(DESIGNS), len(SIZES), *cells.shape[1:])
        results |= {(model, method): cells[:, :, :, :, i] for i, method in enumerate(methods)}
    return results


def report(results):
    rows = []
    for (model, method), figures in results.items():
        hits = figures[..., 0]
        # With few draws, only a mean over the designs and the levels is worth showing.
        means = hits.mean(axis=(0, 3)).transpose(1, 0, 2)
        cells = [span(x) if hits.shape[3] >= 20 else f"{np.nanmean(x):.2f}" for x in means]
        worst = f"{hits.mean(axis=3).min():.3f}" if hits.shape[3] >= 20 else ""
        rows.append([model, f"`{method}`", hits.shape[3], *cells, worst])
    show(["Model", "Method", "Draws", *(f"n = {n:,}" for n in SIZES), "Worst population"], rows)

    rows = []
    for (model, method), figures in results.items():
        for i, n in enumerate(SIZES if method == "robust" else ()):
            means = figures[:, :, i, :, :, 0].mean(axis=(0, 2)).T
            rows.append([model, f"{n:,}", *(f"{a:.3f} / {b:.3f}" for a, b in means)])
    show(["`robust`, groups / blend", "n", *LEVELS], rows)

    rows = []
    for (model, method), figures in results.items():
        if method == "robust":
            widths = np.nanmedian(figures[..., 1], axis=(0, 3))
            rows.append([model, *(span(widths[..., j], 2) for j in range(len(LEVELS)))])
    show(["Width of `robust` over `small-sample`", *LEVELS], rows)

    if (figures := results.get(("Normal", "small-sample"))) is not None:
        missed, warned = 1 - figures[..., 0], figures[..., 2]
        shares = {"Warns": warned, "Misses": missed, "Misses, and is silent": missed * (1 - warned)}
        rows = [[name, *np.nanmean(x, axis=(0, 1, 3, 4)).round(3)] for name, x in shares.items()]
        show(["The default of the normal model", *(f"n = {n:,}" for n in SIZES)], rows)


def plot(results, path):
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, 4, figsize=(10, 3.8), sharey=True, layout="constrained")
    names = {"small-sample": "Assuming normal errors", "robust": 'method="robust"'}
    for j, ax in enumerate(axes):
        for shift, (method, name) in zip((-0.08, 0.08), names.items(), strict=True):
            hits = results["Normal", method][..., j, 0].mean(axis=(1, 3))
            (line,) = ax.plot(np.arange(3) + shift, hits.mean(axis=0), "o-", label=name)
            ax.plot(np.arange(3) + shift, hits.T, ".", color=line.get_color(), alpha=0.3)
        ax.axhline(0.95, color="0.4", linestyle="--", linewidth=1)
        ax.set(title=f"{LEVELS[j]:g}-quantile", xlabel="Rows", ylim=(0, 1.02))
        ax.set_xticks(range(3), [f"{n:,}" for n in SIZES])
    axes[0].set_ylabel("Coverage of 95% intervals")
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=2,
        title="A small dot is one real population",
        frameon=False,
    )
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    options = start(
        __doc__,
        draws=200,
        parts=f"which to run, from {','.join(PARTS)} (default all)",
        populations="'fresh' for eight that played no part in the design",
        picture="a file for the picture",
        keep="a file that gathers the results of several runs",
    )
    sources = [population(*line) for line in (FRESH if options.populations else LISTED)]
    results = measure(options, sources)
    if options.keep:
        kept = Path(options.keep)
        results = (pickle.loads(kept.read_bytes()) if kept.exists() else {}) | results
        kept.write_bytes(pickle.dumps(results))
    report(results)
    if options.picture:
        plot(results, options.picture)
