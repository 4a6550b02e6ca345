"""The two-part model at new rows: a distribution around that of the positive y."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from ..._utils.alerts import ROWS, warn
from ..._utils.numerics import EPS, Array, Level, quiet
from ..conditional import Conditional
from .classifier import ClassifierChance
from .occurrence import LogisticChance


@quiet
def positive_level(p: Level, zero: Array) -> Array:
    """The level of the positive part that is the p-quantile of all. It is 0 within the zeros."""
    return np.where(p > zero, np.minimum((p - zero) / (1 - zero), 1 - 1e-16), 0.0)


class TwoPartRows(Conditional):
    def __init__(self, chance: LogisticChance | ClassifierChance, positive: Conditional) -> None:
        self.chance, self.zero, self.positive = chance, chance.zero, positive
        self.unseen = chance.unseen if chance.unseen.any() else None

    def __len__(self) -> int:
        return len(self.zero)

    def __getitem__(self, rows: Any) -> "TwoPartRows":
        return TwoPartRows(self.chance[rows], self.positive[rows])

    def support(self) -> Array:
        return np.array([[0.0, np.inf]])

    def quantile(self, p: Level, zero: Array | None = None, drawn: bool = False) -> Array:
        """`zero` stands in for the fitted chance."""
        levels = positive_level(p, self.zero if zero is None else zero)
        function = self.positive.drawn_quantile if drawn else self.positive.quantile
        values = function(np.where(levels > 0, levels, 0.5))
        return np.where(levels > 0, np.maximum(values, 0.0), 0.0)

    def drawn_quantile(self, p: Level) -> Array:
        return self.quantile(p, drawn=True)

    def predicted(self, p: float) -> Array:
        warn(
            f"For {ROWS} the quantile is beyond the range of the transformation, and so infinite.",
            remedy="Use a family such as 'dual-power'.",
            rows=np.isinf(y := self.quantile(p)),
        )
        return y

    def cdf(self, y: Array) -> Array:
        return np.where(y < 0, 0.0, self.zero + (1 - self.zero) * self.positive.cdf(y))

    def mean(self) -> Array:
        return (1 - self.zero) * self.positive.mean()

    @quiet
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        if bounds is not None:
            raise ValueError("y is censored, and TwoPartRegressor needs exact values.")
        positive = np.log1p(-self.zero) + self.positive.log_likelihood(y, None)
        return np.select([y == 0, y > 0], [np.log(self.zero), positive], -np.inf)

    def residuals(self, y: Array) -> Array:
        return ndtri(np.clip(self.cdf(y) / np.where(y == 0, 2, 1), EPS, 1 - EPS))

    def moved_to(self, other: "TwoPartRows", y: Array) -> Array:
        return np.where(
            y > 0, self.positive.moved_to(other.positive, np.where(y > 0, y, y.max())), 0.0
        )
