"""Predictions and intervals of Box-Cox quantile regression."""

import warnings
from dataclasses import replace

import numpy as np
from scipy.special import ndtri
from sklearn.exceptions import ConvergenceWarning

from ..._data.features import Rows
from ..._models.quantile.fit import QuantileFit, estimate_only, fit_quantile
from ..._utils.numerics import Array, blocks, quiet, row_dot
from ..._utils.parallel import InProcess
from .request import Request, Resources, back_transform, tail_quantiles


class QuantileRows:
    """The fitted quantiles at new rows. Any but the fit's own is fitted once, and kept."""

    def __init__(self, fit: QuantileFit, rows: Rows, resources: Resources) -> None:
        self.fit, self.rows, self.resources = fit, rows, resources
        self.family, self.lmbda = fit.model.family, fit.lmbda
        self.center = rows.basis @ fit.coef

    def at_quantile(self, p: float) -> "QuantileRows":
        fit, resources, p = self.fit, self.resources, round(p, 12)
        if p == round(fit.settings.quantile, 12):
            return self

        def refit() -> QuantileFit:
            sample = fit.stored(f"Another quantile than {fit.settings.quantile:g}")
            other = fit_quantile(
                fit.model, sample, replace(fit.settings, quantile=p), resources.workers
            )
            for notice in other.notices:
                warnings.warn(f"For quantile {p:g}: {notice}", ConvergenceWarning, stacklevel=2)
            return other

        return QuantileRows(resources.once(("quantile", p), refit), self.rows, resources)

    def original(self, z: Array) -> Array:
        return self.family.backward(z, self.lmbda)

    def support(self) -> Array:
        return np.array([self.family.domain])


@quiet
def delta(at: QuantileRows, request: Request) -> Array:
    """Symmetric on the transformed scale."""
    at = at.at_quantile(request.quantile)
    at.fit.require_intervals()
    slope = at.family.derivatives(at.family.inside(at.original(at.center)), at.lmbda)[1]
    gradient = np.column_stack([at.rows.basis, -slope * at.fit.model.lambda_free])
    variance = np.maximum(row_dot(gradient @ at.fit.covariance, gradient), 0.0)
    half = -ndtri(request.tail) * np.sqrt(variance)
    return back_transform(at, at.center - half, at.center + half)


def bootstrap(at: QuantileRows, request: Request) -> Array:
    """Percentiles over resampled rows, with λ estimated again each time."""
    at, resources = at.at_quantile(request.quantile), request.resources
    fit = at.fit
    fit.require_intervals()
    fit.stored("method='bootstrap'")
    count, seed = resources.n_resamples, resources.seed
    draws = resources.once(
        ("bootstrap", fit.settings.quantile, count, seed),
        lambda: np.array(resources.workers.repeat("bootstrap", _resample, count, seed, fit)),
    )
    limits = np.empty((len(at.rows), 2))
    for part in blocks(len(limits), count, cells=1 << 20):
        quantiles = at.family.backward(draws[:, :-1] @ at.rows.basis[part].T, draws[:, -1:])
        limits[part] = tail_quantiles(quantiles, request.tail).T
    return limits


def _resample(rng: np.random.Generator, fit: QuantileFit) -> Array:
    sample = fit.stored("method='bootstrap'")
    counts = rng.multinomial(round(fit.n), sample.weights / fit.n)
    drawn = replace(sample, weights=counts.astype(float))[counts > 0]
    return estimate_only(fit, drawn, InProcess())


def fitted_quantiles(at: QuantileRows, request: Request) -> Array:
    """The two fitted quantiles, in order."""
    ends = (at.at_quantile(p) for p in (request.tail, 1 - request.tail))
    return np.sort(np.column_stack([end.original(end.center) for end in ends]), axis=1)
