"""The quantile model at new rows. On the working scale it knows only its own quantile."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtr, ndtri

from ..._data.sample import Rows
from ..._utils.alerts import collected, warn
from ..._utils.numerics import Array, Level, quiet, snap
from ..._utils.parallel import Resources
from ...exceptions import ExtrapolationWarning
from ..parametric import Parametric

if TYPE_CHECKING:
    from .fit import QuantileFit

# The normal scores of the quantiles that are fitted in order to draw from the model.
_DRAWING_SCORES = np.linspace(-2.5, 2.5, 21)


class QuantileRows(Parametric):
    fit: "QuantileFit"

    def __init__(self, fit: "QuantileFit", rows: Rows, resources: Resources | None = None) -> None:
        super().__init__(fit, rows)
        self.resources = resources or Resources()

    def __getitem__(self, rows: Any) -> "QuantileRows":
        return QuantileRows(self.fit, self.rows[rows], self.resources)

    def for_quantile(self, p: float) -> "QuantileRows":
        fit = self.fit.for_quantile(p, self.resources)
        return QuantileRows(fit, self.rows, self.resources).quoting(self.new_labels)

    def quantile(self, p: Level) -> Array:
        if isinstance(p, np.ndarray):
            return self.drawn_quantile(p)
        at_level = self.for_quantile(p)
        return at_level.original(at_level.transformed_quantile(p))

    def predicted(self, p: float) -> Array:
        if self.fit.n * min(p, 1 - p) < 1 - 1e-9 and not self.fit.defect:
            warn(
                f"The {p:g}-quantile is beyond a sample of {self.fit.n:g} rows, so the fit only "
                "follows the most extreme of them.",
                ExtrapolationWarning,
                "Ask for a less extreme quantile, or use a likelihood model.",
            )
        return Parametric.predicted(self.for_quantile(p), p)

    def original(self, z: Array) -> Array:
        return snap(super().original(z), self.fit.ties)

    def transformed_quantile(self, p: Level) -> Array:
        return self.rows.basis @ self.fit.coef

    def local_gradient(self, p: Level, z: Array | None = None) -> tuple[Array, Array]:
        z = self.transformed_quantile(p)
        slope = self.theta_slope(z) if self.fit.model.lambda_free else np.zeros(len(z))
        return z, np.column_stack([np.ones(len(z)), np.zeros(len(z)), -slope])

    def covariance(self, gradient: Array, other: "QuantileRows", others: Array) -> Array:
        """The two fits' correlation is that of their sums of scores."""
        sample = self.fit.stored("A comparison of quantiles")

        def influence(fit: "QuantileFit", gradient: Array) -> Array:
            bread, scores = fit.linearised(narrow=True)
            totals = scores.totals(sample) @ (gradient @ bread).T
            totals /= 1.0 if sample.dependent else np.sqrt(sample.weights)[:, None]
            return totals / np.linalg.norm(totals, axis=0).clip(1e-300)

        correlation = (influence(self.fit, gradient) * influence(other.fit, others)).sum(axis=0)
        return correlation * np.sqrt(self.variance(gradient) * other.variance(others))

    def slopes(self, X: Array, p: float) -> Array:
        return self.fit.model.features.linear_slopes(self.fit.coef, len(X))

    @quiet
    def residuals(self, y: Array) -> Array:
        """h(y) - h(ŷ), over its standard deviation."""
        self.family.family.check_domain(y)
        residuals = self.family.forward(y, self.lmbda) - self.transformed_quantile(0.5)
        return residuals / (residuals.std() or 1.0)

    def moved_to(self, other: "QuantileRows", y: Array) -> Array:
        gap = other.transformed_quantile(0.5) - self.transformed_quantile(0.5)
        return other.original(self.family.forward(y, self.lmbda) + gap)

    @quiet
    def drawn_quantile(self, p: Level) -> Array:
        """Any quantile, from 21 fitted ones interpolated on the scale of the λ nearest 0."""
        fit, family = self.fit, self.family
        y = fit.stored("Drawing from the quantile model").y
        lmbda = family.central_lambda(fit.model.bounds)
        scores = _DRAWING_SCORES
        with collected():  # A far quantile's λ is often on a bound, which is harmless.
            table = np.sort([self.quantile(level) for level in ndtr(scores).tolist()], axis=0)
        usable = np.append(table[family.family.contains(table)], y)
        table = family.forward(np.clip(table, usable.min(), usable.max()), lmbda)
        score = np.broadcast_to(ndtri(p), len(self))
        each = np.arange(len(self))
        above = np.clip(np.searchsorted(scores, score), 1, len(scores) - 1)
        below = above - 1
        share = (score - scores[below]) / (scores[above] - scores[below])
        z = table[below, each] + share * (table[above, each] - table[below, each])
        return family.inside(family.backward(z, lmbda))
