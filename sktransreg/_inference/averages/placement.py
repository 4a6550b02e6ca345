"""How the rows that a question averages over stand to the training rows.

They are the training rows only as a whole: in any order, and apart from the columns that the
question sets. A row that merely equals a training row is a new row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._data.training import Training
from ..._utils.limits import MAX_DENSE_CELLS, require_within
from ..._utils.numerics import Array

# The multiplier of Knuth's multiplicative hash.
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)


def cells_of(first: Array, second: Array, columns: Sequence[int]) -> tuple[Array, Array]:
    """A number for each row of two matrices. Rows that agree in these columns share it."""
    hashes = np.zeros(len(first) + len(second), np.uint64)
    for j in columns:
        values = np.concatenate([first[:, j], second[:, j]]) + 0.0  # This turns -0 into 0.
        values[np.isnan(values)] = np.nan
        hashes = (hashes ^ values.view(np.uint64)) * _GOLDEN_RATIO
        hashes ^= hashes >> np.uint64(32)
    cells = np.unique(hashes, return_inverse=True)[1]
    return cells[: len(first)], cells[len(first) :]


def differences(first: Array, second: Array) -> Array:
    """Where two arrays differ, with a missing value equal to another."""
    return (first != second) & ~(np.isnan(first) & np.isnan(second))


def changed_columns(after: Array, before: Array) -> list[int]:
    return np.flatnonzero(differences(after, before).any(axis=0)).tolist()


def constant_columns(X: Array) -> list[int]:
    return np.flatnonzero(~differences(X, X[:1]).any(axis=0)).tolist()


@dataclass(frozen=True)
class Matching:
    """The cells of equal rows, among the rows that are asked about and the training rows."""

    asked: Array
    training: Array
    training_weights: Array

    @cached_property
    def n_cells(self) -> int:
        return int(max(self.asked.max(), self.training.max())) + 1

    @cached_property
    def _cell_weights(self) -> Array:
        return np.bincount(self.training, self.training_weights, self.n_cells)

    def on_cells(self, weights: sparse.csr_array) -> sparse.csr_array:
        """Each row of weights on the asked rows, summed in each cell."""
        rows = np.arange(len(self.asked))
        members = sparse.csr_array(
            (np.ones(len(rows)), (rows, self.asked)), (len(rows), self.n_cells)
        )
        return sparse.csr_array(weights @ members)

    def on_training_rows(self, weights: sparse.csr_array) -> sparse.csr_array:
        """The same weights, spread evenly over each cell's training observations."""
        on_cells = self.on_cells(weights)
        rows = np.arange(len(self.training))
        n_entries = np.bincount(self.training, minlength=self.n_cells)[on_cells.indices].sum()
        what = "The number of training rows that the groups share, summed over the groups,"
        require_within(n_entries, MAX_DENSE_CELLS, what, "Make the labels of by a column of X.")
        entries = 1 / self._cell_weights[self.training], (self.training, rows)
        return sparse.csr_array(on_cells @ sparse.csr_array(entries, (self.n_cells, len(rows))))

    def is_proportional(self, weights: Array) -> bool:
        """Whether these weights of the asked rows are the training rows' own, times one factor.

        They may be 0 outside a subgroup.
        """
        totals = np.bincount(self.asked, weights, self.n_cells)
        if not (self.covers_training_rows() and self._cell_weights[totals > 0].all()):
            return False
        factors = totals[totals > 0] / self._cell_weights[totals > 0]
        return bool(np.ptp(factors) <= 1e-6 * factors[0])

    def covers_training_rows(self) -> bool:
        return bool(np.bincount(self.asked, minlength=self.n_cells)[self.training].all())

    def has_same_cells(self) -> bool:
        return self.covers_training_rows() and bool(self._cell_weights.all())


@dataclass(frozen=True)
class Placement:
    # None for new rows.
    matching: Matching | None = None
    # Whether these are the training rows of a weighted fit, but with other weights.
    reweighted: bool = False


def place(rows: Training, n_rows: int | None, sides: Sequence[Array], weights: Array) -> Placement:
    """`sides` has the asked rows, or two versions of them, and `weights` their weights.

    `n_rows` is the number of rows in a weighted fit, and None in one without weights.
    """
    if len(weights) < len(rows.X):
        return Placement()
    changed = changed_columns(sides[0], sides[-1])
    constant = constant_columns(sides[-1])
    # Each side as it is, then without the constant columns, and last without the changed ones too.
    attempts = [
        (-1, ()),
        (0, ()),
        (-1, tuple(constant)),
        (-1, tuple(sorted({*constant, *changed}))),
    ]
    for side, skipped in dict.fromkeys((side % len(sides), skipped) for side, skipped in attempts):
        X = sides[side]
        kept = [j for j in range(X.shape[1]) if j not in skipped]
        matching = Matching(*cells_of(X, rows.X, kept), rows.weights)
        # Rows that differ only in a skipped column would match whatever their values there.
        if skipped != () and skipped != tuple(constant) and 2 * matching.n_cells <= len(rows.X):
            continue
        if matching.is_proportional(weights):
            return Placement(matching)
        if n_rows is None and matching.is_proportional(np.ones(len(X))):
            return Placement(matching)
        if len(X) == n_rows and matching.has_same_cells():
            return Placement(matching, reweighted=True)
    return Placement()
