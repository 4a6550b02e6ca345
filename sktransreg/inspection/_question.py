"""The arguments that every question shares, checked once, and the table of its answers."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from .._data import checks
from .._data.groups import read_groups
from .._data.inputs import read_vector, read_weights, require_length
from .._estimators.fitted import Fitted
from .._inference.answers import METHODS, Answer, Answerer
from .._inference.averages.correction import Averager
from .._inference.averages.placement import Placement
from .._inference.averages.population import new_rows_errors, plug_in_terms, training_rows_errors
from .._inference.averages.variance import Errors
from .._inference.averages.weights import scaled_rows
from .._inference.compounds.average_hazard import average_hazard
from .._inference.compounds.marginal_cdf import CorrectedCdf, FittedCdf
from .._inference.compounds.marginal_quantile import marginal_quantile
from .._inference.estimands import ESTIMANDS, Estimand, incidence
from .._inference.estimands.average_hazard import of_events
from .._inference.intervals.methods import few_events
from .._inference.quantity import Quantity, averaging
from .._inference.simultaneous import pointwise_alpha
from .._models.conditional import Conditional
from .._models.parametric import Distribution
from .._utils.alerts import warn
from .._utils.limits import MAX_MARGINAL_GROUPS, MAX_TABLE_ROWS, require_within
from .._utils.numerics import Array
from .._utils.table import Table
from ..exceptions import MisfitWarning

FIGURES = ("estimate", "se", "lower", "upper")
POINTWISE_PVALUES = "Each pvalue is for its own row alone."
EQUAL_GROUPS = "{} tests that an effect is the same in all groups."
# The user is warned if at least this share of y ties with the value whose probability is asked.
_LEAST_TIED_SHARE = 0.03
# A hazard from time 0 needs a fit that gives a negative y no more than this probability.
_NEGLIGIBLE_CHANCE = 0.01
_NOT_MARGINAL = (
    "This averages each row's own quantile, which is not the quantile of the rows together. For "
    "that, ask what='marginal-quantile'."
)

_Item = TypeVar("_Item")


class Question:
    """What the user asks of a fitted regressor: an estimand, at some `points`, with limits.

    Each of `points` is one value of `at`: a number, an array with a value for each row, or None.
    """

    def __init__(
        self,
        estimator: Any,
        what: str | None,
        at: Any,
        alpha: float = 0.05,
        method: str = "auto",
        side: str = "two-sided",
        simultaneous: bool = False,
        cause: Any = None,
    ) -> None:
        self.fitted = Fitted(estimator)
        if what is None:
            what = "mean" if self.fitted.predicts_mean and at is None else "quantile"
        self.what = checks.choice(what, "what", ESTIMANDS)
        self.estimand = ESTIMANDS[what] if cause is None else self._of_cause(cause)
        self.simultaneous = checks.flag(simultaneous, "simultaneous")
        self.method = method
        self.alpha = checks.probability(alpha, "alpha")
        # The alpha of each figure's own interval, which `together` lowers for simultaneous limits.
        self.pointwise_alpha = self.alpha
        self.side = checks.choice(side, "side", checks.SIDES)
        self.points = self._points(at)
        # These concern averages, and `average_over` sets them.
        self.averaged = False
        self.placement = Placement()
        self.averager: Averager | None = None
        self.population: bool | None = False

    def _of_cause(self, cause: Any) -> Estimand:
        """The cumulative incidence of one cause, or its average hazard."""
        position, by_cause = self.fitted.cause(cause)
        if self.what not in ("cdf", "average-hazard"):
            raise ValueError(
                f"what={self.what!r} takes no cause, since the other causes keep some rows from "
                "ever having it. Use what='cdf' for its cumulative incidence, or 'average-hazard'."
            )
        name = f" of cause {cause}".replace("{", "{{").replace("}", "}}")
        events = incidence.of_cause(position, name, by_cause)
        return events if self.what == "cdf" else of_events(events, name)

    def _points(self, at: Any) -> list[Any]:
        """Check `at` against what the estimand takes, and list its values."""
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
            return checks.probabilities(self.fitted.level if at is None else at, "at")
        if at is None and self.estimand.default is None:
            raise ValueError(f"what={self.what!r} needs at: one or more values of y.")
        return checks.vector(self.estimand.default if at is None else at, "at").tolist()

    def for_rows(self, length: int, given: Any) -> None:
        """Check that `at` and `given` suit this many rows, and condition on y > `given`."""
        for point in self.points:
            if np.ndim(point):
                require_length(point, "at", length)
        if given is not None:
            thresholds = np.full(length, given) if np.ndim(given) == 0 else given
            self.estimand = self.estimand.given(read_vector(thresholds, "given", length))
        threshold = self.estimand.threshold
        if self.is_marginal and (np.ndim(self.points[0]) or np.ptp(0 if given is None else given)):
            raise ValueError(
                "A marginal quantile is of all the rows together, so they cannot each have their "
                "own at or given. Give one list of levels, and one number as given."
            )
        start = 0.0 if threshold is None else threshold
        if self.estimand.events is not None and any(np.any(x <= start) for x in self.points):
            raise ValueError(
                "An average hazard is over the time from given, or else from 0, up to at. So at "
                "must be the greater."
            )

    def require_suitable(self, dist: Conditional) -> None:
        """Raise if this is a hazard from time 0, and y can be negative."""
        if self.estimand.events is None or self.estimand.threshold is not None:
            return
        just_below_zero = np.full(len(dist), -1e-6 * np.min(self.points))
        if (dist.cdf(just_below_zero) > _NEGLIGIBLE_CHANCE).any():
            raise ValueError(
                "An average hazard counts time from 0, but this fit lets y be negative. Give the "
                "start as given, or fit a family for a positive y."
            )

    @property
    def is_marginal(self) -> bool:
        """Whether the question has no answer for single rows, and so is always an average."""
        return self.what == "marginal-quantile"

    @property
    def is_compound(self) -> bool:
        """Whether an average is a function of other averages, and not a sum over the rows."""
        return self.is_marginal or self.estimand.events is not None

    @property
    def of_quantiles(self) -> bool:
        return self.what in ("quantile", "marginal-quantile")

    @property
    def plain(self) -> bool:
        """Whether every row has the same `at`, and there is no `given`."""
        return self.estimand.threshold is None and not np.ndim(self.points[0])

    @property
    def is_plain_quantile(self) -> bool:
        """Whether the question is about the quantiles that the regressor's `predict` gives."""
        return self.what == "quantile" and self.plain

    def shown_points(self, weights: sparse.csr_array) -> list[list[Any]]:
        """The values of `at` to show beside each figure. If rows differ in it, their mean."""
        if not np.ndim(self.points[0]):
            return [self.points] * weights.shape[0]
        return (weights @ np.column_stack(self.points)).tolist()

    def serving(self, dist: Conditional, at: Any) -> Conditional:
        """The distribution that answers at `at`. A quantile model has one for each level."""
        return dist.for_quantile(at) if self.is_plain_quantile else dist

    def caution(self) -> None:
        """Warn if the model misfits, or if many y tie with a value whose probability is asked."""
        for level in self.points if self.is_plain_quantile else [None]:
            self.fitted.caution(level, self.estimand.assumes_shape)
        if not (self.estimand.probability and self.plain):
            return
        for at in self.points:
            share = self.fitted.share_at(at)
            if share >= _LEAST_TIED_SHARE:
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
        self.averaged = True
        fitted = self.fitted
        length = len(dists[0])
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
        """Check that a question about single rows does not ask for a population."""
        if read_population(population):
            raise ValueError("population=True is for an average. Add average=True, or give by.")

    def answer(self, quantity: Quantity, method: str | None = None, by_row: bool = False) -> Answer:
        """The quantity with its errors, by `method` or else by the question's method."""
        method = checks.choice(method or self.method, "method", METHODS)
        if method == "auto":
            method = self._default_method(quantity, by_row)
        quantity.dists[0].require_intervals()
        sampling = self._sampling_errors if self.population else None
        answerer = Answerer(method, self.fitted.resources, self.averager, sampling)
        if self.is_marginal:
            return self._marginal_answer(quantity, answerer)
        if self.averaged and self.estimand.events is not None:
            quantity = average_hazard(quantity, answerer.value)
        return answerer.answer(quantity)

    def _marginal_answer(self, quantity: Quantity, answerer: Answerer) -> Answer:
        what, remedy = "The number of groups", "Pool groups, or ask for a probability."
        require_within(quantity.weights.shape[0], MAX_MARGINAL_GROUPS, what, remedy)
        is_count = bool(self.fitted.step)
        if self.averager is None:
            return marginal_quantile(FittedCdf(quantity, is_count), answerer, is_count)
        return marginal_quantile(CorrectedCdf(quantity, self.averager), answerer, is_count)

    def together(
        self, items: Iterable[_Item], answers_of: Callable[[_Item], Iterable[Answer]]
    ) -> Iterable[_Item]:
        """The items of a table, one at a time. Simultaneous limits first need all their answers."""
        if not self.simultaneous:
            return items
        items = list(items)
        answers = [answer for item in items for answer in answers_of(item)]
        self.pointwise_alpha = pointwise_alpha(answers, self.alpha, self.side == "two-sided")
        return items

    def _default_method(self, quantity: Quantity, by_row: bool) -> str:
        dist = quantity.dists[0]
        has_profile = by_row and self.plain and self.estimand.profile is not None
        if has_profile and isinstance(dist, Distribution) and few_events(dist.fit):
            return "adjusted-profile"
        if self.what == "quantile" and quantity.scale == "difference":
            return "delta"  # This agrees with `predict_difference`.
        return "small-sample"

    def _sampling_errors(self, quantity: Quantity) -> Errors:
        """The errors that an average has because its rows are a sample of the population."""
        terms = sparse.csr_array(quantity.weights.shape)
        for factor, part in quantity.linear_terms():
            values = [np.nan_to_num(x.value, posinf=0.0, neginf=0.0) for x in part.estimates]
            terms = terms + scaled_rows(factor, plug_in_terms(part.weights, part.slopes, values))
        terms.eliminate_zeros()
        matching = self.placement.matching
        if matching is None:
            return new_rows_errors(terms, None)
        return training_rows_errors(terms, self.fitted.rows, matching)

    def figures(self, answer: Answer) -> Array:
        """A row for each figure, with `FIGURES` as its columns."""
        limits = answer.limits(self.pointwise_alpha, self.side)
        return np.column_stack([answer.value, answer.se, limits])

    def weights(
        self, X: Any, length: int, average: bool, by: Any, sample_weight: Any
    ) -> tuple[sparse.csr_array, list[Any] | None]:
        """Each row's share in each figure, (n_figures, n_rows), and any groups' labels."""
        weights = read_weights(sample_weight, length)
        if by is None and not checks.flag(average, "average"):
            what, remedy = "The number of rows times the values of at", "Average, or ask for fewer."
            require_within(length * len(self.points), MAX_TABLE_ROWS, what, remedy)
            return sparse.csr_array(sparse.identity(length)), None
        if by is None:
            return averaging(weights), None
        codes, labels = read_groups(by, X, length)
        # Groups with no weight are left out, and the others are numbered again.
        has_weight = np.bincount(codes, weights) > 0
        new_codes = (np.cumsum(has_weight) - 1)[codes].clip(0)
        kept_labels = [label for label, kept in zip(labels, has_weight, strict=True) if kept]
        return averaging(weights, new_codes), kept_labels

    def title(self, lead: str) -> str:
        """`lead`, followed by the estimand's name, with the value of `at` if there is just one."""
        first = self.points[0]
        is_single = len(self.points) == 1 and first is not None and not np.ndim(first)
        label = self.estimand.label.format(at=f"{first:.6g}" if is_single else "at")
        label = label.replace("at-quantile", "quantile")
        return f"{lead} the {label}".replace("the P(", "P(")

    def trimmed(self, table: Table) -> Table:
        """An estimand that takes no `at` keeps that column, but does not print it."""
        if self.estimand.at is None:
            table.sections = [("", {x: x for x in table.columns if x != "at"}, slice(None))]
        return table

    def notes(self, averaged: bool) -> list[str]:
        """The notes under the table. It also warns if averages could not be corrected."""
        if not averaged:
            return [self._interval_note()]
        notes = [self._interval_note(), self._population_note()]
        if self.what == "quantile":
            notes.append(_NOT_MARGINAL)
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

    def _interval_note(self) -> str:
        level = f"{100 * (1 - self.alpha):g}%"
        scope = ", for all rows of the table at once" if self.simultaneous else ""
        if self.side == "two-sided":
            return f"lower and upper are a {level} confidence interval{scope}."
        return f"{self.side} is a one-sided {level} confidence limit{scope}."


def read_population(population: Any) -> bool | None:
    """Check the argument `population`. The result is None for "auto"."""
    if isinstance(population, str):
        checks.choice(population, "population, if not True or False,", ("auto",))
        return None
    return checks.flag(population, "population")


def cells(values: Iterable[float]) -> list[float | None]:
    """A table's cells, with None in place of NaN."""
    return [None if x != x else x for x in np.asarray(values).tolist()]
