"""The distribution of h(y) in the general model, given each row's median, scale and support."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._utils.jets import Jet, chain
from ..._utils.numerics import Array, Level, quiet
from ...errors._truncation import NEGLIGIBLE, Truncation, log_between, log_tilt
from ...errors._working import WorkingErrors

# The numbers of two variables of the jets: a row's median, and its log standard deviation.
MEDIAN, SPREAD = -1, -2
# Where every median is this near its end, in standard deviations, σ is as good as infinite. A
# greater one would only leave the likelihood to rounding.
RIDGE = 1e-7
# An end whose normal score is beyond this cuts off nothing, and is treated as infinite.
_INFINITE_SCORE = 1e4


class Cut(NamedTuple):
    """The truncation of the rows that lose some probability."""

    # An index of those rows, which is a slice if they are all the rows.
    rows: Any
    # The normal scores of their lower and upper ends.
    low: Jet
    high: Jet
    truncation: Truncation


class Law:
    """h(y) = f + sd e, with e truncated so that h(y) stays in `transformed_support`.

    f is the median. `transformed_support` has shape (2, n_rows), or (2, 1) if all rows share it.
    Results are jets, with derivatives up to the order of `log_sd`.
    """

    def __init__(
        self, errors: WorkingErrors, f: Array, log_sd: Jet, transformed_support: Array
    ) -> None:
        self.errors, self.f, self.log_sd, self.order = errors, f, log_sd, log_sd.order
        self.sd = np.exp(log_sd.value)
        self.transformed_support = transformed_support

    def standardised(self, h: Jet) -> Jet:
        """e = (h - f) / sd, with its derivatives through h, f and log sd."""
        precision = 1 / self.sd
        e = (h.value - self.f) * precision
        negative_precision = -precision
        median = Jet.variable(self.f, MEDIAN, self.order)
        # The partial derivatives in the inputs, which are numbered 0 (h), 1 (f) and 2 (log sd).
        firsts = [precision, negative_precision, -e]
        seconds = {(0, 2): negative_precision, (1, 2): precision, (2, 2): e}
        return chain(e, [h, median, self.log_sd], firsts, seconds)

    @cached_property
    @quiet
    def end_distance(self) -> Array:
        """From each median to the nearer end, in standard deviations.

        A median outside the support has no distribution: all its mass is at the nearer end.
        """
        low, high = self.transformed_support
        return np.minimum(self.f - low, high - self.f) / self.sd

    def _end(self, side: int) -> Jet:
        return Jet(self.transformed_support[side], self.order)

    def _end_score(self, side: int) -> Jet:
        """The normal score of the lower end (side 0), or of the upper end (side 1)."""
        infinity = np.inf if side else -np.inf
        is_open = np.isinf(self.transformed_support[side])
        if is_open.all():
            return Jet(np.full(len(self.f), infinity), self.order)
        e = self.standardised(self._end(side))
        return self.errors.score(e.unless(np.broadcast_to(is_open, len(self.f)), infinity))

    @cached_property
    @quiet
    def cut(self) -> Cut | None:
        """None if no row loses more than a negligible probability."""
        low = self._end_score(0)
        high = self._end_score(1)
        nearer = np.minimum(-low.value, high.value)
        is_cut = (nearer > 0) & (nearer < NEGLIGIBLE)
        if not is_cut.any():
            return None
        rows = slice(None) if is_cut.all() else np.flatnonzero(is_cut)
        low, high = low[rows], high[rows]
        low = low.unless(low.value < -_INFINITE_SCORE, -np.inf)
        high = high.unless(high.value > _INFINITE_SCORE, np.inf)
        return Cut(rows, low, high, Truncation(low.value, high.value))

    def _beyond(self, terms: Jet, lower_open: bool, upper_open: bool) -> Jet:
        """Replace the log-likelihood of each row whose median has left the support.

        Such a row is certain if it is censored towards that end, and otherwise impossible. The
        likelihood is smooth across the end.
        """
        outside = ~(self.end_distance > 0)
        if not outside.any():
            return terms
        low, high = self.transformed_support
        certain = (lower_open & (self.f <= low)) | (upper_open & (self.f >= high))
        return terms.unless(outside, np.where(certain, 0.0, -np.inf))

    @quiet
    def log_density_of(self, h: Jet) -> Jet:
        """The log density of h(y): Chen and Wang's equation 10, for any errors and no Jacobian."""
        e = self.standardised(h)
        result = self.errors.log_density(e) - self.log_sd
        if self.cut is not None:
            index, low, high, truncation = self.cut
            tilt = log_tilt(self.errors.score(e[index]), *truncation.tilt(low, high))
            result += tilt.placed(index, len(self.f))
        return self._beyond(result, lower_open=False, upper_open=False)

    def _standardised_bound(self, h: Jet | None, infinity: float) -> Jet:
        if h is None:
            return Jet(np.full(len(self.f), infinity), self.order)
        return self.standardised(h)

    @quiet
    def log_probability_of(self, lower: Jet | None, upper: Jet | None) -> Jet:
        """log P(lower < h(y) ≤ upper). None is an open end."""
        n_rows = len(self.f)
        e_lower = self._standardised_bound(lower, -np.inf)
        e_upper = self._standardised_bound(upper, np.inf)
        if self.cut is None:
            result = self.errors.log_between(e_lower, e_upper)
        else:
            rows, low, high, truncation = self.cut
            offset, log_mass = truncation.tilt(low, high)
            start = low if lower is None else self.errors.score(e_lower[rows])
            stop = high if upper is None else self.errors.score(e_upper[rows])
            result = (log_between(start, stop, offset) - log_mass).placed(rows, n_rows)
            if not isinstance(rows, slice):
                uncut = np.flatnonzero(np.bincount(rows, minlength=n_rows) == 0)
                uncut_terms = self.errors.log_between(e_lower[uncut], e_upper[uncut])
                result += uncut_terms.placed(uncut, n_rows)
        return self._beyond(result, lower_open=lower is None, upper_open=upper is None)

    @quiet
    def quantile(self, p: Level) -> Jet:
        """The p-quantile of h(y), to first order at most."""
        levels = np.broadcast_to(p, len(self.f))
        score = Jet(np.where(self.end_distance > 0, ndtri(p), 0.0), self.order)
        if self.cut is not None:
            index, low, high, truncation = self.cut
            value, *slopes = truncation.quantile(levels[index])
            score.value[index] = 0.0
            score += chain(value, [low, high], slopes).placed(index, len(levels))
        sd = self.log_sd.through(self.sd, self.sd, self.sd)  # exp is its own derivative.
        offset = self.errors.from_score(score) * sd
        median = Jet.variable(self.f, MEDIAN, self.order)
        return median + offset.unless(~np.isfinite(offset.value), 0.0)

    @quiet
    def cdf_of(self, h: Array) -> Array:
        """P(h(Y) ≤ h). A median outside the support puts all its mass at the nearer end."""
        score = self.errors.score(Jet((h - self.f) / self.sd)).value
        low, _ = self.transformed_support
        result = np.where(self.end_distance > 0, ndtr(score), self.f <= low)
        if self.cut is not None:
            result[self.cut.rows] = self.cut.truncation.cdf(score[self.cut.rows])
        return result
