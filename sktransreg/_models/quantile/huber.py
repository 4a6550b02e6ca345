"""A close guess for the pivots, by Newton's method on a loss whose corner is rounded off.

On many rows a pivot costs as much as such a step, and gains far less. The loss is Huber's: |r| with
a parabola in place of its corner. The parabola spans a *band* of the rows nearest the plane, which
narrows as the steps shrink (Madsen and Nielsen, 1993). Distances are residuals divided by ‖x‖.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._utils.numerics import Array, quiet
from .problem import Pool

# These constants affect only the speed, since the pivots finish from any guess.
_MAX_STEPS = 40
# Levenberg's damping, as a share of the Hessian's mean diagonal, and its factor after a full step.
_FIRST_DAMPING = 1e-2
_MIN_DAMPING = 1e-5
_DAMPING_DECAY = 0.3
# A step has overshot if the loss rises at its end by this share of the rate at which it first fell.
_OVERSHOOT = 0.3
_MAX_SHORTENINGS = 6
_MIN_SHORTENING_FACTOR = 0.1
# Measured in widths of the band, a step above the first widens it, and below the second narrows it.
_LONG_STEP = 3
_SHORT_STEP = 0.4
# Added to each distance, as a share of their mean, so that rows on the plane get a finite weight.
_DISTANCE_FLOOR = 1e-4


class _Progress(NamedTuple):
    coef: Array
    band_rows: Array
    # The number of rows in the band with which to start again, or 0 if the descent has finished.
    restart_band: int


def independent_rows(X: Array) -> Array:
    """Linearly independent rows, one for each column, chosen by LU's partial pivoting."""
    rows = np.arange(len(X))
    for i, j in enumerate(lapack.dgetrf(X)[1]):
        rows[[i, j]] = rows[[j, i]]
    return rows[: X.shape[1]]


def nearest_basis(pool: Pool, h: Array, guess: Array) -> Array:
    """A basis of rows that lie near the plane with the coefficients `guess`."""
    distances = np.abs(h - pool.X @ guess) * pool.inverse_norms
    nearness = pool.inverse_norms / (distances + _DISTANCE_FLOOR * distances.mean() + 1e-100)
    return pool.index[independent_rows(pool.X * nearness[:, None])]


def _order_statistic(distances: Array, count: int) -> float:
    """About the `count`-th least distance, from a systematic sample."""
    stride = max(count // 200, 1)
    rank = min(count // stride, (len(distances) - 1) // stride)
    return float(np.partition(distances[::stride], rank)[rank])


@quiet
def approach(
    pool: Pool, point: float, guess: Array, first_band: int, last_band: int
) -> tuple[Array, Array]:
    """A better guess, and some rows near it. The band narrows from `first_band` rows."""
    points = np.array([point])
    (h,) = pool.targets(points)
    linear_term = np.reshape(pool.linear_terms(points), -1)
    band = max(min(first_band, len(pool) // 3), last_band)
    # Each restart keeps more rows, and the last keeps all.
    for kept_bands in (5, 25, len(pool)):
        guess, band_rows, band = _descend(pool, h, linear_term, guess, band, last_band, kept_bands)
        if not band:
            break
    return guess, band_rows


def _huber_signs(residuals: Array, width: float) -> Array:
    """The derivative of Huber's loss: the sign of a residual, but linear within the band."""
    return np.clip(residuals / width, -1.0, 1.0)


def _step_length(
    residuals: Array, rates: Array, moves: Array, width: float, linear_gain: Array, gain: Array
) -> float:
    """The share of a step to take, by the secant rule on the rate at which the loss falls.

    That rate is `gain` at the start, of which `linear_gain` comes from the linear term. A whole
    step adds `moves` to the fitted values, and subtracts `rates` from the scaled `residuals`.
    """
    length = 1.0
    for _ in range(_MAX_SHORTENINGS):
        final_gain = linear_gain + _huber_signs(residuals - length * rates, width) @ moves
        if not final_gain < -_OVERSHOOT * gain:
            break
        length *= max(float(gain / (gain - final_gain)), _MIN_SHORTENING_FACTOR)
    return length


def _descend(
    pool: Pool,
    h: Array,
    linear_term: Array,
    coef: Array,
    band: int,
    last_band: int,
    kept_bands: int,
) -> _Progress:
    """Take damped Newton steps, while the band narrows from `band` rows to `last_band`.

    On the way, all but `kept_bands` times the band's rows are dropped, with their signs held in
    the linear term. If β then moves too far for those signs, the last checkpoint is returned.
    """
    X, inverse_norms = pool.X, pool.inverse_norms
    rows = np.arange(len(pool))
    residuals = (h - X @ coef) * inverse_norms
    damping = _FIRST_DAMPING
    checkpoint = _Progress(coef, rows[:0], band)
    kept_radius = np.inf
    for _ in range(_MAX_STEPS):
        distances = np.abs(residuals)
        width = _order_statistic(distances, band)
        in_band = np.flatnonzero(distances <= width)
        band_rows = rows[in_band]
        band_X = X[in_band]
        descent = linear_term + _huber_signs(residuals, width) @ X
        hessian = (band_X.T * inverse_norms[in_band]) @ band_X / width
        hessian.flat[:: len(coef) + 1] += damping * hessian.trace() / len(coef)
        _, step, _ = lapack.dposv(hessian, descent)
        if not (width > 0 and np.isfinite(step).all()):
            break

        moves = X @ step
        rates = moves * inverse_norms
        length = _step_length(residuals, rates, moves, width, linear_term @ step, descent @ step)
        damping *= _DAMPING_DECAY if length == 1 else 1 / length
        damping = min(max(damping, _MIN_DAMPING), 1.0)
        coef = coef + length * step
        residuals -= length * rates
        if np.linalg.norm(coef - checkpoint.coef) > 3 * kept_radius:
            return checkpoint

        step_size = np.sqrt(np.mean(step**2)) / width
        if step_size > _LONG_STEP and len(X) == len(pool):
            band = max(min(4 * band, len(X) // 3), last_band)
        elif length * step_size < _SHORT_STEP and length > 0.5:
            if band == last_band:
                break
            if len(X) > 2 * kept_bands * band:
                checkpoint = _Progress(coef, band_rows, band)
                kept_radius = _order_statistic(distances, kept_bands * band)
                kept = np.flatnonzero(distances <= kept_radius)
                held_signs = np.copysign(1.0, residuals)
                held_signs[kept] = 0.0
                linear_term = linear_term + held_signs @ X
                X, inverse_norms = X[kept], inverse_norms[kept]
                rows, residuals = rows[kept], residuals[kept]
            band = max(band // 3, last_band)
    return _Progress(coef, band_rows, restart_band=0)
