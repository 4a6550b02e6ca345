"""Censored fits beside R's survreg: their speed, and the coverage of a lower limit."""

from functools import partial

import numpy as np
from scipy.special import ndtri

from sktransreg import GeneralTransformedRegressor, censored
from sktransreg.errors import _BY_NAME

from ._tools import peak_bytes, run_r, seconds, show, simulate, span, start

POINTS = np.array([[0.0], [0.5], [1.0]])
SURVREG = """
d <- X[, 1]; X <- X[, -1]
cat(min(replicate(3, system.time(m <<- survreg(Surv(y, d) ~ X, dist = "weibull"))[[3]])),
    format(m$loglik[2], digits = 12))
"""


def weibull(n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 10))
    life = np.exp(3 + X.sum(axis=1) / 5) * rng.weibull(2, n)
    end = np.exp(3 + rng.standard_normal(n))
    return X, np.minimum(life, end), life <= end


def speed(n):
    X, time, event = weibull(n)
    y = censored(time, right=~event)
    fixed, free = (
        GeneralTransformedRegressor(lmbda=x, errors="min-extreme-value") for x in (0, None)
    )
    times = seconds(lambda: fixed.fit(X, y), lambda: free.fit(X, y), repeats=3)
    if (result := run_r("survival", SURVREG, np.column_stack([event, X]), time)) is not None:
        print(f"The log-likelihood differs from survreg's by {abs(result[1] - fixed.loglik_):.1e}.")
        rows = [
            (name, t, result[0], t / result[0])
            for name, t in zip(("λ = 0", "λ estimated"), times, strict=True)
        ]
        show([f"Censored Weibull, {n:,} × 10", "Seconds", "survreg", "Ours over survreg's"], rows)
    for X, time, event in (weibull(n), weibull(4 * n)):
        peak = peak_bytes(partial(free.fit, X, censored(time, right=~event)))
        print(f"At {len(X):,} rows the fit's extra memory is {peak / X.nbytes:.1f} × X.")


def draw(rng, name, scheme):
    """Whether the default's lower limit holds, with λ estimated and fixed, and Wald's."""
    errors, x = _BY_NAME[name](), np.linspace(0, 1, 40)[:, None]
    life = np.exp(2 + x[:, 0] + 0.5 * errors.ppf(rng.random(40)))
    end = (
        np.exp(2.5)
        if scheme == "at one time"
        else np.exp(2 + x[:, 0] + 0.5 * errors.ppf(rng.random(40)))
    )
    y = censored(np.minimum(life, end), right=life > end)
    truth = np.exp(2 + POINTS[:, 0] + 0.5 * errors.ppf(np.array(0.1)))
    free, fixed = (
        GeneralTransformedRegressor(lmbda=lmbda, errors=name).fit(x, y) for lmbda in (None, 0)
    )
    limits = [model.predict_interval(POINTS, 0.1, side="lower")[:, 0] for model in (free, fixed)]
    # survreg's estimate and standard error, which the tests show to be ours, on the log scale.
    z, error = fixed._conditional_on(POINTS).estimate(0.1)
    limits.append(fixed._conditional_on(POINTS).original(z + ndtri(0.05) * error))
    upper = free.predict_interval(POINTS, 0.1, side="upper")[:, 1]
    return np.vstack([np.array(limits) <= truth, truth <= upper])


if __name__ == "__main__":
    options = start(__doc__, draws=1000, only="'speed' or 'coverage'")
    if options.only != "coverage":
        speed(5000 if options.quick else 100_000)
    if options.only != "speed":
        cases = [
            ("normal", "at one time"),
            ("min-extreme-value", "at one time"),
            ("min-extreme-value", "at random"),
        ]
        rows = [
            [*case, *map(span, simulate(str(case), draw, options, *case).mean(0))] for case in cases
        ]
        show(
            [
                "Errors",
                "Censored",
                "Default, λ estimated",
                "Default, λ = 0",
                "survreg's Wald limit",
                "Default, upper limit",
            ],
            rows,
        )
