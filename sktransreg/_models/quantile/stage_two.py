"""Stage two: the pinball loss of each λ's fitted quantiles, on the scale of y."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import Array, blocks, quiet, weighted_quantile
from ..._utils.parallel import Workers
from ...families._working import WorkingFamily
from ..model import Model

EPSILON = 1e-8
_FEW_ROWS = 3000
# Single precision loses digits this near to λ = 0, and to an end of the range.
_SMALL_LAMBDA, _NEAR_END = 0.04, 0.01


@dataclass(frozen=True)
class Losses:
    """One entry for each λ."""

    loss: Array
    # How many admissible rows had a fitted quantile beyond the range, and were moved just inside.
    floored: Array
    # Whether some row's fitted quantile is infinite.
    infinite: Array


def _tiles(n: int, size: int, cells: int = 1 << 18) -> list[tuple[slice, slice]]:
    """Blocks of rows and of λ: within the cache, but so large that threads seldom wait."""
    return [
        (rows, points)
        for rows in blocks(n, cells=8192)
        for points in blocks(size, min(n, 8192), cells)
    ]


def _ranges(family: WorkingFamily, grid: Array) -> Array:
    """The two ends of h's range, a row for each λ."""
    return family.table(np.array(family.domain, dtype=float), grid)[0]


def admissible_rows(
    basis: Array, family: WorkingFamily, grid: Array, coefs: Array, rule: str
) -> Array:
    """The rows that are inside the range at the grid's ends, at all its points, or just all."""
    admissible = np.ones(len(basis), dtype=bool)
    used = [0, -1] if rule == "bounds" else slice(None)
    ranges = _ranges(family, grid[used])
    coefs = coefs[used]
    if rule != "all" and np.isfinite(ranges).any():
        for rows, points in _tiles(len(basis), len(coefs)):
            fitted = coefs[points] @ basis[rows].T
            low, high = ranges[points].T[:, :, None]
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
    shares = sample.weights / sample.weights.sum()
    central = family.central_lambda(model.bounds)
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
    base = shares[admissible] @ np.maximum(quantile * (y - middle), (quantile - 1) * (y - middle))
    spread = np.median(np.abs(sample.y - middle))
    reach = middle - family.domain[0]

    def losses(points: Array, single: bool) -> Array:
        tasks = [
            (*arguments, *(x[points[part]] for x in (grid, coefs, ranges, inner)), single)
            for part in blocks(len(points), cells=max(88, 10_000_000 // len(shares)))
        ]
        return np.hstack(workers.map("stage two", _losses, tasks, threads=True))

    # Single precision is several times as fast, and over many rows its errors average out. Every
    # λ that it leaves in doubt is then taken again.
    single = family.single_precision and len(y) > _FEW_ROWS and len(grid) > 40
    single = single and 1e-10 < 0.02 * reach < spread and np.abs(y).max(initial=0.0) < 1e20
    found = losses(np.arange(len(grid)), single)
    if single:
        eligible = np.where((found[3] > 0) & (found[3] == 0).any(), np.inf, found[0])
        doubtful = np.flatnonzero(~(eligible > eligible.min() + 1e-6 * (reach + found[1])))
        found[:, doubtful] = losses(doubtful, False)
    excess, size, floored, infinite = found
    spread = max(spread, np.nan_to_num(size[excess.argmin()], posinf=0))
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
    single: bool,
) -> Array:
    # A cluster can deliver unaligned arrays, which NumPy would sum in another order.
    basis, shares = (np.require(array, requirements="A") for array in (basis, shares))
    above, total, floored = np.zeros((3, len(grid)))
    infinite = np.zeros(len(grid), dtype=bool)
    open_ends = np.isinf(family.domain)
    cut = np.isfinite(ranges)
    baseline = np.maximum(y, middle)

    def beyond(work: Array, points: Any) -> bool:
        """Note any infinite quantile, and say if any row is near or past an end."""
        found = False
        for side, (sign, extreme) in enumerate(((-1, np.min), (1, np.max))):
            if cut[points, side].any():
                furthest = sign * extreme(work, axis=1)
                infinite[points] |= open_ends[side] & (furthest >= sign * ranges[points, side])
                found |= (furthest > sign * inner[points, side]).any()
        return found

    def add(work: Array, points: Any, y: Array, baseline: Array, shares: Array) -> None:
        """The pinball loss is max(ŷ, y) - τŷ, less a term in y alone."""
        total[points] += work @ shares
        np.maximum(work, y, out=work)
        work -= baseline
        above[points] += work @ shares

    quick = (np.abs(grid) > _SMALL_LAMBDA) & single
    for rows, part in _tiles(len(basis), int(np.sum(~quick))):
        points = np.flatnonzero(~quick)[part]
        work = coefs[points] @ basis[rows].T
        if beyond(work, points):
            low, high = inner[points].T[:, :, None]
            floored[points] += ((work < low) | (work > high)).sum(axis=1)
            np.clip(work, low, high, out=work)
        add(
            family.backward_table(work, grid[points]), points, y[rows], baseline[rows], shares[rows]
        )

    safe = (ranges + _NEAR_END / EPSILON * np.nan_to_num(inner - ranges)).astype(np.float32)
    short = [x.astype(np.float32) for x in (basis.T, y, baseline, shares)] if single else []
    chosen = np.flatnonzero(quick)
    for rows, part in _tiles(len(basis), len(chosen), cells=1 << 19):
        points, own = chosen[part], short[3][rows]
        work = coefs[points].astype(np.float32) @ short[0][:, rows]
        low, high = safe[points].T
        if (np.isfinite(low).any() and (work.min(axis=1) < low).any()) or (
            np.isfinite(high).any() and (work.max(axis=1) > high).any()
        ):
            odd = np.flatnonzero(((work < low[:, None]) | (work > high[:, None])).any(axis=0))
            exact = coefs[points] @ basis[rows][odd].T
            beyond(exact, points)
            floored[points] += ((exact < inner[points, :1]) | (exact > inner[points, 1:])).sum(1)
            exact = family.backward_table(exact.clip(*inner[points].T[:, :, None]), grid[points])
            add(exact, points, y[rows][odd], baseline[rows][odd], shares[rows][odd])
            own = own.copy()
            work[:, odd] = own[odd] = 0.0
        work = family.backward_table(work, grid[points].astype(np.float32))
        add(work, points, short[1][rows], short[2][rows], own)
    for rows, part in _tiles(len(dropped), len(grid)):
        if (cut[part] & open_ends).any():
            beyond(coefs[part] @ dropped[rows].T, part)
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
