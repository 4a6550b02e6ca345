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
    """The rule for every interval, given its `limits` for a tail and the sides that are used.

    A one-sided bound is one limit of a two-sided interval, beside the end of the range.
    """
    if side == "two-sided":
        return limits(alpha / 2, (False, True))
    upper = side == "upper"
    used = upper != (alpha > 0.5)
    limit = limits(min(alpha, 1 - alpha), (used,))[:, [int(used)]]
    return np.where([not upper, upper], limit, ends)


def back_transform(dist: Parametric, lower: Array, upper: Array) -> Array:
    """Limits on the scale of y. One whose variance overflowed becomes the domain's end."""
    sides = zip((lower, upper), (-np.inf, np.inf), strict=True)
    return np.column_stack([dist.original(np.where(np.isnan(z), end, z)) for z, end in sides])
