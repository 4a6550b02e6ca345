"""What an interval method is asked for, and the steps that the methods share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._models.parametric import Parametric
from ..._utils.numerics import Array
from ..._utils.parallel import Resources

# The limits that will be used: False for the lower, True for the upper.
Sides = tuple[bool, ...]


@dataclass(frozen=True)
class Request:
    """Limits for one quantile, each of which misses with probability `tail` ≤ 0.5."""

    quantile: float
    tail: float
    resources: Resources = field(default_factory=Resources)
    sides: Sides = (False, True)

    @property
    def two_sided(self) -> bool:
        return len(self.sides) == 2


def interval(
    limits: Callable[[float, Sides], Array], alpha: float, side: str, ends: Array
) -> Array:
    """A two-sided or one-sided interval at the level 1 − alpha, of shape (n_rows, 2).

    `limits(tail, sides)` gives limits that each miss with probability `tail`. A one-sided interval
    is one of those limits, with the end of the range from `ends` on its other side.
    """
    if side == "two-sided":
        return limits(alpha / 2, (False, True))
    is_upper = side == "upper"
    # With alpha above ½, an upper limit is the lower limit at 1 − alpha, and conversely.
    uses_upper = is_upper != (alpha > 0.5)
    tail = min(alpha, 1 - alpha)
    limit = limits(tail, (uses_upper,))[:, [int(uses_upper)]]
    return np.where([not is_upper, is_upper], limit, ends)


def back_transform(dist: Parametric, lower: Array, upper: Array) -> Array:
    """Take limits to the scale of y. A NaN, from a variance that overflowed, is the range's end."""
    lower = np.where(np.isnan(lower), -np.inf, lower)
    upper = np.where(np.isnan(upper), np.inf, upper)
    return np.column_stack([dist.original(lower), dist.original(upper)])
