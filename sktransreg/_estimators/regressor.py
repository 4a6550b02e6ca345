"""What the three regressors share."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.base import RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from .._inference import diagnostics, effects
from .._inference.diagnostics import Check
from .._inference.extrapolation import warn_undetermined, warn_unseen, whole_if_unseen, widen_unseen
from .._inference.intervals import methods
from .._inference.intervals.request import Request
from .._inference.parameters import parameter_table, warn_open_parameters
from .._inference.summary import summarise
from .._models.conditional import Conditional
from .._models.fit import Fit
from .._models.normal.fit import NormalFit
from .._models.quantile.planes import pilot_of, planes_for
from .._models.readout import Readout
from .._utils.alerts import warn
from .._utils.limits import MAX_DENSE_CELLS, MAX_RESAMPLES, require_within
from .._utils.numerics import Array, Level, quiet
from .._utils.parallel import Resources, seed_from
from .._utils.table import Table
from ..families import Family, _resolve
from ..families._working import WorkingFamily
from . import checks
from .inputs import (
    difference_weights,
    is_censored,
    read_clusters,
    read_vector,
    read_weights,
    read_X,
    require_length,
)
from .storage import StoredEstimator
from .training import Training, warn_of_a_pile

F = TypeVar("F", bound=Fit)
At = TypeVar("At", bound=Conditional)
_ARBITRARY = "The prediction there is arbitrary."


class BaseRegressor(RegressorMixin, StoredEstimator, Generic[F, At]):
    """A subclass fits its model, and names the interval methods that the model has."""

    _interval_methods: methods.Methods[At]
    _observation_methods: methods.Methods[At]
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
    def _facts(self) -> list[str]:
        """Lines for the head of the summary."""

    @abstractmethod
    def _run_checks(self) -> list[Check]:
        """The rows of `diagnose`."""

    @abstractmethod
    def _drawn_quantile(self, X: Array, p: Level) -> Array:
        """The quantile of the distribution that `sample` draws from."""

    def _quantile_by_row(self, X: Array, p: Level) -> Array:
        """`predict`, with a level for each row."""
        return self._drawn_quantile(X, p)

    @abstractmethod
    def _residuals(self, X: Array, y: ArrayLike) -> Array: ...

    @abstractmethod
    def _criterion(self, lambdas: Array | None, interval: Array | None, alpha: float) -> Bunch:
        """The `lambdas`, `values`, `cutoff` and `criterion` of `lambda_path`."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        with suppress(ValueError):  # `fit` reports it.
            tags.target_tags.positive_only = self._family().domain[0] > -np.inf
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

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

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
        readout = Readout(fit.model)
        self._publish(readout, readout.values(fit.parameters))
        if fit.defect is None:
            self._check_published(X, weights)
            warn_of_a_pile(data)
        else:
            warn(f"The fit uses lambda = {fit.lmbda:g} and has no intervals: {fit.defect}")
        for notice in fit.notices:
            warn(notice, ConvergenceWarning)
        return self

    def _publish(self, readout: Readout, values: Array) -> None:
        """Set the fitted attributes."""
        fit, kept = self._fit, readout.estimated
        self.lambda_, self.family_ = fit.lmbda, fit.family.textbook()
        self.n_clusters_ = fit.dependence and fit.dependence.n_clusters
        self.interval_methods_ = tuple(methods.applicable(self._interval_methods, fit))
        self.intercept_, self.coef_ = self._split(readout, values[: readout.lambda_at])
        self.parameter_names_ = np.array(readout.names, dtype=object)[kept]
        self.parameters_ = values[kept]
        covariance = readout.covariance(fit.parameters, fit.covariance)[kept][:, kept]
        self.covariance_ = np.where(np.isnan(covariance), np.inf, covariance)
        if fit.defect is not None:
            self.covariance_ = np.diag(np.full(kept.sum(), np.inf))

    @quiet
    def _check_published(self, X: Array, weights: Array) -> None:
        """Warn if the textbook's coefficients have lost what the working ones hold."""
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
                f"At lambda = {fit.lmbda:g} the textbook scale overflows or underflows the digits "
                "of a float, so coef_, intercept_ or covariance_ cannot be used by hand. "
                "Predictions are not affected. To read them, rescale y towards 1, and centre X."
            )

    def _migrated(self) -> None:
        self.weight_type = "frequency"
        if hasattr(self, "_fit"):
            self.family_, self.n_clusters_ = self._fit.family.textbook(), None
            self.interval_methods_ = tuple(methods.applicable(self._interval_methods, self._fit))

    def _split(self, readout: Readout, coefficients: Array) -> tuple[float, Array]:
        """The intercept, and a slope for every column of X."""
        features = self._fit.model.features
        if features.design is None:
            return 0.0, coefficients
        slopes = np.zeros(len(features.names))
        slopes[list(features.mean)] = coefficients[readout.intercept :]
        return float(coefficients[0]) if readout.intercept else 0.0, slopes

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

    def _at(self, X: Array, p: float | None = None) -> At:
        """The fit at the rows of a clean X, or else the fit that serves the p-quantile."""
        fit = self._fit if p is None else self._fit.for_quantile(p, self._resources())
        return cast(At, fit.at(fit.model.features.new_rows(X)))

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

    def _profile_limits(self, alpha: float) -> Array | None:
        """The interval for λ at the head of the summary."""
        return None

    def _point(self, at: Conditional, p: float) -> tuple[Conditional, Array]:
        if (fit := at.fit.for_quantile(p, self._resources())) is not at.fit:
            at = fit.at(at.rows)
        fit.warn_if_beyond(p)
        y = at.original(at.transformed_quantile(p))
        low, high = at.support().T
        if count := np.count_nonzero((y <= low) | (y >= high)):
            warn(
                f"For {count} of {len(y)} rows the {p:g}-quantile is beyond the range of the "
                f"transformation at lambda = {at.lmbda:.4g}, so the end of y's domain is returned. "
                "Check for extrapolation, or use a family with an unbounded range, such as "
                "'dual-power'."
            )
        return at, y

    def predict(self, X: ArrayLike, quantile: float | None = None) -> Array:
        """Predict a conditional quantile of y.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The quantiles. One beyond the transformation's range is the domain's end, with a
            warning.
        """
        at, p = self._at(self._read(X)), self._level(quantile)
        warn_unseen(at, _ARBITRARY)
        return self._point(at, p)[1]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the R² of `predict`, or for a censored y the mean log-likelihood.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Held-out rows.
        y : array-like of shape (n_samples,)
            Their target.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        float
            The score. Greater is better.
        """
        if is_censored(y):
            return self._censored_score(X, y, sample_weight)
        return super().score(X, y, sample_weight)

    def _censored_score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None) -> float:
        return super().score(X, read_vector(y, "y"), sample_weight)

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Array:
        """Predict several conditional quantiles, which never cross.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantiles : array-like of shape (n_quantiles,)
            Levels between 0 and 1, in any order.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            A column for each level. Separately fitted quantiles that would cross are sorted.
        """
        at = self._at(self._read(X))
        levels, order = np.unique(checks.probabilities(quantiles, "quantiles"), return_inverse=True)
        cells, remedy = len(at.rows) * len(order), "Ask for fewer at a time."
        require_within(cells, MAX_DENSE_CELLS, "The number of rows times quantiles", remedy)
        warn_unseen(at, _ARBITRARY)
        columns = np.column_stack([self._point(at, p)[1] for p in levels.tolist()])
        return np.sort(columns, axis=1)[:, order]

    def predict_interval(
        self,
        X: ArrayLike,
        quantile: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
        side: str = "two-sided",
    ) -> Array:
        """Give a confidence interval for a conditional quantile.

        It allows for λ having been estimated, and shrinks as the data grow. For an interval that
        holds a new y, see `predict_observation_interval`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.
        alpha : float, default=0.05
            The chance of missing the true quantile.
        method : str, default="auto"
            One of `interval_methods_`. "auto" is the first, but for one side of a likelihood
            model it is "equal-tailed".
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            "lower" and "upper" give a one-sided bound (a tolerance limit), with the end of y's
            domain in the other column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper limits.

        Warns
        -----
        MisfitWarning
            If the training rows contradict an assumption of the method.
        ExtrapolationWarning
            For rows, or a quantile, beyond the data, and for an infinite limit.
        """
        X, p, alpha = self._read(X), self._level(quantile), checks.probability(alpha, "alpha")
        checks.choice(side, "side", checks.SIDES)
        chosen = methods.choose(self._interval_methods, method, self._fit, side)
        self._inferential().require_intervals()
        (at := self._at(X, p)).fit.require_intervals()

        def limits(request: Request) -> Array:
            return whole_if_unseen(chosen.limits(at, request), at)

        result = methods.interval(limits, at, p, alpha, side, self._resources())
        warn_unseen(at, "The limits there are the whole range of y.")
        self._warn_misfit(p, chosen.parametric)
        return result

    def predict_observation_interval(
        self, X: ArrayLike, alpha: float = 0.05, method: str = "auto", side: str = "two-sided"
    ) -> Array:
        """Give a prediction interval for a new y, allowing for the fit's error.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        alpha : float, default=0.05
            The chance that a new y falls outside. A two-sided interval has half on each side.
        method : str, default="auto"
            "normal" (auto) or "empirical" on `TransformedRegressor`. The other regressors have
            "adjusted" (auto), and "quantiles", which is their fitted quantiles as they are.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            "lower" and "upper" give one limit, with the end of y's domain in the other column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper limits.
        """
        X, alpha = self._read(X), checks.probability(alpha, "alpha")
        checks.choice(side, "side", checks.SIDES)
        chosen = methods.choose(self._observation_methods, method, self._fit, side)
        self._inferential().require_intervals()
        at = self._at(X)
        warn_unseen(at, "The limits there are widened by the spread of the fitted values.")

        def limits(request: Request) -> Array:
            return widen_unseen(chosen.limits(at, request), at, -ndtri(request.tail))

        return methods.interval(limits, at, 0.5, alpha, side, self._resources())

    def diagnose(self) -> Table:
        """Test the assumptions behind `predict_interval` on the training rows.

        The likelihood models test the shape of the errors, their spread and the form of the mean.
        The quantile model tests the form of its own quantile.

        Returns
        -------
        Table
            A row for each assumption: `check`, a χ² `statistic`, its `pvalue`, and the `remedy`
            if it fails. The figures are None where the rows are too few.
        """
        self._fitted().require_intervals()
        return diagnostics.tabulate(self._checks() or self._run_checks(), self._remedies)

    def marginal_effects(self, X: ArrayLike, quantile: float | None = None) -> Array:
        """Give the slope of a conditional quantile in each column, in the units of y.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows at which to take the slopes.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The slopes. They are 0, with a warning, where the quantile is at the domain's end.
        """
        X, p = self._read(X), self._level(quantile)
        at, y = self._point(self._at(X), p)
        warn_unseen(at, "The slopes there are arbitrary.")
        features = at.fit.model.features
        warn_undetermined(
            np.array(features.names)[features.undetermined()], "Their slopes are arbitrary."
        )
        return effects.marginal_effects(at, X, p, y)

    def predict_difference(
        self,
        X: ArrayLike,
        X_base: ArrayLike,
        quantile: float | None = None,
        alpha: float = 0.05,
        weights: ArrayLike | None = None,
    ) -> Bunch:
        """Estimate how much a quantile differs, on average, between two versions of some rows.

        Parameters
        ----------
        X, X_base : array-like or sparse matrix of shape (n_samples, n_features)
            The rows after a change, and before it.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.
        alpha : float, default=0.05
            The chance that the interval misses.
        weights : array-like of shape (n_samples,), default=None
            What each row's difference is multiplied by in the sum. None is 1 / n_samples.

        Returns
        -------
        Bunch
            `estimate`, `se`, `lower` and `upper`, in the units of y. They allow for λ̂, clusters
            and weights, and take the rows as given.
        """
        p, alpha = self._level(quantile), checks.probability(alpha, "alpha")
        pair = [self._at(self._read(rows), p) for rows in (X, X_base)]
        shares = difference_weights(weights, *(len(at.rows) for at in pair))
        self._inferential().require_intervals()
        pair[0].fit.require_intervals()
        pair[0].fit.warn_if_beyond(p)
        self._warn_misfit(p, self._interval_methods[self.interval_methods_[0]].parametric)
        for at in pair:
            warn_unseen(at, "The difference is undetermined.")
        return Bunch(**effects.difference(pair[0], pair[1], p, shares, alpha))

    def adjust(self, X: ArrayLike, y: ArrayLike, X_new: ArrayLike) -> Array:
        """Give each y as it would be at other values of the columns, with the same residual.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows at which y was observed.
        y : array-like of shape (n_samples,)
            Its exact values.
        X_new : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to move them to.

        Returns
        -------
        ndarray of shape (n_samples,)
            The adjusted y.
        """
        old, new = (self._at(self._read(rows)) for rows in (X, X_new))
        require_length(new.rows, "X_new", len(old.rows))
        return old.moved_to(new, read_vector(y, "y", len(old.rows)))

    def sample(self, X: ArrayLike, random_state: Any = None) -> Array:
        """Draw one y for each row from the fitted model, inside the domain.

        The quantile model draws from 21 fitted quantiles, joined by straight lines against the
        normal score.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to draw for.
        random_state : int, RandomState, Generator or None, default=None
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_samples,)
            The draws.
        """
        X, rng = self._read(X), np.random.default_rng(seed_from(random_state))
        return self._drawn_quantile(X, rng.random(len(X)))

    def sample_quantile(self, X: ArrayLike, quantile: float | None = None) -> Array:
        """Give a quantile of the values that `sample` draws.

        It differs from `predict` where the model puts some of y beyond the transformation's range.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The quantiles.
        """
        return self._drawn_quantile(self._read(X), self._level(quantile))

    def residuals(self, X: ArrayLike, y: ArrayLike) -> Array:
        """Give standardised residuals, or z-scores.

        In a likelihood model they are Φ⁻¹ of each y's fitted probability, up to about ±8, and so
        standard normal if the model is right. A censored y takes the middle of its range of
        probabilities. In the quantile model they are h(y) - h(ŷ) over its standard deviation.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training or held-out rows.
        y : array-like of shape (n_samples,)
            Their target.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals.
        """
        return self._residuals(self._read(X), y)

    def lambda_path(self, lambdas: ArrayLike | None = None, alpha: float = 0.05) -> Bunch:
        """Say how well each λ fits: by its profile log-likelihood, or by its pinball loss.

        Parameters
        ----------
        lambdas : array-like, default=None
            Where to evaluate the likelihood. None is around the interval. The quantile model
            gives its own grid, cut to this range.
        alpha : float, default=0.05
            The chance that the interval misses.

        Returns
        -------
        Bunch
            `lambdas`, `values`, their name `criterion`, λ̂ as `estimate`, its `interval`, and the
            log-likelihood `cutoff` at which that ends. The last two can be None.
        """
        fit, alpha = self._fitted(), checks.probability(alpha, "alpha")
        interval = self.lambda_interval(alpha) if fit.model.lambda_free else None
        grid = None if lambdas is None else np.sort(checks.vector(lambdas, "lambdas"))
        return Bunch(
            estimate=fit.lmbda, interval=interval, **self._criterion(grid, interval, alpha)
        )

    @abstractmethod
    def lambda_interval(self, alpha: float = 0.05) -> Array: ...

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give a Wald interval for each parameter, allowing for the estimation of λ.

        Parameters
        ----------
        alpha : float, default=0.05
            The chance of missing the true value.

        Returns
        -------
        ndarray of shape (n_parameters, 2)
            The limits, in the order of `parameter_names_`. Those of σ are formed on its logarithm.
        """
        limits = parameter_table(self._inferential(), checks.probability(alpha, "alpha")).limits
        warn_open_parameters(self._fit)
        return limits

    def summary(self, alpha: float = 0.05, feature_names: Sequence[str] | None = None) -> Table:
        """Tabulate the fit, for a terminal or a notebook.

        Parameters
        ----------
        alpha : float, default=0.05
            The chance that an interval misses.
        feature_names : list of str, default=None
            What to call the columns of X. None is their own names.

        Returns
        -------
        Table
            The estimates, with standard errors both allowing for λ̂ and given it.
        """
        fit, alpha = self._inferential(), checks.probability(alpha, "alpha")
        if feature_names is not None:
            names = checks.names(feature_names, self.n_features_in_)
            fit = replace(
                fit, model=replace(fit.model, features=replace(fit.model.features, names=names))
            )
        limits = partial(self._profile_limits, alpha)
        verdicts = (
            [f"{diagnostics.verdict(found)} See diagnose()."] if (found := self._checks()) else []
        )
        return summarise(
            fit, type(self).__name__, self._weighting[0], self._facts() + verdicts, alpha, limits
        )
