"""The functions of a numeric column, tabulated over its position u in [0, 1].

A curve is  f(u) = Σₖ βₖ bₖ(u),  with the functions bₖ ordered from smooth to rough. Each bₖ has a
mean square of 1, and is linear between the points of a grid.

- For a spline, bₖ is the k-th eigenfunction of the penalty ∫ f''(u)² du, whose eigenvalue dₖ gives
  βₖ the prior variance 1/dₖ (Demmler and Reinsch, 1975). b₀ is the straight line.
- For a cycle, the bₖ are √2 cos(2πku) and √2 sin(2πku) in turn.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eig_banded

from ...._utils.numerics import Array

# The grid has this many steps, two for each half-wave of the roughest function. Stored fits depend
# on both numbers.
_GRID_STEPS = 384
MAX_FUNCTIONS = 192


class SplineTable(NamedTuple):
    # Shape (MAX_FUNCTIONS, grid points).
    values: Array
    # The eigenvalues dₖ, over that of the first curved function.
    roughness: Array


@cache
def spline_table() -> SplineTable:
    """The eigenfunctions of the penalty on second differences, without the constant."""
    differences = np.diff(np.eye(_GRID_STEPS + 1), 2, axis=0)
    penalty = differences.T @ differences
    bands = np.array([np.append(penalty.diagonal(k), np.zeros(k)) for k in range(3)])
    eigenvalues, eigenvectors = eig_banded(bands, lower=True)
    roughness = eigenvalues[1 : MAX_FUNCTIONS + 1]
    values = eigenvectors.T[1 : MAX_FUNCTIONS + 1].copy()
    values *= np.sign(values[:, -1:]) * np.sqrt(_GRID_STEPS + 1)
    # The constant and the line share the eigenvalue 0, so the solver returns any mix of them.
    values[0] = np.linspace(-1, 1, _GRID_STEPS + 1) * np.sqrt(3)
    roughness[0] = roughness[1]
    return SplineTable(values, roughness / roughness[1])


@cache
def fourier_table() -> Array:
    """The cosines and sines, with shape (MAX_FUNCTIONS, grid points)."""
    order = np.arange(MAX_FUNCTIONS)
    angles = 2 * np.pi * np.outer(order // 2 + 1, np.linspace(0, 1, _GRID_STEPS + 1))
    phases = np.pi / 2 * (order % 2)
    return np.sqrt(2) * np.cos(angles - phases[:, None])


def on_grid(position: Array) -> tuple[Array, Array]:
    """The step of the grid that holds each position, and the fraction of it that lies below."""
    step = np.minimum((position * _GRID_STEPS).astype(np.intp), _GRID_STEPS - 1)
    return step, position * _GRID_STEPS - step


def interpolated(table: Array, position: Array) -> Array:
    """The tabulated functions at these positions, with shape (n_functions, n_positions)."""
    step, fraction = on_grid(position)
    values = np.diff(table).take(step, axis=1)
    values *= fraction.astype(table.dtype)
    values += table.take(step, axis=1)
    return values
