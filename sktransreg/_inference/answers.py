"""A quantity's standard error, limits and tests, by the delta method or the bootstrap."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtrc, ndtri, stdtr

from .._models.parametric import Parametric
from .._utils.alerts import ROWS, warn
from .._utils.numerics import Array, quiet, t_quantile
from .._utils.order_statistics import tail_quantiles
from .._utils.parallel import Resources
from .._utils.table import SMALLEST_P
from ..exceptions import ExtrapolationWarning
from .averages.correction import Corrected
from .averages.variance import Errors, satterthwaite_dof
from .intervals.extrapolation import ALONE, warn_single_cluster
from .intervals.request import Request, interval
from .intervals.resampling import bootstrap_fits
from .quantity import Quantity

METHODS = ("auto", "small-sample", "delta", "bootstrap")
# The most groups whose equality is tested.
MOST_GROUPS = 200
# A ratio counts as near 0 if estimate < standard error < this.
_SMALL_RATIO = 0.25


class Answer:
    """Limits are formed on the quantity's link scale.

    "delta" is Wald's. "small-sample" corrects that as least squares does, and adds the error of σ̂
    from its own χ² limits, as variances add (Zou and Donner, 2008). "bootstrap" only ever widens
    it. "adjusted-profile" is for an estimand that has `profile` limits, at each row.

    A `corrected` average has its own value and errors. Any other has those of the model's
    parameters, and for a population the `sampling` errors of its rows too.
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
        self.corrected, self.sampling, dist = corrected, sampling, quantity.dists[0]
        self.value = quantity.value if corrected is None else corrected.value
        self.apart = method != "delta" and quantity.scale is None and dist.scale_dof < np.inf
        if corrected is None:
            self.se, error, dof, alone = self._delta_errors()
        else:
            self.se = error = np.sqrt(corrected.errors.variance)
            dof, alone = corrected.errors.dof, corrected.errors.single_cluster
        if self.apart and quantity.estimand.probability and not dist.dependent:
            dof = np.full(len(dof), np.inf)  # Given σ, a normal score's error is known.
        if sampling is not None:
            dof = satterthwaite_dof(
                [error**2, sampling.variance], [dof, sampling.dof], dist.dependent
            )
            self.se, error = (np.hypot(x, np.sqrt(sampling.variance)) for x in (self.se, error))
        unbounded = quantity.undetermined | ~np.isfinite(self.value)
        self.se, error = (np.where(unbounded, np.inf, x) for x in (self.se, error))
        self.alone, self.dof = alone & ~unbounded, dof.clip(max=1e15)
        self.position, slope = quantity.link.forward(self.value)
        # A figure at an end of its range, such as a limit that y always exceeds, is certain.
        at_end = ~np.isfinite(self.position) & np.isfinite(self.value)
        certain = (error == 0) | (at_end & (error <= 1e-6 * np.abs(self.value)))
        self.spread = np.where(certain, 0.0, error * slope)

    def _delta_errors(self) -> tuple[Array, Array, Array, Array]:
        """Wald's standard error, the method's own, its degrees of freedom, and whether one cluster
        alone decides it."""
        dist, blocks = self.quantity.dists[0], []
        for gradient in self.quantity.gradients():
            wald = np.sqrt(dist.variance(gradient))
            if self.method == "delta":
                error, dof = wald, dist.dof(gradient)
            else:
                error, dof = dist.corrected_error(gradient, self.apart)
            blocks.append(
                np.broadcast_arrays(wald, error, dof, dist.single_cluster_share(gradient))
            )
        wald, error, dof, single_cluster_share = np.hstack(blocks)
        return wald, error, dof, single_cluster_share > ALONE

    @cached_property
    def _gradients(self) -> Array:
        return np.vstack(list(self.quantity.gradients()))

    def covariance_with(self, other: "Answer") -> Array:
        """Of each figure with the same figure of an answer at another level."""
        if self.corrected is not None and other.corrected is not None:
            return self.corrected.errors.covariance_with(other.corrected.errors)
        dist = self.quantity.dists[0]
        if other is self:
            covariance = dist.variance(self._gradients)
        else:
            covariance = dist.covariance(self._gradients, other.quantity.dists[0], other._gradients)
        if self.sampling is not None and other.sampling is not None:
            covariance = covariance + self.sampling.covariance_with(other.sampling)
        return covariance

    def covariance(self, figures: Array) -> Array:
        """The matrix, for some of the figures."""
        if self.corrected is not None:
            return self.corrected.errors.covariance(figures)
        gradients, variance = self._gradients[figures], self.quantity.dists[0].variance
        matrix = (
            np.array([variance(gradients + x) - variance(gradients - x) for x in gradients]) / 4
        )
        return matrix if self.sampling is None else matrix + self.sampling.covariance(figures)

    def _is_near(self, end: Any) -> Array:
        """Whether a corrected figure is within a standard error of an end of its range."""
        near = (np.abs(self.value - end) < self.se) & (self.corrected is not None)
        # A ratio is also that uncertain if its denominator is, and is then far from 0.
        return near & (self.se < _SMALL_RATIO) if self.quantity.scale == "ratio" else near

    def _near_an_end(self, lower: Array, upper: Array, tail: float) -> tuple[Array, Array]:
        """Wilson's limits for a corrected average within a standard error of an end of its range.

        It then rests on few events or none, and the link would stretch its limits without bound.
        Its variance grows with the distance from that end, by the size of one event.
        """
        assert self.corrected is not None
        link, z = self.quantity.link, -ndtri(tail)
        for end, sign, event in zip(
            (link.low, link.high), (1, -1), self.corrected.event_sizes, strict=True
        ):
            near = self._is_near(end)
            reach = event * z**2 / 2 + z * np.hypot(self.se, event * z / 2)
            reach /= 1 + event * z**2 / (link.high - link.low)  # The other end may be near too.
            far = np.clip(self.value + sign * reach, link.low, link.high)
            lower = np.where(near, np.minimum(far, end), lower)
            upper = np.where(near, np.maximum(far, end), upper)
        return lower, upper

    def _position(self, factor: float) -> Array:
        quantity = self.quantity
        return quantity.link.forward(quantity.on([quantity.dists[0].rescaled(factor)]))[0]

    @cached_property
    def _draws(self) -> Array:
        dists: Any = self.quantity.dists
        if not isinstance(dists[0], Parametric):
            raise ValueError("This model has no method='bootstrap'. Use 'auto'.")
        fits = bootstrap_fits(dists[0].fit, self.resources)
        draws = [self.quantity.on(fit.conditional_on(x.rows) for x in dists) for fit in fits]
        return np.where(np.isnan(draws), self.value, draws)

    @quiet
    def _limits(self, tail: float, sides: Any) -> Array:
        quantity = self.quantity
        if self.method == "adjusted-profile" and quantity.estimand.profile is not None:
            request = Request(0.5, tail, self.resources, sides)
            limits = quantity.estimand.profile(quantity.dists[0], quantity.at, request)
            return np.where(quantity.undetermined[:, None], [0.0, 1.0], limits)
        centre, half = self.position, -t_quantile(self.dof, tail) * self.spread
        offsets = np.array([-half, half])
        if self.apart:
            dof, centre = self.quantity.dists[0].scale_dof, self._position(1.0)
            moved = np.array(
                [self._position(np.sqrt(dof / chdtri(dof, q))) - centre for q in (tail, 1 - tail)]
            )
            offsets = np.array(
                [
                    -np.hypot(half, np.fmin.reduce(moved, initial=0.0)),
                    np.hypot(half, np.fmax.reduce(moved, initial=0.0)),
                ]
            )
        limits = np.where(np.isnan(centre + offsets), [[-np.inf], [np.inf]], centre + offsets)
        lower, upper = np.where(
            (offsets == 0).all(axis=0), self.value, self.quantity.link.inverse(limits)
        )
        if self.corrected is not None:
            lower, upper = self._near_an_end(lower, upper, tail)
        if self.method == "bootstrap":
            drawn = tail_quantiles(self._draws, tail)
            lower, upper = np.minimum(lower, drawn[0]), np.maximum(upper, drawn[1])
        return np.column_stack([np.minimum(lower, self.value), np.maximum(upper, self.value)])

    def limits(self, alpha: float, side: str) -> Array:
        link = self.quantity.link
        limits = interval(
            self._limits,
            alpha,
            side,
            np.column_stack(np.broadcast_arrays(*np.atleast_1d(link.low, link.high))),
        )
        warn(
            f"A limit is infinite for {ROWS} of the table: the data do not bound it.",
            ExtrapolationWarning,
            f"Add rows{self.quantity.dists[0].range_remedy()}.",
            "infinite",
            rows=np.isinf(limits[:, [side != "upper", side != "lower"]]).any(axis=1)
            & ~self.quantity.undetermined
            & np.isfinite(self.value),
        )
        warn_single_cluster(self.alone, f"{ROWS} of the table")
        return limits

    @quiet
    def pvalue(self, side: str) -> Array:
        """For no change. A one-sided test goes with the one-sided limit."""
        statistic = np.nan_to_num(self.position / self.spread)
        if self.quantity.scale == "ratio":
            statistic = np.where(self._is_near(0.0), (self.value - 1) / self.se, statistic)
        tails = stdtr(self.dof, np.array([-statistic, statistic]))
        if self.method == "bootstrap":
            draws = self.quantity.link.forward(self._draws)[0]
            counts = np.array([(draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0)])
            tails = np.maximum(tails, counts / (len(draws) + 1))
        pvalue = 2 * tails.min(axis=0) if side == "two-sided" else tails[int(side == "upper")]
        return np.clip(pvalue, SMALLEST_P, 1.0)


@quiet
def equality_pvalue(answers: Sequence[Answer]) -> Array:
    """Wald's test that each figure is the same in all answers. NaN where the model assumes so."""
    slopes = [one.quantity.link.forward(one.value)[1] for one in answers]
    count, positions = len(answers), np.array([one.position for one in answers]).T
    covariances = np.empty((len(positions), count, count))
    for i, j in combinations_with_replacement(range(count), 2):
        covariance = answers[i].covariance_with(answers[j]) * slopes[i] * slopes[j]
        covariances[:, i, j] = covariances[:, j, i] = covariance
    result = np.full(len(positions), np.nan)
    for row, (position, covariance) in enumerate(zip(positions, covariances, strict=True)):
        if all(one.se[row] < np.inf for one in answers):
            result[row] = _all_equal(position, covariance, answers[0].dof[row], 0.01)
    return result


@quiet
def groups_pvalue(answer: Answer) -> float:
    """Wald's test that an answer's figures are all the same. Those with no error are left out."""
    quantity = answer.quantity
    known = np.flatnonzero((answer.se > 0) & (answer.se < np.inf) & np.isfinite(answer.position))
    if not 1 < len(known) <= MOST_GROUPS:
        return np.nan
    slopes = quantity.link.forward(answer.value)[1][known]
    covariance = answer.covariance(known) * np.outer(slopes, slopes)
    return _all_equal(answer.position[known], covariance, answer.dof[known].min(), 1e-6)


def _all_equal(figures: Array, covariance: Array, dof: float, least: float) -> float:
    """A model with few parameters lets the figures differ in few directions. So those with less
    than the `least` share of the greatest variance are left out."""
    if not np.isfinite(covariance).all():
        return np.nan
    contrasts = np.diff(np.eye(len(figures)), axis=0)
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    if not (df := (kept := values > max(least * values[-1], 1e-7 * covariance.max())).sum()):
        return np.nan
    statistic = np.sum((contrasts @ figures @ vectors)[kept] ** 2 / values[kept]) / df
    return float(max(fdtrc(df, min(dof, 1e9), statistic), SMALLEST_P))
