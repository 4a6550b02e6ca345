"""A panel for each important column, with its curve or its levels."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._data import checks
from .._data.cells import factorize, read_column
from .._data.columns import Columns
from .._data.schema import level_name
from .._estimators.fitted import Fitted
from .._utils.alerts import each_warning_once
from .._utils.numerics import Array
from ..inspection._lineage import lineage_of
from ._base import dated, name_ticks, panels, pyplot, shown_times, time_grid

_MOST_PANELS, _MOST_LEVELS, _POINTS = 9, 15, 80


class Panel(NamedTuple):
    name: str
    # Values of the column, or the names of its levels; the quantile at each, and its limits.
    grid: Array
    curve: Array
    band: Array
    # The rows' own values, and the quantile with its limits where the value is missing.
    rug: Array | None = None
    missing: Array | None = None


def _grid(columns: Columns, j: int, categorical: bool) -> tuple[Array, Any, Array | None, Array]:
    """What to show, the same as cells of X, the rug, and the share of the rows at each point."""
    column = read_column(columns[j])
    if column.kind in ("time", "duration"):
        grid, _, cells = time_grid(columns, j, _POINTS)
        return grid, cells, shown_times(column), np.ones(len(grid))
    x = None if categorical else columns.numbers(j)
    if x is None or len(np.unique(x[~np.isnan(x)])) <= 2:
        codes, labels = factorize(columns[j])
        counts, first = np.bincount(codes), np.unique(codes, return_index=True)[1]
        shown = np.sort(np.argsort(-counts, kind="stable")[:_MOST_LEVELS])
        names = np.array([level_name(labels[i]) for i in shown])
        return names, columns.cells(j, first[shown].tolist()), None, counts[shown]
    grid = np.linspace(np.nanquantile(x, 0.005), np.nanquantile(x, 0.995), _POINTS)
    if np.ptp(grid) == 0 or len(np.unique(x)) <= _POINTS // 4:
        grid = np.unique(x[~np.isnan(x)])
    return (
        grid,
        grid,
        x,
        np.bincount(np.searchsorted(grid[:-1], x[~np.isnan(x)]), minlength=len(grid)),
    )


class TermDisplay:
    """How the predicted quantile moves with each column, with the others at typical values.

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
        self.panels, self.name = [Panel(*panel) for panel in panels], name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        features: Any = None,
        *,
        alpha: float = 0.05,
        ax: Any = None,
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
        **style : dict
            Passed to `Axes.plot`.

        Returns
        -------
        TermDisplay
            The display.
        """
        pyplot()
        checks.probability(alpha, "alpha")
        fitted, columns = Fitted(estimator), Columns(X)
        model, levels, found = fitted.regressor, lineage_of(fitted, inner=True).levels, []
        typical = columns.typical(1)

        def rows_at(j: int, cells: Any, count: int) -> Any:
            held = Columns(typical.mixed(np.zeros((count, len(columns.names)), dtype=int)))
            return fitted.passed(held.replaced(j, cells))

        with each_warning_once("unseen", "follow-up"):
            for j in columns.positions(features, "features"):
                grid, cells, rug, shares = _grid(columns, j, j in levels)
                curve = model.predict(rows := rows_at(j, cells, len(grid)))
                size = np.sqrt(np.cov(curve, aweights=shares + 1e-9, ddof=0))
                found.append((size, j, grid, curve, rows, rug))
            if features is None:
                found = sorted(found, key=lambda one: -one[0])[:_MOST_PANELS]
                found = [one for one in found if one[0] >= 0.03 * found[0][0]]
            drawn = []
            for _, j, grid, curve, rows, rug in found:
                missing = None
                if rug is not None and (gaps := np.flatnonzero(rug != rug)).size:
                    row = rows_at(j, columns.cells(j, gaps[:1].tolist()), 1)
                    missing = np.append(
                        model.predict(row), model.predict_interval(row, alpha=alpha)
                    )
                band = model.predict_interval(rows, alpha=alpha)
                drawn.append(Panel(columns.names[j], grid, curve, band, rug, missing))
        name = "median" if model.quantile == 0.5 else f"{model.quantile:g}-quantile"
        return cls(drawn, name=f"Predicted {name}, with the other columns at typical values").plot(
            ax, **style
        )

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
        for own, panel in zip(self.axes_, self.panels, strict=True):
            _draw(own, panel, style)
        if ax is None:
            self.figure_.supylabel(
                self.name if len(self.panels) > 3 else self.name.split(",")[0], size="medium"
            )
        return self


def _draw(ax: Any, panel: Panel, style: dict[str, Any]) -> None:
    name, grid, curve, band, rug, missing = panel
    if np.asarray(grid).dtype.kind in "UO":
        x, names = np.arange(len(grid)), [x if len(x) <= 16 else x[:15] + "…" for x in grid]
        (line,) = ax.plot(x, curve, **{"marker": "o", "linestyle": "", "markersize": 4, **style})
        ax.vlines(x, *band.T, color=line.get_color(), alpha=0.6)
        slanted = {"rotation": 50, "ha": "right", "rotation_mode": "anchor", "size": "small"}
        name_ticks(ax.xaxis, names, **(slanted if sum(map(len, names)) > 24 else {}))
        ax.set_xlim(-0.6, len(grid) - 0.4)
    else:
        (line,) = ax.plot(grid, curve, **style)
        ax.fill_between(grid, *band.T, color=line.get_color(), alpha=0.2, lw=0)
        if rug is not None:
            rug = rug[(rug >= grid[0]) & (rug <= grid[-1])]
            rug = rug[:: len(rug) // 300 + 1]
            ax.plot(
                rug,
                np.full(len(rug), 0.02),
                "|",
                c="0.3",
                alpha=0.3,
                transform=ax.get_xaxis_transform(),
            )
        if missing is not None:
            place = {"transform": ax.get_yaxis_transform(), "color": "C1"}
            ax.plot([0.96, 0.96], missing[1:], **place)
            ax.plot(0.96, missing[0], "o", markersize=4, label="missing", **place)
            ax.legend(fontsize="small", frameon=False)
            ax.set_xlim(grid[0], grid[-1] + (grid[-1] - grid[0]) / 10)
        dated(ax, grid)
    ax.set_xlabel(name, parse_math=False)
    ax.grid(axis="y", alpha=0.3)
