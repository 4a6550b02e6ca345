"""A fitted regressor as `inspection` sees it, so that a new question adds no public method."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from .._data.schema import Schema
from .._data.targets import interval_censored
from .._data.training import Training
from .._inference.averages.placement import Placement, place
from .._inference.smooth_tests import SmoothTests, smooth_column_tests
from .._inference.terms import ColumnTests, TermTest, occurrence_test, parametric_column_tests
from .._models.conditional import Conditional
from .._models.reported import ReportedScale
from .._models.smooth.averages.representer import PenalisedModel
from .._models.smooth.distribution.fit import SmoothFit
from .._models.smooth.distribution.follow_up import censored_like
from .._models.smooth.solver.fitted import FittedPredictor
from .._models.two_part.occurrence import Occurrence
from .._utils.alerts import without_repeats
from .._utils.numerics import Array
from .._utils.wrappers import pass_through, unwrap
from .base import BaseRegressor
from .competing import CompetingRisksRegressor
from .parametric import ParametricRegressor
from .two_part import TwoPartRegressor


class Fitted:
    """The regressor inside any wrappers. X is as the outermost one takes it."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator
        regressor, self.steps = unwrap(estimator)
        if not isinstance(regressor, BaseRegressor):
            raise TypeError(f"This needs a regressor of sktransreg; got {regressor!r}.")
        self.regressor: Any = regressor
        self.resources = regressor._resources()
        self.caution = regressor._caution
        self.schema: Schema = regressor._schema
        # The part that reads the columns, if the regressor is made of parts: a two-part model's
        # regressor of the positive y, or a competing-risks model's of the commonest cause.
        self.inner: Fitted | None = None
        if isinstance(regressor, TwoPartRegressor):
            self.inner = Fitted(regressor.regressor_)
        elif isinstance(regressor, CompetingRisksRegressor):
            self.inner = Fitted(regressor._leading)

    @property
    def innermost(self) -> "Fitted":
        """The regressor whose numbers and codes `matrix` gives."""
        return self.inner or self

    @property
    def predicts_mean(self) -> bool:
        return self.regressor._is_mean(None)

    @property
    def level(self) -> float:
        """The regressor's own quantile, or the median if it predicts the mean."""
        return 0.5 if self.predicts_mean else self.regressor.quantile

    def cause(self, label: Any) -> tuple[int, Array | None]:
        """A cause's position, and a mask of the training rows that it ended, if they are kept."""
        if not isinstance(self.regressor, CompetingRisksRegressor):
            raise ValueError(
                "cause needs a CompetingRisksRegressor, fitted to censored(..., cause=...); got "
                f"a {type(self.regressor).__name__}."
            )
        return self.regressor._cause(label)

    def passed(self, X: Any) -> Any:
        """X as the regressor sees it."""
        return pass_through(self.estimator, X)[1]

    def distribution(self, X: Any) -> Conditional:
        return self.distribution_at_passed(self.passed(X))

    def distribution_at_passed(self, passed: Any) -> Conditional:
        return self.regressor._distribution(passed)

    def matrix(self, passed: Any) -> Any:
        """The numbers and codes that the innermost regressor reads. A sparse X stays sparse."""
        if self.inner is not None:
            return self.inner.matrix(self.inner.passed(passed))
        plain = sparse.issparse(passed) and not self.schema.levels
        return sparse.csr_array(passed, dtype=float) if plain else self.regressor._read(passed)

    @property
    def takes_matrix(self) -> bool:
        """Whether X can be changed as numbers and codes, with no step to go through."""
        return not self.steps and self.inner is None

    def on_matrix(self, matrix: Array) -> Conditional:
        return self.regressor._conditional_on(matrix)

    @property
    def has_causes(self) -> bool:
        return isinstance(self.regressor, CompetingRisksRegressor)

    def training_rows(self) -> tuple[Array, Array]:
        """As numbers and codes, with their weights."""
        schema = self.schema
        residuals = getattr(self.zeros, "residuals", None)
        sample: Any = getattr(self.fit, "sample", None) if residuals is None else residuals.sample
        if sample is not None and self.is_penalised:
            return sample.X[:, : len(schema.names)], sample.weights
        width = len(schema.sources)
        features = sample and self.fit.model.features
        if features and features.design is not None and len(features.mean) == width:
            # The basis is an affine function of the columns, which one to one can be undone.
            origin, *units = features.rows(np.vstack([np.zeros(width), np.eye(width)])).basis
            expanded, _, rank, _ = np.linalg.lstsq(
                (units - origin).T, (sample.rows.basis - origin).T, rcond=None
            )
            if rank == width:
                return schema.contracted(expanded.T), sample.weights
        raise ValueError("This fit has not kept its training rows whole. Give them as X_base.")

    @property
    def fit(self) -> Any:
        """The regressor's model. That of a two-part model is for the zeros."""
        return self.regressor._fit

    @property
    def zeros(self) -> Occurrence | FittedPredictor | None:
        """The built-in model of the chance of a zero, if there is one."""
        model = getattr(self.regressor, "_zeros", None) or self.fit
        return model if isinstance(model, Occurrence | FittedPredictor) else None

    @property
    def step(self) -> float:
        """The distance between the values of a discrete y, or else 0."""
        if not self.is_penalised:
            return 0.0
        lattice = self.innermost.fit.response.ties.lattice
        return 0.0 if lattice is None else lattice.step

    def share_at(self, y: float) -> float:
        """The share of the training y that equal this, where the model takes y as continuous."""
        if self.inner is not None:
            return self.inner.share_at(y)
        sample = self.fit.sample
        if sample is None or (self.is_penalised and self.fit.response.ties.has_probability(y)):
            return 0.0
        equal = sample.y == y
        bounds = getattr(sample, "bounds", None)
        tied = sample.weights[equal if bounds is None else equal & np.equal(*bounds.T[:2])].sum()
        return float(tied / sample.weights.sum()) if tied >= 10 else 0.0

    def censored_draw(self, X: Any, seed: Any) -> Array:
        """A y for each of the regressor's rows X, censored as its training y were."""
        rng = np.random.default_rng(seed)
        y = self.regressor.sample(X, rng)
        fit = self.fit
        if hasattr(self.regressor, "censor"):
            return self.regressor.censor(y, rng)
        if fit.sample is None or (fit.sample.bounds[:, 2] > -np.inf).any():
            raise ValueError(
                "Censoring is copied from the training rows, so it needs store_data=True and no "
                "late entry. Check this fit with cross-validation instead."
            )
        axes = fit.location.design.axes
        return interval_censored(
            *censored_like(
                fit.sample, axes, self.schema.calendar.extended(self.matrix(X)), y, rng
            ).T
        )

    def renamed(self, names: list[str] | None) -> dict[str, str]:
        """From the names that `summary` prints, given these for the columns, to the regressor's."""
        schema, fit = self.schema, self.fit
        if names is None:
            return {}
        printed = replace(schema, names=tuple(names))
        features = replace(fit.model.features, names=printed.expanded_names)
        pairs = (ReportedScale(x).names for x in (replace(fit.model, features=features), fit.model))
        return dict(zip(names, schema.names, strict=True)) | dict(zip(*pairs, strict=True))

    def slope_sides(self, j: int, x: Array) -> tuple[Array, Array] | None:
        """For a column whose curve is too rough for a derivative: a step up and down from `x`."""
        if self.steps:
            return None
        return self.inner.slope_sides(j, x) if self.inner else self.regressor._slope_sides(j, x)

    def time_sides(self, i: int, days: Array) -> tuple[Array, Array] | None:
        """A step up and down in the innermost regressor's column i, which holds times."""
        return self.innermost.regressor._slope_sides(i, days)

    @property
    def is_penalised(self) -> bool:
        return isinstance(self.innermost.fit, SmoothFit)

    def penalised_model(self, of_mean: bool) -> PenalisedModel | None:
        """What corrects the averages. None if they need no correction, or the rows are gone."""
        return self.regressor._penalised_model(of_mean)

    def placement(
        self,
        model: PenalisedModel | None,
        dists: Sequence[Conditional],
        passed: Sequence[Any],
        weights: Array,
    ) -> Placement:
        """Of one or two versions of some rows, given as distributions and as the regressor's X."""
        rows = self.rows
        if rows is None or len(weights) < len(rows.y):
            return Placement()
        if model is None:
            matrices = [self.matrix(x) for x in passed]
            matrices = [x.toarray() if sparse.issparse(x) else x for x in matrices]
            sides = [np.broadcast_to(x, (len(weights), x.shape[1])) for x in matrices]
        else:
            sides = [model.comparable(model.locate(dist)[0]) for dist in dists]
            rows = Training(model.comparable(rows.X), rows.y, rows.weights, sampling=rows.sampling)
        return place(rows, self.regressor._n_weighted_rows, sides, weights)

    @property
    def rows(self) -> Any:
        """The training rows, if averages need them."""
        return self.regressor._kept_rows

    def column_tests(self, reference: str) -> ColumnTests:
        """Of the regressor's own columns."""
        if isinstance(self.fit, SmoothFit):
            self.caution(None, False)
            tests = smooth_column_tests(self.fit)
            return ColumnTests(self._with_cycles(tests.test), *tests[1:])
        return parametric_column_tests(self.fit, self.schema.sources, reference)

    def tests_of_zeros(self) -> Callable[[list[int]], TermTest] | None:
        if isinstance(zeros := self.zeros, Occurrence):
            sources = self.schema.sources
            return lambda own: occurrence_test(
                zeros, np.flatnonzero(np.isin(sources, own)).tolist()
            )
        if zeros is None or zeros.residuals is None:
            return None
        return self._with_cycles(SmoothTests(zeros).of)

    def _with_cycles(
        self, test: Callable[[list[int]], TermTest]
    ) -> Callable[[list[int]], TermTest]:
        return lambda own: test(self.schema.calendar.with_cycles(own, len(self.schema.names)))


class Neighbourhood:
    """The distribution at rows that differ from X in few columns, which a linear model finds
    fast."""

    def __init__(self, fitted: Fitted, X: Any) -> None:
        self.fitted, self.regressor = fitted, fitted.regressor
        self.passed = passed = fitted.passed(X)
        with without_repeats():
            self.base = self.regressor._distribution(passed)
            self.matrix = fitted.matrix(passed)
        self.linear = isinstance(self.regressor, ParametricRegressor)

    def _shifted(self, change: sparse.csr_array) -> Conditional | None:
        change.eliminate_zeros()
        rows = self.base.fit.model.features.changed_rows(self.base.rows, change)
        return None if rows is None else self.regressor._at_rows(rows)

    def with_columns(self, columns: dict[int, Array]) -> Conditional:
        """With other numbers or codes in some columns of the regressor's own X."""
        schema = self.fitted.schema
        dense = not sparse.issparse(self.matrix)
        if self.linear and all(x.min() >= 0 for j, x in columns.items() if j in schema.levels):
            change = sparse.csr_array((len(self.base), len(schema.sources)))
            for j, values in columns.items():
                old = self.matrix[:, j] if dense else self.matrix[:, [j]].toarray()[:, 0]
                change = change + (schema.expand_column(j, values) - schema.expand_column(j, old))
            if (dist := self._shifted(change)) is not None:
                return dist
        matrix = self.matrix.copy() if dense else self.matrix.toarray()
        for j, values in columns.items():
            matrix[:, j] = values
        return self.regressor._conditional_on(matrix)

    def at(self, passed: Any) -> Conditional:
        if self.linear:
            matrix = self.fitted.matrix(passed)
            if sparse.issparse(matrix) and sparse.issparse(self.matrix):
                dist = (
                    self._shifted(matrix - self.matrix) if np.isfinite(matrix.data).all() else None
                )
                return self.regressor._distribution(passed) if dist is None else dist
            if not (sparse.issparse(matrix) or sparse.issparse(self.matrix)):
                changed = np.flatnonzero((matrix != self.matrix).any(axis=0)).tolist()
                if len(changed) <= 16:
                    return self.with_columns({j: matrix[:, j] for j in changed})
        return self.regressor._distribution(passed)
