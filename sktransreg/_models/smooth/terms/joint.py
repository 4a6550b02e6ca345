"""The terms in several columns: the interaction of a pair, and a kernel in any number.

    pair      Σₖ βₖ (b_{i(k)}(u₁) - mean) (b_{j(k)}(u₂) - mean)       a sparse tensor product
    kernel    β' L⁻¹ (r(x) - P a(x)),    r_c(x) = (1 + d) exp(-d),    d = |E a(x) - centre_c|

In the kernel, a(x) is the basis of the main effects, E maps it to the space in which distances
are measured, and LL' holds the correlations r between the centres. With β ~ N(0, τσ²I) this is a
Matérn process of order 3/2, known through its values at the centres. P a(x) is the regression of
r(x) on the main effects, so that the kernel holds only what those leave.
"""

from dataclasses import dataclass

import numpy as np

from ...._utils.numerics import Array, blocks
from .axes import Axis
from .term import Component, Points

# A block of correlations with so many cells stays in the processor's cache.
_CACHE_CELLS = 1 << 15


@dataclass(frozen=True)
class Interaction:
    columns: tuple[int, ...]
    # For each of the two columns: the number of its functions that are used, and their means.
    sizes: tuple[int, ...]
    means: tuple[Array, ...]
    # i(k) and j(k), with shape (2, n_products).
    index: Array
    # The shape of the products' prior variances.
    variances: Array

    def factors(self, points: Points, side: int) -> Array:
        """One column's centred function in each product, with shape (n_products, n_rows)."""
        margin = points.margin(self.columns[side], self.sizes[side])
        centred = margin - self.means[side][:, None].astype(points.dtype)
        return centred.take(self.index[side], axis=0)

    def basis(self, points: Points) -> Array:
        products = self.factors(points, 0)
        products *= self.factors(points, 1)
        return products

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [Component("interaction", self.variances)]


@dataclass(frozen=True)
class Kernel:
    columns: tuple[int, ...]
    # Each column's share of the mean squared distance.
    shares: Array
    # E, the centres with shape (n_dimensions, n_centres), and L⁻¹.
    embedding: Array
    centres: Array
    whitening: Array
    # P, with shape (n_centres, n_additive_functions). The spread's kernel has none.
    projection: Array | None = None

    def correlations(self, points: Points) -> Array:
        """r(x), with shape (n_centres, n_rows)."""
        return matern(self.centres, self.embedding.astype(points.dtype) @ points.additive_basis)

    def basis(self, points: Points) -> Array:
        functions = self.correlations(points)
        if self.projection is not None:
            functions -= self.projection.astype(points.dtype) @ points.additive_basis
        return self.whitening.astype(points.dtype) @ functions

    def penalty(self, axes: tuple[Axis, ...]) -> list[Component]:
        return [Component("kernel", np.ones(len(self.whitening)))]


def matern(first: Array, second: Array) -> Array:
    """(1 + d) exp(-d), for the distance d from each column of `first` to each of `second`."""
    first = first.astype(second.dtype)
    first_squares = np.square(first).sum(axis=0)
    second_squares = np.square(second).sum(axis=0)
    result = (-2 * first.T) @ second
    for rows in blocks(len(result), second.shape[1], _CACHE_CELLS):
        # Each step overwrites the block: first with d², then d, and last the correlation.
        block = result[rows]
        block += first_squares[rows, None]
        block += second_squares
        np.maximum(block, 0, out=block)
        np.sqrt(block, out=block)
        decay = np.exp(-block)
        block += 1
        block *= decay
    return result
