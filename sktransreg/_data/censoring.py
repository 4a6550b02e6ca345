"""Censored y as bounds, and whether they leave the coefficients a finite estimate."""

import numpy as np
from scipy.optimize import linprog

from .._utils.numerics import Array, quiet
from .sample import Sample, censoring_kinds


@quiet
def stand_ins(bounds: Array) -> Array:
    """A finite y for each row: its one finite bound, or the middle of two."""
    lower, upper = bounds.T
    middle = np.where(lower == upper, lower, lower / 2 + upper / 2)
    return np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, middle))


def runaway_rows(sample: Sample) -> Array:
    """Censored rows whose median can run off to infinity while every other row's stays put."""
    assert sample.bounds is not None
    basis, (lower, upper) = sample.rows.basis, sample.bounds.T
    signs, result = np.isinf(upper) * 1.0 - np.isinf(lower), np.zeros(len(basis), dtype=bool)
    closed = basis[signs == 0]
    values, vectors = np.linalg.eigh(closed.T @ closed)
    free = vectors[:, values <= 1e-11 * max(values.max(initial=0.0), 1.0)]
    if not free.size:
        return result
    moves = signs[:, None] * (basis @ free)
    moves[np.abs(moves) < 1e-7] = 0.0
    distinct = np.unique(moves.round(9), axis=0)
    # Constraints are added as they are broken, since nearly all of a long sample's are slack.
    active = np.arange(0, len(distinct), len(distinct) // 500 + 1)
    while True:
        found = linprog(
            -distinct.mean(axis=0), -distinct[active], np.full(len(active), 1e-8), bounds=(-1, 1)
        )
        if found.x is None or not (gains := distinct @ found.x).max() > 1e-4:
            return result
        if not (broken := np.setdiff1d(np.flatnonzero(gains < -1e-6), active)).size:
            return moves @ found.x > 1e-4
        active = np.append(active, broken[np.argsort(gains[broken])[:200]])


@quiet
def censor_like(sample: Sample, y: Array, rng: np.random.Generator) -> Array:
    """Bounds for new `y`, by Davison and Hinkley's conditional scheme."""
    if sample.bounds is None:
        return np.column_stack([y, y])
    (lower, upper), kinds = sample.bounds.T, censoring_kinds(sample.bounds)
    top = _limits(np.where(kinds == 2, lower, upper), kinds == 2, sample.weights, rng)
    bottom = -_limits(-np.where(kinds == 1, upper, lower), kinds == 1, sample.weights, rng)
    # Where y is seen only between inspections, they go on at the row's own spacing, or another's.
    inspected, seen = np.flatnonzero(kinds == 3), np.column_stack([y, y])
    if inspected.size:
        closed = np.flatnonzero(np.isin(kinds, (0, 3)))
        like = np.where(np.isin(kinds, (0, 3)), np.arange(len(y)), rng.choice(closed, len(y)))
        width = (upper - lower)[like]
        start = lower[like] + width * np.floor((y - lower[like]) / width)
        seen = np.where((width > 0)[:, None], np.column_stack([start, start + width]), seen)
        seen = np.clip(seen, bottom[:, None], top[:, None])
    elif not (kinds == 0).any():  # Each row was looked at once.
        top = bottom = sample.y
    seen = np.where((y > top)[:, None], np.column_stack([top, np.full(len(y), np.inf)]), seen)
    return np.where(
        (y < bottom)[:, None], np.column_stack([np.full(len(y), -np.inf), bottom]), seen
    )


def _limits(times: Array, censored: Array, weights: Array, rng: np.random.Generator) -> Array:
    """Each row's upper limit: its own if it was censored, or else a draw from those beyond it."""
    limits, which = np.unique(times[censored], return_inverse=True)
    order = np.argsort(times)
    at_risk = np.cumsum(weights[order][::-1])[::-1][np.searchsorted(times[order], limits)]
    hazards = np.minimum(np.bincount(which, weights[censored], len(limits)) / at_risk, 1.0)
    cumulative = np.append(0.0, np.cumsum(-np.log(np.maximum(1 - hazards, 1e-30))))
    reached = cumulative[np.searchsorted(limits, times)] + rng.exponential(size=len(times))
    drawn = np.append(limits, np.inf)[np.searchsorted(cumulative, reached) - 1]
    return np.where(censored, times, drawn)
