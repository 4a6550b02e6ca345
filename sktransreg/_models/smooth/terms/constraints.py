"""Monotone constraints, as linear inequalities  Aβ ≥ 0  on a predictor's coefficients.

A constrained column enters only its own terms and its pairs, which are all linear between known
values of it, the corners. So the predictor is monotone if it rises over each step from one corner
to the next, whatever the other columns are. A pair adds least to a step's rise at some corner of
its other column, so each step has a worst case, which is one row of A.

The constrained fit is the nearest point to the free fit β̂, in the metric of its covariance R'R:

    minimise |d|²   subject to   A(β̂ + R'd) ≥ 0

A has too many rows to list. So the broken ones are added until none is left (Kelley, 1960).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ...._utils.numerics import Array
from .axes import Axis, CategoricalAxis, CyclicAxis
from .design import SmoothDesign
from .joint import Interaction
from .term import Points

# Each step must rise by this much, so that rounding cannot make it fall.
_MARGIN = 1e-9
# Bounds on the work, which ordinary fits stay far below.
_MAX_ROUNDS_OF_CUTS = 200
_NNLS_STEPS_PER_CUT = 50


class Projection(NamedTuple):
    # R'd, to be added to the free coefficients.
    change: Array
    # Each constrained column's share of |d|².
    distances: dict[int, float]


class _PairSteps(NamedTuple):
    """A pair adds  (steps * β[functions]) @ partner  to the rise of each step at each corner."""

    functions: slice
    # The change in the constrained column's factors, with shape (n_steps, n_products).
    steps: Array
    # The other column's factors, with shape (n_products, n_corners).
    partner: Array


def _corners(axis: Axis) -> Array:
    """The values of a column between which its functions are linear, or else its levels."""
    if isinstance(axis, CategoricalAxis):
        return np.arange(-1.0, len(axis.ranks) - 1)
    grid = np.linspace(0, 1, axis.table.shape[1])
    if isinstance(axis, CyclicAxis):
        return grid * axis.period
    far_ends = axis.knots[[0, -1]] + np.ptp(axis.knots) * np.array([-1.0, 1.0])
    corners = np.unique(np.r_[np.interp(grid, axis.positions, axis.knots), axis.knots, far_ends])
    return corners[np.diff(corners, prepend=-np.inf) > 1e-9 * np.ptp(corners)]


def _along(design: SmoothDesign, j: int, x: Array) -> Points:
    """Rows that have these values in column j."""
    X = np.zeros((len(x), len(design.axes)))
    X[:, j] = x
    return Points(design.axes, X)


class _MonotoneColumn:
    """The inequalities of one column. Steps are signed, so that each must be positive."""

    def __init__(self, design: SmoothDesign, j: int) -> None:
        sign = design.axes[j].direction
        points = _along(design, j, _corners(design.axes[j]))
        # The change in the column's own functions, with shape (n_steps, design.size).
        self.steps = np.zeros((len(points.X) - 1, design.size))
        self.pairs: list[_PairSteps] = []
        for term, functions in design.placed_terms():
            if isinstance(term, Interaction) and j in term.columns:
                side = term.columns.index(j)
                steps = sign * np.diff(term.factors(points, side)).T
                self.pairs.append(_PairSteps(functions, steps, _partner(design, term, 1 - side)))
            elif term.columns == (j,):
                self.steps[:, functions] = sign * np.diff(term.basis(points)).T
        self.lengths = np.linalg.norm(self.steps, axis=1)

    def broken(self, coef: Array) -> Array:
        """The rows of A for the steps that fall, and fall more steeply than their neighbours."""
        rises = self.steps @ coef
        worst_corners = []
        for pair in self.pairs:
            added = (pair.steps * coef[pair.functions]) @ pair.partner
            worst_corners.append(added.argmin(axis=1))
            rises += added.min(axis=1)
        slopes = np.where(self.lengths > 1e-12, rises / (self.lengths + 1e-300), np.inf)
        padded = np.pad(slopes, 1, constant_values=np.inf)
        chosen = np.flatnonzero((slopes < 0) & (slopes <= padded[:-2]) & (slopes < padded[2:]))
        rows = self.steps[chosen]
        for pair, corners in zip(self.pairs, worst_corners, strict=True):
            rows[:, pair.functions] = pair.steps[chosen] * pair.partner[:, corners[chosen]].T
        return rows


def _partner(design: SmoothDesign, term: Interaction, side: int) -> Array:
    """The factors of one column of a pair, at its corners and at a missing value."""
    j = term.columns[side]
    corners = _corners(design.axes[j])
    if not isinstance(design.axes[j], CategoricalAxis):
        corners = np.append(corners, np.nan)
    return term.factors(_along(design, j, corners), side)


def _least_distance(normals: Array, bounds: Array) -> Array:
    """The Lagrange multipliers of the shortest d with  normals'd ≥ bounds.  d is normals times
    them.

    This is Lawson and Hanson's (1974) reduction to non-negative least squares.
    """
    lengths = np.linalg.norm(normals, axis=0) + 1e-300
    unit = np.abs(bounds / lengths).max() + 1e-300
    matrix = np.vstack([normals, bounds / unit]) / lengths
    last_unit_vector = np.eye(1, len(matrix), len(matrix) - 1)[0]
    solution, _ = nnls(matrix, last_unit_vector, maxiter=_NNLS_STEPS_PER_CUT * len(bounds))
    return unit * solution / (1 - matrix[-1] @ solution) / lengths


class Constraints:
    def __init__(self, design: SmoothDesign) -> None:
        constrained = (j for j in design.main_columns if design.axes[j].direction)
        self.columns = {
            j: _MonotoneColumn(design, j) for j in constrained if design.axes[j].n_values > 1
        }
        # The rows of A that held the last solution, and the column of each. The next starts there.
        self._cuts = np.zeros((0, design.size))
        self._owners = np.zeros(0)

    def project(self, coef: Array, root: Array) -> Projection:
        """The least change that meets the constraints. `coef` is β̂, and `root` is R."""
        cuts, owners = self._cuts, self._owners
        normals = root @ cuts.T
        multipliers = np.zeros(len(cuts))
        change = np.zeros_like(coef)
        for _ in range(_MAX_ROUNDS_OF_CUTS):
            if len(cuts):
                multipliers = _least_distance(normals, _MARGIN - cuts @ coef)
                change = root.T @ (normals @ multipliers)
                active = multipliers > 0
                cuts, owners = cuts[active], owners[active]
                normals, multipliers = normals[:, active], multipliers[active]
            broken = {j: column.broken(coef + change) for j, column in self.columns.items()}
            new_cuts = np.vstack(list(broken.values()))
            if not len(new_cuts):
                break
            cuts = np.vstack([cuts, new_cuts])
            owners = np.concatenate([owners, *(np.full(len(x), j) for j, x in broken.items())])
            normals = np.hstack([normals, root @ new_cuts.T])
            multipliers = np.append(multipliers, np.zeros(len(new_cuts)))
        self._cuts, self._owners = cuts, owners
        shares = multipliers * (cuts @ change)
        return Projection(change, {j: float(shares[owners == j].sum()) for j in self.columns})
