"""Monotone constraints, as linear inequalities on the location's coefficients.

A constrained column enters only its own curve and its pairs, which are linear between known
points. Its slope is least where each pair's other column makes it least, so that is the inequality
which is added, until none is broken (Kelley's cutting planes).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..._utils.numerics import Array
from .axes import Axis, NumericAxis
from .terms import Interaction, Points, SmoothDesign

# Each step of a curve rises by this much, so that rounding cannot make it fall.
_MARGIN = 1e-9


class Projection(NamedTuple):
    change: Array
    # For each constrained column, its share of the squared distance, in units of σ².
    distances: dict[int, float]


def _corners(axis: Axis) -> Array:
    """The values of a column between which its functions are linear, or else its levels."""
    if not isinstance(axis, NumericAxis):
        return np.arange(-1.0, len(axis.ranks) - 1)
    grid = np.linspace(0, 1, axis.table.shape[1])
    if period := getattr(axis, "period", 0.0):
        return grid * period
    ends = axis.knots[[0, -1]] + np.ptp(axis.knots) * np.array([-1.0, 1.0])
    found = np.unique(np.r_[np.interp(grid, axis.positions, axis.knots), axis.knots, ends])
    return found[np.diff(found, prepend=-np.inf) > 1e-9 * np.ptp(found)]


def _along(design: SmoothDesign, j: int, x: Array) -> Points:
    X = np.zeros((len(x), len(design.axes)))
    X[:, j] = x
    return Points(design.axes, X)


def _margin(design: SmoothDesign, term: Interaction, side: int, x: Array) -> Array:
    j = term.columns[side]
    functions = _along(design, j, x).margin(j, term.sizes[side])
    return (functions - term.means[side][:, None])[term.index[side]]


def _least_distance(normals: Array, needed: Array) -> Array:
    """The multipliers of the shortest x with normals'x ≥ needed (Lawson and Hanson, 1974)."""
    lengths = np.linalg.norm(normals, axis=0) + 1e-300
    unit = np.abs(needed / lengths).max() + 1e-300
    matrix = np.vstack([normals, needed / unit]) / lengths
    sizes = nnls(matrix, np.eye(1, len(matrix), len(matrix) - 1)[0], maxiter=50 * len(needed))[0]
    return unit * sizes / (1 - matrix[-1] @ sizes) / lengths


class Constraints:
    def __init__(self, design: SmoothDesign) -> None:
        # For each column: its own terms' steps, and each pair's steps and other column's functions.
        self.steps: dict[int, Array] = {}
        self.pairs: dict[int, list[tuple[slice, Array, Array]]] = {}
        for j, axis in enumerate(design.axes):
            if not (sign := direction(axis)) or axis.n_values < 2:
                continue
            x, self.pairs[j] = _corners(axis), []
            self.steps[j] = np.zeros((len(x) - 1, design.size))
            for term, part in zip(design.terms, design.slices, strict=True):
                if isinstance(term, Interaction) and j in term.columns:
                    side = term.columns.index(j)
                    other = _corners(partner := design.axes[term.columns[1 - side]])
                    other = np.append(other, np.nan) if isinstance(partner, NumericAxis) else other
                    own = sign * np.diff(_margin(design, term, side, x))
                    self.pairs[j].append((part, own.T, _margin(design, term, 1 - side, other)))
                elif term.columns == (j,):
                    self.steps[j][:, part] = sign * np.diff(term.basis(_along(design, j, x))).T
        self._lengths = {j: np.linalg.norm(rows, axis=1) for j, rows in self.steps.items()}
        # The inequalities that held the last solution, and their columns. The next starts there.
        self._active = np.zeros((0, design.size)), np.zeros(0)

    def _broken(self, j: int, coef: Array) -> Array:
        """The column's inequalities that are broken more than those of the steps beside them."""
        rises, corners = self.steps[j] @ coef, []
        for part, own, other in self.pairs[j]:
            values = (own * coef[part]) @ other
            corners.append(values.argmin(axis=1))
            rises += values.min(axis=1)
        # The steps differ in length.
        rises = np.where(self._lengths[j] > 1e-12, rises / (self._lengths[j] + 1e-300), np.inf)
        padded = np.pad(rises, 1, constant_values=np.inf)
        chosen = np.flatnonzero((rises < 0) & (rises <= padded[:-2]) & (rises < padded[2:]))
        rows = self.steps[j][chosen]
        for (part, own, other), corner in zip(self.pairs[j], corners, strict=True):
            rows[:, part] = own[chosen] * other[:, corner[chosen]].T
        return rows

    def project(self, coef: Array, root: Array) -> Projection:
        """The least change that meets them, for coefficients with the covariance root'root."""
        (cuts, owners), change = self._active, 0 * coef
        whitened, sizes = root @ cuts.T, np.zeros(len(cuts))
        for _ in range(200):
            if len(cuts):
                sizes = _least_distance(whitened, _MARGIN - cuts @ coef)
                change, active = root.T @ (whitened @ sizes), sizes > 0
                cuts, owners, whitened = cuts[active], owners[active], whitened[:, active]
                sizes = sizes[active]
            new = {j: self._broken(j, coef + change) for j in self.steps}
            if not len(rows := np.vstack(list(new.values()))):
                break
            cuts, whitened = np.vstack([cuts, rows]), np.hstack([whitened, root @ rows.T])
            owners = np.concatenate([owners, *(np.full(len(x), j) for j, x in new.items())])
            sizes = np.append(sizes, np.zeros(len(rows)))
        self._active = cuts, owners
        shares = sizes * (cuts @ change)
        return Projection(change, {j: float(shares[owners == j].sum()) for j in self.steps})


def direction(axis: Axis) -> int:
    return axis.direction if isinstance(axis, NumericAxis) else 0
