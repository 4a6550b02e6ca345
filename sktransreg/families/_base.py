"""The contract between a transformation and the rest of the package."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._utils.numerics import EPS, Array, Interval, quiet

Derivatives = tuple[Array, Array, Array]

# h has a finite limit at an end of the domain if its last change there is below this share of it.
_SETTLED_CHANGE = 1e-3
# The longest step of a numerical derivative, as a share of the span of θ's default range.
_LONGEST_STEP = 0.005
# The stencil's points, in steps. Its centre stays `_STENCIL_REACH` steps inside the limits of θ.
_STENCIL = np.arange(-3.0, 4.0)
_STENCIL_REACH = 3.5
# If a point is within the first number of steps of θ = 0, the stencil is shifted by the second.
_NEAR_ZERO = 0.1
_SHIFT_FROM_ZERO = 0.25


class Family(ABC):
    """A family of increasing transformations h(y, λ).

    To add one, subclass this, set `domain`, and write `transform`, `inverse` and `log_jacobian`
    for an array `y` and one float `lmbda`. Derivatives in λ are then taken numerically, unless
    the subclass overrides `derivatives` and `log_jacobian_derivatives`.

    Attributes
    ----------
    domain : tuple of float
        The open interval of valid y.
    lambda_bounds : tuple of float
        Where λ is searched by default.
    lambda_limits : tuple of float
        The values of λ for which the map is defined at all.
    even : bool
        Whether h(y, λ) = h(y, -λ). Such a family is fitted and differentiated in θ = λ², because
        its derivative in λ vanishes at 0. For any other family θ = λ.

    Examples
    --------
    >>> import numpy as np
    >>> from sktransreg.families import Family
    >>> class Sinh(Family):
    ...     domain = (-np.inf, np.inf)
    ...     lambda_bounds = (0.01, 2.0)
    ...     def transform(self, y, lmbda):
    ...         return np.sinh(lmbda * y) / lmbda
    ...     def inverse(self, z, lmbda):
    ...         return np.arcsinh(lmbda * z) / lmbda
    ...     def log_jacobian(self, y, lmbda):
    ...         return np.log(np.cosh(lmbda * y))
    >>> Sinh().derivatives(np.array([1.0]), 1.0)[1].round(6)
    array([0.367879])
    """

    lambda_bounds: Interval = (-5.0, 5.0)
    lambda_limits: Interval = (-np.inf, np.inf)
    even: bool = False

    _remedy = "Use a family whose domain holds every value, such as 'yeo-johnson'."
    _symbol = "y"

    @property
    @abstractmethod
    def domain(self) -> Interval:
        """The open interval of valid y."""

    @abstractmethod
    def transform(self, y: ArrayLike, lmbda: float) -> Array:
        """Transform values of y.

        Parameters
        ----------
        y : array-like
            Values inside the domain. The built-in families keep NaN, and raise for any other.
        lmbda : float
            λ.

        Returns
        -------
        ndarray
            h(y, λ).
        """

    @abstractmethod
    def inverse(self, z: ArrayLike, lmbda: float) -> Array:
        """Undo `transform`.

        Parameters
        ----------
        z : array-like
            Transformed values.
        lmbda : float
            λ.

        Returns
        -------
        ndarray
            The y with h(y, λ) = z. The built-in families give the domain's end beyond the range.
        """

    @abstractmethod
    def log_jacobian(self, y: ArrayLike, lmbda: float) -> Array:
        """Give the logarithm of the map's slope.

        Parameters
        ----------
        y : ndarray
            Values inside the domain.
        lmbda : float
            λ.

        Returns
        -------
        ndarray
            log ∂h/∂y.
        """

    def derivatives(self, y: Array, lmbda: float) -> Derivatives:
        """Differentiate the map in θ, which is λ, or λ² for an even family.

        Parameters
        ----------
        y : ndarray
            Values inside the domain.
        lmbda : float
            λ.

        Returns
        -------
        tuple of ndarray
            h and its first two derivatives.
        """
        return self._differentiate(self._forward, y, lmbda)

    def log_jacobian_derivatives(self, y: Array, lmbda: float) -> Derivatives:
        """Differentiate the log-Jacobian in θ.

        Parameters
        ----------
        y : ndarray
            Values inside the domain.
        lmbda : float
            λ.

        Returns
        -------
        tuple of ndarray
            log ∂h/∂y and its first two derivatives.
        """
        return self._differentiate(self._log_slope, y, lmbda)

    def default_bounds(self, y: Array, weights: Array) -> Interval:
        """Give the range in which to search λ for some data.

        Parameters
        ----------
        y : ndarray
            Values inside the domain.
        weights : ndarray
            Their frequencies.

        Returns
        -------
        tuple of float
            The bounds.
        """
        return self.lambda_bounds

    def parameter_ranges(self, y: Array) -> dict[str, Interval]:
        """Say which attributes `estimate_params` may name.

        Parameters
        ----------
        y : ndarray
            Values inside the domain.

        Returns
        -------
        dict
            From each name to the open interval of its values that keep `y` inside the domain.
        """
        return {}

    def contains(self, y: Array) -> Array:
        """Say which values are inside the domain.

        Parameters
        ----------
        y : ndarray
            Any values.

        Returns
        -------
        ndarray of bool
            True for those inside.
        """
        low, high = self.domain
        return (y > low) & (y < high)

    def check_domain(self, y: Array, name: str = "y", skip: Array | None = None) -> None:
        """Raise `ValueError` if a value other than NaN is outside the domain.

        Parameters
        ----------
        y : ndarray
            Any values.
        name : str, default="y"
            What the message calls them.
        skip : ndarray of bool, default=None
            Values not to check.
        """
        outside = ~self.contains(y)
        if not outside.any():
            return
        outside &= ~np.isnan(y) if skip is None else ~(np.isnan(y) | skip)
        rows = np.flatnonzero(outside)
        if rows.size:
            values = np.ravel(y)[rows]
            # scikit-learn's checks look for this opening.
            negative = values.min() < 0 and values.min() <= self.domain[0]
            opening = "Negative values in data: " if negative else ""
            needs = self._domain_text().replace("y", self._symbol)
            raise ValueError(
                f"{opening}{name} has {rows.size} value{'s' if rows.size > 1 else ''} outside the "
                f"domain of {self!r}, which needs {needs}. The first is {values[0]:g}, at "
                f"row {rows[0]} (counting from 0). {self._remedy_for(values)}"
            )

    def _remedy_for(self, outside: Array) -> str:
        """What to do about these values, which are outside the domain."""
        return self._remedy

    def __repr__(self) -> str:
        public = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(public)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    # The fitters use the methods below. These skip the domain check, and take the ends too.

    def _domain_text(self) -> str:
        low, high = self.domain
        if np.isfinite(low) and np.isfinite(high):
            return f"{low + 0:g} < y < {high + 0:g}"
        if np.isfinite(low):
            return f"y > {low + 0:g}"
        return f"y < {high + 0:g}" if np.isfinite(high) else "finite y"

    def _theta(self, lmbda: Any) -> Any:
        return lmbda**2 if self.even else lmbda

    def _lambda(self, theta: Any) -> Any:
        return np.sqrt(np.maximum(theta, 0.0)) if self.even else theta

    def _theta_limits(self) -> Interval:
        return (0.0, np.inf) if self.even else self.lambda_limits

    def _replace(self, **attributes: Any) -> Self:
        other = copy.copy(self)
        vars(other).update(attributes)
        return other

    def _inside(self, y: Array) -> Array:
        """Move the domain's ends just inside it."""
        low, high = self.domain
        return np.clip(
            y,
            max(low + max(abs(low) * EPS, 1e-290), -1e290) if np.isfinite(low) else -1e290,
            min(high - max(abs(high) * EPS, 1e-290), 1e290) if np.isfinite(high) else 1e290,
        )

    # A subclass is called only inside its domain and its range.

    @quiet
    def _forward(self, y: Array, lmbda: Any) -> Array:
        y = np.asarray(y, dtype=float)
        inside = self._inside(y)
        z = np.asarray(self.transform(inside, lmbda), dtype=float)
        if (ends := (inside != y) & ~np.isnan(y)).any():
            # The range has an end only if h has settled by the edge of the floating-point numbers.
            low, high = self.domain
            end = np.where(y > inside, high, low)
            nearer = np.where(np.isinf(end), inside * 1e-10, inside + 1e3 * (inside - end))
            before = self.transform(self._inside(np.where(ends, nearer, inside)), lmbda)
            settled = np.abs(z - before) <= _SETTLED_CHANGE * np.abs(z)
            z = np.where(ends & ~settled, np.where(y > inside, np.inf, -np.inf), z)
        return z

    @quiet
    def _backward(self, z: Array, lmbda: Any) -> Array:
        """The inverse, with the domain's ends for a `z` beyond the range."""
        z = np.asarray(z, dtype=float)
        bottom, top = self._forward(np.array(self.domain, dtype=float), lmbda)
        y = np.where(z <= bottom, self.domain[0], np.where(z >= top, self.domain[1], np.nan))
        if (within := (z > bottom) & (z < top)).any():
            y[within] = self.inverse(z[within], lmbda)
        return y

    @quiet
    def _log_slope(self, y: Array, lmbda: Any) -> Array:
        value = self.log_jacobian(self._inside(np.asarray(y, dtype=float)), lmbda)
        return np.asarray(value, dtype=float) + np.zeros(np.shape(y))

    def _table(self, y: Array, lambdas: Array) -> tuple[Array, Array]:
        """h and the log-Jacobian, a row for each λ."""
        return (
            np.array([self._forward(y, lmbda) for lmbda in lambdas]),
            np.array([self._log_slope(y, lmbda) for lmbda in lambdas]),
        )

    # Whether |h_λλ| over any span of λ is greatest at one of its ends.
    _convex_bend = False
    # Whether `_backward_table` keeps single precision, with about all of its digits.
    _single_precision = False
    # Whether λ is an exponent, and so has no units.
    _power_like = False

    def _prepared(self, y: Array) -> Array:
        """The part of the map that does not depend on λ."""
        return y

    def _curve(self, prepared: Array, lmbda: float) -> Array:
        """h(y, λ), from the result of `_prepared`."""
        return self._forward(prepared, lmbda)

    def _bend_bound(self, prepared: Array, lmbda: float) -> Array | None:
        """A quick bound on |h_λλ| that is convex in λ, if the family has one."""
        return None

    def _backward_table(self, z: Array, lambdas: Array) -> Array:
        """The inverse of each row of `z`, which is inside the range, at its λ. It may spoil `z`."""
        return np.array([self._backward(row, x) for row, x in zip(z, lambdas, strict=True)])

    def _anchored(self, y: Array, weights: Array) -> Self:
        """A copy whose map is (h - a(λ)) / b(λ), chosen to keep every digit of the data `y`.

        A regression whose design spans a constant is the same model on either scale.
        """
        return self

    def _unanchor(self, lmbda: float) -> tuple[float, float]:
        """a(λ) and log b(λ), which lead from this map back to the unanchored one."""
        return 0.0, 0.0

    @quiet
    def _rates(self, y: Array, lmbda: float) -> tuple[Array, float]:
        """How fast the map's shape changes with θ at each y, and the span of θ's default range."""
        theta = self._theta(lmbda)
        low, high = self._theta_limits()
        span = abs(np.diff(self._theta(np.array(self.lambda_bounds)))[0]) or 1.0
        step = 1e-6 * span
        low = 0.0 if self.lambda_bounds[0] >= 0 and theta >= 0 else low
        below = max(theta - step, min(low + step, theta))
        above = min(theta + step, max(high - step, theta))
        change = self._log_slope(y, self._lambda(above)) - self._log_slope(y, self._lambda(below))
        return np.where(np.isfinite(change), np.abs(change) / (above - below), 0.0), span

    def _rate(self, y: Array, lmbda: float) -> float:
        """The greatest of `_rates`, whose reciprocal is a natural step in θ."""
        rates, span = self._rates(y, lmbda)
        return max(float(rates.max()), 0.1 / span)

    @quiet
    def _differentiate(self, function: Any, y: Array, lmbda: float) -> Derivatives:
        """`function` and its first two derivatives in θ, by finite differences.

        Each y's step is shortened by the power of 4 that suits it, whatever the other y are.
        """
        y = np.asarray(y, dtype=float)
        rates, span = self._rates(y, lmbda)
        powers = np.ceil(np.log(np.maximum(rates * span / 4, 1.0)) / np.log(4))
        value = function(y, lmbda)
        slopes = np.empty((2, *y.shape))
        for power in np.unique(powers):
            chosen = powers == power
            offsets, step = self._stencil(lmbda, _LONGEST_STEP * span / 4**power)
            nearby = self._lambda(self._theta(lmbda) + step * offsets)
            changes = np.array([function(y[chosen], x) - value[chosen] for x in nearby])
            weights = np.linalg.inv(np.vander(offsets, increasing=True))[1:3]
            slopes[:, chosen] = weights @ changes * [[1 / step], [2 / step**2]]
        return value, slopes[0], slopes[1]

    def _stencil(self, lmbda: float, step: float) -> tuple[Array, float]:
        """Seven nearby values of θ, in steps from its own. The polynomial through them is used."""
        theta = self._theta(lmbda)
        offsets = _STENCIL.copy()
        floor, ceiling = self._theta_limits()
        # A formula may hold on one side of zero only, or divide by λ.
        floor = max(floor, 0.0) if self.lambda_bounds[0] >= 0 and theta >= 0 else floor
        step = min(step, (ceiling - floor) / 8)
        if theta - _STENCIL_REACH * step < floor:
            offsets += _STENCIL_REACH - (theta - floor) / step
        elif theta + _STENCIL_REACH * step > ceiling:
            offsets -= _STENCIL_REACH - (ceiling - theta) / step
        elif np.min(np.abs(theta / step + offsets)) < _NEAR_ZERO:
            offsets += _SHIFT_FROM_ZERO
        return offsets, step
