"""An estimand put to use: at each row or averaged, alone or as a difference or a ratio."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, ndtr, ndtri

from .._models.conditional import Conditional, Estimate
from .._utils.alerts import collected
from .._utils.numerics import EPS, Array, blocks, quiet
from .estimands import Estimand


@dataclass(frozen=True)
class Link:
    """A scale on which an estimate is nearest to normal, and its limits stay within their range."""

    # For all figures, or for each.
    low: Any = -np.inf
    high: Any = np.inf
    probit: bool = False

    @quiet
    def forward(self, y: Array) -> tuple[Array, Array]:
        """The value on that scale, and its slope."""
        if self.probit:
            score = ndtri(np.clip(y, EPS, 1 - EPS))
            return score, np.sqrt(2 * np.pi) * np.exp(score * score / 2)
        below, above = y - self.low, self.high - y
        if np.isfinite(self.low).all() and np.isfinite(self.high).all():
            return logit(below / (self.high - self.low)), 1 / below + 1 / above
        if np.isfinite(self.low).all():
            return np.log(below), 1 / below
        return (-np.log(above), 1 / above) if np.isfinite(self.high).all() else (y, np.ones(len(y)))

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
    """One figure for each row of `weights`, which sums over the rows of the distributions."""

    estimand: Estimand
    # One value, or one for each row.
    at: Any
    # One distribution, or that after a change and that before it.
    dists: tuple[Conditional, ...]
    weights: sparse.csr_array
    scale: Literal["difference", "ratio", None] = None
    # For a slope: one over each row's step.
    rates: Array | None = None
    # The estimand at the last distribution, if it is already known.
    base: Estimate | None = None

    @cached_property
    def estimates(self) -> list[Estimate]:
        unknown = self.dists if self.base is None else self.dists[:-1]
        return [*(self.estimand.evaluate(x, self.at) for x in unknown), *filter(None, [self.base])]

    def on(self, dists: Any) -> Array:
        """The value under other distributions, whose warnings do not concern the user."""
        with collected():
            return replace(self, dists=tuple(dists), base=None).value

    @cached_property
    def link(self) -> Link:
        if self.scale:
            return Link(0.0) if self.scale == "ratio" else Link()
        ends = self.dists[0].support()
        estimand, low, high = self.estimand, ends.min(), ends.max()
        if estimand.probability:
            return Link(0.0, 1.0, True)
        at = self.weights @ self.at if np.ndim(self.at) else self.at
        if estimand.threshold is not None:
            low = np.maximum(low, self.weights @ estimand.threshold)
        if estimand.bound == "low":
            low = np.maximum(low, at)
        return Link(low, np.minimum(high, at) if estimand.bound == "high" else high)

    @cached_property
    def steps(self) -> sparse.csr_array:
        """The weights of the rows' changes."""
        if self.rates is None:
            return self.weights
        return sparse.csr_array(self.weights.multiply(self.rates))

    @cached_property
    @quiet
    def _linearised(self) -> tuple[Array, list[sparse.csr_array]]:
        """The value, and its slopes in each distribution's estimate at each row."""
        weights, values = self.weights, [one.value for one in self.estimates]
        if self.scale is None:
            return weights @ values[0], [weights]
        if self.scale == "ratio" and self.rates is None:
            after, before = (np.where((mean := weights @ x) > 0, mean, np.nan) for x in values)
            return after / before, [
                _times(1 / before, weights),
                _times(-after / before**2, weights),
            ]
        steps = self.steps
        change = steps @ np.where(values[0] == values[1], 0.0, values[0] - values[1])
        if self.scale == "difference":
            return change, [steps, -steps]
        # The factor for one unit is the exponential of the slope of the average's logarithm.
        mean = np.where((mean := weights @ (values[0] + values[1]) / 2) > 0, mean, np.nan)
        factor = np.exp(change / mean)
        own, shared = _times(factor / mean, steps), _times(factor * change / mean**2 / 2, weights)
        return factor, [own - shared, -own - shared]

    @property
    def value(self) -> Array:
        return self._linearised[0]

    @property
    def slopes(self) -> list[sparse.csr_array]:
        return self._linearised[1]

    def gradients(self) -> Iterator[Array]:
        """In the parameters, for as many figures at a time as is cheap."""
        sides = list(zip(self.dists, self.estimates, self.slopes, strict=True))
        for part in blocks(self.weights.shape[0], cells=1024):
            with np.errstate(all="ignore"):
                chained = [dist.chain(x.gradient, slopes[part]) for dist, x, slopes in sides]
                total = np.sum(chained, axis=0)
            yield total

    @cached_property
    def undetermined(self) -> Array:
        """The figures that take in a row at which the data set no bound on the error."""
        masks = [mask for dist in self.dists if (mask := dist.undetermined()) is not None]
        return abs(self.weights) @ sum(masks, np.zeros(self.weights.shape[1])) > 0


def _times(factors: Array, weights: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(weights.multiply(factors[:, None]))


def averaging(weights: Array, groups: Array | None = None) -> sparse.csr_array:
    """A row of shares for each group. Without groups, all rows are one."""
    groups, used = (
        np.zeros(len(weights), int) if groups is None else groups,
        np.flatnonzero(weights),
    )
    totals = np.bincount(groups, weights)
    entries = weights[used] / totals[groups[used]], (groups[used], used)
    return sparse.csr_array(entries, (len(totals), len(weights)))
