"""The probability plot: a sample's own distribution, on axes that make the fitted one a line."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from .._data.targets import read_entry, read_target
from .._estimators.fitted import Fitted
from .._inference.kaplan_meier import plotting_positions
from .._utils.alerts import each_warning_once
from .._utils.numerics import Array
from ..errors import ErrorDistribution, Normal
from ..families import BoxCox
from ..families._working import WorkingFamily
from ..inspection._lineage import columns_as_fitted
from ._base import BAND, DOTS, label, plain_numbers

# The candidates for the vertical axis' ticks.
_PERCENTS = np.array([1e-3, 0.01, 0.1, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.9, 99.99])
_GRID_OPACITY = 0.3
# The horizontal axis has this share of its width as a margin at each end.
_MARGIN = 0.04
# Below this λ, the horizontal axis is near enough to logarithmic to need such ticks.
_NEARLY_LOG_LAMBDA = 0.4
# The fitted line has this many points, and goes this far beyond the sample's, in normal scores.
_LINE_POINTS = 25
_LINE_OVERHANG = 0.2
# However few points there are, the line starts below the first level and ends above the second.
_START_BELOW, _END_ABOVE = 0.1, 0.01


@dataclass(frozen=True)
class ProbabilityPlot:
    """The points, the line and the band. A level p is drawn at the errors' p-quantile."""

    errors: ErrorDistribution
    # The transformation of the horizontal axis, and its λ. None leaves the axis linear.
    scale: tuple[WorkingFamily, float] | None
    # The sample's values, and their plotting positions.
    points: tuple[Array, Array]
    # Some levels, the fitted quantile at each, and its limits, of shape (n_levels, 2).
    levels: Array
    line: Array
    band: Array
    # The horizontal axis' label.
    name: str

    def draw(self, ax: Any, style: dict[str, Any]) -> tuple[Any, Any]:
        """Draw the plot, and return the artists of the points and of the band."""
        values, positions = self.points
        heights = self.errors.ppf(self.levels)
        self._set_scale(ax)
        dot_style = {**DOTS, "label": "Observed", **style}
        dots = ax.scatter(values, self.errors.ppf(positions), **dot_style)
        ax.plot(self.line, heights, color="C1", label="Fitted")

        left, right = self._horizontal_range()
        limits = np.clip(self.band, left, right).T
        band = ax.fill_betweenx(heights, *limits, color="C1", label="95% confidence band", **BAND)
        ax.set_xlim(left, right)
        if self.scale is not None:
            _, lmbda = self.scale
            if left > 0 and lmbda < _NEARLY_LOG_LAMBDA:
                plain_numbers(ax.xaxis)

        lowest, highest = 100 * self.levels[[0, -1]]
        ticks = _PERCENTS[(lowest <= _PERCENTS) & (highest >= _PERCENTS)]
        ax.set_yticks(self.errors.ppf(ticks / 100), [f"{x:g}%" for x in ticks])
        ax.grid(alpha=_GRID_OPACITY)
        label(ax, self.name, "Probability below")
        return dots, band

    def _set_scale(self, ax: Any) -> None:
        """Space the horizontal axis by the transformation."""
        if self.scale is None:
            return
        family, lmbda = self.scale
        if family.family == BoxCox() and lmbda == 0:
            ax.set_xscale("log")
            return
        forward_and_inverse = (
            lambda y: family.forward(family.inside(y), lmbda),
            lambda z: family.inside(family.backward(z, lmbda)),
        )
        ax.set_xscale("function", functions=forward_and_inverse)

    def _horizontal_range(self) -> Array:
        """The range of the points and the line, with margins where the domain has room for them."""
        values, _ = self.points
        drawn = np.append(values, self.line[np.isfinite(self.line)])
        ends = np.array([drawn.min(), drawn.max()])
        if self.scale is None:
            return ends
        family, lmbda = self.scale
        z = family.forward(ends, lmbda)
        with_margins = family.backward(z + _MARGIN * np.ptp(z) * np.array([-1, 1]), lmbda)
        return np.where(family.family.contains(with_margins), with_margins, ends)


def probability_plot(fitted: Fitted, X: Any, y: Any, weights: Array) -> ProbabilityPlot:
    """Compute the plot. With columns, each y and each limit is first moved to the typical row."""
    model = fitted.regressor
    values, bounds = read_target(y)
    entry = read_entry(y)
    if bounds is None:
        bounds = np.column_stack([values, values])
    name = str(getattr(y, "name", None) or "y")
    typical_row = None
    if X is not None:
        columns, _ = columns_as_fitted(fitted, X)
        typical_row = fitted.passed(columns.typical(1).X)
        passed = fitted.passed(X)
        all_typical = fitted.passed(columns.typical(columns.length).X)
        name = f"{name} at the typical row"

        def at_typical_row(limits: Array) -> Array:
            lowest_possible, _ = fitted.distribution(X).support().T
            movable = np.isfinite(limits) & (limits > lowest_possible)
            moved = model.adjust(passed, np.where(movable, limits, values), all_typical)
            return np.where(movable, moved, limits)

        bounds = np.column_stack([at_typical_row(limits) for limits in bounds.T])
        entry = None if entry is None else at_typical_row(entry)

    used = weights > 0
    entry = None if entry is None else entry[used]
    steps, positions = plotting_positions(bounds[used], weights[used], entry)
    levels, line, band = _fitted_line(model, typical_row, positions)
    scale = None
    if hasattr(model, "family_") and model.family_.contains(np.append(line, steps)).all():
        scale = WorkingFamily(model.family_), model.lambda_
    errors = getattr(model, "errors_", Normal())
    return ProbabilityPlot(errors, scale, (steps, positions), levels, line, band, name)


def _fitted_line(model: Any, row: Any, positions: Array) -> tuple[Array, Array, Array]:
    """Levels that span the plotting positions, the row's quantiles at them, and their limits."""
    lowest_score = ndtri(positions.min(initial=_START_BELOW)) - _LINE_OVERHANG
    highest_score = ndtri(positions.max(initial=_END_ABOVE)) + _LINE_OVERHANG
    levels = ndtr(np.linspace(lowest_score, highest_score, _LINE_POINTS))
    with each_warning_once("tail", "infinite"):
        line = model.predict_quantiles(row, levels)[0]
        lower, upper = np.vstack([model.predict_interval(row, p) for p in levels]).T
    # Quantiles rise with their level, so a limit also bounds the quantiles beyond it.
    lower = np.maximum.accumulate(lower)
    upper = np.minimum.accumulate(upper[::-1])[::-1]
    return levels, line, np.column_stack([lower, upper])
