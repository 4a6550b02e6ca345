"""The two-part model at new rows: a distribution around that of the positive y.

With q the probability of a zero and F the positive part's cdf,

    P(y ≤ v) = q + (1 - q) F(v)        the p-quantile is 0 if p ≤ q, and else F⁻¹((p - q)/(1 - q))
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ..._utils.alerts import ROWS, warn
from ..._utils.numerics import EPS, Array, Level, quiet, row_dot
from ..conditional import Conditional, Estimate
from ..wrapper import Wrapper
from .zeros import KnownZeros, ZeroProbability

# A quantile's slope in q is a chord between q's limits with this tail.
_CHORD_TAIL = 0.1


@quiet
def positive_level(p: Level, zero: Array) -> Array:
    """The level of the positive part that is the p-quantile of all. It is 0 within the zeros."""
    return np.where(p > zero, np.minimum((p - zero) / (1 - zero), 1 - 1e-16), 0.0)


class TwoPartRows(Wrapper[Conditional]):
    """A gradient has the slope in q first, and then the positive part's gradient.

    `link` is the covariance of the two parts' parameters. Without it their errors are taken as
    independent, or if the rows are `dependent` as adding up in the worst way.
    """

    def __init__(
        self, zeros: ZeroProbability | KnownZeros, positive: Conditional, link: Array | None = None
    ) -> None:
        super().__init__(positive)
        self.zeros = cast(ZeroProbability, zeros)
        self.positive = positive
        self.link = link
        self.score_step = Conditional.score_step  # The quantiles have a kink where they leave 0.

    def around(self, wrapped: Conditional) -> "TwoPartRows":
        return TwoPartRows(self.zeros, wrapped, self.link)

    def __getitem__(self, rows: Any) -> "TwoPartRows":
        return TwoPartRows(self.zeros[rows], self.positive[rows], self.link)

    def near(self, base: "TwoPartRows") -> "TwoPartRows":
        zeros = self.zeros.near(base.zeros)
        return TwoPartRows(zeros, self.positive.near(base.positive), self.link)

    def without_effects(self, columns: Sequence[int], groups: bool) -> "TwoPartRows":
        zeros = self.zeros.without_effects(columns, groups)
        return TwoPartRows(zeros, self.positive.without_effects(columns, groups), self.link)

    @cached_property
    def zero(self) -> Array:
        return self.zeros.zero

    @property
    def never_zero(self) -> Array:
        return self.zero < 1e-7

    @property
    def unseen(self) -> Array | None:  # type: ignore[override]
        return self.zeros.unseen if self.zeros.unseen.any() else None

    def warn_unseen(self, outcome: str) -> None:
        """The positive part may know less than the zeros' model does, as in a group of zeros."""
        if self.unseen is None:
            self.positive.warn_unseen(outcome)
        Conditional.warn_unseen(self, outcome)

    def warn_of_level(self, p: float, shown: float | None = None) -> None:
        """Only the upper tail is one of y. The positive part's lowest values are next to 0."""
        highest = positive_level(p, self.zero).max()
        if highest > 0.5:
            self.positive.warn_of_level(highest, shown or p)

    def warn_of_values(self, y: Array) -> None:
        """Below the positive part's range there are still the zeros."""
        self.positive.warn_of_values(np.where(y > 0, y, self.positive.support()[:, 0]))

    def undetermined(self) -> Array | None:
        of_positive = self.positive.undetermined()
        return self.unseen if of_positive is None else of_positive | self.zeros.unseen

    def support(self) -> Array:
        return np.array([[0.0, np.inf]])

    def quantile(self, p: Level, zero: Array | None = None, drawn: bool = False) -> Array:
        """`zero` stands in for the fitted q."""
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
        self.warn_of_level(p)
        y = self.quantile(p)
        warn(
            f"For {ROWS} the quantile is beyond the range of the transformation, and so infinite.",
            remedy=f"Check for extrapolation{self.range_remedy()}.",
            rows=np.isinf(y),
        )
        return y

    def cdf(self, y: Array) -> Array:
        return np.where(y < 0, 0.0, self.zero + (1 - self.zero) * self.positive.cdf(y))

    def chances(self, bounds: Array, entry: Array | None) -> Array:
        """An exact 0 spans all of q."""
        of_positive = self.positive.chances(np.maximum(bounds, np.finfo(float).tiny), None)
        levels = self.zero + (1 - self.zero) * of_positive * (bounds.T > 0)
        levels[bounds.T < 0] = 0.0
        levels[0, (bounds == 0).all(axis=1)] = 0.0
        if entry is None:
            return levels
        return np.nan_to_num(1 - (1 - levels) / (1 - self.cdf(entry)), nan=1.0).clip(0.0, 1.0)

    def mean(self) -> Array:
        return (1 - self.zero) * self.positive.mean()

    @quiet
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        if bounds is not None:
            raise ValueError("y is censored, and a two-part model needs exact values.")
        of_positive = np.log1p(-self.zero) + self.positive.log_likelihood(y, None)
        return np.select([y == 0, y > 0], [np.log(self.zero), of_positive], -np.inf)

    def residuals(self, y: Array) -> Array:
        """A zero takes the middle of q."""
        return ndtri(np.clip(self.cdf(y) / np.where(y == 0, 2, 1), EPS, 1 - EPS))

    def moved_to(self, other: "TwoPartRows", y: Array) -> Array:
        moved = self.positive.moved_to(other.positive, np.where(y > 0, y, y.max()))
        return np.where(y > 0, moved, 0.0)

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        """The quantile has a kink where it leaves zero, so its slope in q is a chord."""
        levels = positive_level(p, self.zero)
        gradient = self.positive.quantile_estimate(np.where(levels > 0, levels, 0.5)).gradient
        fewest, most = self.zeros.limits(_CHORD_TAIL)
        chord = np.nan_to_num((self.quantile(p, most) - self.quantile(p, fewest)) / (most - fewest))
        return Estimate(
            self.quantile(p), np.column_stack([chord, gradient * (levels > 0)[:, None]])
        )

    def _mixed(self, value: Array, slope: Array, gradient: Array) -> Estimate:
        """From the slope in q, and the gradient of the positive part's own value."""
        return Estimate(value, np.column_stack([slope, (1 - self.zero)[:, None] * gradient]))

    def cdf_estimate(self, y: Array) -> Estimate:
        value, gradient = self.positive.cdf_estimate(y)
        return self._mixed(self.cdf(y), (y >= 0) * (1 - value), (y >= 0)[:, None] * gradient)

    @quiet
    def mean_estimate(self) -> Estimate:
        value, gradient = self.positive.mean_estimate()
        return self._mixed((1 - self.zero) * value, -value, gradient)

    def upper_integral(self, p: Level) -> Array:
        return (1 - self.zero) * self.positive.upper_integral(positive_level(p, self.zero))

    @quiet
    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        levels = positive_level(p, self.zero)
        value, gradient = self.positive.upper_mean(levels, *nodes)
        slope = (1 - levels) * self.quantile(p) - value
        return self._mixed((1 - self.zero) * value, slope, gradient)

    def limited_mean(self, limit: Array) -> Estimate:
        value, gradient = self.positive.limited_mean(limit.clip(0.0))
        return self._mixed(np.minimum((1 - self.zero) * value, limit), -value, gradient)

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        of_zeros = self.zeros.chain(gradient[:, 0], weights)
        return np.hstack([of_zeros, self.positive.chain(gradient[:, 1:], weights)])

    def _split(self, chained: Array) -> tuple[Array, Array]:
        """The columns of the zeros' parameters, and those of the positive part's."""
        return chained[:, : self.zeros.width], chained[:, self.zeros.width :]

    def extrapolated(self) -> Array:
        return self.positive.extrapolated() | self.zeros.extrapolated()

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        of_positive = self.positive.extrapolation_error(gradient[:, 1:], weights)
        return np.hstack([of_positive, self.zeros.extrapolation_error(gradient[:, 0], weights)])

    @quiet
    def _whole_variance(self, gradient: Array, positive_variance: Array) -> Array:
        by_zeros, by_positive = self._split(gradient)
        zeros_variance = self.zeros.variance(by_zeros)
        if self.link is None:
            covariance = self.dependent * np.sqrt(zeros_variance * positive_variance)
        else:
            covariance = row_dot(by_zeros @ self.link, by_positive[:, : self.link.shape[1]])
        variance = zeros_variance + positive_variance + 2 * covariance
        return np.nan_to_num(variance, nan=np.inf, posinf=np.inf).clip(0.0)

    def variance(self, gradient: Array) -> Array:
        _, by_positive = self._split(gradient)
        return self._whole_variance(gradient, self.positive.variance(by_positive))

    def covariance(self, gradient: Array, other: "TwoPartRows", others: Array) -> Array:
        return Conditional.covariance(self, gradient, other, others)

    def dof(self, gradient: Array) -> Any:
        by_zeros, by_positive = self._split(gradient)
        zeros_dof, _ = self.zeros.terms(by_zeros)
        return np.minimum(zeros_dof, self.positive.dof(by_positive))

    def single_cluster_share(self, gradient: Array) -> Array:
        by_zeros, by_positive = self._split(gradient)
        _, zeros_share = self.zeros.terms(by_zeros)
        return np.maximum(zeros_share, self.positive.single_cluster_share(by_positive))

    def corrected_error(self, gradient: Array, given_scale: bool) -> tuple[Array, Any]:
        _, by_positive = self._split(gradient)
        error, dof = self.positive.corrected_error(by_positive, given_scale)
        return np.sqrt(self._whole_variance(gradient, error**2)), np.minimum(
            self.dof(gradient), dof
        )
