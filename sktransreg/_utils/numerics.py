"""Small numerical tools that know nothing of transformations or regression."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.special import erfcx, ndtri, stdtrit

Array: TypeAlias = NDArray[Any]
Interval: TypeAlias = tuple[float, float]
# One level of a quantile for all rows, or one for each.
Level: TypeAlias = float | Array

EPS = float(np.finfo(float).eps)
EXCESS_SERIES = np.array([1.0, -2.0, 10.0, -74.0, 706.0, -8162.0])
LOG_2PI = float(np.log(2 * np.pi))

_P = ParamSpec("_P")
_R = TypeVar("_R")


def quiet(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Turn off floating-point warnings in a function that deals with infinities itself."""

    @wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapper


def blocks(length: int, width: int = 1, cells: int = 1 << 16) -> Iterator[slice]:
    """Cut `length` rows of `width` values into slices that stay in the processor's cache."""
    step = max(1, cells // max(width, 1))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def row_dot(a: Array, b: Array) -> Array:
    """The inner product of each row of `a` with the same row of `b`."""
    return np.einsum("ij,ij->i", a, b)


@quiet
def delta_variance(gradient: Array, covariance: Array) -> Array:
    """g'Σg for each row g of `gradient`. One that overflows is infinite."""
    variance = row_dot(gradient @ covariance, gradient)
    return np.where(np.isnan(variance), np.inf, np.maximum(variance, 0.0))


def t_quantile(dof: Any, p: Any) -> Any:
    """Student's quantile, which is the normal one at infinite degrees of freedom."""
    if np.ndim(dof):
        distinct, index = np.unique(dof, return_inverse=True)
        return np.where(distinct > 1e14, ndtri(p), stdtrit(distinct, p))[index]
    return ndtri(p) if dof > 1e14 else stdtrit(dof, p)


def horner(x: Array, coefficients: Array) -> Array:
    """Evaluate a power series, lowest order first, without temporary arrays."""
    if coefficients.ndim == 1 and x.size < 100:  # Then the number of calls is the cost.
        powers = np.empty((*x.shape, len(coefficients)))
        powers[..., 0], powers[..., 1:] = 1.0, x[..., None]
        return (np.multiply.accumulate(powers, axis=-1) * coefficients).sum(axis=-1)
    total = np.full_like(x, coefficients[-1], dtype=float)
    for coefficient in coefficients[-2::-1]:
        total *= x
        total += coefficient
    return total


def normal_hazard(x: Array) -> tuple[Array, Array]:
    """The normal hazard, and its excess over x. Beyond 40, subtracting x would lose digits."""
    hazard = np.sqrt(2 / np.pi) / erfcx(x * np.sqrt(0.5))
    excess = hazard - x
    large = np.flatnonzero(x > 40)
    if large.size:
        excess[large] = horner(x[large] ** -2, EXCESS_SERIES) / x[large]
    return hazard, excess


def cubic_between(position: Array, values_at: Callable[[int, int], Array]) -> Array:
    """Interpolate a function of whole numbers. `values_at(first, last)` gives it at those and all
    between. The nodes are fixed, so one row's result does not depend on the others."""
    node = np.floor(position).astype(np.intp)
    t = position - node
    first = int(node.min()) - 1
    table = values_at(first, int(node.max()) + 2)
    # Lagrange's cubic through the two nodes on each side.
    a, b, c, d = (table[node - first + k] for k in (-1, 0, 1, 2))
    outer = t * (t - 1) * ((t + 1) * d - (t - 2) * a) / 6
    return outer + (t + 1) * (t - 2) * ((t - 1) * b - t * c) / 2


def slope(
    function: Callable[[float], Any], x: float, step: float, limits: Interval = (-np.inf, np.inf)
) -> Any:
    """A central difference that turns one-sided at the limits of `x`."""
    left = max(x - step, limits[0])
    right = min(x + step, limits[1])
    return (function(right) - function(left)) / (right - left)


@quiet
def row_slopes(function: Callable[[Array], Array], x: Array, spread: float) -> Array:
    """The slope of each row's value in that row's `x`, by the step that suits the row.

    Steps start at a thousandth of |x| or `spread`, and fall by tens. The difference that best
    agrees with the one before it, rounding included, is taken.
    """
    values = function(x)
    size = np.abs(x)
    best = np.zeros(len(x))
    least_error = np.full(len(x), np.inf)
    step = 1e-3 * np.maximum(size, spread)
    previous = np.full(len(x), np.nan)
    min_step = 1e-10 * np.where(size > 0, size, spread)
    for _ in range(40):
        sides = np.array([(function(x + d) - values) / (x + d - x) for d in (-step, step)])
        valid = np.isfinite(sides)  # At the edge of a function's domain, one side serves.
        current = np.where(valid, sides, 0.0).sum(axis=0) / valid.sum(axis=0)
        rounding = np.nan_to_num(10 * EPS * np.abs(values / step / current), nan=np.inf)
        error = np.where(
            (current == 0) & (previous == 0), 0.0, np.abs(previous / current - 1) + rounding
        )
        continuing = (step > min_step) & (least_error > 1e-7) & ~(rounding > least_error)
        better = continuing & (error < least_error)
        best = np.where(better, current, best)
        least_error = np.where(better, error, least_error)
        step = step / 10
        previous = current
        min_step = np.where(continuing, min_step, np.inf)
        if not continuing.any():
            break
    return best


@quiet
def solve_increasing(
    function: Callable[[Array, Array], tuple[Array, Array]],
    low: Array,
    high: Array,
    start: Array,
    tol: float = 1e-13,
) -> Array:
    """Find many bracketed roots at once by Newton's method, with bisection as the fallback.

    `function(x, index)` returns the value and slope of the problems `index`. Each root stops on
    its own, so it does not depend on the others.
    """
    roots = np.array(start, dtype=float)
    index = np.arange(roots.size)
    x = roots.copy()
    for iteration in range(200):
        if not index.size:
            break
        value, derivative = function(x, index)
        low = np.where(value < 0, x, low)
        high = np.where(value > 0, x, high)
        newton = x - value / derivative
        trusted = (newton >= low) & (newton <= high) & np.isfinite(derivative)
        if iteration > 12 and iteration % 2:  # Newton is crawling or circling.
            trusted &= np.abs(newton - x) <= tol * (1 + np.abs(x))
        moved = np.where(value == 0, x, np.where(trusted, newton, (low + high) / 2))
        roots[index] = moved
        going = np.abs(moved - x) > tol * (1 + np.abs(x))
        index, x, low, high = index[going], moved[going], low[going], high[going]
    return roots


def weighted_quantile(values: Array, weights: Array, positions: Array) -> Array:
    """Order statistics at fractional `positions`, counted from 1, as if rows were repeated."""
    order = np.argsort(values)
    values = values[order]
    ends = np.cumsum(weights[order])

    def at(rank: Array) -> Array:
        return values[np.minimum(np.searchsorted(ends, rank - 1e-9), len(values) - 1)]

    below = np.floor(positions)
    return at(below) + (positions - below) * (at(below + 1) - at(below))


@quiet
def snap(values: Array, targets: Array) -> Array:
    """Put each value that only rounding parts from one of the sorted `targets` exactly on it."""
    if not len(targets):
        return values
    nearest = targets[np.searchsorted(targets[1:] / 2 + targets[:-1] / 2, values)]
    sizes = np.where(nearest == 0, np.abs(targets[targets != 0]).min(initial=1.0), np.abs(nearest))
    allowed = np.clip(1e-6 * (targets[-1] - targets[0]), 1e-13 * sizes, 1e-9 * sizes)
    return np.where(np.abs(values - nearest) <= allowed, nearest, values)


@quiet
def condense(values: Array, weights: Array, n_bins: int) -> tuple[Array, Array]:
    """Two weighted points for each of `n_bins` equal bins, with the bin's first three moments.

    The weighted sum of a smooth function then errs only in the fourth power of a bin's width.
    """
    low = values.min()
    sums = np.zeros((4, n_bins + 1))
    width = (values.max() - low) / n_bins or 1.0
    for part in blocks(len(values), cells=max(1 << 14, n_bins)):
        offsets = (values[part] - low) / width
        bins = offsets.astype(np.intp)
        offsets -= bins
        terms = weights[part]
        for row in sums:
            row += np.bincount(bins, terms, n_bins + 1)
            terms = terms * offsets
    used = np.flatnonzero(sums[0])
    total = sums[0, used]
    mean, second, third = sums[1:, used] / sums[0, used]
    variance = np.maximum(second - mean**2, 0.0)
    # The two points are at mean + midpoint ± half_gap, where midpoint = third moment / 2 variance.
    midpoint = np.where(
        variance > 1e-10, (third - mean * (3 * variance + mean**2)) / (2 * variance), 0
    )
    half_gap = np.sqrt(midpoint**2 + variance)
    upper_share = np.where(half_gap > 0, (1 - midpoint / half_gap) / 2, 0.5)
    nodes = low + width * (used + mean + midpoint + np.array([half_gap, -half_gap]))
    return nodes.ravel(), (total * np.array([upper_share, 1 - upper_share])).ravel()
