"""The arguments that every question shares, checked once, and the table of its answers."""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import numpy as np
from scipy import sparse

from .._data import checks
from .._data.groups import read_groups
from .._data.inputs import read_vector, read_weights, require_length
from .._estimators.fitted import Fitted
from .._inference.answers import METHODS, Answer
from .._inference.averages.correction import Averager
from .._inference.averages.placement import Placement
from .._inference.averages.population import new_rows_errors, plug_in_terms, training_rows_errors
from .._inference.estimands import ESTIMANDS
from .._inference.intervals.methods import few_events
from .._inference.quantity import Quantity, averaging
from .._models.conditional import Conditional
from .._models.parametric import Distribution
from .._utils.alerts import warn
from .._utils.limits import MAX_TABLE_ROWS, require_within
from .._utils.numerics import Array
from .._utils.table import Table
from ..exceptions import MisfitWarning

FIGURES = ("estimate", "se", "lower", "upper")
EQUAL_GROUPS = "{} tests that an effect is the same in all groups."
_TIED = 0.03


class Question:
    def __init__(
        self, estimator: Any, what: str, at: Any, alpha: float, method: str, side: str
    ) -> None:
        self.fitted = Fitted(estimator)
        self.what, self.method = checks.choice(what, "what", ESTIMANDS), method
        self.estimand, self.alpha = ESTIMANDS[what], checks.probability(alpha, "alpha")
        self.side, self.points = checks.choice(side, "side", checks.SIDES), self._points(at)
        # These concern averages, and `average_over` sets them.
        self.placement, self.averager = Placement(), cast(Averager | None, None)
        self.population: bool | None = False

    def _points(self, at: Any) -> list[Any]:
        kind = self.estimand.at
        if kind is not None and np.ndim(at) == 2:
            columns = [read_vector(x, "at") for x in np.asarray(at).T]
            if kind == "level" and not all(((x > 0) & (x < 1)).all() for x in columns):
                raise ValueError("at must hold levels between 0 and 1.")
            return columns
        if kind is None:
            if at is not None:
                raise ValueError(f"what={self.what!r} takes no at; got {at!r}.")
            return [None]
        if kind == "level":
            return checks.probabilities(self.fitted.regressor.quantile if at is None else at, "at")
        if at is None and self.estimand.default is None:
            raise ValueError(f"what={self.what!r} needs at: one or more values of y.")
        return checks.vector(self.estimand.default if at is None else at, "at").tolist()

    def for_rows(self, length: int, given: Any) -> None:
        """Check what has a value for each row."""
        for point in self.points:
            require_length(point if np.ndim(point) else range(length), "at", length)
        if given is not None:
            values = read_vector(
                np.full(length, given) if np.ndim(given) == 0 else given, "given", length
            )
            self.estimand = self.estimand.given(values)

    @property
    def plain(self) -> bool:
        """Whether every row has the same question."""
        return self.estimand.threshold is None and not np.ndim(self.points[0])

    def shown_points(self, weights: sparse.csr_array) -> list[list[Any]]:
        """`at` for each figure. An average over rows with their own shows their mean."""
        if not np.ndim(self.points[0]):
            return [self.points] * weights.shape[0]
        return (weights @ np.column_stack(self.points)).tolist()

    def serving(self, dist: Conditional, at: Any) -> Conditional:
        return dist.for_quantile(at) if self.what == "quantile" and self.plain else dist

    def caution(self) -> None:
        for at in self.points if self.what == "quantile" and self.plain else [None]:
            self.fitted.caution(at, self.estimand.assumes_shape)
        for at in self.points if self.estimand.probability and self.plain else []:
            if (share := self.fitted.share_at(at)) >= _TIED:
                warn(
                    f"{share:.0%} of the fitted y equal {at:g}, but the model takes y as "
                    "continuous, so this probability can be off by that much.",
                    MisfitWarning,
                    "Ask halfway between two values that y takes.",
                )
                break

    def average_over(
        self,
        dists: Sequence[Conditional],
        passed: Sequence[Any],
        sample_weight: Any,
        population: Any,
    ) -> None:
        """Make this a question about averages, over one or two versions of some rows."""
        fitted, length = self.fitted, len(dists[0])
        model = fitted.penalised_model(self.what == "mean" and self.estimand.threshold is None)
        self.placement = fitted.placement(model, dists, passed, read_weights(sample_weight, length))
        matching, rows = self.placement.matching, fitted.rows
        if self.placement.reweighted and sample_weight is None:
            warn(
                "These are the training rows of a weighted fit, but their average is unweighted.",
                remedy="For the population's average, give the same sample_weight here.",
            )
        self.population = read_population(population)
        if self.population is None:
            self.population = matching is not None and (rows.sampling or rows.clusters is not None)
        if model is not None:
            self.averager = Averager(model, self.placement, self.population, length)
        has_subjects = model is not None and model.sample.modelled
        knows_clusters = matching is not None or has_subjects
        if self.population and fitted.regressor.n_clusters_ and not knows_clusters:
            warn(
                "The fit had clusters, but these are not its training rows, so their clusters are "
                "unknown. The interval takes the rows as independent, and may be too short.",
                remedy="Give all the training rows, and choose among them with by.",
            )

    def at_each_row(self, population: Any) -> None:
        if read_population(population):
            raise ValueError("population=True is for an average. Add average=True, or give by.")

    def answer(self, quantity: Quantity, method: str | None = None, by_row: bool = False) -> Answer:
        method = checks.choice(method or self.method, "method", METHODS)
        if method == "auto":  # A difference of quantiles is that of `predict_difference`.
            plain = self.what == "quantile" and quantity.scale == "difference"
            method, dist = "delta" if plain else "small-sample", quantity.dists[0]
            if by_row and self.plain and self.estimand.profile and isinstance(dist, Distribution):
                method = "adjusted-profile" if few_events(dist.fit) else method
        quantity.dists[0].require_intervals()
        resources, sampling = self.fitted.resources, None
        if self.averager is not None:
            return Answer(quantity, method, resources, self.averager.correct(quantity))
        if self.population:
            values = [np.nan_to_num(x.value, posinf=0.0, neginf=0.0) for x in quantity.estimates]
            terms = plug_in_terms(quantity.weights, quantity.slopes, values)
            if (matching := self.placement.matching) is None:
                sampling = new_rows_errors(terms, None)
            else:
                sampling = training_rows_errors(terms, self.fitted.rows, matching)
        return Answer(quantity, method, resources, sampling=sampling)

    def figures(self, answer: Answer) -> Array:
        """A row for each figure, with `FIGURES` as its columns."""
        return np.column_stack([answer.value, answer.se, answer.limits(self.alpha, self.side)])

    def weights(
        self, X: Any, length: int, average: bool, by: Any, sample_weight: Any
    ) -> tuple[sparse.csr_array, list[Any] | None]:
        """How the rows are summed, and the groups' labels if there are groups."""
        weights = read_weights(sample_weight, length)
        if by is None and not checks.flag(average, "average"):
            what, remedy = "The number of rows times the values of at", "Average, or ask for fewer."
            require_within(length * len(self.points), MAX_TABLE_ROWS, what, remedy)
            return sparse.csr_array(sparse.identity(length)), None
        if by is None:
            return averaging(weights), None
        codes, labels = read_groups(by, X, length)
        kept = np.bincount(codes, weights) > 0
        return averaging(weights, (np.cumsum(kept) - 1)[codes].clip(0)), [
            x for x, own in zip(labels, kept, strict=True) if own
        ]

    def title(self, lead: str) -> str:
        single = (
            len(self.points) == 1 and self.points[0] is not None and not np.ndim(self.points[0])
        )
        label = self.estimand.label.format(at=f"{self.points[0]:.6g}" if single else "at")
        return f"{lead} the {label.replace('at-', '')}".replace("the P(", "P(")

    def trimmed(self, table: Table) -> Table:
        """An estimand that takes no `at` keeps that column, but does not print it."""
        if self.estimand.at is None:
            table.sections = [("", {x: x for x in table.columns if x != "at"}, slice(None))]
        return table

    def notes(self, averaged: bool) -> list[str]:
        if not averaged:
            return [self.note()]
        notes = [self.note(), self._population_note()]
        if self.averager is not None:
            notes.append("Averages are corrected for the fit's shrinkage.")
        elif self.fitted.is_penalised:
            warn(
                "Without its training rows, the fit's averages and effects keep its shrinkage. "
                "They can be biased by more than their intervals show.",
                remedy="Fit with store_data=True.",
            )
            notes.append("Averages are not corrected for the fit's shrinkage.")
        return notes

    def _population_note(self) -> str:
        if not self.population:
            return "It takes these rows as given (population=False)."
        return "It is for the population of which these rows are a sample (population=True)."

    def note(self) -> str:
        level = f"{100 * (1 - self.alpha):g}%"
        if self.side == "two-sided":
            return f"lower and upper are a {level} confidence interval."
        return f"{self.side} is a one-sided {level} confidence limit."


def read_population(population: Any) -> bool | None:
    """None is "auto"."""
    if isinstance(population, str):
        checks.choice(population, "population, if not True or False,", ("auto",))
        return None
    return checks.flag(population, "population")


def cells(values: Iterable[float]) -> list[float | None]:
    return [None if x != x else x for x in np.asarray(values).tolist()]
