"""Chen and Wang's errors: N(c, 1) cut to (e₁, e₂), with c chosen to put the median at 0.

Each row is reflected so that its nearer end is the lower one. Then x = -c ≥ 0, and every mass is
an upper normal tail over the tail at x, which stays finite however far c runs off.
"""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from .._numerics import Array, quiet, solve_increasing

# A normal tail beyond this holds less than 1e-18.
NEGLIGIBLE = 8.8
_ROOT_2 = np.sqrt(2.0)


def _hazard(x: Array) -> Array:
    return np.sqrt(2 / np.pi) / erfcx(x / _ROOT_2)


def _tail(e: Array, x: Array, hazard: Array) -> tuple[Array, Array]:
    """The normal tail mass and density at x + e, each over the tail mass at x."""
    mass, density = np.where(e < 0, 2.0, 0.0), np.zeros(np.shape(x))
    live = np.flatnonzero(np.abs(e) < 37 + np.where(e < 0, x, 0.0))
    e, x = e[live], x[live]
    density[live] = value = hazard[live] * np.exp(-e * (x + e / 2))
    mass[live] = value / _hazard(x + e)
    return mass, density


class Truncation:
    """The error distribution of each row, for ends `low` < 0 < `high` in standard deviations."""

    @quiet
    def __init__(self, low: Array, high: Array) -> None:
        self.sign = np.where(-low <= high, 1.0, -1.0)
        self.near, self.far = -np.minimum(-low, high), np.maximum(-low, high)
        self.x = np.zeros(len(low))
        cut = np.flatnonzero((self.near > -NEGLIGIBLE) & (self.far > -self.near))
        self.x[cut] = _offset(self.near[cut], self.far[cut])
        self.hazard = _hazard(self.x)
        self.near_mass, self.near_density = _tail(self.near, self.x, self.hazard)
        self.far_mass, self.far_density = _tail(self.far, self.x, self.hazard)
        self.mass = self.near_mass - self.far_mass
        self.ends = self.near_density + self.far_density

    @property
    def center(self) -> Array:
        """c."""
        return -self.sign * self.x

    def _in_ends(self, by_x: Array, by_near: Array, by_far: Array) -> tuple[Array, Array]:
        """Total derivatives in `low` and `high`, as x follows them to keep the median at 0."""
        follow = by_x / (2 * self.hazard - self.ends)
        near, far = by_near + follow * self.near_density, by_far + follow * self.far_density
        return np.where(self.sign > 0, near, -far), np.where(self.sign > 0, far, -near)

    @quiet
    def log_density(self, e: Array) -> tuple[Array, Array, Array, Array]:
        """The log-density at `e`, and its derivatives in `e`, `low` and `high`."""
        e = self.sign * e
        value = np.log(self.hazard / self.mass) - e * (self.x + e / 2)
        by_near, by_far = self.near_density / self.mass, -self.far_density / self.mass
        by_e = -(e + self.x)
        return value, self.sign * by_e, *self._in_ends(by_e + by_near + by_far, by_near, by_far)

    @quiet
    def quantile(self, p: Array | float) -> tuple[Array, Array, Array]:
        """The p-quantile (their equation 19), and its derivatives in `low` and `high`."""
        below = np.where(self.sign > 0, p, 1 - p)
        above = np.where(self.sign > 0, 1 - p, p)
        tail = np.log(above * self.near_mass + below * self.far_mass) + log_ndtr(-self.x)
        e = np.clip(-ndtri_exp(np.minimum(tail, 0.0)) - self.x, self.near, self.far)
        e = np.where(below == 0.5, 0.0, e)
        density = self.hazard * np.exp(-e * (self.x + e / 2))
        by_near, by_far = above * self.near_density / density, below * self.far_density / density
        by_low, by_high = self._in_ends(by_near + by_far - 1, by_near, by_far)
        return self.sign * e, self.sign * by_low, self.sign * by_high

    @quiet
    def cdf(self, e: Array) -> Array:
        mass = _tail(np.clip(self.sign * e, self.near, self.far), self.x, self.hazard)[0]
        share = np.where(self.sign > 0, self.near_mass - mass, mass - self.far_mass) / self.mass
        return np.clip(share, 0.0, 1.0)


def _offset(near: Array, far: Array) -> Array:
    """The x at which the two ends' tail masses sum to twice the tail mass at 0."""

    def equation(x: Array, index: Array) -> tuple[Array, Array]:
        hazard = _hazard(x)
        near_mass, near_density = _tail(near[index], x, hazard)
        far_mass, far_density = _tail(far[index], x, hazard)
        mass = near_mass + far_mass
        return np.log(mass / 2), hazard - (near_density + far_density) / mass

    # The hazard exceeds its argument, which puts the root below this.
    top = np.log(2) / -near - near / 2
    start = np.maximum(top - 1 / top, 0.0) * (near > -1) * (far > -3 * near)
    return solve_increasing(equation, 0 * top, top, start, tol=1e-9)
