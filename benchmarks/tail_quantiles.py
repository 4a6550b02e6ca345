"""The quantile model's intervals far in the tail, on the design of `assumptions`."""

from sktransreg import BoxCoxQuantileRegressor

from ._tools import covers, show, simulate, span, start
from .assumptions import ERRORS, POINTS, y_at

CASES = [("t with 3 df", 300, 0.9), ("Normal", 2000, 0.99), ("t with 3 df", 2000, 0.99)]
METHODS = ["delta", "bootstrap"]


def draw(rng, name, n, p):
    errors, x = ERRORS[name][0], rng.uniform(0, 10, n)
    model = BoxCoxQuantileRegressor(p, lambda_step=0.02, n_resamples=39, random_state=rng)
    model.fit(x[:, None], y_at(x, errors.rvs(size=n, random_state=rng)))
    truth = y_at(POINTS, errors.ppf(p))
    return [covers(model.predict_interval(POINTS[:, None], method=m), truth) for m in METHODS]


if __name__ == "__main__":
    options = start(__doc__, draws=200)
    results = [simulate(str(case), draw, options, *case).mean(axis=0) for case in CASES]
    show(
        ["Errors", "n", "Quantile", *(f"`{name}`" for name in METHODS)],
        [[*case, *(span(x, 2) for x in hits)] for case, hits in zip(CASES, results, strict=True)],
    )
