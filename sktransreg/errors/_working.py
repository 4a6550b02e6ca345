"""An error distribution as the fitters see it: in jets, at one value of its shapes."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from .._utils.jets import Jet, Moves, implicit, lift, log_sum, where
from .._utils.numerics import Array, Interval
from ._base import Derivatives, ErrorDistribution
from .normal import Normal

_STEP = 1e-4
_UNKNOWN = -99


def free_shapes(errors: ErrorDistribution) -> list[str]:
    return [name for name in errors.shapes if getattr(errors, name, None) is None]


def shape_ranges(errors: ErrorDistribution) -> list[tuple[float, Interval]]:
    """The first guess and the bounds of each estimated shape, on the scale of its search."""
    rows = [[*map(errors._coordinate, errors.shapes[name])] for name in free_shapes(errors)]
    return [(start, (min(ends), max(ends))) for start, *ends in rows]


def shape_scale(errors: ErrorDistribution, values: Any) -> Any:
    """From shapes to the scale of their search, or back."""
    return errors._coordinate(values)


@dataclass(frozen=True)
class WorkingErrors:
    """`errors` with its estimated shapes at `values`. They are the variables from `first` on."""

    errors: ErrorDistribution
    values: Array
    first: int

    @property
    def normal(self) -> bool:
        return type(self.errors) is Normal

    def distribution(self, moves: Moves | None = None) -> ErrorDistribution:
        if not len(self.values):
            return self.errors
        result = copy.copy(self.errors)
        for i, name in enumerate(free_shapes(self.errors)):
            moved = self.values[i] + _STEP * (moves or {}).get(self.first + i, 0.0)
            setattr(result, name, float(result._coordinate(moved)))
        return result

    def _lift(self, terms: Callable[[ErrorDistribution], Derivatives], e: Jet) -> Jet:
        steps = {self.first + i: _STEP for i in range(len(self.values))}
        return lift(lambda moves: terms(self.distribution(moves)), e, steps)

    def log_density(self, e: Jet) -> Jet:
        return self._lift(lambda errors: errors.logpdf_derivatives(e.value), e)

    def log_tail(self, e: Jet, upper: bool) -> Jet:
        return self._lift(lambda errors: errors.tail_derivatives(e.value, upper), e)

    def log_between(self, low: Jet, high: Jet) -> Jet:
        """The log-probability of an interval, from the smaller tails."""
        if (low.value == -np.inf).all() or (high.value == np.inf).all():
            upper = bool(high.value[0] == np.inf)
            return self.log_tail(low if upper else high, upper)
        above = log_sum(self.log_tail(low, True), self._vanishing(high, True), -1.0)
        below = log_sum(self.log_tail(high, False), self._vanishing(low, False), -1.0)
        return where(low.value + high.value > 0, above, below)

    def _vanishing(self, e: Jet, upper: bool) -> Jet:
        tail = self.log_tail(e, upper)
        return tail.unless(tail.value < -1e100, -np.inf)

    def score(self, e: Jet) -> Jet:
        """Φ⁻¹ of the probability below `e`, which may be infinite."""
        if self.normal or (endless := np.isinf(e.value)).all():
            return e
        finite = e.unless(endless, 0.0)
        score = self._lift(lambda errors: errors._score_derivatives(finite.value), finite)
        return score.unless(endless | ~(np.abs(score.value) < 1e50), np.copysign(np.inf, e.value))

    def from_score(self, score: Jet) -> Jet:
        """The inverse of `score`."""
        if self.normal:
            return score
        e = np.where(score.value == 0, 0.0, self.distribution()._from_score(score.value))
        if not score.order:
            return Jet(e)
        return implicit(e, self.score(Jet.variable(e, _UNKNOWN, score.order)) - score, _UNKNOWN)

    def spread(self) -> float:
        """The standard deviation of the normal that has the same quartiles."""
        return float(np.ptp(self.distribution().ppf(np.array([0.25, 0.75]))) / (2 * ndtri(0.75)))
