"""What a term is. A term adds  f(x) = Σₖ βₖ bₖ(x)  to a predictor, and says how large β may be.

The penalty is given as its inverse, the prior variance of each coefficient:

    Var βₖ = σ² Σ_c τ_c v_ck

The term supplies the shape v_c of each component c, and the solver estimates its size τ_c.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ...._utils.numerics import Array
from .axes import Axis

# A missing value's key is this far from the median's. It exceeds any position, so that it cannot
# be another value's key. Stored fits depend on it.
_MISSING_KEY = 1.7


class Component(NamedTuple):
    # Such as "line" or "curve". The sizes τ of the components of one kind share a hyperprior.
    kind: str
    # v_c, with a value for each of the term's functions.
    variances: Array


class Points:
    """Some rows of X on the axes. It keeps what several terms need, so that it is computed once."""

    # The basis of the constant and the main effects, which the design sets when it has built them.
    additive_basis: Array

    def __init__(self, axes: tuple[Axis, ...], X: Array, dtype: Any = float) -> None:
        self.axes = axes
        self.X = X
        self.dtype = dtype
        self._positions: dict[int, Array] = {}
        self._first_functions: dict[int, Array] = {}

    def position(self, j: int) -> Array:
        if j not in self._positions:
            self._positions[j] = self.axes[j].position(self.X[:, j])
        return self._positions[j]

    def functions(self, j: int, start: int, stop: int) -> Array:
        return self.axes[j].functions(self.position(j), start, stop, self.dtype)

    def margin(self, j: int, size: int) -> Array:
        """Column j's first `size` functions, and then the indicator of any missing values."""
        axis = self.axes[j]
        size = min(size, max(axis.size, 0))
        if j not in self._first_functions or len(self._first_functions[j]) < size:
            self._first_functions[j] = self.functions(j, 0, size)
        functions = self._first_functions[j][:size]
        if axis.has_missing:
            return np.vstack([functions, np.isnan(self.X[:, j])])
        return functions

    def key(self, j: int) -> Array:
        """The position in column j, moved for values that share one only for lack of data."""
        x = self.X[:, j]
        return self.position(j) + self.axes[j].distance(x) + _MISSING_KEY * np.isnan(x)

    def keys(self, columns: Sequence[int]) -> Array:
        """One number for each row, which differs wherever the rows differ in these columns."""
        keys = np.zeros(len(self.X))
        for rank, j in enumerate(columns):
            keys += self.key(j) * key_factor(rank)
        return keys


def key_factor(rank: int) -> float:
    """Irrational, so that different rows do not add up to one key. Stored fits depend on it."""
    return np.sqrt(1 + np.pi * rank)


class Term(Protocol):
    @property
    def columns(self) -> tuple[int, ...]:
        """The columns that the term is a function of."""

    def basis(self, points: Points) -> Array:
        """The functions bₖ at some rows, with shape (n_functions, n_rows)."""

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        """The components of the prior variance."""
