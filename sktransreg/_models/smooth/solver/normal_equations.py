"""The sums from which a weighted least-squares fit follows.

With B the basis (a row for each function), W the rows' weights, G the indicators of their groups
and z a target, they are BWB' and GWB' for the basis, and BWz, GWz and z'Wz for the target. Sums
over blocks of rows add up.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ...._utils.numerics import Array, blocks

_BLOCK_ROWS = 4096
# In single precision the diagonal is raised by this share, so that rounding cannot make the matrix
# indefinite.
_SINGLE_PRECISION_JITTER = 3e-6


def indicators(groups: Array, values: Array, n_groups: int) -> sparse.csc_array:
    """A row for each group, which holds its members' values. A new group has no row."""
    entries = (values * (groups >= 0), groups.clip(0), np.arange(len(groups) + 1))
    return sparse.csc_array(entries, (n_groups, len(groups)))


@dataclass
class Gram:
    """BWB' and GWB'. The first function of the basis is the constant."""

    products: Array
    group_sums: Array

    @classmethod
    def of(cls, basis: Array, weights: Array, groups: Array | None, n_groups: int) -> "Gram":
        """`basis` has shape (n_functions, n_rows)."""
        size = len(basis)
        roots = np.sqrt(weights).astype(basis.dtype)
        products = np.zeros((size, size))
        for rows in blocks(len(weights), cells=_BLOCK_ROWS):
            block = basis[:, rows] * roots[rows]
            products += block @ block.T
        if basis.dtype == np.float32:
            products[np.arange(1, size), np.arange(1, size)] *= 1 + _SINGLE_PRECISION_JITTER

        group_sums = np.zeros((n_groups, size))
        if groups is not None:
            known_groups = groups.clip(0)
            known_weights = weights * (groups >= 0)
            for sums, function in zip(group_sums.T, basis, strict=True):
                sums[:] = np.bincount(known_groups, known_weights * function, n_groups)
        return cls(products, group_sums)

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.products + other.products, self.group_sums + other.group_sums)

    @property
    def group_sizes(self) -> Array:
        """Each group's total weight."""
        return self.group_sums[:, 0]

    def covariance(self) -> Array:
        """The weighted covariance of the functions over the rows."""
        moments = self.products / self.products[0, 0]
        return moments - np.outer(moments[0], moments[0])


@dataclass
class Target:
    """BWz, GWz and z'Wz."""

    products: Array
    group_sums: Array
    squares: Array

    @classmethod
    def of(
        cls, basis: Array, z: Array, weights: Array, groups: Array | None, n_groups: int
    ) -> "Target":
        """`z` is one target, or has one in each column."""
        weighted = (z.T * weights).T
        if groups is None:
            group_sums = np.zeros((0, *z.shape[1:]))
        else:
            group_sums = indicators(groups, weights, n_groups) @ z
        products = basis @ weighted.astype(basis.dtype)
        return cls(products.astype(float), group_sums, (weighted * z).sum(axis=0))

    def __add__(self, other: "Target") -> "Target":
        return Target(
            self.products + other.products,
            self.group_sums + other.group_sums,
            self.squares + other.squares,
        )
