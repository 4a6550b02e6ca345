"""The smooth model's time and memory, beside five fits of scikit-learn's boosting."""

import numpy as np

from sktransreg import SmoothTransformedRegressor

from ._real import LEVELS, boosting, listed, pinball, split, table
from ._tools import peak_bytes, seconds, show, span, start


def smooth(X, y, X_test):
    return SmoothTransformedRegressor().fit(X, y).predict_quantiles(X_test, LEVELS)


def simulated(n, columns):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n + 3000, columns))
    centre = np.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] / 2 + np.abs(X[:, 3:10]).sum(axis=1) / 5
    y = np.exp(centre / 2 + 0.3 * np.exp(X[:, 0] / 4) * rng.normal(size=len(X)))
    return X[:n], y[:n], X[n:], y[n:]


def compared(X, y, X_test, y_test):
    """Our time, the peer's, and the ratio of the losses."""
    results = []
    times = seconds(
        *(lambda fit=fit: results.append(fit(X, y, X_test)) for fit in (smooth, boosting)),
        repeats=1 if len(y) > 30_000 else 2,
    )
    return *times, pinball(y_test, results[0]) / pinball(y_test, results[1])


if __name__ == "__main__":
    options, rows = start(__doc__), []
    names = [name for name, line in listed("tables").items() if line["group"] == "reference"]
    smooth(*simulated(300, 10)[:3])  # The first fit builds the splines' table.
    for n in (3000, 30_000):
        found = np.array(
            [compared(*split(x, n, 0)) for x in names if n == 3000 or len(table(x)[1]) > n]
        )
        ours, theirs, _ = found.T
        rows.append(
            [
                f"{len(found)} real tables, {n:,} rows",
                ours.mean(),
                ours.sum() / theirs.sum(),
                span(ours / theirs, 2),
                "",
            ]
        )
    for n, columns in ((5000, 200), (100_000 if options.quick else 1_000_000, 10)):
        X, y, X_test, y_test = simulated(n, columns)
        ours, theirs, loss = compared(X, y, X_test, y_test)
        memory = peak_bytes(lambda X=X, y=y: smooth(X, y, X)) / X.nbytes
        rows.append([f"{n:,} × {columns}, loss ratio {loss:.2f}", ours, ours / theirs, "", memory])
    show(["Data", "Seconds", "Over boosting's", "By table", "Peak memory over X's"], rows)
