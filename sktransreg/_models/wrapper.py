"""A distribution that is made from another, as a count's is from a continuous one."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, Self, TypeVar

from scipy import sparse

from .._utils.numerics import Array, Level
from .conditional import Conditional, Estimate

C = TypeVar("C", bound=Conditional)


class Wrapper(Conditional, Generic[C]):
    """`Conditional` has defaults that do nothing, such as giving no warning. A wrapper that took
    those would lose what the wrapped distribution knows, so this class passes each of them on.

    The distribution itself is abstract here, and a wrapper that lacks a part of it cannot be made.
    The gradients are in the wrapped distribution's terms, unless a subclass says otherwise.
    """

    def __init__(self, wrapped: C) -> None:
        self.wrapped = wrapped
        self.dependent = wrapped.dependent
        self.scale_dof = wrapped.scale_dof
        self.score_step = wrapped.score_step

    @abstractmethod
    def around(self, wrapped: C) -> Self:
        """The same wrapper, around another version of the wrapped distribution."""

    @abstractmethod
    def cdf(self, y: Array) -> Array: ...

    @abstractmethod
    def cdf_estimate(self, y: Array) -> Estimate: ...

    @abstractmethod
    def mean(self) -> Array: ...

    @abstractmethod
    def upper_mean(self, p: Level, *nodes: Array) -> Estimate: ...

    @abstractmethod
    def limited_mean(self, limit: Array) -> Estimate: ...

    @abstractmethod
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array: ...

    # Other versions of the rows

    def __len__(self) -> int:
        return len(self.wrapped)

    def __getitem__(self, rows: Any) -> Self:
        return self.around(self.wrapped[rows])

    def approximate(self) -> Self:
        return self.around(self.wrapped.approximate())

    def near(self, base: Self) -> Self:
        return self.around(self.wrapped.near(base.wrapped))

    def rescaled(self, factor: float) -> Self:
        return self.around(self.wrapped.rescaled(factor))

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self:
        return self.around(self.wrapped.without_effects(columns, groups))

    def continuous(self) -> Conditional:
        wrapped: Any = self.wrapped.continuous()
        return self if wrapped is self.wrapped else self.around(wrapped)

    # What the fit cannot tell

    def support(self) -> Array:
        return self.wrapped.support()

    @property
    def unseen(self) -> Array | None:  # type: ignore[override]
        return self.wrapped.unseen

    def undetermined(self) -> Array | None:
        return self.wrapped.undetermined()

    def require_intervals(self) -> None:
        self.wrapped.require_intervals()

    def range_remedy(self) -> str:
        return self.wrapped.range_remedy()

    def warn_unseen(self, outcome: str) -> None:
        self.wrapped.warn_unseen(outcome)

    def warn_of_level(self, p: float, shown: float | None = None) -> None:
        self.wrapped.warn_of_level(p, shown)

    def warn_of_values(self, y: Array) -> None:
        self.wrapped.warn_of_values(y)

    # The error

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        return self.wrapped.chain(gradient, weights)

    def variance(self, gradient: Array) -> Array:
        return self.wrapped.variance(gradient)

    def covariance(self, gradient: Array, other: Self, others: Array) -> Array:
        return self.wrapped.covariance(gradient, other.wrapped, others)

    def dof(self, gradient: Array) -> Any:
        return self.wrapped.dof(gradient)

    def corrected_error(self, gradient: Array, given_scale: bool) -> tuple[Array, Any]:
        return self.wrapped.corrected_error(gradient, given_scale)

    def single_cluster_share(self, gradient: Array) -> Array:
        return self.wrapped.single_cluster_share(gradient)

    def extrapolated(self) -> Array:
        return self.wrapped.extrapolated()

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        return self.wrapped.extrapolation_error(gradient, weights)
