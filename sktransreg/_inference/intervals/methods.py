"""The tables of interval methods. Adding one is a function and a row. The first row is "auto"."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._models.model import Model
from ..._utils.numerics import Array
from ...families import BoxCox
from . import bootstrap, closed_form, observation, quantile
from . import profile as profile_interval
from .request import Request, Resources


def _plain_box_cox(model: Model) -> bool:
    return type(model.family.family) is BoxCox and model.features.variance_kind is None


@dataclass(frozen=True)
class Method:
    limits: Callable[[Any, Request], Array]
    applies: Callable[[Model], bool] = lambda model: True


Methods = dict[str, Method]

NORMAL: Methods = {
    "small-sample": Method(closed_form.small_sample),
    "corrected": Method(closed_form.corrected),
    "corrected-analytic": Method(closed_form.corrected_analytic, _plain_box_cox),
    "adjusted-median": Method(closed_form.adjusted_median, _plain_box_cox),
    "plugin": Method(closed_form.plugin),
    "delta": Method(closed_form.delta),
    "profile": Method(profile_interval.profile),
    "adjusted-profile": Method(profile_interval.adjusted_profile),
    "bootstrap": Method(bootstrap.bootstrap),
}
GENERAL: Methods = {name: NORMAL[name] for name in ("delta", "profile", "bootstrap")}
QUANTILE: Methods = {"delta": Method(quantile.delta), "bootstrap": Method(quantile.bootstrap)}

NORMAL_OBSERVATION: Methods = {
    "normal": Method(observation.normal),
    "empirical": Method(observation.empirical),
}
GENERAL_OBSERVATION: Methods = {"quantiles": Method(observation.fitted_quantiles)}
QUANTILE_OBSERVATION: Methods = {"quantiles": Method(quantile.fitted_quantiles)}


def applicable(methods: Methods, model: Model) -> list[str]:
    return [name for name, method in methods.items() if method.applies(model)]


def choose(methods: Methods, name: object, model: Model) -> Method:
    names = applicable(methods, model)
    if isinstance(name, str) and name in ("auto", *names):
        return methods[names[0] if name == "auto" else name]
    known = isinstance(name, str) and name in methods
    reason = "needs Box-Cox with a constant variance" if known else "does not apply here"
    raise ValueError(f"method={name!r} {reason}. Use 'auto' or one of {names}.")


def interval(
    method: Method, at: Any, p: float, alpha: float, side: str, resources: Resources
) -> Array:
    """A one-sided bound is one limit of a two-sided interval, beside the end of y's range."""
    if side == "two-sided":
        return method.limits(at, Request(p, alpha / 2, resources))
    limits = method.limits(at, Request(p, min(alpha, 1 - alpha), resources))
    if alpha > 0.5:
        limits = limits[:, ::-1].copy()
    open_end = 1 if side == "lower" else 0
    limits[:, open_end] = at.support()[:, open_end]
    return limits
