"""Fractional order statistics (Hutson, 1999), and a quantile function with exponential tails."""

from functools import lru_cache

import numpy as np
from scipy.special import betainc, expit, logit, ndtri

from .alerts import warn
from .numerics import Array, cubic_between, quiet, solve_increasing

# Ranks are interpolated from a table in log size, with this step, which is solved in blocks.
_NODE_STEP = 0.1
_NODE_BLOCK = 32
_SIZE_RANGE = (1.2, 1e12)
_DIFFERENCE_STEP = 1e-4


def fractional_rank(size: Array, p: float, chance: float) -> Array:
    """The r whose order statistic, of `size`, lies below the p-quantile with this `chance`."""

    def table(first: int, last: int) -> Array:
        needed = range(first // _NODE_BLOCK, last // _NODE_BLOCK + 1)
        logits = np.concatenate([_logits(p, chance, block) for block in needed])
        return logits[first % _NODE_BLOCK :]

    scaled = cubic_between(np.log(np.clip(size, *_SIZE_RANGE)) / _NODE_STEP, table)
    return (size + 1) * expit(logit(p) + scaled / np.sqrt(size))


@lru_cache(maxsize=1024)
@quiet
def _logits(p: float, chance: float, block: int) -> Array:
    """√m (logit(r / (m + 1)) - logit(p)) for the rank r, at one block of sample sizes m."""
    sizes = np.exp(_NODE_STEP * (_NODE_BLOCK * block + np.arange(_NODE_BLOCK)))

    def probit(x: Array, m: Array) -> Array:
        t = logit(p) + x / np.sqrt(m)
        return -ndtri(betainc((m + 1) * expit(t), (m + 1) * expit(-t), p))

    def equation(x: Array, index: Array) -> tuple[Array, Array]:
        value = probit(x, sizes[index])
        slope = (probit(x + _DIFFERENCE_STEP, sizes[index]) - value) / _DIFFERENCE_STEP
        return value + ndtri(chance), slope

    start = np.clip(-ndtri(chance) / np.sqrt(p * (1 - p)), -np.sqrt(sizes), np.sqrt(sizes))
    return solve_increasing(equation, -40 * np.sqrt(sizes), 40 * np.sqrt(sizes), start, tol=1e-7)


class TailedQuantiles:
    """The quantile function of weighted values. Its two ends are exponential, with the mean
    excess of the outermost values, so it reaches beyond them."""

    def __init__(self, values: Array, weights: Array) -> None:
        order = np.argsort(values)
        self.values = values[order]
        self.ends = np.cumsum(weights[order])
        self.n = n = float(self.ends[-1])
        # Each tail takes 15% of a small sample and 1.5 √n rows of a large one, within limits.
        tail_rows = min(max(5.0, min(0.15 * n, 1.5 * np.sqrt(n))), 0.4 * n)
        self.share = tail_rows / n
        self.low, self.high = self._inner(np.array([self.share, 1 - self.share]))
        self.low_scale = weights @ np.maximum(self.low - values, 0.0) / tail_rows
        self.high_scale = weights @ np.maximum(values - self.high, 0.0) / tail_rows

    def _inner(self, p: Array) -> Array:
        """Between order statistics, as if rows were repeated."""
        rank = np.clip(p * self.n + 0.5, 1.0, self.n)
        below = np.floor(rank)
        first, second = (
            self.values[np.minimum(np.searchsorted(self.ends, r - 1e-9), len(self.ends) - 1)]
            for r in (below, below + 1)
        )
        return first + (rank - below) * (second - first)

    @quiet
    def __call__(self, p: Array | float) -> Array:
        p = np.clip(p, 1e-300, 1 - 1e-16)
        lower = self.low + self.low_scale * np.log(p / self.share)
        upper = self.high - self.high_scale * np.log((1 - p) / self.share)
        return np.where(p < self.share, lower, np.where(p > 1 - self.share, upper, self._inner(p)))


@quiet
def tail_quantiles(draws: Array, tail: float) -> Array:
    """The lower and upper tail quantile of each column of bootstrap draws."""
    if (len(draws) + 1) * tail < 1 - 1e-9:
        warn(
            f"{len(draws)} resamples are too few for a tail of {tail:g}, so the interval is too "
            f"short. Set n_resamples to at least {int(np.ceil(1 / tail)) - 1}."
        )
    limits = np.quantile(np.clip(draws, -1e300, 1e300), [tail, 1 - tail], axis=0, method="weibull")
    return np.where(np.abs(limits) > 1e280, limits * np.inf, limits)
