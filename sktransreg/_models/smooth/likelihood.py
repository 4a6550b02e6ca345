"""The log-likelihood of rows that are intervals of y, with its scores.

A row's standardised error is e = (g - μ)/σ, and its normal score is t = 2 sinh(δ(asinh w - ε))/δ,
where w is about e/2, shifted to put the median at e = 0. This is Jones and Pewsey's (2009)
sinh-arcsinh family, scaled so that δ = 1 is the normal and δ → 0 is Johnson's S_U.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, log_ndtr, ndtr, ndtri_exp

from ..._utils.numerics import LOG_2PI, Array, Level, quiet
from . import settings

LOCATION, SCALE, SKEWNESS, TAIL = range(4)
# δ is at most this, which is nearly a uniform distribution.
_LIGHTEST = 2.5
_MOST_SKEWNESS = 2.0
# e is stretched by exp(0.12 (1 - δ)), so that δ hardly moves the quantiles at t = ±1.5.
_STRETCH = 0.12
_GOLDEN = (np.sqrt(5) - 1) / 2


class Shape:
    """The map from normal scores to standardised errors, for each row's two shape parameters."""

    def __init__(self, parameters: Array) -> None:
        # A parameter that is the same in all rows is worked on once.
        skewness, tail = (x[:1] if x.size and x.min() == x.max() else x for x in parameters)
        self.epsilon = _MOST_SKEWNESS * np.tanh(skewness / _MOST_SKEWNESS)
        self.delta = _LIGHTEST * expit(np.maximum(tail, -12.0) - np.log(_LIGHTEST - 1))
        self.sinh, self.cosh = np.sinh(self.epsilon), np.cosh(self.epsilon)
        self.stretch = np.exp(_STRETCH * (1 - self.delta)) / 2

    def __call__(self, t: Level) -> Array:
        w = np.sinh(self.epsilon + np.arcsinh(self.delta * t / 2) / self.delta)
        return (w - self.sinh) / (self.cosh * self.stretch)

    @quiet
    def inverse(self, errors: Array) -> Array:
        w = self.sinh + self.cosh * self.stretch * errors
        return 2 * np.sinh(self.delta * (np.arcsinh(w) - self.epsilon)) / self.delta


@dataclass(frozen=True)
class Intervals:
    """Each row lies in (lower, upper], or is exact if those are equal. It was seen only because it
    lies above `entry`. An end that says nothing is infinite."""

    lower: Array
    upper: Array
    entry: Array

    def __getitem__(self, rows: Array | slice) -> "Intervals":
        return Intervals(self.lower[rows], self.upper[rows], self.entry[rows])

    @cached_property
    def ends(self) -> "Ends":
        return Ends(self)

    def with_ends(self, values: Array) -> "Intervals":
        """These rows on another scale, given the values there of `ends`."""
        ends, found = self.ends, np.full((3, len(self.lower)), [[-np.inf], [np.inf], [-np.inf]])
        found[:2, ends.rows[ends.exact]] = values[ends.exact]
        for own, part in zip(found, (ends.lower, ends.upper, ends.entry), strict=True):
            own[ends.rows[part]] = values[part]
        return Intervals(*found)

    @quiet
    def given_entry(self) -> "Intervals":
        """From normal scores, to those that are standard normal among the rows that entered."""
        late, entered = self.entry > -np.inf, log_ndtr(-self.entry)
        lower, upper = (
            np.where(late, -ndtri_exp(np.minimum(log_ndtr(-t) - entered, -1e-12)), t)
            for t in (self.lower, self.upper)
        )
        return Intervals(lower, upper, np.full(len(late), -np.inf))

    @quiet
    def moments(self, limit: float) -> Array:
        """The means of t and t² within each row, for a standard normal t that is cut at `limit`."""
        ends = low, high = np.clip([self.lower, self.upper], -8.0, 8.0)
        densities = np.exp(-(ends**2 + LOG_2PI) / 2 - log_between(low, high))
        within = [densities[0] - densities[1], 1 + low * densities[0] - high * densities[1]]
        first, second = np.where(high - low > 1e-6, within, [low, low**2])
        return np.array([first.clip(-limit, limit), np.minimum(second, limit**2)])

    @quiet
    def drawn(self) -> Array:
        """A standard normal value from within each row. The draws follow an even sequence."""
        low, high = self.lower, self.upper
        sign, shares = np.where(low > -high, -1, 1), np.arange(1, len(low) + 1) * _GOLDEN % 1
        logs = np.log(shares) + log_ndtr(sign * low), np.log1p(-shares) + log_ndtr(sign * high)
        return np.where(low < high, sign * ndtri_exp(np.logaddexp(*logs)), low)


class Ends:
    """All finite ends in one array: the exact values, lower ends, upper ends and entries."""

    def __init__(self, intervals: Intervals) -> None:
        lower, upper, entry = intervals.lower, intervals.upper, intervals.entry
        self.n, exact = len(lower), lower == upper
        self.censored = np.flatnonzero(~exact)
        masks = exact, ~exact & (lower > -np.inf), ~exact & (upper < np.inf), entry > -np.inf
        self.rows = np.concatenate([np.flatnonzero(mask) for mask in masks])
        sources = zip((lower, lower, upper, entry), masks, strict=True)
        self.values = np.concatenate([values[mask] for values, mask in sources])
        stops = np.cumsum([0, *(mask.sum() for mask in masks)]).tolist()
        self.exact, self.lower, self.upper, self.entry = map(slice, stops, stops[1:])
        # Which of the censored rows have each end.
        self.has_lower, self.has_upper = masks[1][~exact], masks[2][~exact]
        self.plain = stops[1] == self.n == stops[-1]

    def spread(self, by_row: Array) -> Array:
        return by_row if self.plain else by_row.take(self.rows, axis=-1)

    def summed(self, by_end: Array) -> Array:
        return by_end if self.plain else np.bincount(self.rows, by_end, self.n)

    def combined(self, factors: Array, matrix: Array) -> Array:
        """For each row, the sum over its ends of a factor times that end's row of `matrix`."""
        if self.plain:
            return factors[:, None] * matrix
        entries = factors, self.rows, np.arange(len(factors) + 1)
        return sparse.csc_array(entries, (self.n, len(factors))) @ matrix

    @cached_property
    def shares(self) -> Array:
        """The factors that give each row the middle of its finite ends."""
        used = np.ones(len(self.rows))
        used[self.entry] = 0.0
        return used / self.spread(self.summed(used))


class NormalTerms(NamedTuple):
    # For each row: its log-likelihood, and the share of an exact row's information that it has.
    values: Array
    information: Array
    # The derivative in each end's normal score.
    slopes: Array


@quiet
def normal_terms(ends: Ends, scores: Array, limit: float) -> NormalTerms:
    """The log-likelihood of standard normal scores, with those beyond `limit` drawn in."""
    t, far = scores.copy(), np.flatnonzero(np.abs(scores) > limit)
    t[far] = np.sign(t[far]) * limit * np.sqrt(1 + 2 * np.log(np.abs(t[far]) / limit))
    slopes, log_density = -t, -(t * t + LOG_2PI) / 2
    values, information = log_density, np.ones(ends.n)
    if not ends.plain:
        values = np.zeros(ends.n)
        values[ends.rows[ends.exact]] = log_density[ends.exact]
        low, high = np.full((len(ends.censored), 2), [-np.inf, np.inf]).T
        low[ends.has_lower], high[ends.has_upper] = t[ends.lower], t[ends.upper]
        values[ends.censored] = log_between(low, high)
        closed = slice(ends.lower.start, ends.upper.stop)
        slopes[closed] = np.exp(log_density[closed] - values[ends.rows[closed]])
        slopes[ends.lower] *= -1
        rows, own = ends.rows[closed], slopes[closed]
        found = np.bincount(rows, own * t[closed], ends.n) + np.bincount(rows, own, ends.n) ** 2
        information[ends.censored] = found[ends.censored]

        rows, survival = ends.rows[ends.entry], log_ndtr(-t[ends.entry])
        slopes[ends.entry] = hazard = np.exp(log_density[ends.entry] - survival)
        values[rows] -= survival
        information[rows] -= hazard * (hazard - t[ends.entry])
    rates = limit**2 / (t[far] * scores[far])
    slopes[far] *= rates
    exact = far < ends.exact.stop  # These have a density, which takes the rate as a factor.
    values[ends.rows[far[exact]]] += np.log(rates[exact])
    slopes[far[exact]] -= (1 / scores[far] + rates / t[far])[exact]
    return NormalTerms(values, information.clip(1e-3, 1.0), slopes)


@quiet
def log_between(low: Array, high: Array) -> Array:
    """log(Φ(high) - Φ(low)), from the nearer tail."""
    flipped = low > -high
    near, far = np.where(flipped, -low, high), np.where(flipped, -high, low)
    below = ndtr(near)
    result = np.log(np.maximum(below - ndtr(far), 1e-14 * below))
    if (rows := np.flatnonzero(near < -30)).size:  # There the probabilities underflow.
        near, far = log_ndtr(near[rows]), log_ndtr(far[rows])
        result[rows] = near + np.log(-np.expm1(np.minimum(far - near, -1e-14)))
    return result


class Likelihood:
    """The rows' log-likelihoods, less the log slope of g at the exact ones.

    `parameters` has a row each for μ, log σ, the skewness and the tail. `added` is a variance
    beside σ², and `g` holds the transformed ends.
    """

    @quiet
    def __init__(
        self,
        ends: Ends,
        g: Array,
        parameters: Array,
        added: Array | None = None,
        limit: float | None = None,
    ) -> None:
        self.ends, parameters = ends, ends.spread(parameters)
        location, self.shape = parameters[LOCATION], Shape(parameters[SKEWNESS:])
        self.scale, self.own_share = np.exp(parameters[SCALE]), 1.0
        if added is not None:
            total = self.scale**2 + ends.spread(added)
            self.scale, self.own_share = np.sqrt(total), self.scale**2 / total
        shape, exact = self.shape, ends.exact
        self.errors = np.clip((g - location) / self.scale, -1e30, 1e30)
        self.w = shape.sinh + shape.cosh * shape.stretch * self.errors
        self.root, self.angle = np.sqrt(1 + self.w**2), np.arcsinh(self.w) - shape.epsilon
        self.sinh = np.sinh(shape.delta * self.angle)
        self.cosh, self.scores = np.sqrt(1 + self.sinh**2), 2 * self.sinh / shape.delta
        self.terms = normal_terms(ends, self.scores, limit or settings.OUTLYING_SCORE)
        self.values = self.terms.values
        slope = (2 * self.cosh * shape.cosh * shape.stretch / (self.root * self.scale))[exact]
        self.values[slice(None) if ends.plain else ends.rows[exact]] += np.log(slope)

    @cached_property
    def _is_exact(self) -> Array:
        return 1.0 * (np.arange(len(self.w)) < self.ends.exact.stop)

    @cached_property
    def _by_angle(self) -> Array:
        own = self._is_exact * self.shape.delta * self.sinh / self.cosh
        return self.terms.slopes * 2 * self.cosh + own

    @cached_property
    def _by_w(self) -> Array:
        return (self._by_angle - self._is_exact * self.w / self.root) / self.root

    @cached_property
    def by_end(self) -> Array:
        """The derivative in each end's g."""
        return self._by_w * self.shape.cosh * self.shape.stretch / self.scale

    def score(self, parameter: int) -> Array:
        """Each row's derivative in one of the four parameters."""
        shape, exact = self.shape, self._is_exact
        if parameter == LOCATION:
            return -self.ends.summed(self.by_end)
        if parameter == SKEWNESS:
            by_w = self._by_w * (shape.cosh + shape.sinh * shape.stretch * self.errors)
            found = by_w - self._by_angle + exact * shape.sinh / shape.cosh
            return self.ends.summed(found * (1 - (shape.epsilon / _MOST_SKEWNESS) ** 2))
        by_scale = -self.errors * self.scale * self.by_end - exact
        if parameter == SCALE:
            return self.ends.summed(by_scale * self.own_share)
        found = self.angle * self._by_angle - self.terms.slopes * self.scores
        found += _STRETCH * shape.delta * by_scale
        return self.ends.summed(found * (1 - shape.delta / _LIGHTEST))
