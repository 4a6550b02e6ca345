"""The estimator for a target with real zeros."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import Bunch, Tags, indexable

from .._data import checks
from .._data.design import build_design
from .._data.frames import Frame
from .._data.inputs import match_columns
from .._data.sample import Rows, Sample
from .._data.training import Training
from .._inference.intervals import mixture
from .._inference.intervals.request import Request
from .._inference.intervals.resampling import from_rows
from .._inference.summary import with_occurrence
from .._models.smooth.averages.representer import PenalisedModel
from .._models.smooth.data.sample import SmoothSample
from .._models.smooth.fitting.glm import fit_zeros
from .._models.smooth.predict import located_by_location, zeros_at
from .._models.smooth.solver.fitted import FittedPredictor
from .._models.two_part.classifier import ClassifierZeros, fit_classifier
from .._models.two_part.occurrence import LogisticZeros, Occurrence, fit_occurrence
from .._models.two_part.rows import TwoPartRows, positive_level
from .._models.two_part.zeros import KnownZeros, ZeroProbability
from .._utils import wrappers
from .._utils.alerts import collected, without_repeats
from .._utils.containers import eager, take_rows
from .._utils.docstrings import with_shared_entries
from .._utils.limits import MAX_COLUMNS, require_within
from .._utils.numerics import Array, delta_variance, quiet, row_dot
from .._utils.table import Table
from .distributional import DistributionRegressor
from .smooth import SmoothTransformedRegressor
from .smooth_warnings import warn_if_contradicted
from .transformed import TransformedRegressor

# With zeros, a quantile of y is at another level of the positive y in each row. So the interval
# method that is for the median alone cannot serve.
_MEDIAN_ONLY = "adjusted-median"


@with_shared_entries
class TwoPartRegressor(DistributionRegressor[TwoPartRows]):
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
        unpenalised logistic regression, or beside `SmoothTransformedRegressor` a smooth one.
    <quantile>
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
        The regressor's methods, which `predict_interval` takes for its share of the error. If y has
        zeros, "adjusted-median" is not among them.
    <n_clusters_ n_features_in_ feature_names_in_>

    Notes
    -----
    <arguments>

    References
    ----------
    Cragg (1971), Some statistical models for limited dependent variables with application to the
    demand for durable goods, Econometrica 39.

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
        quantile: float | str = 0.5,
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
        tags.input_tags.allow_nan = self._takes_missing
        return tags

    # `_fit` is the logistic regression, or else the training sample for a user's classifier.
    _fit: Occurrence | FittedPredictor | Sample
    # At the training rows, if the regressor is smooth and their chance of a zero is not.
    _zero_chances: Array | None

    def _fit_data(self, data: Training, X: Any) -> None:
        regressor, sampling = self._unfitted_regressor()
        _check_target(data.y, data.weights)
        if self.classifier is None and not self._takes_missing:
            remedy = "Select columns before this model, or give it a classifier that does."
            require_within(len(self._schema.sources), MAX_COLUMNS, "The number of columns", remedy)
        X = self._for_parts(X, data.X)
        weighted = bool((data.weights != 1).any())
        rows = np.flatnonzero((data.weights > 0) & (data.y > 0))
        self.regressor_ = wrappers.fit_wrapped(
            regressor,
            None if X is None else take_rows(X, rows),
            data.y[rows],
            sample_weight=data.weights[rows] if weighted else None,
            clusters=None if data.clusters is None else data.clusters[rows],
        )
        data = replace(data, sampling=sampling).used()
        self.interval_methods_ = self._inner.interval_methods_
        if (data.y == 0).any():
            self.interval_methods_ = tuple(x for x in self.interval_methods_ if x != _MEDIAN_ONLY)
        self.n_clusters_ = data.n_clusters
        self._classifier = self._training = self._link = self._kept_rows = self._zero_chances = None
        if self.classifier is None and self._takes_missing:
            self._fit_smooth_zeros(data)
            return

        data = replace(data, X=self._schema.expand(data.X), y=1.0 * (data.y > 0))
        design = (
            build_design(data.X, data.weights, intercept=True) if self.classifier is None else None
        )
        basis = data.X if design is None else design.basis(data.X)
        sample = Sample(
            Rows(basis, basis[:, :0]), data.y, data.weights, None, data.clusters, sampling
        )
        if design is None:
            self._training = (copy.deepcopy(X), weighted)
            self._classifier = fit_classifier(self.classifier, X, sample, weighted)
            self._fit = sample
        else:
            self._fit, influence = fit_occurrence(design, sample)
            self._link = None if influence is None else self._shared_error(influence, sample)

    def _fit_smooth_zeros(self, data: Training) -> None:
        """A smooth logistic regression on X as it was given, with the regressor's options."""
        inner = self._inner
        if inner.exposure is not None:
            raise ValueError(
                "With an exposure, use SmoothTransformedRegressor alone: it takes zeros."
            )
        _, has_steps = wrappers.last_step(self.regressor)
        if has_steps:  # The regressor's options name the columns that the steps make.
            rows, axes = SmoothTransformedRegressor()._canonical(data, self._schema)
            pairs: Any = "auto" if inner._pairs() == "auto" else ()
        else:
            rows, axes = inner._canonical(data, self._schema)
            pairs = inner._pairs()
        inner._resources().workers.report("smooth fit: the chance of a zero")
        self._fit = fit_zeros(rows, axes, pairs)
        warn_if_contradicted([self._fit], self._schema)
        if not inner.store_data:
            self._fit = self._fit.without_rows()
        elif not has_steps:
            self._kept_rows = rows

    def _migrated(self, version: int) -> None:
        super()._migrated(version)
        self._zero_chances = None

    def _rows_to_keep(self, data: Training, X: Any) -> Training | SmoothSample | None:
        """As the regressor reads them, unless a smooth chance of a zero has the same columns."""
        inner = self._inner
        _, has_steps = wrappers.last_step(self.regressor)
        if (isinstance(self._fit, FittedPredictor) and not has_steps) or not inner.store_data:
            return self._kept_rows
        is_smooth = isinstance(inner, SmoothTransformedRegressor)
        if not is_smooth and inner._kept_rows is None and self._n_weighted_rows is None:
            return None
        try:
            with collected():
                matrix = inner._read(wrappers.pass_through(self.regressor_, X)[1])
        except ValueError:  # An encoder refuses a level that only the zeros have.
            return None
        sampling = inner.weight_type == "sampling"
        rows = replace(data, X=matrix.copy() if X is not None else data.X, sampling=sampling)
        if not is_smooth:
            return super()._rows_to_keep(rows, X)
        self._zero_chances = self._distribution(X).zero[~data.skipped]
        rows = rows.used()
        return SmoothSample.of(replace(rows, y=rows.y.copy()), inner._schema.calendar)

    def _penalised_model(self, of_mean: bool = False) -> PenalisedModel | None:
        sample, inner = self._kept_rows, self._inner
        if not isinstance(sample, SmoothSample):
            return None
        if self._zero_chances is not None:
            dist = TwoPartRows(KnownZeros(self._zero_chances), inner._on_extended(sample.X))
            return PenalisedModel(sample, dist, inner._fit.location, located_by_location)
        assert isinstance(self._fit, FittedPredictor)
        X = inner._schema.recoded(self._schema.calendar.original(sample.X), self._schema)
        dist = TwoPartRows(zeros_at(self._fit, sample.X), inner._conditional_on(X))
        return PenalisedModel(sample, dist, self._fit, _located_by_zeros)

    def _unfitted_regressor(self) -> tuple[Any, bool]:
        """A clone, and whether the weights are sampling weights."""
        if self.classifier is not None and not hasattr(self.classifier, "predict_proba"):
            raise ValueError(f"classifier must have predict_proba; got {self.classifier!r}.")
        regressor = TransformedRegressor() if self.regressor is None else clone(self.regressor)
        key = wrappers.parameter_key(regressor, "weight_type", needs="predict_interval")
        if self.weight_type == "sampling":
            regressor.set_params(**{key: "sampling"})
        return regressor, regressor.get_params()[key] == "sampling"

    @property
    def _takes_missing(self) -> bool:
        if isinstance(getattr(self, "_fit", None), Occurrence):  # As an earlier pickle may have.
            return False
        return isinstance(wrappers.last_step(self.regressor)[0], SmoothTransformedRegressor)

    def _declared_categories(self, X: Any) -> tuple[int, ...] | None:
        regressor, has_steps = wrappers.last_step(self.regressor)
        return regressor._declared_categories(X) if self._takes_missing and not has_steps else None

    def _read_training(self, X: Any, y: Any) -> Frame:
        if self.classifier is None:
            return super()._read_training(X, y)
        if X is None:
            raise ValueError("With X=None a classifier has nothing to learn from. Leave it out.")
        return Frame(self._row_numbers(X, reset=True), {}, {})

    def _row_numbers(self, X: Any, reset: bool) -> Array:
        """A user's classifier may take any X, so it is not read here."""
        (X,) = indexable(X)
        match_columns(self, X, reset)
        self.__dict__.setdefault("n_features_in_", 1)
        return np.arange(1.0, (X.shape[0] if hasattr(X, "shape") else len(X)) + 1)[:, None]

    def _for_parts(self, X: Any, numbers: Array) -> Any:
        if X is None or hasattr(X, "columns"):
            return X
        return numbers if self.classifier is None else indexable(X)[0]

    def _smooth_logits(self, X: Any) -> Array:
        zeros = zeros_at(self._fitted(), self._schema.calendar.extended(self._read(X)))
        return zeros.mean_log_odds[:, None]

    def _expanded(self, X: Any) -> Array:
        return self._schema.expand(self._read(X))

    @property
    def _inner(self) -> Any:
        return wrappers.unwrap(self.regressor_)[0]

    def _shared_error(self, influence: Array, sample: Sample) -> Array | None:
        """The covariance between the two parts' parameters, which a unit's rows give them."""
        fit = self._inner._fit
        if fit.sample is None or fit.defect or len(fit.sample.y) != sample.y.sum():
            return None
        units = np.arange(len(sample.y)) if sample.clusters is None else sample.clusters
        totals = fit.scores().totals(replace(fit.sample, clusters=units[sample.y == 1]))
        return influence[: len(totals)].T @ totals @ fit.bread().T

    @property
    def classifier_(self) -> Any:
        """The fit to y > 0."""
        if isinstance(fit := self._fitted(), Sample):
            return self._classifier
        if isinstance(fit, FittedPredictor):  # Its log-odds are the one column of a logistic fit.
            model = LogisticRegression(C=np.inf)
            model.intercept_ = np.zeros(1)
            model.coef_ = np.ones((1, 1))
            model.classes_ = np.arange(2)
            return make_pipeline(FunctionTransformer(self._smooth_logits), model)
        model = LogisticRegression(C=np.inf)
        coef = fit.design.coefficient_map() @ fit.coef
        model.intercept_ = coef[:1]
        model.coef_ = coef[None, 1:]
        model.classes_ = np.arange(2)
        if self._schema.levels:
            return make_pipeline(FunctionTransformer(self._expanded), model)
        for name in {"n_features_in_", "feature_names_in_"} & set(vars(self)):
            setattr(model, name, getattr(self, name))
        return model

    def _distribution(self, X: Any) -> TwoPartRows:
        with without_repeats():
            zeros, X, new_labels = self._zeros_at(eager(X))
            inner, encoded = wrappers.pass_through(self.regressor_, X)
            positive = inner._distribution(encoded)
        return TwoPartRows(zeros, positive, self._link).quoting(new_labels or positive.new_labels)

    def _zeros_at(self, X: Any) -> tuple[ZeroProbability, Any, str]:
        """The chance of a zero, X as the regressor takes it, and a sentence on any new labels."""
        if isinstance(fit := self._fitted(), Sample):
            (X,) = indexable(X)
            rows = np.arange(len(self._row_numbers(X, reset=False)))
            return ClassifierZeros(self._classifier, self._refits, X, rows), X, ""
        numbers, new_labels = self._read_rows(X)
        zeros: ZeroProbability
        if isinstance(fit, FittedPredictor):
            zeros = zeros_at(fit, self._schema.calendar.extended(numbers))
        else:
            zeros = fit.on(self._schema.expand(numbers), self._schema.new_levels(numbers))
        return zeros, self._for_parts(X, numbers), new_labels

    def _refits(self) -> list[Any]:
        resources = self._resources()
        arguments = (self.classifier, self._fit, self._training)
        work = partial(resources.workers.repeat, "bootstrap", _refit, resources.n_resamples)
        return resources.once(resources.n_resamples, lambda: work(resources.seed, *arguments))

    def _inner_limits(self, limits: Callable[..., Array], method: str) -> mixture.Limits:
        resources = self._inner._resources()
        return lambda dist, request: limits(dist, replace(request, resources=resources), method)

    def _quantile_limits(self, dist: TwoPartRows, request: Request, method: str) -> Array:
        checks.choice(method, "method", ("auto", *self.interval_methods_))
        dist.warn_of_new_rows("The limits there are the whole range of y.")
        limits = self._inner_limits(self._inner._quantile_limits, method)
        return mixture.quantile_limits(
            dist, request, limits, self._correlation(dist, request.quantile)
        )

    def _observation_limits(self, dist: TwoPartRows, request: Request, method: str) -> Array:
        dist.warn_of_new_rows("The limits there are arbitrary.")
        limits = self._inner_limits(self._inner._observation_limits, method)
        return mixture.observation_limits(dist, request, limits)

    @quiet
    def _correlation(self, dist: Any, p: float) -> Array:
        """Of the two parts' errors. Where dependent rows leave it unknown, the worst is taken."""
        chance, positive = dist.zeros, dist.positive
        if self._link is None or not isinstance(chance, LogisticZeros):
            return np.full(len(dist), 1.0 * dist.dependent)
        gradient = positive.quantile_gradient(
            np.clip(positive_level(p, dist.zero), 1e-3, 1 - 1e-9)
        )[1]
        variances = delta_variance(chance.basis, chance.fit.covariance)
        variances *= delta_variance(gradient, positive.fit.covariance)
        return np.nan_to_num(
            row_dot(chance.basis @ self._link, gradient) / np.sqrt(variances)
        ).clip(-1, 1)

    def _caution(self, p: float | None, shape: bool) -> None:
        with mixture.in_the_positive_part():
            self._inner._caution(None, shape)

    def _lambda_path(self, lambdas: Array | None, alpha: float) -> Bunch:
        return self._inner.lambda_path(lambdas, alpha)

    def _diagnose(self) -> Table:
        return self._inner.diagnose()

    def _summary(self, alpha: float, names: Sequence[str] | None) -> Table:
        inner, steps = wrappers.unwrap(self.regressor_)
        table = inner.summary(alpha, wrappers.names_out(inner, steps) if steps else names)
        table.title = f"TwoPartRegressor. The positive y: {table.title}"
        if not isinstance(self._fit, Occurrence):
            source = (
                repr(self._classifier)
                if isinstance(self._fit, Sample)
                else "a smooth logistic regression"
            )
            table.notes.append(f"The chance that y > 0 is from {source}.")
            return table
        schema = replace(self._schema, names=tuple(names or self._schema.names))
        return with_occurrence(table, self._fit, schema.expanded_names, alpha)


def _located_by_zeros(dist: Any) -> tuple[Array, Array | None]:
    return dist.zeros.log_odds.X, dist.zeros.log_odds.groups


def _refit(rng: np.random.Generator, classifier: Any, sample: Sample, training: Any) -> Any:
    return fit_classifier(classifier, training[0], from_rows(sample, rng), training[1])


def _check_target(y: Array, weights: Array) -> None:
    if (negative := np.flatnonzero((y < 0) & (weights > 0))).size:
        raise ValueError(
            f"Negative values in data: y has {negative.size} below 0, the first {y[negative[0]]:g} "
            f"at row {negative[0]}. TwoPartRegressor needs y ≥ 0. For a signed y, use a family "
            "such as 'yeo-johnson'."
        )
    if not (y[weights > 0] > 0).any():
        raise ValueError("Every y is zero, which leaves nothing to regress. Check the target.")
