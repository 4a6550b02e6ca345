"""Stage one along the whole grid, by pivots.

The grid is filled from coarse to fine, so that each λ starts from a solved neighbour's basis and
an interpolated β. The coarse points, or *knots*, are solved on all rows. Between two knots, a bound
shows that most residuals cannot change sign, and the pivots see only the other rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import make_interp_spline

from ..._utils.numerics import Array, blocks, quiet
from ..._utils.parallel import InProcess, Workers
from .highs import solve_one
from .huber import approach, independent_rows, nearest_basis
from .pool import Job, solve_jobs
from .problem import Pool

# Strides along the grid, in points. They and the working sizes below affect only the speed, and
# were tuned on the data of benchmarks/speed_quantile.py.
_FIRST_STRIDE = 256
_FEW_ROWS = 10_000
_USUAL_STEP = 0.005
# The share of residuals that change sign over one unit of λ, and over one unit of the level.
_SIGN_CHANGES_PER_LAMBDA = 0.15
_SIGN_CHANGES_PER_LEVEL = 0.5
# β strays among about this many times √(n_coef · sign changes) rows, with few rows and with many.
_STRAY_FACTOR_FEW_ROWS = 2.0
_STRAY_FACTOR = 3.5
_WORKING_ROWS_PER_COEF = 2.5
# A window holds this many times the rows whose sign is in doubt on the line between its knots.
_WINDOW_FACTOR = 1.5

# A function is within step² · max|f''| / 8 of its chord. This 8 leaves room for rounding.
_CHORD_ERROR_DIVISOR = 7.99


@dataclass
class Path:
    """Solutions at the points of a grid, as far as they are `known`."""

    grid: Array
    coefs: Array
    bases: Array
    known: Array
    # Whether the basis is optimal. If not, it is only a start, and HiGHS gave the coefficients.
    pivoted: Array

    @classmethod
    def empty(cls, grid: Array, n_coef: int) -> "Path":
        return cls(
            grid=grid,
            coefs=np.zeros((len(grid), n_coef)),
            bases=np.zeros((len(grid), n_coef), dtype=np.intp),
            known=np.zeros(len(grid), dtype=bool),
            pivoted=np.zeros(len(grid), dtype=bool),
        )

    def job(self, pool: Pool, points: Array, guesses: Array) -> Job:
        """Start each point from its nearest known neighbour."""
        known = np.flatnonzero(self.known)
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, points)]
        unsolved = np.zeros(len(points), dtype=bool)
        return Job(pool, self.grid[points], guesses, self.bases[nearest], unsolved)

    def interpolate(self, points: Array) -> Array:
        """Guesses of β at these positions, from a cubic spline through the known points."""
        grid, coefs = self.grid[self.known], self.coefs[self.known]
        spline = make_interp_spline(grid, coefs, k=min(3, len(grid) - 1), check_finite=False)
        return spline(self.grid[points])

    def record(self, points: Array, job: Job) -> None:
        self.coefs[points], self.bases[points] = job.coefs, job.bases
        self.known[points], self.pivoted[points] = True, job.solved

    def part(self, span: slice) -> "Path":
        return Path(*(array[span].copy() for array in vars(self).values()))


def pivot_path(pool: Pool, grid: Array, workers: Workers, guess: Array | None = None) -> Array:
    """β at each point of the grid. `guess`, a β for the middle of the grid, saves calling HiGHS."""
    size = len(grid)
    path = Path.empty(grid, pool.X.shape[1])
    # On a coarse grid, neighbours are as far apart as the first knots of the default one.
    usual_steps = 1
    if pool.family:
        grid_step = np.ptp(grid) / max(size - 1, 1)
        usual_steps = max(round(grid_step / _USUAL_STEP), 1)
    halvings = usual_steps.bit_length() - 1
    stride = max(_FIRST_STRIDE >> halvings, 1)
    _solve_cold(pool, path, _every(stride, size), guess, workers)

    # Add knots until they are close enough. Without a bound on ∂²h/∂λ², every point is a knot.
    has_bound = pool.family is None or pool.family.convex_bend
    widest_window = 64 if len(pool) <= _FEW_ROWS else 32
    while stride > 1 and (stride * usual_steps > widest_window or not has_bound):
        stride = _finer(pool, stride)
        points = _unknown(path, stride)
        if points.size:
            job = path.job(pool, points, path.interpolate(points))
            _solve_knots(job, _working_size(pool, path, stride), workers)
            _finish(pool, path, points, job)

    knots = np.flatnonzero(path.known)
    if len(knots) == size:
        return _exact(pool, path)
    # The chunks depend on the rows and not on the workers, so that n_jobs cannot change a result.
    n_pairs = int(np.clip((len(pool) + 30_000) // 70_000, 0.5, 8))
    n_chunks = min(len(knots) - 1, 2 * n_pairs or 1)
    cuts = knots[np.linspace(0, len(knots) - 1, n_chunks + 1).round().astype(int)]
    tasks = [
        (pool, path.part(slice(first, last + 1)), stride)
        for first, last in zip(cuts[:-1], cuts[1:], strict=True)
    ]
    chunks = workers.map("stage one", _fill, tasks, threads=True)
    # Neighbouring chunks share a knot.
    return np.vstack([chunks[0][:1], *(chunk[1:] for chunk in chunks)])


def _every(stride: int, size: int) -> Array:
    """Every `stride`-th position of a grid, and its last."""
    return np.append(np.arange(0, size - 1, stride), size - 1)


def _unknown(path: Path, stride: int) -> Array:
    """The positions at this stride that have no solution yet."""
    points = _every(stride, len(path.grid))
    return points[~path.known[points]]


def _finer(pool: Pool, stride: int) -> int:
    """The next stride. With few rows, NumPy's cost for each call matters more than good guesses."""
    return max(stride // (4 if len(pool) <= _FEW_ROWS else 2), 1)


def _working_size(pool: Pool, path: Path, stride: int) -> int:
    """The number of rows near an interpolated guess that probably hold the optimal basis."""
    n_rows, n_coef = pool.X.shape
    rate = _SIGN_CHANGES_PER_LAMBDA if pool.family else _SIGN_CHANGES_PER_LEVEL
    sign_changes = rate * n_rows * stride * np.ptp(path.grid) / len(path.grid)
    factor = _STRAY_FACTOR_FEW_ROWS if n_rows <= _FEW_ROWS else _STRAY_FACTOR
    random_error = factor * np.sqrt(n_coef * sign_changes)
    interpolation_error = sign_changes * stride / 250
    return int(20 + _WORKING_ROWS_PER_COEF * n_coef + random_error + interpolation_error)


@quiet
def solve_from(pool: Pool, points: Array, guesses: Array) -> Array:
    """β at each point, from a guess of each. With few rows, one round of pivots is the fastest."""
    n_rows, n_coef = pool.X.shape
    if n_rows > 3000 or n_rows * n_coef * len(points) > 1_000_000:
        return pivot_path(pool, points, InProcess(), guesses[len(points) // 2])
    path = Path.empty(points, n_coef)
    (h,) = pool.targets(points[:1])
    # Eight neighbouring points share a starting basis.
    shared_bases = np.array([nearest_basis(pool, h, guess) for guess in guesses[::8]])
    bases = shared_bases.repeat(8, axis=0)[: len(points)]
    job = Job(pool, points, guesses.copy(), bases, solved=path.known.copy())
    solve_jobs([job], int(20 + 4 * np.sqrt(n_rows * n_coef)))
    _finish(pool, path, np.arange(len(points)), job)
    return _exact(pool, path)


@quiet
def _solve_cold(
    pool: Pool, path: Path, points: Array, guess: Array | None, workers: Workers
) -> None:
    """Solve a small subsample by `QuantileRegressor`, then pivot on ever larger ones."""
    n_rows, n_coef = pool.X.shape
    # Rows of high leverage, such as those of a rare category, come early.
    priority = np.random.default_rng(0).random(n_rows) * (pool.inverse_norms * pool.weights) ** 2
    priority[independent_rows(pool.X)] = -1.0
    order = np.argsort(priority)

    def subsample(size: int) -> Pool:
        return pool if size >= n_rows else pool.subsample(np.sort(order[:size]))

    size = min(n_rows, 40 + 3 * n_coef)
    smallest_pool = subsample(size)
    middle = path.grid[[len(path.grid) // 2]]
    (h,) = smallest_pool.targets(middle)
    if guess is None:
        guess = solve_one(smallest_pool.X, h, None, pool.level(middle[0]))
    basis = nearest_basis(smallest_pool, h, guess)

    repeat = (len(points), 1)
    job = Job(
        pool, path.grid[points], np.tile(guess, repeat), np.tile(basis, repeat), path.known[points]
    )
    # The first guess is for one λ only, so the first round pivots on all of its rows.
    size = working = min(n_rows, 6 * size)
    job.pool = subsample(size)
    solve_jobs([job], working)
    while size < n_rows:
        previous_size = size
        size = 8 * size if 16 * size < n_rows else n_rows
        job.pool = subsample(size)
        job.solved[:] = False
        # The last subsample's β has a standard error of about √(n_coef / previous_size).
        working = int(_STRAY_FACTOR * size * np.sqrt(n_coef / previous_size))
        _solve_knots(job, working, workers, exact=size == n_rows)
    _finish(pool, path, points, job)


def _solve_knots(job: Job, working: int, workers: Workers, exact: bool = True) -> None:
    """Solve a job whose optimal bases are among the `working` rows nearest its guesses.

    If those are many, Huber's loss first improves the guesses. Unless `exact`, that is enough.
    """
    pool, n_coef = job.pool, job.coefs.shape[1]
    last_band = 30 + 4 * n_coef
    if working > 2 * last_band and len(pool) > 15 * last_band:
        tasks = [
            (pool, point, guess, working, last_band)
            for point, guess in zip(job.points, job.coefs, strict=True)
        ]
        workers = workers if len(pool) > 3 * _FEW_ROWS else InProcess()
        for i, (coef, band_rows) in enumerate(workers.map("knots", approach, tasks, threads=True)):
            # The old basis is among the candidates, so that they span the columns.
            old_basis = np.searchsorted(pool.index, job.bases[i])
            candidates = pool.subset(np.union1d(band_rows, old_basis), pool.linear_term)
            (h,) = candidates.targets(job.points[[i]])
            job.coefs[i] = coef
            job.bases[i] = nearest_basis(candidates, h, coef)
        if not exact:
            return
        working = 2 * last_band
    solve_jobs([job], working)


def _finish(pool: Pool, path: Path, points: Array, job: Job) -> None:
    """Record a job on all rows, with HiGHS for any point that the pivots could not solve."""
    for i in np.flatnonzero(~job.solved):
        point = job.points[i]
        job.coefs[i] = solve_one(pool.X, pool.exact_target(point), None, pool.level(point))
    path.record(points, job)


def _exact(pool: Pool, path: Path) -> Array:
    """The coefficients from the true y, wherever a basis is known."""
    points = np.flatnonzero(path.pivoted)
    for part in blocks(len(points), path.coefs.shape[1] ** 2, 1 << 20):
        chosen = points[part]
        path.coefs[chosen] = pool.exact_coef(path.grid[chosen], path.bases[chosen])
    return path.coefs


class _Knot(NamedTuple):
    """Every row of the pool at one solved point."""

    residuals: Array
    # A bound on |∂²h/∂λ²| / 8, which times a squared step bounds the distance of h from its chord.
    chord_error: Array


def _knot(pool: Pool, path: Path, position: int) -> _Knot:
    (h,) = pool.targets(path.grid[[position]])
    residuals = h - pool.X @ path.coefs[position]
    return _Knot(residuals, np.asarray(pool.bend(path.grid[position])) / _CHORD_ERROR_DIVISOR)


class _Window:
    """The rows whose residuals may change sign between the two knots at the positions `ends`.

    A residual differs from its chord by at most the chord error of h, plus ‖x‖ times the distance
    of β from its own chord. So a row's *margin* is a distance of β within which its sign is
    certain at every λ between. The window holds the rows whose margin is at most `radius`.
    """

    def __init__(
        self, pool: Pool, path: Path, ends: Array, left: _Knot, right: _Knot, extra_rows: int
    ) -> None:
        self.pool, self.ends = pool, ends
        signs = np.copysign(1.0, left.residuals)
        margin = np.minimum(left.residuals * signs, right.residuals * signs)
        margin -= np.diff(path.grid[ends]) ** 2 * np.maximum(left.chord_error, right.chord_error)
        margin *= pool.inverse_norms
        margin[path.bases[ends]] = 0.0

        last_rank = len(pool) - 1
        n_doubtful = np.count_nonzero(margin <= 0)
        inner_rank = min(int(_WINDOW_FACTOR * n_doubtful) + extra_rows, last_rank)
        outer_rank = min(4 * inner_rank, last_rank)
        least_margins = np.partition(margin, outer_rank)[: outer_rank + 1]
        outer_margin = least_margins[-1]
        self.radius = np.partition(least_margins, inner_rank)[inner_rank]
        self.rows = np.flatnonzero(~(margin > self.radius))

        # A ring of the next rows out is checked one by one, should β stray beyond the radius.
        self.ring = np.flatnonzero((margin > self.radius) & (margin <= outer_margin))
        self.ring_margin, self.ring_signs = margin[self.ring], signs[self.ring]
        self.ring_radius = np.inf if outer_rank == last_rank else outer_margin
        signs[self.rows] = 0.0
        self.linear_term = pool.linear_term + signs @ pool.X

    def holds(self, path: Path) -> Array:
        """Whether each inner point's solution keeps the sign of every row outside the window."""
        first, last = self.ends
        lambdas = path.grid[first : last + 1]
        coefs = path.coefs[first : last + 1]
        share = (lambdas - lambdas[0]) / (lambdas[-1] - lambdas[0])
        off_chord = coefs - coefs[0] - np.outer(share, coefs[-1] - coefs[0])
        distances = np.linalg.norm(off_chord, axis=1)
        holds = path.pivoted[first : last + 1] & (distances < self.ring_radius)
        doubtful = np.flatnonzero(holds & (distances > self.radius))
        if doubtful.size:
            at_risk = self.ring_margin <= distances[doubtful].max()
            ring = self.pool.subset(self.ring[at_risk], self.linear_term)
            residuals = ring.targets(lambdas[doubtful]) - coefs[doubtful] @ ring.X.T
            holds[doubtful] = (residuals * self.ring_signs[at_risk] >= 0).all(axis=1)
        return holds[1:-1]


def _windows(pool: Pool, path: Path, extra_rows: int) -> list[_Window]:
    """A window for each pair of neighbouring knots that have points between them."""
    knots = np.flatnonzero(path.known)
    windows = []
    left = _knot(pool, path, knots[0])
    for first, last in zip(knots[:-1], knots[1:], strict=True):
        right = _knot(pool, path, last)
        if last - first > 1:
            windows.append(_Window(pool, path, np.array([first, last]), left, right, extra_rows))
        left = right
    return windows


@quiet
def _fill(pool: Pool, path: Path, stride: int) -> Array:
    """Solve every point between the knots of one chunk of the grid."""
    path = path.part(slice(None))  # A worker may have been sent read-only arrays.
    extra_rows = 4 * _working_size(pool, path, _finer(pool, stride))
    windows = _windows(pool, path, extra_rows)
    window_pools = [pool.subset(window.rows, window.linear_term) for window in windows]

    while stride > 1 and windows:
        stride = _finer(pool, stride)
        points = _unknown(path, stride)
        guesses = path.interpolate(points)
        spans = [slice(*np.searchsorted(points, window.ends)) for window in windows]
        jobs = [
            path.job(window_pool, points[span], guesses[span])
            for window_pool, span in zip(window_pools, spans, strict=True)
        ]
        solve_jobs(jobs, _working_size(pool, path, stride))
        for span, job in zip(spans, jobs, strict=True):
            path.record(points[span], job)

    # A point at which a row outside its window may have changed sign is solved again on all rows.
    failed = [window.ends[0] + 1 + np.flatnonzero(~window.holds(path)) for window in windows]
    if failed and (points := np.concatenate(failed)).size:
        job = path.job(pool, points, path.coefs[points])
        solve_jobs([job], extra_rows)
        _finish(pool, path, points, job)
    return _exact(pool, path)
