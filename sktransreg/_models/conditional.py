"""The protocol of a fitted model at some rows, on the scale of y. Every answer comes from it."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._utils.alerts import ROWS, warn
from .._utils.numerics import EPS, Array, Level
from ..exceptions import ExtrapolationWarning

_QUANTILES_ONLY = (
    "A quantile regression gives quantiles only. For a mean, a probability or a likelihood, use "
    "SmoothTransformedRegressor, or a likelihood model such as TransformedRegressor."
)


class QuantilesOnlyError(TypeError, ValueError):
    """A question that needs the whole distribution."""


class Conditional(ABC):
    """The distribution of y, given each row. A model of quantiles alone leaves the rest out."""

    # The rows, if any, that the training rows say nothing about.
    unseen: Array | None

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __getitem__(self, rows: Any) -> Self: ...

    @abstractmethod
    def support(self) -> Array:
        """The ends of y's range, a row for each row or one for all."""

    @abstractmethod
    def quantile(self, p: Level) -> Array: ...

    @abstractmethod
    def predicted(self, p: float) -> Array:
        """The quantile as an answer, with any warnings that it calls for."""

    def drawn_quantile(self, p: Level) -> Array:
        """The quantile of the values that are drawn, which are all inside the support."""
        return self.quantile(p)

    def for_quantile(self, p: float) -> Self:
        """The distribution that serves the p-quantile."""
        return self

    def cdf(self, y: Array) -> Array:
        raise QuantilesOnlyError(_QUANTILES_ONLY)

    def mean(self) -> Array:
        raise QuantilesOnlyError(_QUANTILES_ONLY)

    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        raise QuantilesOnlyError(_QUANTILES_ONLY)

    def residuals(self, y: Array) -> Array:
        """Normal scores. Floating point resolves no probability nearer 1, so they stop at ±8."""
        return ndtri(np.clip(self.cdf(y), EPS, 1 - EPS))

    def moved_to(self, other: Self, y: Array) -> Array:
        """`y` of these rows at `other`'s, with the same residual."""
        return other.quantile(np.clip(self.cdf(y), EPS, 1 - EPS))

    def warn_unseen(self, outcome: str) -> None:
        if self.unseen is not None:
            warn(
                f"The training rows say nothing about {ROWS}: a category is new, or a column that "
                f"was constant or collinear is not. {outcome}",
                ExtrapolationWarning,
                "Fit on rows like these, or pool rare categories.",
                "unseen",
                rows=self.unseen,
            )
