"""The normal model's estimator."""

from typing import Any

from .._inference.intervals import methods
from .._models.normal.fit import NormalFit, fit_normal, linear_model
from .._models.normal.rows import NormalRows
from .._utils.numerics import Interval
from .._utils.parallel import Resources
from ..families import Family
from ..families._working import WorkingFamily
from . import checks
from .likelihood import LikelihoodRegressor
from .training import Training

VARIANCES = (None, "exponential", "power", "known")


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
    quantile : float, default=0.5
        The quantile that `predict` gives by default.
    lmbda : float, default=None
        A fixed λ. None estimates it.
    lambda_bounds : (float, float), default=None
        Where to search for λ. None is the family's default.
    variance : {"exponential", "power", "known"}, default=None
        With v the `variance_features`: ω² = exp(v'γ), ω² = ∏ v^γ, or ω² = v for one column.
        None is a constant variance.
    variance_features : list of int or str, default=None
        The columns that drive the variance. None is all of them.
    mean_features : list of int or str, default=None
        The columns that are regressors. None is all of them.
    fit_intercept : bool, default=True
        Whether to add a constant.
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
    weight_type : {"frequency", "sampling"}, default="frequency"
        What `sample_weight` holds: counts of repeated rows, or a survey's weights, of which only
        the ratios matter.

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
    loglik_, aic_, bic_ : float
        The log-likelihood of y with all its constants, and the two information criteria.
    parameter_names_, parameters_ : ndarray of shape (n_parameters,)
        The intercept, the slopes, λ (unless fixed), γ and σ.
    covariance_ : ndarray of shape (n_parameters, n_parameters)
        Their inverse observed information.
    n_iter_ : int
        Newton iterations.
    interval_methods_ : tuple of str
        The methods that `predict_interval` takes for this fit, the default first.
    n_clusters_ : int or None
        The number of clusters that the intervals allow for.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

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

    def __init__(
        self,
        transformation: str | Family = "box-cox",
        *,
        quantile: float = 0.5,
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
