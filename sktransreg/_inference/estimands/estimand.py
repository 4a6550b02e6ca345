"""What an estimand is: a value and its gradient from a distribution, and a scale for its limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..._models.conditional import Conditional, Estimate
from ..._models.given import Given
from ..._utils.numerics import Array
from .observable import Observable


@dataclass(frozen=True)
class Estimand:
    # Its name in a title or on an axis.
    label: str
    estimate: Callable[[Conditional, Any], Estimate]
    # What corrects its averages, from a distribution, `at` and the number of observations.
    observable: Callable[[Conditional, Any, float], Observable]
    # What `at` holds, if anything: levels between 0 and 1, or values of y.
    at: Literal["level", "value", None] = None
    default: float | None = None
    # A probability's limits are formed on its normal score, and others' on a scale that suits y.
    probability: bool = False
    # False if the normal model's estimate holds for errors of any shape.
    assumes_shape: bool = True
    # Limits at each row that follow the likelihood, from the distribution, `at` and a request.
    profile: Callable[..., Array] | None = None
    # Its value alone, where that is much quicker than `estimate`.
    quick_value: Callable[[Conditional, Any], Array] | None = None
    # Its slope in the observable's mean. None if it is that mean.
    sensitivity: Callable[[Conditional, Any], Array] | None = None
    # The end of its range that `at` is, if it is one.
    bound: Literal["low", "high", None] = None
    # Each row's value that y is known to exceed.
    threshold: Array | None = None

    def given(self, threshold: Array) -> "Estimand":
        """The same question about y, given that it exceeds a value in each row."""
        label = f"{self.label} (if y > given)"
        return replace(self, label=label, assumes_shape=True, profile=None, threshold=threshold)

    def conditioned(self, dist: Conditional) -> Conditional:
        return dist if self.threshold is None else Given(dist, self.threshold)

    def evaluate(self, dist: Conditional, at: Any) -> Estimate:
        return self.estimate(self.conditioned(dist), at)

    def value(self, dist: Conditional, at: Any) -> Array:
        if self.quick_value is None or self.threshold is not None:
            return self.evaluate(dist, at).value
        return self.quick_value(dist, at)

    def at_rows(self, rows: Array | slice) -> "Estimand":
        """For some of the rows that it was asked of."""
        return self if self.threshold is None else replace(self, threshold=self.threshold[rows])
