"""Coverage when the errors are not normal, or their variance changes unnoticed."""

import numpy as np
from scipy import optimize, special, stats

from sktransreg import BoxCoxQuantileRegressor, GeneralTransformedRegressor, TransformedRegressor

from ._tools import covers, show, simulate, start

N, LMBDA, POINTS = 300, 0.25, np.array([1.0, 5.0, 9.0])


class Contaminated:
    """One error in twenty is five times as large."""

    def cdf(self, e):
        return 0.95 * special.ndtr(e) + 0.05 * special.ndtr(e / 5)

    def ppf(self, p):
        return optimize.brentq(lambda e: self.cdf(e) - p, -50, 50)

    def rvs(self, size, random_state):
        return random_state.normal(0, np.where(random_state.random(size) < 0.05, 5, 1))


# The errors, and the slope of their log standard deviation.
ERRORS = {
    "Normal": (stats.norm(), 0.0),
    "t with 3 df": (stats.t(3), 0.0),
    "Skewed (gamma, shape 2)": (stats.gamma(2, -(2**0.5), 0.5**0.5), 0.0),
    "Contaminated": (Contaminated(), 0.0),
    "Changing variance": (stats.norm(), 0.15),
}
MODELS = {
    "Default": TransformedRegressor(),
    "Estimated variance": TransformedRegressor(variance="exponential"),
    "General, sandwich": GeneralTransformedRegressor(covariance="sandwich"),
    "Quantile": BoxCoxQuantileRegressor(lambda_step=0.02),
}


def y_at(x, errors, growth=0.0):
    z = 8 + x + 0.5 * np.exp(growth * (x - 5)) * errors
    return special.inv_boxcox(np.maximum(z, -3), LMBDA)  # t can reach the end of the range.


def draw(rng, errors, growth):
    """For each model: hits of the median, the 0.9-quantile and a new y, at each point."""

    x, rows = rng.uniform(0, 10, N), POINTS[:, None]
    y, new = (
        y_at(x, errors.rvs(size=N, random_state=rng), growth),
        y_at(POINTS, errors.rvs(size=600, random_state=rng).reshape(-1, 3), growth),
    )
    hits = []
    for model in MODELS.values():
        model.fit(x[:, None], y)
        own = [
            covers(model.predict_interval(rows, p), y_at(POINTS, errors.ppf(p), growth))
            for p in (0.5, 0.9)
        ]
        hits.append([*own, covers(model.predict_observation_interval(rows, 0.1), new).mean(axis=0)])
    empirical = MODELS["Default"].predict_observation_interval(rows, 0.1, "empirical")
    return np.array([*hits, [covers(empirical, new).mean(axis=0)] * 3])


if __name__ == "__main__":
    options = start(__doc__, draws=400)
    results = {name: simulate(name, draw, options, *e).mean(axis=0) for name, e in ERRORS.items()}
    for i, title in enumerate(["Median, 95%", "0.9-quantile, 95%", "New y, 90%"]):
        names = [*MODELS, "Default, `empirical`"][: len(MODELS) + (i == 2)]
        rows = [
            [errors, *(f"{cell.min():.2f} to {cell.max():.2f}" for cell in table[: len(names), i])]
            for errors, table in results.items()
        ]
        show([title, *names], rows)
