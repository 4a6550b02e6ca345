"""What the displays share."""

from abc import ABC, abstractmethod
from math import ceil
from typing import Any, Self

import numpy as np

from .._data.cells import Column, as_times
from .._data.columns import Columns
from .._data.sample import KINDS
from .._utils.numerics import Array

# The styles of a reference line, of points, and of a confidence band.
GUIDE = {"color": "0.35", "linestyle": "--", "linewidth": 1}
DOTS = {"s": 14, "alpha": 0.6, "linewidths": 0}
BAND = {"alpha": 0.2, "lw": 0}

# From this many points on, they are smaller and fainter.
_MANY_POINTS = 1000
_CROWDED_DOTS = DOTS | {"s": 5, "alpha": 0.3}
# A weight changes a point's area by a factor within this range.
_AREA_FACTORS = (0.15, 12.0)
# A censored point is hollow, so it needs this many times the area to look as large.
_HOLLOW_AREA = 1.6
_CENSORED_MARKERS = {"left": "v", "right": "^", "interval": "D"}
# A category's points are spread this far to each side of their level.
_JITTER = 0.2
# The names of a category's levels stand upright if they have more characters than this in all.
_MOST_FLAT_CHARACTERS = 45

# A logarithmic axis has evenly spaced ticks up to this many decades, then ticks at 1, 2 and 5, and
# beyond the second number only at powers of ten.
_FEW_DECADES, _MANY_DECADES = 0.8, 3
# Ticks in this range are written out in full.
_PLAIN_FROM, _PLAIN_TO = 1e-4, 1e7

_SECONDS_PER_DAY = 86_400
# A curve over dates keeps to one time of the week, if the rows have that time in this many weeks.
_LEAST_WEEKS = 12
# In inches: the width and the height of a panel, and the room for the labels that they share.
_PANEL_WIDTH, _PANEL_HEIGHT = 3.3, 2.7
_MARGIN_WIDTH, _MARGIN_HEIGHT = 0.6, 0.3


def pyplot() -> Any:
    """Import matplotlib's pyplot, or say how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "sktransreg's displays need matplotlib. Install it with `pip install matplotlib`, or "
            'with `pip install ".[plot]"` in the project\'s folder.'
        ) from error
    return pyplot


class Display(ABC):
    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the display, and set `ax_` and `figure_`.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to matplotlib for the main lines or points.

        Returns
        -------
        self : object
            The display.
        """
        if ax is None:
            _, ax = pyplot().subplots(layout="constrained")
        self.ax_ = ax
        self.figure_ = self.ax_.figure
        self._draw(self.ax_, style)
        return self

    @abstractmethod
    def _draw(self, ax: Any, style: dict[str, Any]) -> None: ...


def label(ax: Any, x: str, y: str) -> None:
    """Name the axes. A dollar sign in a column's name stays a dollar sign."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def scatter(
    ax: Any,
    x: Array,
    y: Array,
    kinds: Array | None,
    style: dict[str, Any],
    weights: Array | None = None,
) -> Any:
    """Draw points, and return the exact ones' artist. A censored one points towards the truth.

    `kinds` holds each point's position in `KINDS`. None means that all are exact.
    """
    dots = DOTS if len(x) < _MANY_POINTS else _CROWDED_DOTS
    if kinds is None:
        kinds = np.full(len(x), KINDS.index("exact"))
    areas = np.full(len(x), float(dots["s"]))
    if weights is not None:
        areas *= np.clip(weights / weights.mean(), *_AREA_FACTORS)
    for kind, marker in _CENSORED_MARKERS.items():
        rows = kinds == KINDS.index(kind)
        if rows.any():
            ax.scatter(
                x[rows],
                y[rows],
                _HOLLOW_AREA * areas[rows],
                marker=marker,
                label=f"{kind.capitalize()}-censored",
                facecolors="none",
                edgecolors="C3",
            )
    exact = kinds == KINDS.index("exact")
    return ax.scatter(x[exact], y[exact], **{**dots, "s": areas[exact], **style})


def legend(ax: Any, artists: list[Any], **options: Any) -> None:
    """The user's labels stay as they are, with any dollar sign or leading underscore."""
    shown = ax.legend(artists, ["label"] * len(artists), **options)
    for text, artist in zip(shown.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), parse_math=False)


def name_ticks(axis: Any, names: list[str], **options: Any) -> None:
    axis.set_ticks(range(len(names)), names, parse_math=False, **options)


def name_levels(ax: Any, names: Any) -> None:
    """Write a category's levels along the horizontal axis, upright if they would overlap."""
    is_crowded = sum(map(len, names)) > _MOST_FLAT_CHARACTERS
    name_ticks(ax.xaxis, list(names), rotation=90 if is_crowded else 0)


def is_text(values: Any) -> bool:
    """Whether these are the names of a category's levels, and not numbers or dates."""
    return np.asarray(values).dtype.kind in "UO"


def jittered(codes: Array) -> Array:
    return codes + np.random.default_rng(0).uniform(-_JITTER, _JITTER, len(codes))


def plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis with numbers such as 2 and 5, in place of powers of ten."""
    from matplotlib import ticker

    def text(x: float, position: int) -> str:
        return f"{x:,.10g}" if _PLAIN_FROM <= x < _PLAIN_TO else f"{x:g}"

    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    if decades > _MANY_DECADES:
        axis.set_major_locator(ticker.LogLocator(subs=(1,)))
    elif decades > _FEW_DECADES:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    else:
        axis.set_major_locator(ticker.MaxNLocator(6))
    axis.set_major_formatter(ticker.FuncFormatter(text))
    axis.set_minor_formatter(ticker.NullFormatter())


def shown_times(column: Column) -> Array:
    """Times as NumPy's own, which matplotlib labels as dates, and durations in days."""
    return as_times(column.values) if column.kind == "time" else column.values


def time_grid(columns: Columns, j: int, count: int) -> tuple[Array, Array, Any]:
    """Up to `count` evenly spread times from column j.

    Returns those times as they are shown, all the column's times, and the grid as cells of X.
    """
    column = columns.read(j)
    days, rows = np.unique(column.values, return_index=True)
    days = days[~np.isnan(days)]
    # Keep to the commonest time of the week, so that the curve does not jump with day and hour.
    time_of_week = (days * _SECONDS_PER_DAY).round() % (7 * _SECONDS_PER_DAY)
    times_of_week, counts = np.unique(time_of_week, return_counts=True)
    if column.kind == "time" and counts.max() >= _LEAST_WEEKS:
        kept = np.flatnonzero(time_of_week == times_of_week[counts.argmax()])
        days, rows = days[kept], rows[kept]
    even_days = np.linspace(days[0], days[-1], count)
    rows = rows[np.unique(np.searchsorted(days, even_days))]
    shown = shown_times(column)
    return shown[rows], shown, columns.cells(j, rows.tolist())


def dated(ax: Any, x: Any) -> None:
    """Short labels, if the horizontal axis holds dates."""
    if np.asarray(x).dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def panels(count: int, axes: Any = None, share_y: bool = True) -> Array:
    """`count` axes: those that are given, or else a new grid of axes."""
    if axes is not None:
        if np.size(axes) < count:
            raise ValueError(f"ax must hold {count} axes, one for each panel; got {np.size(axes)}.")
        return np.ravel(axes)[:count]
    n_columns = 2 if count == 4 else min(count, 3)
    n_rows = ceil(count / n_columns)
    size = (_PANEL_WIDTH * n_columns + _MARGIN_WIDTH, _PANEL_HEIGHT * n_rows + _MARGIN_HEIGHT)
    _, axes = pyplot().subplots(
        n_rows, n_columns, figsize=size, sharey=share_y, squeeze=False, layout="constrained"
    )
    for spare in axes.flat[count:]:
        spare.remove()
    return axes.ravel()[:count]
