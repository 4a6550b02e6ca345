"""Effects of the user's own columns on a quantile, in the units of y."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.columns import Columns
from .._data.inputs import read_weights
from .._utils.alerts import collected, warn
from .._utils.numerics import Array
from .._utils.table import Table
from .._utils.wrappers import pass_through, unwrap
from ..exceptions import ExtrapolationWarning

_MOST_LEVELS = 200
_FIGURES = ("estimate", "se", "lower", "upper")


class _Contrast(NamedTuple):
    name: str
    after: Any
    before: Any
    # What each row's difference is multiplied by: 1, or one over its step.
    factors: Array


def average_effects(
    estimator: Any,
    X: ArrayLike,
    quantile: float | ArrayLike | None = None,
    *,
    features: Any = None,
    alpha: float = 0.05,
    sample_weight: ArrayLike | None = None,
) -> Table:
    """Give each column's average effect on a conditional quantile, with its interval.

    The columns are those that the outermost wrapper takes. A number gets its slope, through any
    splines and squares that a pipeline makes of it. A category, or a column of 0 and 1, gets the
    change from its first level to each other.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor of this package, alone or wrapped.
    X : array-like
        The rows to average over, usually the training rows. They are taken as given.
    quantile : float or list of float, default=None
        Levels between 0 and 1. None is the regressor's own `quantile`.
    features : list of int or str, default=None
        The columns. None is all of them.
    alpha : float, default=0.05
        The chance that an interval misses.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights in the average, such as a survey's.

    Returns
    -------
    Table
        `feature`, `contrast`, `quantile`, `estimate`, `se`, `lower` and `upper`. The intervals
        allow for λ̂, and for the fit's clusters and weights. A figure is None where the data do
        not determine it.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.inspection import average_effects
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> effects = average_effects(TransformedRegressor().fit(X, y), X, [0.5, 0.9])
    >>> [round(feet, 1) for feet in effects["estimate"]]
    [4.1, 5.2]
    """
    regressor, columns = unwrap(estimator, "predict_difference")[0], Columns(X)
    levels = checks.probabilities(regressor.quantile if quantile is None else quantile, "quantile")
    alpha, weights = checks.probability(alpha, "alpha"), read_weights(sample_weight, columns.length)
    rows, blank = [], []
    with collected() as alerts:
        estimator.predict(X)  # A wrong X fails here, in the estimator's own words.
        alerts.clear()
        for j in columns.positions(features, "features"):
            for name, after, before, factors in _contrasts(
                estimator, columns, j, wrapped=regressor is not estimator
            ):
                shares = weights * (factors != 0)
                pair = (
                    [pass_through(estimator, part)[1] for part in (after, before)]
                    if shares.any()
                    else []
                )
                for p in levels:
                    found = dict.fromkeys(_FIGURES)
                    if pair:
                        result = regressor.predict_difference(
                            *pair, p, alpha, factors * shares / shares.sum()
                        )
                        found = found if result.se == np.inf else dict(result)
                    blank += [columns.names[j]] * (found["estimate"] is None)
                    rows.append(
                        {"feature": columns.names[j], "contrast": name, "quantile": p, **found}
                    )
    if not rows:
        raise ValueError("features must name at least one column.")
    for alert in dict.fromkeys(alerts):
        if alert.cause != "unseen":
            alert.emit()
    notes = [f"In the units of y. lower and upper are a {100 * (1 - alpha):g}% interval."]
    if blank:
        notes.append(
            f"The data do not determine an effect of {', '.join(map(repr, dict.fromkeys(blank)))}: "
            "each is constant, collinear with others, or cut into steps. Give a category as one "
            "column, and encode it in a pipeline."
        )
        warn(notes[-1], ExtrapolationWarning)
    return Table.from_rows("Average effects", rows, notes)


def _contrasts(estimator: Any, columns: Columns, j: int, wrapped: bool) -> Iterator[_Contrast]:
    x, nothing = columns.numbers(j), np.zeros(columns.length)
    if x is not None and not np.isin(x[~np.isnan(x)], (0, 1)).all():
        steps = _steps(x)
        up, down = np.minimum(x + steps, np.nanmax(x)), np.maximum(x - steps, np.nanmin(x))
        if not wrapped or _is_smooth(estimator, columns, j, x, np.where(up > x, up, down)):
            factors = np.divide(1.0, up - down, out=nothing, where=up > down)
            yield _Contrast("slope", columns.replaced(j, up), columns.replaced(j, down), factors)
            return
    levels = columns.levels(j)
    if x is not None and len(levels) == 1 and set(levels) <= {0, 1}:  # A dummy, in a subgroup.
        on, off = (columns.replaced(j, nothing + value) for value in (1, 0))
        yield _Contrast("1 vs 0", on, off, nothing + 1)
    elif not 1 < len(levels) <= (_MOST_LEVELS if x is None else _MOST_LEVELS // 4):
        yield _Contrast("none", None, None, nothing)
    else:
        (first, start), *others = levels.items()
        before = columns.replaced(j, columns.repeated(j, start, columns.length))
        for level, row in others:
            after = columns.replaced(j, columns.repeated(j, row, columns.length))
            yield _Contrast(f"{_label(level)} vs {_label(first)}", after, before, nothing + 1)


def _label(level: Any) -> str:
    return f"{level:.10g}" if isinstance(level, float) else str(level)


def _steps(x: Array) -> Array:
    """Small beside the column's spread, and beside each value too if a logarithm could be taken."""
    spread = np.nanmean(np.abs(x - np.nanmedian(x)))
    one_sign = np.nanmin(x) > 0 or np.nanmax(x) < 0
    return 1e-4 * np.clip(np.abs(x), 1e-6 * spread if one_sign else spread, spread)


def _is_smooth(estimator: Any, columns: Columns, j: int, x: Array, moved: Array) -> bool:
    """False if a pipeline reads the numbers as codes, or cuts them into bins."""

    def at(values: Array) -> Array:
        return estimator.predict(columns.replaced(j, values))

    try:
        here = at(x)
        whole, half = at(moved) - here, at((x + moved) / 2) - here
    except ValueError:  # An encoder knows no such category.
        return False
    changed = np.isfinite(whole) & (whole != 0)
    if changed.mean() < 0.05:  # The column is not used, or only in steps.
        return bool(np.array_equal(at(x[::-1]), here))
    return bool(np.median(half[changed] / whole[changed]) < 0.75)
