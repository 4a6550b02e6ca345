"""The smooth model's estimator."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import Bunch, Tags

from .._data import checks
from .._data.columns import Columns
from .._data.sample import KINDS, censoring_kinds
from .._data.schema import Schema
from .._data.targets import read_target
from .._data.training import Training, informative
from .._inference import diagnostics, smooth_reports
from .._inference.intervals import mixture, smooth
from .._inference.intervals.request import Request
from .._models.conditional import Conditional
from .._models.model import too_few_rows
from .._models.normal.scan import scan_points
from .._models.smooth import settings
from .._models.smooth.averages.representer import PenalisedModel
from .._models.smooth.data import ties
from .._models.smooth.data.canonical import canonical_sample
from .._models.smooth.data.sample import SmoothSample
from .._models.smooth.distribution.fit import SmoothFit
from .._models.smooth.fitting.glm import fit_rate, fit_zeros
from .._models.smooth.fitting.steps import fit_smooth
from .._models.smooth.likelihoods.response import box_cox_for, first_response
from .._models.smooth.predict import (
    OnePart,
    SmoothDistribution,
    distribution_at,
    located_by_location,
    located_by_rate,
)
from .._models.smooth.selection.designs import Interactions
from .._models.smooth.solver.fitted import FittedPredictor
from .._models.smooth.terms.axes import Axis, NumericAxis
from .._models.two_part.rows import TwoPartRows
from .._utils.alerts import warn
from .._utils.docstrings import with_shared_entries
from .._utils.limits import MAX_SMOOTH_COLUMNS, require_within
from .._utils.numerics import Array
from .._utils.table import Table
from ..families import Arcsinh, BoxCox, Family, _resolve
from ..families._working import WorkingFamily
from . import smooth_options as options
from . import smooth_warnings
from .base import needs_positive
from .distributional import DistributionRegressor
from .smooth_formats import with_held_rows

_Methods = Mapping[str, Callable[[OnePart, Request], Array]]
_METHODS: _Methods = {"posterior": smooth.posterior}
_OBSERVATION_METHODS: _Methods = {"adjusted": smooth.adjusted, "quantiles": smooth.fitted_quantiles}
_REMEDIES = {
    diagnostics.SHAPE: "If y has few distinct values, take its quantiles as approximate.",
    diagnostics.SPREAD: "Add the columns that drive it.",
    diagnostics.MEAN: "Add derived columns, such as ratios, or columns that are missing.",
}
# A negative power gives far quantiles that the likelihood likes, but new rows do not. So λ is
# chosen within these bounds, on a grid with this step. A λ that is no power has so many candidates.
_AUTOMATIC_POWERS, _NAMED_POWERS, _POWER_STEP = (0.0, 1.5), (-1.0, 2.5), 0.125
_SCANNED_LAMBDAS = 15


def _is_signed(data: Training) -> bool:
    """Whether y can be negative. One that is censored at 0, as in a Tobit model, can."""
    used = ~data.skipped
    if data.bounds is None:
        return bool((data.y[used] < 0).any())
    lower, upper = data.bounds[used].T
    return bool((((lower < 0) & (lower > -np.inf)) | ((lower < upper) & (upper <= 0))).any())


@with_shared_entries
class SmoothTransformedRegressor(DistributionRegressor[SmoothDistribution]):
    """Distributional regression on a raw data frame, with no encoder, spline or tuning.

    The model is h(y, λ) = μ(x) + σ(x) e. The location μ, the scale σ and the skewness of e are
    penalised smooth functions of the columns and their interactions, as in a GAMLSS. X may hold
    text, categories, dates and missing values. y may be an amount, a count, or from `censored` or
    `interval_censored`. The same data give the same fit.

    Parameters
    ----------
    transformation : str or Family, default="auto"
        "auto" is Box-Cox with 0 ≤ λ ≤ 1.5, or "arcsinh" for a signed y. A few zeros get a shift,
        and many a smooth chance of their own, as in a hurdle model. Any family of
        `TransformedRegressor` can be named.
    <quantile lmbda>
    interactions : "auto", None or list of pairs, default="auto"
        "auto" chooses pairs of columns from the data, and adds one term of all columns jointly.
        None is an additive model. A list names the pairs.
    categorical_features : "from_dtype", None, or list of int, str or bool, default="from_dtype"
        The columns whose numbers are labels. "from_dtype" is those of a category dtype. A frame's
        text is always taken as labels.
    <weight_type store_data>
    n_jobs : int, default=None
        Threads for large X, through joblib. They never change the result.
    discrete : "auto" or bool, default="auto"
        True takes y as a count: its quantiles, limits and draws are whole numbers. "auto" does so
        if y is whole, and some value other than 0 has 3% of the rows or most of them are 0 and 1.
    cyclic_features : dict, default=None
        From numeric columns to their periods, such as {"hour": 24}. Both ends of each meet. A date
        needs none: it gets a trend, and the cycles of the day, week and year that it covers twice.
    monotonic_cst : dict or array-like of int, default=None
        1 for a column with which y may only rise, and -1 for one with which it may only fall. The
        mean and every quantile obey it, at any values of the other columns.
    exposure : int or str, default=None
        A column to which the mean is proportional, such as years insured or people at risk.
    verbose : int, default=0
        Above 0, the fit shows each of its steps as it starts.

    Attributes
    ----------
    lambda_ : float
        λ.
    family_ : Family
        The transformation. Beyond the range of the training y it goes on as a straight line, so
        that every quantile is finite.
    discrete_ : bool
        Whether y was taken as a count.
    censoring_ : dict
        The number of "exact", "left", "right" and "interval" observations.
    terms_ : Table
        Each `term` of each `part` ("location", "scale", "shape", and any "zeros" or "rate"),
        its effective degrees of freedom `edf`, and its `importance`: the variance that it adds.
    <interval_methods_ n_clusters_ n_features_in_ feature_names_in_>

    See Also
    --------
    TransformedRegressor : Coefficients and exact tests, for a small designed experiment.

    Notes
    -----
    `predict_interval` has one method, "posterior". It covers on average over the rows of X, and
    less where the true curve bends more sharply than the data can show.

    <arguments>

    References
    ----------
    Hothorn, Möst and Bühlmann (2018), Most likely transformations, Scandinavian Journal of
    Statistics 45. Rigby and Stasinopoulos (2005), Generalized additive models for location, scale
    and shape, Applied Statistics 54. Wood and Fasiolo (2017), A generalized Fellner-Schall method
    for smoothing parameter optimization with application to Tweedie location, scale and shape
    models, Biometrics 73.

    Examples
    --------
    >>> from sktransreg import SmoothTransformedRegressor, datasets
    >>> X, y = datasets.load_engel(return_X_y=True)
    >>> model = SmoothTransformedRegressor().fit(X, y)
    >>> model.predict_quantiles([[1000.0]], [0.1, 0.5, 0.9]).round(-1)
    array([[540., 650., 760.]])
    """

    # Nothing here is random.
    n_resamples, random_state = 2, 0
    _fit: SmoothFit
    # With many zeros this is the log-odds of y > 0, and `_fit` is that of the positive y.
    _zeros: FittedPredictor | None

    def __init__(
        self,
        transformation: str | Family = "auto",
        *,
        quantile: float | str = 0.5,
        lmbda: float | None = None,
        interactions: Any = "auto",
        categorical_features: Any = "from_dtype",
        weight_type: str = "frequency",
        store_data: bool = True,
        n_jobs: int | None = None,
        discrete: bool | str = "auto",
        cyclic_features: Any = None,
        monotonic_cst: Any = None,
        exposure: Any = None,
        verbose: int = 0,
    ) -> None:
        self.transformation = transformation
        self.quantile = quantile
        self.lmbda = lmbda
        self.interactions = interactions
        self.categorical_features = categorical_features
        self.weight_type = weight_type
        self.store_data = store_data
        self.n_jobs = n_jobs
        self.discrete = discrete
        self.cyclic_features = cyclic_features
        self.monotonic_cst = monotonic_cst
        self.exposure = exposure
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        tags.target_tags.positive_only = not self._automatic and needs_positive(self.transformation)
        return tags

    @property
    def _takes_missing(self) -> bool:
        return True

    @property
    def _automatic(self) -> bool:
        return isinstance(self.transformation, str) and self.transformation == "auto"

    @property
    def terms_(self) -> Table:
        """The terms, with the most important of each part first."""
        return smooth_reports.terms_table(self._fitted(), self._zeros, self._fit.names)

    def _declared_categories(self, X: Any) -> tuple[int, ...] | None:
        chosen = self.categorical_features
        if chosen is None or (isinstance(chosen, str) and chosen == "from_dtype"):
            return None if chosen else ()
        return Columns(X).positions(chosen, "categorical_features")

    def _read_target(self, y: Any, length: int) -> tuple[Array, Array | None]:
        return read_target(y, length)

    def _pairs(self) -> Interactions:
        return options.pairs_of(self.interactions, self._schema)

    def _family(self, data: Training, hurdle: bool) -> tuple[WorkingFamily, Array]:
        """The family, and the values of λ to choose from."""
        skipped = data.skipped | (hurdle & (data.y == 0))
        used = data.y[~skipped], data.weights[~skipped]
        family: Family
        if self._automatic:
            family = Arcsinh() if _is_signed(data) else box_cox_for(*used)
        else:
            family = _resolve(self.transformation)
        working = WorkingFamily(family)
        for side in [data.y] if data.bounds is None else data.bounds.T:
            remedy = "Use transformation='auto'."
            working.check_domain(side, "y", "y", remedy, skipped | np.isinf(side))
        if self.lmbda is not None:
            return working, np.array([checks.lambda_value(family, self.lmbda)])
        low, high = family.default_bounds(*used)
        if not working.power_like:
            return working, scan_points(working, used[0], (low, high), _SCANNED_LAMBDAS)
        if self._automatic and isinstance(family, BoxCox):
            low, high = _AUTOMATIC_POWERS
        else:
            low, high = np.clip([low, high], *_NAMED_POWERS)
        return working, np.linspace(low, high, round((high - low) / _POWER_STEP) + 1)

    def _fit_data(self, data: Training, X: Any) -> None:
        """Read the options and the rows, fit each part, and set the public attributes."""
        checks.flag(self.store_data, "store_data")
        remedy = "Give each category as one column, or select columns first."
        require_within(data.X.shape[1], MAX_SMOOTH_COLUMNS, "The number of columns", remedy)
        pairs = self._pairs()
        exposure = self._exposure(data)
        if self._automatic:
            smooth_warnings.warn_of_negative_lifetimes(data)
        given = self._informative(data)
        data = given.used()
        # Frequencies that sum to almost nothing still say how the rows compare.
        total = data.weights.sum()
        faint = total < settings.MIN_ROWS <= len(data.y)
        sample, axes = self._canonical(replace(data, sampling=data.sampling or faint), self._schema)
        self.discrete_ = self._is_discrete(sample)
        fit, self._zeros = self._fit_parts(given, sample, axes, pairs, exposure)
        smooth_warnings.warn_of_piles(sample, fit.response.ties)
        if not (data.sampling or faint):
            smooth_warnings.warn_of_copies(sample.n, total)
        defect = too_few_rows(total, settings.MIN_ROWS - 1, weighted=True) if faint else fit.defect
        names = self._schema.calendar.names(self._schema.names)
        self._fit = replace(fit, names=names, defect=defect)
        predictors = smooth_reports.predictors_of(fit, self._zeros)
        smooth_warnings.warn_if_contradicted(predictors.values(), self._schema)
        if exposure is not None and defect is None:
            smooth_reports.warn_if_exposure_misleads(fit, names[exposure])

        self._weighting = data.weighting()
        self.n_clusters_ = data.n_clusters
        self.lambda_ = fit.lmbda
        self.family_ = fit.response.family.unanchored()
        self.interval_methods_ = tuple(_METHODS)
        kinds = np.zeros(len(data.y), int) if data.bounds is None else censoring_kinds(data.bounds)
        totals = np.bincount(kinds, data.weights, len(KINDS))
        self.censoring_ = dict(zip(KINDS, totals.tolist(), strict=True))
        self._diagnosis = None
        self._kept_rows = sample if self.store_data else None
        if not self.store_data:
            self._checks()
            self._fit = self._fit.without_rows()
            self._zeros = self._zeros and self._zeros.without_rows()
        if defect is not None:
            warn(f"The fit uses lambda = {fit.lmbda:g} and has no intervals: {defect}")

    def _fit_parts(
        self,
        given: Training,
        sample: SmoothSample,
        axes: tuple[Axis, ...],
        pairs: Interactions,
        exposure: int | None,
    ) -> tuple[SmoothFit, FittedPredictor | None]:
        """The distribution with any rate, and any model of the zeros. `sample` is `given` in its
        canonical form."""
        is_amount = self._automatic and not self.discrete_ and given.bounds is None
        has_hurdle = is_amount and exposure is None and ties.Frequencies(sample).need_hurdle
        family, lambdas = self._family(given, has_hurdle)
        zeros = None
        workers = self._resources().workers
        if has_hurdle:
            workers.report("smooth fit: the chance of a zero")
            zeros = fit_zeros(sample, axes, pairs)
            sample = sample.positive()
        # A censored y says little of λ, so its search starts from the usual logarithm.
        first = (
            lambdas[len(lambdas) // 3] if given.bounds is None else np.clip(0, *lambdas[[0, -1]])
        )
        starts_at_zero = self._automatic and sample.y[0] == 0 and not _is_signed(given)
        least = 0.0 if starts_at_zero else -np.inf
        tied = ties.classify_ties(
            sample, self.discrete_, least, family.domain, exposure is not None
        )
        response = first_response(family, float(first), sample, tied)
        fit = fit_smooth(response, sample, axes, lambdas, pairs, workers)
        if exposure is not None:
            workers.report("smooth fit: the rate")
            rate = fit_rate(sample, axes, pairs, exposure, self.discrete_)
            fit = replace(fit, exposure=exposure, rate=rate)
        return fit, zeros

    def _canonical(self, data: Training, schema: Schema) -> tuple[SmoothSample, tuple[Axis, ...]]:
        """The rows with their cycles, and an axis for each column."""
        kinds = options.column_kinds(self.cyclic_features, self.monotonic_cst, schema)
        return canonical_sample(SmoothSample.of(data, schema.calendar), kinds)

    def _exposure(self, data: Training) -> int | None:
        if (j := options.exposure_column(self.exposure, self._schema)) is None:
            return None
        options.require_exposure(data.X[:, j], self._schema.names[j], data.skipped)
        y = data.y[~data.skipped]
        if data.bounds is not None or y.min() < 0 or not y.any():
            raise ValueError(
                "With an exposure, y must be counts or amounts: exact, never negative, and not all "
                "0. For a lifetime, leave exposure out and censor y."
            )
        return j

    def _informative(self, data: Training) -> Training:
        if data.bounds is None:
            return data
        domain = (-np.inf if _is_signed(data) else 0.0, np.inf)
        if not self._automatic:
            domain = _resolve(self.transformation).domain
        data = informative(data, np.array([domain]), domain)
        ends = data.y[~data.skipped]
        if ends.min() == ends.max() and np.isinf(np.asarray(data.bounds)[~data.skipped]).any():
            raise ValueError(
                f"Every row says only on which side of {ends[0]:g} its y lies, so no other "
                "quantile or probability can be known. Fit a classifier to that instead."
            )
        return data

    def _is_discrete(self, sample: SmoothSample) -> bool:
        if isinstance(self.discrete, str):
            checks.choice(self.discrete, "discrete, if not True or False,", ("auto",))
            return ties.Frequencies(sample).look_like_counts
        if checks.flag(self.discrete, "discrete") and not (whole := ties.is_whole(sample)).all():
            raise ValueError(
                "discrete=True needs whole numbers, but y has values such as "
                f"{sample.y[~whole][0]:g}. Round y, or set discrete=False."
            )
        return bool(self.discrete)

    def _migrated(self, version: int) -> None:
        super()._migrated(version)
        self.__dict__.setdefault("verbose", 0)
        if version < 5 and hasattr(self, "_fit"):
            self._fit = with_held_rows(self._fit)
        if version >= 4:
            return
        self.discrete, self.cyclic_features = "auto", None
        self.monotonic_cst = self.exposure = None
        if hasattr(self, "_fit"):
            self.discrete_ = False
            self.censoring_ = dict(zip(KINDS, (self._fit.n, 0.0, 0.0, 0.0), strict=True))

    def _rows_to_keep(self, data: Training, X: Any) -> Training | SmoothSample | None:
        return self._kept_rows

    def _penalised_model(self, of_mean: bool = False) -> PenalisedModel | None:
        if not isinstance(self._kept_rows, SmoothSample):
            return None
        fit = self._fit
        dist = self._on_extended(self._kept_rows.X)
        if of_mean and fit.rate is not None:
            return PenalisedModel(self._kept_rows, dist, fit.rate, located_by_rate, fit.exposure)
        return PenalisedModel(self._kept_rows, dist, fit.location, located_by_location)

    def _conditional_on(self, X: Array) -> SmoothDistribution:
        if (j := self._fit.exposure) is not None:
            options.require_exposure(X[:, j], self._schema.names[j])
        return self._on_extended(self._schema.calendar.extended(X))

    def _on_extended(self, X: Array) -> SmoothDistribution:
        """At rows that have their dates' cycles."""
        silent_workers = replace(self._resources().workers, verbose=0)
        return distribution_at(self._fit, self._zeros, X, silent_workers)

    def _distribution(self, X: Any) -> SmoothDistribution:
        rows = self._read_rows(X)
        return self._conditional_on(rows.matrix).quoting(rows.new_labels)

    def _slope_sides(self, j: int, x: Array) -> tuple[Array, Array] | None:
        axis = self._fit.location.design.axes[j]
        if not isinstance(axis, NumericAxis) or axis.n_values < 2:
            return None
        if j not in self._schema.calendar.daily:
            return axis.sides(x)
        # The trend has one value for each day, so a step is of whole days.
        up, down = axis.sides(np.floor(x))
        return np.ceil(up), np.floor(down)

    def _caution(self, p: float | None = None, shape: bool = True) -> None:
        if self._fit.defect is not None:
            raise ValueError(f"This fit has no intervals or tests: {self._fit.defect}")
        self._warn_of_fractions(self._fit.n)

    def _method(self, methods: _Methods, method: str, dist: Conditional) -> Callable[..., Array]:
        checks.choice(method, "method", ("auto", *methods))
        self._caution()
        dist.warn_of_new_rows("")
        return methods[next(iter(methods)) if method == "auto" else method]

    def _quantile_limits(self, dist: SmoothDistribution, request: Request, method: str) -> Array:
        limits = self._method(_METHODS, method, dist)
        if not isinstance(dist, TwoPartRows):
            return limits(dist, request)
        return mixture.quantile_limits(
            dist, request, limits, np.full(len(dist), 1.0 * dist.dependent)
        )

    def _observation_limits(self, dist: SmoothDistribution, request: Request, method: str) -> Array:
        limits = self._method(_OBSERVATION_METHODS, method, dist)
        if not isinstance(dist, TwoPartRows):
            return limits(dist, request)
        return mixture.observation_limits(dist, request, limits)

    def _lambda_path(self, lambdas: Array | None, alpha: float) -> Bunch:
        fit = self._fit
        low, high = (-np.inf, np.inf) if lambdas is None else lambdas[[0, -1]]
        shown = (fit.lambdas >= low) & (fit.lambdas <= high)
        name = "Penalised log-likelihood"
        path = {"lambdas": fit.lambdas[shown], "values": fit.profile[shown], "criterion": name}
        return Bunch(estimate=fit.lmbda, interval=None, cutoff=None, **path)

    def _checks(self) -> list[diagnostics.Check]:
        if self._diagnosis is None and not self._fit.defect:
            self._diagnosis = list(map(tuple, smooth_reports.check_smooth(self._fit, self._zeros)))
        return [diagnostics.Check(*check) for check in self._diagnosis or ()]

    def _diagnose(self) -> Table:
        self._caution()
        remedies = dict(_REMEDIES)
        if self._pairs() != "auto":
            remedies[diagnostics.MEAN] = "Use interactions='auto', or add derived columns."
        return diagnostics.tabulate(self._checks(), remedies)

    def _summary(self, alpha: float, names: Sequence[str] | None) -> Table:
        fit = self._fit
        clusters = f", in {self.n_clusters_} clusters" if self.n_clusters_ else ""
        facts = [
            f"{self.family_!r}, lambda = {fit.lmbda:.3g} "
            f"({'estimated' if len(fit.lambdas) > 1 else 'fixed'})",
            f"Rows: {self._weighting[0]}{clusters}. Effective observations: {fit.n:.6g}"
            + (" positive, and the zeros" if self._zeros is not None else "")
            + ".",
            f"No intervals: {fit.defect}"
            if fit.defect
            else f"{diagnostics.verdict(self._checks())} See diagnose().",
        ]
        shown_names = self._schema.calendar.names(tuple(names)) if names else fit.names
        terms = smooth_reports.terms_table(fit, self._zeros, shown_names)
        return smooth_reports.summary_table(terms, type(self).__name__, facts, shown_names)
