"""The tables of interval methods. Adding one is a function and a row."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeVar

from ..._models.fit import Fit
from ..._models.normal.rows import NormalRows
from ..._models.parametric import Distribution, Parametric
from ..._utils.numerics import Array
from ...families import BoxCox
from . import bootstrap, corrected, delta, observation, plugin, profile, robust, small_sample
from .request import Request

C = TypeVar("C", bound=Parametric, contravariant=True)
# Up to this many events, a censored fit's default interval follows the likelihood. With more, the
# log-likelihood is near enough to a quadratic.
MOST_EVENTS = 300
# A requirement of a method. It gives the reason why a fit does not meet it, or None if it does.
Need = Callable[[Fit], str | None]


def _box_cox(fit: Fit) -> str | None:
    plain = type(fit.family.family) is BoxCox and fit.model.features.variance_kind is None
    return None if plain else "needs Box-Cox with a constant variance"


def _rows(fit: Fit) -> str | None:
    return "needs the training rows (store_data=True)" if fit.sample is None else None


def _independent(fit: Fit) -> str | None:
    return "does not allow for clusters or sampling weights" if fit.dependence else None


@dataclass(frozen=True)
class Method(Generic[C]):
    """An interval method, and the fits that it serves."""

    # The limits, of shape (n_rows, 2).
    limits: Callable[[C, Request], Array]
    needs: tuple[Need, ...] = ()
    # Whether it assumes the fitted distribution, or only a linear quantile.
    parametric: bool = True
    # Whether it suits method="auto", given the fit and whether the interval is two-sided. The first
    # method in a table that suits is taken.
    auto: Callable[[Fit, bool], bool] = lambda fit, two_sided: False
    # Whether, with clusters, it uses each row's own degrees of freedom.
    own_dof: bool = True

    def obstacle(self, fit: Fit) -> str | None:
        """The first reason why this method cannot serve the fit, or None if it can."""
        reasons = (need(fit) for need in self.needs)
        return next((reason for reason in reasons if reason), None)


def _always(fit: Fit, two_sided: bool) -> bool:
    return True


def _classical(fit: Fit, two_sided: bool) -> bool:
    """Chen and Wang's own case: normal errors, and exact and independent rows."""
    return fit.is_least_squares and fit.dependence is None and two_sided


def few_events(fit: Fit, two_sided: bool = True) -> bool:
    """Whether a censored fit has so few events that its limits should follow the likelihood."""
    return fit.counts is not None and fit.events <= MOST_EVENTS and profile.has_region(fit)


Methods = Mapping[str, Method[C]]

# Confidence intervals for a quantile, by model.
NORMAL: Methods[NormalRows] = {
    "small-sample": Method(small_sample.small_sample, auto=lambda fit, two_sided: two_sided),
    "equal-tailed": Method(small_sample.equal_tailed, auto=_always),
    "robust": Method(robust.robust, (_rows,), parametric=False, own_dof=False),
    "corrected": Method(corrected.corrected, (_independent,)),
    "corrected-analytic": Method(corrected.corrected_analytic, (_independent, _box_cox)),
    "adjusted-median": Method(corrected.adjusted_median, (_independent, _box_cox)),
    "plugin": Method(plugin.plugin, (_independent,)),
    "delta": Method(delta.delta),
    "profile": Method(profile.profile, (_independent,)),
    "adjusted-profile": Method(profile.adjusted_profile, (_independent,)),
    "bootstrap": Method(bootstrap.guarded),
}
GENERAL: Methods[Distribution] = {
    "delta": Method(delta.delta, auto=_classical),
    "adjusted-profile": Method(profile.adjusted_general, (_independent, _rows), auto=few_events),
    "equal-tailed": Method(small_sample.equal_tailed, auto=_always),
    "profile": Method(profile.profile, (_independent,)),
    "bootstrap": Method(bootstrap.studentised, own_dof=False),
}
QUANTILE: Methods[Parametric] = {
    "robust": Method(robust.robust_around, (_rows,), parametric=False, auto=_always, own_dof=False),
    "delta": Method(delta.transformed_delta, parametric=False, auto=_always),
    "bootstrap": Method(bootstrap.percentile, parametric=False, own_dof=False),
}

# Prediction intervals for a new observation, by model.
NORMAL_OBSERVATION: Methods[NormalRows] = {
    "normal": Method(observation.normal, auto=_always),
    "empirical": Method(observation.empirical),
}
GENERAL_OBSERVATION: Methods[Distribution] = {
    "adjusted": Method(observation.calibrated, auto=_always),
    "quantiles": Method(observation.fitted_quantiles),
}
QUANTILE_OBSERVATION: Methods[Parametric] = {
    "adjusted": Method(observation.adjusted, auto=_always),
    "quantiles": Method(observation.fitted_quantiles),
}


def applicable(methods: Methods[C], fit: Fit, two_sided: bool = True) -> list[str]:
    """The names of the methods that serve the fit. The one that "auto" takes comes first."""
    names = [name for name, method in methods.items() if not method.obstacle(fit)]
    default = next(name for name in names if methods[name].auto(fit, two_sided))
    return [default, *(name for name in names if name != default)]


def choose(methods: Methods[C], name: object, fit: Fit, two_sided: bool) -> Method[C]:
    """The method of this name. Raises a ValueError with the reason if it cannot serve the fit."""
    names = applicable(methods, fit, two_sided)
    if isinstance(name, str) and name in ("auto", *names):
        return methods[names[0] if name == "auto" else name]
    known = isinstance(name, str) and name in methods
    reason = methods[str(name)].obstacle(fit) if known else "does not apply here"
    raise ValueError(f"method={name!r} {reason}. Use 'auto' or one of {names}.")
