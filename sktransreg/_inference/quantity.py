"""An estimand put to use: at each row or averaged, alone or as a difference or a ratio."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, ndtr, ndtri

from .._models.conditional import Conditional, Estimate
from .._utils.alerts import collected
from .._utils.numerics import EPS, Array, blocks, quiet
from .estimands import Estimand

# From the two `Quantity.parts` of a comparison, its change and its middle, to after and before.
SIDES_FROM_PARTS = np.array([[0.5, 1.0], [-0.5, 1.0]])


@dataclass(frozen=True)
class Link:
    """A scale on which an estimate is nearest to normal, and its limits stay within their range.

    It is the probit for a probability. Otherwise it is the logit for a range with two finite ends,
    the logarithm of the distance from one finite end, or the identity.
    """

    # The ends of the range: one number for all figures, or one for each.
    low: Any = -np.inf
    high: Any = np.inf
    probit: bool = False

    @quiet
    def forward(self, y: Array) -> tuple[Array, Array]:
        """y on the link scale, and the link's derivative there."""
        if self.probit:
            score = ndtri(np.clip(y, EPS, 1 - EPS))
            return score, np.sqrt(2 * np.pi) * np.exp(score * score / 2)
        from_low, to_high = y - self.low, self.high - y
        if np.isfinite(self.low).all() and np.isfinite(self.high).all():
            return logit(from_low / (self.high - self.low)), 1 / from_low + 1 / to_high
        if np.isfinite(self.low).all():
            return np.log(from_low), 1 / from_low
        if np.isfinite(self.high).all():
            return -np.log(to_high), 1 / to_high
        return y, np.ones(len(y))

    @quiet
    def inverse(self, t: Array) -> Array:
        if self.probit:
            return ndtr(t)
        if np.isfinite(self.low).all() and np.isfinite(self.high).all():
            return self.low + (self.high - self.low) * expit(t)
        if np.isfinite(self.low).all():
            return self.low + np.exp(t)
        return self.high - np.exp(-t) if np.isfinite(self.high).all() else t


@dataclass(frozen=True)
class Quantity:
    """Some figures, each a weighted sum of an estimand over rows, or a comparison of two sums."""

    estimand: Estimand
    # The estimand's level or value of y: one for all rows, or one for each.
    at: Any
    # One distribution, or the distributions after and before a change.
    dists: tuple[Conditional, ...]
    # Each row's share in each figure, of shape (n_figures, n_rows).
    weights: sparse.csr_array
    # "middle" is the mean of the two sums.
    scale: Literal["difference", "ratio", "middle", None] = None
    # For a slope: one over each row's step.
    rates: Array | None = None
    # The estimand at the last distribution, if it is already known.
    base: Estimate | None = None

    @cached_property
    def estimates(self) -> list[Estimate]:
        """The estimand at each row, under each distribution."""
        if self.base is None:
            return [self.estimand.evaluate(dist, self.at) for dist in self.dists]
        return [*(self.estimand.evaluate(dist, self.at) for dist in self.dists[:-1]), self.base]

    def value_under(self, dists: Any) -> Array:
        """The figures under other distributions, whose warnings do not concern the user."""
        with collected():
            return replace(self, dists=tuple(dists), base=None).value

    def parts(self, estimand: Estimand, at: Any) -> list["Quantity"]:
        """Another estimand's average over these rows, or for a comparison its change and middle."""
        if self.scale is None:
            return [Quantity(estimand, at, self.dists, self.weights)]
        change = Quantity(estimand, at, self.dists, self.weights, "difference", self.rates)
        return [change, replace(change, scale="middle", rates=None)]

    def linear_terms(self) -> tuple["Term", ...]:
        """The quantities of which the figures are, to first order, a weighted sum."""
        return (Term(np.ones(self.weights.shape[0]), self),)

    @cached_property
    def link(self) -> Link:
        """The link that suits the range of the figures."""
        if self.scale:
            return Link(low=0.0) if self.scale == "ratio" else Link()
        estimand = self.estimand
        if estimand.probability:
            return Link(0.0, 1.0, probit=True)
        if estimand.events is not None:
            return Link(low=0.0)
        support = self.dists[0].support()
        low = support.min()
        high = support.max()
        at = self.weights @ self.at if np.ndim(self.at) else self.at
        if estimand.threshold is not None:
            low = np.maximum(low, self.weights @ estimand.threshold)
        if estimand.bound == "low":
            low = np.maximum(low, at)
        if estimand.bound == "high":
            high = np.minimum(high, at)
        return Link(low, high)

    @cached_property
    def steps(self) -> sparse.csr_array:
        """The weights of the rows' changes. For a slope, each is divided by the row's step."""
        if self.rates is None:
            return self.weights
        return sparse.csr_array(self.weights.multiply(self.rates))

    @cached_property
    @quiet
    def _linearised(self) -> "_Linearised":
        """The figures and their derivatives, for a plain sum, a ratio, a difference or a factor."""
        weights = self.weights
        if self.scale is None:
            return _Linearised(weights @ self.estimates[0].value, [weights])

        after, before = (estimate.value for estimate in self.estimates)
        if self.scale == "middle":
            return _Linearised(weights @ (after + before) / 2, [weights / 2, weights / 2])
        if self.scale == "ratio" and self.rates is None:
            numerator = _positive_or_nan(weights @ after)
            denominator = _positive_or_nan(weights @ before)
            after_slopes = _rows_times(1 / denominator, weights)
            before_slopes = _rows_times(-numerator / denominator**2, weights)
            return _Linearised(numerator / denominator, [after_slopes, before_slopes])

        # Two equal infinities are no change.
        change = self.steps @ np.where(after == before, 0.0, after - before)
        if self.scale == "difference":
            return _Linearised(change, [self.steps, -self.steps])

        # The factor for one unit is the exponential of the slope of the average's logarithm.
        mean = _positive_or_nan(weights @ (after + before) / 2)
        factor = np.exp(change / mean)
        through_change = _rows_times(factor / mean, self.steps)
        through_mean = _rows_times(factor * change / mean**2 / 2, weights)
        return _Linearised(factor, [through_change - through_mean, -through_change - through_mean])

    @property
    def value(self) -> Array:
        return self._linearised.value

    @property
    def slopes(self) -> list[sparse.csr_array]:
        return self._linearised.slopes

    def gradients(self) -> Iterator[Array]:
        """The figures' gradients in the parameters, by the chain rule, a block at a time."""
        sides = list(zip(self.dists, self.estimates, self.slopes, strict=True))
        for block in blocks(self.weights.shape[0], cells=1024):
            with np.errstate(all="ignore"):
                by_side = [
                    dist.chain(estimate.gradient, slopes[block]) for dist, estimate, slopes in sides
                ]
                gradient = np.sum(by_side, axis=0)
            yield gradient

    @cached_property
    def undetermined(self) -> Array:
        """Whether each figure takes in a row at which the data set no bound on the error."""
        masks = [dist.undetermined() for dist in self.dists]
        no_rows = np.zeros(self.weights.shape[1])
        undetermined_rows = sum((mask for mask in masks if mask is not None), no_rows)
        return abs(self.weights) @ undetermined_rows > 0


class Term(NamedTuple):
    """A quantity, and each figure's derivative in the same figure of that quantity."""

    factor: Array
    quantity: Quantity


@dataclass(frozen=True)
class Compound(Quantity):
    """Figures that are a smooth function of other quantities, such as a ratio of two averages.

    Their error is Σ factor × the error of the term's quantity, by the delta method.
    """

    figures: Any = None
    terms: tuple[Term, ...] = ()

    @classmethod
    def of(cls, quantity: Quantity, figures: Array, terms: list[Term]) -> "Compound":
        shared = {field.name: getattr(quantity, field.name) for field in fields(Quantity)}
        return cls(**shared, figures=figures, terms=tuple(terms))

    @property
    def value(self) -> Array:
        return self.figures

    def linear_terms(self) -> tuple[Term, ...]:
        return tuple(
            Term(np.nan_to_num(factor, posinf=0.0, neginf=0.0), quantity)
            for factor, quantity in self.terms
        )

    @quiet
    def value_under(self, dists: Any) -> Array:
        """To first order on the link scale, which keeps the figures within their range."""
        dists = tuple(dists)
        change = sum(
            factor * (quantity.value_under(dists) - quantity.value)
            for factor, quantity in self.linear_terms()
        )
        link_value, link_slope = self.link.forward(self.figures)
        return self.link.inverse(link_value + link_slope * change)

    def gradients(self) -> Iterator[Array]:
        by_term = [
            factor[:, None] * np.vstack(list(quantity.gradients()))
            for factor, quantity in self.linear_terms()
        ]
        yield np.sum(by_term, axis=0)

    @cached_property
    def undetermined(self) -> Array:
        """A figure whose derivatives are not all finite has no bound on its error either."""
        is_finite = np.isfinite([term.factor for term in self.terms]).all(axis=0)
        return self.terms[0].quantity.undetermined | ~is_finite


class _Linearised(NamedTuple):
    # The figures, of shape (n_figures,).
    value: Array
    # For each distribution, their derivatives in the estimand at each row, (n_figures, n_rows).
    slopes: list[sparse.csr_array]


def _positive_or_nan(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)


def _rows_times(factors: Array, weights: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(weights.multiply(factors[:, None]))


def averaging(weights: Array, groups: Array | None = None) -> sparse.csr_array:
    """The matrix (n_groups, n_rows) that takes weighted means. Without groups it has one row."""
    if groups is None:
        groups = np.zeros(len(weights), int)
    totals = np.bincount(groups, weights)
    rows = np.flatnonzero(weights)
    shares = weights[rows] / totals[groups[rows]]
    return sparse.csr_array((shares, (groups[rows], rows)), (len(totals), len(weights)))
