"""The probability of a zero at some rows,  1 / (1 + exp(η)),  where η is the log-odds of y > 0.

Over unknown effects of variance v, such as a new level's, the mean probability is about that at
η / √(1 + c²v), with c = 16√3/(15π) (Zeger, Liang and Albert, 1988).

It is the `ZeroProbability` of two_part/rows.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import expit

from ...._utils.numerics import Array, row_dot, t_quantile
from ..solver.at_rows import PredictorRows

_ATTENUATION = 16 * np.sqrt(3) / (15 * np.pi)


@dataclass(frozen=True)
class SmoothZeros:
    log_odds: PredictorRows

    def __getitem__(self, rows: Array) -> "SmoothZeros":
        return SmoothZeros(self.log_odds[rows])

    def near(self, base: "SmoothZeros") -> "SmoothZeros":
        return SmoothZeros(self.log_odds.near(base.log_odds))

    def without_effects(self, columns: Sequence[int], groups: bool) -> "SmoothZeros":
        return SmoothZeros(self.log_odds.without_effects(columns, groups))

    @cached_property
    def _attenuation(self) -> Array:
        return 1 / np.sqrt(1 + _ATTENUATION**2 * self.log_odds.unknown_variance)

    @property
    def mean_log_odds(self) -> Array:
        """The log-odds of the mean probability that y is positive."""
        return self._attenuation * self.log_odds.values

    @cached_property
    def zero(self) -> Array:
        return expit(-self.mean_log_odds)

    @property
    def unseen(self) -> Array:
        """None is beyond an answer, since the drift covers it."""
        return np.zeros(len(self.log_odds), dtype=bool)

    @property
    def width(self) -> int:
        return self.log_odds.width

    def terms(self, gradient: Array) -> tuple[Array, Array]:
        return np.full(len(gradient), self.log_odds.predictor.dof), np.zeros(len(gradient))

    def limits(self, tail: float) -> Array:
        # A row outside the training rows may have odds that are several times off.
        drift = np.maximum(self.log_odds.whole_drift, self.log_odds.outside)
        errors = np.hypot(self.log_odds.coefficient_errors, drift)
        half_widths = -t_quantile(self.log_odds.predictor.dof, tail) * errors
        return expit(np.outer([-1, 1], half_widths) - self.mean_log_odds)

    def _by_log_odds(self, slopes: Array) -> Array:
        return -slopes * self._attenuation * self.zero * (1 - self.zero)

    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array:
        return self.log_odds.chain(self._by_log_odds(slopes), weights)

    def variance(self, gradient: Array) -> Array:
        return row_dot(gradient, gradient)

    def extrapolated(self) -> Array:
        return self.log_odds.extrapolated()

    def extrapolation_error(self, slopes: Array, weights: sparse.csr_array) -> Array:
        return self.log_odds.extrapolation_error(self._by_log_odds(slopes), weights)
