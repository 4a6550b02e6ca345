"""The estimator for a target with real zeros."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, ndtri
from sklearn.base import RegressorMixin, clone
from sklearn.linear_model import LogisticRegression
from sklearn.utils import Bunch, Tags, _safe_indexing, indexable
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data import checks
from .._data.design import build_design
from .._data.inputs import difference_weights, read_clusters, read_vector, read_weights, read_X
from .._data.sample import Rows, Sample
from .._data.training import Training
from .._inference.mixture import across_levels, combined_limit, positive_level
from .._inference.summary import with_occurrence
from .._models.two_part.occurrence import Occurrence, fit_occurrence
from .._utils import wrappers
from .._utils.alerts import warn, which_rows
from .._utils.limits import MAX_RESAMPLES
from .._utils.numerics import EPS, Array, Level, quiet, row_dot
from .._utils.parallel import Resources, seed_from
from .._utils.table import Table
from ..exceptions import ExtrapolationWarning
from .likelihood import LikelihoodRegressor
from .regressor import BaseRegressor
from .storage import StoredEstimator
from .transformed import TransformedRegressor
from .zero_part import bootstrap_limits, fit_classifier, zero_chance

_F = TypeVar("_F", bound=Callable[..., Any])


def _documented_as(model: Callable[..., Any]) -> Callable[[_F], _F]:
    def decorate(method: _F) -> _F:
        method.__doc__ = model.__doc__
        return method

    return decorate


class TwoPartRegressor(RegressorMixin, StoredEstimator):
    """A classifier for whether y is positive, and a transformed regression for y where it is.

    Its quantiles, cdf, mean and intervals are those of the mixture, so a quantile is exactly 0
    wherever the chance of a zero exceeds its level.

    Parameters
    ----------
    regressor : estimator, default=None
        A regressor of this package for the positive y, alone or wrapped. None is
        `TransformedRegressor()`.
    classifier : estimator, default=None
        Any classifier with `predict_proba`, whose error is then found by a bootstrap. None is an
        unpenalised logistic regression, whose error has a formula.
    quantile : float, default=0.5
        The quantile that `predict` gives by default.
    weight_type : {"frequency", "sampling"}, default="frequency"
        What `sample_weight` holds. "sampling", here or on the regressor, applies to both parts.
    n_resamples : int, default=199
        The draws of the bootstrap of a `classifier`.
    n_jobs : int, default=None
        Workers for that bootstrap, through joblib.
    random_state : int, RandomState, Generator or None, default=None
        Seeds it.

    Attributes
    ----------
    regressor_ : estimator
        The fit to the positive y.
    classifier_ : estimator or None
        The fit to y > 0. None for a `classifier` of your own if no y was zero.
    interval_methods_ : tuple of str
        The regressor's methods, which `predict_interval` takes for its share of the error.
    n_clusters_ : int or None
        The number of clusters that the intervals allow for.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    Examples
    --------
    >>> import numpy as np
    >>> from sktransreg import TwoPartRegressor
    >>> from sktransreg.datasets import load_stopping_distances
    >>> X, y = load_stopping_distances(return_X_y=True)
    >>> model = TwoPartRegressor().fit(X, y * (np.arange(50) % 4 > 0))
    >>> model.predict_quantiles([[15.0]], [0.1, 0.5]).round()
    array([[ 0., 32.]])
    """

    def __init__(
        self,
        regressor: Any = None,
        *,
        classifier: Any = None,
        quantile: float = 0.5,
        weight_type: str = "frequency",
        n_resamples: int = 199,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self.regressor = regressor
        self.classifier = classifier
        self.quantile = quantile
        self.weight_type = weight_type
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.positive_only = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    # `_fit` is the logistic regression, or else the training sample for a user's classifier.
    _fit: Occurrence | Sample

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit both parts.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The regressors of both parts.
        y : array-like of shape (n_samples,)
            The target, which is zero or positive.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies, or else as `weight_type` says.
        clusters : array-like of shape (n_samples,), default=None
            Labels of any kind. Rows with the same label may be dependent.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        self._forget()
        checks.probability(self.quantile, "quantile")
        self._seed, self._cache = seed_from(self.random_state), dict[Any, Any]()
        self._resources()
        if y is None:
            raise ValueError("TwoPartRegressor requires y to be passed, but the target y is None.")
        regressor, sampling = self._unfitted_regressor()
        X, numbers = self._read(X, self.classifier is None, reset=True)
        length = len(numbers)
        y, weights = read_vector(y, "y", length), read_weights(sample_weight, length)
        _check_target(y, weights)
        codes, rows = read_clusters(clusters, length), np.flatnonzero((weights > 0) & (y > 0))
        data = Training(numbers, 1.0 * (y > 0), weights, None, codes, sampling).used()
        self.regressor_ = wrappers.fit_wrapped(
            regressor,
            _safe_indexing(X, rows),
            y[rows],
            sample_weight=None if sample_weight is None else weights[rows],
            clusters=None if codes is None else codes[rows],
        )
        self.interval_methods_ = self._inner.interval_methods_
        self.n_clusters_ = None if data.clusters is None else int(data.clusters.max()) + 1

        design = (
            build_design(data.X, data.weights, intercept=True) if self.classifier is None else None
        )
        basis = data.X if design is None else design.basis(data.X)
        sample = Sample(
            Rows(basis, basis[:, :0]), data.y, data.weights, None, data.clusters, sampling
        )
        self._classifier = self._training = self._link = None
        if design is None:
            self._training = (copy.deepcopy(X), sample_weight is not None)
            self._classifier = fit_classifier(self.classifier, X, sample, self._training[1])
            self._fit = sample
        else:
            self._fit, influence = fit_occurrence(design, sample)
            self._link = None if influence is None else self._shared_error(influence, sample)
        return self

    def _unfitted_regressor(self) -> tuple[Any, bool]:
        """A clone, and whether the weights are sampling weights."""
        checks.choice(self.weight_type, "weight_type", checks.WEIGHTS)
        if self.classifier is not None and not hasattr(self.classifier, "predict_proba"):
            raise ValueError(f"classifier must have predict_proba; got {self.classifier!r}.")
        regressor = TransformedRegressor() if self.regressor is None else clone(self.regressor)
        key = wrappers.parameter_key(regressor, "weight_type", needs="predict_interval")
        if self.weight_type == "sampling":
            regressor.set_params(**{key: "sampling"})
        return regressor, regressor.get_params()[key] == "sampling"

    def _read(self, X: Any, numeric: bool, reset: bool = False) -> tuple[Any, Array]:
        """X for the parts, and its numbers. For a user's classifier those only count the rows."""
        if numeric:
            numbers = read_X(self, X, reset=reset)
            return X if hasattr(X, "columns") else numbers, numbers
        (X,) = indexable(X)
        validate_data(self, X, reset=reset, skip_check_array=True)
        return X, np.arange(1.0, (X.shape[0] if hasattr(X, "shape") else len(X)) + 1)[:, None]

    @property
    def _inner(self) -> BaseRegressor:
        return wrappers.unwrap(self.regressor_)[0]

    def _shared_error(self, influence: Array, sample: Sample) -> Array | None:
        """The covariance between the two parts' parameters, which a unit's rows give them."""
        fit = self._inner._fit
        if fit.sample is None or fit.defect or len(fit.sample.y) != sample.y.sum():
            return None
        units = np.arange(len(sample.y)) if sample.clusters is None else sample.clusters
        totals = fit.scores().totals(replace(fit.sample, clusters=units[sample.y == 1]))
        return influence[: len(totals)].T @ totals @ fit.bread().T

    def _resources(self) -> Resources:
        count = checks.integer(self.n_resamples, "n_resamples", 2, MAX_RESAMPLES)
        return Resources(checks.workers(self.n_jobs, 0), count, self._seed, self._cache)

    @property
    def classifier_(self) -> Any:
        """The fit to y > 0."""
        check_is_fitted(self)
        if not isinstance(fit := self._fit, Occurrence):
            return self._classifier
        model, coef = LogisticRegression(C=np.inf), fit.design.coefficient_map() @ fit.coef
        model.intercept_, model.coef_, model.classes_ = coef[:1], coef[None, 1:], np.arange(2)
        for name in {"n_features_in_", "feature_names_in_"} & set(vars(self)):
            setattr(model, name, getattr(self, name))
        return model

    def _parts(self, X: ArrayLike) -> Bunch:
        """The rows in each form that is needed, and their chance of a zero."""
        check_is_fitted(self)
        fit = self._fit
        given, numbers = self._read(X, isinstance(fit, Occurrence))
        if isinstance(fit, Occurrence):
            zero = expit(-fit.logits(numbers))
            if (unseen := fit.design.outside(numbers)).any():
                warn(
                    f"The training rows say nothing about {which_rows(unseen)}: a category is new, "
                    "or a column that was constant or collinear is not. Fit on rows like these.",
                    ExtrapolationWarning,
                )
        else:
            zero = zero_chance(self._classifier, given, len(numbers))
        (encoded,) = indexable(wrappers.pass_through(self.regressor_, given)[1])
        return Bunch(given=given, numbers=numbers, encoded=encoded, zero=zero)

    def _quantile(
        self, parts: Bunch, p: Level, zero: Array | None = None, drawn: bool = False
    ) -> Array:
        levels, inner = positive_level(p, parts.zero if zero is None else zero), self._inner
        at = inner._drawn_quantile if drawn else inner._quantile_by_row
        values = at(inner._read(parts.encoded), np.where(levels > 0, levels, 0.5))
        return np.where(levels > 0, np.maximum(values, 0.0), 0.0)

    def _level(self, quantile: float | None) -> float:
        return checks.probability(self.quantile if quantile is None else quantile, "quantile")

    @_documented_as(LikelihoodRegressor.predict)
    def predict(self, X: ArrayLike, quantile: float | None = None) -> Array:
        return self.predict_quantiles(X, [self._level(quantile)])[:, 0]

    @_documented_as(LikelihoodRegressor.predict_quantiles)
    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Array:
        parts, levels = self._parts(X), checks.probabilities(quantiles, "quantiles")
        result = np.column_stack([self._quantile(parts, p) for p in levels])
        if (infinite := np.isinf(result).any(axis=1)).any():
            warn(
                f"For {which_rows(infinite)} the quantile is beyond the range of the "
                "transformation, and so infinite. Use a family such as 'dual-power'."
            )
        return result

    @_documented_as(LikelihoodRegressor.predict_mean)
    def predict_mean(self, X: ArrayLike) -> Array:
        parts = self._parts(X)
        return (1 - parts.zero) * wrappers.unwrap(self._inner, "predict_mean")[0].predict_mean(
            parts.encoded
        )

    @_documented_as(LikelihoodRegressor.predict_cdf)
    def predict_cdf(self, X: ArrayLike, y: ArrayLike) -> Array:
        parts = self._parts(X)
        y = np.full(len(parts.zero), y) if np.ndim(y) == 0 else y
        y = read_vector(y, "y", len(parts.zero), allow_inf=True)
        below = wrappers.unwrap(self._inner, "predict_cdf")[0].predict_cdf(parts.encoded, y)
        return np.where(y < 0, 0.0, parts.zero + (1 - parts.zero) * below)

    @_documented_as(LikelihoodRegressor.predict_interval)
    @quiet
    def predict_interval(
        self,
        X: ArrayLike,
        quantile: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
        side: str = "two-sided",
    ) -> Array:
        parts, p, inner = self._parts(X), self._level(quantile), self._inner
        alpha, side = checks.probability(alpha, "alpha"), checks.choice(side, "side", checks.SIDES)
        checks.choice(method, "method", ("auto", *inner.interval_methods_))
        tail = (
            alpha / 2
            if side == "two-sided"
            else checks.number(alpha, "For one side, alpha", 0, 0.5)
        )

        def offsets(rows: Array, level: float) -> Array:
            X = _safe_indexing(parts.encoded, rows)
            limits = inner.predict_interval(X, level, alpha, method, side)
            point = inner._quantile_by_row(inner._read(X), level)[:, None]
            return np.where(np.isinf(point), [-np.inf, np.inf], limits - point)

        point, levels = self._quantile(parts, p), positive_level(p, parts.zero)
        own = np.maximum(
            np.nan_to_num(point[:, None] + across_levels(levels, offsets, 2), posinf=np.inf), 0.0
        )
        # A robust interval need not hold the model's own estimate.
        middle, correlation = np.clip(point, *own.T), self._correlation(parts, levels)
        ratio = np.where((point > 0) & np.isfinite(point), middle / point, 1.0)
        lower, upper = (
            combined_limit(middle, limit, ratio * self._quantile(parts, p, zero), correlation, sign)
            for sign, limit, zero in zip(
                (-1, 1), own.T, self._zero_limits(parts, tail)[::-1], strict=True
            )
        )
        return _sided(lower, upper, side)

    def _zero_limits(self, parts: Bunch, tail: float) -> Array:
        if isinstance(self._fit, Occurrence):
            return self._fit.zero_limits(parts.numbers, tail)
        assert self._training is not None
        training = (self._training[0], self._fit, self._training[1])
        return bootstrap_limits(
            self.classifier, training, parts.given, len(parts.zero), tail, self._resources()
        )

    def _correlation(self, parts: Bunch, levels: Array) -> Array:
        """Of the two parts' errors. Where dependent rows leave it unknown, the worst is taken."""
        inner, fit = self._inner, self._fit
        if self._link is None or not isinstance(fit, Occurrence):
            return np.full(len(levels), 1.0 * (inner._fit.dependence is not None))
        basis = fit.design.basis(parts.numbers)
        gradient = inner._conditional_on(inner._read(parts.encoded)).quantile_gradient(
            np.clip(levels, 1e-3, 1 - 1e-9)
        )[1]
        variances = row_dot(basis @ fit.covariance, basis) * row_dot(
            gradient @ inner._fit.covariance, gradient
        )
        return np.clip(
            np.nan_to_num(row_dot(basis @ self._link, gradient) / np.sqrt(variances)), -1, 1
        )

    @_documented_as(LikelihoodRegressor.predict_observation_interval)
    @quiet
    def predict_observation_interval(
        self, X: ArrayLike, alpha: float = 0.05, method: str = "auto", side: str = "two-sided"
    ) -> Array:
        parts, inner = self._parts(X), self._inner
        alpha, side = checks.probability(alpha, "alpha"), checks.choice(side, "side", checks.SIDES)
        tail = alpha / 2 if side == "two-sided" else alpha

        def offset(rows: Array, level: float) -> Array:
            X = _safe_indexing(parts.encoded, rows)
            one_side = (1 - level, method, "upper") if level > 0.5 else (level, method, "lower")
            limit = inner.predict_observation_interval(X, *one_side)[:, int(level > 0.5)]
            point = inner._quantile_by_row(inner._read(X), level)
            return np.where(limit == point, 0.0, limit - point)[:, None]

        def limit(p: float) -> Array:
            moved = (
                self._quantile(parts, p)
                + across_levels(positive_level(p, parts.zero), offset, 1)[:, 0]
            )
            return np.maximum(np.where(np.isnan(moved), np.inf, moved), 0.0)

        lower = limit(tail) if side != "upper" else 0 * parts.zero
        return _sided(lower, limit(1 - tail) if side != "lower" else lower, side)

    @_documented_as(LikelihoodRegressor.sample)
    def sample(self, X: ArrayLike, random_state: Any = None) -> Array:
        parts, rng = self._parts(X), np.random.default_rng(seed_from(random_state))
        return self._quantile(parts, rng.random(len(parts.zero)), drawn=True)

    @_documented_as(LikelihoodRegressor.sample_quantile)
    def sample_quantile(self, X: ArrayLike, quantile: float | None = None) -> Array:
        return self._quantile(self._parts(X), self._level(quantile), drawn=True)

    @_documented_as(LikelihoodRegressor.log_likelihood)
    @quiet
    def log_likelihood(self, X: ArrayLike, y: ArrayLike) -> Array:
        parts = self._parts(X)
        y, inner = (
            read_vector(y, "y", len(parts.zero)),
            wrappers.unwrap(self._inner, "log_likelihood")[0],
        )
        positive = np.log1p(-parts.zero) + inner.log_likelihood(parts.encoded, y)
        return np.select([y == 0, y > 0], [np.log(parts.zero), positive], -np.inf)

    @_documented_as(LikelihoodRegressor.residuals)
    def residuals(self, X: ArrayLike, y: ArrayLike) -> Array:
        shares = self.predict_cdf(X, y := read_vector(y, "y"))
        return ndtri(np.clip(np.where(y == 0, shares / 2, shares), EPS, 1 - EPS))

    @_documented_as(LikelihoodRegressor.adjust)
    def adjust(self, X: ArrayLike, y: ArrayLike, X_new: ArrayLike) -> Array:
        y, old, new = read_vector(y, "y"), self._parts(X), self._parts(X_new)
        moved = self._inner.adjust(old.encoded, np.where(y > 0, y, y.max()), new.encoded)
        return np.where(y > 0, moved, 0.0)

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
            Not used.
        weights : array-like of shape (n_samples,), default=None
            What each row's difference is multiplied by in the sum. None is 1 / n_samples.

        Returns
        -------
        Bunch
            The `estimate`. `se`, `lower` and `upper` are None: the quantile has a kink where it
            leaves zero, and no formula for its error holds there.
        """
        after, before = (self.predict(rows, quantile) for rows in (X, X_base))
        shares = difference_weights(weights, len(after), len(before))
        return Bunch(estimate=float(shares @ (after - before)), se=None, lower=None, upper=None)

    @_documented_as(LikelihoodRegressor.lambda_path)
    def lambda_path(self, lambdas: ArrayLike | None = None, alpha: float = 0.05) -> Bunch:
        check_is_fitted(self)
        return self._inner.lambda_path(lambdas, alpha)

    @_documented_as(LikelihoodRegressor.diagnose)
    def diagnose(self) -> Table:
        check_is_fitted(self)
        return self._inner.diagnose()

    @_documented_as(LikelihoodRegressor.summary)
    def summary(self, alpha: float = 0.05, feature_names: Sequence[str] | None = None) -> Table:
        check_is_fitted(self)
        plain = self.regressor_ is self._inner
        table = (
            self._inner.summary(alpha, feature_names)
            if plain
            else self._inner.summary(alpha, wrappers.names_out(*wrappers.unwrap(self.regressor_)))
        )
        table.title = f"TwoPartRegressor. The positive y: {table.title}"
        if not isinstance(self._fit, Occurrence):
            table.notes.append(f"The chance that y > 0 is from {self._classifier!r}.")
            return table
        own = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        names = checks.names(own if feature_names is None else feature_names, len(own))
        return with_occurrence(table, self._fit, names, alpha)


def _check_target(y: Array, weights: Array) -> None:
    if (negative := np.flatnonzero((y < 0) & (weights > 0))).size:
        raise ValueError(
            f"Negative values in data: y has {negative.size} below 0, the first {y[negative[0]]:g} "
            f"at row {negative[0]}. TwoPartRegressor needs y ≥ 0. For a signed y, use a family "
            "such as 'yeo-johnson'."
        )
    if not (y[weights > 0] > 0).any():
        raise ValueError("Every y is zero, which leaves nothing to regress. Check the target.")


def _sided(lower: Array, upper: Array, side: str) -> Array:
    return np.where(
        [side != "upper", side != "lower"], np.column_stack([lower, upper]), [0, np.inf]
    )
