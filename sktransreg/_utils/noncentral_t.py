"""Quantiles of the noncentral t, fast and finite at any degrees of freedom and noncentrality.

T = (Z + δ)/S has the rough spread R = √(1 + δ²/2ν). The standardised quantile (T - δ)/R is smooth
in v = δ/(R√(2ν)), which lies in [-1, 1]. It is interpolated on panels of v that depend only on ν
and the probability, so a row's result does not depend on the other rows.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, hermite_e
from scipy.special import gammainc, gammaincc, gammaln, ndtr, ndtri, stdtrit

from .numerics import EPS, Array, blocks, quiet, solve_increasing

_NODES = chebyshev.chebpts1(14)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
_NORMAL_NODES, _NORMAL_WEIGHTS = hermite_e.hermegauss(32)
_NORMAL_WEIGHTS = _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()
_ROOT_2PI = np.sqrt(2 * np.pi)


@quiet
def scaled_quantile(p: float, dof: float, spread: Array, shift: Array) -> Array:
    """The p-quantile of (spread · Z + shift)/S, which is spread · T(p; ν, shift/spread).

    This form stays finite when `spread` is 0, as at the origin of a design with no intercept.
    """
    if p > 0.5:
        return -scaled_quantile(1 - p, dof, spread, -shift)
    if not shift.any():
        return spread * stdtrit(dof, p)
    result = np.empty(len(shift))
    for part in blocks(len(shift), cells=1 << 14):
        reduced = shift[part] / np.sqrt(2 * dof)
        size = np.hypot(spread[part], reduced)
        v = reduced / size
        v[~np.isfinite(v)] = 0.0
        result[part] = shift[part] + size * _interpolate(p, dof, v, -1.0, 1.0)
    return result


def _interpolate(p: float, dof: float, v: Array, low: float, high: float) -> Array:
    middle = (low + high) / 2
    series = _panel(p, dof, low, high) if high - low < 1 else None
    if series is not None:
        return chebyshev.chebval((v - middle) / (high - middle), series)
    left = v < middle
    if left.all() or not left.any():
        return _interpolate(p, dof, v, *((low, middle) if left[0] else (middle, high)))
    result = np.empty(len(v))
    result[left] = _interpolate(p, dof, v[left], low, middle)
    result[~left] = _interpolate(p, dof, v[~left], middle, high)
    return result


@lru_cache(maxsize=4096)
def _panel(p: float, dof: float, low: float, high: float) -> Array | None:
    """The Chebyshev series on a panel, or None if the panel must be halved."""
    values = _solve(p, dof, low + (high - low) * (_NODES + 1) / 2)
    series = _TO_SERIES @ values
    allowed = 1e-9 * max(1.0, np.abs(values).min()) + 100 * EPS * np.sqrt(dof)
    return series if np.abs(series[-2:]).max() < allowed or high - low < 1e-3 else None


def _solve(p: float, dof: float, v: Array) -> Array:
    """The standardised quantile at each v, by quadrature of the distribution function."""
    spread = np.sqrt(1 - v * v)
    shift = v * np.sqrt(2 * dof)
    # Integrate over whichever of Z and S has the smaller effect: the integrand is smooth in it.
    steep = np.abs(shift) > spread * max(12.0, 3 * np.sqrt(2 * dof))
    largest = np.max(np.abs(shift) / spread, where=~steep, initial=0.0)

    # The trapezoid rule in log S, out to where its density is below p · exp(-35).
    depth = (35 - np.log(p)) / dof
    step = 0.6 / np.sqrt(2 * dof + (largest + 6) ** 2)
    top = min(np.sqrt(depth), np.log1p(2 * depth + 2 * np.sqrt(depth)) / 2)
    log_s = np.arange(-min(depth + np.sqrt(depth), 300.0), top + step, step)
    s = np.exp(log_s)
    s_weights = np.exp(dof * (log_s - np.expm1(2 * log_s) / 2))
    s_weights /= s_weights.sum()

    # Each gives the cdf and the density at t of (aZ + b) / S.
    def over_s(t: Array, a: Array, b: Array) -> tuple[Array, Array]:
        x = (t * s - b) / a
        return ndtr(x) @ s_weights, (np.exp(-x * x / 2) / a) @ (s * s_weights) / _ROOT_2PI

    def over_z(t: Array, a: Array, b: Array) -> tuple[Array, Array]:
        half = dof / 2
        ratio = np.where(t * b > 0, np.abs((a * _NORMAL_NODES + b) / t), np.inf)
        x = half * ratio**2
        mass = np.where(b > 0, gammaincc(half, x), gammainc(half, x))
        density = np.nan_to_num(2 * np.exp(half * np.log(x) - x - gammaln(half)) / np.abs(t))
        return mass @ _NORMAL_WEIGHTS, density @ _NORMAL_WEIGHTS

    def equation(x: Array, index: Array) -> tuple[Array, Array]:
        """In x = arcsinh(the standardised quantile), on the probit scale: nearly linear."""
        columns = np.array([shift[index] + np.sinh(x), spread[index], shift[index]])[:, :, None]
        mass, density = np.empty((2, len(x)))
        for chosen, integral in ((steep[index], over_z), (~steep[index], over_s)):
            if chosen.any():
                mass[chosen], density[chosen] = integral(*columns[:, chosen])
        probit = ndtri(np.minimum(mass, 1.0))
        return probit - ndtri(p), density * np.cosh(x) * _ROOT_2PI * np.exp(probit**2 / 2)

    ones = np.ones(len(v))
    start = np.arcsinh(ndtri(p)) * ones
    return np.sinh(solve_increasing(equation, -250 * ones, 10 * ones, start, tol=1e-10))
