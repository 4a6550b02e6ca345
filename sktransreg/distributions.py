"""Yang's trans-normal distribution, for `scipy.stats`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from ._utils.numerics import LOG_2PI, Array, quiet
from .families import DualPower
from .families._kernels import scaled
from .families._working import WorkingFamily

__all__ = ["transnorm"]

_FAMILY = WorkingFamily(DualPower())
_SHAPES = ("mu", "sigma", "lmbda")


class _TransNormal(stats.rv_continuous):
    """The distribution of a y > 0 whose dual power transformation is normal (Yang, 2002).

    `transnorm(mu, sigma, lmbda)` has (y^λ - y^-λ) / 2λ ~ N(μ, σ²), with σ > 0 and λ ≥ 0. At λ = 0
    it is the lognormal. It has every method of a continuous `scipy.stats` distribution, and adds
    `mode` and `hazard`.

    Examples
    --------
    >>> from sktransreg.datasets import load_strikes
    >>> from sktransreg.distributions import transnorm
    >>> mu, sigma, lmbda, _, _ = transnorm.fit(load_strikes().target)
    >>> round(mu, 3), round(sigma, 3), round(lmbda, 3)
    (3.746, 1.823, 0.284)
    >>> transnorm(mu, sigma, lmbda).hazard([10.0, 100.0]).round(4)
    array([0.0276, 0.0189])
    """

    def _argcheck(self, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return np.isfinite(mu) & (sigma > 0) & (lmbda >= 0) & np.isfinite(sigma + lmbda)

    def _shape_info(self) -> list[Any]:
        """The shapes' ranges, which `scipy.stats.fit` asks for."""
        (sigma,) = stats.lognorm._shape_info()
        return [
            type(sigma)("mu", False, (-np.inf, np.inf), (False, False)),
            type(sigma)("sigma", False, (0, np.inf), (False, False)),
            type(sigma)("lmbda", False, (0, np.inf), (True, False)),
        ]

    @staticmethod
    def _score(x: Array, mu: Array, sigma: Array, lmbda: Any) -> Array:
        return (_FAMILY.forward(x, lmbda) - mu) / sigma

    @quiet
    def _logpdf(self, x: Array, mu: Any, sigma: Any, lmbda: Any) -> Array:
        z = self._score(x, mu, sigma, lmbda)
        value = _FAMILY.log_slope(x, lmbda) - z * z / 2 - np.log(sigma * np.sqrt(2 * np.pi))
        return np.where((x > 0) & (x < np.inf), value, -np.inf)

    def _pdf(self, x: Array, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return np.exp(self._logpdf(x, mu, sigma, lmbda))

    def _cdf(self, x: Array, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return special.ndtr(self._score(x, mu, sigma, lmbda))

    def _logcdf(self, x: Array, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return special.log_ndtr(self._score(x, mu, sigma, lmbda))

    def _sf(self, x: Array, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return special.ndtr(-self._score(x, mu, sigma, lmbda))

    def _logsf(self, x: Array, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return special.log_ndtr(-self._score(x, mu, sigma, lmbda))

    def _ppf(self, q: Array, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return _FAMILY.backward(mu + sigma * special.ndtri(q), lmbda)

    def _isf(self, q: Array, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return _FAMILY.backward(mu - sigma * special.ndtri(q), lmbda)

    def _rvs(
        self, mu: Array, sigma: Array, lmbda: Array, size: Any = None, random_state: Any = None
    ) -> Array:
        return _FAMILY.backward(mu + sigma * random_state.standard_normal(size), lmbda)

    def _munp(self, n: int, mu: Array, sigma: Array, lmbda: Array) -> Array:
        return np.vectorize(_moment, otypes=[float])(n, mu, sigma, lmbda)

    def _stats(self, mu: Array, sigma: Array, lmbda: Array) -> tuple[Array, ...]:
        return np.vectorize(_central_moments, otypes=[float] * 4)(mu, sigma, lmbda)

    def _entropy(self, mu: float, sigma: float, lmbda: float) -> float:
        """That of the normal, less the mean log-Jacobian."""
        z, masses = _nodes(0, sigma, lmbda)
        u = scaled(np.arcsinh, mu + sigma * z, lmbda)
        log_slope = np.log(np.hypot(1, lmbda * (mu + sigma * z))) - u
        return float(np.log(sigma) + (LOG_2PI + 1) / 2 - np.exp(masses) @ log_slope)

    def _fitstart(self, data: Any, args: Any = None) -> tuple[float, ...]:
        values = data._uncensor() if hasattr(data, "_uncensor") else np.asarray(data)
        return (*_maximum_likelihood(values[values > 0], None, None, None), 0.0, 1.0)

    def _require_valid(self, mu: Any, sigma: Any, lmbda: Any, scale: Any) -> None:
        if not np.all(
            self._argcheck(*map(np.asarray, (mu, sigma, lmbda))) & (np.asarray(scale) > 0)
        ):
            raise ValueError(
                "transnorm needs a finite mu, sigma > 0, lmbda ≥ 0 and scale > 0; got "
                f"mu={mu!r}, sigma={sigma!r}, lmbda={lmbda!r}, scale={scale!r}."
            )

    def freeze(self, *args: Any, **kwds: Any) -> _Frozen:
        """Fix the parameters, as calling the distribution does."""
        return _Frozen(self, *args, **kwds)

    def mode(self, mu: Any, sigma: Any, lmbda: Any, loc: Any = 0.0, scale: Any = 1.0) -> Array:
        """Give the point of highest density. There can be a second, lower peak.

        Parameters
        ----------
        mu, sigma, lmbda : array-like
            The shapes.
        loc, scale : array-like, default=0 and 1
            As for any `scipy.stats` distribution.

        Returns
        -------
        float or ndarray
            The mode.
        """
        self._require_valid(mu, sigma, lmbda, scale)
        return (loc + scale * np.vectorize(_mode, otypes=[float])(mu, sigma, lmbda))[()]

    @quiet
    def hazard(
        self, x: ArrayLike, mu: Any, sigma: Any, lmbda: Any, loc: Any = 0.0, scale: Any = 1.0
    ) -> Array:
        """Give the hazard rate, pdf / sf, accurately even where both underflow.

        Parameters
        ----------
        x : array-like
            The times.
        mu, sigma, lmbda : array-like
            The shapes.
        loc, scale : array-like, default=0 and 1
            As for any `scipy.stats` distribution.

        Returns
        -------
        float or ndarray
            The rate, which is 0 up to `loc`.
        """
        self._require_valid(mu, sigma, lmbda, scale)
        y = (np.asarray(x, dtype=float) - loc) / scale
        lmbda = np.asarray(lmbda, dtype=float)
        inside = _FAMILY.inside(y)
        z = self._score(inside, mu, sigma, lmbda)
        log_rate = _FAMILY.log_slope(inside, lmbda) - np.log(special.erfcx(z / np.sqrt(2)))
        return np.where(y <= 0, 0.0, np.sqrt(2 / np.pi) * np.exp(log_rate) / sigma / scale)[()]

    def fit(self, data: Any, *args: Any, **kwds: Any) -> tuple[float, ...]:
        """Estimate the shapes by maximum likelihood, with λ from 0 to 5.

        `loc` stays at 0 and `scale` at 1, unless `floc` and `fscale` fix them elsewhere or `loc`
        and `scale` give a first guess to start from. The likelihood is unbounded in `loc`.

        Parameters
        ----------
        data : array-like or CensoredData
            The observations.
        *args : float
            First guesses of the shapes, as in `scipy.stats.rv_continuous.fit`.
        **kwds : dict
            As there too: `flmbda=0`, say, fixes λ.

        Returns
        -------
        tuple of float
            `mu`, `sigma`, `lmbda`, `loc` and `scale`.
        """
        for name, default in (("loc", 0.0), ("scale", 1.0)):
            if name not in kwds:
                kwds.setdefault(f"f{name}", default)
        others = dict(kwds)
        loc = others.pop("floc", None)
        scale = others.pop("fscale", None)
        fixed = [
            next(
                (others.pop(key) for key in (f"f{i}", f"f{name}", f"fix_{name}") if key in others),
                None,
            )
            for i, name in enumerate(_SHAPES)
        ]
        if others or hasattr(data, "_uncensor") or None not in fixed:
            return super().fit(data, *args, **kwds)
        mu, sigma, lmbda = (1.0 if value is None else value for value in fixed)
        self._require_valid(mu, sigma, lmbda, scale)
        y = (np.asarray(data, dtype=float).ravel() - loc) / scale
        if (bad := np.flatnonzero(~_FAMILY.family.contains(y))).size:
            raise ValueError(
                f"transnorm needs finite data above loc = {loc:g}, but {bad.size} values are not, "
                f"the first at position {bad[0]}. Drop them, or lower floc."
            )
        return (*_maximum_likelihood(y, *fixed), loc, scale)


class _Frozen(type(stats.norm())):  # type: ignore[misc]
    def mode(self) -> Array:
        """Give the point of highest density."""
        return self.dist.mode(*self.args, **self.kwds)

    def hazard(self, x: ArrayLike) -> Array:
        """Give the hazard rate at `x`."""
        return self.dist.hazard(x, *self.args, **self.kwds)


@quiet
def _maximum_likelihood(
    y: Array, mu: float | None, sigma: float | None, lmbda: float | None
) -> tuple[float, float, float]:
    """The shapes, of which those that are None are estimated."""
    if len(y) < 2 or y.min() == y.max():
        raise ValueError("transnorm.fit needs at least two different values. Give it more data.")

    def given(power: float) -> tuple[float, float, float]:
        h = _FAMILY.forward(y, power)
        center = h.mean() if mu is None else mu
        spread = np.sqrt(np.mean((h - center) ** 2)) if sigma is None else sigma
        return float(center), float(spread), float(power)

    def loss(theta: float) -> float:
        value = -transnorm._logpdf(y, *given(np.sqrt(theta))).sum()
        return value if np.isfinite(value) else 1e300

    if lmbda is not None:
        return given(lmbda)
    # In λ², since the likelihood is flat in λ at 0.
    grid = np.append(0.0, np.geomspace(1e-3, DualPower.lambda_bounds[1], 40)) ** 2
    best = int(np.argmin([loss(theta) for theta in grid]))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = optimize.minimize_scalar(
        loss, bounds=bounds, method="bounded", options={"xatol": 1e-12}
    )
    return given(np.sqrt(min(grid[best], refined.x, key=loss)))


@quiet
def _mode(mu: float, sigma: float, lmbda: float) -> float:
    def rise(u: Any) -> Any:
        """The slope of the log-density in u = log y."""
        gap = scaled(np.sinh, u, lmbda) - mu
        return lmbda * np.tanh(lmbda * u) - 1 - gap * np.cosh(lmbda * u) / sigma**2

    # The slope can vanish only where |h - μ| ≤ σ²(1 + λ).
    radius = 1.01 * sigma**2 * (1 + lmbda) + 1e-9 * (1 + abs(mu))
    low, high = scaled(np.arcsinh, np.array([mu - radius, mu + radius]), lmbda)
    grid = np.linspace(low, high, 4001)
    slopes = rise(grid)
    falls = np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0))
    peaks = np.exp([optimize.brentq(rise, grid[i], grid[i + 1], xtol=1e-14) for i in falls])
    return float(peaks[np.argmax(transnorm._logpdf(peaks, mu, sigma, lmbda))])


def _nodes(order: int, sigma: float, lmbda: float) -> tuple[Array, Array]:
    """Normal scores and their log-masses. The trapezoid rule converges geometrically on them."""
    # The integrand turns within about 1 / λσ, and that of E yⁿ peaks up to nσ above 0.
    step = 0.15 / np.clip(lmbda * sigma, 1.0, 1e3)
    z = np.arange(-12.0, 12.0 + min(order * sigma, 80.0), step)
    return z, np.log(step) - (z * z + LOG_2PI) / 2


@quiet
def _moment(order: int, mu: float, sigma: float, lmbda: float) -> float:
    """E yⁿ."""
    z, log_masses = _nodes(order, sigma, lmbda)
    return float(
        np.exp(special.logsumexp(order * scaled(np.arcsinh, mu + sigma * z, lmbda) + log_masses))
    )


@quiet
def _central_moments(mu: float, sigma: float, lmbda: float) -> tuple[float, ...]:
    """The mean, variance, skewness and kurtosis. From raw moments they would cancel."""
    z, log_masses = _nodes(4, sigma, lmbda)
    # log(y / median), as the difference of two arcsinh in a form that keeps a small σ's digits.
    a = mu + sigma * z
    b = np.array(mu)
    root_a = np.hypot(1, lmbda * a)
    root_b = np.hypot(1, lmbda * b)
    gap = np.where(
        a * b > 0, sigma * z * (a + b) / (a * root_b + b * root_a), a * root_b - b * root_a
    )
    log_ratios = scaled(np.arcsinh, gap, lmbda)
    log_mean = special.logsumexp(log_ratios + log_masses)
    if np.abs(log_ratios).max() < 1:
        log_mean = np.log1p(np.exp(log_masses) @ np.expm1(log_ratios))
    log_ratios -= log_mean
    # log |y / mean - 1|, and the sign of that deviation.
    log_deviations = np.maximum(log_ratios, 0) + np.log(-np.expm1(-np.abs(log_ratios)))
    signs = np.sign(log_ratios)
    log_variance = special.logsumexp(2 * log_deviations + log_masses)
    skew, kurtosis = (
        signs**k @ np.exp(k * (log_deviations - log_variance / 2) + log_masses) for k in (3, 4)
    )
    log_mean += scaled(np.arcsinh, b, lmbda)
    return np.exp(log_mean), np.exp(log_variance + 2 * log_mean), skew, kurtosis - 3


transnorm = _TransNormal(a=0.0, name="transnorm", shapes=", ".join(_SHAPES))
