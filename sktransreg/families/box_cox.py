"""The Box-Cox power transformation."""

from __future__ import annotations

import numpy as np

from .._utils.numerics import Array, Interval
from ._exact import ExactFamily, finite_number
from ._exponential import ExponentialFamily
from ._kernels import power, power_inverse

# The example in a remedy, which gives way to a shift that suits the values at fault.
_EXAMPLE = "BoxCox(shift=1)"


def sufficient_shift(values: Array) -> int:
    """A whole number that makes every finite value positive, and is not lost in rounding."""
    least = values[np.isfinite(values)].min(initial=0.0)
    return int(np.floor(-least * (1 + 1e-9))) + 1


class ShiftedFamily(ExactFamily):
    """A family for y + shift > 0."""

    _remedy = (
        f"Give a shift that makes every value positive, as in {_EXAMPLE}, or use another "
        "family, such as 'yeo-johnson', 'modulus' or 'arcsinh'."
    )

    def __init__(self, shift: float = 0.0) -> None:
        self.shift = finite_number(shift, "shift")

    @property
    def domain(self) -> Interval:
        """The open interval of valid y."""
        return (0.0 - self.shift, np.inf)

    def _remedy_for(self, outside: Array) -> str:
        example = f"{type(self).__name__}(shift={sufficient_shift(outside)})"
        return self._remedy.replace(_EXAMPLE, example)

    def parameter_ranges(self, y: Array) -> dict[str, Interval]:
        return {"shift": (-float(y.min()), np.inf)}


class BoxCox(ShiftedFamily, ExponentialFamily):
    """Box and Cox's (1964) power: ((y + shift)^λ - 1) / λ, and the logarithm at λ = 0.

    Parameters
    ----------
    shift : float, default=0.0
        Added to y first. The domain is y + shift > 0.

    Examples
    --------
    >>> from sktransreg.families import BoxCox
    >>> BoxCox().transform([1.0, 4.0, 9.0], 0.5)
    array([0., 2., 4.])
    """

    def _coordinate(self, y: Array) -> Array:
        return np.log((y + self.shift) / np.exp(self._origin))

    def _from_coordinate(self, u: Array) -> Array:
        return np.exp(u) * np.exp(self._origin) - self.shift

    _convex_bend = _single_precision = True

    def _prepared(self, y: Array) -> Array:
        return self._coordinate(y)

    def _curve(self, prepared: Array, lmbda: float) -> Array:
        return power(prepared, lmbda)

    def _bend_bound(self, prepared: Array, lmbda: float) -> Array:
        """h_λλ is u³ times the integral of t² exp(λut) over [0, 1], which is below its chord."""
        return np.abs(prepared) * prepared * prepared * (np.exp(lmbda * prepared) / 4 + 1 / 12)

    def _backward_table(self, z: Array, lambdas: Array) -> Array:
        small = np.flatnonzero(np.abs(lambdas) < 1e-3)  # There, 1 + λz loses digits.
        exact = power_inverse(z[small], lambdas[small, None]) if small.size else z[:0]
        z *= lambdas[:, None]
        z += 1.0
        np.log(z, out=z)
        z *= (1 / lambdas)[:, None]
        z[small] = exact
        np.exp(z, out=z)
        z *= z.dtype.type(np.exp(self._origin))
        return np.subtract(z, self.shift, out=z) if self.shift else z
