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

    def _worst(self, j: int, coef: Array) -> Array:
        """For each step of the column, the inequality that is nearest to being broken."""
        rows = self.steps[j].copy()
        for part, own, other in self.pairs[j]:
            rows[:, part] = own * other[:, ((own * coef[part]) @ other).argmin(axis=1)].T
        return rows[np.abs(rows).max(axis=1) > 1e-12]

    def project(self, coef: Array, root: Array) -> Projection:
        """The least change that meets them, for coefficients with the covariance root'root."""
        cuts, owners, change, sizes = np.zeros((0, len(coef))), np.zeros(0), 0 * coef, np.zeros(0)
        whitened = cuts.T
        for _ in range(200):
            found = {j: self._worst(j, coef + change) for j in self.steps}
            rises = {j: rows @ (coef + change) for j, rows in found.items()}
            if all(x.min(initial=0.0) >= 0 for x in rises.values()):
                break
            active = sizes > 0
            cuts, owners, whitened = cuts[active], owners[active], whitened[:, active]
            for j, rows in found.items():
                broken = np.flatnonzero(rises[j] < _MARGIN / 2)
                broken = np.unique(np.append(broken[:: len(broken) // 20 + 1], rises[j].argmin()))
                cuts, owners = (
                    np.vstack([cuts, rows[broken]]),
                    np.append(owners, np.full(len(broken), j)),
                )
                whitened = np.hstack([whitened, root @ rows[broken].T])
            # Lawson and Hanson's least distance programming.
            lengths = np.linalg.norm(whitened, axis=0) + 1e-300
            needed = (_MARGIN - cuts @ coef) / lengths
            unit = np.abs(needed).max()
            matrix = np.vstack([whitened / lengths, needed / unit])
            sizes = nnls(
                matrix, np.eye(1, len(matrix), len(matrix) - 1)[0], maxiter=50 * len(cuts)
            )[0]
            sizes = unit * sizes / (1 - matrix[-1] @ sizes) / lengths
            change = root.T @ (whitened @ sizes)
        shares = sizes * (cuts @ change)
        return Projection(change, {j: float(shares[owners == j].sum()) for j in self.steps})


def direction(axis: Axis) -> int:
    return axis.direction if isinstance(axis, NumericAxis) else 0
