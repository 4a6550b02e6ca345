"""Every row is an interval of y, or of some increasing function of it.

    exact             lower = upper                a density
    censored          (lower, upper]               a probability, with an open end at ±∞
    rounded, a count  the cell around the value    a probability
    late entry        seen only since y > entry    divided by P(y > entry)

On the scale of normal scores t, a row's log-likelihood is log φ(t) if it is exact, and otherwise
log(Φ(upper) - Φ(lower)), less log(1 - Φ(entry)).
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ...._utils.numerics import LOG_2PI, Array, quiet

# Multiples of this number, modulo 1, fill the unit interval more evenly than random draws.
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
# Double precision resolves no probability nearer to 1 than that of this normal score.
MAX_SCORE = 8.0
# Below this normal score, Φ underflows.
_UNDERFLOW_SCORE = -30
# Every row keeps this share of an exact row's information, so that working residuals stay finite.
_LEAST_INFORMATION = 1e-3


@dataclass(frozen=True)
class Intervals:
    """An end that says nothing is infinite."""

    lower: Array
    upper: Array
    entry: Array

    def __getitem__(self, rows: Array | slice) -> "Intervals":
        return Intervals(self.lower[rows], self.upper[rows], self.entry[rows])

    @cached_property
    def ends(self) -> "Ends":
        return Ends(self)

    def with_ends(self, values: Array) -> "Intervals":
        """These rows on another scale, on which `self.ends` have these values."""
        ends = self.ends
        lower = np.full(ends.n_rows, -np.inf)
        upper = np.full(ends.n_rows, np.inf)
        entry = np.full(ends.n_rows, -np.inf)
        lower[ends.rows[ends.exact]] = values[ends.exact]
        upper[ends.rows[ends.exact]] = values[ends.exact]
        lower[ends.rows[ends.lower]] = values[ends.lower]
        upper[ends.rows[ends.upper]] = values[ends.upper]
        entry[ends.rows[ends.entry]] = values[ends.entry]
        return Intervals(lower, upper, entry)

    # The remaining methods take the intervals to be of normal scores.

    @quiet
    def given_entry(self) -> "Intervals":
        """The scores t' that are standard normal among the rows that entered:

        1 - Φ(t') = (1 - Φ(t)) / (1 - Φ(entry))
        """
        is_late = self.entry > -np.inf
        log_entered = log_ndtr(-self.entry)

        def conditional(t: Array) -> Array:
            log_survival = np.minimum(log_ndtr(-t) - log_entered, -1e-12)
            return np.where(is_late, -ndtri_exp(log_survival), t)

        no_entry = np.full(len(is_late), -np.inf)
        return Intervals(conditional(self.lower), conditional(self.upper), no_entry)

    @quiet
    def moments(self, limit: float) -> tuple[Array, Array]:
        """E(t) and E(t²) for a standard normal t within each row, cut at `limit` and its square."""
        lower = self.lower.clip(-MAX_SCORE, MAX_SCORE)
        upper = self.upper.clip(-MAX_SCORE, MAX_SCORE)
        log_mass = log_between(lower, upper)
        at_lower = np.exp(_log_density(lower) - log_mass)
        at_upper = np.exp(_log_density(upper) - log_mass)
        is_exact = upper - lower <= 1e-6
        first = np.where(is_exact, lower, at_lower - at_upper)
        second = np.where(is_exact, lower**2, 1 + lower * at_lower - upper * at_upper)
        return first.clip(-limit, limit), np.minimum(second, limit**2)

    @quiet
    def shares_below(self, score: float) -> Array:
        """The probability that a standard normal value within each row is below this score."""
        inside = np.clip(score, self.lower, self.upper)
        shares = np.exp(log_between(self.lower, inside) - log_between(self.lower, self.upper))
        return np.where(self.upper <= score, 1.0, np.where(self.lower >= score, 0.0, shares))

    @quiet
    def drawn(self) -> Array:
        """A standard normal value from within each row. The same rows give the same draws."""
        shares = np.arange(1, len(self.lower) + 1) * _GOLDEN_RATIO % 1
        # Φ(draw) = share Φ(lower) + (1 - share) Φ(upper), taken in the nearer tail.
        sign = np.where(self.lower > -self.upper, -1, 1)
        from_lower = np.log(shares) + log_ndtr(sign * self.lower)
        from_upper = np.log1p(-shares) + log_ndtr(sign * self.upper)
        draws = sign * ndtri_exp(np.logaddexp(from_lower, from_upper))
        return np.where(self.lower < self.upper, draws, self.lower)


class Ends:
    """All finite ends in one array, so that each step of a likelihood is one array operation.

    The slices `exact`, `lower`, `upper` and `entry` cut `values` into those four kinds, and `rows`
    says which row each end belongs to.
    """

    def __init__(self, intervals: Intervals) -> None:
        self.n_rows = len(intervals.lower)
        is_exact = intervals.lower == intervals.upper
        has_lower = ~is_exact & (intervals.lower > -np.inf)
        has_upper = ~is_exact & (intervals.upper < np.inf)
        has_entry = intervals.entry > -np.inf
        masks = (is_exact, has_lower, has_upper, has_entry)
        sources = (intervals.lower, intervals.lower, intervals.upper, intervals.entry)
        self.rows = np.concatenate([np.flatnonzero(mask) for mask in masks])
        self.values = np.concatenate([x[mask] for x, mask in zip(sources, masks, strict=True)])
        stops = np.cumsum([0, *(mask.sum() for mask in masks)]).tolist()
        self.exact, self.lower, self.upper, self.entry = (slice(*x) for x in pairwise(stops))
        # The rows that are not exact, and which of those have each end.
        self.inexact_rows = np.flatnonzero(~is_exact)
        self.has_lower = has_lower[~is_exact]
        self.has_upper = has_upper[~is_exact]
        self.all_exact = bool(is_exact.all() and not has_entry.any())

    def by_end(self, by_row: Array) -> Array:
        """Each end's copy of its row's value."""
        return by_row if self.all_exact else by_row.take(self.rows, axis=-1)

    def summed(self, by_end: Array) -> Array:
        """Each row's sum over its ends."""
        return by_end if self.all_exact else np.bincount(self.rows, by_end, self.n_rows)

    def combined(self, factors: Array, matrix: Array) -> Array:
        """Each row's sum, over its ends, of a factor times that end's row of `matrix`."""
        if self.all_exact:
            return factors[:, None] * matrix
        entries = (factors, self.rows, np.arange(len(factors) + 1))
        return sparse.csc_array(entries, (self.n_rows, len(factors))) @ matrix

    @cached_property
    def midpoint_factors(self) -> Array:
        """The factors with which each row's ends add up to the middle of its finite ones."""
        counted = np.ones(len(self.rows))
        counted[self.entry] = 0.0
        return counted / self.by_end(self.summed(counted))

    def widths(self, values: Array) -> Array:
        """upper - lower, for the rows that have both ends, where the ends have these values."""
        lower = values[self.lower][self.has_upper[self.has_lower]]
        upper = values[self.upper][self.has_lower[self.has_upper]]
        return upper - lower


def _log_density(t: Array) -> Array:
    return -(t * t + LOG_2PI) / 2


@quiet
def log_between(lower: Array, upper: Array) -> Array:
    """log(Φ(upper) - Φ(lower)), taken in the nearer tail."""
    flipped = lower > -upper
    inner = np.where(flipped, -lower, upper)
    outer = np.where(flipped, -upper, lower)
    inner_mass = ndtr(inner)
    result = np.log(np.maximum(inner_mass - ndtr(outer), 1e-14 * inner_mass))
    tiny = np.flatnonzero(inner < _UNDERFLOW_SCORE)
    if tiny.size:
        log_inner = log_ndtr(inner[tiny])
        log_ratio = np.minimum(log_ndtr(outer[tiny]) - log_inner, -1e-14)
        result[tiny] = log_inner + np.log(-np.expm1(log_ratio))
    return result


class NormalTerms(NamedTuple):
    # Each row's log-likelihood.
    values: Array
    # Each row's information on a shift of its scores, as a share of an exact row's.
    information: Array
    # The derivative of the log-likelihood in each end's score.
    slopes: Array


def _normal_terms(ends: Ends, t: Array) -> NormalTerms:
    """The terms of standard normal scores `t`, which has a value for each end."""
    log_density = _log_density(t)
    slopes = -t
    information = np.ones(ends.n_rows)
    if ends.all_exact:
        return NormalTerms(log_density, information, slopes)
    values = np.zeros(ends.n_rows)
    values[ends.rows[ends.exact]] = log_density[ends.exact]

    lower = np.full(len(ends.inexact_rows), -np.inf)
    upper = np.full(len(ends.inexact_rows), np.inf)
    lower[ends.has_lower] = t[ends.lower]
    upper[ends.has_upper] = t[ends.upper]
    values[ends.inexact_rows] = log_between(lower, upper)
    limits = slice(ends.lower.start, ends.upper.stop)
    rows = ends.rows[limits]
    slopes[limits] = np.exp(log_density[limits] - values[rows])
    slopes[ends.lower] *= -1
    # The information is 1 - Var(t | the interval).
    shift_scores = np.bincount(rows, slopes[limits], ends.n_rows)
    curvature = np.bincount(rows, slopes[limits] * t[limits], ends.n_rows) + shift_scores**2
    information[ends.inexact_rows] = curvature[ends.inexact_rows]

    late_rows = ends.rows[ends.entry]
    log_survival = log_ndtr(-t[ends.entry])
    hazard = np.exp(log_density[ends.entry] - log_survival)
    values[late_rows] -= log_survival
    slopes[ends.entry] = hazard
    information[late_rows] -= hazard * (hazard - t[ends.entry])
    return NormalTerms(values, information.clip(_LEAST_INFORMATION, 1.0), slopes)


@quiet
def robust_normal_terms(ends: Ends, scores: Array, limit: float) -> NormalTerms:
    """The terms of scores that are standard normal up to ±`limit`, and have power-law tails.

    A score s beyond the limit c counts as the normal score  t = c √(1 + 2 log(|s|/c)),  with its
    sign. Then dt/ds = c²/(ts), which an exact row's density takes as a factor.
    """
    far = np.flatnonzero(np.abs(scores) > limit)
    s = scores[far]
    t = np.sign(s) * limit * np.sqrt(1 + 2 * np.log(np.abs(s) / limit))
    normal_scores = scores.copy()
    normal_scores[far] = t
    terms = _normal_terms(ends, normal_scores)

    jacobian = limit**2 / (t * s)
    terms.slopes[far] *= jacobian
    is_exact = far < ends.exact.stop
    terms.values[ends.rows[far[is_exact]]] += np.log(jacobian[is_exact])
    terms.slopes[far[is_exact]] -= (1 / s + jacobian / t)[is_exact]
    return terms
