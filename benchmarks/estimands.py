"""The coverage of 95% intervals for each `what`, and an upper limit for a mean beside Land's."""

import numpy as np
from scipy import optimize, stats
from scipy.special import expit, inv_boxcox, ndtri

import sktransreg as st
from sktransreg.inspection import estimate

from ._tools import covers, show, simulate, span, start

POINTS = np.array([[-0.7], [0.7]])
QUESTIONS = {
    "quantile": 0.8,
    "mean": None,
    "survival": 10.0,
    "censored-mean": 10.0,
    "tail-mean": 0.8,
}


def y_at(x, levels, zeros):
    """The true quantiles."""
    chance = expit(1.5 + x) if zeros else 1.0
    own = 1 - (1 - levels) / chance
    return np.where(own > 0, inv_boxcox(3 + x + 0.7 * ndtri(own.clip(1e-9)), 0.25), 0.0)


def truths(zeros):
    y = y_at(POINTS, (np.arange(200_000) + 0.5) / 200_000, zeros)
    parts = [y[:, 160_000], y, y > 10, np.maximum(y, 10), y[:, 160_000:]]
    return [part if part.ndim == 1 else part.mean(axis=1) for part in parts]


def draw(rng, kind, n, truth):
    x = rng.uniform(-1, 1, (n, 1))
    y = y_at(x[:, 0], rng.random(n), kind == "Two-part")
    model = st.TwoPartRegressor() if kind == "Two-part" else st.TransformedRegressor()
    if kind == "Censored":  # About a quarter of the rows.
        end = rng.uniform(5, 30, n)
        model, y = st.GeneralTransformedRegressor(), st.censored(np.minimum(y, end), right=y > end)
    model.fit(x, y)
    tables = (estimate(model, POINTS, what, at) for what, at in QUESTIONS.items())
    return [
        covers(np.column_stack([t["lower"], t["upper"]]), own)
        for t, own in zip(tables, truth, strict=True)
    ]


def land(logs):
    """The exact upper 95% limit of a lognormal mean, from its conditional test (Land, 1971)."""
    n, mean, squares = len(logs), logs.mean(), logs.var() * len(logs)
    cosines = np.linspace(-1, 1, 20_001)[1:-1]

    def chance(limit):
        radius = np.sqrt(squares + n * (mean - limit) ** 2)
        density = (n - 3) / 2 * np.log1p(-(cosines**2)) - np.sqrt(n) * radius * cosines / 2
        masses = np.cumsum(np.exp(density - density.max()))
        return np.interp(np.sqrt(n) * (mean - limit) / radius, cosines, masses / masses[-1])

    return np.exp(optimize.brentq(lambda limit: chance(limit) - 0.05, mean, mean + 30))


def lognormal(rng, n, sigma):
    logs = sigma * rng.normal(size=n)
    model = st.TransformedRegressor(lmbda=0).fit(None, np.exp(logs))
    (upper,) = estimate(model, None, "mean", side="upper")["upper"]
    return upper >= stats.lognorm.mean(sigma), upper / land(logs)


if __name__ == "__main__":
    options, rows = start(__doc__, draws=600), []
    for kind in ("Normal", "Censored", "Two-part"):
        for n in (60, 500):
            hits = simulate(f"{kind} {n}", draw, options, kind, n, truths(kind == "Two-part"))
            rows.append([kind, n, *(f"{x:.3f}" for x in hits.mean(axis=(0, 2)))])
    show(["Model", "Rows", *(f"`{what}`" for what in QUESTIONS)], rows)
    rows = []
    for n in (15, 40):
        found = np.array(
            [
                simulate(f"{n} {x}", lognormal, options, n, x, draws=2 * options.draws)
                for x in (0.5, 1, 1.5)
            ]
        )
        rows.append(
            [n, span(found[..., 0].mean(axis=1)), span(np.median(found[..., 1], axis=1), 2)]
        )
    show(["Rows", "The upper limit covers", "Over Land's, in the median"], rows)
