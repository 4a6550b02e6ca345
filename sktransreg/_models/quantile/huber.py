"""A close guess for the pivots, by Newton's method on a loss whose corner is rounded off.

On many rows a pivot costs as much as such a step, and gains far less. The rounding spans the rows
nearest the plane, and narrows as the steps shrink (Madsen and Nielsen, 1993).
"""

import numpy as np
from scipy.linalg import lapack

from ..._utils.numerics import Array, quiet
from .problem import Pool

_MOST_STEPS = 40


def independent_rows(X: Array) -> Array:
    """k rows that span the columns, the largest first."""
    rows = np.arange(len(X))
    for i, j in enumerate(lapack.dgetrf(X)[1]):
        rows[[i, j]] = rows[[j, i]]
    return rows[: X.shape[1]]


def nearest_basis(pool: Pool, h: Array, guess: Array) -> Array:
    distances = np.abs(h - pool.X @ guess) * pool.inverse_norms
    nearness = pool.inverse_norms / (distances + 1e-4 * distances.mean() + 1e-100)
    return pool.index[independent_rows(pool.X * nearness[:, None])]


def _cut(distances: Array, count: int) -> float:
    """About the `count`-th least."""
    stride = max(count // 200, 1)
    rank = min(count // stride, (len(distances) - 1) // stride)
    return float(np.partition(distances[::stride], rank)[rank])


@quiet
def approach(pool: Pool, point: float, guess: Array, first: int, last: int) -> tuple[Array, Array]:
    """A better guess, and some rows near it. The rounding spans `first` rows, and at the end
    `last`."""
    points = np.array([point])
    h = pool.targets(points)[0]
    linear_term = np.reshape(pool.linear_terms(points), -1)
    count = max(min(first, len(pool) // 3), last)
    for share in (5, 25, len(pool)):
        guess, near, count = _descend(pool, h, linear_term, guess, count, last, share)
        if not count:
            break
    return guess, near


def _descend(
    pool: Pool, h: Array, linear_term: Array, coef: Array, count: int, last: int, share: int
) -> tuple[Array, Array, int]:
    """Only `share` times the rows within the rounding are kept, and the others' signs are held. If
    that proves wrong, this gives the point to start again from, and the `count` there."""
    X = pool.X
    scales = pool.inverse_norms
    rows = np.arange(len(pool))
    residuals = (h - X @ coef) * scales
    damping = 1e-2
    safe, radius = (coef, rows[:0], count), np.inf
    for _ in range(_MOST_STEPS):
        distances = np.abs(residuals)
        width = _cut(distances, count)
        inner = np.flatnonzero(distances <= width)
        near, own = rows[inner], X[inner]
        gradient = linear_term + np.clip(residuals / width, -1.0, 1.0) @ X
        hessian = (own.T * scales[inner]) @ own / width
        hessian.flat[:: len(coef) + 1] += damping * hessian.trace() / len(coef)
        step = lapack.dposv(hessian, gradient)[1]
        if not (width > 0 and np.isfinite(step).all()):
            return coef, near, 0
        moves = X @ step
        rates = moves * scales
        slope = gradient @ step
        length = 1.0
        for _ in range(6):  # Shorten a step that overshoots.
            there = (
                linear_term @ step
                + np.clip((residuals - length * rates) / width, -1.0, 1.0) @ moves
            )
            if not there < -0.3 * slope:
                break
            length *= max(slope / (slope - there), 0.1)
        damping = min(max(damping * (0.3 if length == 1 else 1 / length), 1e-5), 1.0)
        coef = coef + length * step
        residuals -= length * rates
        if np.linalg.norm(coef - safe[0]) > 3 * radius:
            return safe
        size = np.sqrt(np.mean(step**2)) / width
        if size > 3 and len(X) == len(pool):  # The guess is further off than was thought.
            count = max(min(4 * count, len(X) // 3), last)
        elif length * size < 0.4 and length > 0.5:
            if count == last:
                break
            if len(X) > 2 * share * count:
                safe = (coef, near, count)
                radius = _cut(distances, share * count)
                kept = np.flatnonzero(distances <= radius)
                signs = np.copysign(1.0, residuals)
                signs[kept] = 0.0
                linear_term = linear_term + signs @ X
                X, scales, rows, residuals = X[kept], scales[kept], rows[kept], residuals[kept]
            count = max(count // 3, last)
    return coef, near, 0
