"""Box-Cox quantile regression on the default grid, beside loops in R and scikit-learn."""

import numpy as np
from scipy.special import boxcox
from sklearn.linear_model import QuantileRegressor

from sktransreg import BoxCoxQuantileRegressor
from sktransreg._models.quantile.stage_two import stage_two
from sktransreg._utils.parallel import Workers

from ._data import cps1988, simulated
from ._tools import peak_bytes, run_r, seconds, show, start

# Each method is timed at 3 points, and the fastest then at every tenth. Neither peer's time
# includes stage two.
QUANTREG = """
X <- cbind(1, X); y <- y / exp(mean(log(y))); grid <- seq(-1.5, 2, length.out = 701)
loop <- function(method, points) {
  h <- function(l) if (abs(l) < 1e-9) log(y) else (y^l - 1) / l
  time <- system.time(for (l in points) suppressWarnings(rq.fit(X, h(l), 0.5, method)))[[3]]
  time * 701 / length(points)
}
methods <- c("br", "fn", "pfn")
trial <- sapply(methods, function(m) tryCatch(loop(m, c(-1, 0.25, 1.5)), error = function(e) Inf))
close <- which(trial < 1.5 * min(trial))
times <- sapply(methods[close], loop, grid[seq(1, 701, 10)])
cat(min(times), close[which.min(times)])
"""


def scikit_learn_loop(X, y):
    """One point's time, times 701. Above 30,000 rows even one takes too long."""
    if len(y) > 30_000:
        return "not run"
    h = boxcox(y / np.exp(np.log(y).mean()), 0.25)
    return f"{701 * seconds(lambda: QuantileRegressor(alpha=0).fit(X, h), repeats=1)[0]:,.0f}"


def compare(name, X, y):
    model = BoxCoxQuantileRegressor().fit(X, y)
    fit = model._fit
    arguments = (
        fit.model,
        fit.sample,
        fit.admissible,
        0.5,
        model.lambda_grid_,
        fit.coef_path,
        Workers(),
    )
    own, second = seconds(lambda: model.fit(X, y), lambda: stage_two(*arguments))
    peer = ["skipped"] * 2
    if (result := run_r("quantreg", QUANTREG, X, y)) is not None:
        peer = [f"{result[0]:.1f} (`{['br', 'fn', 'pfn'][int(result[1]) - 1]}`)", result[0] / own]
    return name, own, *peer, own / second, scikit_learn_loop(X, y)


def growth(n):
    rows = []
    for size in (n, 10 * n):
        X, y = simulated(size, 10)
        one, two = (BoxCoxQuantileRegressor(n_jobs=jobs) for jobs in (1, 2))
        times = seconds(
            lambda m=one, d=(X, y): m.fit(*d), lambda m=two, d=(X, y): m.fit(*d), repeats=3
        )
        memory = peak_bytes(lambda m=one, d=(X, y): m.fit(*d)) + X.nbytes + y.nbytes
        rows.append((f"{size:,} × 10", times[0], round(memory / 1e6), times[0] / times[1]))
    show(["Data", "Seconds", "Peak MB, with X and y", "Times faster with `n_jobs=2`"], rows)


if __name__ == "__main__":
    part = 20 if start(__doc__).quick else 1
    X, y = cps1988()
    cases = [
        (f"{5000 // part:,} × 25, half dummies", *simulated(5000 // part, 25, dummies=12)),
        (f"CPS1988, {len(y[::part]):,} × 9", X[::part], y[::part]),
        (f"{100_000 // part**2:,} × 10", *simulated(100_000 // part**2, 10)),
    ]
    show(
        ["Data", "Seconds", "quantreg", "Times faster", "Over stage two alone", "scikit-learn"],
        [compare(*case) for case in cases],
    )
    growth(100_000 // part)
