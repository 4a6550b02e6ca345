"""The time to the first event of any cause, from the causes' own distributions.

Each cause's model takes the other causes as censoring, so its hazard is the cause-specific hazard
(Prentice and others, 1978). With Sₖ = exp(−Λₖ) for cause k,

    S(t) = Π Sₖ(t)        and the cumulative incidence is        Iₖ(t) = ∫₀ᵗ S dΛₖ

Neither formula assumes that the causes are independent.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtr, ndtri

from ..._utils.alerts import ROWS, collected, warn
from ..._utils.numerics import EPS, Array, Level, quiet
from ...exceptions import ExtrapolationWarning
from ..conditional import Conditional, Estimate
from .fit import CompetingFit

# A quantile's bracket is halved so often before it is interpolated. Its error is then about 4⁻ⁿ of
# the bracket. Fewer serve for a matrix of levels, whose quantiles are only averaged.
_HALVINGS, _FEW_HALVINGS = 16, 2
# If the distribution function rises by more than this within the last bracket, it has a jump there.
_LEAST_JUMP = 1e-4
# Gauss and Legendre's rule, for an integral between two knots.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(2)
# The mean is infinite if the last knot, times the chance of outliving it, is this share of it.
_HEAVY_TAIL = 0.01
# The mean rests on a guess if a row has more than this chance of outliving the last event.
_UNFOLLOWED = 0.05


class Step(NamedTuple):
    """What happens to each row from one knot to the next."""

    time: Array
    survival_before: Array
    survival_after: Array
    # Each cause's share of the step's events, of shape (n_causes, n_rows).
    shares: Array


class CompetingRows(Conditional):
    """A gradient has the columns of each cause's own gradient in turn.

    The likelihood factorises, so the causes' errors are independent. If the training rows are
    `dependent`, they are taken as adding up in the worst way.
    """

    def __init__(self, fit: CompetingFit, parts: Sequence[Conditional]) -> None:
        self.fit = fit
        self.parts = tuple(parts)
        self.dependent = any(part.dependent for part in parts)
        self.score_step = max(part.score_step for part in parts)
        self.unseen = _any_of([part.unseen for part in parts])

    def _with_parts(self, change: Callable[[Conditional], Conditional]) -> "CompetingRows":
        return CompetingRows(self.fit, [change(part) for part in self.parts])

    def __len__(self) -> int:
        return len(self.parts[0])

    def __getitem__(self, rows: Any) -> "CompetingRows":
        return self._with_parts(lambda part: part[rows])

    def approximate(self) -> "CompetingRows":
        return self._with_parts(lambda part: part.approximate())

    def without_effects(self, columns: Sequence[int], groups: bool) -> "CompetingRows":
        return self._with_parts(lambda part: part.without_effects(columns, groups))

    def near(self, base: "CompetingRows") -> "CompetingRows":
        pairs = zip(self.parts, base.parts, strict=True)
        return CompetingRows(self.fit, [part.near(start) for part, start in pairs])

    def support(self) -> Array:
        return np.array([[0.0, np.inf]])

    # The first event

    def _cause_survivals(self, y: Array) -> Array:
        """Sₖ(y) for each cause. It is never quite 0, so that Λₖ is finite."""
        return np.maximum([1 - part.cdf(y) for part in self.parts], EPS)

    def cdf(self, y: Array) -> Array:
        survival = np.prod([1 - part.cdf(y) for part in self.parts], axis=0)
        return np.where(y < 0, 0.0, 1 - survival)

    @quiet
    def _hazard_gradients(self, y: Array) -> tuple[Array, Array]:
        """S(y), and the gradient of Σ Λₖ(y), which is ∇Fₖ / Sₖ in each cause's columns."""
        estimates = [part.cdf_estimate(y) for part in self.parts]
        survivals = np.maximum([1 - x.value for x in estimates], EPS)
        gradients = [x.gradient / s[:, None] for x, s in zip(estimates, survivals, strict=True)]
        return survivals.prod(axis=0), np.nan_to_num(np.hstack(gradients), posinf=0.0, neginf=0.0)

    def cdf_estimate(self, y: Array) -> Estimate:
        survival, gradient = self._hazard_gradients(y)
        return Estimate(self.cdf(y), survival[:, None] * gradient)

    @quiet
    def quantile(self, p: Level) -> Array:
        """By bisection. It lies below each cause's own p-quantile, and above the least of their
        quantiles at the level 1 − (1 − p)^(1/K), where K causes would together just reach p."""
        levels = p + np.zeros(len(self))
        shared_levels = -np.expm1(np.log1p(-levels) / len(self.parts))
        latest = self.fit.knots[-1]
        low = np.min([part.quantile(shared_levels) for part in self.parts], axis=0).clip(0, latest)
        bound = np.min([part.quantile(levels) for part in self.parts], axis=0)
        high = bound.clip(0, latest)
        cdf_low, cdf_high = self.cdf(low), self.cdf(high)
        for _ in range(_HALVINGS if levels.ndim == 1 else _FEW_HALVINGS):
            middle = np.where(low > 0, np.sqrt(low * high), high / 2)
            cdf_middle = self.cdf(middle)
            reached = cdf_middle >= levels
            low, cdf_low = np.where(reached, [low, cdf_low], [middle, cdf_middle])
            high, cdf_high = np.where(reached, [middle, cdf_middle], [high, cdf_high])
        position = np.nan_to_num((levels - cdf_low) / (cdf_high - cdf_low)).clip(0.0, 1.0)
        y = low + position * (high - low)
        jumps = cdf_high - cdf_low > _LEAST_JUMP
        if levels.ndim == 1 and jumps.any():
            y = np.where(jumps, self._jump_within(low, high, y), y)
        return np.where((bound > latest) & (cdf_high < levels), bound, y)

    def _jump_within(self, low: Array, high: Array, otherwise: Array) -> Array:
        """The value at which some cause's distribution function jumps, as a count's does."""
        result = otherwise
        for part in self.parts:
            cdf_low, cdf_high = part.cdf(low), part.cdf(high)
            value = part.quantile(np.clip((cdf_low + cdf_high) / 2, EPS, 1 - EPS))
            is_jump = (cdf_high > cdf_low) & (part.cdf(value) >= cdf_high)
            result = np.where(is_jump, value, result)
        return result

    def predicted(self, p: float) -> Array:
        y = self.quantile(p)
        self._warn_beyond_events(y > self.fit.last_event, f"the {p:g}-quantile lies")
        return y

    @quiet
    def quantile_estimate(self, p: Level) -> Estimate:
        """The quantile falls as the distribution function there rises: ∇Q = −∇F × dQ/dp."""
        y = self.quantile(p)
        score = ndtri(p + np.zeros(len(self))).clip(-6.0, 6.0)
        low, high = ndtr(score - self.score_step), ndtr(score + self.score_step)
        sparsity = (self.quantile(high) - self.quantile(low)) / (high - low)
        gradient = -sparsity[:, None] * self.cdf_estimate(y).gradient
        return Estimate(y, np.nan_to_num(gradient, posinf=0.0, neginf=0.0))

    def _quadrature(self, start: Any, stop: Any) -> Iterator[tuple[Array, Array]]:
        """The times and the weights of an integral over time, for each row."""
        start, stop = (np.broadcast_to(x, len(self)) for x in (start, stop))
        for left, right in pairwise(self.fit.knots):
            low, high = np.clip(left, start, stop), np.clip(right, start, stop)
            if (high > low).any():
                for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
                    yield low + (high - low) * (1 + node) / 2, (high - low) * weight / 2

    def _time_lived(self, start: Any, stop: Any) -> Array:
        """∫ S(t) dt from `start` to `stop`."""
        terms = (weight * (1 - self.cdf(time)) for time, weight in self._quadrature(start, stop))
        return sum(terms, np.zeros(len(self)))

    def _time_lived_estimate(self, start: Any, stop: Any) -> Estimate:
        value = np.zeros(len(self))
        gradient = np.zeros((len(self), sum(self._row_widths)))
        for time, weight in self._quadrature(start, stop):
            survival, hazard_gradient = self._hazard_gradients(time)
            value += weight * survival
            gradient -= (weight * survival)[:, None] * hazard_gradient
        return Estimate(value, gradient)

    def _start(self, p: Level) -> Array:
        """The p-quantile, which for p = 0 is the start of time."""
        return np.where(p > 0, self.quantile(np.maximum(p, EPS)), 0.0)

    def upper_integral(self, p: Level) -> Array:
        """(1 − p) Q(p) + ∫ S(t) dt from Q(p) on."""
        start = self._start(p)
        return (1 - p) * start + self._time_lived(start, np.inf)

    def upper_mean(self, p: Level, *nodes: Array) -> Estimate:
        start = self._start(p)
        value, gradient = self._time_lived_estimate(start, np.inf)
        return Estimate((1 - p) * start + value, gradient)

    def limited_mean(self, limit: Array) -> Estimate:
        value, gradient = self._time_lived_estimate(0.0, limit.clip(0.0))
        return Estimate(np.minimum(value, limit), gradient)

    def mean(self) -> Array:
        mean = self._time_lived(0.0, np.inf)
        outliving = 1 - self.cdf(np.full(len(self), self.fit.last_event))
        self._warn_beyond_events(outliving > _UNFOLLOWED, "the mean rests on times")
        latest = self.fit.knots[-1]
        tail = latest * (1 - self.cdf(np.full(len(self), latest)))
        return np.where(tail > _HEAVY_TAIL * mean, np.inf, mean)

    @quiet
    def log_likelihood(self, y: Array, bounds: Array | None) -> Array:
        """An exact time has the density Σₖ fₖ Πⱼ≠ₖ Sⱼ, whatever its cause."""
        log_survivals = np.log(self._cause_survivals(y))
        log_densities = np.array([part.log_likelihood(y, None) for part in self.parts])
        exact = np.logaddexp.reduce(log_densities - log_survivals) + log_survivals.sum(axis=0)
        if bounds is None:
            return exact
        low, high = self.chances(bounds, None)
        return np.where(bounds[:, 0] == bounds[:, 1], exact, np.log(high - low))

    # One cause

    def steps(self, y: Array) -> Iterator[Step]:
        """From before time 0 up to y. Each step's events are shared out as the causes' hazards are,
        so the incidences and the survival add up to 1 exactly."""
        before = np.ones((len(self.parts), len(self)))
        for knot in [*self.fit.knots[self.fit.knots < y.max()], np.inf]:
            time = np.minimum(knot, y)
            after = np.minimum(self._cause_survivals(time), before)
            after[:, time < 0] = 1.0
            hazards = np.log(before / after)
            shares = hazards / np.maximum(hazards.sum(axis=0), 1e-300)
            yield Step(time, before.prod(axis=0), after.prod(axis=0), shares)
            before = after

    def incidence(self, cause: int, y: Array) -> Array:
        """The probability of an event of this cause by time y."""
        events = (x.shares[cause] * (x.survival_before - x.survival_after) for x in self.steps(y))
        return sum(events, np.zeros(len(self)))

    def incidence_estimate(self, cause: int, y: Array) -> Estimate:
        """∇Iₖ(y) = ∫ S d∇Λₖ − ∫ (Iₖ(y) − Iₖ(t)) d∇Λ, where Λ is the sum over all causes."""
        is_of_cause = np.repeat(np.arange(len(self.parts)), self._row_widths) == cause
        incidence = np.zeros(len(self))
        gradient = np.zeros((len(self), len(is_of_cause)))
        gradient_before = np.zeros(gradient.shape)
        for step in self.steps(y):
            events = step.shares[cause] * (step.survival_before - step.survival_after)
            survival = (step.survival_before + step.survival_after) / 2
            _, gradient_after = self._hazard_gradients(step.time)
            slopes = np.outer(survival, is_of_cause) + (incidence + events / 2)[:, None]
            gradient += slopes * (gradient_after - gradient_before)
            incidence += events
            gradient_before = gradient_after
        return Estimate(incidence, gradient - incidence[:, None] * gradient_before)

    # Errors and warnings

    @cached_property
    def _row_widths(self) -> list[int]:
        """The number of each cause's columns in the gradient at a row."""
        time = np.full(1, self.fit.last_event)
        with collected():
            return [part[np.arange(1)].cdf_estimate(time).gradient.shape[1] for part in self.parts]

    @cached_property
    def _chained_widths(self) -> list[int]:
        """The number of each cause's columns in a chained gradient."""
        first_row = sparse.csr_array(sparse.eye(1, len(self)))
        gradients = (np.zeros((len(self), width)) for width in self._row_widths)
        return [x.chain(g, first_row).shape[1] for x, g in zip(self.parts, gradients, strict=True)]

    def _by_cause(self, gradient: Array, widths: list[int]) -> Iterator[tuple[Conditional, Array]]:
        return zip(self.parts, np.split(gradient, np.cumsum(widths)[:-1], axis=1), strict=True)

    def chain(self, gradient: Array, weights: sparse.csr_array) -> Array:
        by_cause = self._by_cause(gradient, self._row_widths)
        return np.hstack([part.chain(block, weights) for part, block in by_cause])

    def extrapolated(self) -> Array:
        return np.any([part.extrapolated() for part in self.parts], axis=0)

    def extrapolation_error(self, gradient: Array, weights: sparse.csr_array) -> Array:
        by_cause = self._by_cause(gradient, self._row_widths)
        return np.hstack([part.extrapolation_error(block, weights) for part, block in by_cause])

    def variance(self, gradient: Array) -> Array:
        by_cause = self._by_cause(gradient, self._chained_widths)
        variances = np.array([part.variance(block) for part, block in by_cause])
        return np.sqrt(variances).sum(axis=0) ** 2 if self.dependent else variances.sum(axis=0)

    def dof(self, gradient: Array) -> Any:
        by_cause = self._by_cause(gradient, self._chained_widths)
        return np.min(np.broadcast_arrays(*(part.dof(block) for part, block in by_cause)), axis=0)

    def single_cluster_share(self, gradient: Array) -> Array:
        by_cause = self._by_cause(gradient, self._chained_widths)
        return np.max([part.single_cluster_share(block) for part, block in by_cause], axis=0)

    def require_intervals(self) -> None:
        for part in self.parts:
            part.require_intervals()

    def undetermined(self) -> Array | None:
        return _any_of([part.undetermined() for part in self.parts])

    def warn_unseen(self, outcome: str) -> None:
        for part in self.parts:
            if part.unseen is not None:
                return part.warn_unseen(outcome)

    def warn_of_values(self, y: Array) -> None:
        self.parts[self.fit.leading].warn_of_values(y)

    def _warn_beyond_events(self, rows: Array, what: str) -> None:
        warn(
            f"For {ROWS} {what} beyond the last event, at {self.fit.last_event:.6g}, where the "
            "data cannot tell.",
            ExtrapolationWarning,
            "Ask for a probability or a restricted mean within the events' range.",
            "follow-up",
            rows=rows,
        )


def _any_of(masks: list[Array | None]) -> Array | None:
    present = [mask for mask in masks if mask is not None]
    return np.any(present, axis=0) if present else None
