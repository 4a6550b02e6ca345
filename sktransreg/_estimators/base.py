"""What every regressor does: check its arguments, and put the question to its distribution."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtri
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.calendar import learn_calendar
from .._data.frames import Frame, NewRows, learn_frame, read_frame
from .._data.inputs import (
    column_labels,
    difference_weights,
    is_censored,
    match_columns,
    read_clusters,
    read_vector,
    read_weights,
    require_finite,
    require_length,
    warn_if_event_indicator,
)
from .._data.schema import Schema, learn_schema
from .._data.targets import has_causes, read_entry, read_target
from .._data.training import Training
from .._inference.answers import METHODS, Answer
from .._inference.averages.correction import Averager
from .._inference.averages.placement import Placement
from .._inference.estimands import ESTIMANDS
from .._inference.intervals.request import Request, interval
from .._inference.quantity import Quantity
from .._models.conditional import Conditional
from .._models.smooth.averages.representer import PenalisedModel
from .._models.smooth.data.sample import SmoothSample
from .._utils.alerts import ROWS, each_warning_once, warn, without_repeats
from .._utils.containers import eager, eager_pair
from .._utils.limits import MAX_DENSE_CELLS, MAX_RESAMPLES, require_within
from .._utils.numerics import EPS, Array
from .._utils.parallel import Resources, seed_from
from .._utils.table import Table
from ..families import Family, _resolve
from .storage import StoredEstimator

C = TypeVar("C", bound=Conditional)
_Fit = TypeVar("_Fit", bound=Callable[..., Any])


def _checking_weights(fit: _Fit) -> _Fit:
    """Only a wrapper can see whether the weights were given by position."""

    @wraps(fit)
    def checked(*args: Any, **kwargs: Any) -> Any:
        with without_repeats():  # Each part of a model may find the same fault in X.
            fitted = fit(*args, **kwargs)
        given = dict(zip(("y", "sample_weight"), args[2:], strict=False))
        given |= kwargs
        warn_if_event_indicator(given.get("sample_weight"), given["y"], positional=len(args) > 3)
        return fitted

    return cast(_Fit, checked)


class BaseRegressor(RegressorMixin, StoredEstimator, Generic[C]):
    """A subclass fits its model, and gives its distribution at new rows and its limits."""

    quantile: Any
    weight_type: str
    n_resamples: int
    n_jobs: int | None
    random_state: Any
    interval_methods_: tuple[str, ...]
    n_clusters_: int | None
    _fit: Any
    _schema: Schema
    # The number of rows, and whether their frequencies are not whole numbers.
    _weighting: tuple[int | None, bool]
    _diagnosis: list[tuple[Any, ...]] | None
    # The training rows, if averages need them, and their number if they had weights.
    _kept_rows: Training | SmoothSample | None
    _n_weighted_rows: int | None

    @property
    def _takes_missing(self) -> bool:
        return False

    @abstractmethod
    def _fit_data(self, data: Training, X: Any) -> None:
        """Check the remaining parameters, and set `_fit`. X is as it was given."""

    @abstractmethod
    def _distribution(self, X: Any) -> C: ...

    @abstractmethod
    def _quantile_limits(self, dist: C, request: Request, method: str) -> Array: ...

    @abstractmethod
    def _observation_limits(self, dist: C, request: Request, method: str) -> Array: ...

    @abstractmethod
    def _caution(self, p: float | None, shape: bool) -> None:
        """Before limits by the delta method: raise if there are none, and warn of any misfit.

        `p` is the quantile that is asked for, if any, and `shape` whether the errors' shape
        matters.
        """

    @abstractmethod
    def _lambda_path(self, lambdas: Array | None, alpha: float) -> Bunch: ...

    @abstractmethod
    def _diagnose(self) -> Table: ...

    @abstractmethod
    def _summary(self, alpha: float, names: Sequence[str] | None) -> Table: ...

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fit")

    def _fitted(self) -> Any:
        if not hasattr(self, "_fit"):
            check_is_fitted(self)
        return self._fit

    def _resources(self) -> Resources:
        seeded = isinstance(self.random_state, int | np.integer)
        return Resources(
            checks.workers(self.n_jobs, getattr(self, "verbose", 0)),
            checks.integer(self.n_resamples, "n_resamples", 2, MAX_RESAMPLES),
            seed_from(self.random_state) if seeded else self._seed,
            self._cache,
        )

    def _declared_categories(self, X: Any) -> tuple[int, ...] | None:
        """None is those of a category dtype."""
        return None

    def _checked_matrix(self, X: Any, matrix: Array, reset: bool) -> Array:
        if not hasattr(X, "columns"):
            match_columns(self, matrix, reset)
        require_finite(matrix, "X", self._takes_missing, column_labels(X))
        return matrix

    def _read_training(self, X: Any, y: Any) -> Frame:
        if X is None:
            self.n_features_in_ = 0
            length = len(read_target(y)[0])
            if not length:
                raise ValueError("y is empty. Give it at least a few values.")
            return Frame(np.empty((length, 0)), {}, {})
        if hasattr(X, "columns"):
            match_columns(self, X, reset=True)
        frame = learn_frame(X, self._declared_categories(X), not self._takes_missing, self)
        self._checked_matrix(X, frame.matrix, reset=True)
        return frame

    def _read(self, X: Any) -> Array:
        return self._read_rows(X).matrix

    def _read_rows(self, X: Any) -> NewRows:
        """X as numbers and codes. After a fit to one sample, None is one row."""
        self._fitted()
        if X is not None and self.n_features_in_:
            X = eager(X)
            if hasattr(X, "columns"):
                match_columns(self, X, reset=False)
            strict = not self._takes_missing
            rows = read_frame(X, self._schema.levels, self._schema.times, strict, self)
            self._checked_matrix(X, rows.matrix, reset=False)
            return rows
        if X is not None or self.n_features_in_:
            wanted = (
                f"{self.n_features_in_} column(s), so X cannot be"
                if X is None
                else "one sample, so X must be"
            )
            raise ValueError(f"This {type(self).__name__} was fitted to {wanted} None.")
        return NewRows(np.empty((1, 0)))

    def _paired(self, X: Any, y: Any) -> C:
        """The distribution at X. That of one sample is repeated for each y."""
        dist = self._distribution(X)
        return dist[np.zeros(len(y), dtype=int)] if X is None and np.ndim(y) else dist

    def _read_target(self, y: Any, length: int) -> tuple[Array, Array | None]:
        return read_vector(y, "y", length), None

    def _check_causes(self, y: Any) -> None:
        if has_causes(y):
            raise ValueError(
                f"y has competing causes, which {type(self).__name__} would pool. Fit "
                "CompetingRisksRegressor, or leave cause out for the first event of any cause."
            )

    def _column_names(self) -> tuple[tuple[str, ...], bool]:
        """The columns' names, and whether they are the user's."""
        if hasattr(self, "feature_names_in_"):
            return tuple(map(str, self.feature_names_in_)), True
        return tuple(f"x{i}" for i in range(self.n_features_in_)), False

    def _migrated(self, version: int) -> None:
        self.__dict__.setdefault("weight_type", "frequency")
        if version < 3 and hasattr(self, "_fit"):
            self._schema = Schema(*self._column_names())

    def _warn_of_fractions(self, n: float) -> None:
        if self._weighting[1]:
            warn(
                f"The sample weights are not whole numbers, but count as {n:.6g} observations.",
                remedy="If they are survey weights, set weight_type='sampling'.",
            )

    def _slope_sides(self, j: int, x: Array) -> tuple[Array, Array] | None:
        return None

    def _rows_to_keep(self, data: Training, X: Any) -> Training | SmoothSample | None:
        """After the fit. A question must recognise rows that were clustered or weighted."""
        independent = data.clusters is None and not data.sampling and self._n_weighted_rows is None
        if independent or not getattr(self, "store_data", True):
            return None
        data = data.used()
        arrays = data.X.copy(), data.y.copy(), data.weights.copy()
        return Training(*arrays, clusters=data.clusters, sampling=data.sampling)

    def _penalised_model(self, of_mean: bool = False) -> PenalisedModel | None:
        """What corrects the averages, if the fit has penalties and its rows. Those `of_mean` may
        have a predictor of their own."""
        return None

    def _is_mean(self, quantile: float | str | None) -> bool:
        """Whether this `quantile`, or for None the estimator's own, asks for the mean."""
        chosen = self.quantile if quantile is None else quantile
        if not isinstance(chosen, str):
            return False
        checks.choice(chosen, "quantile, if not a level between 0 and 1,", ("mean",))
        if not hasattr(self, "predict_mean"):
            raise ValueError(
                "A quantile regression has no mean. For quantile='mean', use "
                "SmoothTransformedRegressor, or a likelihood model such as TransformedRegressor."
            )
        return True

    def _level(self, quantile: float | str | None) -> float:
        if self._is_mean(quantile):
            raise ValueError(
                "This is for a quantile, and not the mean. Give a level, such as quantile=0.5. "
                "For the mean's slopes, use inspection.average_effects."
            )
        return checks.probability(self.quantile if quantile is None else quantile, "quantile")

    def _answer_at_each_row(self, what: str, at: float | None, dist: C, method: str) -> Answer:
        """An estimand with the delta method's errors, as `inspection.estimate` gives it."""
        checks.choice(method, f"For the {what}, method", METHODS)
        self._caution(None, ESTIMANDS[what].assumes_shape)
        dist.require_intervals()
        dist.warn_of_new_rows("The limits there are the whole range of y.")
        each_row = sparse.csr_array(sparse.identity(len(dist)))
        quantity = Quantity(ESTIMANDS[what], at, (dist,), each_row)
        return Answer(quantity, "small-sample" if method == "auto" else method, self._resources())

    @_checking_weights
    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Estimate the transformation together with the regression.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
            The regressors. A frame may hold text and categories, and for the smooth model
            dates. None fits one sample, and None then stands for one row in the other methods.
        y : array-like of shape (n_samples,)
            The target, inside the transformation's domain. The smooth and the general model
            take a censored one too, from `censored` or `interval_censored`.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies, so that a weight of 2 repeats the row, or else as `weight_type` says.
        clusters : array-like of shape (n_samples,), default=None
            Labels of any kind. Rows with the same label may be dependent, as a person's are in a
            panel. Every interval and test then allows for that.
        """
        self._forget()
        if not self._is_mean(None):
            self._level(None)
        self._seed = seed_from(self.random_state)
        self._cache: dict[Any, Any] = {}
        self._resources()
        sampling = checks.choice(self.weight_type, "weight_type", checks.WEIGHTS) == "sampling"
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        self._check_causes(y)
        X = eager(X)
        matrix, levels, times = self._read_training(X, y)
        length = len(matrix)
        entry = read_entry(y)
        y, bounds = self._read_target(y, length)
        weights = read_weights(sample_weight, length)
        self._schema = learn_schema(
            *self._column_names(), levels, matrix, weights, strict=not self._takes_missing
        )
        if times:
            dates = [j for j, (kind, _) in times.items() if kind == "time"]
            calendar = learn_calendar(matrix[weights > 0], dates)
            self._schema = replace(self._schema, times=times, calendar=calendar)
        data = Training(
            matrix, y, weights, bounds, read_clusters(clusters, length), sampling, entry
        )
        used = weights[weights > 0]
        self._n_weighted_rows = len(used) if np.ptp(used) else None
        self._fit_data(data, X)
        self._kept_rows = self._rows_to_keep(data, X)
        return self

    def predict(self, X: Any, quantile: float | str | None = None) -> Array:
        """Predict a conditional quantile of y, or its mean.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        quantile : float or "mean", default=None

        Returns
        -------
        ndarray of shape (n_samples,)
            The quantiles. One beyond the transformation's range is the domain's end, with a
            warning.
        """
        dist = self._distribution(X)
        p = None if self._is_mean(quantile) else self._level(quantile)
        dist.warn_of_new_rows("The prediction there is arbitrary.")
        return dist.mean() if p is None else dist.predicted(p)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the R² of `predict`, or for a censored y the mean log-likelihood.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        y : array-like of shape (n_samples,)
        sample_weight : array-like of shape (n_samples,), default=None

        Returns
        -------
        float
            The score. Greater is better.
        """
        if is_censored(y) and hasattr(self, "log_likelihood"):
            return mean_score(self.log_likelihood(X, y), sample_weight)
        y = read_vector(y, "y") if is_censored(y) else eager(y)
        predicted = np.repeat(self.predict(X), len(np.asarray(y)) if X is None else 1)
        return float(r2_score(y, predicted, sample_weight=eager(sample_weight)))

    def predict_quantiles(self, X: Any, quantiles: ArrayLike) -> Array:
        """Predict several conditional quantiles, which never cross.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        quantiles : array-like of shape (n_quantiles,)
            Levels between 0 and 1, in any order.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            A column for each level. Separately fitted quantiles that would cross are sorted.
        """
        dist = self._distribution(X)
        levels, order = np.unique(checks.probabilities(quantiles, "quantiles"), return_inverse=True)
        n_cells = len(dist) * len(order)
        remedy = "Ask for fewer at a time."
        require_within(n_cells, MAX_DENSE_CELLS, "The number of rows times quantiles", remedy)
        dist.warn_of_new_rows("The prediction there is arbitrary.")
        predicted = np.column_stack([dist.predicted(level) for level in levels.tolist()])
        return np.sort(predicted, axis=1)[:, order]

    def _interval(
        self, limits: Callable[..., Array], dist: C, p: float, alpha: float, method: str, side: str
    ) -> Array:
        return interval(
            lambda tail, sides: limits(dist, Request(p, tail, self._resources(), sides), method),
            checks.probability(alpha, "alpha"),
            checks.choice(side, "side", checks.SIDES),
            dist.support(),
        )

    def predict_interval(
        self,
        X: Any,
        quantile: float | str | None = None,
        alpha: float = 0.05,
        method: str = "auto",
        side: str = "two-sided",
    ) -> Array:
        """Give a confidence interval for a conditional quantile, or for the mean.

        It allows for λ having been estimated, and shrinks as the data grow. For an interval that
        holds a new y, see `predict_observation_interval`.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        quantile : float or "mean", default=None
        alpha : float, default=0.05
        method : str, default="auto"
            One of `interval_methods_`. "auto" is the first, but for one side it takes
            "equal-tailed" in place of a likelihood model's "small-sample" or "delta". The mean has
            the methods of `inspection.estimate`.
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
        dist = self._distribution(X)
        if self._is_mean(quantile):
            alpha = checks.probability(alpha, "alpha")
            side = checks.choice(side, "side", checks.SIDES)
            with each_warning_once():
                answer = self._answer_at_each_row("mean", None, dist, method)
                return answer.limits(alpha, side, subject=ROWS)
        p = self._level(quantile)
        return self._interval(self._quantile_limits, dist, p, alpha, method, side)

    def predict_observation_interval(
        self, X: Any, alpha: float = 0.05, method: str = "auto", side: str = "two-sided"
    ) -> Array:
        """Give a prediction interval for a new y, allowing for the fit's error.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        alpha : float, default=0.05
            The chance that a new y falls outside. A two-sided interval has half on each side.
        method : str, default="auto"
            "normal" (auto) or "empirical" on `TransformedRegressor`. The other regressors have
            "adjusted" (auto), and "quantiles", which is their fitted quantiles as they are.
        side : {"two-sided", "lower", "upper"}, default="two-sided"

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper limits.
        """
        return self._interval(
            self._observation_limits, self._distribution(X), 0.5, alpha, method, side
        )

    def predict_difference(
        self,
        X: Any,
        X_base: Any,
        quantile: float | str | None = None,
        alpha: float = 0.05,
        weights: ArrayLike | None = None,
    ) -> Bunch:
        """Estimate how much a quantile differs, on average, between two versions of some rows.

        Parameters
        ----------
        X, X_base : data frame, array-like or sparse matrix
            The rows after a change, and before it.
        quantile : float or "mean", default=None
        alpha : float, default=0.05
        weights : array-like of shape (n_samples,), default=None
            What each row's difference is multiplied by in the sum. None is 1 / n_samples.

        Returns
        -------
        Bunch
            `estimate`, `se`, `lower` and `upper`, in the units of y. They allow for λ̂, clusters
            and weights, and take the rows as given.
        """
        p = None if self._is_mean(quantile) else self._level(quantile)
        estimand = ESTIMANDS["mean" if p is None else "quantile"]
        alpha = checks.probability(alpha, "alpha")
        after, before = map(self._distribution, eager_pair(X, X_base))
        if p is not None:
            after = after.for_quantile(p)
            before = before.for_quantile(p)
        weights = difference_weights(weights, len(after), len(before))
        for dist in (after, before):
            dist.warn_of_new_rows("The difference is undetermined.")
        self._caution(p, estimand.assumes_shape)
        after.require_intervals()
        sums = sparse.csr_array(weights[None])
        quantity = Quantity(estimand, p, (after, before), sums, "difference")
        model = self._penalised_model(of_mean=p is None)
        corrected = None
        if model is not None and np.count_nonzero(weights) > 1:
            corrected = Averager(model, Placement(), False, len(after)).correct(quantity)
        elif not np.isfinite(quantity.value[0]):
            name = "mean" if p is None else f"{p:g}-quantile"
            raise ValueError(
                f"The {name} is infinite for some rows, so it has no average change. Use a "
                "family with an unbounded range, such as 'dual-power'."
            )
        answer = Answer(quantity, "delta", self._resources(), corrected)
        ((lower, upper),) = answer.limits(alpha, "two-sided", "the difference").tolist()
        return Bunch(estimate=answer.value.item(), se=answer.se.item(), lower=lower, upper=upper)

    def adjust(self, X: Any, y: ArrayLike, X_new: Any) -> Array:
        """Give each y as it would be at other values of the columns, with the same residual.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
            The rows at which y was observed.
        y : array-like of shape (n_samples,)
            Its exact values.
        X_new : data frame, array-like or sparse matrix
            The rows to move them to.
        """
        X, X_new = eager_pair(X, X_new)
        old = self._paired(X, y)
        new = self._paired(X_new, y)
        require_length(new, "X_new", len(old))
        return old.moved_to(new, read_vector(y, "y", len(old)))

    def sample(self, X: Any, random_state: Any = None) -> Array:
        """Draw one y for each row from the fitted model, inside the domain.

        The quantile model draws from 21 fitted quantiles, joined by straight lines against the
        normal score.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        random_state : int, RandomState, Generator or None, default=None
        """
        dist = self._distribution(X)
        rng = np.random.default_rng(seed_from(random_state))
        return dist.drawn_quantile(rng.random(len(dist)))

    def sample_quantile(self, X: Any, quantile: float | None = None) -> Array:
        """Give a quantile of the values that `sample` draws.

        It differs from `predict` where the model puts some of y beyond the transformation's range.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        quantile : float, default=None
        """
        return self._distribution(X).drawn_quantile(self._level(quantile))

    def residuals(self, X: Any, y: ArrayLike) -> Array:
        """Give standardised residuals, or z-scores.

        In a likelihood model they are Φ⁻¹ of each y's fitted probability, up to about ±8, and so
        standard normal if the model is right. A censored y takes the middle of its range of
        probabilities. In the quantile model they are h(y) - h(ŷ) over its standard deviation.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        y : array-like of shape (n_samples,)
        """
        dist = self._paired(X, y)
        values, bounds = read_target(y, len(dist))
        if bounds is None:
            return dist.residuals(values)
        return ndtri(np.clip(sum(dist.chances(bounds, read_entry(y))) / 2, EPS, 1 - EPS))

    def lambda_path(self, lambdas: ArrayLike | None = None, alpha: float = 0.05) -> Bunch:
        """Say how well each λ fits: by its profile log-likelihood, or by its pinball loss.

        Parameters
        ----------
        lambdas : array-like, default=None
            Where to evaluate the likelihood. None is around the interval. The quantile model
            gives its own grid, cut to this range.
        alpha : float, default=0.05

        Returns
        -------
        Bunch
            `lambdas`, `values`, their name `criterion`, λ̂ as `estimate`, its `interval`, and the
            log-likelihood `cutoff` at which that ends. The last two can be None.
        """
        self._fitted()
        grid = None if lambdas is None else np.sort(checks.vector(lambdas, "lambdas"))
        return self._lambda_path(grid, checks.probability(alpha, "alpha"))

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
        self._fitted()
        return self._diagnose()

    def summary(self, alpha: float = 0.05, feature_names: Sequence[str] | None = None) -> Table:
        """Tabulate the fit, for a terminal or a notebook.

        Parameters
        ----------
        alpha : float, default=0.05
        feature_names : list of str, default=None
            What to call the columns of X. None is their own names.

        Returns
        -------
        Table
            The estimates, with standard errors both allowing for λ̂ and given it.
        """
        self._fitted()
        names = None if feature_names is None else checks.names(feature_names, self.n_features_in_)
        return self._summary(checks.probability(alpha, "alpha"), names)


def mean_score(values: Array, sample_weight: ArrayLike | None) -> float:
    weights = read_weights(sample_weight, len(values))
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))


def needs_positive(transformation: str | Family) -> bool:
    try:
        return bool(_resolve(transformation).domain[0] > -np.inf)
    except ValueError:  # `fit` reports it.
        return False
