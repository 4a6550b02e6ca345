"""Fitzenberger, Wilke and Zhang's tables 3, 5 and 6, and the quantile model's coverage."""

import numpy as np
from scipy.special import inv_boxcox, ndtr, ndtri

from sktransreg import BoxCoxQuantileRegressor

from ._tools import covers, show, simulate, span, start

# λ and β.
DESIGNS = {
    "equal variances": (1.0, np.array([10, 1, 2])),
    "unequal variances": (1.0, np.array([10, 1, 2])),
    "A": (0.5, np.array([3, -1.5, 1.5])),
    "B": (-0.5, np.array([-3, 1.5, -1.5])),
}
# By design, range of λ and n: the percentage of rows not admissible, then the mean and sd of the
# three coefficients and λ̂. Table 6 prints one -1.519 without its sign.
PUBLISHED = {
    ("equal variances", (-0.5, 2.5), 100): "17.8 10.068 1.217 1.010 .164 2.017 .367 .999 .067",
    ("equal variances", (-0.5, 2.5), 1000): "18.3 9.989 .352 .999 .047 2.001 .105 .999 .019",
    ("unequal variances", (-0.5, 2.5), 100): "17.6 10.069 1.046 1.009 .131 2.012 .269 1.001 .059",
    ("unequal variances", (-0.5, 2.5), 1000): "18.2 9.987 .273 .999 .033 1.999 .065 .999 .015",
    ("A", (-0.5, 2), 100): "14.1 3.008 .262 -1.527 .324 1.536 .372 .499 .086",
    ("A", (-0.5, 2), 1000): "14.5 3.000 .082 -1.498 .096 1.497 .111 .499 .027",
    ("A", (0, 1.5), 100): "8.0 3.001 .225 -1.516 .278 1.523 .319 .498 .075",
    ("A", (0, 1.5), 1000): "8.3 3.000 .067 -1.500 .076 1.500 .090 .500 .022",
    ("B", (-1.5, 1.5), 100): "16.4 -3.080 .560 1.655 .713 -1.695 .835 -.508 .175",
    ("B", (-1.5, 1.5), 1000): "16.7 -3.008 .127 1.514 .150 -1.519 .175 -.502 .043",
    ("B", (-1, 0.5), 100): "1.8 -3.009 .344 1.526 .383 -1.540 .447 -.495 .110",
    ("B", (-1, 0.5), 1000): "1.9 -3.002 .108 1.506 .125 -1.509 .144 -.500 .036",
}
WIDE = {"A": (-0.5, 2), "B": (-1.5, 1.5)}
POINTS = np.array([[-1, 2], [0, 1], [1, 0.5]])


def cut_normal(rng, n, limit):
    return ndtri(rng.uniform(ndtr(-limit), ndtr(limit), n))


def data(rng, design, n):
    lmbda, beta = DESIGNS[design]
    if design in WIDE:
        X = np.column_stack([cut_normal(rng, n, 2), rng.exponential(size=n)])
        errors = rng.uniform(-0.5, 0.5, n)
    else:
        X = np.column_stack([rng.uniform(-10, 10, n), rng.integers(2, size=n)])
        errors = cut_normal(rng, n, 1)
    center = beta[0] + X @ beta[1:]
    scale = np.exp(center / 10) / 4 if design == "unequal variances" else 1
    return X, inv_boxcox(center + scale * errors, lmbda)


def draw(rng, design, bounds, n, p=0.5, method="delta"):
    """The share of rows dropped, the estimates, and whether λ and each quantile is covered."""
    lmbda, beta = DESIGNS[design]
    model = BoxCoxQuantileRegressor(p, lambda_bounds=bounds, n_resamples=39, random_state=rng)
    model.fit(*data(rng, design, n))
    hits = np.zeros(4)
    if design in WIDE:
        truth = inv_boxcox(beta[0] + POINTS @ beta[1:] + p - 0.5, lmbda)
        hits[0] = covers(model.lambda_interval(), lmbda)
        hits[1:] = covers(model.predict_interval(POINTS, method=method), truth)
    return np.concatenate([[100 * (1 - model.admissible_mask_.mean())], model.parameters_, hits])


def cells(dropped, pairs):
    return [f"{dropped:.1f}", *(f"{mean:.3f} ({sd:.3f})" for mean, sd in pairs)]


if __name__ == "__main__":
    options, estimates, coverage = start(__doc__, draws=1000), [], []

    def record(design, n, p, method, draws):
        hits = draws[:, 5:].mean(axis=0)
        for_lambda = f"{hits[0]:.3f}" if method == "delta" else ""
        coverage.append([design, n, p, f"`{method}`", len(draws), for_lambda, span(hits[1:])])

    for (design, bounds, n), text in PUBLISHED.items():
        label, figures = f"{design}, {bounds}, n = {n}", np.array(text.split(), dtype=float)
        draws = simulate(label, draw, options, design, bounds, n)
        pairs = zip(draws[:, 1:5].mean(axis=0), draws[:, 1:5].std(axis=0), strict=True)
        estimates.append([f"{label}, published", *cells(figures[0], figures[1:].reshape(4, 2))])
        estimates.append(["measured", *cells(draws[:, 0].mean(), pairs)])
        if WIDE.get(design) == bounds:
            record(design, n, 0.5, "delta", draws)
    show(["Design", "% not admissible", "β₀", "β₁", "β₂", "λ"], estimates)

    extra = [(design, n, 0.8, "delta") for design in WIDE for n in (100, 1000)]
    for design, n, p, method in [
        *extra,
        ("A", 100, 0.5, "bootstrap"),
        ("A", 1000, 0.5, "bootstrap"),
    ]:
        count = options.draws if method == "delta" else max(options.draws // 5, 2)
        arguments = (design, WIDE[design], n, p, method)
        record(
            design, n, p, method, simulate(str(arguments), draw, options, *arguments, draws=count)
        )
    show(["Design", "n", "Quantile", "Method", "Draws", "λ", "Quantiles at three points"], coverage)
