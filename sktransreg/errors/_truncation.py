"""Chen and Wang's errors: N(c, 1) cut to (e₁, e₂), with c chosen to put the median at 0.

Each row is reflected so that its nearer end is the lower one. Then x = -c ≥ 0, and every mass is
an upper normal tail over the tail at x, which stays finite however far c runs off.

Other errors are cut through their normal scores. Shifting them, as the normal is shifted, cannot
keep the median at 0 next to an end unless their tails are lighter than exponential.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import log_ndtr, ndtri_exp

from .._utils.jets import Jet, chain, implicit, log_sum, where
from .._utils.numerics import (
    EXCESS_SERIES,
    LOG_2PI,
    Array,
    horner,
    normal_hazard,
    quiet,
    solve_increasing,
)

# A normal tail beyond this holds less than 1e-18.
NEGLIGIBLE = 8.8
# Beyond this x, subtracting it loses digits, so Newton steps take over.
_LARGE = 40.0
_TABLE_START, _TABLE_STEP = -7.0, 1e-3


class _Tail(NamedTuple):
    """The normal tail beyond x + e, over the tail mass at x. `lead` is density - x · mass."""

    mass: Array
    density: Array
    lead: Array


def _tail(e: Array, x: Array, hazard: Array) -> _Tail:
    mass = np.where(e < 0, 2.0, 0.0)
    density = np.zeros(np.shape(x))
    lead = -x * mass
    not_negligible = np.flatnonzero(np.abs(e) < 37 + np.where(e < 0, x, 0.0))
    if not_negligible.size:
        e, x = e[not_negligible], x[not_negligible]
        end_hazard, excess = normal_hazard(x + e)
        density[not_negligible] = value = hazard[not_negligible] * np.exp(-e * (x + e / 2))
        mass[not_negligible] = value = value / end_hazard
        lead[not_negligible] = value * (e + excess)
    return _Tail(mass, density, lead)


class Truncation:
    """The error distribution of each row, for ends `low` < 0 < `high` in standard deviations."""

    @quiet
    def __init__(self, low: Array, high: Array) -> None:
        self.sign = np.where(-low <= high, 1.0, -1.0)
        self.ends = near, far = -np.minimum(-low, high), np.maximum(-low, high)
        self.x = np.zeros(len(low))
        cut = np.flatnonzero((near > -NEGLIGIBLE) & (far > -near))
        self.x[cut] = _offset(near[cut], far[cut])

    @cached_property
    def _tails(self) -> tuple[Array, Array, _Tail, _Tail]:
        """The hazard at x, its excess, and the tails at the near and the far end."""
        hazard, excess = normal_hazard(self.x)
        return (
            hazard,
            excess,
            _tail(self.ends[0], self.x, hazard),
            _tail(self.ends[1], self.x, hazard),
        )

    @property
    def center(self) -> Array:
        """c."""
        return -self.sign * self.x

    @quiet
    def tilt(self, low: Jet, high: Jet) -> tuple[Jet, Jet]:
        """-c and log N, where the density is exp(c e - e²/2) / N, as functions of the ends."""
        order = max(low.order, high.order)
        flipped = self.sign < 0
        ends = [where(flipped, high.times(-1.0), low)]
        if not np.isfinite(self.ends[1]).any():
            return self._one_sided_tilt(ends[0])
        ends.append(where(flipped, low.times(-1.0), high))
        # Differentiate in the two ends and x first, since the model has more variables than three.
        x = Jet.variable(self.x, 2, order)
        zero = Jet(np.zeros(len(self.x)))
        end_variables = [Jet.variable(end.value, i, order) for i, end in enumerate(ends)]
        tails = [_log_tail(end, x) for end in end_variables]
        both, mass = (log_sum(tails[0], tails[1], sign) for sign in (1.0, -1.0))
        offset = implicit(self.x, both - _log_tail(zero, x), 2)
        return offset.times(self.sign).of(ends), mass.of([*end_variables, offset]).of(ends)

    def _one_sided_tilt(self, near: Jet) -> tuple[Jet, Jet]:
        """`tilt` for one finite end. N is the tail from that end, and twice the tail from 0."""
        x, sign = self.x, self.sign
        hazard, excess, _, bend = _tail_terms(x)
        log_mass = np.log(2 / hazard)
        if not near.order:
            return Jet(sign * x), Jet(log_mass)
        end_hazard, end_excess, end_rise, end_bend = _tail_terms(x + near.value)
        denominator = excess - end_excess - near.value
        first = end_hazard / denominator
        second = (end_rise * (1 + 2 * first) + (bend - end_bend) * first * first) / denominator
        return (
            near.through(sign * x, sign * first, sign * second),
            near.through(log_mass, -excess * first, bend * first * first - excess * second),
        )

    @quiet
    def quantile(self, p: Array | float) -> tuple[Array, Array, Array]:
        """The p-quantile (their equation 19), and its derivatives in `low` and `high`."""
        hazard, excess, near, far = self._tails
        below = np.where(self.sign > 0, p, 1 - p)
        above = np.where(self.sign > 0, 1 - p, p)
        log_mass = np.log(above * near.mass + below * far.mass)
        e = -ndtri_exp(np.minimum(log_mass + log_ndtr(-self.x), 0.0)) - self.x
        if (large := np.flatnonzero(self.x > _LARGE)).size:
            e[large] = -log_mass[large] / hazard[large]
            for _ in range(3):
                mass, density, _lead = _tail(e[large], self.x[large], hazard[large])
                e[large] += (np.log(mass) - log_mass[large]) * mass / density
        e = np.where(below == 0.5, 0.0, np.clip(e, *self.ends))
        _, density, lead = _tail(e, self.x, hazard)
        by_near = above * near.density / density
        by_far = below * far.density / density
        by_x = (above * near.lead + below * far.lead - lead) / density
        # x follows the ends, to keep the median at 0.
        follow = by_x / (2 * excess - near.lead - far.lead)
        by_near = by_near + follow * near.density
        by_far = by_far + follow * far.density
        upright = self.sign > 0
        return self.sign * e, np.where(upright, by_near, by_far), np.where(upright, by_far, by_near)

    @quiet
    def cdf(self, e: Array) -> Array:
        hazard, _, near, far = self._tails
        mass = _tail(np.clip(self.sign * e, *self.ends), self.x, hazard).mass
        share = np.where(self.sign > 0, near.mass - mass, mass - far.mass)
        share /= near.mass - far.mass
        return np.clip(share, 0.0, 1.0)


def _tail_terms(v: Array) -> tuple[Array, Array, Array, Array]:
    """The normal hazard, its excess over v, its slope, and one less that slope."""
    hazard, excess = normal_hazard(v)
    rise = hazard * excess
    bend = 1 - rise
    large = np.flatnonzero(v > _LARGE)
    if large.size:
        bend[large] = horner(v[large] ** -2, EXCESS_SERIES * np.arange(1, 12, 2)) / v[large] ** 2
    return hazard, excess, rise, bend


def _log_tail(t: Jet, x: Jet) -> Jet:
    """The logarithm of the integral of exp(-x u - u²/2) from t upwards."""
    absent = t.value == np.inf
    start = np.where(absent, 0.0, t.value)
    hazard, excess, rise, bend = _tail_terms(x.value + start)
    value = -start * (x.value + start / 2) - np.log(hazard)
    seconds = {(0, 0): -rise, (0, 1): -rise, (1, 1): bend}
    return chain(value, [t, x], [-hazard, -start - excess], seconds).unless(absent, -np.inf)


def log_tilt(score: Jet, offset: Jet, log_mass: Jet) -> Jet:
    """The logarithm of the cut density over the uncut one, at a normal score."""
    value = LOG_2PI / 2 - offset.value * score.value - log_mass.value
    firsts = [-offset.value, -score.value, -1.0]
    return chain(value, [score, offset, log_mass], firsts, {(0, 1): -1.0})


def log_between(low: Jet, high: Jet, offset: Jet) -> Jet:
    """The logarithm of N times the probability between two scores, from the smaller tails."""
    if (high.value == np.inf).all():
        return _log_tail(low, offset)
    flipped = low.value + high.value + 2 * offset.value < 0
    start = where(flipped, high.times(-1.0), low)
    stop = where(flipped, low.times(-1.0), high)
    x = offset.times(np.where(flipped, -1.0, 1.0))
    return log_sum(_log_tail(start, x), _log_tail(stop, x), -1.0)


def _offset(near: Array, far: Array) -> Array:
    """The x at which the two ends' tail masses sum to twice the tail mass at 0."""
    x = np.empty(len(near))
    position = (np.log(-near) - _TABLE_START) / _TABLE_STEP
    plain = (far > 37) & (position > 0)
    if not plain.all():
        # Next to the end, the errors are exponential but for a term in near².
        x[~plain] = np.log(2) / -near[~plain] + near[~plain] * (1 / np.log(2) - 0.5)
        if (both := ~plain & (far <= 37)).any():
            x[both] = _solve_offset(near[both], far[both])
        near, position = near[plain], position[plain]
    index = position.astype(np.intp)
    share = position - index
    coefficients = _offset_table().take(index, axis=1)
    x[plain] = horner(share, coefficients) / -near
    return x


@cache
def _offset_table() -> Array:
    """Cubics in log(-near) that give -near · x to 1e-12, where the far end cuts nothing off."""
    steps = np.arange(np.ceil((np.log(NEGLIGIBLE) - _TABLE_START) / _TABLE_STEP) + 2)
    near = -np.exp(_TABLE_START + _TABLE_STEP * steps)
    return (
        CubicSpline(steps, -near * _solve_offset(near, np.full(len(near), np.inf))).c[::-1].copy()
    )


def _solve_offset(near: Array, far: Array) -> Array:
    def equation(x: Array, index: Array) -> tuple[Array, Array]:
        hazard, excess = normal_hazard(x)
        lower = _tail(near[index], x, hazard)
        upper = _tail(far[index], x, hazard)
        mass = lower.mass + upper.mass
        return np.log(mass / 2), excess - (lower.lead + upper.lead) / mass

    # The hazard exceeds its argument, which puts the root below this.
    top = np.log(2) / -near - near / 2
    start = np.maximum(top - 1 / top, 0.0) * (near > -1) * (far > -3 * near)
    return solve_increasing(equation, 0 * top, top, start, tol=1e-9)
