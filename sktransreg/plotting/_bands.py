"""Quantile curves with their confidence bands."""

import textwrap
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.cells import factorize, read_column
from .._data.columns import Columns
from .._data.sample import censoring_kinds
from .._data.schema import level_name
from .._data.targets import read_target
from .._estimators.fitted import Fitted
from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array
from .._utils.wrappers import pass_through
from ..inspection._lineage import lineage_of
from ._base import (
    Display,
    dated,
    jittered,
    label,
    name_ticks,
    plain_numbers,
    pyplot,
    scatter,
    time_grid,
)

_MOST_LEVELS = 200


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
        columns = Columns(X)
        j = checks.column(feature, "feature", columns.names, columns.framed)
        values: Any
        observed: Any
        column, declared = read_column(columns[j]), lineage_of(Fitted(estimator), inner=True).levels
        if column.kind in ("time", "duration"):
            grid, observed, values = time_grid(columns, j, n_points)
        elif j in declared or (observed := columns.numbers(j)) is None:
            observed, labels = factorize(columns[j])
            require_within(len(labels), _MOST_LEVELS, "The number of levels", "Pool rare ones.")
            grid, first = np.array([*map(level_name, labels)]), np.unique(observed, True)[1]
            values = columns.cells(j, first.tolist())
        else:
            values = grid = np.linspace(np.nanmin(observed), np.nanmax(observed), n_points)
        cells, remedy = len(grid) * len(columns.labels), "Lower grid_resolution."
        require_within(cells, MAX_DENSE_CELLS, "Grid points times columns", remedy)
        typical = columns.typical(len(grid))
        model, rows = pass_through(estimator, typical.replaced(j, values))
        others = [i for i in range(len(columns.labels)) if i != j]
        points, kinds = None, None
        if y is not None:
            values, bounds = read_target(y, columns.length)
            kinds = None if bounds is None else censoring_kinds(bounds)
            if others:
                held = columns.typical(columns.length).replaced(j, columns[j])
                values = model.adjust(
                    pass_through(estimator, X)[1], values, pass_through(estimator, held)[1]
                )
            points = (observed, values)
        described = [
            f"{columns.names[i]} = {_short(factorize(typical[i])[1][0])}" for i in others[:6]
        ]
        if len(others) > 6:
            described.append(f"{len(others) - 6} more at typical values")
        return cls(
            grid,
            quantiles=levels,
            curves=np.array([model.predict(rows, quantile=p) for p in levels]),
            bands=np.array([model.predict_interval(rows, p, alpha, method) for p in levels]),
            points=points,
            names=(columns.names[j], str(getattr(y, "name", None) or "y")),
            held=", ".join(described),
            censoring=kinds,
            yscale=yscale,
        ).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        categorical, log = np.asarray(self.grid).dtype.kind in "UO", self.yscale == "log"
        self.scatter_ = None
        if (
            log
            and not min(np.min(self.curves), 1 if self.points is None else min(self.points[1])) > 0
        ):
            raise ValueError("yscale='log' would hide the values of 0 or less. Use 'linear'.")
        ax.set_yscale(self.yscale)
        if self.points is not None:
            x, y = self.points
            self.scatter_ = scatter(
                ax, jittered(x) if categorical else x, y, self.censoring, {"c": "0.4"}
            )
        if self.held:
            adjusted = "" if self.points is None else ". Points are adjusted to these"
            caption = textwrap.fill(f"Held fixed: {self.held}{adjusted}.", 70)
            below = {"xycoords": ax.xaxis.label, "textcoords": "offset points", "va": "top"}
            ax.annotate(
                caption, (0.5, 0), (0, -4), ha="center", size="small", parse_math=False, **below
            )
        self.lines_, self.bands_ = [], []
        x, count = np.arange(len(self.grid)) if categorical else self.grid, len(self.quantiles)
        for i, (p, curve) in enumerate(zip(self.quantiles, self.curves, strict=True)):
            own = {"marker": "o", "linestyle": ""} if categorical else {}
            shift = categorical * 0.3 * (i - (count - 1) / 2) / count
            self.lines_ += ax.plot(
                x + shift if categorical else x,
                curve,
                **{"label": f"{p:g}-quantile", **own, **style},
            )
        # A band that runs off to infinity fills the picture, but does not set its scale.
        bottom, top = ax.get_ylim()
        margin = np.sqrt(top / bottom) if log else (top - bottom) / 2
        ends = (bottom / margin, top * margin) if log else (bottom - margin, top + margin)
        bands = np.clip(self.bands, *ends)
        for line, band in zip(self.lines_, bands, strict=True):
            draw = ax.vlines if categorical else partial(ax.fill_between, alpha=0.2, lw=0)
            self.bands_.append(draw(line.get_xdata(), *band.T, color=line.get_color()))
        ax.set_ylim(min(bottom, bands.min()), max(top, bands.max()))
        if log:
            plain_numbers(ax.yaxis)
        if categorical:
            name_ticks(ax.xaxis, list(self.grid), rotation=90 * (sum(map(len, self.grid)) > 45))
        dated(ax, self.grid)
        label(ax, *self.names)
        ax.legend()


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float | np.floating) else str(value)
