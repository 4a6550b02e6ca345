"""What an interval method is asked for, and the steps that the methods share."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from ..._utils.numerics import Array, quiet
from ..._utils.parallel import Workers

_R = TypeVar("_R")


@dataclass(frozen=True)
class Resources:
    """The means for long work. `cache` holds refits, and lives as long as the fit."""

    workers: Workers = Workers()
    n_resamples: int = 999
    seed: int = 0
    cache: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, compute: Callable[[], _R]) -> _R:
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]


@dataclass(frozen=True)
class Request:
    """Limits for one quantile, each of which misses with probability `tail` ≤ 0.5."""

    quantile: float
    tail: float
    resources: Resources = field(default_factory=Resources)


def back_transform(at: Any, lower: Array, upper: Array) -> Array:
    """Limits on the scale of y. One whose variance overflowed becomes the domain's end."""
    return np.column_stack(
        [
            at.original(np.where(np.isnan(lower), -np.inf, lower)),
            at.original(np.where(np.isnan(upper), np.inf, upper)),
        ]
    )


@quiet
def tail_quantiles(draws: Array, tail: float) -> Array:
    """The lower and upper tail quantile of each column of bootstrap draws."""
    if (len(draws) + 1) * tail < 1 - 1e-9:
        warnings.warn(
            f"{len(draws)} resamples are too few for a tail of {tail:g}, so the interval is too "
            f"short. Set n_resamples to at least {int(np.ceil(1 / tail)) - 1}.",
            stacklevel=2,
        )
    limits = np.quantile(np.clip(draws, -1e300, 1e300), [tail, 1 - tail], axis=0, method="weibull")
    return np.where(np.abs(limits) > 1e280, limits * np.inf, limits)
