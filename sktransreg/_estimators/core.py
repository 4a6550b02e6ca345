"""How a regressor is fitted, and what it keeps."""

from abc import abstractmethod
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.inputs import (
    read_clusters,
    read_vector,
    read_weights,
    read_X,
)
from .._data.training import Training, warn_if_tied_at_bound
from .._inference import diagnostics
from .._inference.diagnostics import Check
from .._inference.intervals import methods
from .._models.conditional import Conditional
from .._models.fit import Fit
from .._models.normal.fit import NormalFit
from .._models.quantile.planes import pilot_of, planes_for
from .._models.reported import ReportedScale
from .._utils.alerts import warn
from .._utils.limits import MAX_RESAMPLES
from .._utils.numerics import Array, quiet
from .._utils.parallel import Resources, seed_from
from ..families import Family, _resolve
from ..families._working import WorkingFamily
from .storage import StoredEstimator

F = TypeVar("F", bound=Fit)
C = TypeVar("C", bound=Conditional)


class RegressorCore(RegressorMixin, StoredEstimator, Generic[F, C]):
    """A subclass fits its model, and names the interval methods that the model has."""

    _interval_methods: methods.Methods[C]
    _observation_methods: methods.Methods[C]
    _remedies: ClassVar[dict[str, str]] = {
        diagnostics.SHAPE: "Use method='robust'.",
        diagnostics.SPREAD: "Use method='robust', or model it with variance='exponential'.",
        diagnostics.MEAN: "Add squares, splines or interactions of the columns.",
        diagnostics.QUANTILE: "Add squares, splines or interactions of the columns.",
    }

    transformation: str | Family
    quantile: float
    fit_intercept: bool
    store_data: bool
    weight_type: str
    n_resamples: int
    n_jobs: int | None
    verbose: int
    random_state: Any
    _fit: F
    # The number of rows, and whether their frequencies are not whole numbers.
    _weighting: tuple[int | None, bool]
    _diagnosis: list[tuple[Any, ...]] | None

    @abstractmethod
    def _fit_model(self, data: Training) -> F:
        """Check the remaining parameters and return the fit. Weights may be zero."""

    @abstractmethod
    def _run_checks(self) -> list[Check]:
        """The rows of `diagnose`."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        with suppress(ValueError):  # `fit` reports it.
            tags.target_tags.positive_only = self._family().domain[0] > -np.inf
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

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

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Estimate the transformation together with the regression.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The regressors.
        y : array-like of shape (n_samples,)
            The target, inside the transformation's domain. The general model takes a censored
            one too, from `censored` or `interval_censored`.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies, so that a weight of 2 repeats the row, or else as `weight_type` says.
        clusters : array-like of shape (n_samples,), default=None
            Labels of any kind. Rows with the same label may be dependent, as a person's are in a
            panel. Every interval and test then allows for that.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._forget()
        checks.probability(self.quantile, "quantile")
        checks.flag(self.fit_intercept, "fit_intercept")
        checks.flag(self.store_data, "store_data")
        self._seed = seed_from(self.random_state)
        self._cache: dict[Any, Any] = {}
        self._resources()
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        X = read_X(self, X, reset=True)
        (y, bounds), weights = self._read_target(y, len(X)), read_weights(sample_weight, len(X))
        sampling = checks.choice(self.weight_type, "weight_type", checks.WEIGHTS) == "sampling"
        data = Training(X, y, weights, bounds, read_clusters(clusters, len(X)), sampling)
        fit = self._fit_model(data).with_dependence()
        fractional = (
            sample_weight is not None
            and not sampling
            and (np.abs(weights - weights.round()) > 1e-9).any()
        )
        self._weighting = (int(np.count_nonzero(weights)), bool(fractional))
        self._fit, self._diagnosis = fit, None
        if not self.store_data:
            self._checks()
            self._fit, self._cache = replace(fit, sample=None), {}
        reported = ReportedScale(fit.model)
        self._publish(reported, reported.to_reported_scale(fit.parameters))
        if fit.defect is None:
            self._check_published(X, weights)
            warn_if_tied_at_bound(data)
        else:
            warn(f"The fit uses lambda = {fit.lmbda:g} and has no intervals: {fit.defect}")
        for notice in fit.notices:
            warn(notice, ConvergenceWarning)
        return self

    def _publish(self, reported: ReportedScale, values: Array) -> None:
        """Set the fitted attributes."""
        fit, kept = self._fit, reported.estimated
        self.lambda_, self.family_ = fit.lmbda, fit.family.unanchored()
        self.n_clusters_ = fit.dependence and fit.dependence.n_clusters
        self.interval_methods_ = tuple(methods.applicable(self._interval_methods, fit))
        self.intercept_, self.coef_ = self._split(reported, values[: reported.lambda_at])
        self.parameter_names_ = np.array(reported.names, dtype=object)[kept]
        self.parameters_ = values[kept]
        covariance = reported.covariance(fit.parameters, fit.covariance)[kept][:, kept]
        self.covariance_ = np.where(np.isnan(covariance), np.inf, covariance)
        if fit.defect is not None:
            self.covariance_ = np.diag(np.full(kept.sum(), np.inf))

    @quiet
    def _check_published(self, X: Array, weights: Array) -> None:
        """Warn if the reported coefficients have lost what the working ones hold."""
        fit, design = self._fit, self._fit.model.features.design
        intact = bool(np.isfinite(self.covariance_[:, : None if fit.identified else -1]).all())
        intact = intact and fit.family.unanchor(fit.lmbda)[1] > -300
        if intact and design is not None:
            rows = X[np.flatnonzero(weights)[:: len(X) // 500 + 1]]
            z = fit.model.features.rows(rows).basis @ fit.coef
            own = fit.family.backward(z, fit.lmbda)
            by_hand = WorkingFamily(self.family_).backward(
                self.intercept_ + rows @ self.coef_, fit.lmbda
            )
            inside = self.family_.contains(own)
            floor = 1e-3 * np.median(np.abs(own[inside])) if inside.any() else 0.0
            intact = bool((np.abs(by_hand - own) <= 5e-4 * (np.abs(own) + floor))[inside].all())
        if not intact:
            warn(
                f"At lambda = {fit.lmbda:g} the scale of h(y) overflows or underflows the digits "
                "of a float, so coef_, intercept_ or covariance_ cannot be used by hand. "
                "Predictions are not affected. To read them, rescale y towards 1, and centre X."
            )

    def _migrated(self) -> None:
        self.weight_type = "frequency"
        if hasattr(self, "_fit"):
            self.family_, self.n_clusters_ = self._fit.family.unanchored(), None
            self.interval_methods_ = tuple(methods.applicable(self._interval_methods, self._fit))

    def _split(self, reported: ReportedScale, coefficients: Array) -> tuple[float, Array]:
        """The intercept, and a slope for every column of X."""
        features = self._fit.model.features
        if features.design is None:
            return 0.0, coefficients
        slopes = np.zeros(len(features.names))
        slopes[list(features.mean)] = coefficients[reported.intercept :]
        return float(coefficients[0]) if reported.intercept else 0.0, slopes

    def _column_names(self) -> tuple[str, ...]:
        if hasattr(self, "feature_names_in_"):
            return tuple(self.feature_names_in_)
        return tuple(f"x{i}" for i in range(self.n_features_in_))

    def _resources(self) -> Resources:
        seeded = isinstance(self.random_state, int | np.integer)
        return Resources(
            checks.workers(self.n_jobs, self.verbose),
            checks.integer(self.n_resamples, "n_resamples", 2, MAX_RESAMPLES),
            seed_from(self.random_state) if seeded else self._seed,
            self._cache,
        )

    def _fitted(self) -> F:
        if not hasattr(self, "_fit"):
            check_is_fitted(self)
        return self._fit

    def _inferential(self) -> F:
        """The fit, for an interval or a test."""
        fit = self._fitted()
        if self._weighting[1] and not fit.defect:
            warn(
                f"The sample weights are not whole numbers, but count as {fit.n:.6g} observations. "
                "If they are survey weights, set weight_type='sampling'."
            )
        return fit

    def _read_target(self, y: Any, length: int) -> tuple[Array, Array | None]:
        return read_vector(y, "y", length), None

    def _read(self, X: ArrayLike) -> Array:
        self._fitted()
        return read_X(self, X, reset=False)

    def _level(self, quantile: float | None) -> float:
        return checks.probability(self.quantile if quantile is None else quantile, "quantile")

    def _conditional_on(self, X: Array, p: float | None = None) -> C:
        """The fit at the rows of a clean X, or else the fit that serves the p-quantile."""
        fit = self._fit if p is None else self._fit.for_quantile(p, self._resources())
        return cast(C, fit.conditional_on(fit.model.features.new_rows(X)))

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

    def _warn_misfit(self, p: float, parametric: bool) -> None:
        whole = parametric or self._fit.sample is None
        diagnostics.warn_misfit(
            self._checks() if whole else self._quantile_checks(p), self._remedies
        )
