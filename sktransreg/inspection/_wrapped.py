"""A regressor's methods through scikit-learn's wrappers, which forward only `predict`."""

from typing import Any

from numpy.typing import ArrayLike

from .._utils.numerics import Array
from .._utils.table import Table
from .._utils.wrappers import names_out, pass_through, unwrap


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
    estimator : estimator
        A fitted regressor of this package, alone or at the end of `Pipeline`, `GridSearchCV` and
        its kin, or `FrozenEstimator`, nested in any order.
    X : array-like
        The rows to predict, as the outermost wrapper takes them.
    quantile : float, default=None
        A level between 0 and 1. None is the regressor's own `quantile`.
    alpha : float, default=0.05
        The chance of missing the true quantile.
    method : str, default="auto"
        One of the regressor's `interval_methods_`.
    side : {"two-sided", "lower", "upper"}, default="two-sided"
        "lower" and "upper" give a one-sided bound.
    **params : dict
        Metadata for a pipeline's steps, routed as its `predict` routes them.

    Returns
    -------
    ndarray of shape (n_samples, 2)
        The lower and upper limits.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> from sktransreg import TransformedRegressor, datasets, predict_interval
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> pipeline = make_pipeline(StandardScaler(), TransformedRegressor()).fit(X, y)
    >>> predict_interval(pipeline, [[15.0]], quantile=0.95).round()
    array([[56., 73.]])
    """
    regressor, X = pass_through(estimator, X, **params)
    return regressor.predict_interval(X, quantile=quantile, alpha=alpha, method=method, side=side)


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
    estimator : estimator
        A fitted regressor of this package, alone or wrapped as in `predict_interval`.
    X : array-like
        The rows to predict, as the outermost wrapper takes them.
    alpha : float, default=0.05
        The chance that a new y falls outside.
    method : str, default="auto"
        As in the regressor's own `predict_observation_interval`.
    side : {"two-sided", "lower", "upper"}, default="two-sided"
        "lower" and "upper" give a one-sided limit.
    **params : dict
        Metadata for a pipeline's steps, routed as its `predict` routes them.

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


def predict_quantiles(estimator: Any, X: ArrayLike, quantiles: ArrayLike, **params: Any) -> Array:
    """Predict several conditional quantiles, through any wrappers.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor of this package, alone or wrapped as in `predict_interval`.
    X : array-like
        The rows to predict, as the outermost wrapper takes them.
    quantiles : array-like of shape (n_quantiles,)
        Levels between 0 and 1.
    **params : dict
        Metadata for a pipeline's steps, routed as its `predict` routes them.

    Returns
    -------
    ndarray of shape (n_samples, n_quantiles)
        A column for each level. They never cross.

    Examples
    --------
    >>> from sklearn.frozen import FrozenEstimator
    >>> from sktransreg import TransformedRegressor, datasets, predict_quantiles
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> frozen = FrozenEstimator(TransformedRegressor().fit(X, y))
    >>> predict_quantiles(frozen, [[15.0]], [0.1, 0.9]).round()
    array([[22., 56.]])
    """
    regressor, X = pass_through(estimator, X, "predict_quantiles", **params)
    return regressor.predict_quantiles(X, quantiles)


def predict_mean(estimator: Any, X: ArrayLike, **params: Any) -> Array:
    """Predict the conditional mean, through any wrappers.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor of this package, alone or wrapped as in `predict_interval`.
    X : array-like
        The rows to predict, as the outermost wrapper takes them.
    **params : dict
        Metadata for a pipeline's steps, routed as its `predict` routes them.

    Returns
    -------
    ndarray of shape (n_samples,)
        The means.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import sktransreg
    >>> X, y = sktransreg.datasets.load_stopping_distances(return_X_y=True, as_frame=True)
    >>> model = make_pipeline(StandardScaler(), sktransreg.TransformedRegressor()).fit(X, y)
    >>> sktransreg.predict_mean(model, X[:1]).round()
    array([8.])
    """
    regressor, X = pass_through(estimator, X, "predict_mean", **params)
    return regressor.predict_mean(X)


def predict_cdf(estimator: Any, X: ArrayLike, y: ArrayLike, **params: Any) -> Array:
    """Give the probability that a new observation is at most `y`, through any wrappers.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor of this package, alone or wrapped as in `predict_interval`.
    X : array-like
        The rows to predict, as the outermost wrapper takes them.
    y : float or array-like of shape (n_samples,)
        One threshold, or one for each row.
    **params : dict
        Metadata for a pipeline's steps, routed as its `predict` routes them.

    Returns
    -------
    ndarray of shape (n_samples,)
        The probabilities.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import sktransreg
    >>> X, y = sktransreg.datasets.load_stopping_distances(return_X_y=True, as_frame=True)
    >>> model = make_pipeline(StandardScaler(), sktransreg.TransformedRegressor()).fit(X, y)
    >>> sktransreg.predict_cdf(model, X[:1], 10).round(1)
    array([0.7])
    """
    regressor, X = pass_through(estimator, X, "predict_cdf", **params)
    return regressor.predict_cdf(X, y)


def summary(estimator: Any, alpha: float = 0.05) -> Table:
    """Tabulate the fit inside any wrappers, with the names that its pipeline gives the columns.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor of this package, alone or wrapped as in `predict_interval`.
    alpha : float, default=0.05
        The chance that an interval misses.

    Returns
    -------
    Table
        As from the regressor's own `summary`.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import sktransreg
    >>> X, y = sktransreg.datasets.load_stopping_distances(return_X_y=True, as_frame=True)
    >>> model = make_pipeline(StandardScaler(), sktransreg.TransformedRegressor()).fit(X, y)
    >>> sktransreg.summary(model)["parameter"]
    ['intercept', 'speed', 'lambda', 'sigma']
    """
    regressor, transformers = unwrap(estimator, "summary")
    return regressor.summary(alpha, names_out(regressor, transformers))


def diagnose(estimator: Any) -> Table:
    """Test the assumptions of the regressor inside any wrappers.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor of this package, alone or wrapped as in `predict_interval`.

    Returns
    -------
    Table
        As from the regressor's own `diagnose`.

    Examples
    --------
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import sktransreg
    >>> X, y = sktransreg.datasets.load_stopping_distances(return_X_y=True, as_frame=True)
    >>> model = make_pipeline(StandardScaler(), sktransreg.TransformedRegressor()).fit(X, y)
    >>> sktransreg.diagnose(model)["check"][0]
    'shape of the errors'
    """
    return unwrap(estimator, "diagnose")[0].diagnose()
