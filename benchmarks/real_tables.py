"""The smooth model's pinball loss on real tables, over that of three tree models."""

import pickle
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean

from sktransreg import SmoothTransformedRegressor

from ._real import LEVELS, PEERS, listed, pinball, split, table
from ._tools import covers, in_parallel, show, span, start

# The splits of each table at each size. At the largest, the peer is scikit-learn's boosting alone.
SIZES = {300: 3, 3000: 2, 30_000: 1}


def peer_losses(name, n, seed):
    X, y, X_test, y_test = split(name, n, seed)
    peers = PEERS if n < 30_000 else {"boosting": PEERS["boosting"]}
    return {peer: pinball(y_test, fit(X, y, X_test)) for peer, fit in peers.items()}


def ours(name, n, seed):
    """The loss, and the coverage of 90% intervals: overall, and at the two ends."""
    X, y, X_test, y_test = split(name, n, seed)
    model = SmoothTransformedRegressor().fit(X, y)
    quantiles = model.predict_quantiles(X_test, LEVELS)
    hits = covers(model.predict_observation_interval(X_test, 0.1), y_test)
    fifths = np.array_split(hits[np.argsort(quantiles[:, 2])], 5)
    return pinball(y_test, quantiles), hits.mean(), fifths[0].mean(), fifths[-1].mean()


def balance(name):
    """The fitted means' total over y's, on up to 3,000 rows, and whether a warning came."""
    X, y, *_ = split(name, 3000, 0)
    model = SmoothTransformedRegressor().fit(X, y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.predict_mean(X).sum() / y.sum(), bool(caught)


def draw(ratios, groups, path):
    figure = Figure((7.5, 6.5), layout="constrained")
    ax, names = figure.subplots(), sorted(ratios[3000], key=ratios[3000].get)
    for n, marker in zip(ratios, "os^", strict=False):
        ax.scatter(
            [ratios[n].get(name, np.nan) for name in names],
            names,
            22,
            marker=marker,
            label=f"{n:,} rows",
        )
    for text in ax.get_yticklabels():
        text.set_fontweight("bold" if groups[text.get_text()] == "held-out" else "normal")
    ax.axvline(1, color="0.3", lw=1)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    ax.set_xlabel("Pinball loss over the best tree model's (bold: not used in tuning)")
    ax.legend(loc="upper left")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    options = start(
        __doc__,
        draws=1,
        groups="such as reference,tuning",
        cache="a file for the peers' losses",
        picture="a file to draw to",
    )
    groups = {name: line["group"] for name, line in listed("tables").items()}
    wanted = (options.groups or "reference,tuning,held-out").split(",")
    cache = Path(options.cache or "")
    peers, ratios, rows = pickle.loads(cache.read_bytes()) if cache.is_file() else {}, {}, []
    for n, count in list(SIZES.items())[: 1 if options.quick else None]:
        names = [
            x for x in groups if groups[x] in wanted and (n < 30_000 or len(table(x)[1]) >= 15_000)
        ]
        tasks = [(name, n, seed) for name in names for seed in range(count)]
        missing = [task for task in tasks if task not in peers]
        peers |= zip(missing, in_parallel("peers", peer_losses, missing, options.jobs), strict=True)
        found = np.reshape(
            in_parallel(f"n = {n}", ours, tasks, options.jobs), (len(names), count, 4)
        ).mean(axis=1)
        losses = np.reshape([list(peers[task].values()) for task in tasks], (len(names), count, -1))
        ratios[n] = dict(zip(names, found[:, 0] / losses.mean(axis=1).min(axis=1), strict=True))
        for group in wanted:
            own = [groups[name] == group for name in names]
            values, coverage = np.array(list(ratios[n].values()))[own], found[own, 1:]
            means = [
                f"{x:.3f}"
                for x in (
                    gmean(values),
                    values.max(),
                    coverage[:, 0].mean(),
                    coverage[:, 0].min(),
                    *coverage[:, 1:].mean(axis=0),
                )
            ]
            rows.append([f"{n:,}", f"{group} ({sum(own)})", *means])
    if options.cache:
        cache.write_bytes(pickle.dumps(peers))
    show(
        [
            "Rows",
            "Tables",
            "Loss ratio",
            "Worst",
            "90% coverage",
            "Least",
            "Lowest fifth",
            "Highest fifth",
        ],
        rows,
    )
    totals, warned = np.array(in_parallel("means", balance, [(x,) for x in groups], options.jobs)).T
    print(
        f"\nMeans add up to {span(totals[warned == 0])} of y's total. {warned.sum():g} tables warn."
    )
    if options.picture:
        draw(ratios, groups, options.picture)
