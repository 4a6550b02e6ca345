"""The shape of the errors: Jones and Pewsey's (2009) sinh-arcsinh family.

A standardised error e has the normal score

    t = (2/δ) sinh(δ (asinh w - ε))
    w = sinh ε + cosh ε · k e,        k = exp(0.12 (1 - δ)) / 2

ε is the skewness and δ the tail weight. The form of w puts the median at e = 0. With ε = 0, δ = 1
is the normal distribution, and δ → 0 is Johnson's long-tailed S_U. The fit moves two free
parameters, which are both 0 for the normal distribution. ε and δ follow from them.
"""

import numpy as np
from scipy.special import expit

from ...._utils.numerics import Array, Level, quiet

# Stored fits depend on all four of these.
# δ is at most this, which is nearly a uniform distribution.
LIGHTEST_TAIL = 2.5
# |ε| is at most this, beyond which the shape hardly changes.
MAX_SKEWNESS = 2.0
# The 0.12 in k. With it δ hardly moves the quantiles at t = ±1.5, and the tail weight
# does not stand in for the scale.
STRETCH = 0.12
# Below this free parameter, δ is as good as 0.
_LEAST_TAIL_PARAMETER = -12.0


def _once_if_constant(values: Array) -> Array:
    return values[:1] if values.size and values.min() == values.max() else values


class Shape:
    """The map from normal scores to standardised errors. Each row has its own parameters."""

    def __init__(self, skewness: Array, tail: Array) -> None:
        skewness = _once_if_constant(skewness)
        tail = np.maximum(_once_if_constant(tail), _LEAST_TAIL_PARAMETER)
        self.epsilon = MAX_SKEWNESS * np.tanh(skewness / MAX_SKEWNESS)
        self.delta = LIGHTEST_TAIL * expit(tail - np.log(LIGHTEST_TAIL - 1))
        self.sinh_epsilon = np.sinh(self.epsilon)
        self.cosh_epsilon = np.cosh(self.epsilon)
        self.k = np.exp(STRETCH * (1 - self.delta)) / 2
        # dw/de.
        self.w_slope = self.cosh_epsilon * self.k

    def __call__(self, t: Level) -> Array:
        w = np.sinh(self.epsilon + np.arcsinh(self.delta * t / 2) / self.delta)
        return (w - self.sinh_epsilon) / self.w_slope

    @quiet
    def inverse(self, errors: Array) -> Array:
        w = self.sinh_epsilon + self.w_slope * errors
        return 2 * np.sinh(self.delta * (np.arcsinh(w) - self.epsilon)) / self.delta
