"""A regressor's methods through scikit-learn's wrappers, which forward only `predict`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from .._data import checks
from .._estimators.fitted import Fitted
from .._inference.lambda_profile import HypothesisTest
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import Array
from .._utils.table import Table
from .._utils.wrappers import names_out, pass_through, unwrap


@with_shared_entries
def predict_interval(
    estimator: Any,
    X: ArrayLike,
    quantile: float | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    side: str = "two-sided",
    **params: Any,
) -> Array:
    """Give a confidence interval for a conditional quantile, through any wrappers.

    Parameters
    ----------
    <estimator X>
    quantile : float, default=None
        A level between 0 and 1. None is the regressor's own `quantile`.
    alpha : float, default=0.05
        The chance of missing the true quantile.
    method : str, default="auto"
        One of the regressor's `interval_methods_`.
    <side params>

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The lower and upper limits.

    Examples
    --------
    <example>
    >>> sktransreg.predict_interval(model, X[24:25], quantile=0.95).round()
    array([[56., 73.]])
    """
    regressor, X = pass_through(estimator, X, **params)
    return regressor.predict_interval(X, quantile=quantile, alpha=alpha, method=method, side=side)


@with_shared_entries
def predict_observation_interval(
    estimator: Any,
    X: ArrayLike,
    alpha: float = 0.05,
    method: str = "auto",
    side: str = "two-sided",
    **params: Any,
) -> Array:
    """Give a prediction interval for a new y, through any wrappers.

    Parameters
    ----------
    <estimator X>
    alpha : float, default=0.05
        The chance that a new y falls outside.
    method : str, default="auto"
        As in the regressor's own `predict_observation_interval`.
    <side params>

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The lower and upper limits.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sktransreg import TransformedRegressor, datasets, predict_observation_interval
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> search = GridSearchCV(TransformedRegressor(), {"lmbda": [0, 0.5]}).fit(X, y)
    >>> predict_observation_interval(search, [[15.0]]).round()
    array([[15., 70.]])
    """
    regressor, X = pass_through(estimator, X, "predict_observation_interval", **params)
    return regressor.predict_observation_interval(X, alpha=alpha, method=method, side=side)


@with_shared_entries
def predict_quantiles(estimator: Any, X: ArrayLike, quantiles: ArrayLike, **params: Any) -> Array:
    """Predict several conditional quantiles, through any wrappers.

    Parameters
    ----------
    <estimator X>
    quantiles : array-like of shape (n_quantiles,)
        Levels between 0 and 1.
    <params>

    Returns
    -------
    ndarray of shape (n_samples, n_quantiles)
        A column for each level. They never cross.

    Examples
    --------
    <example>
    >>> sktransreg.predict_quantiles(model, X[24:25], [0.1, 0.9]).round()
    array([[22., 56.]])
    """
    regressor, X = pass_through(estimator, X, "predict_quantiles", **params)
    return regressor.predict_quantiles(X, quantiles)


@with_shared_entries
def predict_mean(estimator: Any, X: ArrayLike, **params: Any) -> Array:
    """Predict the conditional mean, through any wrappers.

    Parameters
    ----------
    <estimator X params>

    Returns
    -------
    ndarray of shape (n_samples,)
        The means.

    Examples
    --------
    <example>
    >>> sktransreg.predict_mean(model, X[:1]).round()
    array([8.])
    """
    regressor, X = pass_through(estimator, X, "predict_mean", **params)
    return regressor.predict_mean(X)


@with_shared_entries
def predict_cdf(estimator: Any, X: ArrayLike, y: ArrayLike, **params: Any) -> Array:
    """Give the probability that a new observation is at most `y`, through any wrappers.

    Parameters
    ----------
    <estimator X>
    y : float or array-like of shape (n_samples,)
        One threshold, or one for each row.
    <params>

    Returns
    -------
    ndarray of shape (n_samples,)
        The probabilities.

    Examples
    --------
    <example>
    >>> sktransreg.predict_cdf(model, X[:1], 10).round(1)
    array([0.7])
    """
    regressor, X = pass_through(estimator, X, "predict_cdf", **params)
    return regressor.predict_cdf(X, y)


@with_shared_entries
def residuals(estimator: Any, X: ArrayLike, y: ArrayLike, **params: Any) -> Array:
    """Give standardised residuals, or z-scores, through any wrappers.

    Parameters
    ----------
    <estimator X>
    y : array-like of shape (n_samples,)
        Their target, exact or censored.
    <params>

    Returns
    -------
    ndarray of shape (n_samples,)
        As from the regressor's own `residuals`.

    Examples
    --------
    <example>
    >>> sktransreg.residuals(model, X[:2], y[:2]).round(1)
    array([-1.3,  0.5])
    """
    regressor, X = pass_through(estimator, X, "residuals", **params)
    return regressor.residuals(X, y)


@with_shared_entries
def lr_test(
    estimator: Any, hypothesis: Mapping[str, float], reference: str = "small-sample"
) -> HypothesisTest:
    """Test values of any parameters through any wrappers, by the names that `summary` prints.

    Parameters
    ----------
    <estimator>
    hypothesis : dict
        From names to their values under the null hypothesis.
    reference : {"small-sample", "chi2"}, default="small-sample"
        As in the regressor's own `lr_test`.

    Returns
    -------
    HypothesisTest
        As from the regressor's own `lr_test`.

    Examples
    --------
    <example>
    >>> sktransreg.lr_test(model, {"speed": 0}).pvalue < 0.001
    True
    """
    regressor, transformers = unwrap(estimator, "lr_test")
    names = Fitted(regressor).renamed(names_out(regressor, transformers))
    known = {*names, *regressor.parameter_names_, "lambda", "lmbda", "lambda_", "gamma"}
    if names and (unknown := [x for x in checks.hypothesis(hypothesis) if x not in known]):
        printed = summary(estimator)["parameter"]
        raise ValueError(f"Unknown parameter {unknown[0]!r}. The parameters are {printed}.")
    renamed = {
        names.get(name, name): value for name, value in checks.hypothesis(hypothesis).items()
    }
    return regressor.lr_test(renamed, reference)


@with_shared_entries
def summary(estimator: Any, alpha: float = 0.05) -> Table:
    """Tabulate the fit inside any wrappers, with the names that its pipeline gives the columns.

    Parameters
    ----------
    <estimator>
    alpha : float, default=0.05
        The chance that an interval misses.

    Returns
    -------
    Table
        As from the regressor's own `summary`.

    Examples
    --------
    <example>
    >>> sktransreg.summary(model)["parameter"]
    ['intercept', 'speed', 'lambda', 'sigma']
    """
    regressor, transformers = unwrap(estimator, "summary")
    return regressor.summary(alpha, names_out(regressor, transformers))


@with_shared_entries
def diagnose(estimator: Any) -> Table:
    """Test the assumptions of the regressor inside any wrappers.

    Parameters
    ----------
    <estimator>

    Returns
    -------
    Table
        As from the regressor's own `diagnose`.

    Examples
    --------
    <example>
    >>> sktransreg.diagnose(model)["check"][0]
    'shape of the errors'
    """
    regressor, _ = unwrap(estimator, "diagnose")
    return regressor.diagnose()
