"""The cumulative incidence of one cause among competing risks: P(y ≤ at, and by that cause)."""

from functools import partial
from typing import Any

import numpy as np

from ..._models.competing.rows import CompetingRows
from ..._models.conditional import Conditional, Estimate
from ..._models.given import Given
from ..._utils.numerics import Array, Level
from .estimand import Estimand
from .observable import Law, Observable


def incidence(cause: int, dist: Any, at: Level) -> Estimate:
    """I(at), or with a threshold g the conditional incidence (I(at) − I(g)) / P(y > g)."""
    times = np.full(len(dist), at)
    dist.warn_of_values(times)
    if not isinstance(dist, Given):
        return dist.incidence_estimate(cause, times)
    whole: Any = dist.whole
    late = whole.incidence_estimate(cause, np.maximum(times, dist.threshold))
    early = whole.incidence_estimate(cause, dist.threshold)
    chance = np.clip((late.value - early.value) / dist.survival, 0.0, 1.0)
    gradient = late.gradient - early.gradient + chance[:, None] * dist.below_gradient
    return Estimate(chance, gradient / dist.survival[:, None])


def value(cause: int, dist: Any, at: Level) -> Array:
    """`incidence` without its gradient."""
    times = np.full(len(dist), at)
    dist.warn_of_values(times)
    return dist.incidence(cause, times)


class EndedByCause(Observable):
    """u = 1[y ≤ limit, and by this cause]. `by_cause` marks the training rows that it ended."""

    def __init__(self, cause: int, by_cause: Array | None, dist: Any, limit: Level) -> None:
        self.by_cause, self.limit = by_cause, limit
        self.horizon = float(np.max(limit))
        is_given = isinstance(dist, Given)
        whole: CompetingRows = dist.whole if is_given else dist
        # The level in the whole distribution at which that of `dist` is 0.
        self.first_level = dist.below if is_given else 0.0
        steps = list(whole.steps(np.full(len(dist), limit)))
        # Each step's range of levels, and the cause's share of it: (n_steps, n_rows).
        self.starts = np.array([1 - step.survival_before for step in steps])
        self.stops = np.array([1 - step.survival_after for step in steps])
        self.shares = np.array([step.shares[cause] for step in steps])

    def between(self, low: Level, high: Level) -> Law:
        """u is 1 with the cause's share of the levels from `low` to `high`, up to the limit's."""
        low = self.first_level + (1 - self.first_level) * low
        high = self.first_level + (1 - self.first_level) * high
        overlaps = np.minimum(self.stops, high) - np.maximum(self.starts, low)
        mass = (self.shares * overlaps.clip(0.0)).sum(axis=0)
        chance = np.clip(mass / np.maximum(high - low, 1e-300), 0.0, 1.0)
        return Law(np.array([[1.0], [0.0]]), np.array([chance, 1 - chance]))

    def at_levels(self, levels: Array) -> Array:
        raise NotImplementedError("It depends on the cause too, and `between` gives its law.")

    def observed(self, y: Array) -> Array:
        assert self.by_cause is not None
        return 1.0 * ((y <= self.limit) & self.by_cause)


def of_cause(cause: int, name: str, by_cause: Array | None) -> Estimand:
    """The estimand for the cause at this position. `name` is how a title refers to it."""

    def observable(dist: Conditional, limit: Level, n: float) -> Observable:
        return EndedByCause(cause, by_cause, dist, limit)

    return Estimand(
        f"cumulative incidence{name} by {{at}}",
        partial(incidence, cause),
        observable,
        at="value",
        probability=True,
        quick_value=partial(value, cause),
    )
