"""The contract between an error distribution and the rest of the package."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri_exp

from .._utils.numerics import Array, normal_hazard, quiet

Derivatives = tuple[Array, Array, Array]


class ErrorDistribution(ABC):
    """A smooth distribution on the whole line, with its median at 0 and no scale of its own.

    To add one, subclass this and write `logpdf`, `logcdf`, `logsf` and `ppf` for arrays. It then
    works with censoring and truncation. Derivatives are taken numerically, unless the subclass
    overrides `logpdf_derivatives`.

    Attributes
    ----------
    shapes : dict
        From the name of each attribute that is a shape to its first guess, lower bound and upper
        bound. A shape is estimated if the instance has None for it, and otherwise held fixed.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from sktransreg.errors import ErrorDistribution
    >>> class Secant(ErrorDistribution):
    ...     logpdf, ppf = stats.hypsecant.logpdf, stats.hypsecant.ppf
    ...     logcdf, logsf = stats.hypsecant.logcdf, stats.hypsecant.logsf
    >>> Secant().logpdf_derivatives(np.array([1.0]))[1].round(6)
    array([-0.761594])
    """

    shapes: Mapping[str, tuple[float, float, float]] = MappingProxyType({})

    @abstractmethod
    def logpdf(self, e: Array) -> Array:
        """Give the log-density.

        Parameters
        ----------
        e : ndarray
            Finite values of the error.

        Returns
        -------
        ndarray
            log g(e).
        """

    @abstractmethod
    def logcdf(self, e: Array) -> Array:
        """Give the logarithm of the lower tail.

        Parameters
        ----------
        e : ndarray
            Finite values of the error.

        Returns
        -------
        ndarray
            log P(error ≤ e).
        """

    @abstractmethod
    def logsf(self, e: Array) -> Array:
        """Give the logarithm of the upper tail.

        Parameters
        ----------
        e : ndarray
            Finite values of the error.

        Returns
        -------
        ndarray
            log P(error > e).
        """

    @abstractmethod
    def ppf(self, p: Array) -> Array:
        """Give quantiles.

        Parameters
        ----------
        p : ndarray
            Levels between 0 and 1.

        Returns
        -------
        ndarray
            The quantiles, with 0 at p = 0.5.
        """

    @quiet
    def logpdf_derivatives(self, e: Array) -> Derivatives:
        """Differentiate the log-density.

        Parameters
        ----------
        e : ndarray
            Finite values of the error.

        Returns
        -------
        tuple of ndarray
            log g and its first two derivatives in e.
        """
        value = self.logpdf(e)
        # Five-point central differences.
        step = 1e-3 * np.sqrt(1 + np.abs(e))
        a, b, c, d = (self.logpdf(e + k * step) - value for k in (-2, -1, 1, 2))
        first = (8 * (c - b) + a - d) / (12 * step)
        second = (16 * (b + c) - a - d) / (12 * step**2)
        return value, first, second

    @quiet
    def tail_derivatives(self, e: Array, upper: bool) -> Derivatives:
        """Differentiate the logarithm of a tail, which is a censored row's likelihood.

        Parameters
        ----------
        e : ndarray
            Finite values of the error.
        upper : bool
            Whether it is the upper tail.

        Returns
        -------
        tuple of ndarray
            `logsf` or `logcdf`, and its first two derivatives in e.
        """
        density, slope, _ = self.logpdf_derivatives(e)
        value = self.logsf(e) if upper else self.logcdf(e)
        first = np.exp(density - value) * (-1 if upper else 1)
        return value, first, np.where(first == 0, 0.0, first * (slope - first))

    def __repr__(self) -> str:
        public = (f"{k}={v!r}" for k, v in vars(self).items() if not k.startswith("_"))
        return f"{type(self).__name__}({', '.join(public)})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def _coordinate(self, shape: Any) -> Any:
        """A map, which is its own inverse, to the scale on which a shape is estimated."""
        return shape

    def _from_score(self, score: Array) -> Array:
        """The error whose probability is that of a standard normal `score`."""
        return self.ppf(np.clip(ndtr(score), 1e-300, 1 - 1e-16))

    @quiet
    def _score_derivatives(self, e: Array) -> Derivatives:
        """The normal score Φ⁻¹(G(e)) and its two derivatives in e, from the smaller tail."""
        score = np.empty(e.shape)
        rate = np.empty(e.shape)
        upper = e > 0
        for sign, chosen in ((-1, upper), (1, ~upper)):
            if chosen.any():
                tail, slope, _ = self.tail_derivatives(e[chosen], sign < 0)
                tail_score = ndtri_exp(tail)
                hazard, _ = normal_hazard(-tail_score)
                score[chosen] = sign * tail_score
                rate[chosen] = np.abs(slope) / hazard
        _, density_slope, _ = self.logpdf_derivatives(e)
        return score, rate, rate * (density_slope + score * rate)


def shape_value(value: Any, name: str, positive: bool) -> float | None:
    """A shape as a float, or None for one that is to be estimated."""
    if value is None:
        return None
    number = isinstance(value, int | float | np.integer | np.floating)
    if not number or not (0 if positive else -np.inf) < value < np.inf:
        kind = "positive" if positive else "finite"
        raise ValueError(f"{name} must be a {kind} number, or None to estimate it; got {value!r}.")
    return float(value)


def known(value: float | None, name: str) -> float:
    if value is None:
        raise ValueError(f"{name} has no value yet. Give it one, or use a fitted model's errors_.")
    return value
