"""Why a row's answer differs from the average: each column's Shapley value."""

from itertools import permutations
from math import factorial
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from scipy import sparse

from .._data.columns import Columns
from .._models.conditional import Conditional
from .._utils.alerts import collected, each_warning_once
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import Array, blocks
from .._utils.table import Table
from ._question import Question

# Each row's answer is worked out at about so many mixtures of it and the base rows.
_EVALUATIONS = 1200
_MOST_BASE_ROWS = 5_000


def _stacked(first: Columns, second: Columns) -> Columns:
    if first.names != second.names or first.framed != second.framed:
        raise ValueError(
            "X_base must have the columns of X, in their order and in the same kind of container."
        )
    parts = [x.X.toarray() if x.sparse else x.X for x in (first, second)]
    if not first.framed:
        return Columns(np.vstack(parts))
    return Columns(nw.concat([nw.from_native(x) for x in parts]).to_native())


def _typical_rows(matrix: Array, values: Array, count: int) -> Array:
    """Rows whose means stay near to those of all rows, chosen greedily as in herding."""
    ranks = np.argsort(np.argsort(matrix, axis=0), axis=0) * (
        np.ptp(np.nan_to_num(matrix), axis=0) > 0
    )
    features = np.column_stack([np.nan_to_num(matrix), ranks, values])
    features = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-300)
    features[:, -1] *= np.sqrt(matrix.shape[1])
    chosen, total, sizes = [], np.zeros(features.shape[1]), np.square(features).sum(axis=1)
    used = np.zeros(len(features))
    for _ in range(count):
        best = int(np.argmin(np.where(used > used.min(), np.inf, sizes + 2 * features @ total)))
        chosen.append(best)
        total, used[best] = total + features[best], used[best] + 1
    return np.array(chosen)


def _orders(matrix: Array, values: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """For each order in which the columns change: every column's place in it, and the base row
    from which it starts. If they are few, these are all orders from all rows."""
    count, width = matrix.shape
    if factorial(width) * width * count <= 4 * _EVALUATIONS:
        places = np.array(list(permutations(range(width))))
        return np.tile(places, (count, 1)), np.arange(count).repeat(len(places))
    n_pairs = max(_EVALUATIONS // (2 * width), 4)
    # With orders to spare, an order and its reverse start from the same base row.
    repeats = 2 if n_pairs >= 32 else 1
    starts = _typical_rows(matrix, values, 2 * n_pairs // repeats).repeat(repeats)
    # Each order has its reverse beside it, which takes out most of the error from pairs.
    places = np.array([rng.permutation(width) for _ in range(n_pairs)])
    return np.stack([places, width - 1 - places], axis=1).reshape(-1, width), starts


@with_shared_entries
def contributions(
    estimator: Any, X: Any, X_base: Any = None, what: str = "quantile", at: float | None = None
) -> Table:
    """Split each row's answer into the average over some base rows, and a part for each column.

    The parts are Shapley values. Unless the columns and base rows are very few, they are estimated
    from a fixed set of orders in which the columns change from a base row's values to the row's
    own. They describe the fit, and are not causal effects.

    Parameters
    ----------
    <estimator X>
    X_base : array-like, default=None
        The rows to compare with. None is the training rows, which a pipeline does not keep.
    <what>
    at : float, default=None
        A level between 0 and 1, by default the regressor's own quantile, or else a value of y.

    Returns
    -------
    Table
        A row for each row of X: `base`, and a column for each of X's. They add up to the answer.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.inspection import contributions
    >>> X, y = datasets.load_stopping_distances(return_X_y=True, as_frame=True)
    >>> (row,) = contributions(TransformedRegressor().fit(X, y), X[-1:], X)
    >>> [round(feet) for feet in row.values()]
    [42, 47]
    """
    question = Question(estimator, what, at, 0.05, "auto", "two-sided")
    if len(question.points) > 1 or not question.plain:
        raise ValueError(f"contributions takes one value of at; got {at!r}.")
    fitted, (point,), columns = question.fitted, question.points, Columns(X)
    if "base" in columns.names:
        raise ValueError("A column of X is named 'base', as the result's first is. Rename it.")

    def answers(dist: Conditional) -> Array:
        dist = question.serving(dist, point)
        if what in ("quantile", "mean"):  # These need no gradient.
            return dist.mean() if what == "mean" else dist.predicted(point)
        return question.estimand.evaluate(dist, point).value

    with each_warning_once():
        own = answers(dist := fitted.distribution(X))
        dist.warn_unseen("The contributions there are arbitrary.")
    if fitted.takes_matrix:
        base: Any
        base, weights = fitted.training_rows() if X_base is None else (fitted.matrix(X_base), None)
        pool = _stacked(
            *(Columns(x.toarray() if sparse.issparse(x) else x) for x in (fitted.matrix(X), base))
        )
    elif X_base is None:
        raise ValueError("A pipeline does not keep its training rows. Give them as X_base.")
    else:
        pool, weights = _stacked(columns, Columns(X_base)), None
    width, count = len(columns.names), columns.length

    def at_mixtures(sources: Array) -> Array:
        """Each of these rows takes each column from the row of the pool that it names."""
        mixed = pool.mixed(sources)
        with collected():
            return answers(
                fitted.on_matrix(mixed) if fitted.takes_matrix else fitted.distribution(mixed)
            )

    rows = np.arange(count, pool.length)
    values = at_mixtures(np.tile(rows[:, None], width))
    average, rng = float(np.average(values, weights=weights)), np.random.default_rng(0)
    kept = np.arange(len(rows))
    if len(rows) > _MOST_BASE_ROWS or (weights is not None and np.ptp(weights) > 0):
        kept = rng.choice(
            len(rows), _MOST_BASE_ROWS, p=None if weights is None else weights / weights.sum()
        )
    places, chosen = _orders(pool.codes()[rows[kept]], values[kept], rng)
    starts = kept[chosen]
    changed = places[:, None, :] < np.arange(1, width)[:, None]
    parts = np.empty((count, width))
    for block in blocks(count, changed.size, cells=1 << 22):
        explained = np.arange(count)[block]
        path = np.empty((len(explained), len(places), width + 1))
        path[..., 0], path[..., -1] = values[starts], own[block, None]
        if width > 1:
            sources = np.where(changed, explained[:, None, None, None], rows[starts][:, None, None])
            path[..., 1:-1] = at_mixtures(sources.reshape(-1, width)).reshape(*path.shape[:2], -1)
        parts[block] = np.take_along_axis(np.diff(path), places[None], axis=2).mean(axis=1)
    parts[np.abs(parts) < 1e-12 * np.abs(own[:, None])] = 0.0
    # The chosen base rows' average is not quite that of all. Each column takes its share of that.
    sizes = np.abs(parts) + 1e-300
    parts += (values[starts].mean() - average) * sizes / sizes.sum(axis=1, keepdims=True)
    found = {"base": [average] * count} | dict(zip(columns.names, parts.T.tolist(), strict=True))
    note = "base is the average over the base rows. Each row adds up to its own answer."
    return Table(question.title("Contributions to"), found, notes=[note])
