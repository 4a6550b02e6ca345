"""Box-Cox quantile regression on the default grid, beside a loop in R."""

from sktransreg import BoxCoxQuantileRegressor, TransformedQuantileRegressor
from sktransreg._models.quantile.stage_two import stage_two
from sktransreg._utils.parallel import Workers

from ._data import cps1988, simulated
from ._tools import peak_bytes, run_r, seconds, show, start

# Each method is timed at 3 points, and the fastest then at every 25th. R's time does not
# include stage two.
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
times <- sapply(methods[close], loop, grid[seq(1, 701, 25)])
cat(min(times), close[which.min(times)])
"""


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
    dual = TransformedQuantileRegressor()
    own, second, other = seconds(
        lambda: model.fit(X, y), lambda: stage_two(*arguments), lambda: dual.fit(X, y), repeats=3
    )
    peer = ["skipped"] * 2
    if (result := run_r("quantreg", QUANTREG, X, y)) is not None:
        peer = [f"{result[0]:.1f} (`{['br', 'fn', 'pfn'][int(result[1]) - 1]}`)", result[0] / own]
    return name, own, *peer, own / second, other / own


def growth(X, y):
    """Ten times the rows. It is given as ratios, since the time itself is in the first table."""
    large = simulated(10 * len(y), 10)
    one, two = (BoxCoxQuantileRegressor(n_jobs=jobs) for jobs in (1, 2))
    small, serial, parallel = seconds(
        lambda: one.fit(X, y), lambda: one.fit(*large), lambda: two.fit(*large), repeats=1
    )
    memory = peak_bytes(lambda: one.fit(*large)) + large[0].nbytes + large[1].nbytes
    header = [
        "Data",
        "Time over a tenth of the rows'",
        "Peak MB, with X and y",
        "Times faster with `n_jobs=2`",
    ]
    show(
        header, [(f"{10 * len(y):,} × 10", serial / small, round(memory / 1e6), serial / parallel)]
    )


if __name__ == "__main__":
    part = 20 if start(__doc__).quick else 1
    X, y = cps1988()
    cases = [
        (f"{5000 // part:,} × 25, half dummies", *simulated(5000 // part, 25, dummies=12)),
        (f"CPS1988, {len(y[::part]):,} × 9", X[::part], y[::part]),
        (f"{100_000 // part**2:,} × 10", *simulated(100_000 // part**2, 10)),
    ]
    show(
        [
            "Data",
            "Seconds",
            "quantreg",
            "Times faster",
            "Over stage two alone",
            "Dual power over Box-Cox",
        ],
        [compare(*case) for case in cases],
    )
    growth(*cases[-1][1:])
