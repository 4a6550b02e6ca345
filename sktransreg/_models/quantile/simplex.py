"""Simplex pivots for many small linear quantile regressions at once.

Each problem minimises Σ|hᵢ - xᵢ'β| - c'β. The linear term c holds the quantile level and the rows
that were left out, whose signs are taken as known. A weight multiplies its row. The problems move
in step, so that NumPy's cost for each call is shared among them.

A *basis* is a set of rows, one for each column, through which the plane passes. An *edge* is a
direction of β that frees one of those rows. Its *dual* is the rate at which the loss of all other
rows falls along it, and the basis is optimal if every dual is within [-1, 1].
"""

import numpy as np

from ..._utils.numerics import Array, quiet

OPTIMAL, UNBOUNDED, UNFINISHED = 0, 1, 2
_TOLERANCE = 1e-10


def edges_of(rows: Array) -> Array:
    """For each basis, the moves of β that free one of its rows and hold the others."""
    try:
        return np.linalg.inv(rows.transpose(0, 2, 1))
    except np.linalg.LinAlgError:  # A singular basis then fails its check, and is solved afresh.
        return np.linalg.pinv(rows.transpose(0, 2, 1))


@quiet
def pivot(X: Array, h: Array, linear_term: Array, bases: Array) -> tuple[Array, Array]:
    """Pivot from `bases` (row numbers) to each optimum. `X` and `linear_term` are overwritten.

    `X` has shape (n_problems, n_rows, n_coef). Returns the final bases and a status for each.
    """
    n_active, _, n_coef = X.shape
    each = np.arange(n_active)
    bases = bases.copy()
    edges = edges_of(X[each[:, None], bases])
    coef = h[each[:, None], bases][:, None, :] @ edges
    residuals = h - (X @ coef.transpose(0, 2, 1))[:, :, 0]
    # A basis row is never crossed, and counts as positive: that adds 1 to its own dual.
    residuals[each[:, None], bases] = np.inf

    final_bases = bases.copy()
    status = np.full(n_active, UNFINISHED)
    problem_numbers = each.copy()
    unbounded = np.zeros(n_active, dtype=bool)
    for _ in range(60 + 30 * n_coef):
        gradient = linear_term + (np.copysign(1.0, residuals)[:, None, :] @ X)[:, 0]
        duals = (edges @ gradient[:, :, None])[:, :, 0] - 1
        violations = np.abs(duals) - (1 + _TOLERANCE)
        # The steepest edge, for an orthonormal design.
        leaving = (violations / np.sqrt(np.einsum("cij,cij->ci", edges, edges))).argmax(axis=1)
        dual = duals[each, leaving]
        done = unbounded | ~(violations[each, leaving] > 0)
        if done.any():
            final_bases[problem_numbers[done]] = bases[done]
            status[problem_numbers[done]] = np.where(unbounded[done], UNBOUNDED, OPTIMAL)
            n_active -= int(done.sum())
            if not n_active:
                return final_bases, status
            # Fill the gaps from the end, so that only a few problems are copied.
            gaps = np.flatnonzero(done[:n_active])
            movers = n_active + np.flatnonzero(~done[n_active:])
            state = (X, residuals, edges, linear_term, bases, problem_numbers, leaving, dual)
            for array in state:
                array[gaps] = array[movers]
            X, residuals, edges, linear_term, bases, problem_numbers, leaving, dual = (
                a[:n_active] for a in state
            )
            each = each[:n_active]

        # Move along the edge until another row enters the basis.
        edge = edges[each, leaving]
        sign = np.sign(dual)
        rates = (X @ (edge * sign[:, None])[:, :, None])[:, :, 0]
        entering, unbounded = _line_search(residuals, rates, (np.abs(dual) - 1) / 2)
        step = np.abs(residuals[each, entering] / rates[each, entering])
        rates *= step[:, None]
        residuals -= rates
        residuals[each, bases[each, leaving]] = -sign * step
        residuals[each, entering] = np.inf
        bases[each, leaving] = entering

        # A rank-one update gives the edges of the new basis.
        overlap = (edges @ X[each, entering][:, :, None])[:, :, 0]
        edge /= overlap[each, leaving][:, None]
        edges -= np.einsum("ci,cj->cij", overlap, edge)
        edges[each, leaving] = edge
    final_bases[problem_numbers] = bases
    status[problem_numbers[unbounded]] = UNBOUNDED
    return final_bases, status


def _line_search(residuals: Array, rates: Array, needed: Array) -> tuple[Array, Array]:
    """The row at which the loss stops falling along each edge, and whether it never does.

    That row is a weighted median: the first sign change by which Σ|rate| has reached `needed`.
    Only the first few are looked at, since stopping at the last of them is a valid pivot too.
    """
    n_problems, n_rows = residuals.shape
    n_candidates = min(n_rows, 12 + n_rows // 24)
    each = np.arange(n_problems)
    # A row changes sign after a step of residual / rate, so the first has the largest reciprocal.
    keys = largest_first(rates / residuals, n_candidates)
    row_bits = index_mask(n_rows)
    is_ahead = keys > row_bits
    rows = keys & row_bits
    crossed_rates = np.abs(rates.ravel()[rows + n_rows * each[:, None]]) * is_ahead
    cumulative = crossed_rates.cumsum(axis=1)
    total = cumulative[:, -1]
    stop = (cumulative >= np.minimum(needed, total * (1 - 1e-6))[:, None]).argmax(axis=1)
    unbounded = ~(total >= needed) & ~is_ahead[:, -1]
    return rows[each, stop], unbounded


def index_mask(length: int) -> int:
    """The low bits that are needed to hold an index below `length`."""
    return (1 << int(length).bit_length()) - 1


def pack(values: Array) -> Array:
    """Overwrite the last bits of each float with its column, and view them as integers.

    Positive floats keep their order, and selecting integers is several times faster than
    `argpartition`.
    """
    keys = values.view(np.int64)
    keys &= ~index_mask(values.shape[1])
    keys |= np.arange(values.shape[1])
    return keys


def largest_first(values: Array, count: int) -> Array:
    """The keys, from `pack`, of each row's `count` greatest values. `values` is overwritten."""
    keys = pack(values)
    keys.partition(keys.shape[1] - count, axis=1)
    top = keys[:, -count:]
    top.sort(axis=1)
    return top[:, ::-1]


def smallest(values: Array, count: int) -> Array:
    """The columns of each row's `count` least values, which are not negative."""
    if values.shape[1] < max(10 * count, 8192):
        keys = pack(values)
        keys.partition(max(count - 1, 0), axis=1)
        return keys[:, :count] & index_mask(values.shape[1])
    result = np.empty((len(values), count), dtype=np.intp)
    for columns, row in zip(result, values, strict=True):
        # Every 16th value gives a cut that leaves few to choose from.
        rank = count // 8 + 8
        candidates = np.flatnonzero(row <= np.partition(row[::16], rank)[rank])
        candidates = candidates if len(candidates) > count else np.arange(len(row))
        columns[:] = candidates[np.argpartition(row[candidates], count)[:count]]
    return result
