"""Families side by side on one data set."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import clone
from sklearn.utils import _safe_indexing, indexable

from .._estimators import checks
from .._estimators.inputs import read_vector
from .._estimators.transformed import TransformedRegressor
from .._estimators.wrapped import parameter_key, reach
from .._utils.alerts import collected
from .._utils.numerics import Array
from .._utils.table import Table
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
) -> Table:
    """Fit several families, and rank them by AIC.

    Parameters
    ----------
    X : array-like
        The rows, as `estimator` takes them.
    y : array-like of shape (n_samples,)
        The target.
    transformations : list of str or Family, default=None
        The families to compare. None is the eight that have a name.
    estimator : estimator, default=None
        A likelihood regressor, or a pipeline that ends in one, whose `transformation` is
        replaced in a clone. None is `TransformedRegressor()`.
    alpha : float, default=0.05
        The chance that the interval for λ misses.
    n_jobs : int, default=None
        Workers for the families.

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
    look well, so they err towards accepting it.

    Examples
    --------
    >>> from sktransreg.datasets import load_strikes
    >>> from sktransreg.model_selection import compare_transformations
    >>> X, y = load_strikes(return_X_y=True)
    >>> compare_transformations(X, y, ["manly", "dual-power"])["transformation"]
    ['dual-power', 'manly']
    """
    alpha, y = checks.probability(alpha, "alpha"), read_vector(y, "y")
    if isinstance(transformations, str | Family):
        transformations = [transformations]
    chosen = list(_BY_NAME if transformations is None else transformations)
    if not chosen:
        raise ValueError(f"transformations must hold one or more families, such as {[*_BY_NAME]}.")
    estimator = TransformedRegressor() if estimator is None else estimator
    key = parameter_key(estimator, "transformation")
    tasks = [(clone(estimator).set_params(**{key: one}), one, X, y, alpha) for one in chosen]
    rows = checks.workers(n_jobs, 0).map("transformations", _assess, tasks)
    errors = [error for row in rows if (error := row.pop("error", None))]
    if errors and all(row["aic"] is None for row in rows):  # Then the family is not to blame.
        raise errors[0]
    rows.sort(key=lambda row: np.inf if row["aic"] is None else row["aic"])
    for row in rows:
        row["delta_aic"] = None if row["aic"] is None else row["aic"] - rows[0]["aic"]
    return Table.from_rows(
        "Transformations, by AIC",
        rows,
        notes=[f"lower and upper are the {100 * (1 - alpha):g}% profile interval for lambda."],
    )


def _assess(estimator: Any, given: str | Family, X: Any, y: Array, alpha: float) -> dict[str, Any]:
    family = _resolve(given)
    row: dict[str, Any] = {"transformation": str(given), **dict.fromkeys(_FIGURES)}
    if outside := np.count_nonzero(~family.contains(y)):
        return row | {
            "note": f"{outside} of y are outside the domain, {WorkingFamily(family).domain_text()}."
        }
    with collected() as caught:
        try:
            model, X = reach(estimator.fit(X, y), X)
            (X,) = indexable(X)
            limits = model.lambda_interval(alpha) if model.lmbda is None else (None, None)
        except ValueError as error:
            return row | {"note": str(error), "error": error}
        notes = [message.split(". ")[0].rstrip(".") + "." for message, _ in caught]
        residuals, medians = model.residuals(X, y), model.predict(X, quantile=0.5)
        extremes = np.argsort(medians)[np.r_[: min(10, len(y)), -min(10, len(y)) : 0]]
        with collected() as doubts:
            model.predict_mean(_safe_indexing(X, extremes))
        notes += ["The mean does not exist for some rows."] * bool(doubts)
        normality = stats.shapiro if len(y) <= 5000 else stats.normaltest
        row["normality_p"] = (
            float(normality(residuals).pvalue) if len(y) > 2 and np.ptp(residuals) else None
        )
        if medians.min() < medians.max() and np.ptp(np.abs(residuals)):
            row["variance_p"] = float(stats.spearmanr(medians, np.abs(residuals)).pvalue)
    row |= {"aic": model.aic_, "lambda": model.lambda_, "lower": limits[0], "upper": limits[1]}
    return row | {"note": " ".join(notes)}
