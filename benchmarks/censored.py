"""The speed of a large censored fit, beside R's survreg."""

from functools import partial

import numpy as np

from sktransreg import GeneralTransformedRegressor, censored

from ._tools import peak_bytes, run_r, seconds, show, start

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


if __name__ == "__main__":
    speed(5000 if start(__doc__).quick else 100_000)
