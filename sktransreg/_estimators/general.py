"""The general model's estimator."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.censoring import censor_like, runaway_rows
from .._data.design import column_spreads
from .._data.features import Features
from .._data.inputs import read_vector
from .._data.sample import KINDS, Rows, Sample
from .._data.support import check_support, resolve_support
from .._data.targets import interval_censored, is_censored, read_target
from .._data.training import Training, informative
from .._inference.intervals import methods
from .._inference.intervals.resampling import repeated_rows
from .._inference.restrictions import sigma_interval
from .._models.general.ascent import Search
from .._models.general.fit import GeneralFit, fit_general
from .._models.general.rows import GeneralRows
from .._models.model import Model
from .._models.normal.fit import linear_model
from .._models.reported import ReportedScale
from .._utils.alerts import collected, warn, which_rows
from .._utils.docstrings import with_shared_entries
from .._utils.limits import MAX_GENERAL_PARAMETERS, require_within
from .._utils.numerics import Array, Interval
from .._utils.parallel import seed_from
from ..errors import ErrorDistribution, MinExtremeValue
from ..errors import _resolve as _resolve_errors
from ..families import BoxCox, Family
from ..families._working import WorkingFamily
from .likelihood import LikelihoodRegressor
from .transformed import VARIANCES

_SMALL_TEST = 40


@with_shared_entries
class GeneralTransformedRegressor(LikelihoodRegressor[GeneralFit, GeneralRows]):
    """Transformed regression with censoring, any errors, truncation and any mean function.

    The model is Chen and Wang's h(y, λ) = f(x; β) + σ g(f, z; γ) ε. Each ε follows `errors`, cut
    to the range that the support of y allows, with its median kept at 0. For failure times, fit
    `censored(time, right=~event)`: a third argument of `fit` is weights, not events.

    Parameters
    ----------
    transformation : str or Family, default="box-cox"
        As in `TransformedRegressor`.
    <quantile lmbda lambda_bounds>
    variance : {"exponential", "power", "known", "power-of-mean"} or callable, default=None
        The first three are as in `TransformedRegressor`. "power-of-mean" is g² = abs(median)^γ.
        A callable `g(f, Z, gamma)` gives each row's standard deviation over σ, from that row's
        transformed median and `variance_features`. If γ can set the overall scale, σ is held at 1.
    <variance_features mean_features fit_intercept store_data>
    <n_resamples n_jobs verbose random_state>
    mean_function : callable, default=None
        `f(X, beta)`: the median of h(y, λ) for each row of an array of the `mean_features`.
        None is linear.
    beta_init : array-like, default=None
        Where β starts. A `mean_function` needs it, and a linear mean does not use it.
    gamma_init : array-like, default=None
        Where γ starts. A callable `variance` needs it, unless it has no parameters.
    support : (float, float), default=None
        The known open range of y, with None or infinity for no limit. None is the family's domain.
    support_features : pair of int, str or None, default=None
        The columns that hold each row's lower and upper limit. None in the pair keeps that end of
        `support`. Leave them out of `mean_features` unless they are regressors too. This is not
        late entry: for rows that were seen only because y passed a value, use `censored(y,
        entry=...)`.
    estimate_params : tuple of str, default=()
        Parameters of the family to estimate beside λ, such as `("shift",)`. The family's own
        values are the start.
    covariance : {"observed", "outer-product", "sandwich"}, default="observed"
        How `covariance_`, and with it every delta interval, is estimated.
    max_iter : int, default=200
        The most iterations of the search.
    tol : float, default=1e-8
        The search stops when it expects to gain less than about this in log-likelihood.
    errors : str or ErrorDistribution, default="normal"
        "normal", "logistic", "min-extreme-value" (Weibull at λ = 0), "max-extreme-value",
        "student", "sinh-arcsinh", or an instance from `sktransreg.errors`.
    <weight_type>

    Attributes
    ----------
    lambda_ : float
        λ.
    coef_ : ndarray
        A slope for each column of X, or the β of a `mean_function`.
    intercept_ : float
        The intercept of a linear mean, otherwise 0.
    sigma_ : float
        σ, the scale of the errors before they are cut, as in R's survreg.
    gamma_ : ndarray
        γ.
    family_ : Family
        The transformation, with the estimates of `estimate_params`.
    errors_ : ErrorDistribution
        The errors, with any estimated shapes.
    censoring_ : dict
        The number of "exact", "left", "right" and "interval" observations.
    <loglik_>
    parameter_names_, parameters_ : ndarray of shape (n_parameters,)
        β, λ (unless fixed), `estimate_params`, γ, the shapes and σ.
    covariance_ : ndarray of shape (n_parameters, n_parameters)
        Their covariance.
    n_iter_ : int
        Iterations of the final search.
    <interval_methods_ n_clusters_ n_features_in_ feature_names_in_>

    See Also
    --------
    TransformedRegressor : The same fit when nothing is cut off, with small-sample intervals.

    Notes
    -----
    The methods of `predict_interval` are "adjusted-profile", "equal-tailed", "delta", "profile"
    and "bootstrap". "auto" is the first for a censored y with up to 300 events. With normal
    errors and exact, independent rows, a two-sided "auto" is "delta". Otherwise it is the second.

    A Tobit model at zero is `GeneralTransformedRegressor("yeo-johnson", lmbda=1)`, fitted to
    `censored(y, left=y == 0)`.

    <arguments>

    References
    ----------
    Chen and Wang, Likelihood inference under the general response transformation model with
    heteroscedastic errors.

    Examples
    --------
    >>> from sktransreg import GeneralTransformedRegressor
    >>> from sktransreg.datasets import load_stopping_distances
    >>> X, y = load_stopping_distances(return_X_y=True)
    >>> model = GeneralTransformedRegressor(support=(0, 130)).fit(X, y)
    >>> bool(model.predict([[25.0]], quantile=0.999)[0] < 130)
    True
    """

    _interval_methods = methods.GENERAL
    _observation_methods = methods.GENERAL_OBSERVATION

    def __init__(
        self,
        transformation: str | Family = "box-cox",
        *,
        quantile: float | str = 0.5,
        lmbda: float | None = None,
        lambda_bounds: Interval | None = None,
        variance: str | Callable[..., ArrayLike] | None = None,
        variance_features: Any = None,
        mean_features: Any = None,
        fit_intercept: bool = True,
        store_data: bool = True,
        n_resamples: int = 999,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
        mean_function: Callable[..., Any] | None = None,
        beta_init: ArrayLike | None = None,
        gamma_init: ArrayLike | None = None,
        support: Any = None,
        support_features: Any = None,
        estimate_params: tuple[str, ...] = (),
        covariance: str = "observed",
        max_iter: int = 200,
        tol: float = 1e-8,
        errors: str | ErrorDistribution = "normal",
        weight_type: str = "frequency",
    ) -> None:
        self.transformation = transformation
        self.quantile = quantile
        self.lmbda = lmbda
        self.lambda_bounds = lambda_bounds
        self.variance = variance
        self.variance_features = variance_features
        self.mean_features = mean_features
        self.fit_intercept = fit_intercept
        self.store_data = store_data
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.mean_function = mean_function
        self.beta_init = beta_init
        self.gamma_init = gamma_init
        self.support = support
        self.support_features = support_features
        self.estimate_params = estimate_params
        self.covariance = covariance
        self.max_iter = max_iter
        self.tol = tol
        self.errors = errors
        self.weight_type = weight_type

    def _fit_model(self, data: Training) -> GeneralFit:
        """Validate the options, assemble the model that they describe, and fit it."""
        search = Search(
            checks.choice(self.covariance, "covariance", ("observed", "outer-product", "sandwich")),
            checks.integer(self.max_iter, "max_iter", 1),
            checks.number(self.tol, "tol", 0.0),
        )
        all_exact = (
            data.bounds is not None and data.entry is None and np.equal(*data.bounds.T).all()
        )
        data = replace(data, bounds=None) if all_exact else data
        if data.clusters is not None or data.sampling:  # The sandwich needs this as its bread.
            search = replace(search, covariance="observed")
        family = self._family()
        variance_function = self.variance
        errors = _resolve_errors(self.errors)
        if not callable(variance_function):
            variance_function = None
            checks.choice(
                self.variance, "variance, if not callable,", (*VARIANCES, "power-of-mean")
            )
        features = self._features("callable" if variance_function else self.variance)
        features = resolve_support(self, features, self._schema)
        features = replace(features, spreads=column_spreads(data.X, data.weights))
        data = self._checked(data, family, features)
        beta = self._beta()
        n_gamma = np.asarray(self.gamma_init).size if variance_function else len(features.variance)
        require_within(
            (len(features.mean) if beta is None else len(beta)) + n_gamma,
            MAX_GENERAL_PARAMETERS,
            "The number of parameters in the mean and the variance",
            "Use fewer columns, or TransformedRegressor.",
        )
        features, sample, bounds = self._prepare(family, features, data, beta is None)
        if sample.bounds is not None:
            _require_estimable(sample, data, linear=beta is None)

        if beta is None and variance_function is None:
            model = linear_model(WorkingFamily(family), features, sample, bounds)
        else:  # The user's functions work on the scale of h(y).
            n_coef = sample.rows.basis.shape[1] if beta is None else len(beta)
            model = Model(
                WorkingFamily(family),
                features,
                bounds,
                n_coef,
                sample.rows.variance_columns.shape[1],
            )
        model, gamma = self._with_variance(model, variance_function)
        if features.variance_kind == "power-of-mean":
            model = replace(model, reference=float(np.log(np.median(np.abs(sample.y)) or 1.0)))
        model = replace(
            model,
            truncated=True,
            mean_function=self.mean_function,
            ranges=self._ranges(family, sample.extent()),
            errors=errors,
        )
        fit = fit_general(model, sample, beta, gamma, search)
        # A small life test can end with no survivor by chance. It keeps a censored fit's limits.
        return replace(fit, counts=sample.counts()) if all_exact and fit.n < _SMALL_TEST else fit

    def _read_target(self, y: Any, length: int) -> tuple[Array, Array | None]:
        values, bounds = read_target(y, length)
        return values, np.c_[values, values] if bounds is None and is_censored(y) else bounds

    def _checked(self, data: Training, family: Family, features: Features) -> Training:
        """Check y against the domain and the support, and drop censored rows that say nothing."""
        if data.bounds is not None:
            support = features.support_of(data.X)
            ends = np.clip([family.domain] if support is None else support, *family.domain)
            data = informative(data, ends, family.domain)
            assert data.bounds is not None
            bounds = data.bounds
            _warn_if_entry_is_meant(features, data)
            remedy = self._remedy(family)
            if ((bounds[:, 1] == 0) & ~data.skipped).any() and family.domain[0] == 0:
                remedy = (
                    "A y that is censored at 0 needs room below it: for a Tobit model, use "
                    "GeneralTransformedRegressor('yeo-johnson', lmbda=1). For a non-detect, give "
                    "its detection limit in place of 0."
                )
            for side in bounds.T:
                skip = data.skipped | np.isinf(side)
                WorkingFamily(family).check_domain(side, "y", "y", remedy, skip)
        self._check_domain(family, data.y, data.skipped)
        check_support(features, data.X, data.y, skip=data.skipped)
        return data

    def _publish(self, reported: ReportedScale, values: Array) -> None:
        super()._publish(reported, values)
        self._publish_errors()

    def _publish_errors(self) -> None:
        fit = self._fit
        self.errors_ = copy.copy(fit.model.errors_at(fit.parameters).distribution())
        self.censoring_ = dict(zip(KINDS, fit.counts or (fit.n, 0.0, 0.0, 0.0), strict=True))

    def _migrated(self, version: int) -> None:
        super()._migrated(version)
        self.__dict__.setdefault("errors", "normal")
        if hasattr(self, "_fit"):
            self._publish_errors()

    def _beta(self) -> Array | None:
        if self.mean_function is None:
            return None
        if not callable(self.mean_function):
            raise ValueError(
                f"mean_function must be None or a callable f(X, beta); got {self.mean_function!r}."
            )
        if self.beta_init is None:
            raise ValueError("A mean_function needs beta_init: a first guess of each parameter.")
        return checks.vector(self.beta_init, "beta_init")

    def _with_variance(self, model: Model, function: Any) -> tuple[Model, Array | None]:
        """The model with its γ, and the first guess of that on the working scale."""
        given = self.gamma_init is not None and np.size(self.gamma_init) > 0
        gamma = checks.vector(self.gamma_init, "gamma_init") if given else None
        features: Features = model.features
        if function is not None:
            n_gamma = 0 if gamma is None else len(gamma)
            return replace(model, variance_function=function, n_gamma=n_gamma), gamma
        if features.variance_kind == "power-of-mean":
            model = replace(model, n_gamma=1)
        design = features.variance_design
        expected = model.n_gamma if design is None else len(features.variance)
        if gamma is not None and len(gamma) != expected:
            raise ValueError(
                f"gamma_init must have {expected} values for variance={self.variance!r}; "
                f"got {len(gamma)}."
            )
        if gamma is not None and design is not None:
            scaled = design.transform * design.scale[:, None]
            gamma = np.linalg.lstsq(scaled, gamma * design.scale, rcond=None)[0]
        return model, gamma

    def _ranges(self, family: Family, y: Array) -> dict[str, Interval]:
        names: Any = self.estimate_params
        names = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
        ranges = family.parameter_ranges(y)
        if not all(isinstance(name, str) and name in ranges for name in names):
            raise ValueError(
                f"estimate_params for {family!r} may name only {tuple(ranges)}; "
                f"got {self.estimate_params!r}."
            )
        return {name: ranges[name] for name in names}

    def _rows(self, X: Array, unseen: Array | bool) -> Rows:
        check_support(self._fit.model.features, X)
        return super()._rows(X, unseen)

    def _at_rows(self, rows: Rows) -> GeneralRows:
        dist = super()._at_rows(rows)
        dist.surface.check_callables("Check that it is defined for these rows of X.")
        return dist

    def _weibull(self, alpha: float) -> list[str]:
        """The shape and the scale, if the model is Weibull's."""
        fit, family = self._fit, self.family_
        plain = fit.model.features.variance_kind is None and fit.model.features.support is None
        logarithm = family == BoxCox() and fit.model.bounds == (0, 0)
        if not (plain and logarithm and type(self.errors_) is MinExtremeValue) or fit.defect:
            return []
        level = f"{100 * (1 - alpha):g}% interval"
        p = 1 - np.exp(-1)
        with collected(), np.errstate(divide="ignore"):
            few = fit.events <= methods.MOST_EVENTS and fit.dependence is None
            high, low = 1 / (
                sigma_interval(fit, self.sigma_, alpha)
                if few and fit.sample is not None
                else self.conf_int(alpha)[-1]
            )
            line = f"Weibull shape: {1 / self.sigma_:.4g} ({level} {low:.4g} to {high:.4g})."
            if fit.model.mean_function is not None:
                return [line]
            dist = self._conditional_on(np.zeros((1, self.n_features_in_)))
            low, high = self._interval(self._quantile_limits, dist, p, alpha, "auto", "two-sided")[
                0
            ]
        where = ", with every column at 0 or its first level" if self.coef_.any() else ""
        scale = f"{dist.quantile(p)[0]:.6g} ({level} {low:.6g} to {high:.6g})"
        return [line, f"Weibull scale{where}: {scale}."]

    def _facts(self, alpha: float) -> list[str]:
        fit, counts = self._fit, self.censoring_
        kinds = [
            f"{round(n, 1):.10g} {kind}{'-censored' if kind != 'exact' else ''}"
            for kind, n in counts.items()
            if n
        ]
        covariance = "" if fit.dependence else f" Covariance: {fit.search.covariance}."
        censoring = [f"Of these, {', '.join(kinds)}."] if fit.counts else []
        errors = re.sub(r"\d+\.\d{5,}", lambda long: f"{float(long[0]):.4g}", repr(self.errors_))
        if fit.sample is not None and fit.sample.entry is not None:
            late = fit.sample.weights[fit.sample.entry > -np.inf].sum()
            censoring.append(f"{round(late, 1):.10g} entered late.")
        errors = f"Errors: {errors}.{covariance}"
        return [*censoring, *self._weibull(alpha), errors, *super()._facts(alpha)]

    def censor(self, y: ArrayLike, random_state: Any = None) -> Array:
        """Censor new values for the training rows, in the way that their own y was censored.

        A censored row keeps its limit, or its grid of inspections. An exact row's limits were not
        seen, so they are drawn from the Kaplan-Meier estimate of those beyond its own y.

        Parameters
        ----------
        y : array-like of shape (n_observations,)
            An exact value for each training row that counts, or for each unit of their weights.
        random_state : int, RandomState, Generator or None, default=None

        Returns
        -------
        ndarray of shape (n_observations,)
            As from `interval_censored`.
        """
        sample = self._fitted().stored("censor")
        y = read_vector(y, "y")
        if sample.entry is not None:
            raise ValueError(
                "Late entry cannot be copied to new values, since the rows that never entered are "
                "not known. Check this fit with cross-validation instead."
            )
        if len(y) != len(sample.y) and abs(len(y) - self._fit.n) < 1e-9:
            sample = repeated_rows(sample)
        if len(y) != len(sample.y):
            raise ValueError(
                f"Censoring is copied from the {len(sample.y)} training rows, so it needs those "
                f"rows in their order; got {len(y)}."
            )
        rng = np.random.default_rng(seed_from(random_state))
        lower, upper = censor_like(sample, y, rng).T
        low, high = self.family_.domain
        return interval_censored(
            np.where(lower <= low, -np.inf, lower), np.where(upper >= high, np.inf, upper)
        )


def _require_estimable(sample: Sample, data: Training, linear: bool) -> None:
    if linear and (runaway := runaway_rows(sample)).any():
        rows = np.zeros(len(data.y), dtype=bool)
        rows[~data.skipped] = runaway
        raise ValueError(
            f"The columns of X single out a group with no event: {which_rows(rows)} are all "
            "censored on one side, so their coefficient has no finite estimate. Merge that group "
            "with another, drop it, or use a numeric column in place of its dummy."
        )


def _warn_if_entry_is_meant(features: Features, data: Training) -> None:
    """A lower limit for each row beside survivors is how late entry is recorded."""
    lower, upper = features.support_columns or (None, None)
    survivors = data.bounds is not None and (data.bounds[:, 1] == np.inf).any()
    if lower is not None and upper is None and survivors and data.entry is None:
        warn(
            "support_features is not late entry: it keeps each row's median above its limit, and "
            "so gives other slopes.",
            remedy="If rows were seen only once y had passed it, use censored(y, entry=...).",
        )
