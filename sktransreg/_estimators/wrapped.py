"""Intervals and quantiles through scikit-learn's wrappers, which forward only `predict`."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._utils.numerics import Array
from .._utils.table import Table


def unwrap(estimator: Any, needs: str = "predict_interval") -> tuple[Any, list[Any]]:
    """The fitted regressor inside any wrappers, and the transformers that lead to it."""
    transformers = []
    while True:
        if isinstance(estimator, FrozenEstimator):
            estimator = estimator.estimator
        elif isinstance(estimator, Pipeline):
            *steps, estimator = (step for _, step in estimator.steps)
            transformers += [step for step in steps if hasattr(step, "transform")]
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
            advice = (
                "It needs a likelihood model, such as TransformedRegressor."
                if hasattr(estimator, "predict_interval")
                else "Pass one of sktransreg's regressors, or a Pipeline, a search or a "
                "FrozenEstimator that ends in one."
            )
            raise TypeError(f"{type(estimator).__name__} has no {needs}. {advice}")


def reach(
    estimator: Any, X: Any, needs: str = "predict_interval", **params: Any
) -> tuple[Any, Any]:
    """The fitted regressor inside any wrappers, and X as it sees it.

    The wrappers' own `predict` carries X, so samplers, subclasses and routed metadata all work.
    """
    regressor, _ = unwrap(estimator, needs)
    if regressor is estimator and params:
        raise TypeError(f"Only a pipeline's steps can take {', '.join(params)}.")
    return regressor, X if regressor is estimator else _echoing(estimator, regressor).predict(
        X, **params
    )


def _echoing(estimator: Any, regressor: Any) -> Any:
    """A shallow copy of the wrappers, in which the regressor predicts its own input."""
    if isinstance(estimator, FrozenEstimator):
        return _echoing(estimator.estimator, regressor)
    if estimator is not regressor and not isinstance(estimator, Pipeline):
        return _echoing(estimator.best_estimator_, regressor)
    twin = object.__new__(type(estimator))
    vars(twin).update(vars(estimator))
    if estimator is regressor:
        twin.predict = lambda X, **_: X
    else:
        *steps, (name, last) = estimator.steps
        twin.steps = [*steps, (name, _echoing(last, regressor))]
    return twin


def parameter_key(estimator: Any, name: str, needs: str = "profile_loglik") -> str:
    """What `set_params` calls a parameter of the regressor at the end of unfitted wrappers."""
    if isinstance(estimator, Pipeline):
        step, last = estimator.steps[-1]
        return f"{step}__{parameter_key(last, name, needs)}"
    if hasattr(estimator, "refit") and hasattr(estimator, "estimator"):
        key = parameter_key(estimator.estimator, name, needs)
        grids = getattr(estimator, "param_grid", None) or getattr(
            estimator, "param_distributions", {}
        )
        searched = {x for grid in ([grids] if isinstance(grids, Mapping) else grids) for x in grid}
        if clash := [x for x in searched if key == x or key.startswith(f"{x}__")]:
            raise ValueError(
                f"The search chooses {clash[0]!r} itself, which would undo the comparison. Take "
                "it out of the grid."
            )
        return f"estimator__{key}"
    if not hasattr(estimator, needs) or name not in estimator.get_params():
        kind = "likelihood " * (needs == "profile_loglik")
        raise TypeError(
            f"This needs a {kind}regressor of sktransreg that takes {name}, or a pipeline or "
            f"search that ends in one; got {estimator!r}."
        )
    return name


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
    regressor, X = reach(estimator, X, **params)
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
    regressor, X = reach(estimator, X, "predict_observation_interval", **params)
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
    regressor, X = reach(estimator, X, "predict_quantiles", **params)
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
    regressor, X = reach(estimator, X, "predict_mean", **params)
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
    regressor, X = reach(estimator, X, "predict_cdf", **params)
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
    return regressor.summary(alpha, _names_out(regressor, transformers))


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


def _names_out(regressor: Any, transformers: list[Any]) -> list[str] | None:
    """None if the regressor has names of its own, or a step cannot say what it gives."""
    if hasattr(regressor, "feature_names_in_"):
        return None
    names = None
    for step in transformers:
        if not hasattr(step, "get_feature_names_out"):
            names = None
            continue
        try:
            names = step.get_feature_names_out(getattr(step, "feature_names_in_", names))
        except AttributeError:  # One of its own parts has no names.
            names = None
    return None if names is None else list(names)
