"""What an estimand is: a value and its gradient from a distribution, and a scale for its limits."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

from ..._models.conditional import Conditional, Estimate
from ..._models.given import Given
from ..._utils.numerics import Array


@dataclass(frozen=True)
class Estimand:
    # Its name in a title or on an axis.
    label: str
    evaluate: Callable[[Conditional, Any], Estimate]
    # What `at` holds, if anything: levels between 0 and 1, or values of y.
    at: Literal["level", "value", None] = None
    default: float | None = None
    # A probability's limits are formed on its normal score, and others' on a scale that suits y.
    probability: bool = False
    # False if the normal model's estimate holds for errors of any shape.
    assumes_shape: bool = True
    # Limits at each row that follow the likelihood, from the distribution, `at` and a request.
    profile: Callable[..., Array] | None = None
    # If it is the mean of a function of y: that function, of y and `at`.
    observed: Callable[[Array, Any], Array] | None = None
    # The end of its range that `at` is, if it is one.
    bound: Literal["low", "high", None] = None
    # Each row's value that y is known to exceed.
    threshold: Array | None = None

    def given(self, threshold: Array) -> "Estimand":
        """The same question about y, given that it exceeds a value in each row."""
        return replace(
            self,
            label=f"{self.label} (if y > given)",
            evaluate=lambda dist, at: self.evaluate(Given(dist, threshold), at),
            assumes_shape=True,
            profile=None,
            observed=None,
            threshold=threshold,
        )
