"""Simplex pivots for many small linear quantile regressions at once.

Each problem minimises Σ|hᵢ - xᵢ'β| - c'β. The linear term c holds the quantile level and the rows
that were left out, whose signs are taken as known. A weight multiplies its row. The problems move
in step, so that NumPy's cost for each call is shared among them.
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

    Returns the final bases and a status for each problem.
    """
    count, m, k = X.shape
    each = np.arange(count)
    bases = bases.copy()
    edges = edges_of(X[each[:, None], bases])
    coef = h[each[:, None], bases][:, None, :] @ edges
    residuals = h - (X @ coef.transpose(0, 2, 1))[:, :, 0]
    # A basis row is never crossed, and counts as positive: that adds 1 to its own dual.
    residuals[each[:, None], bases] = np.inf

    results = bases.copy()
    status = np.full(count, UNFINISHED)
    owner = each.copy()
    stuck = np.zeros(count, dtype=bool)
    for _ in range(60 + 30 * k):
        gradient = linear_term + (np.copysign(1.0, residuals)[:, None, :] @ X)[:, 0]
        duals = (edges @ gradient[:, :, None])[:, :, 0] - 1
        excess = np.abs(duals) - (1 + _TOLERANCE)
        # The steepest edge, for an orthonormal design.
        leaving = (excess / np.sqrt(np.einsum("cij,cij->ci", edges, edges))).argmax(axis=1)
        dual = duals[each, leaving]
        done = stuck | ~(excess[each, leaving] > 0)
        if done.any():
            results[owner[done]] = bases[done]
            status[owner[done]] = np.where(stuck[done], UNBOUNDED, OPTIMAL)
            count -= int(done.sum())
            if not count:
                return results, status
            # Fill the gaps from the end, so that only a few problems are copied.
            gaps = np.flatnonzero(done[:count])
            movers = count + np.flatnonzero(~done[count:])
            state = (X, residuals, edges, linear_term, bases, owner, leaving, dual)
            for array in state:
                array[gaps] = array[movers]
            X, residuals, edges, linear_term, bases, owner, leaving, dual = (
                a[:count] for a in state
            )
            each = each[:count]

        edge = edges[each, leaving]
        sign = np.sign(dual)
        rates = (X @ (edge * sign[:, None])[:, :, None])[:, :, 0]
        entering, stuck = _line_search(residuals, rates, (np.abs(dual) - 1) / 2)
        step = np.abs(residuals[each, entering] / rates[each, entering])
        rates *= step[:, None]
        residuals -= rates
        residuals[each, bases[each, leaving]] = -sign * step
        residuals[each, entering] = np.inf
        bases[each, leaving] = entering
        overlap = (edges @ X[each, entering][:, :, None])[:, :, 0]
        edge /= overlap[each, leaving][:, None]
        edges -= np.einsum("ci,cj->cij", overlap, edge)
        edges[each, leaving] = edge
    results[owner] = bases
    status[owner[stuck]] = UNBOUNDED
    return results, status


def _line_search(residuals: Array, rates: Array, need: Array) -> tuple[Array, Array]:
    """The row at which the loss stops falling along each edge, and whether it never does.

    That row is a weighted median of the sign changes. Only the first few are looked at: stopping
    at the last of them is a valid pivot too.
    """
    count, m = residuals.shape
    look = min(m, 12 + m // 24)
    each = np.arange(count)
    keys = largest_first(rates / residuals, look)
    low_bits = index_mask(m)
    ahead = keys > low_bits
    rows = keys & low_bits
    gains = np.abs(rates.ravel()[rows + m * each[:, None]]) * ahead
    gains = gains.cumsum(axis=1)
    total = gains[:, -1]
    stop = (gains >= np.minimum(need, total * (1 - 1e-6))[:, None]).argmax(axis=1)
    return rows[each, stop], ~(total >= need) & ~ahead[:, -1]


def index_mask(length: int) -> int:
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
    for own, row in zip(result, values, strict=True):
        # Every 16th value gives a cut that leaves few to choose from.
        rank = count // 8 + 8
        near = np.flatnonzero(row <= np.partition(row[::16], rank)[rank])
        near = near if len(near) > count else np.arange(len(row))
        own[:] = near[np.argpartition(row[near], count)[:count]]
    return result
