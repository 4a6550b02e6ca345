"""Stage two: the pinball loss of each λ's fitted quantiles, on the scale of y."""

from dataclasses import dataclass

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import Array, blocks, quiet, weighted_quantile
from ..._utils.parallel import Workers
from ...families._working import WorkingFamily
from ..model import Model

EPSILON = 1e-8


@dataclass(frozen=True)
class Losses:
    """One entry for each λ."""

    loss: Array
    # How many admissible rows had a fitted quantile beyond the range, and were moved just inside.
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


def _ranges(family: WorkingFamily, grid: Array) -> Array:
    """The two ends of h's range, a row for each λ."""
    return family.table(np.array(family.domain, dtype=float), grid)[0]


def admissible_rows(
    basis: Array, family: WorkingFamily, grid: Array, coefs: Array, rule: str
) -> Array:
    """The rows that are inside the range at the grid's ends, at all its points, or just all."""
    admissible, used = np.ones(len(basis), dtype=bool), [0, -1] if rule == "bounds" else slice(None)
    ranges, coefs = _ranges(family, grid[used]), coefs[used]
    if rule != "all" and np.isfinite(ranges).any():
        for rows, points in _tiles(len(basis), len(coefs)):
            fitted, (low, high) = coefs[points] @ basis[rows].T, ranges[points].T[:, :, None]
            admissible[rows] &= ((fitted > low) & (fitted < high)).all(axis=0)
    return admissible


@quiet
def stage_two(
    model: Model,
    sample: Sample,
    admissible: Array,
    quantile: float,
    grid: Array,
    coefs: Array,
    workers: Workers,
) -> tuple[Losses, Array]:
    """The losses, and their excess over that of a constant, in units of their rounding error.

    An outlier's size cancels in the excess, so it cannot drown the differences between the λ.
    """
    family, y, basis = model.family, sample.y[admissible], sample.rows.basis
    shares, central = sample.weights / sample.weights.sum(), family.central_lambda(model.bounds)
    middle = weighted_quantile(sample.y, shares * len(shares), np.array([len(shares) // 2 + 1]))[0]
    # For Box-Cox this puts 1 + λx'β at ε, with y over its geometric mean.
    typical = family.backward(np.array([shares @ family.forward(sample.y, central)]), central)
    ranges = _ranges(family, grid)
    inner = np.where(
        np.isinf(ranges), ranges, ranges + EPSILON * (family.table(typical, grid)[0] - ranges)
    )
    arguments = (
        family,
        basis[admissible],
        y,
        shares[admissible],
        basis[~admissible],
        quantile,
        middle,
    )
    tasks = [
        (*arguments, grid[part], coefs[part], ranges[part], inner[part])
        for part in blocks(len(grid), cells=max(48, 8_000_000 // len(shares)))
    ]
    excess, size, floored, infinite = np.hstack(workers.map("stage two", _losses, tasks))
    base = shares[admissible] @ np.maximum(quantile * (y - middle), (quantile - 1) * (y - middle))
    spread = max(
        np.median(np.abs(sample.y - middle)), np.nan_to_num(size[excess.argmin()], posinf=0)
    )
    noise = 1e-11 * spread + 1e-13 * abs(middle) or 1e-300
    return Losses(np.maximum(base + excess, 0.0), floored.astype(int), infinite > 0), excess / noise


@quiet
def _losses(
    family: WorkingFamily,
    basis: Array,
    y: Array,
    shares: Array,
    dropped: Array,
    quantile: float,
    middle: float,
    grid: Array,
    coefs: Array,
    ranges: Array,
    inner: Array,
) -> Array:
    # A cluster can deliver unaligned arrays, which NumPy would sum in another order.
    basis, shares = (np.require(array, requirements="A") for array in (basis, shares))
    above, total, floored = np.zeros((3, len(grid)))
    infinite, open_ends = np.zeros(len(grid), dtype=bool), np.isinf(family.domain)
    cut, baseline = np.isfinite(ranges), np.maximum(y, middle)

    def beyond(work: Array, points: slice) -> bool:
        """Note any infinite quantile, and say if any row is near or past an end."""
        found = False
        for side, (sign, extreme) in enumerate(((-1, np.min), (1, np.max))):
            if cut[points, side].any():
                furthest = sign * extreme(work, axis=1)
                infinite[points] |= open_ends[side] & (furthest >= sign * ranges[points, side])
                found |= (furthest > sign * inner[points, side]).any()
        return found

    for rows, points in _tiles(len(basis), len(grid)):
        work = coefs[points] @ basis[rows].T
        if beyond(work, points):
            low, high = inner[points].T[:, :, None]
            floored[points] += ((work < low) | (work > high)).sum(axis=1)
            np.clip(work, low, high, out=work)
        # The pinball loss is max(ŷ, y) - τŷ, less a term in y alone.
        work = family.backward_table(work, grid[points])
        total[points] += work @ shares[rows]
        np.maximum(work, y[rows], out=work)
        work -= baseline[rows]
        above[points] += work @ shares[rows]
    for rows, points in _tiles(len(dropped), len(grid)):
        if (cut[points] & open_ends).any():
            beyond(coefs[points] @ dropped[rows].T, points)
    moved = total - middle * shares.sum()
    excess = above - quantile * moved
    return np.array(
        [
            np.where(np.isnan(excess), np.inf, excess),
            np.abs(above) + np.abs(moved),
            floored,
            infinite,
        ]
    )
