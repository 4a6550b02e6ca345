"""Chen and Wang's errors: N(c, 1) cut to (e₁, e₂), with c chosen to put the median at 0.

Each row is reflected so that its nearer end is the lower one. Then x = -c ≥ 0, and every mass is
an upper normal tail over the tail at x, which stays finite however far c runs off.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from .._utils.numerics import Array, horner, quiet, solve_increasing

# A normal tail beyond this holds less than 1e-18.
NEGLIGIBLE = 8.8
_ROOT_2 = np.sqrt(2.0)
# Beyond this x, subtracting it loses digits, so series and Newton steps take over.
_LARGE = 40.0
_EXCESS_SERIES = np.array([1.0, -2.0, 10.0, -74.0, 706.0, -8162.0])


def _hazard(x: Array) -> tuple[Array, Array]:
    """The normal hazard, and its excess over x."""
    hazard = np.sqrt(2 / np.pi) / erfcx(x / _ROOT_2)
    excess, large = hazard - x, np.flatnonzero(x > _LARGE)
    if large.size:
        excess[large] = horner(x[large] ** -2, _EXCESS_SERIES) / x[large]
    return hazard, excess


class _Tail(NamedTuple):
    """The normal tail beyond x + e, over the tail mass at x. `lead` is density - x · mass."""

    mass: Array
    density: Array
    lead: Array


def _tail(e: Array, x: Array, hazard: Array) -> _Tail:
    mass, density = np.where(e < 0, 2.0, 0.0), np.zeros(np.shape(x))
    lead = -x * mass
    live = np.flatnonzero(np.abs(e) < 37 + np.where(e < 0, x, 0.0))
    if live.size:
        e, x = e[live], x[live]
        there, excess = _hazard(x + e)
        density[live] = value = hazard[live] * np.exp(-e * (x + e / 2))
        mass[live] = value = value / there
        lead[live] = value * (e + excess)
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
        self.hazard, self.excess = _hazard(self.x)
        self.near, self.far = (_tail(end, self.x, self.hazard) for end in self.ends)
        self.mass = self.near.mass - self.far.mass

    @property
    def center(self) -> Array:
        """c."""
        return -self.sign * self.x

    def _in_ends(self, by_x: Array, by_near: Array, by_far: Array) -> tuple[Array, Array]:
        """Total derivatives in `low` and `high`, as x follows them to keep the median at 0."""
        follow = by_x / (2 * self.excess - self.near.lead - self.far.lead)
        near, far = by_near + follow * self.near.density, by_far + follow * self.far.density
        return np.where(self.sign > 0, near, -far), np.where(self.sign > 0, far, -near)

    @quiet
    def log_density(self, e: Array) -> tuple[Array, Array, Array, Array]:
        """The log-density at `e`, and its derivatives in `e`, `low` and `high`."""
        e = self.sign * e
        value = np.log(self.hazard / self.mass) - e * (self.x + e / 2)
        by_near, by_far = self.near.density / self.mass, -self.far.density / self.mass
        by_x = (self.near.lead - self.far.lead) / self.mass - e
        return value, -self.sign * (e + self.x), *self._in_ends(by_x, by_near, by_far)

    @quiet
    def quantile(self, p: Array | float) -> tuple[Array, Array, Array]:
        """The p-quantile (their equation 19), and its derivatives in `low` and `high`."""
        below = np.where(self.sign > 0, p, 1 - p)
        above = np.where(self.sign > 0, 1 - p, p)
        log_mass = np.log(above * self.near.mass + below * self.far.mass)
        e = -ndtri_exp(np.minimum(log_mass + log_ndtr(-self.x), 0.0)) - self.x
        if (large := np.flatnonzero(self.x > _LARGE)).size:
            e[large] = -log_mass[large] / self.hazard[large]
            for _ in range(3):
                mass, density, _lead = _tail(e[large], self.x[large], self.hazard[large])
                e[large] += (np.log(mass) - log_mass[large]) * mass / density
        e = np.where(below == 0.5, 0.0, np.clip(e, *self.ends))
        _, density, lead = _tail(e, self.x, self.hazard)
        by_near, by_far = above * self.near.density / density, below * self.far.density / density
        by_x = (above * self.near.lead + below * self.far.lead - lead) / density
        by_low, by_high = self._in_ends(by_x, by_near, by_far)
        return self.sign * e, self.sign * by_low, self.sign * by_high

    @quiet
    def cdf(self, e: Array) -> Array:
        mass = _tail(np.clip(self.sign * e, *self.ends), self.x, self.hazard).mass
        share = np.where(self.sign > 0, self.near.mass - mass, mass - self.far.mass) / self.mass
        return np.clip(share, 0.0, 1.0)


def _offset(near: Array, far: Array) -> Array:
    """The x at which the two ends' tail masses sum to twice the tail mass at 0."""

    def equation(x: Array, index: Array) -> tuple[Array, Array]:
        hazard, excess = _hazard(x)
        lower, upper = _tail(near[index], x, hazard), _tail(far[index], x, hazard)
        mass = lower.mass + upper.mass
        return np.log(mass / 2), excess - (lower.lead + upper.lead) / mass

    # The hazard exceeds its argument, which puts the root below this.
    top = np.log(2) / -near - near / 2
    start = np.maximum(top - 1 / top, 0.0) * (near > -1) * (far > -3 * near)
    return solve_increasing(equation, 0 * top, top, start, tol=1e-9)
