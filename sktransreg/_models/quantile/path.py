"""Stage one along the whole grid, by pivots.

The grid is filled from coarse to fine, so that each λ starts from a solved neighbour's basis and
an interpolated β. Knots are solved on all rows. Between two knots, a bound shows that most rows
cannot change sign, and the pivots see only the rest.
"""

from dataclasses import dataclass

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
    def empty(cls, grid: Array, k: int) -> "Path":
        shape = (len(grid), k)
        flags = np.zeros((2, len(grid)), dtype=bool)
        return cls(grid, np.zeros(shape), np.zeros(shape, dtype=np.intp), *flags)

    def job(self, pool: Pool, points: Array, guesses: Array) -> Job:
        """Start each point from its nearest known neighbour."""
        known = np.flatnonzero(self.known)
        nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, points)]
        unsolved = np.zeros(len(points), dtype=bool)
        return Job(pool, self.grid[points], guesses, self.bases[nearest], unsolved)

    def interpolate(self, points: Array) -> Array:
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
    points_a_step = (
        max(round(np.ptp(grid) / max(size - 1, 1) / _USUAL_STEP), 1) if pool.family else 1
    )
    stride = max(_FIRST_STRIDE >> points_a_step.bit_length() - 1, 1)
    _solve_cold(pool, path, _every(stride, size), guess, workers)
    # Without a bound on the bend of h, every point is a knot.
    bounded = pool.family is None or pool.family.convex_bend
    while stride > 1 and (
        stride * points_a_step > (64 if len(pool) <= _FEW_ROWS else 32) or not bounded
    ):
        stride = _finer(pool, stride)
        points = _every(stride, size)
        if (points := points[~path.known[points]]).size:
            job = path.job(pool, points, path.interpolate(points))
            _solve_knots(job, _working_size(pool, path, stride), workers)
            _finish(pool, path, points, job)

    knots = np.flatnonzero(path.known)
    if len(knots) == size:
        return _exact(pool, path)
    n_chunks = min(len(knots) - 1, 2 * int(np.clip((len(pool) + 30_000) // 70_000, 0.5, 8)) or 1)
    cuts = knots[np.linspace(0, len(knots) - 1, n_chunks + 1).round().astype(int)]
    tasks = [
        (pool, path.part(slice(first, last + 1)), stride)
        for first, last in zip(cuts[:-1], cuts[1:], strict=True)
    ]
    chunks = workers.map("stage one", _fill, tasks, threads=True)
    return np.vstack([chunks[0][:1], *(chunk[1:] for chunk in chunks)])


def _every(stride: int, size: int) -> Array:
    return np.append(np.arange(0, size - 1, stride), size - 1)


def _finer(pool: Pool, stride: int) -> int:
    """The next stride. With few rows, NumPy's cost for each call matters more than good guesses."""
    return max(stride // (4 if len(pool) <= _FEW_ROWS else 2), 1)


def _working_size(pool: Pool, path: Path, stride: int) -> int:
    """Rows enough to hold the solution: it strays by the root of the signs that change."""
    n, k = pool.X.shape
    changes = (0.15 if pool.family else 0.5) * n * stride * np.ptp(path.grid) / len(path.grid)
    factor = 2.0 if n <= _FEW_ROWS else 3.5
    return int(20 + 2.5 * k + factor * np.sqrt(k * changes) + changes * stride / 250)


@quiet
def solve_from(pool: Pool, points: Array, guesses: Array) -> Array:
    """β at each point, from a guess of each. With few rows, one round of pivots is the fastest."""
    n, k = pool.X.shape
    if n > 3000 or n * k * len(points) > 1_000_000:
        return pivot_path(pool, points, InProcess(), guesses[len(points) // 2])
    path = Path.empty(points, k)
    h = pool.targets(points[:1])[0]
    bases = np.array([nearest_basis(pool, h, guess) for guess in guesses[::8]])
    job = Job(pool, points, guesses.copy(), bases.repeat(8, 0)[: len(points)], path.known.copy())
    solve_jobs([job], int(20 + 4 * np.sqrt(n * k)))
    _finish(pool, path, np.arange(len(points)), job)
    return _exact(pool, path)


@quiet
def _solve_cold(
    pool: Pool, path: Path, points: Array, guess: Array | None, workers: Workers
) -> None:
    """Solve a small subsample by `QuantileRegressor`, then pivot on ever larger ones."""
    n, k = pool.X.shape
    # Rows of high leverage, such as those of a rare category, come early.
    priority = np.random.default_rng(0).random(n) * (pool.inverse_norms * pool.weights) ** 2
    priority[independent_rows(pool.X)] = -1.0
    order = np.argsort(priority)

    def subsample(size: int) -> Pool:
        return pool if size >= n else pool.subsample(np.sort(order[:size]))

    size = min(n, 40 + 3 * k)
    first = subsample(size)
    middle = path.grid[[len(path.grid) // 2]]
    h = first.targets(middle)[0]
    if guess is None:
        guess = solve_one(first.X, h, None, pool.level(middle[0]))
    basis = nearest_basis(first, h, guess)

    repeat = (len(points), 1)
    job = Job(
        pool, path.grid[points], np.tile(guess, repeat), np.tile(basis, repeat), path.known[points]
    )
    # The first guess is for one λ only, so the first round pivots on all of its rows.
    size = working = min(n, 6 * size)
    job.pool = subsample(size)
    solve_jobs([job], working)
    while size < n:
        previous = size
        size = 8 * size if 16 * size < n else n
        job.pool = subsample(size)
        job.solved[:] = False
        _solve_knots(job, int(3.5 * size * np.sqrt(k / previous)), workers, exact=size == n)
    _finish(pool, path, points, job)


def _solve_knots(job: Job, working: int, workers: Workers, exact: bool = True) -> None:
    """From guesses that are `working` rows off. Unless `exact`, they may only be improved."""
    pool, k = job.pool, job.coefs.shape[1]
    last = 30 + 4 * k
    if working > 2 * last and len(pool) > 15 * last:
        tasks = [(pool, *pair, working, last) for pair in zip(job.points, job.coefs, strict=True)]
        workers = workers if len(pool) > 3 * _FEW_ROWS else InProcess()
        for i, (coef, near) in enumerate(workers.map("knots", approach, tasks, threads=True)):
            # The old basis is among the candidates, so that they span the columns.
            own = pool.subset(
                np.union1d(near, np.searchsorted(pool.index, job.bases[i])), pool.linear_term
            )
            job.coefs[i] = coef
            job.bases[i] = nearest_basis(own, own.targets(job.points[[i]])[0], coef)
        if not exact:
            return
        working = 2 * last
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
        path.coefs[points[part]] = pool.exact_coef(
            path.grid[points[part]], path.bases[points[part]]
        )
    return path.coefs


class _Window:
    """The rows that may change sign between two knots.

    A residual differs from the line between its two ends by at most the bend of h, plus ‖x‖ times
    β's distance from its own line. So a row's `margin` is a distance of β within which its sign is
    certain at every λ between.
    """

    def __init__(
        self, pool: Pool, path: Path, ends: Array, sides: list[tuple[Array, Array]], extra: int
    ) -> None:
        self.pool, self.ends = pool, ends
        (left, left_bend), (right, right_bend) = sides
        self.signs = np.copysign(1.0, left)
        margin = np.minimum(left * self.signs, right * self.signs)
        margin -= np.diff(path.grid[ends]) ** 2 * np.maximum(left_bend, right_bend)
        margin *= pool.inverse_norms
        margin[path.bases[ends]] = 0.0
        count = min(int(1.5 * np.count_nonzero(margin <= 0)) + extra, len(pool) - 1)
        rank = min(4 * count, len(pool) - 1)
        nearest = np.partition(margin, rank)[: rank + 1]
        self.outer = nearest[-1]
        self.radius = np.partition(nearest, count)[count]
        rows = np.flatnonzero(~(margin > self.radius))
        # The next rows out are checked one by one, should β stray beyond the radius.
        self.ring = np.flatnonzero((margin > self.radius) & (margin <= self.outer))
        self.ring_margin, self.ring_signs = margin[self.ring], self.signs[self.ring]
        if rank == len(pool) - 1:
            self.outer = np.inf
        self.signs[rows] = 0.0
        self.rows, self.linear_term = rows, pool.linear_term + self.signs @ pool.X
        del self.signs

    def holds(self, path: Path) -> Array:
        """Whether each point's solution leaves the sign of every row outside the window alone."""
        first, last = self.ends
        lambdas = path.grid[first : last + 1]
        coefs = path.coefs[first : last + 1]
        share = (lambdas - lambdas[0]) / (lambdas[-1] - lambdas[0])
        strays = np.linalg.norm(coefs - coefs[0] - np.outer(share, coefs[-1] - coefs[0]), axis=1)
        holds = path.pivoted[first : last + 1] & (strays < self.outer)
        doubtful = np.flatnonzero(holds & (strays > self.radius))
        if doubtful.size:
            near = self.ring_margin <= strays[doubtful].max()
            ring = self.pool.subset(self.ring[near], self.linear_term)
            residuals = ring.targets(lambdas[doubtful]) - coefs[doubtful] @ ring.X.T
            holds[doubtful] = (residuals * self.ring_signs[near] >= 0).all(axis=1)
        return holds[1:-1]


@quiet
def _fill(pool: Pool, path: Path, stride: int) -> Array:
    """Solve every point between the knots of one chunk of the grid."""
    path = path.part(slice(None))  # A worker may have been sent read-only arrays.
    knots = np.flatnonzero(path.known)
    extra = 4 * _working_size(pool, path, _finer(pool, stride))

    def side(knot: int) -> tuple[Array, Array]:
        """The residuals, and a bound on h_λλ / 8."""
        h = pool.targets(path.grid[[knot]])[0]
        return h - pool.X @ path.coefs[knot], np.asarray(pool.bend(path.grid[knot])) / 7.99

    windows = []
    sides = [side(knots[0])]
    for ends in np.column_stack([knots[:-1], knots[1:]]):
        sides = [sides[-1], side(ends[1])]
        if ends[1] - ends[0] > 1:
            windows.append(_Window(pool, path, ends, sides, extra))
    pools = [pool.subset(window.rows, window.linear_term) for window in windows]

    while stride > 1 and windows:
        stride = _finer(pool, stride)
        points = _every(stride, len(path.grid))
        points = points[~path.known[points]]
        guesses = path.interpolate(points)
        jobs = []
        for window, inner in zip(windows, pools, strict=True):
            own = slice(*np.searchsorted(points, window.ends))
            jobs.append((points[own], path.job(inner, points[own], guesses[own])))
        solve_jobs([job for _, job in jobs], _working_size(pool, path, stride))
        for own_points, job in jobs:
            path.record(own_points, job)

    failed = [window.ends[0] + 1 + np.flatnonzero(~window.holds(path)) for window in windows]
    if failed and (points := np.concatenate(failed)).size:
        job = path.job(pool, points, path.coefs[points])
        solve_jobs([job], extra)
        _finish(pool, path, points, job)
    return _exact(pool, path)
