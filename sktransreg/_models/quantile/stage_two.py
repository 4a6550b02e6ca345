"""Stage two: the pinball loss of each λ's fitted quantiles, on the scale of y."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import Array, blocks, quiet, weighted_quantile
from ..._utils.parallel import Workers
from ...families._working import WorkingFamily
from ..model import Model

# A fitted quantile beyond the range of h is moved inside, by this share of the distance from that
# end to a typical h. For Box-Cox this puts 1 + λx'β at ε, with y over its geometric mean.
EPSILON = 1e-8

# Single precision is used with more rows, and more values of λ, than these.
_FEW_ROWS = 3000
_FEW_LAMBDAS = 40
# It loses digits this near to λ = 0, and to an end of the range (as a share, like `EPSILON`).
_SMALL_LAMBDA = 0.04
_NEAR_END = 0.01
# It also does if y's spread is below this share of its median's distance from the domain's end.
_MIN_RELATIVE_SPREAD = 0.02


@dataclass(frozen=True)
class Losses:
    """One entry for each λ."""

    loss: Array
    # How many admissible rows had a fitted quantile beyond the range, and were moved just inside.
    floored: Array
    # Whether some row's fitted quantile is infinite.
    infinite: Array


class _Problem(NamedTuple):
    """All that the loss depends on, apart from λ and its coefficients."""

    family: WorkingFamily
    quantile: float
    median: float
    # The admissible rows, and each one's share of the weight of all rows.
    basis: Array
    y: Array
    shares: Array
    inadmissible_basis: Array


class _Fits(NamedTuple):
    """Stage one's fits. The first axis of each array is λ."""

    lambdas: Array
    coefs: Array
    # The two ends of the range of h, and the two values just inside to which quantiles are moved.
    ranges: Array
    floors: Array

    def take(self, points: Array) -> "_Fits":
        return _Fits(*(field[points] for field in self))


def _tiles(n_rows: int, n_lambdas: int, cells: int = 1 << 18) -> list[tuple[slice, slice]]:
    """Blocks of rows and of λ: within the cache, but so large that threads seldom wait."""
    return [
        (rows, points)
        for rows in blocks(n_rows, cells=8192)
        for points in blocks(n_lambdas, min(n_rows, 8192), cells)
    ]


def _ranges(family: WorkingFamily, grid: Array) -> Array:
    """The two ends of h's range, a row for each λ."""
    return family.table(np.array(family.domain, dtype=float), grid)[0]


def admissible_rows(
    basis: Array, family: WorkingFamily, grid: Array, coefs: Array, rule: str
) -> Array:
    """A mask of the rows whose fitted quantile stays inside the range of h.

    The `rule` "bounds" tests the two ends of the grid, "grid" tests every λ, and "all" tests none.
    """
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
    """The losses, and each one's excess over the loss of y's median, in units of rounding error.

    An outlier's size cancels in the excess, so it cannot drown the differences between the λ.
    """
    family, y, basis = model.family, sample.y[admissible], sample.rows.basis
    shares = sample.weights / sample.weights.sum()
    n_rows = len(shares)
    (median,) = weighted_quantile(sample.y, shares * n_rows, np.array([n_rows // 2 + 1]))
    problem = _Problem(
        family, quantile, median, basis[admissible], y, shares[admissible], basis[~admissible]
    )
    ranges = _ranges(family, grid)
    fits = _Fits(grid, coefs, ranges, _floors(model, sample.y, shares, grid, ranges))

    def evaluate(points: Array, single_precision: bool) -> Array:
        parts = blocks(len(points), cells=max(88, 10_000_000 // n_rows))
        tasks = [(problem, fits.take(points[part]), single_precision) for part in parts]
        return np.hstack(workers.map("stage two", _losses, tasks, threads=True))

    # Single precision is several times as fast, and over many rows its errors average out.
    spread = np.median(np.abs(sample.y - median))
    to_domain_end = median - family.domain[0]
    single_precision = (
        family.single_precision
        and len(y) > _FEW_ROWS
        and len(grid) > _FEW_LAMBDAS
        and 1e-10 < _MIN_RELATIVE_SPREAD * to_domain_end < spread
        and np.abs(y).max(initial=0.0) < 1e20
    )
    results = evaluate(np.arange(len(grid)), single_precision)
    excess, term_sizes, n_floored, infinite = results  # Views, which see the update below.
    if single_precision:
        # Every λ that could be the best is evaluated again in double precision.
        eligible = np.where((infinite > 0) & (infinite == 0).any(), np.inf, excess)
        threshold = eligible.min() + 1e-6 * (to_domain_end + term_sizes)
        doubtful = np.flatnonzero(~(eligible > threshold))
        results[:, doubtful] = evaluate(doubtful, single_precision=False)

    residuals = y - median
    median_loss = problem.shares @ np.maximum(quantile * residuals, (quantile - 1) * residuals)
    losses = Losses(np.maximum(median_loss + excess, 0.0), n_floored.astype(int), infinite > 0)
    scale = max(spread, np.nan_to_num(term_sizes[excess.argmin()], posinf=0))
    rounding_error = 1e-11 * scale + 1e-13 * abs(median) or 1e-300
    return losses, excess / rounding_error


def _floors(model: Model, y: Array, shares: Array, grid: Array, ranges: Array) -> Array:
    """`ranges`, with each finite end moved inwards as `EPSILON` describes."""
    family = model.family
    central = family.central_lambda(model.bounds)
    typical_y = family.backward(np.array([shares @ family.forward(y, central)]), central)
    typical_h, _ = family.table(typical_y, grid)
    return np.where(np.isinf(ranges), ranges, ranges + EPSILON * (typical_h - ranges))


@quiet
def _losses(problem: _Problem, fits: _Fits, single_precision: bool) -> Array:
    """`_LossSums.results` for some values of λ."""
    sums = _LossSums(problem, fits)
    in_single = (np.abs(fits.lambdas) > _SMALL_LAMBDA) & single_precision
    sums.add_in_double_precision(np.flatnonzero(~in_single))
    if single_precision:
        sums.add_in_single_precision(np.flatnonzero(in_single))
    sums.check_inadmissible_rows()
    return sums.results()


class _LossSums:
    """The sums over rows that make up the loss at each λ, added a tile at a time.

    The pinball loss of ŷ is  max(ŷ, y) - τŷ,  less a term in y alone. So its excess over the loss
    of the median m is  max(ŷ, y) - max(m, y) - τ (ŷ - m).  Tiles have shape (n_lambdas, n_rows).
    """

    def __init__(self, problem: _Problem, fits: _Fits) -> None:
        self.problem, self.fits = problem, fits
        # A cluster can deliver unaligned arrays, which NumPy would sum in another order.
        self.basis = np.require(problem.basis, requirements="A")
        self.shares = np.require(problem.shares, requirements="A")
        self.baseline = np.maximum(problem.y, problem.median)
        self.range_is_bounded = np.isfinite(fits.ranges)
        self.domain_is_open = np.isinf(problem.family.domain)
        # The weighted sums of max(ŷ, y) - max(m, y), and of ŷ.
        self.sum_of_maxima = np.zeros(len(fits.lambdas))
        self.sum_of_quantiles = np.zeros(len(fits.lambdas))
        self.n_floored = np.zeros(len(fits.lambdas))
        self.infinite = np.zeros(len(fits.lambdas), dtype=bool)

    def _check_ends(self, fitted: Array, points: Any) -> bool:
        """Record any λ with an infinite quantile, and say whether any row is past a floor."""
        past_floor = False
        for side, (sign, extreme) in enumerate(((-1, np.min), (1, np.max))):
            if self.range_is_bounded[points, side].any():
                furthest = sign * extreme(fitted, axis=1)
                past_end = furthest >= sign * self.fits.ranges[points, side]
                self.infinite[points] |= self.domain_is_open[side] & past_end
                past_floor |= (furthest > sign * self.fits.floors[points, side]).any()
        return past_floor

    def _add(
        self, quantiles: Array, points: Array, y: Array, baseline: Array, shares: Array
    ) -> None:
        """Add a tile of quantiles on the scale of y, which is overwritten."""
        self.sum_of_quantiles[points] += quantiles @ shares
        maxima = np.maximum(quantiles, y, out=quantiles)
        maxima -= baseline
        self.sum_of_maxima[points] += maxima @ shares

    def _add_rows(self, points: Array, rows: slice | Array) -> None:
        """Add one tile in double precision, with any quantile past a floor moved onto it."""
        fitted = self.fits.coefs[points] @ self.basis[rows].T
        if self._check_ends(fitted, points):
            low, high = self.fits.floors[points].T[:, :, None]
            self.n_floored[points] += ((fitted < low) | (fitted > high)).sum(axis=1)
            np.clip(fitted, low, high, out=fitted)
        quantiles = self.problem.family.backward_table(fitted, self.fits.lambdas[points])
        self._add(quantiles, points, self.problem.y[rows], self.baseline[rows], self.shares[rows])

    def add_in_double_precision(self, positions: Array) -> None:
        for rows, part in _tiles(len(self.basis), len(positions)):
            self._add_rows(positions[part], rows)

    def add_in_single_precision(self, positions: Array) -> None:
        """Rows that come near an end of the range are still taken in double precision."""
        fits = self.fits
        clearance = _NEAR_END / EPSILON * np.nan_to_num(fits.floors - fits.ranges)
        safe_ranges = (fits.ranges + clearance).astype(np.float32)
        columns = self.basis.T.astype(np.float32)
        y = self.problem.y.astype(np.float32)
        baseline = self.baseline.astype(np.float32)
        shares = self.shares.astype(np.float32)
        for rows, part in _tiles(len(self.basis), len(positions), cells=1 << 19):
            points = positions[part]
            tile_shares = shares[rows]
            fitted = fits.coefs[points].astype(np.float32) @ columns[:, rows]
            low, high = safe_ranges[points].T
            too_low = np.isfinite(low).any() and (fitted.min(axis=1) < low).any()
            if too_low or (np.isfinite(high).any() and (fitted.max(axis=1) > high).any()):
                unsafe = (fitted < low[:, None]) | (fitted > high[:, None])
                near_end = np.flatnonzero(unsafe.any(axis=0))
                self._add_rows(points, rows.start + near_end)
                tile_shares = tile_shares.copy()
                tile_shares[near_end] = 0.0
                fitted[:, near_end] = 0.0
            lambdas = fits.lambdas[points].astype(np.float32)
            quantiles = self.problem.family.backward_table(fitted, lambdas)
            self._add(quantiles, points, y[rows], baseline[rows], tile_shares)

    def check_inadmissible_rows(self) -> None:
        """These rows add no loss, but an infinite quantile among them makes a λ ineligible."""
        basis = self.problem.inadmissible_basis
        for rows, points in _tiles(len(basis), len(self.fits.lambdas)):
            if (self.range_is_bounded[points] & self.domain_is_open).any():
                self._check_ends(self.fits.coefs[points] @ basis[rows].T, points)

    def results(self) -> Array:
        """Four rows: the excess loss, the size of its terms, `n_floored` and `infinite`."""
        above_median = self.sum_of_quantiles - self.problem.median * self.shares.sum()
        excess = self.sum_of_maxima - self.problem.quantile * above_median
        excess = np.where(np.isnan(excess), np.inf, excess)
        term_sizes = np.abs(self.sum_of_maxima) + np.abs(above_median)
        return np.array([excess, term_sizes, self.n_floored, self.infinite])
