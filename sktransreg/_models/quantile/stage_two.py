"""Stage two: the pinball loss of each λ's fitted quantiles, on the scale of y."""

from dataclasses import dataclass

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import Array, blocks, quiet
from ..._utils.parallel import Workers
from ...families._kernels import power_inverse

EPSILON = 1e-8


@dataclass(frozen=True)
class Losses:
    """One entry for each λ."""

    loss: Array
    # How many admissible rows had their base, 1 + λx'β, raised to ε.
    floored: Array
    # Whether some row's fitted quantile is infinite.
    infinite: Array


def _tiles(n: int, size: int) -> list[tuple[slice, slice]]:
    """Blocks of rows and of λ that together stay in the cache."""
    return [
        (rows, points)
        for rows in blocks(n, cells=2048)
        for points in blocks(size, min(n, 2048), cells=1 << 15)
    ]


def admissible_rows(basis: Array, grid: Array, coefs: Array, rule: str) -> Array:
    """The rows whose base is positive at the grid's ends, at all its points, or just all rows."""
    admissible = np.ones(len(basis), dtype=bool)
    if rule != "all":
        slopes = (grid[:, None] * coefs)[[0, -1] if rule == "bounds" else slice(None)]
        for rows, points in _tiles(len(basis), len(slopes)):
            admissible[rows] &= (slopes[points] @ basis[rows].T).min(axis=0) > -1
    return admissible


def stage_two(
    sample: Sample,
    log_y: Array,
    admissible: Array,
    quantile: float,
    grid: Array,
    coefs: Array,
    workers: Workers,
) -> Losses:
    """`log_y` is the log of y in the working units, in which `coefs` are too."""
    kept, dropped = sample.rows.basis[admissible], sample.rows.basis[~admissible]
    shares = sample.weights / sample.weights.sum()
    arguments = (
        kept,
        np.exp(log_y[admissible]),
        shares[admissible],
        dropped,
        quantile,
        shares @ log_y,
    )
    tasks = [
        (*arguments, grid[part], coefs[part])
        for part in blocks(len(grid), cells=max(48, 8_000_000 // len(log_y)))
    ]
    loss, floored, infinite = np.hstack(workers.map("stage two", _losses, tasks))
    unit = sample.y[0] / np.exp(log_y[0])
    return Losses(unit * loss, floored.astype(int), infinite > 0)


@quiet
def _losses(
    basis: Array,
    y: Array,
    shares: Array,
    dropped: Array,
    quantile: float,
    log_mean: float,
    grid: Array,
    coefs: Array,
) -> Array:
    # A cluster can deliver unaligned arrays, which NumPy would sum in another order.
    basis, shares = (np.require(array, requirements="A") for array in (basis, shares))
    loss, floored, lowest = np.zeros(len(grid)), np.zeros(len(grid)), np.ones(len(grid))
    slopes = grid[:, None] * coefs
    floors = EPSILON * np.exp(grid * log_mean)  # ε applies to y over its geometric mean.
    small = np.abs(grid) < 1e-3
    for rows, points in _tiles(len(basis), len(grid)):
        work = slopes[points] @ basis[rows].T
        work += 1.0
        least = work.min(axis=1)
        lowest[points] = np.minimum(lowest[points], least)
        if (least < floors[points]).any():
            floored[points] += (work < floors[points, None]).sum(axis=1)
            np.maximum(work, floors[points, None], out=work)
        np.log(work, out=work)
        work *= (1 / np.log(2) / grid[points])[:, None]
        for i in np.flatnonzero(small[points] & (least > 0.5)):  # 1 + λx'β has lost digits.
            center = basis[rows] @ coefs[points][i]
            work[i] = power_inverse(center, grid[points][i]) / np.log(2)
        np.exp2(work, out=work)  # It is faster than exp.
        work -= y[rows]
        # The pinball loss is τ(y - ŷ) + max(ŷ - y, 0).
        loss[points] -= quantile * (work @ shares[rows])
        loss[points] += np.maximum(work, 0.0, out=work) @ shares[rows]
    for rows, points in _tiles(len(dropped), int((grid < 0).sum())):
        least = 1 + (slopes[points] @ dropped[rows].T).min(axis=1)
        lowest[points] = np.minimum(lowest[points], least)
    return np.array([np.where(np.isnan(loss), np.inf, loss), floored, (grid < 0) & (lowest <= 0)])
