"""A quantity's standard error, limits and tests, by the delta method or the bootstrap."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtrc, ndtri, stdtr

from .._models.parametric import Parametric
from .._utils.alerts import TABLE_ROWS, warn
from .._utils.numerics import Array, quiet, t_quantile
from .._utils.order_statistics import tail_quantiles
from .._utils.parallel import Resources
from .._utils.table import SMALLEST_P
from ..exceptions import ExtrapolationWarning
from .averages.correction import Averager, Corrected
from .averages.variance import Errors, satterthwaite_dof
from .intervals.extrapolation import ALONE, warn_single_cluster
from .intervals.request import Request, interval
from .intervals.resampling import bootstrap_fits
from .quantity import Quantity

METHODS = ("auto", "small-sample", "delta", "bootstrap")
# The most groups whose equality is tested, since the test needs their whole covariance matrix.
MOST_GROUPS = 200
# A ratio counts as near 0 if estimate < standard error < this. One with a larger standard error
# may be uncertain only because its denominator is.
_SMALL_RATIO_ERROR = 0.25
# Fewer events than this round to one or none.
_ABOUT_ONE_EVENT = 1.5
# A model with few parameters lets figures differ in few directions. A test of their equality leaves
# out the directions with less than this share of the greatest variance: across levels, and groups.
_LEAST_VARIANCE_SHARE_LEVELS = 0.01
_LEAST_VARIANCE_SHARE_GROUPS = 1e-6


class _ModelErrors(NamedTuple):
    """The errors that an answer has before any sampling of its rows. Each is (n_figures,)."""

    # Wald's standard error, which is reported.
    reported: Array
    # The standard error from which limits are formed, and its degrees of freedom.
    for_limits: Array
    dof: Array
    # Whether one cluster alone decides the figure.
    single_cluster: Array


class Answer:
    """The figures of a quantity, with their standard errors, confidence limits and p-values.

    Limits are formed on the quantity's link scale, by one of these methods:

    - "delta" is Wald's interval.
    - "small-sample" corrects it as least squares does, and adds the error of σ̂ from its χ² limits,
      as variances add (Zou and Donner, 2008).
    - "bootstrap" is "small-sample", widened where the bootstrap's percentiles lie further out.
    - "adjusted-profile" follows the likelihood at each row, if the estimand has `profile` limits.

    A `corrected` average brings its value and errors with it. Any other figure has the errors of
    the model's parameters, and for a population the `sampling` errors of its rows too.

    `value`, `se`, `dof`, `link_value` and `link_error` have the shape (n_figures,).
    """

    @quiet
    def __init__(
        self,
        quantity: Quantity,
        method: str,
        resources: Resources,
        corrected: Corrected | None = None,
        sampling: Errors | None = None,
    ) -> None:
        self.quantity, self.method, self.resources = quantity, method, resources
        self.corrected, self.sampling = corrected, sampling
        self.value = quantity.value if corrected is None else corrected.value
        dist = quantity.dists[0]
        # Whether σ̂'s error is left out of the standard error, and added from its χ² limits.
        self.separates_sigma = (
            method != "delta" and quantity.scale is None and dist.scale_dof < np.inf
        )

        se, error, dof, single_cluster = self._model_errors()
        if self.separates_sigma and quantity.estimand.probability and not dist.dependent:
            dof = np.full(len(dof), np.inf)  # Given σ, a normal score's error is known.
        if sampling is not None:
            variances = [error**2, sampling.variance]
            dof = satterthwaite_dof(variances, [dof, sampling.dof], dist.dependent)
            sampling_error = np.sqrt(sampling.variance)
            se = np.hypot(se, sampling_error)
            error = np.hypot(error, sampling_error)

        unbounded = quantity.undetermined | ~np.isfinite(self.value)
        error = np.where(unbounded, np.inf, error)
        self.se = np.where(unbounded, np.inf, se)
        self.single_cluster = single_cluster & ~unbounded
        self.dof = dof.clip(max=1e15)

        self.link_value, self.link_slope = quantity.link.forward(self.value)
        # A figure at an end of its range, such as a limit that y always exceeds, is certain.
        at_end = ~np.isfinite(self.link_value) & np.isfinite(self.value)
        certain = (error == 0) | (at_end & (error <= 1e-6 * np.abs(self.value)))
        self.link_error = np.where(certain, 0.0, error * self.link_slope)

    def _model_errors(self) -> _ModelErrors:
        """The errors of a corrected average, or else those of the delta method."""
        if self.corrected is not None:
            errors = self.corrected.errors
            se = np.sqrt(errors.variance)
            return _ModelErrors(se, se, errors.dof, errors.single_cluster)

        dist = self.quantity.dists[0]
        by_block = []
        for gradient in self.quantity.gradients():
            wald_error = np.sqrt(dist.variance(gradient))
            if self.method == "delta":
                error = wald_error
                dof = dist.dof(gradient)
            else:
                error, dof = dist.corrected_error(gradient, self.separates_sigma)
            single_cluster_share = dist.single_cluster_share(gradient)
            by_block.append(np.broadcast_arrays(wald_error, error, dof, single_cluster_share))
        wald_error, error, dof, single_cluster_share = np.hstack(by_block)
        return _ModelErrors(wald_error, error, dof, single_cluster_share > ALONE)

    @cached_property
    def gradients(self) -> Array:
        """Each figure's gradient in the parameters, of shape (n_figures, n_parameters)."""
        return np.vstack(list(self.quantity.gradients()))

    def covariance_with(self, other: "Answer") -> Array:
        """The covariance of each figure with the same figure of an answer at another level."""
        if self.corrected is not None and other.corrected is not None:
            return self.corrected.errors.covariance_with(other.corrected.errors)
        dist = self.quantity.dists[0]
        if other is self:
            covariance = dist.variance(self.gradients)
        else:
            covariance = dist.covariance(self.gradients, other.quantity.dists[0], other.gradients)
        if self.sampling is not None and other.sampling is not None:
            covariance = covariance + self.sampling.covariance_with(other.sampling)
        return covariance

    def covariance(self, figures: Array) -> Array:
        """The covariance matrix of the figures with these indices."""
        if self.corrected is not None:
            return self.corrected.errors.covariance(figures)
        gradients, variance = self.gradients[figures], self.quantity.dists[0].variance
        # Cov(a, b) = (Var(a + b) − Var(a − b)) / 4.
        matrix = (
            np.array([variance(gradients + x) - variance(gradients - x) for x in gradients]) / 4
        )
        return matrix if self.sampling is None else matrix + self.sampling.covariance(figures)

    def _is_near(self, end: Any, event_size: Array) -> Array:
        """Whether a figure is within a standard error of an end of its range, or within about one
        event. The correction's noise can take a group with no events that far."""
        reach = np.fmax(self.se, _ABOUT_ONE_EVENT * event_size)
        near = (np.abs(self.value - end) < reach) & (self.se > 0)
        return near & (self.se < _SMALL_RATIO_ERROR) if self.quantity.scale == "ratio" else near

    def _with_wilson_limits(self, lower: Array, upper: Array, tail: float) -> tuple[Array, Array]:
        """Wilson's limits for a corrected average near an end of its range.

        It then rests on few events or none, and the link would stretch its limits without bound.
        One limit is that end. The other lies e z²/2 + z √(se² + e² z²/4) from the estimate, where z
        is the normal critical value, and e is the change that one event makes in the average.
        """
        assert self.corrected is not None
        link = self.quantity.link
        z = -ndtri(tail)
        ends = zip((link.low, link.high), (1, -1), self.corrected.event_sizes, strict=True)
        for end, inwards, event_size in ends:
            distance = event_size * z**2 / 2 + z * np.hypot(self.se, event_size * z / 2)
            distance /= 1 + event_size * z**2 / (link.high - link.low)  # The other end may be near.
            inner_limit = np.clip(self.value + inwards * distance, link.low, link.high)
            near = self._is_near(end, event_size)
            lower = np.where(near, np.minimum(inner_limit, end), lower)
            upper = np.where(near, np.maximum(inner_limit, end), upper)
        return lower, upper

    def _link_value_at(self, sigma_factor: float) -> Array:
        """The figures on the link scale, with σ at this multiple of its estimate."""
        rescaled = self.quantity.dists[0].rescaled(sigma_factor)
        link_value, _ = self.quantity.link.forward(self.quantity.value_under([rescaled]))
        return link_value

    @cached_property
    def _draws(self) -> Array:
        """The figures under each bootstrap refit, of shape (n_resamples, n_figures)."""
        dists: Any = self.quantity.dists
        if not isinstance(dists[0], Parametric):
            raise ValueError("This model has no method='bootstrap'. Use 'auto'.")
        draws = [
            self.quantity.value_under(refit.conditional_on(dist.rows) for dist in dists)
            for refit in bootstrap_fits(dists[0].fit, self.resources)
        ]
        return np.where(np.isnan(draws), self.value, draws)

    def _centre_and_offsets(self, tail: float) -> tuple[Array, Array]:
        """On the link scale: the centre, and the distances to both limits, (2, n_figures)."""
        margin = -t_quantile(self.dof, tail) * self.link_error
        if not self.separates_sigma:
            return self.link_value, np.array([-margin, margin])

        centre = self._link_value_at(1.0)
        dof = self.quantity.dists[0].scale_dof
        sigma_limits = [np.sqrt(dof / chdtri(dof, level)) for level in (tail, 1 - tail)]
        moves = np.array([self._link_value_at(factor) - centre for factor in sigma_limits])
        largest_fall = np.fmin.reduce(moves, initial=0.0)
        largest_rise = np.fmax.reduce(moves, initial=0.0)
        return centre, np.array([-np.hypot(margin, largest_fall), np.hypot(margin, largest_rise)])

    @quiet
    def limits_at(self, tail: float, sides: Any) -> Array:
        """Limits that each miss with probability `tail`, of shape (n_figures, 2)."""
        quantity = self.quantity
        if self.method == "adjusted-profile" and quantity.estimand.profile is not None:
            request = Request(0.5, tail, self.resources, sides)
            limits = quantity.estimand.profile(quantity.dists[0], quantity.at, request)
            return np.where(quantity.undetermined[:, None], [0.0, 1.0], limits)

        centre, offsets = self._centre_and_offsets(tail)
        link_limits = centre + offsets
        link_limits = np.where(np.isnan(link_limits), [[-np.inf], [np.inf]], link_limits)
        certain = (offsets == 0).all(axis=0)
        lower, upper = np.where(certain, self.value, quantity.link.inverse(link_limits))
        if self.corrected is not None:
            lower, upper = self._with_wilson_limits(lower, upper, tail)
        if self.method == "bootstrap":
            drawn_lower, drawn_upper = tail_quantiles(self._draws, tail)
            lower = np.minimum(lower, drawn_lower)
            upper = np.maximum(upper, drawn_upper)
        return np.column_stack([np.minimum(lower, self.value), np.maximum(upper, self.value)])

    def limits(self, alpha: float, side: str, subject: str = TABLE_ROWS) -> Array:
        """The confidence limits, of shape (n_figures, 2). Warnings name the figures `subject`."""
        link = self.quantity.link
        range_ends = np.column_stack(np.broadcast_arrays(*np.atleast_1d(link.low, link.high)))
        limits = interval(self.limits_at, alpha, side, range_ends)
        asked = limits[:, [side != "upper", side != "lower"]]
        warn(
            f"A limit is infinite for {subject}: the data do not bound it.",
            ExtrapolationWarning,
            f"Add rows{self.quantity.dists[0].range_remedy()}.",
            "infinite",
            rows=np.isinf(asked).any(axis=1)
            & ~self.quantity.undetermined
            & np.isfinite(self.value),
        )
        warn_single_cluster(self.single_cluster, subject)
        return limits

    @quiet
    def statistic(self) -> Array:
        """Student's statistic for no change."""
        statistic = np.nan_to_num(self.link_value / self.link_error)
        if self.quantity.scale == "ratio" and self.corrected is not None:
            # Near 0 the logarithm's standard error is useless.
            near_zero = self._is_near(0.0, self.corrected.event_sizes[0])
            statistic = np.where(near_zero, (self.value - 1) / self.se, statistic)
        return statistic

    @quiet
    def pvalue(self, side: str) -> Array:
        """The p-value of no change. A one-sided test agrees with the limit on that `side`."""
        statistic = self.statistic()
        p_increase = stdtr(self.dof, -statistic)
        p_decrease = stdtr(self.dof, statistic)
        if self.method == "bootstrap":
            draws, _ = self.quantity.link.forward(self._draws)
            p_increase = np.maximum(p_increase, (draws <= 0).sum(axis=0) / (len(draws) + 1))
            p_decrease = np.maximum(p_decrease, (draws >= 0).sum(axis=0) / (len(draws) + 1))
        if side == "two-sided":
            pvalue = 2 * np.minimum(p_increase, p_decrease)
        else:
            pvalue = p_decrease if side == "upper" else p_increase
        return np.clip(pvalue, SMALLEST_P, 1.0)


class Answerer(NamedTuple):
    """How one question finds the errors of its quantities."""

    method: str
    resources: Resources
    # Corrects a penalised model's averages.
    averager: Averager | None = None
    # For any other model's averages over a population: the errors of the rows' sampling.
    sampling: Callable[[Quantity], Errors] | None = None

    def answer(self, quantity: Quantity, kind: Any = Answer) -> Any:
        """The quantity with its errors, as an `Answer` or a subclass of that."""
        if self.averager is not None:
            return kind(quantity, self.method, self.resources, self.averager.correct(quantity))
        sampling = None if self.sampling is None else self.sampling(quantity)
        return kind(quantity, self.method, self.resources, sampling=sampling)

    def value(self, quantity: Quantity) -> Array:
        """The figures alone, of a term in a compound."""
        return quantity.value if self.averager is None else self.averager.term(quantity).value


@quiet
def equality_pvalue(answers: Sequence[Answer]) -> Array:
    """Wald's test that each figure is the same in all answers. NaN where the model assumes so."""
    link_values = np.array([answer.link_value for answer in answers]).T
    n_figures, n_answers = link_values.shape
    covariances = np.empty((n_figures, n_answers, n_answers))
    for i, j in combinations_with_replacement(range(n_answers), 2):
        first, second = answers[i], answers[j]
        covariance = first.covariance_with(second) * first.link_slope * second.link_slope
        covariances[:, i, j] = covariances[:, j, i] = covariance
    pvalues = np.full(n_figures, np.nan)
    for i in range(n_figures):
        if all(answer.se[i] < np.inf for answer in answers):
            pvalues[i] = _all_equal(
                link_values[i], covariances[i], answers[0].dof[i], _LEAST_VARIANCE_SHARE_LEVELS
            )
    return pvalues


@quiet
def groups_pvalue(answer: Answer) -> float:
    """Wald's test that an answer's figures are all the same. Those with no error are left out."""
    tested = np.flatnonzero((answer.se > 0) & (answer.se < np.inf) & np.isfinite(answer.link_value))
    if not 1 < len(tested) <= MOST_GROUPS:
        return np.nan
    slopes = answer.link_slope[tested]
    covariance = answer.covariance(tested) * np.outer(slopes, slopes)
    dof = answer.dof[tested].min()
    return _all_equal(answer.link_value[tested], covariance, dof, _LEAST_VARIANCE_SHARE_GROUPS)


def _all_equal(figures: Array, covariance: Array, dof: float, least_share: float) -> float:
    """The p-value of Wald's F = d'V⁻¹d / df, for the figures' successive differences d.

    Directions with less than `least_share` of V's greatest variance are left out, and df counts the
    others. The result is NaN if none remains.
    """
    if not np.isfinite(covariance).all():
        return np.nan
    contrasts = np.diff(np.eye(len(figures)), axis=0)
    variances, directions = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    kept = variances > max(least_share * variances[-1], 1e-7 * covariance.max())
    df = kept.sum()
    if not df:
        return np.nan
    differences = contrasts @ figures @ directions
    statistic = np.sum(differences[kept] ** 2 / variances[kept]) / df
    return float(max(fdtrc(df, min(dof, 1e9), statistic), SMALLEST_P))
