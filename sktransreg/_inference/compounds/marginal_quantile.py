"""A quantile of y over all the rows of a group: the q at which their average F(q) reaches p.

Its limits are Woodruff's (1952): the quantiles at p ± the margin of error of F(q). They need no
density, and hold for a count too. The same two quantiles give the sparsity dq/dp, which turns the
errors of F(q) into those of q. With `given` g, the equation is F(q) − (1 − p) F(g) = p.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..._utils.alerts import TABLE_ROWS, warn
from ..._utils.numerics import EPS, Array, quiet, t_quantile
from ...exceptions import ExtrapolationWarning
from ..answers import Answer, Answerer
from ..estimands import ESTIMANDS
from ..quantity import SIDES_FROM_PARTS, Compound, Quantity, Term
from .marginal_cdf import MarginalCdf

# The sparsity is the slope of the chord across the interval with this much in each tail.
_CHORD_TAIL = 0.025
# A smooth F's sparsity is taken over this share of the distance from p to the nearer end.
_SMALL_STEP = 1e-3
_CHANGE, _MIDDLE = np.eye(2)


def _terms_at(cdf: MarginalCdf, mix: Array, points: Array, factors: Any) -> list[Term]:
    """The terms of factor × F(point), where each group has its own point."""
    terms = []
    for point in np.unique(points[np.isfinite(points)]).tolist():
        parts = cdf.quantity.parts(ESTIMANDS["cdf"], point)
        for share, part in zip(mix, parts, strict=True):
            if share:
                terms.append(Term(np.where(points == point, share * factors, 0.0), part))
    return terms


class _Quantile:
    """The marginal quantile of one version of the rows, in each group."""

    def __init__(self, cdf: MarginalCdf, mix: Array) -> None:
        self.cdf, self.mix, self.p = cdf, mix, cdf.quantity.at
        threshold = cdf.quantity.estimand.threshold
        self.given = -np.inf if threshold is None else float(threshold[0])
        # What `given` adds to a level: (1 − p) F(given).
        self.offset = np.zeros(cdf.n_groups)
        if threshold is not None:
            self.offset = (1 - self.p) * (mix @ cdf.parts_at(self.given))
        self.value = self.at_levels(self.p)

    def at_levels(self, levels: Any) -> Array:
        whole_levels = np.clip(levels + self.offset, EPS, 1 - EPS)
        return np.maximum(self.cdf.quantiles(self.mix, whole_levels), self.given)

    def level_terms(self, points: Array, mix: Array) -> list[Term]:
        """The terms of F(point) − (1 − p) F(given)."""
        given = np.full(self.cdf.n_groups, self.given)
        return _terms_at(self.cdf, mix, points, 1.0) + _terms_at(self.cdf, mix, given, self.p - 1)


class _Woodruff:
    """A quantile with its limits. `level` is the answer for F at the quantile."""

    def __init__(self, quantile: _Quantile, answer: Callable[[Quantity], Answer]) -> None:
        self.quantile, self.value = quantile, quantile.value
        cdf = quantile.cdf
        # Beyond the observed y, the nearest of them gives the one limit that the data can set.
        nearest_observed = np.maximum(self.value.clip(*cdf.observed), quantile.given)
        self.is_observed = nearest_observed == self.value
        self.terms = quantile.level_terms(nearest_observed, quantile.mix)
        of_cdf = replace(cdf.quantity, estimand=ESTIMANDS["cdf"])
        if of_cdf.scale is not None:
            of_cdf = replace(of_cdf, scale="difference")
        self.level = answer(Compound.of(of_cdf, np.full(cdf.n_groups, quantile.p), self.terms))

    def _levels(self, tail: float) -> Array:
        """The levels whose quantiles are the limits, of shape (2, n_groups)."""
        level, p = self.level, self.quantile.p
        margin = -t_quantile(level.dof, tail) * level.se
        if level.corrected is not None:
            return np.array([p - margin, p + margin])
        # A model reaches beyond the sample, so its margin is taken in normal scores.
        if level.quantity.scale is None:
            lower, upper = ndtri(level.limits_at(tail, (False, True)).T) - ndtri(p)
            return ndtr(ndtri(p) - np.array([upper, lower]))
        score_margin = margin * np.sqrt(2 * np.pi) * np.exp(ndtri(p) ** 2 / 2)
        return ndtr(ndtri(p) + np.array([-score_margin, score_margin]))

    def limits(self, tail: float) -> Array:
        """Of shape (2, n_groups). Beyond the observed y, a limit is the end of y's range."""
        quantile = self.quantile
        low_level, high_level = self._levels(tail)
        lower, upper = quantile.at_levels(low_level), quantile.at_levels(high_level)
        first, last = quantile.cdf.observed
        support = quantile.cdf.quantity.dists[0].support()
        is_open_below = (lower < first) | (low_level <= 0)
        is_open_above = (upper > last) | (high_level + quantile.offset >= 1)
        lower = np.where(is_open_below, max(support.min(), quantile.given), lower.clip(max=last))
        upper = np.where(is_open_above, support.max(), upper.clip(min=first))
        return np.array([np.minimum(lower, self.value), np.maximum(upper, self.value)])

    def sparsity(self) -> Array:
        """dq/dp, along the chord between the limits. It is infinite beyond the observed y."""
        low_level, high_level = self._levels(_CHORD_TAIL).clip(0.0, 1 - self.quantile.offset)
        cdf = self.quantile.cdf
        low, high = (
            self.quantile.at_levels(x).clip(*cdf.observed) for x in (low_level, high_level)
        )
        sparsity = np.nan_to_num((high - low) / (high_level - low_level), posinf=np.inf)
        return np.where(self.is_observed, sparsity, np.inf)


class _QuantileAnswer(Answer):
    """Woodruff's limits for one quantile. For two, Zou and Donner's (2008) combination of them."""

    sides: list[_Woodruff]
    most_correlation = 1.0

    def _link_limits(self, side: _Woodruff, tail: float) -> tuple[Array, Array]:
        """How far a side's limits lie below and above it, on the scale of the comparison."""
        lower, upper = side.limits(tail)
        if self.quantity.scale == "ratio":
            return np.log(side.value / lower.clip(0.0)), np.log(upper / side.value)
        return side.value - lower, upper - side.value

    def _margins(self, tail: float) -> tuple[Array, Array]:
        """The distances to a comparison's two limits: each √(a² + b² − 2ρab)."""
        after, before = self.sides
        correlation = after.level.covariance_with(before.level) / (after.level.se * before.level.se)
        correlation = np.nan_to_num(correlation).clip(-1.0, self.most_correlation)
        after_below, after_above = self._link_limits(after, tail)
        before_below, before_above = self._link_limits(before, tail)

        def combined(a: Array, b: Array) -> Array:
            distance = np.sqrt(np.maximum(a**2 + b**2 - 2 * correlation * a * b, 0.0))
            return np.where(np.isinf(a) | np.isinf(b), np.inf, distance)

        return combined(after_below, before_above), combined(after_above, before_below)

    @quiet
    def limits_at(self, tail: float, sides: Any) -> Array:
        link = self.quantity.link
        if self.quantity.scale is None:
            limits = self.sides[0].limits(tail).T
        else:
            below, above = self._margins(tail)
            limits = link.inverse(np.array([self.link_value - below, self.link_value + above])).T
            limits = np.where(np.isnan(limits), [link.low, link.high], limits)
        ends = np.column_stack(np.broadcast_arrays(*np.atleast_1d(link.low, link.high)))
        undetermined = np.any([side.level.quantity.undetermined for side in self.sides], axis=0)
        return np.where(undetermined[:, None], ends, limits)

    @quiet
    def statistic(self) -> Array:
        """The change over the standard error that the limit on the side of no change implies."""
        below, above = self._margins(_CHORD_TAIL)
        margin = np.where(self.link_value > 0, below, above)
        return np.nan_to_num(self.link_value / margin * -t_quantile(self.dof, _CHORD_TAIL))


def _scaled(terms: list[Term], factors: Array) -> list[Term]:
    return [Term(np.where(x.factor != 0, x.factor * factors, 0.0), x.quantity) for x in terms]


@quiet
def marginal_quantile(cdf: MarginalCdf, answerer: Answerer, is_count: bool) -> Answer:
    """The answer for `cdf.quantity`: a quantile, a comparison of two, or a slope."""
    quantity = cdf.quantity
    if quantity.rates is not None:
        return answerer.answer(_slope(cdf))
    mixes = np.ones((1, 1)) if quantity.scale is None else SIDES_FROM_PARTS
    sides = [_Woodruff(_Quantile(cdf, mix), answerer.answer) for mix in mixes]
    _warn_beyond_sample(cdf, [side.value for side in sides])

    value, slopes = _figure(quantity.scale, [side.value for side in sides])
    terms = []
    for side, slope in zip(sides, slopes, strict=True):
        terms += _scaled(side.terms, -slope * side.sparsity())
    compound = Compound.of(quantity, value, terms)
    if quantity.scale is not None and not cdf.has_steps:
        return answerer.answer(compound)
    answer = answerer.answer(compound, _QuantileAnswer)
    answer.sides = sides
    if is_count:  # Its two quantiles move by whole steps, which do not cancel as small errors do.
        answer.most_correlation = 0.0
    return answer


def _figure(scale: str | None, quantiles: list[Array]) -> tuple[Array, list[Any]]:
    """The figure, and its derivative in each side's quantile."""
    if scale is None:
        return quantiles[0], [1.0]
    after, before = quantiles
    if scale == "difference":
        return after - before, [1.0, -1.0]
    ratio = np.where((after > 0) & (before > 0), after / before, np.nan)
    return ratio, [1 / before, -ratio / before]


def _slope(cdf: MarginalCdf) -> Compound:
    """The quantile's slope in a column, −F'(q) × sparsity (Firpo, Fortin and Lemieux, 2009).

    F' is the slope of F in that column. The sparsity is the chord across p ± h, with Hall and
    Sheather's bandwidth h, and its own error counts too.
    """
    quantity = cdf.quantity
    middle = _Quantile(cdf, _MIDDLE)
    _warn_beyond_sample(cdf, [middle.value])
    p = middle.p
    room = np.minimum(p, 1 - p - middle.offset)
    bandwidth = np.clip(_hall_sheather(p, cdf.sizes()), _SMALL_STEP * room, room / 2)
    low, high = middle.at_levels(p - bandwidth), middle.at_levels(p + bandwidth)
    sparsity = (high - low) / (2 * bandwidth)
    sparsity[middle.value != middle.value.clip(*cdf.observed)] = np.nan

    change_terms = middle.level_terms(middle.value, _CHANGE)
    cdf_slope = _change_in(cdf, change_terms)
    slope = -cdf_slope * sparsity
    terms = _scaled(change_terms, -sparsity)
    terms += _terms_at(cdf, _MIDDLE, high, -slope / (2 * bandwidth))
    terms += _terms_at(cdf, _MIDDLE, low, slope / (2 * bandwidth))
    # An error in F(q) also moves the level at which F' and the sparsity are taken.
    at_low, at_high = (_change_in(cdf, middle.level_terms(x, _CHANGE)) for x in (low, high))
    cdf_slope_per_level = (at_high - at_low) / (2 * bandwidth)
    sparsity_per_level = (high - 2 * middle.value + low) / bandwidth**2
    through_level = cdf_slope_per_level * sparsity + cdf_slope * sparsity_per_level
    level_terms = middle.level_terms(middle.value, _MIDDLE)
    terms += _scaled(level_terms, through_level)
    if quantity.scale == "difference":
        return Compound.of(quantity, slope, terms)
    factor = np.where(middle.value > 0, np.exp(slope / middle.value), np.nan)
    terms += _scaled(level_terms, sparsity * slope / middle.value)
    return Compound.of(quantity, factor, _scaled(terms, factor / middle.value))


def _change_in(cdf: MarginalCdf, terms: list[Term]) -> Array:
    """The value of some terms in the change of F."""
    changes = [term.factor * (_CHANGE @ cdf.parts_at(term.quantity.at)) for term in terms]
    return np.sum(changes, axis=0)


def _hall_sheather(p: float, n: Array) -> Array:
    """h = n^(−1/3) z^(2/3) [1.5 φ(x)² / (2x² + 1)]^(1/3), with x = Φ⁻¹(p) and z = 1.96."""
    score = ndtri(p)
    squared_density = np.exp(-(score**2)) / (2 * np.pi)
    return np.cbrt(ndtri(_CHORD_TAIL) ** 2 * 1.5 * squared_density / (2 * score**2 + 1) / n)


def _warn_beyond_sample(cdf: MarginalCdf, quantiles: list[Array]) -> None:
    first, last = cdf.observed
    warn(
        f"For {TABLE_ROWS} the quantile lies outside the observed y, {first:.6g} to "
        f"{last:.6g}, where the data cannot tell. The estimate is the model's guess.",
        ExtrapolationWarning,
        "Ask for a less extreme quantile, or for a probability.",
        "follow-up",
        rows=np.any([(x < first) | (x > last) for x in quantiles], axis=0),
    )
