"""The estimator for times that can end by one of several causes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import ndtr, ndtri
from sklearn.base import clone
from sklearn.utils import Bunch, Tags, get_tags, indexable

from .._data import checks
from .._data.cells import label_of
from .._data.frames import Frame
from .._data.inputs import match_columns
from .._data.targets import has_causes, interval_censored, read_causes, read_entry, read_target
from .._data.training import Training
from .._inference.intervals.request import Request
from .._models.competing.fit import CompetingFit, risk_lost_to_ties, time_knots
from .._models.competing.rows import CompetingRows
from .._models.smooth.averages.representer import PenalisedModel
from .._models.smooth.data.sample import SmoothSample
from .._models.smooth.predict import located_by_location
from .._utils import wrappers
from .._utils.alerts import collected, each_warning_once, warn, without_repeats
from .._utils.containers import eager
from .._utils.docstrings import with_shared_entries
from .._utils.numerics import EPS, Array
from .._utils.table import Table
from ..exceptions import MisfitWarning
from .distributional import DistributionRegressor
from .smooth import SmoothTransformedRegressor

# The one cause of a y that names none.
_ONLY_CAUSE = "event"
# A warning says so if ties between the causes hide more than this much of the risk.
_MOST_LOST_TO_TIES = 0.02


@with_shared_entries
class CompetingRisksRegressor(DistributionRegressor[CompetingRows]):
    """A model for each cause of an event, where the first cause to strike prevents the others.

    y comes from `censored(time, right=running, cause=labels)`. Each cause's model takes the other
    causes as censoring. The methods are about the first event of any cause. For one cause's
    cumulative incidence or rate, give `cause` to the functions of `sktransreg.inspection`.

    Parameters
    ----------
    regressor : estimator, default=None
        A regressor of this package that takes a censored y, alone or wrapped. None is
        `SmoothTransformedRegressor()`.
    <quantile>
    weight_type : {"frequency", "sampling"}, default="frequency"
        What `sample_weight` holds. "sampling", here or on the regressor, applies to all causes.
    n_jobs : int, default=None
        Workers that fit the causes, through joblib. They never change the result.

    Attributes
    ----------
    causes_ : list
        The causes' labels, sorted. A y with no causes has the one cause "event".
    regressors_ : list of estimator
        The fit for each of them. Its own probabilities are those of a world with no other cause.
    <interval_methods_ n_clusters_ n_features_in_ feature_names_in_>

    Notes
    -----
    If y has causes, `log_likelihood` and `score` are those of the time together with its cause.

    <arguments>

    References
    ----------
    Prentice, Kalbfleisch, Peterson, Flournoy, Farewell and Breslow (1978), The analysis of failure
    times in the presence of competing risks, Biometrics 34.

    Examples
    --------
    >>> import numpy as np
    >>> from sktransreg import CompetingRisksRegressor, censored
    >>> from sktransreg.inspection import estimate
    >>> times = np.random.default_rng(0).exponential([1.0, 3.0], size=(400, 2))
    >>> causes = np.array(["wear", "shock"])[times.argmin(axis=1)]
    >>> model = CompetingRisksRegressor().fit(None, censored(times.min(axis=1), cause=causes))
    >>> round(estimate(model, None, "cdf", at=2, cause="wear")["estimate"][0], 1)
    0.7
    """

    # Nothing here is random.
    n_resamples, random_state = 2, 0
    _fit: CompetingFit

    def __init__(
        self,
        regressor: Any = None,
        *,
        quantile: float | str = 0.5,
        weight_type: str = "frequency",
        n_jobs: int | None = None,
    ) -> None:
        self.regressor = regressor
        self.quantile = quantile
        self.weight_type = weight_type
        self.n_jobs = n_jobs

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.target_tags.positive_only = True
        tags.input_tags.allow_nan = (
            self.regressor is None or get_tags(self.regressor).input_tags.allow_nan
        )
        return tags

    def _check_causes(self, y: Any) -> None:
        """They are welcome here."""

    def _read_training(self, X: Any, y: Any) -> Frame:
        """The causes' regressors read X. Here each row stands for its cause's position."""
        n_rows = len(read_target(y)[0])
        if has_causes(y):
            positions, self.causes_ = read_causes(y)
        else:
            bounds = read_target(y)[1]
            is_running = np.zeros(n_rows, bool) if bounds is None else bounds[:, 1] == np.inf
            positions = np.where(is_running, -1, 0)
            self.causes_ = [_ONLY_CAUSE]
        if X is None:
            self.n_features_in_ = 0
        else:
            X, _ = indexable(X, positions)
            match_columns(self, X, reset=True)
        return Frame(positions[:, None].astype(float), {}, {})

    def _column_names(self) -> tuple[tuple[str, ...], bool]:
        self.__dict__.setdefault("n_features_in_", 1)  # X may be a list of texts, for a pipeline.
        return super()._column_names()

    def _read_target(self, y: Any, length: int) -> tuple[Array, Array | None]:
        return read_target(y, length)

    def _fit_data(self, data: Training, X: Any) -> None:
        regressor, sampling = self._unfitted_regressor()
        causes = data.X[:, 0].astype(int)
        _check_times(data)
        counts = np.bincount(causes[causes >= 0], data.weights[causes >= 0], len(self.causes_))
        if not counts.any():
            raise ValueError("No row has ended. Check that right= marks the running rows.")
        # A cause that only rows of no weight have is as good as absent.
        self.causes_ = [label for label, count in zip(self.causes_, counts, strict=True) if count]
        causes = np.where(np.append(counts, 0)[causes] > 0, (np.cumsum(counts > 0) - 1)[causes], -1)

        metadata = {"clusters": data.clusters}
        if (data.weights != 1).any():
            metadata["sample_weight"] = data.weights
        tasks = [
            (clone(regressor), X, _target_of(k, causes, data.y, data.bounds, data.entry), metadata)
            for k in range(len(self.causes_))
        ]
        with each_warning_once():
            self.regressors_ = self._resources().workers.map("causes", _fitted_cause, tasks)

        used = ~data.skipped
        event_times = data.y[used & (causes >= 0)]
        leading = int(np.argmax(counts[counts > 0]))
        self._fit = CompetingFit(time_knots(event_times), float(event_times.max()), leading)
        self.interval_methods_ = ("small-sample", "delta")
        self.n_clusters_ = self._inners[0].n_clusters_
        self._keep_rows(replace(data, sampling=sampling), X, causes[used])
        _warn_of_ties(data.y[used], causes[used], data.weights[used])

    def _unfitted_regressor(self) -> tuple[Any, bool]:
        """A clone, and whether the weights are sampling weights."""
        regressor = (
            SmoothTransformedRegressor() if self.regressor is None else clone(self.regressor)
        )
        key = wrappers.parameter_key(regressor, "weight_type", needs="predict_interval")
        if self.weight_type == "sampling":
            regressor.set_params(**{key: "sampling"})
        return regressor, regressor.get_params()[key] == "sampling"

    def _keep_rows(self, data: Training, X: Any, causes: Array) -> None:
        """Keep the training rows as the regressors read them, if averages need them."""
        inners, used = self._inners, ~data.skipped
        self._kept_rows = None
        if not all(inner.store_data for inner in inners):
            return
        with collected():
            passed = [wrappers.pass_through(x, X)[1] for x in self.regressors_]
            matrices = [inner._read(rows) for inner, rows in zip(inners, passed, strict=True)]
        if X is None:
            matrices = [np.empty((len(used), 0))] * len(inners)
        if not all(isinstance(inner, SmoothTransformedRegressor) for inner in inners):
            rows = replace(data, X=matrices[self._fit.leading])
            self._kept_rows = super()._rows_to_keep(rows, X)
            return
        samples = [
            SmoothSample.of(replace(data, X=matrix.copy()).used(), inner._schema.calendar)
            for inner, matrix in zip(inners, matrices, strict=True)
        ]
        sample = samples[self._fit.leading]
        shared = [
            sample.X if np.array_equal(x.X, sample.X, equal_nan=True) else x.X for x in samples
        ]
        self._fit = replace(self._fit, row_causes=causes, matrices=tuple(shared))
        self._kept_rows = replace(sample, modelled=inners[self._fit.leading]._kept_rows.modelled)

    def _rows_to_keep(self, data: Training, X: Any) -> Training | SmoothSample | None:
        return self._kept_rows

    @property
    def _inners(self) -> list[Any]:
        return [wrappers.unwrap(regressor)[0] for regressor in self.regressors_]

    @property
    def _leading(self) -> Any:
        """The fit for the commonest cause. Its basis corrects the averages of all causes, so that
        they add up."""
        return self.regressors_[self._fitted().leading]

    def _cause(self, label: Any) -> tuple[int, Array | None]:
        if np.ndim(label) or label_of(label) not in self.causes_:
            raise ValueError(f"cause must be one of {self.causes_}; got {label!r}.")
        position = self.causes_.index(label_of(label))
        row_causes = self._fit.row_causes
        return position, None if row_causes is None else row_causes == position

    def _penalised_model(self, of_mean: bool = False) -> PenalisedModel | None:
        if not isinstance(self._kept_rows, SmoothSample):
            return None
        fit, inners = self._fit, self._inners
        parts = [inner._on_extended(X) for inner, X in zip(inners, fit.matrices, strict=True)]
        return replace(
            inners[fit.leading]._penalised_model(),
            sample=self._kept_rows,
            distribution=CompetingRows(fit, parts),
            locate=lambda dist: located_by_location(dist.parts[fit.leading]),
        )

    def _distribution(self, X: Any) -> CompetingRows:
        fit = self._fitted()
        X = eager(X)
        with without_repeats():
            passed = (wrappers.pass_through(regressor, X) for regressor in self.regressors_)
            parts = [inner._distribution(rows) for inner, rows in passed]
        return CompetingRows(fit, parts).quoting(parts[fit.leading].new_labels)

    def log_likelihood(self, X: Any, y: ArrayLike) -> Array:
        """Give each row's log-likelihood: that of its time, together with any cause that y has.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        y : array-like of shape (n_samples,)
            Their target, exact or censored.

        Returns
        -------
        ndarray of shape (n_samples,)
            With causes, the sum of the causes' own log-likelihoods. It is -inf for a new cause.
        """
        self._fitted()
        if not has_causes(y):
            return super().log_likelihood(X, y)
        X = eager(X)
        positions, labels = read_causes(y)
        is_new = np.array([*(label not in self.causes_ for label in labels), False])[positions]
        target = *read_target(y), read_entry(y)
        total = np.where(is_new, -np.inf, 0.0)
        with each_warning_once():
            for label, regressor in zip(self.causes_, self.regressors_, strict=True):
                position = labels.index(label) if label in labels else len(labels)
                inner, rows = wrappers.pass_through(regressor, X)
                total += inner.log_likelihood(rows, _target_of(position, positions, *target))
        return total

    def _quantile_limits(self, dist: CompetingRows, request: Request, method: str) -> Array:
        checks.choice(method, "method", ("auto", *self.interval_methods_))
        with each_warning_once():
            answer = self._answer_at_each_row("quantile", request.quantile, dist, method)
            return answer.limits_at(request.tail, request.sides)

    def _observation_limits(self, dist: CompetingRows, request: Request, method: str) -> Array:
        """A limit at the normal score t moves out to t √(1 + v), where v is t's variance."""
        checks.choice(method, "method", ("auto", "adjusted", "quantiles"))
        self._caution(None, True)
        dist.warn_of_new_rows("The limits there are arbitrary.")
        each_row = sparse.csr_array(sparse.identity(len(dist)))
        limits = []
        for level in (request.tail, 1 - request.tail):
            limit = dist.predicted(level)
            if method != "quantiles":
                score = ndtri(level)
                variance = dist.variance(dist.chain(dist.cdf_estimate(limit).gradient, each_row))
                score_variance = variance * 2 * np.pi * np.exp(score**2)
                limit = dist.quantile(ndtr(score * np.sqrt(1 + score_variance)).clip(EPS, 1 - EPS))
            limits.append(limit)
        return np.column_stack(limits)

    def _caution(self, p: float | None, shape: bool) -> None:
        for label, inner in zip(self.causes_, self._inners, strict=True):
            try:
                inner._caution(None, True)
            except ValueError as error:
                raise ValueError(f"For the cause {label!r}: {error}") from None

    def _lambda_path(self, lambdas: Array | None, alpha: float) -> Bunch:
        raise ValueError("Each cause has its own λ. Ask each of regressors_ for its lambda_path.")

    def _diagnose(self) -> Table:
        return self._stacked([inner.diagnose() for inner in self._inners])

    def _summary(self, alpha: float, names: Sequence[str] | None) -> Table:
        tables = []
        for regressor in self.regressors_:
            inner, steps = wrappers.unwrap(regressor)
            tables.append(
                inner.summary(alpha, wrappers.names_out(inner, steps) if steps else names)
            )
        return self._stacked(tables)

    def _stacked(self, tables: list[Table]) -> Table:
        """The causes' tables as one, with the cause in its first column."""
        by_cause = list(zip(self.causes_, tables, strict=True))
        names = list(dict.fromkeys(name for table in tables for name in table.columns))
        rows = [
            {"cause": label, **{name: row.get(name) for name in names}}
            for label, table in by_cause
            for row in table
        ]
        columns = {name: [row[name] for row in rows] for name in ("cause", *names)}
        facts = [f"{label}: {fact}" for label, table in by_cause for fact in table.facts]
        notes = list(dict.fromkeys(note for table in tables for note in table.notes))
        return Table(
            f"CompetingRisksRegressor. For each cause: {tables[0].title}", columns, facts, notes
        )


def _target_of(
    cause: int, causes: Array, y: Array, bounds: Array | None, entry: Array | None
) -> Array:
    """The y of one cause: a row that another cause ended is censored at that time."""
    lower, upper = (y, y) if bounds is None else bounds.T
    if (causes == cause).all() and bounds is None:
        return y
    return interval_censored(lower, np.where(causes == cause, upper, np.inf), entry=entry)


def _fitted_cause(regressor: Any, X: Any, y: Array, metadata: dict[str, Any]) -> Any:
    return wrappers.fit_wrapped(regressor, X, y, **metadata)


def _check_times(data: Training) -> None:
    negative = np.flatnonzero((data.y < 0) & ~data.skipped)
    if negative.size:
        raise ValueError(
            f"Negative values in data: y has {negative.size} below 0, the first "
            f"{data.y[negative[0]]:g} at row {negative[0]}. Measure each time from its start."
        )


def _warn_of_ties(times: Array, causes: Array, weights: Array) -> None:
    lost = risk_lost_to_ties(times, causes, weights)
    if lost > _MOST_LOST_TO_TIES:
        warn(
            "The times are so coarse that different causes often share one. The fitted risk of "
            f"each row is then too low, by about {lost:.2f}.",
            MisfitWarning,
            "Use finer times, or spread each one at random over its period.",
        )
