"""The map from y to the model's scale:  z = g((h(y, λ) - centre) / unit).

h is the family's transformation, and g the warp (see warp.py). The data say nothing of h beyond
their own range, where its inverse can explode or end. So from there h goes on as a straight line:
in y, or in the logarithm of the distance to the domain's end if there is one. Every quantile is
then finite, and inside the domain.

y is the latent, continuous value here. A point mass, a floor or a ceiling takes a whole range of z.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array, Interval, quiet
from ....families import BoxCox
from ....families._working import WorkingFamily
from .. import settings
from ..data.sample import SmoothSample
from ..data.ties import Ties
from .intervals import Intervals
from .warp import JUMP_WIDTH, PiecewiseLinear

# The step in z over which the slope of g is taken.
_SLOPE_STEP = 1e-6


class _Continuation(NamedTuple):
    """The straight line on one side of the data."""

    # -1 below the data, and 1 above.
    sign: int
    domain_end: float
    # y, h and dh/dy where the line begins.
    y: float
    h: float
    slope: float

    def forward(self, y: Array) -> Array:
        if np.isinf(self.domain_end):
            return self.h + self.slope * (y - self.y)
        gap = self.y - self.domain_end
        return self.h + self.slope * gap * np.log((y - self.domain_end) / gap)

    def backward(self, h: Array) -> Array:
        run = (h - self.h) / self.slope
        if np.isinf(self.domain_end):
            return self.y + run
        gap = self.y - self.domain_end
        return self.domain_end + gap * np.exp(run / gap)


@dataclass(frozen=True)
class Response:
    family: WorkingFamily
    lmbda: float
    # The values of y at which the straight lines begin.
    ends: Interval
    ties: Ties
    centre: float = 0.0
    unit: float = 1.0
    # g⁻¹, once it is fitted.
    unwarp: PiecewiseLinear | None = None

    @property
    def support(self) -> Interval:
        low, high = self.family.domain
        return max(low, self.ties.floor), min(high, self.ties.ceiling)

    @cached_property
    @quiet
    def _continuations(self) -> list[_Continuation]:
        y = np.array(self.ends)
        h = self.family.forward(y, self.lmbda)
        slopes = np.exp(self.family.log_slope(y, self.lmbda))
        return list(map(_Continuation, (-1, 1), self.family.domain, y, h, slopes))

    def _warped(self, h: Array) -> Array:
        return h if self.unwarp is None else self.unwarp.inverse(h)

    @quiet
    def forward(self, y: Array) -> Array:
        """z. For a point mass it is the top of its range."""
        y = np.clip(y, *self.family.domain)
        h = self.family.forward(y, self.lmbda)
        for line in self._continuations:
            beyond = line.sign * y > line.sign * line.y
            h[beyond] = line.forward(y[beyond])
        return self._warped((h - self.centre) / self.unit)

    @quiet
    def backward(self, z: Array) -> Array:
        h = self.centre + self.unit * (z if self.unwarp is None else self.unwarp(z))
        y = self.family.backward(h, self.lmbda)
        for line in self._continuations:
            beyond = line.sign * h > line.sign * line.h
            y[beyond] = line.backward(h[beyond])
        for value, bottom, top in self._jumps:
            y[(z >= bottom) & (z <= top)] = value
        return np.clip(self.family.inside(y), self.ties.floor, self.ties.ceiling)

    @cached_property
    def _jumps(self) -> list[tuple[float, float, float]]:
        """Each point mass, and the range of z that gives it."""
        values = np.array(self.ties.point_masses)
        if not len(values):
            return []
        return list(zip(values, self._below_jump(values), self.forward(values), strict=True))

    def _below_jump(self, y: Array) -> Array:
        h = replace(self, unwarp=None).forward(y)
        return self._warped(h - 3 * JUMP_WIDTH)

    @quiet
    def threshold(self, y: Array) -> Array:
        """The z that a row is at or below exactly when its y is at or below this."""
        low, high = self.support
        return np.where(y >= high, np.inf, np.where(y < low, -np.inf, self.forward(y)))

    @quiet
    def intervals(self, bounds: Array) -> Intervals:
        """What each row says of its z, from the lower end, upper end and entry of its latent y."""
        lower, upper, entry = bounds.T
        is_exact = lower == upper
        top = self.threshold(upper)
        bottom = top.copy() if is_exact.all() else self.threshold(lower)
        is_tied = is_exact & np.isin(lower, [*self.ties.point_masses, self.ties.ceiling])
        bottom[is_tied] = self._below_jump(lower[is_tied])
        bottom[is_exact & (lower <= self.ties.floor)] = -np.inf
        if (entry > -np.inf).any():
            # An event at the very time of entry is taken as just after it.
            entry = np.minimum(self.threshold(entry), bottom)
        return Intervals(bottom, top, entry.copy())

    def observed_intervals(self, sample: SmoothSample) -> Intervals:
        """The same for training rows, whose y may have been rounded."""
        return self.intervals(self.ties.cells(bounds_of(sample.y, sample.bounds)))

    @quiet
    def log_slope(self, y: Array) -> Array:
        """log dz/dy."""
        y = self.family.inside(y)
        log_slopes = self.family.log_slope(np.clip(y, *self.ends), self.lmbda) - np.log(self.unit)
        for line in self._continuations:
            if np.isfinite(line.domain_end):
                log_ratios = np.log((y - line.domain_end) / (line.y - line.domain_end))
                log_slopes -= np.where(line.sign * y > line.sign * line.y, log_ratios, 0.0)
        if self.unwarp is not None:
            z = self.forward(y)
            rises = self.unwarp(z + _SLOPE_STEP) - self.unwarp(z - _SLOPE_STEP)
            log_slopes -= np.log(rises / (2 * _SLOPE_STEP))
        return log_slopes


def bounds_of(y: Array, bounds: Array | None, entry: Array | None = None) -> Array:
    """Each row's lower end, upper end and entry. `bounds` has none, two or all three of them."""
    if bounds is None:
        bounds = np.column_stack([y, y])
    if bounds.shape[1] > 2:
        return bounds
    return np.column_stack([bounds, np.full(len(y), -np.inf) if entry is None else entry])


def box_cox_for(y: Array, weights: Array) -> BoxCox:
    """Box-Cox, with a shift if there are zeros: a low quantile of the positive y."""
    if y.min() > 0:
        return BoxCox(shift=0.0)
    if not y.any():
        return BoxCox(shift=1.0)
    positive = np.flatnonzero(y > 0)
    order = positive[np.argsort(y[positive])]
    shares = np.cumsum(weights[order] / weights[order].sum())
    return BoxCox(shift=float(y[order[np.searchsorted(shares, settings.SHIFT_LEVEL - 1e-9)]]))


def first_response(
    family: WorkingFamily, lmbda: float, sample: SmoothSample, ties: Ties
) -> Response:
    """h alone, with the places where its straight lines begin. `sample.y` is sorted."""
    family = family.anchored(sample.y, sample.weights)
    least, greatest = sample.y[0], sample.y[-1]
    top = greatest + settings.BEYOND_GREATEST * (greatest - sample.quantile(sample.y, 0.5))
    if np.isinf(sample.upper[sample.lower >= greatest]).any():
        top = greatest + settings.BEYOND_CENSORING * (greatest - least)
    half_way_to_end = greatest / 2 + family.domain[1] / 2
    return Response(family, lmbda, (float(least), float(min(top, half_way_to_end))), ties)
