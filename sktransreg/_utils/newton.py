"""Newton's method within bounds, with a line search."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from .numerics import Array, quiet

# Armijo's rule: a step must gain this share of what the gradient promises. Until it does, it is
# divided by the second number, at most the third number of times.
_ARMIJO_SHARE = 1e-4
_BACKTRACKING = 2.5
_MAX_BACKTRACKS = 40
# The exact Hessian is used once the decrement is below this, or from this iteration on.
_NEAR_DECREMENT = 10
_NEAR_ITERATION = 8
# A decrement that keeps this share of its last value has stopped falling.
_STAGNANT_RATIO = 0.7
# A step has stalled if it gains less than this share of the decrement. So many in a row end the
# search.
_STALLED_SHARE = 1e-3
_MAX_STALLS = 4
# A search that has stopped gaining is on a level ridge, if its decrement is below this.
_RIDGE_DECREMENT = 1e-2


class Point(Protocol):
    """A log-likelihood at one place. `value` is -inf where that place is not feasible."""

    value: float
    gradient: Array

    def curvature(self, near: bool) -> Array:
        """The matrix to step by: about the negative Hessian, and exactly so when `near`."""


P = TypeVar("P", bound=Point)


@dataclass(frozen=True)
class Maximum(Generic[P]):
    x: Array
    point: P
    converged: bool
    n_iter: int


def positive_inverse(matrix: Array) -> tuple[Array, bool]:
    """Invert a symmetric matrix, taking its eigenvalues as positive. Also say if they were."""
    if not np.isfinite(matrix).all():
        return np.zeros_like(matrix), False
    if matrix.size <= 1:
        return 1 / np.maximum(np.abs(matrix), 1e-300), bool((matrix > 0).all())
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    floor = 1e-13 * max(values[-1], 1.0)
    vectors = vectors / scale[:, None]
    return vectors / np.maximum(np.abs(values), floor) @ vectors.T, bool(values[0] > floor)


def newton_step(x: Array, gradient: Array, curvature: Array, lower: Array, upper: Array) -> Array:
    """The Newton step in the coordinates that are not pressing on a bound."""
    at_lower = x <= lower
    at_upper = x >= upper
    if not (at_lower | at_upper).any():
        return positive_inverse(curvature)[0] @ gradient
    free = ~((at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0)))
    while True:
        step = np.zeros_like(x)
        step[free] = positive_inverse(curvature[free][:, free])[0] @ gradient[free]
        blocked = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not blocked.any():
            return step
        free &= ~blocked


def line_search(
    evaluate: Callable[[Array], P], x: Array, point: P, step: Array, lower: Array, upper: Array
) -> tuple[Array, P] | None:
    """Shorten the step until it stays in bounds and gains. A gain lost in rounding passes."""
    room = np.where(step > 0, upper - x, lower - x) / step
    length = min(1.0, float(np.min(room, where=step != 0, initial=1.0)))
    gain = float(point.gradient @ step)
    rounding = 1e-12 * (1 + abs(point.value)) + (1e-6 if gain < 1e-6 else 0.0)
    for _ in range(_MAX_BACKTRACKS):
        moved = np.where(room <= length, np.where(step > 0, upper, lower), x + length * step)
        moved = np.where(step == 0, x, moved)
        trial = evaluate(moved)
        if trial.value >= point.value + _ARMIJO_SHARE * length * gain - rounding:
            return moved, trial
        length /= _BACKTRACKING
    return None


@quiet
def maximise(
    evaluate: Callable[[Array], P],
    start: Array,
    lower: Array,
    upper: Array,
    tol: float,
    max_iter: int = 100,
    floor: float = -np.inf,
) -> Maximum[P]:
    """Climb until the Newton decrement, about twice the gain still to be had, is below `tol`.

    Give up once it is clear that the top is below `floor`.
    """
    x = start
    point = evaluate(start)
    if not np.isfinite(point.value):
        return Maximum(x, point, False, 0)
    previous_decrement = np.inf
    near = False
    stalls = 0
    values = [point.value]
    for iteration in range(1, max_iter + 1):
        step = newton_step(x, point.gradient, point.curvature(near), lower, upper)
        decrement = float(point.gradient @ step)
        # Once the decrement is tiny and has stopped falling, only rounding is left.
        if decrement <= tol or 1e-8 > decrement > _STAGNANT_RATIO * previous_decrement:
            return Maximum(x, point, True, iteration)
        if iteration > 1 and point.value + 2 * decrement < floor:
            return Maximum(x, point, False, iteration)

        accepted = line_search(evaluate, x, point, step, lower, upper)
        if accepted is None:
            if near:
                return Maximum(x, point, decrement < 1e-5, iteration)
        else:
            new_x, new_point = accepted
            # Steps that gain almost none of what they promise are sliding along a wall.
            stalled = new_point.value - point.value < _STALLED_SHARE * decrement
            stalls = stalls + 1 if stalled and near else 0
            if stalls == _MAX_STALLS:
                return Maximum(x, point, decrement < 1e-5, iteration)
            x, point = new_x, new_point

        values.append(point.value)
        stopped_gaining = len(values) > 10 and values[-1] - values[-7] < 1e-6
        if stopped_gaining and decrement < _RIDGE_DECREMENT:
            return Maximum(x, point, True, iteration)
        if accepted is None or decrement < _NEAR_DECREMENT or iteration >= _NEAR_ITERATION:
            near = True
        previous_decrement = decrement
    return Maximum(x, point, False, max_iter)
