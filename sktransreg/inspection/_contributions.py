"""Why a row's answer differs from the average: each column's Shapley value."""

from collections.abc import Callable
from itertools import permutations
from math import factorial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import rankdata

from .._data.columns import Columns
from .._data.stacking import stacked
from .._estimators.fitted import Fitted
from .._models.conditional import Conditional
from .._utils.alerts import collected, each_warning_once
from .._utils.containers import eager
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import Array, blocks
from .._utils.table import Table
from ._lineage import columns_as_fitted, fitted_names
from ._question import Question

# Each row's answer is evaluated at about this many mixtures of the row and the base rows. The exact
# Shapley values are computed if they need no more than the second number.
_EVALUATIONS = 1200
_MOST_EXACT_EVALUATIONS = 4 * _EVALUATIONS
# However many columns there are, at least this many orders are taken, each with its reverse.
_LEAST_PAIRS = 4
# From this many pairs on, an order and its reverse start from the same base row.
_PAIRS_TO_SHARE_A_START = 32
# The starts are chosen from a random sample of the base rows, if there are more than this.
_MOST_BASE_ROWS = 5_000


class _Paths(NamedTuple):
    """The ways from a base row to the row that is explained, each changing one column at a time."""

    # Each column's place in the order of the changes, of shape (n_paths, n_columns).
    places: Array
    # The base row from which each path starts, of shape (n_paths,).
    starts: Array


def _pool(fitted: Fitted, columns: Columns, X_base: Any) -> tuple[Columns, Array | None]:
    """The rows of X followed by the base rows, and the base rows' weights if they have any."""
    if not fitted.takes_matrix:
        if X_base is None:
            owner = "A pipeline" if fitted.steps else type(fitted.regressor).__name__
            raise ValueError(f"{owner} does not keep its training rows. Give them as X_base.")
        base_columns, _ = columns_as_fitted(fitted, X_base)
        if fitted.steps:
            fitted.passed(base_columns.X)  # A pipeline may refuse columns in another order.
        pool, _ = columns_as_fitted(fitted, stacked(columns, base_columns))
        return pool, None
    base: Any
    base, weights = fitted.training_rows() if X_base is None else (fitted.matrix(X_base), None)
    with collected():  # X has been read before.
        rows = fitted.matrix(columns.X)
    return Columns(stacked(Columns(rows), Columns(base))), weights


def _in_fitted_order(fitted: Fitted, columns: Columns) -> Columns:
    """The columns in the order of the fit, so that the random paths do not depend on X's order."""
    names, named = fitted_names(fitted)
    if not (named and columns.framed) or names == columns.names:
        return columns
    rank = {name: i for i, name in enumerate(names)}
    order = sorted(range(len(columns.names)), key=lambda j: rank.get(columns.names[j], len(rank)))
    return columns_as_fitted(fitted, columns.selected(order))[0]


def _candidates(n_base: int, weights: Array | None, rng: np.random.Generator) -> Array:
    """Base rows of equal weight: all of them, or a sample if they are many or weighted."""
    is_weighted = weights is not None and np.ptp(weights) > 0
    if n_base <= _MOST_BASE_ROWS and not is_weighted:
        return np.arange(n_base)
    chances = None if weights is None else weights / weights.sum()
    return rng.choice(n_base, _MOST_BASE_ROWS, p=chances)


def _typical_rows(matrix: Array, values: Array, count: int) -> Array:
    """`count` rows whose means stay near the means of all rows, chosen greedily as in herding.

    The means are of the columns, of their ranks and those ranks' squares, and of the answers
    `values`. Without the squares, only middling rows would be chosen. Each step adds the row f that
    minimises |total + f|², among the rows that have been chosen least often.
    """
    filled = np.nan_to_num(matrix)
    ranks = rankdata(np.nan_to_num(matrix, nan=np.inf), axis=0) - (len(matrix) + 1) / 2
    features = np.column_stack([filled, ranks, ranks**2, values])
    features = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-300)
    features[:, -1] *= np.sqrt(matrix.shape[1])  # The answer counts as much as all the columns.
    squared_norms = np.square(features).sum(axis=1)

    chosen = []
    total = np.zeros(features.shape[1])
    times_chosen = np.zeros(len(features))
    for _ in range(count):
        costs = squared_norms + 2 * features @ total
        best = int(np.argmin(np.where(times_chosen > times_chosen.min(), np.inf, costs)))
        chosen.append(best)
        total = total + features[best]
        times_chosen[best] += 1
    return np.array(chosen)


def _choose_paths(matrix: Array, values: Array, rng: np.random.Generator) -> _Paths:
    """All orders from all base rows if they are few, or else random orders from typical rows."""
    n_rows, n_columns = matrix.shape
    if factorial(n_columns) * n_columns * n_rows <= _MOST_EXACT_EVALUATIONS:
        places = np.array(list(permutations(range(n_columns))))
        return _Paths(np.tile(places, (n_rows, 1)), np.arange(n_rows).repeat(len(places)))

    n_pairs = max(_EVALUATIONS // (2 * n_columns), _LEAST_PAIRS)
    paths_per_start = 2 if n_pairs >= _PAIRS_TO_SHARE_A_START else 1
    starts = _typical_rows(matrix, values, 2 * n_pairs // paths_per_start)
    # Each order has its reverse beside it, which cancels most of the error from pairs of columns.
    places = np.array([rng.permutation(n_columns) for _ in range(n_pairs)])
    paired = np.stack([places, n_columns - 1 - places], axis=1).reshape(-1, n_columns)
    return _Paths(paired, starts.repeat(paths_per_start))


def _shapley_values(
    at_mixtures: Callable[[Array], Array], paths: _Paths, start_values: Array, row_values: Array
) -> Array:
    """Each column's change of the answer, averaged over the paths: (n_rows, n_columns).

    `paths.starts` are rows of the pool, whose first rows are those to explain. The answer is
    `start_values` at the start of each path, and `row_values` at each explained row.
    """
    n_rows = len(row_values)
    n_paths, n_columns = paths.places.shape
    # Whether a column has changed by each inner step, of shape (n_paths, n_columns − 1, n_columns).
    changed = paths.places[:, None, :] < np.arange(1, n_columns)[:, None]
    result = np.empty((n_rows, n_columns))
    for block in blocks(n_rows, changed.size, cells=1 << 22):
        rows = np.arange(n_rows)[block]
        along_paths = np.empty((len(rows), n_paths, n_columns + 1))
        along_paths[..., 0] = start_values
        along_paths[..., -1] = row_values[block, None]
        if n_columns > 1:
            sources = np.where(changed, rows[:, None, None, None], paths.starts[:, None, None])
            inner_values = at_mixtures(sources.reshape(-1, n_columns))
            along_paths[..., 1:-1] = inner_values.reshape(len(rows), n_paths, -1)
        change_by_column = np.take_along_axis(np.diff(along_paths), paths.places[None], axis=2)
        result[block] = change_by_column.mean(axis=1)
    result[np.abs(result) < 1e-12 * np.abs(row_values[:, None])] = 0.0
    return result


@with_shared_entries
def contributions(
    estimator: Any, X: Any, X_base: Any = None, what: str | None = None, at: float | None = None
) -> Table:
    """Split each row's answer into the average over some base rows, and a part for each column.

    The parts are Shapley values. Unless the columns and base rows are very few, they are estimated
    from a fixed set of orders in which the columns change from a base row's values to the row's
    own. They describe the fit, and are not causal effects.

    Parameters
    ----------
    <estimator X>
    X_base : array-like, default=None
        The rows to compare with. None is the training rows, which a pipeline, a two-part model and
        a competing-risks model do not keep.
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
    question = Question(estimator, what, at)
    if len(question.points) > 1 or not question.plain:
        raise ValueError(f"contributions takes one value of at; got {at!r}.")
    if question.is_marginal:
        raise ValueError("A marginal quantile belongs to no single row. Use what='quantile'.")
    fitted = question.fitted
    what = question.what
    (point,) = question.points
    X = eager(X)
    columns, _ = columns_as_fitted(fitted, X)
    question.for_rows(columns.length, None)
    if "base" in columns.names:
        raise ValueError("A column of X is named 'base', as the result's first is. Rename it.")

    def answers(dist: Conditional) -> Array:
        dist = question.serving(dist, point)
        if what in ("quantile", "mean"):  # These need no gradient.
            return dist.mean() if what == "mean" else dist.predicted(point)
        return question.estimand.evaluate(dist, point).value

    with each_warning_once():
        dist = fitted.distribution(X)
        row_values = answers(dist)
        dist.warn_of_new_rows("The contributions there are arbitrary.")
    ordered = _in_fitted_order(fitted, columns)
    pool, weights = _pool(fitted, ordered, X_base)

    def at_mixtures(sources: Array) -> Array:
        """The answer at new rows, whose cell (i, j) comes from the pool's row sources[i, j]."""
        mixed = pool.mixed(sources)
        with collected():
            dist = fitted.on_matrix(mixed) if fitted.takes_matrix else fitted.distribution(mixed)
            return answers(dist)

    base_rows = np.arange(columns.length, pool.length)
    base_values = at_mixtures(np.tile(base_rows[:, None], len(columns.names)))
    base_average = float(np.average(base_values, weights=weights))

    rng = np.random.default_rng(0)
    candidates = _candidates(len(base_rows), weights, rng)
    places, chosen = _choose_paths(
        pool.codes()[base_rows[candidates]], base_values[candidates], rng
    )
    starts = candidates[chosen]
    start_values = base_values[starts]
    paths = _Paths(places, base_rows[starts])
    parts = _shapley_values(at_mixtures, paths, start_values, row_values)

    # The starts' average differs a little from that of all base rows. The columns share this gap
    # in proportion to their parts, so that each row adds up to its answer.
    sizes = np.abs(parts) + 1e-300
    parts += (start_values.mean() - base_average) * sizes / sizes.sum(axis=1, keepdims=True)

    table_columns = {"base": [base_average] * columns.length}
    parts_by_name = dict(zip(ordered.names, parts.T.tolist(), strict=True))
    table_columns |= {name: parts_by_name[name] for name in columns.names}
    note = "base is the average over the base rows. Each row adds up to its own answer."
    return Table(question.title("Contributions to"), table_columns, notes=[note])
