"""A panel for each important column, with its curve or its levels."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._data import checks
from .._data.cells import factorize
from .._data.columns import Columns
from .._data.schema import level_name
from .._estimators.fitted import Fitted
from .._utils.alerts import collected, each_warning_once
from .._utils.numerics import Array
from ..inspection import estimate
from ..inspection._lineage import columns_as_fitted
from ..inspection._question import Question
from ._base import BAND, dated, is_text, name_ticks, panels, pyplot, shown_times, time_grid

_MOST_PANELS = 9
# By default, a column that moves the prediction by less than this share of the most is left out.
_LEAST_IMPORTANCE = 0.03
_MOST_LEVELS = 15
# By default the mean is drawn, if the quantile has one value for this share of the curves' rows.
_NEARLY_EVERYWHERE = 0.95
# A number's grid has this many points, between its quantiles at these levels. But if it takes only
# a few values, those are the grid.
_GRID_POINTS = 80
_GRID_LEVELS = (0.005, 0.995)
_FEW_VALUES = 20

# A level's name is cut to this length. The names slant if together they are longer than the second.
_LONGEST_NAME = 16
_MOST_FLAT_CHARACTERS = 24
_SLANTED = {"rotation": 50, "ha": "right", "rotation_mode": "anchor", "size": "small"}
# The room before the first level and after the last, in levels.
_END_ROOM = 0.6
_BAR_OPACITY = 0.6
_FAINT = 0.3
_MOST_RUG_MARKS = 300
# As shares of the axes: the height of the rug, and how far to the right a missing value stands.
_RUG_HEIGHT = 0.02
_MISSING_PLACE = 0.96


class Panel(NamedTuple):
    """What is drawn for one column."""

    name: str
    # Values of the column, or the names of its levels.
    grid: Array
    # The quantile at each, and its limits, of shape (n_points, 2).
    curve: Array
    band: Array
    # The column's value in each row.
    rug: Array | None = None
    # The quantile and its two limits where the value is missing.
    missing: Array | None = None


class _Grid(NamedTuple):
    """The points at which a column's curve is evaluated."""

    # As they are shown, and as cells of X.
    shown: Array
    cells: Any
    # How many of the rows each point stands for.
    counts: Array
    # The column's value in each row, unless it is a category.
    rug: Array | None = None


class _Curve(NamedTuple):
    column: int
    grid: _Grid
    # The grid's rows as the regressor takes them, and its predictions there.
    rows: Any
    predictions: Array

    @property
    def importance(self) -> float:
        """The standard deviation of the curve over the rows of X."""
        return float(np.sqrt(np.cov(self.predictions, aweights=self.grid.counts + 1e-9, ddof=0)))


def _grid(columns: Columns, j: int, categorical: bool) -> _Grid:
    """The grid of column j. A number with at most two values is shown as a category."""
    column = columns.read(j)
    if column.kind in ("time", "duration"):
        times, _, cells = time_grid(columns, j, _GRID_POINTS)
        return _Grid(times, cells, np.ones(len(times)), rug=shown_times(column))

    x = None if categorical else columns.numbers(j)
    if x is None or len(np.unique(x[~np.isnan(x)])) <= 2:
        codes, labels = factorize(columns[j])
        counts = np.bincount(codes)
        _, first_rows = np.unique(codes, return_index=True)
        commonest = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
        names = np.array([level_name(labels[i]) for i in commonest])
        return _Grid(names, columns.cells(j, first_rows[commonest].tolist()), counts[commonest])

    known = x[~np.isnan(x)]
    low, high = (np.nanquantile(x, level) for level in _GRID_LEVELS)
    points = np.linspace(low, high, _GRID_POINTS)
    if np.ptp(points) == 0 or len(np.unique(x)) <= _FEW_VALUES:
        points = np.unique(known)
    counts = np.bincount(np.searchsorted(points[:-1], known), minlength=len(points))
    return _Grid(points, points, counts, rug=x)


def _most_important(curves: list[_Curve]) -> list[_Curve]:
    """The curves that move the prediction most, in falling order."""
    ranked = sorted(curves, key=lambda curve: -curve.importance)[:_MOST_PANELS]
    return [x for x in ranked if x.importance >= _LEAST_IMPORTANCE * ranked[0].importance]


def _values(question: Question, rows: Any) -> Array:
    """The answers at rows that have been through any pipeline."""
    regressor = question.fitted.regressor
    (point,) = question.points
    if question.what in ("quantile", "mean"):
        return regressor.predict(rows, quantile=point or "mean")
    return question.estimand.evaluate(Fitted(regressor).distribution(rows), point).value


def _limits(question: Question, rows: Any, alpha: float) -> Array:
    regressor = question.fitted.regressor
    (point,) = question.points
    if question.what in ("quantile", "mean"):
        return regressor.predict_interval(rows, quantile=point or "mean", alpha=alpha)
    table = estimate(regressor, rows, question.what, point, alpha=alpha)
    return np.array([table["lower"], table["upper"]], dtype=float).T


def _hides_the_mean(question: Question, curves: list[_Curve]) -> bool:
    """Whether the curves are of a quantile that sits on one value of y, such as a pile of zeros."""
    if question.what != "quantile" or not hasattr(question.fitted.regressor, "predict_mean"):
        return False
    values = np.hstack([curve.predictions for curve in curves])
    weights = np.hstack([curve.grid.counts for curve in curves])
    if np.average(values == np.median(values), weights=weights) < _NEARLY_EVERYWHERE:
        return False
    with collected():
        means = [question.fitted.regressor.predict_mean(curve.rows) for curve in curves]
    return bool(np.ptp(np.hstack(means)) > 0)


class TermDisplay:
    """How a quantile, the mean or a probability moves with each column, at typical others.

    Parameters
    ----------
    panels : list of tuple
        For each column: its name, a grid or its levels, the quantile at each, and the limits.
    name : str, default="Predicted quantile"
        The vertical axis' label.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        The panels.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sktransreg import SmoothTransformedRegressor, datasets
    >>> from sktransreg.plotting import TermDisplay
    >>> X, y = datasets.load_salinity(return_X_y=True, as_frame=True)
    >>> model = SmoothTransformedRegressor().fit(X, y)
    >>> len(TermDisplay.from_estimator(model, X, features=[0, 2]).axes_)
    2
    """

    def __init__(self, panels: Sequence[tuple], *, name: str = "Predicted quantile") -> None:
        self.panels = [Panel(*panel) for panel in panels]
        self.name = name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        features: Any = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
        what: str | None = None,
        at: float | None = None,
        **style: Any,
    ) -> Self:
        """Draw a fitted regressor's columns.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor of this package, alone or wrapped.
        X : array-like
            Rows as `estimator` takes them. They give the ranges, the rugs and the typical values.
        features : list of int or str, default=None
            The columns. None is up to nine that move the prediction most. A category shows its
            fifteen commonest levels.
        alpha : float, default=0.05
            The chance that a band misses the true quantile at any one point.
        ax : array of matplotlib Axes, default=None
            Where to draw, one for each panel. None makes a new figure.
        what : str, default=None
            As in `inspection.estimate`. None is what the regressor predicts, or the mean if that
            quantile is the same everywhere, as the median of rare claims is.
        at : float, default=None
            One level or value of y, as `what` needs.
        **style : dict
            Passed to `Axes.plot`.

        Returns
        -------
        TermDisplay
            The display.
        """
        pyplot()
        checks.probability(alpha, "alpha")
        fitted = Fitted(estimator)
        question = Question(estimator, what, at)
        if len(question.points) > 1 or not question.plain or question.is_marginal:
            raise ValueError(
                "TermDisplay draws single rows, at one value of at. For averages or several "
                "values, give EffectDisplay a table from estimate(..., varying=...)."
            )
        question.for_rows(1, None)
        columns, lineage = columns_as_fitted(fitted, X)
        typical = columns.typical(1)

        def rows_at(j: int, cells: Any, count: int) -> Any:
            """`count` typical rows with these cells in column j, as the regressor takes them."""
            held = Columns(typical.mixed(np.zeros((count, len(columns.names)), dtype=int)))
            return fitted.passed(held.replaced(j, cells))

        def curve_of(j: int) -> _Curve:
            grid = _grid(columns, j, j in lineage.levels)
            rows = rows_at(j, grid.cells, len(grid.shown))
            return _Curve(j, grid, rows, _values(question, rows))

        def panel_of(curve: _Curve) -> Panel:
            j, rug = curve.column, curve.grid.rug
            missing_rows = [] if rug is None else np.flatnonzero(rug != rug).tolist()
            missing = None
            if missing_rows:
                row = rows_at(j, columns.cells(j, missing_rows[:1]), 1)
                missing = np.append(_values(question, row), _limits(question, row, alpha))
            band = _limits(question, curve.rows, alpha)
            return Panel(columns.names[j], curve.grid.shown, curve.predictions, band, rug, missing)

        with each_warning_once("unseen", "follow-up"):
            chosen = columns.positions(features, "features")
            curves = [curve_of(j) for j in chosen]
            if what is None and at is None and _hides_the_mean(question, curves):
                question = Question(estimator, "mean", None)
                curves = [curve_of(j) for j in chosen]
            if features is None:
                curves = _most_important(curves)
            drawn = [panel_of(curve) for curve in curves]
        name = (
            question.title("Predicted").replace(" the ", " ", 1).replace("0.5-quantile", "median")
        )
        name = f"{name}, with the other columns at typical values"
        return cls(drawn, name=name).plot(ax, **style)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the display, and set `axes_` and `figure_`.

        Parameters
        ----------
        ax : array of matplotlib Axes, default=None
            Where to draw, one for each panel. None makes a new figure.
        **style : dict
            Passed to `Axes.plot`.

        Returns
        -------
        self : object
            The display.
        """
        self.axes_ = panels(len(self.panels), ax)
        self.figure_ = self.axes_[0].figure
        for panel_ax, panel in zip(self.axes_, self.panels, strict=True):
            draw = _draw_levels if is_text(panel.grid) else _draw_curve
            draw(panel_ax, panel, style)
            panel_ax.set_xlabel(panel.name, parse_math=False)
            panel_ax.grid(axis="y", alpha=_FAINT)
        if ax is None:
            # A single row of panels has room for only the label's first clause.
            is_one_row = len(self.panels) <= 3
            name = self.name.split(", with")[0] if is_one_row else self.name
            self.figure_.supylabel(name, size="medium")
        return self


def _draw_levels(ax: Any, panel: Panel, style: dict[str, Any]) -> None:
    """A point and a bar for each level of a category."""
    x = np.arange(len(panel.grid))
    options = {"marker": "o", "linestyle": "", "markersize": 4, **style}
    (line,) = ax.plot(x, panel.curve, **options)
    ax.vlines(x, *panel.band.T, color=line.get_color(), alpha=_BAR_OPACITY)
    names = [_shortened(name) for name in panel.grid]
    is_crowded = sum(map(len, names)) > _MOST_FLAT_CHARACTERS
    name_ticks(ax.xaxis, names, **(_SLANTED if is_crowded else {}))
    ax.set_xlim(-_END_ROOM, len(x) - 1 + _END_ROOM)


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…"


def _draw_curve(ax: Any, panel: Panel, style: dict[str, Any]) -> None:
    """A number's curve and band, with its rug, and any missing value at the right."""
    (line,) = ax.plot(panel.grid, panel.curve, **style)
    ax.fill_between(panel.grid, *panel.band.T, color=line.get_color(), **BAND)
    left, right = panel.grid[0], panel.grid[-1]
    if panel.rug is not None:
        marks = panel.rug[(panel.rug >= left) & (panel.rug <= right)]
        marks = marks[:: len(marks) // _MOST_RUG_MARKS + 1]
        heights = np.full(len(marks), _RUG_HEIGHT)
        ax.plot(marks, heights, "|", c="0.3", alpha=_FAINT, transform=ax.get_xaxis_transform())
    if panel.missing is not None:
        value, lower, upper = panel.missing
        place = {"transform": ax.get_yaxis_transform(), "color": "C1"}
        ax.plot([_MISSING_PLACE, _MISSING_PLACE], [lower, upper], **place)
        ax.plot(_MISSING_PLACE, value, "o", markersize=4, label="missing", **place)
        ax.legend(fontsize="small", frameon=False)
        ax.set_xlim(left, right + (right - left) / 10)
    dated(ax, panel.grid)
