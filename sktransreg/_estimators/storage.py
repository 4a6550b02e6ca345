"""Pickling. A fitted estimator is stored as plain containers, with a format version.

Records become dicts under a short tag, so that moving or renaming a private class does not break
stored estimators. To change what is stored, raise `FORMAT_VERSION`, add a step to `_MIGRATIONS`,
and add a fixture under tests/data/pickles.
"""

from dataclasses import fields
from typing import Any

from sklearn.base import BaseEstimator

from .._data.calendar import Calendar
from .._data.design import Design
from .._data.features import Features
from .._data.sample import Rows, Sample
from .._data.schema import Schema
from .._data.training import Training
from .._models.competing.fit import CompetingFit
from .._models.general.ascent import Search
from .._models.general.fit import GeneralFit
from .._models.leverage import Leverage
from .._models.model import Model
from .._models.normal.fit import NormalFit
from .._models.quantile.fit import QuantileFit, Settings
from .._models.quantile.stage_two import Losses
from .._models.sandwich import Dependence
from .._models.smooth.data.sample import SmoothSample
from .._models.smooth.data.ties import Lattice, Ties
from .._models.smooth.distribution.fit import ForecastErrors, HeldRows, NewLevels, SmoothFit
from .._models.smooth.distribution.follow_up import FollowUp
from .._models.smooth.likelihoods.intervals import Intervals
from .._models.smooth.likelihoods.location_scale import Parameters
from .._models.smooth.likelihoods.response import Response
from .._models.smooth.likelihoods.warp import PiecewiseLinear
from .._models.smooth.released.format3_fit import Format3Fit
from .._models.smooth.released.format3_shape import StoredShape
from .._models.smooth.released.format4_forecast import Format4Forecast
from .._models.smooth.series.forecast import Layer, SeriesForecast
from .._models.smooth.solver.fitted import FittedPredictor, Residuals
from .._models.smooth.solver.posterior import Posterior
from .._models.smooth.terms.axes import CategoricalAxis, CyclicAxis, NumericAxis
from .._models.smooth.terms.design import Grouping, SmoothDesign
from .._models.smooth.terms.joint import Interaction, Kernel
from .._models.smooth.terms.one_column import Detail, Logarithm, Main, OutlyingLevels
from .._models.two_part.occurrence import Occurrence
from ..families import Family
from ..families._working import WorkingFamily
from . import smooth_formats

FORMAT_VERSION = 5


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """A record's new fields take their defaults, so only these need a step."""
    if "_spreads" in state and "_fit" in state:
        state["_fit"]["model"]["features"]["spreads"] = tuple(state.pop("_spreads"))
    if "_fit" in state:
        sample = state["_fit"]["sample"]
        weights = None if sample is None else sample["weights"]
        fractional = weights is not None and bool((weights != weights.round()).any())
        state["_weighting"] = (None if weights is None else len(weights), fractional)
        state["_diagnosis"] = None
    return state


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    fit = state.get("_fit", {})
    if "notices" in fit:
        fit["notices"] = tuple((text, "") for text in fit["notices"])
    return state


def _from_format_3(state: dict[str, Any]) -> dict[str, Any]:
    for name in ("_fit", "_occurrence"):
        record = state.get(name) or {}
        if record.get("record") == "smooth-fit":
            state[name] = smooth_formats.fit_from_format_3(record)
        elif record.get("record") == "smooth-occurrence":
            record["logits"] = smooth_formats.part_from_format_3(record["logits"])
    return state


def _from_format_4(state: dict[str, Any]) -> dict[str, Any]:
    """The rows that a smooth fit held stand for all of its training rows."""
    if "_fit" not in state:
        return state
    fit = state["_fit"]
    zeros = state.pop("_occurrence", None)
    is_smooth = fit["record"] in ("smooth-fit", "smooth-occurrence")
    state["_kept_rows"] = (zeros or fit).get("sample") if is_smooth else None
    state["_n_weighted_rows"] = None
    if is_smooth:
        n_cycles = len(state["_schema"].get("calendar", {}).get("cycles", ()))
        if fit["record"] == "smooth-occurrence":  # That of a two-part model.
            state["_fit"] = smooth_formats.glm_from_format_4(fit, n_cycles)
        else:
            state["_fit"] = smooth_formats.fit_from_format_4(fit)
            state["_zeros"] = zeros and smooth_formats.glm_from_format_4(zeros, n_cycles)
    return state


# Each step takes the plain state of its version to that of the next.
_MIGRATIONS = {1: _from_format_1, 2: _from_format_2, 3: _from_format_3, 4: _from_format_4}

_RECORDS: dict[str, type] = {
    "schema": Schema,
    "calendar": Calendar,
    "cyclic-axis": CyclicAxis,
    "forecast": Format4Forecast,
    "series-forecast": SeriesForecast,
    "layer": Layer,
    "forecast-errors": ForecastErrors,
    "design": Design,
    "features": Features,
    "rows": Rows,
    "sample": Sample,
    "training": Training,
    "model": Model,
    "normal-fit": NormalFit,
    "general-fit": GeneralFit,
    "competing-fit": CompetingFit,
    "search": Search,
    "occurrence": Occurrence,
    "dependence": Dependence,
    "leverage": Leverage,
    "quantile-fit": QuantileFit,
    "settings": Settings,
    "losses": Losses,
    "smooth-fit": SmoothFit,
    "format-3-fit": Format3Fit,
    "held-rows": HeldRows,
    "parameters": Parameters,
    "ties": Ties,
    "lattice": Lattice,
    "smooth-sample": SmoothSample,
    "smooth-design": SmoothDesign,
    "numeric-axis": NumericAxis,
    "categorical-axis": CategoricalAxis,
    "main": Main,
    "detail": Detail,
    "outlying-levels": OutlyingLevels,
    "logarithm": Logarithm,
    "interaction": Interaction,
    "kernel": Kernel,
    "grouping": Grouping,
    "predictor": FittedPredictor,
    "broken-line": PiecewiseLinear,
    "response": Response,
    "posterior": Posterior,
    "residuals": Residuals,
    "intervals": Intervals,
    "new-levels": NewLevels,
    "follow-up": FollowUp,
    "stored-shape": StoredShape,
}
# The attributes that hold records.
_STORED = ("_fit", "_schema", "_zeros", "_kept_rows")
# Fields whose names were different in earlier formats.
_RENAMED = {"drivers": "variance_columns"}
_TAGS = {record: tag for tag, record in _RECORDS.items()}


def _flatten(value: Any) -> Any:
    if isinstance(value, WorkingFamily):
        return value.family
    if type(value) is tuple:
        return tuple(map(_flatten, value))
    if type(value) not in _TAGS:
        return value
    parts = {part.name: _flatten(getattr(value, part.name)) for part in fields(value)}
    return {"record": _TAGS[type(value)], **parts}


def _rebuild(value: Any) -> Any:
    if isinstance(value, Family):
        return WorkingFamily(value)
    if type(value) is tuple:
        return tuple(map(_rebuild, value))
    if not isinstance(value, dict) or "record" not in value:
        return value
    parts = {str(_RENAMED.get(k, k)): _rebuild(v) for k, v in value.items() if k != "record"}
    return _RECORDS[value["record"]](**parts)


class StoredEstimator(BaseEstimator):
    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__(), _format_version=FORMAT_VERSION)
        state.pop("_sklearn_version", None)
        if "_fit" in state:
            state["_cache"] = {}
        state |= {name: _flatten(state[name]) for name in _STORED if name in state}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("_format_version")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was stored in format version {version} by a newer "
                f"sktransreg, and this one reads up to version {FORMAT_VERSION}. Upgrade "
                "sktransreg, or fit the estimator again."
            )
        for step in range(version, FORMAT_VERSION):
            state = _MIGRATIONS[step](state)
        state |= {name: _rebuild(state[name]) for name in _STORED if name in state}
        self.__dict__.update(state)
        if version < FORMAT_VERSION:
            self._migrated(version)

    def _migrated(self, version: int) -> None:
        """Give new arguments their defaults, and set new attributes that follow from the fit."""

    def _forget(self) -> None:
        """Drop an earlier fit, so that a failed `fit` cannot leave half of it behind."""
        for name in [n for n in vars(self) if n.endswith("_") and not n.startswith("_")]:
            delattr(self, name)
        self.__dict__.pop("_fit", None)
