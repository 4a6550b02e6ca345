"""The past of some series, and their forecasts with prediction bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._data.cells import factorize
from .._data.columns import Columns
from .._data.inputs import read_vector
from .._data.schema import level_name
from .._estimators.fitted import Fitted
from .._utils.numerics import Array
from ..inspection._lineage import columns_as_fitted
from ._base import BAND, dated, panels, pyplot, shown_times

# The past that is shown is this many times as long as the forecast.
_PAST_LENGTHS = 4
_MOST_PANELS = 9


class Series(NamedTuple):
    """One panel. Each pair holds dates, and the values at them."""

    name: str
    past: tuple[Array, Array]
    median: tuple[Array, Array]
    # With shape (n_alphas, n_dates, 2).
    limits: Array
    # The values that came to be, if they are known.
    observed: Array | None = None


class ForecastDisplay:
    """A panel for each series, with its recent past, its forecast median and prediction bands.

    Parameters
    ----------
    series : list of Series
        Each panel's `name`, `past`, `median`, `limits` and any `observed` values.
    alphas : list of float
        The chance that a new y falls outside each band.
    name : str, default="y"
        The label of the vertical axes.

    Attributes
    ----------
    axes_ : ndarray of matplotlib Axes
        One for each series.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from sktransreg import SmoothTransformedRegressor
    >>> from sktransreg.plotting import ForecastDisplay
    >>> X = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=70)})
    >>> y = np.random.default_rng(0).lognormal(size=60)
    >>> model = SmoothTransformedRegressor().fit(X[:60], y)
    >>> ForecastDisplay.from_estimator(model, X[:60], y, X[60:]).series[0].limits.shape
    (2, 10, 2)
    """

    def __init__(
        self, series: Sequence[Series], *, alphas: Sequence[float], name: str = "y"
    ) -> None:
        self.series = series
        self.alphas = alphas
        self.name = name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        X_new: Any,
        y_new: ArrayLike | None = None,
        *,
        alpha: ArrayLike = (0.1, 0.5),
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the forecast of each series that `X_new` has, for up to nine of them.

        A series is a combination of the text and category columns. It has one row for each date.

        Parameters
        ----------
        estimator : estimator
            A fitted smooth model, alone or wrapped.
        X : data frame
            The past rows, with a column of dates. Other series than those of `X_new` are not shown.
        y : array-like of shape (n_samples,)
            Their values.
        X_new : data frame
            The rows to forecast.
        y_new : array-like of shape (n_new,), default=None
            The values that came to be, to be shown as points.
        alpha : float or array-like, default=(0.1, 0.5)
            The chance that a new y falls outside each band.
        ax : array of matplotlib Axes, default=None
            Where to draw, one for each series. None makes a new figure.
        **style : dict
            Passed to `Axes.plot`, for the median.

        Returns
        -------
        ForecastDisplay
            The display.
        """
        pyplot()
        alphas = checks.probabilities(np.atleast_1d(alpha), "alpha")
        fitted = Fitted(estimator)
        past, _ = columns_as_fitted(fitted, X)
        future, _ = columns_as_fitted(fitted, X_new)
        date, labels = _date_and_labels(future)
        past_names, past_dates = _names_and_dates(past, date, labels)
        names, dates = _names_and_dates(future, date, labels)
        _require_few_series(names, dates)
        values = read_vector(y, "y", past.length)
        observed = None if y_new is None else read_vector(y_new, "y_new", future.length)

        model = fitted.regressor
        rows = fitted.passed(future.X)
        medians = model.predict(rows, 0.5)
        limits = np.array([model.predict_observation_interval(rows, x) for x in alphas])
        last = past_dates[~np.isnat(past_dates)].max()
        first = last - _PAST_LENGTHS * np.abs(dates.max() - last)
        series = []
        for name in dict.fromkeys(names.tolist()):
            old = _in_order(past_dates, (past_names == name) & (past_dates >= first))
            new = _in_order(dates, names == name)
            series.append(
                Series(
                    name,
                    (past_dates[old], values[old]),
                    (dates[new], medians[new]),
                    limits[:, new],
                    None if observed is None else observed[new],
                )
            )
        name = str(getattr(y, "name", None) or "y")
        return cls(series, alphas=alphas, name=name).plot(ax, **style)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the display, and set `axes_` and `figure_`.

        Parameters
        ----------
        ax : array of matplotlib Axes, default=None
            Where to draw, one for each series. None makes a new figure.
        **style : dict
            Passed to `Axes.plot`, for the median.

        Returns
        -------
        self : object
            The display.
        """
        self.axes_ = panels(len(self.series), ax, share_y=False)
        self.figure_ = self.axes_[0].figure
        for panel_ax, series in zip(self.axes_, self.series, strict=True):
            self._draw(panel_ax, series, style)
        if ax is None:
            self.figure_.supylabel(self.name, size="medium", parse_math=False)
            handles, names = self.axes_[0].get_legend_handles_labels()
            place = {"loc": "outside lower center", "ncols": min(len(names), 2 * len(self.series))}
            self.figure_.legend(handles, names, frameon=False, fontsize="small", **place)
        return self

    def _draw(self, ax: Any, series: Series, style: dict[str, Any]) -> None:
        dates, _ = series.median
        ax.plot(*series.past, color="0.3", linewidth=1, label="Past")
        (line,) = ax.plot(*series.median, **{"label": "Median", **style})
        for alpha, limits in zip(self.alphas, series.limits, strict=True):
            # The bands overlap, and the legend's patches must darken as the picture does.
            options = {"color": line.get_color(), **BAND}
            ax.fill_between(dates, *limits.T, **options)
            depth = np.sum(np.array(self.alphas) <= alpha)
            options["alpha"] = 1 - (1 - BAND["alpha"]) ** depth
            ax.fill_between(dates[:0], [], [], label=f"{100 * (1 - alpha):g}% interval", **options)
        if series.observed is not None:
            ax.plot(dates, series.observed, ".", color="0.1", markersize=3, label="Observed")
        ax.set_title(series.name, size="medium", parse_math=False)
        dated(ax, dates)


def _date_and_labels(columns: Columns) -> tuple[str, list[str]]:
    """The names of the column of dates that reaches furthest, and of the series' columns."""
    read = {name: columns.read(j) for j, name in enumerate(columns.names)}
    dates = [name for name, column in read.items() if column.kind == "time"]
    if not dates:
        raise ValueError("X_new has no column of dates. Give it one of a date or datetime dtype.")
    date = max(dates, key=lambda name: np.nanmax(read[name].values))
    return date, [name for name, column in read.items() if column.labels]


def _names_and_dates(columns: Columns, date: str, labels: list[str]) -> tuple[Array, Array]:
    """Each row's series, by its labels joined with commas, and its date."""
    parts = []
    for j in columns.positions(labels, "The series' columns") if labels else ():
        codes, levels = factorize(columns[j])
        parts.append([level_name(levels[code]) for code in codes])
    names = [", ".join(row) for row in zip(*parts, strict=True)] or [""] * columns.length
    (j,) = columns.positions([date], "The column of dates")
    return np.array(names), shown_times(columns.read(j))


def _require_few_series(names: Array, dates: Array) -> None:
    if (count := len(set(names.tolist()))) > _MOST_PANELS:
        raise ValueError(
            f"X_new has {count} series, and at most {_MOST_PANELS} can be drawn. Give the rows of "
            "a few of them."
        )
    if len(set(zip(names.tolist(), dates.tolist(), strict=True))) < len(names):
        raise ValueError(
            "X_new has several rows for one series and date, so they make no line. Give one row "
            "for each, and a category dtype to any numbers that name the series."
        )


def _in_order(dates: Array, chosen: Array) -> Array:
    rows = np.flatnonzero(chosen)
    return rows[np.argsort(dates[rows], kind="stable")]
