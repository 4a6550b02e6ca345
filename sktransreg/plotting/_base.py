"""What the displays share."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from .._data.cells import Column, as_times, read_column
from .._data.columns import Columns
from .._utils.numerics import Array

GUIDE = {"color": "0.35", "linestyle": "--", "linewidth": 1}
DOTS = {"s": 14, "alpha": 0.6, "linewidths": 0}


def pyplot() -> Any:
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
        self.ax_ = pyplot().subplots(layout="constrained")[1] if ax is None else ax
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
    """Draw points, and give the exact ones' artist. A censored one points towards the truth."""
    dots = DOTS if len(x) < 1000 else DOTS | {"s": 5, "alpha": 0.3}
    kinds = np.zeros(len(x), dtype=int) if kinds is None else kinds
    sizes = np.full(len(x), float(dots["s"]))
    if weights is not None:
        sizes *= np.clip(weights / weights.mean(), 0.15, 12.0)
    marks = (("v", "Left-censored"), ("^", "Right-censored"), ("D", "Interval-censored"))
    for kind, (marker, name) in enumerate(marks, 1):
        if (own := kinds == kind).any():
            ax.scatter(
                x[own],
                y[own],
                1.6 * sizes[own],
                marker=marker,
                label=name,
                facecolors="none",
                edgecolors="C3",
            )
    return ax.scatter(x[kinds == 0], y[kinds == 0], **{**dots, "s": sizes[kinds == 0], **style})


def legend(ax: Any, artists: list[Any], **options: Any) -> None:
    """The user's labels stay as they are, with any dollar sign or leading underscore."""
    shown = ax.legend(artists, ["label"] * len(artists), **options)
    for text, artist in zip(shown.get_texts(), artists, strict=True):
        text.set(text=artist.get_label(), parse_math=False)


def name_ticks(axis: Any, names: list[str], **options: Any) -> None:
    axis.set_ticks(range(len(names)), names, parse_math=False, **options)


def jittered(codes: Array) -> Array:
    return codes + np.random.default_rng(0).uniform(-0.2, 0.2, len(codes))


def plain_numbers(axis: Any) -> None:
    """On a logarithmic axis, 2 and 5 in place of powers of ten."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    decades = np.log10(high / low)
    steps = ticker.LogLocator(subs=(1.0,) if decades > 3 else (1.0, 2.0, 5.0))
    axis.set_major_locator(steps if decades > 0.8 else ticker.MaxNLocator(6))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda x, _: f"{x:,.10g}" if 1e-4 <= x < 1e7 else f"{x:g}")
    )
    axis.set_minor_formatter(ticker.NullFormatter())


def shown_times(column: Column) -> Array:
    """Times as NumPy's own, which matplotlib labels as dates, and durations in days."""
    return as_times(column.values) if column.kind == "time" else column.values


def time_grid(columns: Columns, j: int, count: int) -> tuple[Array, Array, Any]:
    """Some of a column's times, evenly spread; all of them; and the former as cells of X."""
    column = read_column(columns[j])
    distinct, rows = np.unique(column.values, return_index=True)
    distinct = distinct[~np.isnan(distinct)]
    # At one time of the week, lest the curve jump with the day and the hour.
    phases = (distinct * 86_400).round() % (7 * 86_400)
    values, counts = np.unique(phases, return_counts=True)
    if column.kind == "time" and counts.max() >= 12:
        alike = np.flatnonzero(phases == values[counts.argmax()])
        distinct, rows = distinct[alike], rows[alike]
    rows = rows[np.unique(np.searchsorted(distinct, np.linspace(distinct[0], distinct[-1], count)))]
    shown = shown_times(column)
    return shown[rows], shown, columns.cells(j, rows.tolist())


def dated(ax: Any, x: Any) -> None:
    """Short labels, if the horizontal axis holds dates."""
    if np.asarray(x).dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def panels(count: int, axes: Any = None) -> Array:
    """So many axes: those that are given, or else a new grid of them that shares its y."""
    if axes is not None:
        if np.size(axes) < count:
            raise ValueError(f"ax must hold {count} axes, one for each panel; got {np.size(axes)}.")
        return np.ravel(axes)[:count]
    across = 2 if count == 4 else min(count, 3)
    down = -(-count // across)
    size = (3.3 * across + 0.6, 2.7 * down + 0.3)
    axes = pyplot().subplots(
        down, across, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )[1]
    for spare in axes.flat[count:]:
        spare.remove()
    return axes.ravel()[:count]
