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
    """Something that each row's distribution of y determines, such as a quantile or a mean."""

    # Its name in a title or on an axis.
    label: str
    # Its value and gradient at each row, from a distribution and `at`.
    estimate: Callable[[Conditional, Any], Estimate]
    # The function of y whose residuals correct its averages, from a distribution, `at` and the
    # number of observations.
    observable: Callable[[Conditional, Any, float], Observable]
    # What `at` holds, if anything: levels between 0 and 1, or values of y.
    at: Literal["level", "value", None] = None
    # The value of `at` if the user gives none.
    default: float | None = None
    # A probability's limits are formed on its normal score, and others' on a scale that suits y.
    probability: bool = False
    # False if the normal model's estimate holds for errors of any shape.
    assumes_shape: bool = True
    # Its profile-likelihood limits at each row, from a distribution, `at` and a request.
    profile: Callable[..., Array] | None = None
    # Its value alone, where that is much quicker than `estimate`.
    quick_value: Callable[[Conditional, Any], Array] | None = None
    # Its derivative in the observable's mean. None if the estimand is that mean.
    sensitivity: Callable[[Conditional, Any], Array] | None = None
    # Whether `at` is the lower or the upper end of its range, as in max(y, at) or min(y, at).
    bound: Literal["low", "high", None] = None
    # For each row, a value that y is known to exceed: the user's `given`.
    threshold: Array | None = None
    # For a hazard: the probability of the events that it counts.
    events: "Estimand | None" = None

    def given(self, threshold: Array) -> "Estimand":
        """The same question about y, given that it exceeds a value in each row."""
        label = f"{self.label} ({'if y > given' if self.events is None else 'from given'})"
        return replace(self, label=label, assumes_shape=True, profile=None, threshold=threshold)

    def conditioned(self, dist: Conditional) -> Conditional:
        """The distribution of y, given that it exceeds any threshold."""
        return dist if self.threshold is None else Given(dist, self.threshold)

    def evaluate(self, dist: Conditional, at: Any) -> Estimate:
        return self.estimate(self.conditioned(dist), at)

    def value(self, dist: Conditional, at: Any) -> Array:
        if self.quick_value is None or self.threshold is not None:
            return self.evaluate(dist, at).value
        return self.quick_value(dist, at)

    def at_rows(self, rows: Array | slice) -> "Estimand":
        """The same estimand for a subset of the rows."""
        return self if self.threshold is None else replace(self, threshold=self.threshold[rows])
