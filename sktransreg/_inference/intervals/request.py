"""What an interval method is asked for, and the steps that the methods share."""

from dataclasses import dataclass, field

import numpy as np

from ..._models.conditional import Conditional
from ..._utils.numerics import Array
from ..._utils.parallel import Resources


@dataclass(frozen=True)
class Request:
    """Limits for one quantile, each of which misses with probability `tail` ≤ 0.5."""

    quantile: float
    tail: float
    resources: Resources = field(default_factory=Resources)
    # The limits that will be used: False for the lower, True for the upper.
    sides: tuple[bool, ...] = (False, True)


def back_transform(dist: Conditional, lower: Array, upper: Array) -> Array:
    """Limits on the scale of y. One whose variance overflowed becomes the domain's end."""
    return np.column_stack(
        [
            dist.original(np.where(np.isnan(lower), -np.inf, lower)),
            dist.original(np.where(np.isnan(upper), np.inf, upper)),
        ]
    )
