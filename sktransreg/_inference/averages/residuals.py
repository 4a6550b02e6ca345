"""The training rows' residuals r = u − E[u | x], also where y is censored.

Let M(t) be the fitted mean of u, given what is known of a row by time t. It runs from E[u | x] to
u, so r is the sum of its increments. A row that enters late, or is censored on the right, shows
only some. Each is then divided by the probability H of being at risk, given survival:

    r = Σₖ (M(tₖ₊₁) − M(tₖ)) / Hₖ

This is the doubly robust transformation of Rubin and van der Laan (2007). Its mean is 0 if the fit
is right, and it corrects any misfit if H is. H is estimated in strata, such as the arms of a trial.
With no other columns, the corrected average is then Kaplan and Meier's to first order.

A row that is censored on the left, or to an interval, has no such history. If the sample has any,
every censored u is replaced by the fitted mean within its bounds, and r is divided by the share of
u's variance that such means retain.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._models.conditional import Conditional
from ..._models.smooth.data.sample import SmoothSample
from ..._utils.numerics import EPS, Array, blocks
from ..estimands import Estimand
from ..kaplan_meier import Lives

# H is constant between this many quantiles of the times of censoring and entry.
_N_PERIODS = 12
# A stratum is no longer followed once fewer rows than this are at risk, and they are less than this
# share of its living.
_FEW_AT_RISK, _SMALL_SHARE = 5, 0.25
# No row counts as less likely to exceed `given` than this share of the mean chance.
_LEAST_CHANCE = 0.1
# No residual is divided by less than this share of the variance.
_LEAST_RETAINED = 0.05
_BLOCK_ROWS = 4_096
# A training row borrows `at` or `given` from among so many asked rows to each side of it.
_NEIGHBOURS = 20


class StratumResiduals(NamedTuple):
    """Each array has a value for each training row."""

    residuals: Array
    # The share of u's variance that the row's stratum does not observe.
    unobserved: Array
    # Kinds of bias that the residuals may have. Σαb of each counts as an error.
    biases: tuple[Array, ...] = ()


class Residuals:
    """One estimand's residuals. `at` and its threshold are one value, or one for each row."""

    def __init__(
        self, estimand: Estimand, at: Any, dist: Conditional, sample: SmoothSample
    ) -> None:
        self.estimand, self.at, self.whole, self.sample = estimand, at, dist, sample
        self.dist = estimand.conditioned(dist)
        self.observable = estimand.observable(self.dist, at, sample.n)
        self.expected = self.observable.expected(lambda: estimand.value(dist, at))
        if sample.bounds is None:
            self.lower = sample.y
            self.upper = sample.y
            self.entry = np.full(len(dist), -np.inf)
        else:
            self.lower, self.upper, self.entry = sample.bounds.T
        self.exact = self.lower == self.upper
        self.true_entry = self.entry
        # Given that y exceeds a value, a row is under observation only from there on.
        self.entered = np.ones(len(dist), dtype=bool)
        if estimand.threshold is not None:
            self.entered = np.where(self.exact, self.lower, self.upper) > estimand.threshold
            self.entry = np.maximum(self.entry, estimand.threshold)
        self.has_history = bool((self.exact | (self.upper == np.inf)).all())

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The fitted variance of each row's u, and the variance of its squared residual."""
        variance, fourth = np.empty((2, len(self.dist)))
        for rows in blocks(len(self.dist), cells=_BLOCK_ROWS):
            dist = self.estimand.at_rows(rows).conditioned(self.whole[rows])
            at = self.at[rows] if np.ndim(self.at) else self.at
            law = self.estimand.observable(dist, at, self.sample.n).between(0.0, 1.0)
            variance[rows] = law.central_moment(2)
            fourth[rows] = law.central_moment(4)
        return variance, np.maximum(fourth - variance**2, 0.0)

    @cached_property
    def _whole_levels(self) -> Array:
        return self.whole.chances(np.column_stack([self.lower, self.upper]), None)

    @cached_property
    def levels(self) -> Array:
        """The fitted probabilities below each row's lower and upper bound, with any `given`."""
        if self.estimand.threshold is None:
            return self._whole_levels
        below = np.minimum(self.whole.cdf(self.estimand.threshold), 1 - EPS)
        return np.clip((self._whole_levels - below) / (1 - below), 0.0, 1.0)

    def level_at(self, times: Array | float) -> Array:
        return self.dist.cdf(np.full(len(self.dist), times))

    def observed(self) -> Array:
        """u, for the rows whose y is exact."""
        return self.observable.observed(self.sample.y)

    def _mean_beyond(self, levels: Array, times: Array | float) -> Array:
        """M for a row that is alive at these times, which have these levels."""
        mean = self.observable.between(levels, 1.0).mean
        if np.isfinite(self.observable.horizon):  # There u is known, whatever the fit says.
            beyond = self.observable.observed(np.full(len(mean), np.inf))
            mean = np.where(times >= self.observable.horizon, beyond, mean)
        return np.where(levels > 0, mean, self.expected)

    @cached_property
    def _first(self) -> Array:
        """M when each row comes under observation."""
        if (self.entry == -np.inf).all():
            return self.expected
        return self._mean_beyond(self.level_at(self.entry), self.entry)

    @cached_property
    def _last(self) -> Array:
        """M when each row leaves observation."""
        last = self.observed()
        if not self.exact.all():
            low, high = self.levels
            running = self._mean_beyond(low, self.lower)
            if not self.has_history:
                running = np.where(
                    self.upper < np.inf, self.observable.between(low, high).mean, running
                )
            last = np.where(self.exact, last, running)
        return np.where(self.entered, last, self._first)

    @cached_property
    def _lives(self) -> tuple[Lives, Array | float]:
        """The rows as H counts them, and their weights beside the sample's own."""
        threshold = self.estimand.threshold
        if threshold is None or threshold.min() == threshold.max():
            exits = np.where(self.entered, self.lower, self.entry)
            return Lives(self.entry, exits, self.exact & self.entered), self._entry_weights
        # A row's own `given` starts its question, and does not make the other rows any rarer.
        return Lives(self.true_entry, self.lower, self.exact), 1.0

    @cached_property
    def _edges(self) -> Array:
        """The times between the periods of constant H."""
        entry = self._lives[0].entry
        times = np.concatenate([self.lower[~self.exact], entry[entry > -np.inf]])
        times = times[times < self.observable.horizon]
        if not len(times):
            return times
        return np.unique(np.quantile(times, np.linspace(0, 1, _N_PERIODS), method="nearest"))

    @cached_property
    def _periods(self) -> tuple[Array, Array]:
        """Each row's increment of M in each period, and the fitted variance of a whole one."""
        path, remaining = [self._first], [self.moments[0]]
        for time in self._edges:
            levels = self.level_at(time)
            has_exited = np.where(self.exact, self.lower <= time, self.lower < time)
            alive = np.where(self.entry >= time, self._first, self._mean_beyond(levels, time))
            path.append(np.where(has_exited | ~self.entered, self._last, alive))
            remaining.append((1 - levels) * self.observable.between(levels, 1.0).central_moment(2))
        increments = np.diff([*path, self._last], axis=0)
        variances = -np.diff([*remaining, np.zeros(len(self.dist))], axis=0)
        return increments, variances.clip(0.0)

    @cached_property
    def _entry_weights(self) -> Array | float:
        """With `given`, one over each row's fitted chance of exceeding it, within a bound."""
        if self.estimand.threshold is None:
            return 1.0
        chances = 1 - self.whole.cdf(self.estimand.threshold)
        least = _LEAST_CHANCE * self.sample.mean(chances) + 1e-12
        return 1 / np.maximum(chances, least)

    def _weighted_increments(self, strata: Array) -> StratumResiduals:
        """r = Σₖ (M(tₖ₊₁) − M(tₖ)) / Hₖ, with H estimated within each stratum."""
        edges, weights = self._edges, self.sample.weights
        middles = edges[1:] / 2 + edges[:-1] / 2
        times = np.concatenate([edges[:1], middles, np.nextafter(edges[-1:], np.inf)])
        lives, factors = self._lives
        at_risk, _ = lives.at_risk_and_survival(weights, strata, times)
        weighted, survival = lives.at_risk_and_survival(weights * factors, strata, times)
        shares = weighted / (np.bincount(strata, weights) * survival)
        increments, variances = self._periods
        inverse_shares = np.divide(1.0, shares, out=np.zeros(shares.shape), where=shares > 0)
        residuals = self._entry_weights * (increments * inverse_shares[:, strata]).sum(axis=0)
        unfollowed = (at_risk < _FEW_AT_RISK) & (shares < _SMALL_SHARE)
        lost = (variances * unfollowed[:, strata]).sum(axis=0)
        return StratumResiduals(residuals, self._ratio(lost, variances.sum(axis=0), strata))

    def _ratio(self, part: Array, whole: Array, strata: Array) -> Array:
        """The ratio of the two weighted sums in each row's stratum."""
        part, whole = (np.bincount(strata, self.sample.weights * x) for x in (part, whole))
        return np.clip(part / (whole + 1e-300), 0.0, 1.0)[strata]

    @cached_property
    def _imputations(self) -> tuple[Array, Array, Array]:
        """Each row's residual from its bounds, the variance of u that it shows, and u's whole."""
        residuals, law = self._last - self._first, self.observable.between
        whole = law(0.0, 1.0).central_moment(2)
        if (threshold := self.estimand.threshold) is None:
            within = law(*self.levels).central_moment(2) * ~self.exact
            at_entry = law(self.level_at(self.entry), 1.0).central_moment(2)
            return residuals, at_entry - within, whole
        # A row whose bounds hold `given` counts by its fitted chance of exceeding that.
        low, high = self._whole_levels
        above = (high - self.whole.cdf(threshold)) / np.maximum(high - low, 1e-300)
        holds_given = ~self.exact & (self.lower < threshold)
        residuals = np.where(holds_given, residuals * above.clip(0.0, 1.0), residuals)
        return residuals * self._entry_weights, residuals**2 * self._entry_weights, whole

    def _imputed(self, strata: Array) -> StratumResiduals:
        residuals, shown, whole = self._imputations
        retained = self._ratio(shown, whole, strata)
        return StratumResiduals(residuals / np.maximum(retained, _LEAST_RETAINED), 1 - retained)

    def in_strata(self, strata: Array) -> StratumResiduals:
        """`strata` numbers the rows' strata from 0."""
        if not self.has_history:
            return self._imputed(strata)
        if len(self._edges):
            return self._weighted_increments(strata)
        residuals = (self._last - self._first) * self._entry_weights
        return StratumResiduals(residuals, np.zeros(len(strata)))

    def event_size(self, end: Any) -> float:
        """How far one event takes u from an end of its range: its variance over its distance."""
        if self.estimand.probability or self.estimand.sensitivity is not None:
            return 1.0 * self.estimand.probability
        distance = self.sample.mean(np.abs(self.expected - np.mean(end)))
        return float(self.sample.mean(self.moments[0]) / (distance + 1e-300))

    def random_effects(self, without: Conditional) -> Array:
        """What the rows' random effects add to E[u | x]. `without` is the fit without them."""
        estimand, at = self.estimand, self.at
        effects = estimand.value(self.whole, at) - estimand.value(without, at)
        if estimand.sensitivity is None:
            return effects
        # The slope half-way. A new level's larger spread is no part of it.
        slope_with = estimand.sensitivity(estimand.conditioned(self.whole), at)
        slope_without = estimand.sensitivity(estimand.conditioned(without), at)
        rescaled_without = slope_without * slope_with.sum() / (slope_without.sum() + 1e-300)
        slope = (slope_with + rescaled_without) / 2
        return np.divide(effects, slope, out=np.zeros(len(slope)), where=slope > 0)


def borrowed_rows(values: list[Array], asked: Conditional, training: Conditional) -> Array:
    """For each training row, the asked row whose own `at` or `given` it takes.

    That is one with about its fitted median. It is a random neighbour, since the row's own values
    could depend on its y. `values` has those that the asked rows have.
    """
    if all(x.min() == x.max() for x in values):
        return np.zeros(len(training), dtype=int)
    medians = asked.quantile(0.5)
    training_medians = training.quantile(0.5)
    order = np.lexsort([*values, medians])
    first = np.searchsorted(medians[order], training_medians, "left") - _NEIGHBOURS
    stop = np.searchsorted(medians[order], training_medians, "right") + _NEIGHBOURS
    ranks = np.random.default_rng(0).integers(first.clip(min=0), stop.clip(max=len(order)))
    return order[ranks]
