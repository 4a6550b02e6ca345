"""Stage one on a pool of rows: pick a working set, pivot on it, and verify on the whole pool."""

from dataclasses import dataclass

import numpy as np

from ..._utils.numerics import Array, blocks, quiet
from .problem import Pool
from .simplex import OPTIMAL, UNBOUNDED, edges_of, pivot, smallest

_BATCH_CELLS = 1 << 21


@dataclass
class Job:
    """Points on one pool. `coefs` and `bases` hold guesses, and then the solutions."""

    pool: Pool
    points: Array
    coefs: Array
    bases: Array
    solved: Array


class _Attempt:
    """One try at some of a job's points."""

    def __init__(self, job: Job, which: Array) -> None:
        self.job, self.which, self.pool = job, which, job.pool
        self.h = job.pool.targets(job.points[which])

    def gather(self, X: Array, h: Array, linear_term: Array, starts: Array) -> None:
        """Fill in the working problems, from the rows nearest each guessed plane."""
        pool = self.pool
        each = np.arange(len(self.which))[:, None]
        m = min(X.shape[1], len(pool))
        bases = np.searchsorted(pool.index, self.job.bases[self.which])
        residuals = self.h - self.job.coefs[self.which] @ pool.X.T
        distances = np.abs(residuals)
        distances *= pool.inverse_norms
        distances[each, bases] = np.inf
        k = bases.shape[1]
        self.rows = np.hstack([bases, smallest(distances, m - k)])
        signs = np.copysign(1.0, residuals, out=residuals)
        signs[each, self.rows] = 0.0
        linear_term[:] = pool.linear_terms(self.job.points[self.which]) + signs @ pool.X
        X[:, :m] = pool.X.take(self.rows, axis=0)
        h[:, :m] = self.h[each, self.rows]
        X[:, m:] = 0.0
        h[:, m:] = 1.0
        starts[:] = np.arange(k)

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
        signs = coefs @ pool.X.T
        np.copysign(1.0, np.subtract(h, signs, out=signs), out=signs)
        signs[each, bases] = 0.0
        duals = (edges @ (pool.linear_terms(job.points[which]) + signs @ pool.X)[:, :, None])[
            :, :, 0
        ]
        # Rounding in the duals grows with the rows that they sum over.
        allowed = (
            1
            + 1e-9
            + 1e-15 * np.abs(edges).sum(axis=2) * (len(pool) + np.abs(pool.linear_term).max())
        )
        sound = np.abs(np.einsum("cij,cij->ci", edges, pool.X[bases]) - 1).max(axis=1) < 1e-6
        job.solved[which] = (
            (np.abs(duals) <= allowed).all(axis=1) & sound & (status[kept] == OPTIMAL)
        )
        job.bases[which[sound]], job.coefs[which[sound]] = pool.index[bases[sound]], coefs[sound]


@quiet
def solve_jobs(jobs: list[Job], size: int) -> None:
    """Solve on working sets of `size` rows, and widen those that fail up to the whole pool."""
    largest = max(len(job.pool) for job in jobs)
    k = jobs[0].coefs.shape[1]
    whole_tries = 0
    while whole_tries < 3 and not all(job.solved.all() for job in jobs):
        size = min(max(size, 2 * k), largest)
        whole_tries += size == largest
        batch: list[_Attempt] = []
        cells = 0
        for job in jobs:
            pending = np.flatnonzero(~job.solved)
            width = len(job.pool) + size * k
            for part in blocks(len(pending), width, _BATCH_CELLS // 2):
                batch.append(_Attempt(job, pending[part]))
                cells += width * len(pending[part])
                if cells > _BATCH_CELLS // 2:
                    _run(batch, size, k)
                    batch, cells = [], 0
        if batch:
            _run(batch, size, k)
        size *= 3


def _run(batch: list[_Attempt], size: int, k: int) -> None:
    ends = np.cumsum([0, *(len(attempt.which) for attempt in batch)])
    parts = [slice(*pair) for pair in zip(ends[:-1], ends[1:], strict=True)]
    X = np.empty((ends[-1], size, k))
    h = np.empty((ends[-1], size))
    linear_term = np.empty((ends[-1], k))
    starts = np.empty((ends[-1], k), dtype=np.intp)
    for attempt, part in zip(batch, parts, strict=True):
        attempt.gather(X[part], h[part], linear_term[part], starts[part])
    bases, status = pivot(X, h, linear_term, starts)
    for attempt, part in zip(batch, parts, strict=True):
        attempt.verify(bases[part], status[part])
