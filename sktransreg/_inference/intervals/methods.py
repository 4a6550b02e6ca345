"""The tables of interval methods. Adding one is a function and a row. The first row is "auto"."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..._models.conditional import Conditional, Distribution
from ..._models.model import Model
from ..._models.normal.rows import NormalRows
from ..._utils.numerics import Array
from ..._utils.parallel import Resources
from ...families import BoxCox
from . import bootstrap, corrected, delta, observation, plugin, profile, small_sample
from .request import Request

At = TypeVar("At", bound=Conditional, contravariant=True)


def _plain_box_cox(model: Model) -> bool:
    return type(model.family.family) is BoxCox and model.features.variance_kind is None


@dataclass(frozen=True)
class Method(Generic[At]):
    limits: Callable[[At, Request], Array]
    applies: Callable[[Model], bool] = lambda model: True


Methods = Mapping[str, Method[At]]

NORMAL: Methods[NormalRows] = {
    "small-sample": Method(small_sample.small_sample),
    "corrected": Method(corrected.corrected),
    "corrected-analytic": Method(corrected.corrected_analytic, _plain_box_cox),
    "adjusted-median": Method(corrected.adjusted_median, _plain_box_cox),
    "plugin": Method(plugin.plugin),
    "delta": Method(delta.delta),
    "profile": Method(profile.profile),
    "adjusted-profile": Method(profile.adjusted_profile),
    "bootstrap": Method(bootstrap.guarded),
}
GENERAL: Methods[Distribution] = {
    "delta": Method(delta.delta),
    "profile": Method(profile.profile),
    "bootstrap": Method(bootstrap.studentised),
}
QUANTILE: Methods[Conditional] = {
    "delta": Method(delta.transformed_delta),
    "bootstrap": Method(bootstrap.percentile),
}

NORMAL_OBSERVATION: Methods[NormalRows] = {
    "normal": Method(observation.normal),
    "empirical": Method(observation.empirical),
}
FITTED_OBSERVATION: Methods[Conditional] = {"quantiles": Method(observation.fitted_quantiles)}


def applicable(methods: Methods[At], model: Model) -> list[str]:
    return [name for name, method in methods.items() if method.applies(model)]


def choose(methods: Methods[At], name: object, model: Model) -> Method[At]:
    names = applicable(methods, model)
    if isinstance(name, str) and name in ("auto", *names):
        return methods[names[0] if name == "auto" else name]
    known = isinstance(name, str) and name in methods
    reason = "needs Box-Cox with a constant variance" if known else "does not apply here"
    raise ValueError(f"method={name!r} {reason}. Use 'auto' or one of {names}.")


def interval(
    method: Method[At], at: At, p: float, alpha: float, side: str, resources: Resources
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
