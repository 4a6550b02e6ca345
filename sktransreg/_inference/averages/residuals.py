"""The training rows' residuals r = u − E[u | x], also where y is censored.

Let M(t) be the fitted mean of u, given what is known of a row by time t. It runs from E[u | x] to
u, so r is the sum of its increments. A row that enters late, or is censored on the right, shows
only some. Each is then divided by the share H of the living that are under observation:

    r = Σₖ (M(tₖ₊₁) − M(tₖ)) / Hₖ

This is the doubly robust transformation of Rubin and van der Laan (2007). Its mean is 0 if the fit
is right, and it corrects any misfit if H is. H is estimated in strata, such as the arms of a trial.
With no other columns, the corrected average is then Kaplan and Meier's to first order.

A row that is censored on the left, or to an interval, has no such history. Its u is replaced by the
fitted mean within its bounds, and r is divided by the share of u's variance that such means retain.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from ..._models.conditional import Conditional
from ..._models.smooth.sample import SmoothSample
from ..._utils.numerics import EPS, Array
from ..estimands import Estimand
from ..estimands.observable import SmoothedSign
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
# Nor by less than this for its response, which few rows measure in a far tail.
_LEAST_RESPONSE = 0.5
# The fitted variance of u is computed at so many rows, and interpolated in its mean for the others.
_MOMENT_ROWS = 4_000
# A training row borrows `at` or `given` from among so many asked rows to each side of it.
_NEIGHBOURS = 20


class StratumResiduals(NamedTuple):
    """Each array has a value for each training row."""

    residuals: Array
    # The share of u's variance that the row's stratum does not observe.
    unobserved: Array


class Residuals:
    """Of one estimand. `at` and the estimand's threshold are one value, or one for each row."""

    def __init__(
        self, estimand: Estimand, at: Any, dist: Conditional, sample: SmoothSample, leverages: Array
    ) -> None:
        # A fit lies nearer to its own rows than the truth does, which would pull a quantile in.
        # So for such an estimand, the rows' normal scores are divided by √(1 − leverage).
        self.narrowing = np.sqrt(1 - leverages) if estimand.at == "level" else None
        self.estimand, self.at, self.whole, self.sample = estimand, at, dist, sample
        self.dist = estimand.conditioned(dist)
        self.observable = estimand.observable(self.dist, at, sample.n)
        self.expected = self.observable.expected(lambda: estimand.value(dist, at))
        if sample.bounds is None:
            self.lower, self.upper, self.entry = sample.y, sample.y, np.full(len(dist), -np.inf)
        else:
            self.lower, self.upper, self.entry = sample.bounds.T
        self.exact = self.lower == self.upper
        # Given that y exceeds a value, a row is under observation only from there on.
        self.entered = np.ones(len(dist), dtype=bool)
        if estimand.threshold is not None:
            self.entered = np.where(self.exact, self.lower, self.upper) > estimand.threshold
            self.entry = np.maximum(self.entry, estimand.threshold)
        self.has_history = bool((self.exact | (self.upper == np.inf)).all())

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """The fitted variance of each row's u, and the variance of its squared residual."""
        order = np.argsort(self.expected, kind="stable")
        rows = order[:: len(order) // _MOMENT_ROWS + 1]
        dist = self.estimand.at_rows(rows).conditioned(self.whole[rows])
        at = self.at[rows] if np.ndim(self.at) else self.at
        law = self.estimand.observable(dist, at, self.sample.n).between(0.0, 1.0)
        variance, fourth = law.central_moment(2), law.central_moment(4)
        nearest = np.argsort(order) // (len(order) // _MOMENT_ROWS + 1)
        return variance[nearest], np.maximum(fourth - variance**2, 0.0)[nearest]

    @cached_property
    def _levels(self) -> Array:
        """The fitted probabilities below each row's lower and upper bound."""
        bounds = np.column_stack([self.lower, self.upper])
        return self._studentised(self.whole.chances(bounds, self.estimand.threshold))

    def _level_at(self, times: Array | float) -> Array:
        return self._studentised(self.dist.cdf(np.full(len(self.dist), times)))

    def _studentised(self, levels: Array) -> Array:
        return levels if self.narrowing is None else ndtr(ndtri(levels) / self.narrowing)

    def _mean_beyond(self, levels: Array, times: Array | float) -> Array:
        """M for a row that is alive at these times, which have these levels."""
        mean = self.observable.between(levels, 1.0).mean
        if np.isfinite(self.observable.horizon):  # There u is known, whatever the fit says.
            beyond = self.observable.observed(np.full(len(mean), np.inf), levels, levels)
            mean = np.where(times >= self.observable.horizon, beyond, mean)
        return np.where(levels > 0, mean, self.expected)

    @cached_property
    def _first(self) -> Array:
        """M when each row comes under observation."""
        if (self.entry == -np.inf).all():
            return self.expected
        return self._mean_beyond(self._level_at(self.entry), self.entry)

    @cached_property
    def _last(self) -> Array:
        """M when each row leaves it."""
        if self.narrowing is None and self.exact.all():  # The fit is not needed.
            last = self.observable.observed(self.sample.y, self.lower, self.upper)
            return np.where(self.entered, last, self._first)
        low, high = self._levels
        y = self.sample.y
        if self.narrowing is not None:
            middle = np.clip(low / 2 + high / 2, EPS, 1 - EPS)
            y = np.where((middle > 1e-6) & (middle < 1 - 1e-6), self.dist.quantile(middle), y)
        last = self.observable.observed(y, low, high)
        if not self.exact.all():
            running = self._mean_beyond(low, self.lower)
            if not self.has_history:
                running = np.where(
                    self.upper < np.inf, self.observable.between(low, high).mean, running
                )
            last = np.where(self.exact, last, running)
        return np.where(self.entered, last, self._first)

    @cached_property
    def _edges(self) -> Array:
        """The times between the periods of constant H."""
        times = np.concatenate([self.lower[~self.exact], self.entry[self.entry > -np.inf]])
        times = times[times < self.observable.horizon]
        if not len(times):
            return times
        return np.unique(np.quantile(times, np.linspace(0, 1, _N_PERIODS), method="nearest"))

    @cached_property
    def _periods(self) -> tuple[Array, Array]:
        """Each row's increment of M in each period, and the fitted variance of a whole one."""
        path, remaining = [self._first], [self.moments[0]]
        for time in self._edges:
            levels = self._level_at(time)
            left = np.where(self.exact, self.lower <= time, self.lower < time)
            alive = np.where(self.entry >= time, self._first, self._mean_beyond(levels, time))
            path.append(np.where(left | ~self.entered, self._last, alive))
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
        edges, weights = self._edges, self.sample.weights
        middles = edges[1:] / 2 + edges[:-1] / 2
        times = np.concatenate([edges[:1], middles, np.nextafter(edges[-1:], np.inf)])
        exits = np.where(self.entered, self.lower, self.entry)
        followed = Lives(self.entry, exits, self.exact & self.entered)
        at_risk, _ = followed.at_risk_and_survival(weights, strata, times)
        weighted, survival = followed.at_risk_and_survival(
            weights * self._entry_weights, strata, times
        )
        shares = weighted / (np.bincount(strata, weights) * survival)
        increments, variances = self._periods
        inverse_shares = np.divide(1.0, shares, out=np.zeros(shares.shape), where=shares > 0)
        residuals = self._entry_weights * (increments * inverse_shares[:, strata]).sum(axis=0)
        unfollowed = (at_risk < _FEW_AT_RISK) & (shares < _SMALL_SHARE)
        lost = (variances * unfollowed[:, strata]).sum(axis=0)
        return StratumResiduals(residuals, self._ratio(lost, variances.sum(axis=0), strata))

    def _ratio(self, part: Array, whole: Array, strata: Array) -> Array:
        """Of the weighted sums in each row's stratum."""
        part, whole = (np.bincount(strata, self.sample.weights * x) for x in (part, whole))
        return np.clip(part / (whole + 1e-300), 0.0, 1.0)[strata]

    @cached_property
    def _hidden_variances(self) -> Array:
        """What each row leaves unknown of u: within its bounds, or before its entry."""
        variances = self.observable.between(*self._levels).central_moment(2) * ~self.exact
        at_entry = self.observable.between(self._level_at(self.entry), 1.0).central_moment(2)
        shown = np.where(self.entered, at_entry - variances, 0.0)
        return self.observable.between(0.0, 1.0).central_moment(2) - shown

    def _imputed(self, strata: Array) -> StratumResiduals:
        whole = self.observable.between(0.0, 1.0).central_moment(2)
        unobserved = self._ratio(self._hidden_variances, whole, strata)
        retained = np.maximum(1 - unobserved, _LEAST_RETAINED)
        return StratumResiduals((self._last - self._first) / retained, unobserved)

    def in_strata(self, strata: Array) -> StratumResiduals:
        """`strata` numbers the rows' strata from 0."""
        if not self.has_history:
            residuals, unobserved = self._imputed(strata)
        elif len(self._edges):
            residuals, unobserved = self._weighted_increments(strata)
        else:
            residuals, unobserved = self._last - self._first, np.zeros(len(strata))
        if self.narrowing is not None:
            residuals = residuals * self.narrowing
        return StratumResiduals(residuals / self._response, unobserved)

    @cached_property
    def _response(self) -> float:
        """The rows' mean slope of u over the model's own, as in any M-estimator's sandwich."""
        if not isinstance(self.observable, SmoothedSign):
            return 1.0
        observed = self.observable.slopes(*self._levels)
        expected = self.observable.slopes(self._level_at(self.entry), 1.0)
        weights = self.sample.weights * self.entered
        return max(float(weights @ observed / (weights @ expected + 1e-300)), _LEAST_RESPONSE)

    def random_effects(self, without: Conditional) -> Array:
        """What the rows' random effects add to E[u | x]. `without` is the fit without them."""
        estimand, at = self.estimand, self.at
        effects = estimand.value(self.whole, at) - estimand.value(without, at)
        if estimand.sensitivity is None:
            return effects
        # The slope half-way. A new level's larger spread is no part of it.
        own, other = (
            estimand.sensitivity(estimand.conditioned(x), at) for x in (self.whole, without)
        )
        slope = (own + other * own.sum() / (other.sum() + 1e-300)) / 2
        return np.divide(effects, slope, out=np.zeros(len(slope)), where=slope > 0)


def training_residuals(
    estimand: Estimand,
    at: Any,
    asked: Conditional,
    dist: Conditional,
    sample: SmoothSample,
    leverages: Array,
) -> Residuals:
    """If the asked rows have their own `at` or `given`, each training row borrows them from an
    asked row with about its fitted median."""
    values = [x for x in (at, estimand.threshold) if isinstance(x, np.ndarray)]
    rows = np.zeros(len(dist), dtype=int)
    if any(x.min() < x.max() for x in values):
        medians = asked.quantile(0.5)
        order = np.lexsort([*values, medians])
        first, stop = (
            np.searchsorted(medians[order], dist.quantile(0.5), side) for side in ("left", "right")
        )
        # A row's own values could depend on its y, so it takes those of a neighbour.
        rng = np.random.default_rng(0)
        ranks = rng.integers(
            np.maximum(first - _NEIGHBOURS, 0), np.minimum(stop + _NEIGHBOURS, len(order))
        )
        rows = order[ranks]
    return Residuals(
        estimand.at_rows(rows), at[rows] if np.ndim(at) else at, dist, sample, leverages
    )
