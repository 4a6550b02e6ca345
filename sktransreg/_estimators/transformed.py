"""The normal model's estimator."""

from __future__ import annotations

from typing import Any

from .._data import checks
from .._data.training import Training
from .._inference.diagnostics import SHAPE, warn_misfit
from .._inference.intervals import methods
from .._inference.intervals.extrapolation import warn_infinite, whole_if_unseen
from .._inference.intervals.tolerance import tolerance_limits
from .._models.normal.fit import NormalFit, fit_normal, linear_model
from .._models.normal.rows import NormalRows
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import Array, Interval
from .._utils.parallel import Resources
from ..families import Family
from ..families._working import WorkingFamily
from .likelihood import LikelihoodRegressor

VARIANCES = (None, "exponential", "power", "known")


@with_shared_entries
class TransformedRegressor(LikelihoodRegressor[NormalFit, NormalRows]):
    """Linear regression of a transformed target, with the transformation estimated too.

    The model is h(y, λ) = x'β + σ ω e with standard normal e, fitted by maximum likelihood. It
    gives any conditional quantile of y, with intervals that allow for having estimated λ and the
    variance function ω.

    Parameters
    ----------
    transformation : str or Family, default="box-cox"
        "box-cox", "dual-power", "folded-power", "modulus", "yeo-johnson", "bickel-doksum",
        "manly", "arcsinh", or an instance from `sktransreg.families`.
    <quantile lmbda lambda_bounds>
    variance : {"exponential", "power", "known"}, default=None
        With v the `variance_features`: ω² = exp(v'γ), ω² = ∏ v^γ, or ω² = v for one column.
        None is a constant variance.
    <variance_features mean_features fit_intercept store_data>
    <n_resamples n_jobs verbose random_state weight_type>

    Attributes
    ----------
    lambda_ : float
        λ.
    coef_ : ndarray of shape (n_features,)
        Slopes on the scale h(y, λ), with 0 for a column that is not among `mean_features`.
    intercept_ : float
        The intercept on that scale.
    sigma_ : float
        σ, with divisor n.
    gamma_ : ndarray
        γ, one for each of `variance_features`. Empty unless the variance is estimated.
    family_ : Family
        The transformation.
    <loglik_>
    parameter_names_, parameters_ : ndarray of shape (n_parameters,)
        The intercept, the slopes, λ (unless fixed), γ and σ.
    covariance_ : ndarray of shape (n_parameters, n_parameters)
        Their inverse observed information.
    n_iter_ : int
        Newton iterations.
    <interval_methods_ n_clusters_ n_features_in_ feature_names_in_>

    See Also
    --------
    GeneralTransformedRegressor : Truncated errors and non-linear means.
    BoxCoxQuantileRegressor : No assumption of normal errors.

    Notes
    -----
    The methods of `predict_interval` are "small-sample" (auto), "equal-tailed" (auto for one
    side), "robust", "corrected", "plugin", "delta", "profile", "adjusted-profile" and "bootstrap".
    Box-Cox with a constant variance adds "corrected-analytic" and "adjusted-median". All but
    "robust" assume normal errors: with hundreds of observed rows, prefer it.

    <arguments>

    References
    ----------
    Box and Cox (1964), An analysis of transformations. Yang and Tse (2002), A corrected plug-in
    method for the quantile confidence interval of a transformed regression.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor
    >>> from sktransreg.datasets import load_stopping_distances
    >>> X, y = load_stopping_distances(return_X_y=True)
    >>> model = TransformedRegressor().fit(X, y)
    >>> round(model.lambda_, 3)
    0.431
    >>> model.predict_interval([[15.0]], quantile=0.95).round(1)
    array([[56.3, 73. ]])
    """

    _interval_methods = methods.NORMAL
    _observation_methods = methods.NORMAL_OBSERVATION
    _mean_assumes_shape = False

    def __init__(
        self,
        transformation: str | Family = "box-cox",
        *,
        quantile: float | str = 0.5,
        lmbda: float | None = None,
        lambda_bounds: Interval | None = None,
        variance: str | None = None,
        variance_features: Any = None,
        mean_features: Any = None,
        fit_intercept: bool = True,
        store_data: bool = True,
        n_resamples: int = 999,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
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
        self.weight_type = weight_type

    def _fit_model(self, data: Training) -> NormalFit:
        family = self._family()
        features = self._features(checks.choice(self.variance, "variance", VARIANCES))
        features, sample, bounds = self._prepare(family, features, data, linear=True)
        return fit_normal(linear_model(WorkingFamily(family), features, sample, bounds), sample)

    def _pilot(self, resources: Resources) -> NormalFit:
        return self._fit

    def predict_tolerance_interval(
        self, X: Any, content: float = 0.95, alpha: float = 0.05
    ) -> Array:
        """Give a two-sided interval that holds at least a share of y, with confidence 1 - alpha.

        For one side, use `predict_interval` with `quantile=content` and `side="upper"`.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
            The rows to predict. The confidence is for each on its own.
        content : float, default=0.95
            The share of y to hold.
        alpha : float, default=0.05
            The chance that the interval holds less.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper limits. They are exact if λ and the variance function are known.
        """
        dist = self._distribution(X)
        content = checks.probability(content, "content")
        alpha = checks.probability(alpha, "alpha")
        self._inferential().require_intervals()
        limits = whole_if_unseen(tolerance_limits(dist, content, alpha), dist)
        dist.warn_of_new_rows("The limits there are the whole range of y.")
        warn_infinite(limits, dist)
        each_side = "Take each side from predict_interval(method='robust'), at half of alpha"
        each_side += "." if self.store_data else ", with store_data=True."
        warn_misfit(self._checks(), self._remedies(robust=False) | {SHAPE: each_side})
        return limits
