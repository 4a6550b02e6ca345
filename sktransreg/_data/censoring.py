"""Censored y as bounds, and whether they leave the coefficients a finite estimate."""

import numpy as np
from scipy.optimize import linprog

from .._utils.numerics import Array, quiet
from .sample import EXACT, INTERVAL, LEFT, RIGHT, Sample, censoring_kinds

# In the linear program of `runaway_rows`, a median moves outwards if it moves by more than the
# first of these, and inwards if by more than the second. Less is the solver's rounding.
_OUTWARD_TOLERANCE = 1e-4
_INWARD_TOLERANCE = 1e-6
# That program starts with about this many constraints, and gains at most this many a round.
_FIRST_CONSTRAINTS = 500
_ADDED_CONSTRAINTS = 200


@quiet
def stand_ins(bounds: Array) -> Array:
    """A finite y for each row: its one finite bound, or the middle of two."""
    lower, upper = bounds.T
    middle = np.where(lower == upper, lower, lower / 2 + upper / 2)
    return np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, middle))


def runaway_rows(sample: Sample) -> Array:
    """The censored rows whose median can go to infinity while no other row's likelihood falls.

    This is the analogue of separation in logistic regression. It needs a direction of the
    coefficients that leaves each row with two finite bounds in place, and moves no other row
    away from its open end. Returns a mask of shape (n_rows,).
    """
    assert sample.bounds is not None
    basis = sample.rows.basis
    lower, upper = sample.bounds.T
    # +1 for a right-censored row, -1 for a left-censored one, and otherwise 0.
    open_side = np.isinf(upper) * 1.0 - np.isinf(lower)
    no_rows = np.zeros(len(basis), dtype=bool)

    bounded = basis[open_side == 0]
    eigenvalues, eigenvectors = np.linalg.eigh(bounded.T @ bounded)
    null_space = eigenvectors[:, eigenvalues <= 1e-11 * max(eigenvalues.max(initial=0.0), 1.0)]
    if not null_space.size:
        return no_rows
    outward_moves = open_side[:, None] * (basis @ null_space)
    outward_moves[np.abs(outward_moves) < 1e-7] = 0.0
    direction = _separating_direction(np.unique(outward_moves.round(9), axis=0))
    return no_rows if direction is None else outward_moves @ direction > _OUTWARD_TOLERANCE


def _separating_direction(moves: Array) -> Array | None:
    """A direction d with moves @ d ≥ 0 in every row and > 0 in some, or None if there is none.

    Constraints are added as they are violated, since nearly all of a large sample's are slack.
    """
    active = np.arange(0, len(moves), len(moves) // _FIRST_CONSTRAINTS + 1)
    while True:
        slack = np.full(len(active), 1e-8)
        direction = linprog(-moves.mean(axis=0), -moves[active], slack, bounds=(-1, 1)).x
        if direction is None:
            return None
        gains = moves @ direction
        if not gains.max() > _OUTWARD_TOLERANCE:
            return None
        violated = np.setdiff1d(np.flatnonzero(gains < -_INWARD_TOLERANCE), active)
        if not violated.size:
            return direction
        worst_first = violated[np.argsort(gains[violated])]
        active = np.append(active, worst_first[:_ADDED_CONSTRAINTS])


@quiet
def censor_like(sample: Sample, y: Array, rng: np.random.Generator) -> Array:
    """Censor a simulated `y` as `sample` was, by Davison and Hinkley's conditional bootstrap.

    Returns the bounds of each y, of shape (n_rows, 2).
    """
    bounds = np.column_stack([y, y])
    if sample.bounds is None:
        return bounds
    lower, upper = sample.bounds.T
    kinds = censoring_kinds(sample.bounds)
    is_right = kinds == RIGHT
    is_left = kinds == LEFT
    upper_limit = _censoring_times(np.where(is_right, lower, upper), is_right, sample.weights, rng)
    # Left censoring of y is right censoring of -y.
    lower_limit = -_censoring_times(-np.where(is_left, upper, lower), is_left, sample.weights, rng)

    if (kinds == INTERVAL).any():
        bounds = _between_inspections(sample.bounds, kinds, y, rng)
        bounds = np.clip(bounds, lower_limit[:, None], upper_limit[:, None])
    elif not (kinds == EXACT).any():  # Current-status data: each row was inspected once.
        upper_limit = lower_limit = sample.y

    infinity = np.full(len(y), np.inf)
    bounds = np.where((y > upper_limit)[:, None], np.column_stack([upper_limit, infinity]), bounds)
    return np.where((y < lower_limit)[:, None], np.column_stack([-infinity, lower_limit]), bounds)


def _between_inspections(
    observed: Array, kinds: Array, y: Array, rng: np.random.Generator
) -> Array:
    """The two inspections that each y falls between, if they go on at the `observed` spacing.

    A row that was censored on one side shows no spacing, and borrows that of a random other row.
    """
    lower, upper = observed.T
    is_bounded = np.isin(kinds, (EXACT, INTERVAL))
    random_donors = rng.choice(np.flatnonzero(is_bounded), len(y))
    donors = np.where(is_bounded, np.arange(len(y)), random_donors)
    width = (upper - lower)[donors]
    start = lower[donors] + width * np.floor((y - lower[donors]) / width)
    intervals = np.column_stack([start, start + width])
    return np.where((width > 0)[:, None], intervals, np.column_stack([y, y]))


def _censoring_times(
    times: Array, censored: Array, weights: Array, rng: np.random.Generator
) -> Array:
    """Each row's time of right censoring: the observed one, or a draw beyond the row's event.

    Draws come from the Kaplan-Meier estimate of the censoring distribution, by inverting its
    cumulative hazard H:  H(draw) = H(time) + a standard exponential.
    """
    distinct_times, time_index = np.unique(times[censored], return_inverse=True)
    order = np.argsort(times)
    weight_from_here_on = np.cumsum(weights[order][::-1])[::-1]
    at_risk = weight_from_here_on[np.searchsorted(times[order], distinct_times)]
    n_censored = np.bincount(time_index, weights[censored], len(distinct_times))
    hazards = np.minimum(n_censored / at_risk, 1.0)
    cumulative_hazard = np.append(0.0, np.cumsum(-np.log(np.maximum(1 - hazards, 1e-30))))

    hazard_so_far = cumulative_hazard[np.searchsorted(distinct_times, times)]
    hazard_at_draw = hazard_so_far + rng.exponential(size=len(times))
    drawn_index = np.searchsorted(cumulative_hazard, hazard_at_draw) - 1
    drawn = np.append(distinct_times, np.inf)[drawn_index]
    return np.where(censored, times, drawn)
