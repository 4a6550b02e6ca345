"""How time and memory grow from a usual size to ten times that, and how soon a limit refuses."""

import numpy as np
from scipy import sparse

from sktransreg import BoxCoxQuantileRegressor as Quantile
from sktransreg import BoxCoxTransformer
from sktransreg import GeneralTransformedRegressor as General
from sktransreg import SmoothTransformedRegressor as Smooth
from sktransreg import TransformedRegressor as Normal

from ._data import simulated
from ._tools import peak_bytes, seconds, show, start


def fitting(model, X, y):
    return lambda: model.fit(X, y)


def bootstrap(model, X, y):
    return lambda: model.fit(X, y).predict_interval(X[:10], method="bootstrap")


def one_hot(n):
    levels = np.random.default_rng(0).integers(100, size=n)
    return sparse.csr_array((np.ones(n), (np.arange(n), levels))), simulated(n, 3)[1]


# What grows, its usual size, the growth that the job needs, and a function from a size to the job.
JOBS = [
    (
        "Normal model: columns, 20,000 rows",
        50,
        100,
        lambda k: fitting(Normal(), *simulated(20_000, k)),
    ),
    (
        "Normal model: sparse rows, 100 columns",
        20_000,
        10,
        lambda n: fitting(Normal(), *one_hot(n)),
    ),
    (
        "Normal model: resamples",
        199,
        10,
        lambda b: bootstrap(Normal(n_resamples=b), *simulated(100, 3)),
    ),
    (
        "General model: columns, 5,000 rows",
        10,
        100,
        lambda k: fitting(General(), *simulated(5000, k)),
    ),
    (
        "Quantile model: columns, 5,000 rows",
        10,
        1000,
        lambda k: fitting(Quantile(), *simulated(5000, k)),
    ),
    (
        "Quantile model: grid points, 20,000 rows",
        700,
        10,
        lambda g: fitting(Quantile(lambda_step=3.5 / g), *simulated(20_000, 10)),
    ),
    (
        "Quantile model: resamples",
        39,
        10,
        lambda b: bootstrap(Quantile(n_resamples=b), *simulated(100, 3)),
    ),
    (
        "Smooth model: columns, 200 rows",
        100,
        1000,
        lambda k: fitting(Smooth(), *simulated(200, k)),
    ),
    (
        "Transformer: rows, 10 columns",
        200_000,
        10,
        lambda n: fitting(BoxCoxTransformer(), np.exp(simulated(n, 10)[0]), None),
    ),
]


def refusal(job):
    def attempt():
        try:
            job()
        except ValueError as error:
            assert "limit" in str(error) or "n_resamples" in str(error), error
        else:
            raise AssertionError("The job was not refused.")

    return seconds(attempt, repeats=1)[0]


if __name__ == "__main__":
    part, rows = 5 if start(__doc__).quick else 1, []
    for name, size, needed, make in JOBS:
        jobs = make(size // part), make(10 * size // part)
        times, peaks = seconds(*jobs, repeats=1), [peak_bytes(job) for job in jobs]
        rows.append(
            [name, f"{size // part:,}", times[0], needed, times[1] / times[0], peaks[1] / peaks[0]]
        )
    show(["What grows", "From", "Seconds", "At most", "Time grows", "Memory grows"], rows)

    X, y = simulated(100, 3)
    too_large = [
        fitting(Normal(), sparse.eye(100_000, format="csr"), np.arange(1.0, 100_001)),
        fitting(Normal(), *simulated(100, 20_000)),
        fitting(Normal(n_resamples=10**9), X, y),
        fitting(General(), *simulated(3000, 3000)),
        fitting(Quantile(), *simulated(100, 2000)),
        fitting(Quantile(lambda_step=1e-9), X, y),
    ]
    print(f"\nThe slowest of {len(too_large)} refusals took {max(map(refusal, too_large)):.2g} s.")
