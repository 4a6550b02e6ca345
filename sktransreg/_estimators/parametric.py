"""What the regressors with coefficients share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar, cast

import numpy as np
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, Tags

from .._data import checks
from .._data.sample import Rows
from .._data.schema import Schema
from .._data.training import Training, warn_if_tied_at_bound
from .._inference import diagnostics, misfit
from .._inference.diagnostics import Check
from .._inference.intervals import methods
from .._inference.intervals.extrapolation import (
    warn_few_clusters,
    warn_few_events,
    warn_infinite,
    warn_undetermined,
    whole_if_unseen,
    widen_unseen,
)
from .._inference.intervals.request import Request
from .._inference.parameters import parameter_table, warn_open_parameters
from .._inference.summary import summarise
from .._models.fit import Fit
from .._models.normal.fit import NormalFit
from .._models.parametric import Distribution, Parametric
from .._models.quantile.planes import pilot_of, planes_for
from .._models.reported import ReportedScale
from .._utils.alerts import warn
from .._utils.limits import MAX_COLUMNS, require_within
from .._utils.numerics import Array, quiet
from .._utils.parallel import Resources
from .._utils.table import Table
from ..families import Family, _resolve
from ..families._working import WorkingFamily
from .base import BaseRegressor, needs_positive

F = TypeVar("F", bound=Fit)
C = TypeVar("C", bound=Parametric)

# No digit that matters can be lost in the reported coefficients if the working ones, and each
# column's mean over its spread, are below the first number, and |log b(λ)| is below the second.
_MODERATE_SIZE = 1e3
_MODERATE_LOG_FACTOR = 5
# A median that is computed by hand from them must agree to this relative error. One near 0 is
# measured against this share of the typical median.
_BY_HAND_TOLERANCE = 5e-4
_BY_HAND_FLOOR = 1e-3


class ParametricRegressor(BaseRegressor[C], Generic[F, C]):
    """A subclass fits its model, and names the interval methods that the model has."""

    _interval_methods: methods.Methods[C]
    _observation_methods: methods.Methods[C]
    _max_columns: ClassVar[int] = MAX_COLUMNS
    _mean_assumes_shape: ClassVar[bool] = True

    transformation: str | Family
    fit_intercept: bool
    store_data: bool
    _fit: F

    @abstractmethod
    def _fit_model(self, data: Training) -> F:
        """Check the remaining parameters and return the fit. Weights may be zero."""

    @abstractmethod
    def _run_checks(self) -> list[Check]:
        """The rows of `diagnose`."""

    @abstractmethod
    def _facts(self, alpha: float) -> list[str]:
        """Lines for the head of the summary."""

    @abstractmethod
    def _criterion(self, lambdas: Array | None, interval: Array | None, alpha: float) -> Bunch:
        """The `lambdas`, `values`, `cutoff` and `criterion` of `lambda_path`."""

    @abstractmethod
    def lambda_interval(self, alpha: float = 0.05) -> Array: ...

    def _profile_limits(self, alpha: float) -> Array | None:
        """The interval for λ at the head of the summary."""
        return None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = needs_positive(getattr(self, "transformation", "box-cox"))
        return tags

    def _family(self) -> Family:
        return _resolve(self.transformation)

    def _remedy(self, family: Family) -> str:
        """For a y outside the domain."""
        return WorkingFamily(family).remedy

    def _check_domain(self, family: Family, y: Array, skip: Array) -> None:
        remedy = self._remedy(family)
        if not family.contains(np.zeros(1))[0] and y.min(where=~skip, initial=np.inf) == 0:
            remedy = (
                "If the zeros are real, as in spending, use TwoPartRegressor. If they are below a "
                f"detection limit, use censored. Otherwise: {remedy[0].lower()}{remedy[1:]}"
            )
        WorkingFamily(family).check_domain(y, "y", "y", remedy, skip)

    def _check_width(self, schema: Schema) -> None:
        remedy = "Select or combine columns first."
        if schema.levels:
            j = max(schema.levels, key=lambda j: len(schema.levels[j]))
            remedy = (
                f"{schema.names[j]!r} has {len(schema.levels[j])} levels: pool them, or use "
                "SmoothTransformedRegressor."
            )
        require_within(len(schema.sources), self._max_columns, "The number of columns", remedy)

    def _fit_data(self, data: Training, X: Any) -> None:
        """Expand the categories, fit the model, set the fitted attributes, and warn."""
        checks.flag(self.store_data, "store_data")
        if not checks.flag(self.fit_intercept, "fit_intercept"):
            if X is None:
                raise ValueError("With X=None there is only an intercept. Set fit_intercept=True.")
            self._schema = replace(self._schema, keeps_base=True)
        self._check_width(self._schema)
        data = replace(data, X=self._schema.expand(data.X))
        fit = self._fit_model(data).with_dependence()
        weights = data.weights
        self._weighting = data.weighting()
        self._fit, self._diagnosis = fit, None
        if not self.store_data:
            self._checks()
            self._fit = replace(fit, sample=None)
            self._cache = {}
        reported = ReportedScale(fit.model)
        self._publish(reported, reported.to_reported_scale(fit.parameters))
        if fit.defect is None:
            self._check_published(data.X, weights)
            warn_if_tied_at_bound(data)
        else:
            warn(f"The fit uses lambda = {fit.lmbda:g} and has no intervals: {fit.defect}")
        for finding, remedy in fit.notices:
            warn(finding, ConvergenceWarning, remedy, "search")

    def _describe(self) -> None:
        fit = self._fit
        self.lambda_ = fit.lmbda
        self.family_ = fit.family.unanchored()
        self.n_clusters_ = None if fit.dependence is None else fit.dependence.n_clusters
        self.interval_methods_ = tuple(methods.applicable(self._interval_methods, fit))

    def _publish(self, reported: ReportedScale, values: Array) -> None:
        """Set the fitted attributes."""
        fit, kept = self._fit, reported.estimated
        self._describe()
        self.intercept_, self.coef_ = self._split(reported, values[: reported.lambda_at])
        self.parameter_names_ = np.array(reported.names, dtype=object)[kept]
        self.parameters_ = values[kept]
        covariance = reported.covariance(fit.parameters, fit.covariance)[kept][:, kept]
        self.covariance_ = np.where(np.isnan(covariance), np.inf, covariance)
        if fit.defect is not None:
            self.covariance_ = np.diag(np.full(kept.sum(), np.inf))

    def _reproduces_by_hand(self, X: Array, weights: Array) -> bool:
        """Whether h⁻¹(intercept_ + X @ coef_) is the fitted median, at some training rows."""
        fit = self._fit
        rows = X[np.flatnonzero(weights)[:: len(X) // 500 + 1]]
        medians = fit.family.backward(fit.model.features.rows(rows).basis @ fit.coef, fit.lmbda)
        reported_h = self.intercept_ + rows @ self.coef_
        by_hand = WorkingFamily(self.family_).backward(reported_h, fit.lmbda)
        inside = self.family_.contains(medians)
        floor = _BY_HAND_FLOOR * np.median(np.abs(medians[inside])) if inside.any() else 0.0
        agrees = np.abs(by_hand - medians) <= _BY_HAND_TOLERANCE * (np.abs(medians) + floor)
        return bool(agrees[inside].all())

    @quiet
    def _check_published(self, X: Array, weights: Array) -> None:
        """Warn if the reported coefficients have lost digits that the working ones hold."""
        fit, design = self._fit, self._fit.model.features.design
        # An unidentified λ has an infinite variance on purpose.
        covariance = self.covariance_ if fit.identified else self.covariance_[:, :-1]
        _, log_factor = fit.family.unanchor(fit.lmbda)
        intact = bool(np.isfinite(covariance).all()) and log_factor > -300
        if intact and design is not None:
            moderate_units = (
                abs(log_factor) < _MODERATE_LOG_FACTOR
                and (np.abs(design.center) < _MODERATE_SIZE * design.scale).all()
                and np.abs(fit.coef).max(initial=0.0) < _MODERATE_SIZE
            )
            intact = bool(moderate_units) or self._reproduces_by_hand(X, weights)
        if not intact:
            warn(
                f"At lambda = {fit.lmbda:g} the scale of h(y) overflows or underflows the digits "
                "of a float, so coef_, intercept_ or covariance_ cannot be used by hand. "
                "Predictions are not affected. To read them, rescale y towards 1, and centre X.",
                cause="digits",
            )

    def _migrated(self, version: int) -> None:
        super()._migrated(version)
        if hasattr(self, "_fit"):
            self._describe()

    def _split(self, reported: ReportedScale, coefficients: Array) -> tuple[float, Array]:
        """The intercept, and a slope for every column of X."""
        features = self._fit.model.features
        if features.design is None:
            return 0.0, coefficients
        slopes = np.zeros(len(features.names))
        slopes[list(features.mean)] = coefficients[reported.intercept :]
        return float(coefficients[0]) if reported.intercept else 0.0, slopes

    def _inferential(self) -> F:
        """The fit, for an interval or a test."""
        fit = self._fitted()
        if not fit.defect:
            self._warn_of_fractions(fit.n)
            warn_few_events(fit)
        return fit

    def _rows(self, X: Array, unseen: Array | bool) -> Rows:
        """From an expanded X."""
        return self._fit.model.features.new_rows(X, unseen)

    def _conditional_on(self, X: Array) -> C:
        """At the rows of a coded X."""
        return self._at_rows(self._rows(self._schema.expand(X), self._schema.new_levels(X)))

    def _at_rows(self, rows: Rows) -> C:
        return cast(C, self._fit.conditional_on(rows))

    def _distribution(self, X: Any) -> C:
        rows = self._read_rows(X)
        return self._conditional_on(rows.matrix).quoting(rows.new_labels)

    def _checks(self) -> list[Check]:
        """Made once. Empty for a format 1 pickle that has no rows to make them on."""
        if self._diagnosis is None and self._fit.sample is not None and not self._fit.defect:
            self._diagnosis = [tuple(check) for check in self._run_checks()]
        return [Check(*check) for check in self._diagnosis or ()]

    def _quantile_checks(self, p: float) -> list[Check]:
        resources = self._resources()

        def check() -> list[Check]:
            pilot = self._pilot(resources)
            if pilot.defect or pilot.n * min(p, 1 - p) < 5 * pilot.model.n_coef:
                return [Check(diagnostics.QUANTILE, None, None)]
            return diagnostics.check_quantile(planes_for(pilot, p, resources))

        return resources.once(("checks", p), check)

    def _pilot(self, resources: Resources) -> NormalFit:
        return pilot_of(self._fit, resources)

    def _remedies(self, robust: bool) -> dict[str, str]:
        """For each assumption. `robust` is whether the caller can ask for that method."""
        fit, features = self._fit, self._fit.model.features
        method = ["use method='robust'"] if robust and "robust" in self.interval_methods_ else []
        smooth = (
            ["use SmoothTransformedRegressor"]
            if fit.counts is None and features.support is None
            else []
        )
        errors = ["choose other errors, as compare_transformations(errors=...) ranks them"]
        if smooth and not hasattr(self, "errors"):
            errors = []
        variance = (
            "add variance_features"
            if features.variance_kind
            else "model it with variance='exponential'"
        )
        terms = ["add squares, splines or interactions of the columns"]
        options = {
            diagnostics.SHAPE: method + errors + smooth,
            diagnostics.SPREAD: method
            + ([variance] if not smooth or not features.variance_kind else [])
            + smooth,
            diagnostics.MEAN: smooth + terms,
            diagnostics.QUANTILE: smooth + terms,
        }
        return {name: diagnostics.sentence(", or ".join(x)) for name, x in options.items()}

    def _warn_misfit(
        self, p: float | None, parametric: bool, shape: bool = True, robust: bool = False
    ) -> None:
        fit = self._fit
        resources = self._resources()
        whole_distribution = parametric or p is None or fit.sample is None
        results = self._checks() if whole_distribution or p is None else self._quantile_checks(p)
        results = [check for check in results if shape or check.name != diagnostics.SHAPE]
        if any(check.failed for check in results):
            size = ""
            if fit.sample is not None:
                size = resources.once(
                    ("miss", p), lambda: misfit.size_of_miss(fit, self._at_rows, p)
                )
            diagnostics.warn_misfit(results, self._remedies(robust), size)

    def _quantile_limits(self, dist: C, request: Request, method: str) -> Array:
        chosen = methods.choose(self._interval_methods, method, self._fit, request.two_sided)
        self._inferential().require_intervals()
        dist = dist.for_quantile(request.quantile)
        dist.fit.require_intervals()
        limits = whole_if_unseen(chosen.limits(dist, request), dist)
        warn_infinite(limits.take(request.sides, axis=1), dist)
        dist.warn_of_new_rows("The limits there are the whole range of y.")
        warn_few_clusters(dist, request.quantile, chosen.own_dof)
        self._warn_misfit(request.quantile, chosen.parametric, robust=True)
        if not chosen.parametric and isinstance(dist, Distribution):
            suspect = any(check.failed for check in self._checks())
            misfit.warn_if_outside(dist.quantile(request.quantile), limits, request.sides, suspect)
        return limits

    def _observation_limits(self, dist: C, request: Request, method: str) -> Array:
        chosen = methods.choose(self._observation_methods, method, self._fit, request.two_sided)
        self._inferential().require_intervals()
        dist.warn_of_new_rows("The limits there are widened by the spread of the fitted values.")
        limits = widen_unseen(chosen.limits(dist, request), dist, -ndtri(request.tail))
        warn_infinite(limits.take(request.sides, axis=1), dist)
        return limits

    def _caution(self, p: float | None, shape: bool) -> None:
        self._inferential().require_intervals()
        parametric = self._interval_methods[self.interval_methods_[0]].parametric
        self._warn_misfit(p, parametric, shape or self._mean_assumes_shape)

    def _lambda_path(self, lambdas: Array | None, alpha: float) -> Bunch:
        interval = self.lambda_interval(alpha) if self._fit.model.lambda_free else None
        path = self._criterion(lambdas, interval, alpha)
        return Bunch(estimate=self.lambda_, interval=interval, **path)

    def _diagnose(self) -> Table:
        self._fit.require_intervals()
        return diagnostics.tabulate(
            self._checks() or self._run_checks(), self._remedies(robust=True)
        )

    def _summary(self, alpha: float, names: Sequence[str] | None) -> Table:
        fit = self._inferential()
        facts = self._facts(alpha)
        if names is not None:
            features = replace(
                fit.model.features, names=replace(self._schema, names=tuple(names)).expanded_names
            )
            fit = replace(fit, model=replace(fit.model, features=features))
        if results := self._checks():
            facts.append(f"{diagnostics.verdict(results)} See diagnose().")
        limits = partial(self._profile_limits, alpha)
        return summarise(fit, type(self).__name__, self._weighting[0], facts, alpha, limits)

    def marginal_effects(self, X: Any, quantile: float | None = None) -> Array:
        """Give the slope of a conditional quantile in each column, in the units of y.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
            The rows at which to take the slopes.
        quantile : float, default=None

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The slopes, with a column for each of a category's dummies. They are 0, with a warning,
            where the quantile is at the domain's end.
        """
        X = self._read(X)
        p = self._level(quantile)
        dist = self._conditional_on(X).for_quantile(p)
        features = self._fit.model.features
        dist.warn_of_new_rows("The slopes there are arbitrary.")
        warn_undetermined(
            np.array(features.names)[features.undetermined()], "Their slopes are arbitrary."
        )
        return dist.marginal_effects(self._schema.expand(X), p, dist.predicted(p))

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give a Wald interval for each parameter, allowing for the estimation of λ.

        Parameters
        ----------
        alpha : float, default=0.05

        Returns
        -------
        ndarray of shape (n_parameters, 2)
            The limits, in the order of `parameter_names_`. Those of σ are formed on its logarithm.
        """
        limits = parameter_table(self._inferential(), checks.probability(alpha, "alpha")).limits
        warn_open_parameters(self._fit)
        return limits
