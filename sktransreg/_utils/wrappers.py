"""The way through scikit-learn's wrappers, which forward only `fit` and `predict`."""

from collections.abc import Mapping
from typing import Any

from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .containers import eager
from .numerics import Array


def _is_search(estimator: Any) -> bool:
    return hasattr(estimator, "refit") and hasattr(estimator, "estimator")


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
        elif _is_search(estimator):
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


def pass_through(
    estimator: Any, X: Any, needs: str = "predict_interval", **params: Any
) -> tuple[Any, Any]:
    """The fitted regressor inside any wrappers, and X as it sees it.

    The wrappers' own `predict` carries X, so samplers, subclasses and routed metadata all work.
    """
    regressor, _ = unwrap(estimator, needs)
    if regressor is estimator and params:
        raise TypeError(f"Only a pipeline's steps can take {', '.join(params)}.")
    X = eager(X)
    if regressor is not estimator:
        X = _echoing(estimator, regressor).predict(X, **params)
    return regressor, X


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


def last_step(estimator: Any) -> tuple[Any, bool]:
    """The regressor at the end of unfitted wrappers, and whether any step comes before it."""
    has_steps = False
    while isinstance(estimator, Pipeline) or _is_search(estimator):
        if isinstance(estimator, Pipeline):
            has_steps |= len(estimator.steps) > 1
            _, estimator = estimator.steps[-1]
        else:
            estimator = estimator.estimator
    return estimator, has_steps


def parameter_key(estimator: Any, name: str, needs: str = "profile_loglik") -> str:
    """What `set_params` calls a parameter of the regressor at the end of unfitted wrappers."""
    if isinstance(estimator, Pipeline):
        step, last = estimator.steps[-1]
        return f"{step}__{parameter_key(last, name, needs)}"
    if _is_search(estimator):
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
        kind = "likelihood " if needs == "profile_loglik" else ""
        raise TypeError(
            f"This needs a {kind}regressor of sktransreg that takes {name}, or a pipeline or "
            f"search that ends in one; got {estimator!r}."
        )
    return name


def fit_wrapped(estimator: Any, X: Any, y: Array, **metadata: Any) -> Any:
    """Fit, with the metadata sent to the last step of any pipeline, routed or not."""
    prefix, inner = "", estimator
    while isinstance(inner, Pipeline) or _is_search(inner):
        name, inner = inner.steps[-1] if isinstance(inner, Pipeline) else ("", inner.estimator)
        prefix += name and f"{name}__"
    with config_context(enable_metadata_routing=False):
        return estimator.fit(X, y, **{prefix + k: v for k, v in metadata.items() if v is not None})


def names_out(regressor: Any, transformers: list[Any]) -> list[str] | None:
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
