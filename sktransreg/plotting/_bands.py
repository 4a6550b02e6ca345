"""Quantile curves with their confidence bands."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.cells import factorize
from .._data.columns import Columns
from .._data.sample import censoring_kinds
from .._data.schema import level_name
from .._data.targets import read_target
from .._estimators.fitted import Fitted
from .._utils.containers import eager
from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array
from .._utils.wrappers import pass_through
from ..inspection._lineage import columns_as_fitted
from ._base import (
    BAND,
    Display,
    dated,
    is_text,
    jittered,
    label,
    name_levels,
    plain_numbers,
    pyplot,
    scatter,
    time_grid,
)

_MOST_LEVELS = 200
# The caption names at most this many of the columns that are held fixed, in lines of this length.
_MOST_DESCRIBED = 6
_CAPTION_LENGTH = 70
# A category's quantiles stand side by side, within this share of the distance between levels.
_DODGE_WIDTH = 0.3


class QuantileBandDisplay(Display):
    """Conditional quantiles against one column, each with its pointwise confidence band.

    Parameters
    ----------
    grid : ndarray of shape (n_points,)
        Values of the column, or the names of a category's levels.
    quantiles : list of float
        The levels.
    curves : ndarray of shape (n_quantiles, n_points)
        The predicted quantiles.
    bands : ndarray of shape (n_quantiles, n_points, 2)
        Their limits.
    points : pair of ndarray, default=None
        The observed column, or each level's position in `grid`, and y.
    names : pair of str, default=("x", "y")
        The axes' labels.
    held : str, default=""
        The values at which the other columns are held.
    censoring : ndarray of shape (n_samples,), default=None
        For each point 0 if it is exact, or 1, 2 or 3 if censored on the left, the right or both.
    yscale : {"linear", "log"}, default="linear"
        The scale of y's axis.

    Attributes
    ----------
    lines_, bands_ : list of matplotlib Artist
        A curve and a band for each quantile.
    scatter_ : matplotlib Artist or None
        The observations.
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.plotting import QuantileBandDisplay
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> QuantileBandDisplay.from_estimator(TransformedRegressor().fit(X, y), X, y).bands.shape
    (3, 100, 2)
    """

    def __init__(
        self,
        grid: Array,
        *,
        quantiles: Sequence[float],
        curves: Array,
        bands: Array,
        points: tuple[Array, Array] | None = None,
        names: tuple[str, str] = ("x", "y"),
        held: str = "",
        censoring: Array | None = None,
        yscale: str = "linear",
    ) -> None:
        self.yscale = checks.choice(yscale, "yscale", ("linear", "log"))
        self.grid, self.quantiles, self.curves, self.bands = grid, quantiles, curves, bands
        self.points, self.names, self.held, self.censoring = points, names, held, censoring

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike | None = None,
        *,
        feature: int | str = 0,
        quantiles: ArrayLike = (0.1, 0.5, 0.9),
        alpha: float = 0.05,
        method: str = "auto",
        grid_resolution: int = 100,
        yscale: str = "linear",
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw a fitted regressor's quantiles over the range of one column.

        Every other column is held at its median, or at its commonest value if it is not numeric.
        So make squares and other derived columns inside a pipeline.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor of this package, alone or wrapped.
        X : array-like
            Rows as `estimator` takes them.
        y : array-like of shape (n_samples,), default=None
            The target, exact or censored, to be shown as points. Each is moved to where it would
            be with the other columns at their held values.
        feature : int or str, default=0
            The column that varies: a number or a category.
        quantiles : array-like, default=(0.1, 0.5, 0.9)
            The levels.
        alpha : float, default=0.05
            The chance that a band misses the true quantile at any one point.
        method : str, default="auto"
            As in `predict_interval`.
        grid_resolution : int, default=100
            The points along each curve.
        yscale : {"linear", "log"}, default="linear"
            The scale of y's axis.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to `Axes.plot`.

        Returns
        -------
        QuantileBandDisplay
            The display.
        """
        pyplot()
        levels = checks.probabilities(quantiles, "quantiles")
        n_points = checks.integer(grid_resolution, "grid_resolution", 2, 100_000)
        X = eager(X)
        columns, lineage = columns_as_fitted(Fitted(estimator), X)
        j = checks.column(feature, "feature", columns.names, columns.framed)
        grid, grid_cells, observed = _grid(columns, j, j in lineage.levels, n_points)
        n_cells = len(grid) * len(columns.labels)
        remedy = "Lower grid_resolution."
        require_within(n_cells, MAX_DENSE_CELLS, "Grid points times columns", remedy)
        typical = columns.typical(len(grid))
        model, rows = pass_through(estimator, typical.replaced(j, grid_cells))

        others = [i for i in range(len(columns.labels)) if i != j]
        points, kinds = None, None
        if y is not None:
            values, bounds = read_target(y, columns.length)
            kinds = None if bounds is None else censoring_kinds(bounds)
            if others:
                X_held = columns.typical(columns.length).replaced(j, columns[j])
                _, passed = pass_through(estimator, X)
                _, passed_held = pass_through(estimator, X_held)
                values = model.adjust(passed, values, passed_held)
            points = (observed, values)
        return cls(
            grid,
            quantiles=levels,
            curves=np.array([model.predict(rows, quantile=p) for p in levels]),
            bands=np.array([model.predict_interval(rows, p, alpha, method) for p in levels]),
            points=points,
            names=(columns.names[j], str(getattr(y, "name", None) or "y")),
            held=_described(typical, columns.names, others),
            censoring=kinds,
            yscale=yscale,
        ).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        """Draw the points, the caption, the curves and the bands, and label the axes."""
        self.scatter_ = None
        is_log = self.yscale == "log"
        if is_log and not self._is_positive():
            raise ValueError("yscale='log' would hide the values of 0 or less. Use 'linear'.")
        ax.set_yscale(self.yscale)
        if self.points is not None:
            x, y = self.points
            if is_text(self.grid):
                x = jittered(x)
            self.scatter_ = scatter(ax, x, y, self.censoring, {"c": "0.4"})
        if self.held:
            self._draw_caption(ax)
        self._draw_curves(ax, style)
        self._draw_bands(ax)

        if is_log:
            plain_numbers(ax.yaxis)
        if is_text(self.grid):
            name_levels(ax, self.grid)
        dated(ax, self.grid)
        label(ax, *self.names)
        ax.legend()

    def _is_positive(self) -> bool:
        """Whether all the curves and points lie above 0."""
        lowest = np.min(self.curves)
        if self.points is not None:
            _, y = self.points
            lowest = min(lowest, min(y))
        return lowest > 0

    def _draw_caption(self, ax: Any) -> None:
        adjusted = "" if self.points is None else ". Points are adjusted to these"
        caption = textwrap.fill(f"Held fixed: {self.held}{adjusted}.", _CAPTION_LENGTH)
        below = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "va": "top"}
        ax.annotate(
            caption, (0.5, 0), (0, -4), ha="center", size="small", parse_math=False, **below
        )

    def _draw_curves(self, ax: Any, style: dict[str, Any]) -> None:
        """A line for each quantile, or for a category a point at each level."""
        self.lines_: list[Any] = []
        n_curves = len(self.quantiles)
        for i, (p, curve) in enumerate(zip(self.quantiles, self.curves, strict=True)):
            x = self.grid
            options = {"label": f"{p:g}-quantile"}
            if is_text(self.grid):
                dodge = _DODGE_WIDTH * (i - (n_curves - 1) / 2) / n_curves
                x = np.arange(len(self.grid)) + dodge
                options |= {"marker": "o", "linestyle": ""}
            self.lines_ += ax.plot(x, curve, **{**options, **style})

    def _draw_bands(self, ax: Any) -> None:
        """The bands may widen the axis by half at each end, so an infinite one sets no scale."""
        bottom, top = ax.get_ylim()
        if self.yscale == "log":
            factor = np.sqrt(top / bottom)
            bands = np.clip(self.bands, bottom / factor, top * factor)
        else:
            margin = (top - bottom) / 2
            bands = np.clip(self.bands, bottom - margin, top + margin)

        self.bands_ = []
        for line, band in zip(self.lines_, bands, strict=True):
            x = line.get_xdata()
            if is_text(self.grid):
                artist = ax.vlines(x, *band.T, color=line.get_color())
            else:
                artist = ax.fill_between(x, *band.T, color=line.get_color(), **BAND)
            self.bands_.append(artist)
        ax.set_ylim(min(bottom, bands.min()), max(top, bands.max()))


def _grid(columns: Columns, j: int, categorical: bool, n_points: int) -> tuple[Array, Any, Array]:
    """Column j's grid as it is shown, that grid as cells of X, and each row's place on the axis."""
    column = columns.read(j)
    if column.kind in ("time", "duration"):
        grid, times, cells = time_grid(columns, j, n_points)
        return grid, cells, times

    numbers = None if categorical else columns.numbers(j)
    if numbers is not None:
        grid = np.linspace(np.nanmin(numbers), np.nanmax(numbers), n_points)
        return grid, grid, numbers

    codes, labels = factorize(columns[j])
    require_within(len(labels), _MOST_LEVELS, "The number of levels", "Pool rare ones.")
    names = np.array([level_name(level) for level in labels])
    _, first_rows = np.unique(codes, return_index=True)
    return names, columns.cells(j, first_rows.tolist()), codes


def _described(typical: Columns, names: Sequence[str], held: list[int]) -> str:
    """The typical values of the `held` columns, in words."""
    phrases = []
    for j in held[:_MOST_DESCRIBED]:
        _, values = factorize(typical[j])
        phrases.append(f"{names[j]} = {_short(values[0])}")
    if len(held) > _MOST_DESCRIBED:
        phrases.append(f"{len(held) - _MOST_DESCRIBED} more at typical values")
    return ", ".join(phrases)


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
