"""Families side by side on one data set."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import clone
from sklearn.utils import indexable

from .._data import checks
from .._data.inputs import is_censored
from .._data.targets import read_target
from .._estimators.general import GeneralTransformedRegressor
from .._estimators.transformed import TransformedRegressor
from .._utils.alerts import ROWS, collected
from .._utils.containers import eager, take_rows
from .._utils.numerics import Array
from .._utils.table import Table
from .._utils.wrappers import parameter_key, pass_through
from ..errors import ErrorDistribution
from ..errors import _resolve as _resolve_errors
from ..families import _BY_NAME, Family, _resolve
from ..families._working import WorkingFamily

_FIGURES = ("aic", "delta_aic", "lambda", "lower", "upper", "normality_p", "variance_p")
# SciPy's p-value for Shapiro and Wilk's test holds up to this many rows.
_SHAPIRO_MOST_ROWS = 5000
# The mean is tried at this many rows with the lowest medians, and as many with the highest.
_EXTREME_ROWS = 10


def compare_transformations(
    X: ArrayLike,
    y: ArrayLike,
    transformations: Sequence[str | Family] | None = None,
    *,
    estimator: Any = None,
    alpha: float = 0.05,
    n_jobs: int | None = None,
    errors: Sequence[str | ErrorDistribution] | None = None,
) -> Table:
    """Fit several families, and rank them by AIC.

    Parameters
    ----------
    X : array-like
        The rows, as `estimator` takes them.
    y : array-like of shape (n_samples,)
        The target, exact or censored.
    transformations : list of str or Family, default=None
        The families to compare. None is the eight that have a name, or with `errors` the
        estimator's own.
    estimator : estimator, default=None
        A likelihood regressor, or a pipeline that ends in one, whose `transformation` is
        replaced in a clone. None is `TransformedRegressor()`, or the general model for a censored
        y or with `errors`.
    alpha : float, default=0.05
        The chance that the interval for λ misses.
    n_jobs : int, default=None
        Workers for the families.
    errors : list of str or ErrorDistribution, default=None
        Error distributions to try with each family. The table then has a column `errors`.

    Returns
    -------
    Table
        A row for each family, the best first: `transformation`, `aic`, `delta_aic`, `lambda`,
        its profile interval `lower` to `upper`, `normality_p`, `variance_p` and a `note`. A family
        whose domain excludes y comes last, with None for each figure and the reason as its note.

    Notes
    -----
    `normality_p` is Shapiro and Wilk's test of the residuals, or D'Agostino and Pearson's above
    5,000 rows. `variance_p` tests for a rank correlation between their size and the fitted median.
    A small value speaks against the model. Both ignore that λ was chosen to make the residuals
    look well, so they err towards accepting it. For a censored y they come from `diagnose`.

    Examples
    --------
    >>> from sktransreg.datasets import load_strikes
    >>> from sktransreg.model_selection import compare_transformations
    >>> X, y = load_strikes(return_X_y=True)
    >>> compare_transformations(X, y, ["manly", "dual-power"])["transformation"]
    ['dual-power', 'manly']
    """
    alpha = checks.probability(alpha, "alpha")
    X = eager(X)
    values, bounds = read_target(y)
    y = y if is_censored(y) else values
    if estimator is None:
        general = errors is not None or is_censored(y)
        estimator = GeneralTransformedRegressor() if general else TransformedRegressor()
    tasks = [
        (candidate, choice, X, y, values, bounds is None, alpha)
        for candidate, choice in _candidates(estimator, transformations, errors)
    ]
    rows = checks.workers(n_jobs, 0).map("transformations", _assess, tasks)
    failures = [row.pop("error") for row in rows if "error" in row]
    if failures and all(row["aic"] is None for row in rows):  # Then the family is not to blame.
        raise failures[0]
    rows.sort(key=lambda row: np.inf if row["aic"] is None else row["aic"])
    for row in rows:
        row["delta_aic"] = None if row["aic"] is None else row["aic"] - rows[0]["aic"]
    return Table.from_rows(
        "Transformations, by AIC",
        rows,
        notes=[f"lower and upper are the {100 * (1 - alpha):g}% profile interval for lambda."],
    )


def _candidates(estimator: Any, transformations: Any, errors: Any) -> list[tuple[Any, dict]]:
    """A clone of the estimator for each choice of a family and errors, beside that choice."""
    # The names by which `set_params` reaches the regressor, through any pipeline.
    keys = {"transformation": parameter_key(estimator, "transformation")}
    if transformations is None:
        current = estimator.get_params()[keys["transformation"]]
        transformations = list(_BY_NAME) if errors is None else [current]
    options = {"transformation": _listed(transformations, "transformations")}
    if errors is not None:
        keys["errors"] = parameter_key(estimator, "errors")
        options["errors"] = _listed(errors, "errors")
        for option in options["errors"]:  # A wrong name fails here, and not quietly in its row.
            _resolve_errors(option)

    candidates = []
    for combination in product(*options.values()):
        choice = dict(zip(options, combination, strict=True))
        params = {keys[name]: value for name, value in choice.items()}
        candidates.append((clone(estimator).set_params(**params), choice))
    return candidates


def _listed(items: Any, name: str) -> list[Any]:
    chosen = [items] if isinstance(items, str | Family | ErrorDistribution) else list(items)
    if not chosen:
        raise ValueError(f"{name} must hold one or more names or instances.")
    return chosen


def _assess(
    estimator: Any, choice: dict, X: Any, y: Any, values: Array, exact: bool, alpha: float
) -> dict[str, Any]:
    """Fit one candidate, and give its row of the table. A failed fit's row has its "error"."""
    family = _resolve(choice["transformation"])
    row: dict[str, Any] = {name: str(value) for name, value in choice.items()}
    row |= dict.fromkeys(_FIGURES)
    if exact and (n_outside := np.count_nonzero(~family.contains(values))):
        domain = WorkingFamily(family).domain_text()
        return row | {"note": f"{n_outside} of y are outside the domain, {domain}."}

    with collected() as alerts:
        try:
            model, X = pass_through(estimator.fit(X, y), X)
            (X,) = indexable(X)
            lower, upper = model.lambda_interval(alpha) if model.lmbda is None else (None, None)
        except ValueError as error:
            return row | {"note": str(error), "error": error}
        notes = [alert.finding.replace(ROWS, alert.rows) for alert in alerts]

        residuals = model.residuals(X, y)
        medians = model.predict(X, quantile=0.5)
        if _mean_is_doubtful(model, X, medians):
            notes.append("The mean does not exist for some rows.")
        row["normality_p"] = _normality_pvalue(residuals)
        row["variance_p"] = _variance_pvalue(residuals, medians)
        if not exact and np.isfinite(model.covariance_).all():
            row["normality_p"], row["variance_p"], _ = model.diagnose()["pvalue"]
    row |= {"aic": model.aic_, "lambda": model.lambda_, "lower": lower, "upper": upper}
    return row | {"note": " ".join(notes)}


def _mean_is_doubtful(model: Any, X: Any, medians: Array) -> bool:
    """Whether `predict_mean` warns at the rows with the most extreme medians."""
    order = np.argsort(medians)
    extremes = np.concatenate([order[:_EXTREME_ROWS], order[-_EXTREME_ROWS:]])
    with collected() as alerts:
        model.predict_mean(take_rows(X, extremes))
    return bool(alerts)


def _normality_pvalue(residuals: Array) -> float | None:
    """Shapiro and Wilk's test, or D'Agostino and Pearson's for many rows."""
    if len(residuals) <= 2 or not np.ptp(residuals):
        return None
    test = stats.shapiro if len(residuals) <= _SHAPIRO_MOST_ROWS else stats.normaltest
    return float(test(residuals).pvalue)


def _variance_pvalue(residuals: Array, medians: Array) -> float | None:
    """Spearman's test of a correlation between the residuals' sizes and the fitted medians."""
    sizes = np.abs(residuals)
    if medians.min() < medians.max() and np.ptp(sizes):
        return float(stats.spearmanr(medians, sizes).pvalue)
    return None
