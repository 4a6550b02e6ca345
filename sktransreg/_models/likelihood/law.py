"""The distribution of h(y) in the general model, given each row's median, scale and support."""

from functools import cached_property
from typing import Any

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


class Law:
    """h(y) = f + sd e, with e cut to `transformed_support`. Derivatives go up to `order`.

    `transformed_support` holds the lower and the upper end, each for every row or one for all.
    """

    def __init__(
        self, errors: WorkingErrors, f: Array, log_sd: Jet, transformed_support: Array
    ) -> None:
        self.errors, self.f, self.log_sd, self.order = errors, f, log_sd, log_sd.order
        self.sd, self.transformed_support = np.exp(log_sd.value), transformed_support

    def standardised(self, h: Jet) -> Jet:
        """(h - f) / sd."""
        rate = 1 / self.sd
        e, median = (h.value - self.f) * rate, Jet.variable(self.f, MEDIAN, self.order)
        seconds = {(0, 2): -rate, (1, 2): rate, (2, 2): e}
        return chain(e, [h, median, self.log_sd], [rate, seconds[0, 2], -e], seconds)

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
        if (endless := np.isinf(self.transformed_support[side])).all():
            return Jet(np.full(len(self.f), (2 * side - 1) * np.inf), self.order)
        e = self.standardised(self._end(side))
        return self.errors.score(
            e.unless(np.broadcast_to(endless, len(self.f)), (2 * side - 1) * np.inf)
        )

    @cached_property
    @quiet
    def cut(self) -> tuple[Any, Jet, Jet, Truncation] | None:
        """The rows that lose some probability, the normal scores of their ends, and the result."""
        low, high = self._end_score(0), self._end_score(1)
        nearer = np.minimum(-low.value, high.value)
        if not (chosen := (nearer > 0) & (nearer < NEGLIGIBLE)).any():
            return None
        index = slice(None) if chosen.all() else np.flatnonzero(chosen)
        low, high = low[index], high[index]
        low, high = low.unless(low.value < -1e4, -np.inf), high.unless(high.value > 1e4, np.inf)
        return index, low, high, Truncation(low.value, high.value)

    def _beyond(self, terms: Jet, open_ends: tuple[bool, bool]) -> Jet:
        """A row whose median has left the support is certain if it is censored towards that end,
        and otherwise impossible. The likelihood is smooth across the end."""
        if not (outside := ~(self.end_distance > 0)).any():
            return terms
        low, high = self.transformed_support
        certain = (open_ends[0] & (self.f <= low)) | (open_ends[1] & (self.f >= high))
        return terms.unless(outside, np.where(certain, 0.0, -np.inf))

    @quiet
    def log_density_of(self, h: Jet) -> Jet:
        """Chen and Wang's equation 10, for any errors, without its Jacobian."""
        e = self.standardised(h)
        result = self.errors.log_density(e) - self.log_sd
        if self.cut is not None:
            index, low, high, truncation = self.cut
            tilt = log_tilt(self.errors.score(e[index]), *truncation.tilt(low, high))
            result += tilt.placed(index, len(self.f))
        return self._beyond(result, (False, False))

    @quiet
    def log_probability_of(self, lower: Jet | None, upper: Jet | None) -> Jet:
        """Of h(y) between two bounds. None is an open end."""
        length, open_ends = len(self.f), (lower is None, upper is None)
        ends = [
            Jet(np.full(length, far), self.order) if h is None else self.standardised(h)
            for h, far in ((lower, -np.inf), (upper, np.inf))
        ]
        if self.cut is None:
            return self._beyond(self.errors.log_between(*ends), open_ends)
        index, *limits, truncation = self.cut
        offset, log_mass = truncation.tilt(*limits)
        start, stop = (
            limit if is_open else self.errors.score(end[index])
            for end, is_open, limit in zip(ends, open_ends, limits, strict=True)
        )
        result = (log_between(start, stop, offset) - log_mass).placed(index, length)
        if not isinstance(index, slice):
            rest = np.flatnonzero(np.bincount(index, minlength=length) == 0)
            result += self.errors.log_between(*(e[rest] for e in ends)).placed(rest, length)
        return self._beyond(result, open_ends)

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
        offset = self.errors.from_score(score) * self.log_sd.through(self.sd, self.sd, self.sd)
        median = Jet.variable(self.f, MEDIAN, self.order)
        return median + offset.unless(~np.isfinite(offset.value), 0.0)

    @quiet
    def cdf_of(self, h: Array) -> Array:
        score = self.errors.score(Jet((h - self.f) / self.sd)).value
        result = np.where(self.end_distance > 0, ndtr(score), self.f <= self.transformed_support[0])
        if self.cut is not None:
            result[self.cut[0]] = self.cut[3].cdf(score[self.cut[0]])
        return result
