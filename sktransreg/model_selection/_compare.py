"""Families side by side on one data set."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import clone
from sklearn.utils import _safe_indexing, indexable

from .._data import checks
from .._data.inputs import is_censored
from .._data.targets import read_target
from .._estimators.general import GeneralTransformedRegressor
from .._estimators.transformed import TransformedRegressor
from .._utils.alerts import ROWS, collected
from .._utils.numerics import Array
from .._utils.table import Table
from .._utils.wrappers import parameter_key, pass_through
from ..errors import ErrorDistribution
from ..errors import _resolve as _resolve_errors
from ..families import _BY_NAME, Family, _resolve
from ..families._working import WorkingFamily

_FIGURES = ("aic", "delta_aic", "lambda", "lower", "upper", "normality_p", "variance_p")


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
    alpha, (values, bounds) = checks.probability(alpha, "alpha"), read_target(y)
    y = y if is_censored(y) else values
    if estimator is None:
        general = errors is not None or is_censored(y)
        estimator = GeneralTransformedRegressor() if general else TransformedRegressor()
    keys = {"transformation": parameter_key(estimator, "transformation")}
    if transformations is None:
        own = estimator.get_params()[keys["transformation"]]
        transformations = list(_BY_NAME) if errors is None else [own]
    choices = {"transformation": _listed(transformations, "transformations")}
    if errors is not None:
        keys["errors"], choices["errors"] = (
            parameter_key(estimator, "errors"),
            _listed(errors, "errors"),
        )
        for one in choices["errors"]:  # A wrong name fails here, and not quietly in its row.
            _resolve_errors(one)
    tasks = []
    for combination in product(*choices.values()):
        given = dict(zip(choices, combination, strict=True))
        candidate = clone(estimator).set_params(**{keys[name]: x for name, x in given.items()})
        tasks.append((candidate, given, X, y, values, bounds is None, alpha))
    rows = checks.workers(n_jobs, 0).map("transformations", _assess, tasks)
    failures = [error for row in rows if (error := row.pop("error", None))]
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


def _listed(items: Any, name: str) -> list[Any]:
    chosen = [items] if isinstance(items, str | Family | ErrorDistribution) else list(items)
    if not chosen:
        raise ValueError(f"{name} must hold one or more names or instances.")
    return chosen


def _assess(
    estimator: Any, given: dict[str, Any], X: Any, y: Any, values: Array, exact: bool, alpha: float
) -> dict[str, Any]:
    family = _resolve(given["transformation"])
    row: dict[str, Any] = {name: str(x) for name, x in given.items()} | dict.fromkeys(_FIGURES)
    if exact and (outside := np.count_nonzero(~family.contains(values))):
        domain = WorkingFamily(family).domain_text()
        return row | {"note": f"{outside} of y are outside the domain, {domain}."}
    with collected() as caught:
        try:
            model, X = pass_through(estimator.fit(X, y), X)
            (X,) = indexable(X)
            limits = model.lambda_interval(alpha) if model.lmbda is None else (None, None)
        except ValueError as error:
            return row | {"note": str(error), "error": error}
        notes = [alert.finding.replace(ROWS, alert.rows) for alert in caught]
        residuals, medians = model.residuals(X, y), model.predict(X, quantile=0.5)
        extremes = np.argsort(medians)[np.r_[: min(10, len(y)), -min(10, len(y)) : 0]]
        with collected() as doubts:
            model.predict_mean(_safe_indexing(X, extremes))
        if doubts:
            notes.append("The mean does not exist for some rows.")
        normality = stats.shapiro if len(y) <= 5000 else stats.normaltest
        row["normality_p"] = (
            float(normality(residuals).pvalue) if len(y) > 2 and np.ptp(residuals) else None
        )
        if medians.min() < medians.max() and np.ptp(np.abs(residuals)):
            row["variance_p"] = float(stats.spearmanr(medians, np.abs(residuals)).pvalue)
        if not exact and np.isfinite(model.covariance_).all():
            row["normality_p"], row["variance_p"], _ = model.diagnose()["pvalue"]
    row |= {"aic": model.aic_, "lambda": model.lambda_, "lower": limits[0], "upper": limits[1]}
    return row | {"note": " ".join(notes)}
