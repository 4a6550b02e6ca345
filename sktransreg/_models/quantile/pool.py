"""Stage one on a pool of rows: pick a working set, pivot on it, and verify on the whole pool."""

from dataclasses import dataclass

import numpy as np

from ..._utils.numerics import Array, blocks, quiet
from .problem import Pool
from .simplex import OPTIMAL, UNBOUNDED, edges_of, pivot, smallest

# The working problems that are pivoted together hold about this many values.
_BATCH_CELLS = 1 << 20
# A point that fails this many times on the whole pool is left unsolved.
_MAX_WHOLE_TRIES = 3


@dataclass
class Job:
    """Points on one pool. `coefs` and `bases` hold guesses, and then the solutions."""

    pool: Pool
    points: Array
    coefs: Array
    bases: Array
    solved: Array


class _Attempt:
    """One try at the points of a job that are at the positions `which`."""

    def __init__(self, job: Job, which: Array) -> None:
        self.job, self.which, self.pool = job, which, job.pool
        self.h = job.pool.targets(job.points[which])

    def gather(self, X: Array, h: Array, linear_term: Array, starts: Array) -> None:
        """Fill in the working problems, from the rows nearest each guessed plane.

        The guessed basis comes first. The signs of rows left out go into the linear term.
        """
        pool = self.pool
        each = np.arange(len(self.which))[:, None]
        n_rows = min(X.shape[1], len(pool))
        bases = np.searchsorted(pool.index, self.job.bases[self.which])
        residuals = self.h - self.job.coefs[self.which] @ pool.X.T
        distances = np.abs(residuals)
        distances *= pool.inverse_norms
        distances[each, bases] = np.inf
        n_coef = bases.shape[1]
        self.rows = np.hstack([bases, smallest(distances, n_rows - n_coef)])
        signs = np.copysign(1.0, residuals, out=residuals)
        signs[each, self.rows] = 0.0
        linear_term[:] = pool.linear_terms(self.job.points[self.which]) + signs @ pool.X
        X[:, :n_rows] = pool.X.take(self.rows, axis=0)
        h[:, :n_rows] = self.h[each, self.rows]
        # A small pool is padded with rows that no β can affect.
        X[:, n_rows:] = 0.0
        h[:, n_rows:] = 1.0
        starts[:] = np.arange(n_coef)

    def verify(self, bases: Array, status: Array) -> None:
        """Check each optimality condition from scratch, on every row of the pool."""
        job, pool = self.job, self.pool
        kept = np.flatnonzero((status != UNBOUNDED) & (bases < self.rows.shape[1]).all(axis=1))
        which = self.which[kept]
        each = np.arange(len(kept))[:, None]
        h = self.h if len(kept) == len(status) else self.h[kept]
        bases = np.sort(self.rows[kept[:, None], bases[kept]], axis=1)
        edges = edges_of(pool.X[bases])
        coefs = (h[each, bases][:, None, :] @ edges)[:, 0]
        # One array holds the fitted values, then the residuals, then their signs.
        signs = coefs @ pool.X.T
        np.subtract(h, signs, out=signs)
        np.copysign(1.0, signs, out=signs)
        signs[each, bases] = 0.0
        gradients = pool.linear_terms(job.points[which]) + signs @ pool.X
        duals = (edges @ gradients[:, :, None])[:, :, 0]

        # Rounding in the duals grows with the rows that they sum over.
        size_of_sum = len(pool) + np.abs(pool.linear_term).max()
        rounding = 1e-15 * np.abs(edges).sum(axis=2) * size_of_sum
        dual_feasible = (np.abs(duals) <= 1 + 1e-9 + rounding).all(axis=1)
        identity_diagonal = np.einsum("cij,cij->ci", edges, pool.X[bases])
        invertible = np.abs(identity_diagonal - 1).max(axis=1) < 1e-6
        job.solved[which] = dual_feasible & invertible & (status[kept] == OPTIMAL)
        job.bases[which[invertible]] = pool.index[bases[invertible]]
        job.coefs[which[invertible]] = coefs[invertible]


@quiet
def solve_jobs(jobs: list[Job], size: int) -> None:
    """Solve on working sets of `size` rows, and widen those that fail up to the whole pool."""
    largest_pool = max(len(job.pool) for job in jobs)
    n_coef = jobs[0].coefs.shape[1]
    whole_tries = 0
    while whole_tries < _MAX_WHOLE_TRIES and not all(job.solved.all() for job in jobs):
        size = min(max(size, 2 * n_coef), largest_pool)
        whole_tries += size == largest_pool
        batch: list[_Attempt] = []
        cells = 0
        for job in jobs:
            pending = np.flatnonzero(~job.solved)
            cells_per_point = len(job.pool) + size * n_coef
            for part in blocks(len(pending), cells_per_point, _BATCH_CELLS):
                batch.append(_Attempt(job, pending[part]))
                cells += cells_per_point * len(pending[part])
                if cells > _BATCH_CELLS:
                    _run(batch, size, n_coef)
                    batch, cells = [], 0
        if batch:
            _run(batch, size, n_coef)
        size *= 3


def _run(batch: list[_Attempt], size: int, n_coef: int) -> None:
    """Pivot on the working problems of all attempts at once, and verify each result."""
    ends = np.cumsum([0, *(len(attempt.which) for attempt in batch)])
    parts = [slice(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)]
    n_problems = ends[-1]
    X = np.empty((n_problems, size, n_coef))
    h = np.empty((n_problems, size))
    linear_term = np.empty((n_problems, n_coef))
    starts = np.empty((n_problems, n_coef), dtype=np.intp)
    for attempt, part in zip(batch, parts, strict=True):
        attempt.gather(X[part], h[part], linear_term[part], starts[part])
    bases, status = pivot(X, h, linear_term, starts)
    for attempt, part in zip(batch, parts, strict=True):
        attempt.verify(bases[part], status[part])
