"""The probability plot: a sample's own distribution, on axes that make the fitted one a line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._data.columns import Columns
from .._data.targets import read_entry, read_target
from .._estimators.fitted import Fitted
from .._inference.kaplan_meier import plotting_positions
from .._utils.alerts import each_warning_once
from .._utils.numerics import Array
from ..errors import ErrorDistribution, Normal
from ..families import BoxCox
from ..families._working import WorkingFamily
from ._base import DOTS, label, plain_numbers

_PERCENTS = np.array([1e-3, 0.01, 0.1, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.9, 99.99])


@dataclass(frozen=True)
class ProbabilityPlot:
    errors: ErrorDistribution
    # The transformation of the horizontal axis, and its λ.
    scale: tuple[WorkingFamily, float] | None
    points: tuple[Array, Array]
    levels: Array
    line: Array
    band: Array
    name: str

    def draw(self, ax: Any, style: dict[str, Any]) -> tuple[Any, Any]:
        """The artists of the points and of the band."""
        (x, shares), heights = self.points, self.errors.ppf(self.levels)
        if self.scale is not None and self.scale[0].family == BoxCox() and self.scale[1] == 0:
            ax.set_xscale("log")
        elif self.scale is not None:
            family, lmbda = self.scale
            maps = (
                lambda y: family.forward(family.inside(y), lmbda),
                lambda z: family.inside(family.backward(z, lmbda)),
            )
            ax.set_xscale("function", functions=maps)
        dots = ax.scatter(x, self.errors.ppf(shares), **{**DOTS, "label": "Observed", **style})
        ax.plot(self.line, heights, color="C1", label="Fitted")
        seen = np.append(x, self.line[np.isfinite(self.line)])
        ends = np.array([seen.min(), seen.max()])
        if self.scale is not None:  # A margin on the transformed scale may leave its range.
            z = self.scale[0].forward(ends, self.scale[1])
            wider = self.scale[0].backward(z + 0.04 * np.ptp(z) * np.array([-1, 1]), self.scale[1])
            ends = np.where(self.scale[0].family.contains(wider), wider, ends)
        limits = np.clip(self.band, *ends).T
        name = "95% confidence band"
        band = ax.fill_betweenx(heights, *limits, color="C1", alpha=0.2, lw=0, label=name)
        ax.set_xlim(*ends)
        if ends[0] > 0 and self.scale is not None and self.scale[1] < 0.4:
            plain_numbers(ax.xaxis)
        ticks = _PERCENTS[
            (100 * self.levels[0] <= _PERCENTS) & (100 * self.levels[-1] >= _PERCENTS)
        ]
        ax.set_yticks(self.errors.ppf(ticks / 100), [f"{x:g}%" for x in ticks])
        ax.grid(alpha=0.3)
        label(ax, self.name, "Probability below")
        return dots, band


def probability_plot(fitted: Fitted, X: Any, y: Any, weights: Array) -> ProbabilityPlot:
    """With columns, each y and each limit is first moved to the typical row."""
    model, (values, bounds), entry = fitted.regressor, read_target(y), read_entry(y)
    bounds, row, name = np.column_stack([values, values]) if bounds is None else bounds, None, "y"
    name = str(getattr(y, "name", None) or name)
    if X is not None:
        columns = Columns(X)
        row, passed = fitted.passed(columns.typical(1).X), fitted.passed(X)
        typical, name = (
            fitted.passed(columns.typical(columns.length).X),
            f"{name} at the typical row",
        )

        def moved(limits: Array) -> Array:
            known = np.isfinite(limits) & (limits > fitted.distribution(X).support()[:, 0])
            return np.where(
                known, model.adjust(passed, np.where(known, limits, values), typical), limits
            )

        bounds = np.column_stack([*map(moved, bounds.T)])
        entry = None if entry is None else moved(entry)
    used = weights > 0
    points = plotting_positions(bounds[used], weights[used], None if entry is None else entry[used])
    low, high = ndtri([points[1].min(initial=0.1), points[1].max(initial=0.01)])
    levels = ndtr(np.linspace(low - 0.2, high + 0.2, 25))
    with each_warning_once("tail", "infinite"):
        line = model.predict_quantiles(row, levels)[0]
        band = np.vstack([model.predict_interval(row, p) for p in levels])
    # Quantiles rise with their level, so a limit also bounds those beyond it.
    band[:, 0] = np.maximum.accumulate(band[:, 0])
    band[::-1, 1] = np.minimum.accumulate(band[::-1, 1])
    scale = None
    if hasattr(model, "family_") and model.family_.contains(np.append(line, points[0])).all():
        scale = WorkingFamily(model.family_), model.lambda_
    errors = getattr(model, "errors_", Normal())
    return ProbabilityPlot(errors, scale, points, levels, line, band, name)
