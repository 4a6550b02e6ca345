"""The entries that several docstrings share."""

import re
from typing import TypeVar

_T = TypeVar("_T")
_SHARED = """\
    quantile : float or "mean", default=0.5
        The quantile that `predict` gives by default. With "mean" it gives the mean, which is then
        the default of `predict_interval` and of all questions too. The quantile model has no mean.
    lmbda : float, default=None
        A fixed λ. None estimates it.
    lambda_bounds : (float, float), default=None
        Where to search for λ. None is the family's default.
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
    loglik_, aic_, bic_ : float
        The log-likelihood of y with all its constants, and the two information criteria.
    interval_methods_ : tuple of str
        The methods that `predict_interval` takes for this fit, the default first.
    n_clusters_ : int or None
        The number of clusters that the intervals allow for.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.
    estimator : estimator
        A fitted regressor of this package, alone or at the end of `Pipeline`, `GridSearchCV` and
        its kin, or `FrozenEstimator`, nested in any order.
    X : array-like
        The rows, as the outermost wrapper takes them.
    what : str, default=None
        None is what the regressor predicts: "quantile", or "mean". "cdf" is P(y ≤ at), "survival"
        is P(y > at), and "tail-mean" is the mean above a quantile. "censored-mean" is that of
        max(y, at), the observed y of a Tobit model. "restricted-mean" is that of min(y, at).
        "marginal-quantile" is the quantile of y over all the rows together, or in each group.
        "average-hazard" is the events for each unit of time at risk, from any `given` up to `at`.
    simultaneous : bool, default=False
        Whether the limits hold for all rows of the table at once, as a band for a whole curve does.
    cause : label, default=None
        One of the `causes_` of a `CompetingRisksRegressor`. With "cdf" the question is about its
        cumulative incidence, and with "average-hazard" about its rate.
    at : float, list of float, or array of shape (n_samples, k), default=None
        Levels between 0 and 1, by default the regressor's own quantile, or else values of y.
        With two dimensions, each row has its own.
    given : float or array-like of shape (n_samples,), default=None
        The question is then about y given that it exceeds this, such as a running unit's age.
    average : bool, default=False
        Whether to average over the rows.
    population : "auto" or bool, default="auto"
        True takes the rows as a sample, so that an average's interval includes their sampling.
        False takes them as given. "auto" is True if the fit had clusters or sampling weights, and
        X is its training rows, apart from the columns that the question sets.
    by : str, list of str, or array-like of shape (n_samples,), default=None
        One or more columns, or labels. The average is then taken in each group.
    alpha : float, default=0.05
        The chance that an interval misses.
    method : {"auto", "small-sample", "delta", "bootstrap"}, default="auto"
        "small-sample" (auto) corrects the delta method for few rows. The smooth model has no
        "bootstrap". A quantile at each row takes the methods of `predict_interval` instead,
        which the regressor lists in `interval_methods_`.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights in an average, such as a survey's.
    side : {"two-sided", "lower", "upper"}, default="two-sided"
        "lower" and "upper" give a one-sided limit.
    **params : dict
        Metadata for a pipeline's steps, routed as its `predict` routes them.
"""
_ENTRIES = {m[1]: m[0] for m in re.finditer(r"^    \**(\w+).*\n(?:        .*\n)+", _SHARED, re.M)}
_ENTRIES["arguments"] = """\
    In the methods, `quantile` is a level between 0 and 1, or None for the estimator's own, and
    `alpha` is the chance that an interval misses. A result has a row for each row of X.
"""
_ENTRIES["example"] = """\
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> import sktransreg
    >>> X, y = sktransreg.datasets.load_stopping_distances(return_X_y=True, as_frame=True)
    >>> model = make_pipeline(StandardScaler(), sktransreg.TransformedRegressor()).fit(X, y)
"""


def with_shared_entries(documented: _T) -> _T:
    """Replace each line such as `<lmbda store_data>` by those entries."""

    def entries(line: re.Match[str]) -> str:
        return "".join(re.sub("^    ", line[1], _ENTRIES[x], flags=re.M) for x in line[2].split())

    documented.__doc__ = re.sub(r"^( *)<([\w ]+)>\n", entries, documented.__doc__ or "", flags=re.M)
    return documented
