"""A quantity's standard error, limits and tests, by the delta method or the bootstrap."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtrc, stdtr

from .._models.parametric import Parametric
from .._utils.alerts import ROWS, warn
from .._utils.numerics import Array, quiet, t_quantile
from .._utils.order_statistics import tail_quantiles
from .._utils.parallel import Resources
from .._utils.table import SMALLEST_P
from ..exceptions import ExtrapolationWarning
from .intervals.extrapolation import ALONE, warn_single_cluster
from .intervals.request import Request, interval
from .intervals.resampling import bootstrap_fits
from .quantity import Quantity

METHODS = ("auto", "small-sample", "delta", "bootstrap")
# The most groups whose equality is tested.
MOST_GROUPS = 200


class Answer:
    """Limits are formed on the quantity's link scale.

    "delta" is Wald's. "small-sample" corrects that as least squares does, and adds the error of σ̂
    from its own χ² limits, as variances add (Zou and Donner, 2008). "bootstrap" only ever widens
    it. "adjusted-profile" is for an estimand that has `profile` limits, at each row.
    """

    @quiet
    def __init__(self, quantity: Quantity, method: str, resources: Resources) -> None:
        self.quantity, self.method, self.resources = quantity, method, resources
        dist, self.value = quantity.dists[0], quantity.value
        self.apart = method != "delta" and quantity.scale is None and dist.scale_dof < np.inf
        figures = []
        for gradient in quantity.gradients():
            wald = np.sqrt(dist.variance(gradient))
            own = (
                (wald, dist.dof(gradient))
                if method == "delta"
                else dist.corrected_error(gradient, self.apart)
            )
            figures.append(np.broadcast_arrays(wald, *own, dist.single_cluster_share(gradient)))
        errors = np.hstack(figures)
        errors[:2, quantity.undetermined | ~np.isfinite(self.value)] = np.inf
        self.alone = (errors[3] > ALONE) & (errors[0] < np.inf)
        self.position, slope = quantity.link.forward(self.value)
        self.se, self.dof = errors[0], errors[2].clip(max=1e15)
        if self.apart and quantity.estimand.probability and not dist.dependent:
            self.dof[:] = np.inf  # Given σ, the error of a normal score does not depend on it.
        # A figure at an end of its range, such as a limit that y always exceeds, is certain.
        certain = (errors[1] == 0) | (
            ~np.isfinite(self.position)
            & (errors[1] <= 1e-6 * np.abs(self.value))
            & np.isfinite(self.value)
        )
        self.spread = np.where(certain, 0.0, errors[1] * slope)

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
    dists = [one.quantity.dists[0] for one in answers]
    gradients = [
        np.vstack(list(one.quantity.gradients())) * one.quantity.link.forward(one.value)[1][:, None]
        for one in answers
    ]
    count, positions = len(answers), np.array([one.position for one in answers]).T
    covariances = np.empty((len(positions), count, count))
    for i, j in zip(*np.triu_indices(count), strict=True):
        own = (
            dists[i].variance(gradients[i])
            if i == j
            else dists[i].covariance(gradients[i], dists[j], gradients[j])
        )
        covariances[:, i, j] = covariances[:, j, i] = own
    result = np.full(len(positions), np.nan)
    for row, (position, covariance) in enumerate(zip(positions, covariances, strict=True)):
        if all(one.se[row] < np.inf for one in answers):
            result[row] = _all_equal(position, covariance, answers[0].dof[row], 0.01)
    return result


@quiet
def groups_pvalue(answer: Answer) -> float:
    """Wald's test that an answer's figures are all the same. Those with no error are left out."""
    quantity, known = answer.quantity, np.flatnonzero((answer.se > 0) & (answer.se < np.inf))
    if not 1 < len(known) <= MOST_GROUPS:
        return np.nan
    slopes, variance = quantity.link.forward(answer.value)[1], quantity.dists[0].variance
    gradients = (np.vstack(list(quantity.gradients())) * slopes[:, None])[known]
    covariance = (
        np.array([variance(gradients + x) - variance(gradients - x) for x in gradients]) / 4
    )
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
