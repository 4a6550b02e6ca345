"""Intervals and quantiles through scikit-learn's wrappers, which forward only `predict`."""

from typing import Any

from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._utils.numerics import Array


def unwrap(estimator: Any, needs: str = "predict_interval") -> tuple[Any, list[Any]]:
    """The fitted regressor inside any wrappers, and the transformers that lead to it."""
    transformers = []
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            *steps, estimator = (step for _, step in estimator.steps)
            transformers += [step for step in steps if step not in (None, "passthrough")]
        elif hasattr(estimator, needs):
            check_is_fitted(estimator)
            return estimator, transformers
        elif hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif hasattr(estimator, "refit"):
            check_is_fitted(estimator)
            raise ValueError(
                f"This {type(estimator).__name__} kept no best estimator. Fit it with refit=True, "
                "or with refit naming one of its scorers."
            )
        else:
            raise TypeError(
                f"{type(estimator).__name__} has no {needs}. Pass one of sktransreg's regressors, "
                "or a Pipeline, a search or a FrozenEstimator that ends in one."
            )


def reach(estimator: Any, X: Any, needs: str = "predict_interval") -> tuple[Any, Any]:
    """The fitted regressor inside any wrappers, and X as it sees it."""
    regressor, transformers = unwrap(estimator, needs)
    for transformer in transformers:
        X = transformer.transform(X)
    return regressor, X


def predict_interval(
    estimator: Any,
    X: ArrayLike,
    quantile: float | None = None,
    alpha: float = 0.05,
    method: str = "auto",
    side: str = "two-sided",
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
    regressor, X = reach(estimator, X)
    return regressor.predict_interval(X, quantile=quantile, alpha=alpha, method=method, side=side)


def predict_observation_interval(
    estimator: Any, X: ArrayLike, alpha: float = 0.05, method: str = "auto", side: str = "two-sided"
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
    regressor, X = reach(estimator, X, "predict_observation_interval")
    return regressor.predict_observation_interval(X, alpha=alpha, method=method, side=side)


def predict_quantiles(estimator: Any, X: ArrayLike, quantiles: ArrayLike) -> Array:
    """Predict several conditional quantiles, through any wrappers.

    Parameters
    ----------
    estimator : estimator
        A fitted regressor of this package, alone or wrapped as in `predict_interval`.
    X : array-like
        The rows to predict, as the outermost wrapper takes them.
    quantiles : array-like of shape (n_quantiles,)
        Levels between 0 and 1.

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
    regressor, X = reach(estimator, X, "predict_quantiles")
    return regressor.predict_quantiles(X, quantiles)
