"""The log-likelihood of the model  z = μ + σ e,  with its scores.

Each end of a row (see intervals.py) goes through the steps of shape.py, which defines ε, δ and k:

    e = (z - μ)/σ     w = sinh ε + cosh ε · k e     a = asinh w - ε     t = (2/δ) sinh(δa)

The row's log-likelihood ℓ is that of its normal scores t. An exact row adds the logarithm of

    dt/dz = 2 cosh(δa) · cosh ε · k / (σ √(1 + w²))

The scores follow by the chain rule, backwards through those steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ...._utils.numerics import Array, quiet
from .. import settings
from .intervals import Ends, robust_normal_terms
from .shape import LIGHTEST_TAIL, MAX_SKEWNESS, STRETCH, Shape

ParameterName = Literal["location", "log_scale", "skewness", "tail"]
# Errors stop here, so that their squares stay finite.
_MAX_ERROR = 1e30


@dataclass(frozen=True)
class Parameters:
    """μ, log σ and the free parameters of the shape, each with a value for each row."""

    location: Array
    log_scale: Array
    skewness: Array
    tail: Array

    def replaced(self, **values: Array) -> "Parameters":
        return replace(self, **values)

    def at(self, rows: Any) -> "Parameters":
        return Parameters(*(values[rows] for values in vars(self).values()))

    def assign(self, rows: Any, other: "Parameters") -> None:
        for name, values in vars(self).items():
            values[rows] = getattr(other, name)

    @classmethod
    def joined(cls, parts: Sequence["Parameters"]) -> "Parameters":
        names = vars(parts[0])
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))


class Likelihood:
    """The rows' log-likelihoods as a function of z. The Jacobian from y to z is not included."""

    @quiet
    def __init__(
        self,
        ends: Ends,
        z: Array,
        parameters: Parameters,
        added_variance: Array | None = None,
        outlying_score: float = settings.OUTLYING_SCORE,
    ) -> None:
        """`z` has a value for each end. Each row's `added_variance` is added to its σ²."""
        self.ends = ends
        location, log_scale, skewness, tail = map(ends.by_end, vars(parameters).values())
        self.shape = shape = Shape(skewness, tail)
        self.scale = np.exp(log_scale)
        # The derivative of the log of the whole scale in log σ.
        self._scale_share: Array | float = 1.0
        if added_variance is not None:
            variance = self.scale**2 + ends.by_end(added_variance)
            self._scale_share = self.scale**2 / variance
            self.scale = np.sqrt(variance)

        self.errors = np.clip((z - location) / self.scale, -_MAX_ERROR, _MAX_ERROR)
        self._w = shape.sinh_epsilon + shape.w_slope * self.errors
        self._w_root = np.sqrt(1 + self._w**2)
        self._a = np.arcsinh(self._w) - shape.epsilon
        self._sinh = np.sinh(shape.delta * self._a)
        self._cosh = np.sqrt(1 + self._sinh**2)
        self.normal_scores = 2 * self._sinh / shape.delta

        terms = robust_normal_terms(ends, self.normal_scores, outlying_score)
        self.values, self.information, self._by_t = terms
        exact = ends.exact
        jacobian = (2 * self._cosh * shape.w_slope / (self._w_root * self.scale))[exact]
        self.values[slice(None) if ends.all_exact else ends.rows[exact]] += np.log(jacobian)

    # `_by_x` is ∂ℓ/∂x at each end. Terms times `_is_exact` come from an exact row's Jacobian.

    @cached_property
    def _is_exact(self) -> Array:
        return 1.0 * (np.arange(len(self._w)) < self.ends.exact.stop)

    @cached_property
    def _by_a(self) -> Array:
        of_jacobian = self._is_exact * self.shape.delta * self._sinh / self._cosh
        return self._by_t * 2 * self._cosh + of_jacobian

    @cached_property
    def _by_w(self) -> Array:
        return (self._by_a - self._is_exact * self._w / self._w_root) / self._w_root

    @cached_property
    def by_z(self) -> Array:
        return self._by_w * self.shape.w_slope / self.scale

    @cached_property
    def _by_log_scale(self) -> Array:
        return -self.errors * self.scale * self.by_z - self._is_exact

    def _by_skewness(self) -> Array:
        shape = self.shape
        w_by_epsilon = shape.cosh_epsilon + shape.sinh_epsilon * shape.k * self.errors
        of_jacobian = self._is_exact * shape.sinh_epsilon / shape.cosh_epsilon
        by_epsilon = self._by_w * w_by_epsilon - self._by_a + of_jacobian
        return by_epsilon * (1 - (shape.epsilon / MAX_SKEWNESS) ** 2)

    def _by_tail(self) -> Array:
        delta = self.shape.delta
        by_log_delta = self._a * self._by_a - self._by_t * self.normal_scores
        by_log_delta += STRETCH * delta * self._by_log_scale  # Through k.
        return by_log_delta * (1 - delta / LIGHTEST_TAIL)

    def score(self, parameter: ParameterName) -> Array:
        """The derivative of each row's log-likelihood in one of the parameters."""
        match parameter:
            case "location":
                by_end = -self.by_z
            case "log_scale":
                by_end = self._by_log_scale * self._scale_share
            case "skewness":
                by_end = self._by_skewness()
            case "tail":
                by_end = self._by_tail()
        return self.ends.summed(by_end)
