"""The first part of a two-part model: the probability of a zero at some rows, with its error."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse

from ..._utils.numerics import Array


class ZeroProbability(Protocol):
    @property
    def zero(self) -> Array: ...

    @property
    def unseen(self) -> Array:
        """The rows that the training rows say nothing about."""

    @property
    def width(self) -> int:
        """The number of the columns of `chain`."""

    def limits(self, tail: float) -> Array:
        """Confidence limits for `zero`, with shape (2, n_rows)."""

    def terms(self, gradient: Array) -> tuple[Array, Array]:
        """Each row's degrees of freedom, and the share that one cluster alone decides."""

    # The rest are as in `Conditional`, with each row's slope in `zero` for its gradient.

    def __getitem__(self, rows: Array) -> Self: ...

    def near(self, base: Self) -> Self: ...

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self: ...

    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array: ...

    def variance(self, gradient: Array) -> Array: ...

    def extrapolated(self) -> Array: ...

    def extrapolation_error(self, slopes: Array, weights: sparse.csr_array) -> Array: ...


class UnpenalisedZeros(ABC):
    """A probability from outside the smooth model, with neither random effects nor cycles.

    It may use columns, or fit noise, that a corrected average's weights do not balance. So all of
    its error counts as extrapolation.
    """

    unseen: Array

    @abstractmethod
    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array: ...

    @abstractmethod
    def coordinates(self, gradient: Array) -> Array:
        """Each row's error, as multiples of independent standard normal errors."""

    def near(self, base: Self) -> Self:
        return self

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self:
        return self

    def extrapolated(self) -> Array:
        return np.ones(len(self.unseen), dtype=bool)

    def extrapolation_error(self, slopes: Array, weights: sparse.csr_array) -> Array:
        return self.coordinates(self.chain(slopes, weights))


@dataclass(frozen=True)
class KnownZeros:
    """The fitted probabilities of the training rows, which a corrected average takes as they
    are."""

    zero: Array

    @property
    def unseen(self) -> Array:
        return np.zeros(len(self.zero), dtype=bool)

    def __getitem__(self, rows: Any) -> "KnownZeros":
        return KnownZeros(self.zero[rows])

    def without_effects(self, columns: Sequence[int], groups: bool) -> Self:
        return self
