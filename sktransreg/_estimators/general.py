"""The general model's estimator."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.design import column_spreads
from .._data.features import Features
from .._inference.intervals import methods
from .._models.general.fit import GeneralFit, Search, fit_general
from .._models.general.rows import GeneralRows
from .._models.model import Model
from .._models.normal.fit import linear_model
from .._utils.limits import MAX_GENERAL_PARAMETERS, require_within
from .._utils.numerics import Array, Interval
from ..families import Family
from ..families._working import WorkingFamily
from . import checks
from .likelihood import LikelihoodRegressor
from .support import check_support, resolve_support
from .transformed import VARIANCES


class GeneralTransformedRegressor(LikelihoodRegressor[GeneralFit, GeneralRows]):
    """Chen and Wang's transformed regression, with truncated errors and any mean function.

    The model is h(y, λ) = f(x; β) + σ g(f, z; γ) ε. Each ε is a unit normal, cut to the range that
    the support of y allows and moved to have its median at 0. Unlike `TransformedRegressor`, it is
    a proper distribution even where the transformation's range is cut off.

    Parameters
    ----------
    transformation : str or Family, default="box-cox"
        As in `TransformedRegressor`.
    quantile : float, default=0.5
        The quantile that `predict` gives by default.
    lmbda : float, default=None
        A fixed λ. None estimates it.
    lambda_bounds : (float, float), default=None
        Where to search for λ. None is the family's default.
    variance : {"exponential", "power", "known", "power-of-mean"} or callable, default=None
        The first three are as in `TransformedRegressor`. "power-of-mean" is g² = |median of y|^γ.
        A callable `g(f, Z, gamma)` gives each row's standard deviation over σ, from that row's
        transformed median and `variance_features`. If γ can set the overall scale, σ is held at 1.
    variance_features : list of int or str, default=None
        The columns that drive the variance. None is all of them.
    mean_features : list of int or str, default=None
        The columns that are regressors. None is all of them.
    fit_intercept : bool, default=True
        Whether to add a constant to a linear mean.
    store_data : bool, default=True
        Whether to keep the training rows. Methods that need them say so.
    n_resamples : int, default=999
        The draws of a bootstrap interval.
    n_jobs : int, default=None
        Workers for bootstrap and profile intervals, through joblib.
    verbose : int, default=0
        Above 0, long work shows its progress.
    random_state : int, RandomState, Generator or None, default=None
        Seeds the bootstrap.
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
        `support`. Leave them out of `mean_features` unless they are regressors too.
    estimate_params : tuple of str, default=()
        Parameters of the family to estimate beside λ, such as `("shift",)`. The family's own
        values are the start.
    covariance : {"observed", "outer-product", "sandwich"}, default="observed"
        How `covariance_`, and with it every delta interval, is estimated.
    max_iter : int, default=200
        The most iterations of the search.
    tol : float, default=1e-8
        The search stops when it expects to gain less than about this in log-likelihood.

    Attributes
    ----------
    lambda_ : float
        λ.
    coef_ : ndarray
        A slope for each column of X, or the β of a `mean_function`.
    intercept_ : float
        The intercept of a linear mean, otherwise 0.
    sigma_ : float
        σ, the scale of the normal before it is cut.
    gamma_ : ndarray
        γ.
    family_ : Family
        The transformation, with the estimates of `estimate_params`.
    loglik_, aic_, bic_ : float
        The log-likelihood of y with all its constants, and the two information criteria.
    parameter_names_, parameters_ : ndarray of shape (n_parameters,)
        β, λ (unless fixed), `estimate_params`, γ and σ.
    covariance_ : ndarray of shape (n_parameters, n_parameters)
        Their covariance.
    n_iter_ : int
        Iterations of the final search.
    interval_methods_ : tuple of str
        The methods that `predict_interval` takes for this fit, the default first.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    See Also
    --------
    TransformedRegressor : The same fit when nothing is cut off, with small-sample intervals.

    Notes
    -----
    The methods of `predict_interval` are "delta" (auto), "profile" and "bootstrap".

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
        quantile: float = 0.5,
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

    def _fit_model(self, X: Array, y: Array, weights: Array) -> GeneralFit:
        search = Search(
            checks.choice(self.covariance, "covariance", ("observed", "outer-product", "sandwich")),
            checks.integer(self.max_iter, "max_iter", 1),
            checks.number(self.tol, "tol", 0.0),
        )
        family, function = self._family(), self.variance
        if not callable(function):
            function = None
            checks.choice(
                self.variance, "variance, if not callable,", (*VARIANCES, "power-of-mean")
            )
        features = self._features("callable" if function else self.variance)
        features = resolve_support(self, features)
        features = replace(features, spreads=column_spreads(X, weights))
        self._check_domain(family, y, weights == 0)
        check_support(features, X, y, skip=weights == 0)
        beta = self._beta()
        n_gamma = np.asarray(self.gamma_init).size if function else len(features.variance)
        require_within(
            (len(features.mean) if beta is None else len(beta)) + n_gamma,
            MAX_GENERAL_PARAMETERS,
            "The number of parameters in the mean and the variance",
            "Use fewer columns, or TransformedRegressor.",
        )
        features, sample, bounds = self._prepare(family, features, X, y, weights, beta is None)

        if beta is None and function is None:
            model = linear_model(WorkingFamily(family), features, sample, bounds)
        else:  # The user's functions work on the textbook scale.
            n_coef = sample.rows.basis.shape[1] if beta is None else len(beta)
            model = Model(
                WorkingFamily(family), features, bounds, n_coef, sample.rows.drivers.shape[1]
            )
        model, gamma = self._with_variance(model, function)
        if features.variance_kind == "power-of-mean":
            model = replace(model, reference=float(np.log(np.median(np.abs(sample.y)) or 1.0)))
        model = replace(
            model,
            truncated=True,
            mean_function=self.mean_function,
            ranges=self._ranges(family, sample.y),
        )
        return fit_general(model, sample, beta, gamma, search)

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

    def _read(self, X: ArrayLike) -> Array:
        X = super()._read(X)
        check_support(self._fit.model.features, X)
        return X

    def _at(self, X: Array, p: float | None = None) -> GeneralRows:
        at = super()._at(X, p)
        at.surface.check_callables("Check that it is defined for these rows of X.")
        return at

    def _facts(self) -> list[str]:
        return [*super()._facts(), f"Covariance: {self._fit.search.covariance}."]
