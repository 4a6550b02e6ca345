"""The two-part model at new rows: a distribution around that of the positive y."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, cast

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..._utils.alerts import ROWS, warn
from ..._utils.numerics import EPS, Array, Level, quiet, row_dot
from ..conditional import Conditional, Estimate


class Chance(Protocol):
    """The chance of a zero at some rows, and its error."""

    @property
    def is_smooth(self) -> bool:
        """Whether it has the smooth model's columns and terms."""

    @property
    def zero(self) -> Array: ...

    @property
    def unseen(self) -> Array: ...

    @property
    def width(self) -> int:
        """The number of its parameters."""

    def terms(self, gradient: Array) -> tuple[Array, Array]:
        """Each row's degrees of freedom, and the share that one cluster alone decides."""

    def __getitem__(self, rows: Array) -> "Chance": ...

    def limits(self, tail: float) -> Array: ...

    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array: ...

    def variance(self, gradient: Array) -> Array: ...

    def coordinates(self, gradient: Array) -> Array:
        """Each row's error, as multiples of independent standard normal errors."""


@dataclass(frozen=True)
class KnownChance:
    """The fitted chances of the training rows, which a corrected average takes as they are."""

    zero: Array
    is_smooth = False

    @property
    def unseen(self) -> Array:
        return np.zeros(len(self.zero), dtype=bool)

    def __getitem__(self, rows: Any) -> "KnownChance":
        return KnownChance(self.zero[rows])


@quiet
def positive_level(p: Level, zero: Array) -> Array:
    """The level of the positive part that is the p-quantile of all. It is 0 within the zeros."""
    return np.where(p > zero, np.minimum((p - zero) / (1 - zero), 1 - 1e-16), 0.0)


class TwoPartRows(Conditional):
    """A gradient is in the chance of a zero, and then in whatever the positive part's is.

    `link` is the covariance of the two parts' parameters. Without it their errors are taken as
    independent, or if the rows are `dependent` as adding up in the worst way.
    """

    def __init__(
        self,
        chance: Chance | KnownChance,
        positive: Conditional,
        link: Array | None = None,
    ) -> None:
        self.chance, self.positive = cast(Chance, chance), positive
        self.link, self.dependent, self.scale_dof = link, positive.dependent, positive.scale_dof
        self.unseen = chance.unseen if chance.unseen.any() else None

    @cached_property
    def zero(self) -> Array:
        return self.chance.zero

    def __len__(self) -> int:
        return len(self.positive)

    def __getitem__(self, rows: Any) -> "TwoPartRows":
        return TwoPartRows(self.chance[rows], self.positive[rows], self.link)

    def rescaled(self, factor: float) -> "TwoPartRows":
        return TwoPartRows(self.chance, self.positive.rescaled(factor), self.link)

    def range_remedy(self) -> str:
        return self.positive.range_remedy()

    def near(self, base: "TwoPartRows") -> "TwoPartRows":
        return TwoPartRows(self.chance, self.positive.near(base.positive), self.link)

    def approximate(self) -> "TwoPartRows":
        return TwoPartRows(self.chance, self.positive.approximate(), self.link)

    def without_effects(self, columns: Sequence[int], groups: bool) -> "TwoPartRows":
        chance: Any = self.chance
        if chance.is_smooth:
            chance = chance.without_effects(columns, groups)
        return TwoPartRows(chance, self.positive.without_effects(columns, groups), self.link)

    def warn_unseen(self, outcome: str) -> None:
        """The positive part may know less than the chance does, as in a group of zeros."""
        if self.unseen is None:
            self.positive.warn_unseen(outcome)
        super().warn_unseen(outcome)

    def undetermined(self) -> Array | None:
        own = self.positive.undetermined()
        return self.unseen if own is None else own | self.chance.unseen

    @property
    def never_zero(self) -> Array:
        return self.zero < 1e-7

    def support(self) -> Array:
        return np.array([[0.0, np.inf]])

    def quantile(self, p: Level, zero: Array | None = None, drawn: bool = False) -> Array:
        """`zero` stands in for the fitted chance."""
        levels = positive_level(p, self.zero if zero is None else zero)
        function = self.positive.drawn_quantile if drawn else self.positive.quantile
        values = function(np.where(levels > 0, levels, 0.5))
        if np.ndim(p) == 0 and zero is None and not drawn and self.never_zero.any():
            # A quantile model fits one level itself, and only interpolates many.
            values = np.where(self.never_zero, function(p), values)
        return np.where(levels > 0, np.maximum(values, 0.0), 0.0)

    def drawn_quantile(self, p: Level) -> Array:
        return self.quantile(p, drawn=True)

    def predicted(self, p: float) -> Array:
        warn(
            f"For {ROWS} the quantile is beyond the range of the transformation, and so infinite.",
            remedy=f"Check for extrapolation{self.range_remedy()}.",
            rows=np.isinf(y := self.quantile(p)),
        )
        return y

    def cdf(self, y: Array) -> Array:
        return np.where(y < 0, 0.0, self.zero + (1 - self.zero) * self.positive.cdf(y))

    def chances(self, bounds: Array, entry: Array | None) -> Array:
        """An exact 0 spans the whole chance of a zero."""
        positive = self.positive.chances(np.maximum(bounds, np.finfo(float).tiny), None)
        levels = np.where(
            bounds.T < 0, 0.0, self.zero + (1 - self.zero) * positive * (bounds.T > 0)
        )
        levels[0, (bounds == 0).all(axis=1)] = 0.0
        if entry is None:
            return levels
        return np.nan_to_num(1 - (1 - levels) / (1 - self.cdf(entry)), nan=1.0).clip(0.0, 1.0)

    def mean(self) -> Array:
        return (1 - self.zero) * self.positive.mean()

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        """The quantile has a kink where it leaves zero, so its slope in the chance is a chord."""
        levels, ends = positive_level(p, self.zero), self.chance.limits(0.1)
        own = self.positive.quantile_estimate(np.where(levels > 0, levels, 0.5)).gradient
        chord = np.nan_to_num(
            (self.quantile(p, ends[1]) - self.quantile(p, ends[0])) / (ends[1] - ends[0])
        )
        return Estimate(self.quantile(p), np.column_stack([chord, own * (levels > 0)[:, None]]))

    def _mixed(self, value: Array, slope: Array, gradient: Array) -> Estimate:
        return Estimate(value, np.column_stack([slope, (1 - self.zero)[:, None] * gradient]))

    def cdf_estimate(self, y: Array) -> Estimate:
        own = self.positive.cdf_estimate(y)
        return self._mixed(
            self.cdf(y), (y >= 0) * (1 - own.value), (y >= 0)[:, None] * own.gradient
        )

    @quiet
    def mean_estimate(self) -> Estimate:
        own = self.positive.mean_estimate()
        return self._mixed((1 - self.zero) * own.value, -own.value, own.gradient)

    def upper_integral(self, p: Level) -> Array:
        return (1 - self.zero) * self.positive.upper_integral(positive_level(p, self.zero))

    @quiet
    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        own = self.positive.upper_mean(levels := positive_level(p, self.zero), *nodes)
        slope = (1 - levels) * self.quantile(p) - own.value
        return self._mixed((1 - self.zero) * own.value, slope, own.gradient)

    def limited_mean(self, limit: Array) -> Estimate:
        own = self.positive.limited_mean(limit.clip(0.0))
        value = np.minimum((1 - self.zero) * own.value, limit)
        return self._mixed(value, -own.value, own.gradient)

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        parts = (
            self.chance.chain(gradient[:, 0], weights),
            self.positive.chain(gradient[:, 1:], weights),
        )
        return np.hstack(parts)

    def extrapolated(self) -> Array:
        return self.positive.extrapolated() | (not self.chance.is_smooth)

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        """A chance that is not smooth may use columns, or fit noise, that the weights do not."""
        errors = [self.positive.extrapolation_error(gradient[:, 1:], weights)]
        if not self.chance.is_smooth:
            errors.append(self.chance.coordinates(self.chance.chain(gradient[:, 0], weights)))
        return np.hstack(errors)

    @quiet
    def _added(self, gradient: Array, positive: Array) -> Array:
        """The variance of both parts, given that of the positive one."""
        first, second = np.split(gradient, [self.chance.width], axis=1)
        own = self.chance.variance(first)
        shared = self.dependent * np.sqrt(own * positive)
        if self.link is not None:
            shared = row_dot(first @ self.link, second[:, : self.link.shape[1]])
        return np.nan_to_num(own + positive + 2 * shared, nan=np.inf, posinf=np.inf).clip(0.0)

    def variance(self, gradient: Array) -> Array:
        return self._added(gradient, self.positive.variance(gradient[:, self.chance.width :]))

    def dof(self, gradient: Array) -> Any:
        first, second = np.split(gradient, [self.chance.width], axis=1)
        return np.minimum(self.chance.terms(first)[0], self.positive.dof(second))

    def single_cluster_share(self, gradient: Array) -> Array:
        first, second = np.split(gradient, [self.chance.width], axis=1)
        return np.maximum(self.chance.terms(first)[1], self.positive.single_cluster_share(second))

    def corrected_error(self, gradient: Array, given_scale: bool) -> tuple[Array, Any]:
        error, dof = self.positive.corrected_error(gradient[:, self.chance.width :], given_scale)
        return np.sqrt(self._added(gradient, error**2)), np.minimum(self.dof(gradient), dof)

    @quiet
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        if bounds is not None:
            raise ValueError("y is censored, and TwoPartRegressor needs exact values.")
        positive = np.log1p(-self.zero) + self.positive.log_likelihood(y, None)
        return np.select([y == 0, y > 0], [np.log(self.zero), positive], -np.inf)

    def residuals(self, y: Array) -> Array:
        return ndtri(np.clip(self.cdf(y) / np.where(y == 0, 2, 1), EPS, 1 - EPS))

    def moved_to(self, other: "TwoPartRows", y: Array) -> Array:
        return np.where(
            y > 0, self.positive.moved_to(other.positive, np.where(y > 0, y, y.max())), 0.0
        )
