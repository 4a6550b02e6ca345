"""A table from `varying`: curves with bands, points for levels, or a map of two numbers."""

import re
import textwrap
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from .._data.schema import level_name
from .._utils.limits import require_within
from .._utils.numerics import Array
from .._utils.table import Table
from ._base import BAND, dated, label, legend, name_ticks, pyplot

# The columns of a table that `varying` did not set.
_STANDARD = ("feature", "contrast", "by", "quantile", "at", "estimate", "se", "lower", "upper")
_MOST_PANELS, _MOST_CURVES = 24, 100
# Two numbers make a map if each has at least this many values. With fewer, one labels the curves.
_LEAST_MAP_VALUES = 6
# `at` is the horizontal axis, beside levels, if it has at least this many values.
_LEAST_CURVE_POINTS = 3
# A curve marks its points if it has fewer than this.
_MANY_POINTS = 15
# More curves than this have no legend, and matplotlib's colours would repeat.
_MOST_NAMED = 10
# The points of several series stand side by side, within this share of the distance between levels.
_DODGE = 0.5
# The names of levels slant if together they have more characters than this.
_MOST_FLAT_CHARACTERS = 45
_SLANTED = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
# The axes hold a limit up to so many times the curves' range, or a typical margin, from its curve.
_FARTHEST = 4
_MAP_LEVELS = 12
# The colours of a map of widths end at this quantile of them.
_WIDEST_SHOWN = 0.9
_LABEL_LENGTH = 44
# In inches: one panel alone, and each of several.
_SINGLE_SIZE, _PANEL_SIZE = (6.0, 4.0), (4.2, 3.3)
_PANELS_ACROSS = 3


class Roles(NamedTuple):
    """What each column that labels a table's rows becomes in the picture."""

    x: str
    # The vertical axis of a map. None for curves or points.
    y: str | None
    # The columns whose values tell the curves apart, and the panels.
    series: list[str]
    panels: list[str]


def varying_columns(table: Table) -> list[str]:
    """The columns that `varying` set. They stand before `at`."""
    names = list(table.columns)
    before_at = names[: names.index("at")] if "at" in names else []
    return [name for name in before_at if name not in _STANDARD]


def at_label(table: Table) -> str:
    """What the column `at` holds."""
    if "quantile" in table.title:
        return "Quantile"
    return "Time" if "hazard" in table.title or "incidence" in table.title else "t"


def estimate_label(table: Table) -> str:
    """The title as an axis' label, such as "P(y > t)" for "Average of P(y > at)"."""
    name = table.title.replace("Estimate of the ", "").replace("Estimate of ", "")
    name = re.sub(r"^Average of (the )?(?=mean|P\(|cumulative)", "", name)
    name = re.sub(r" (by|up to) at\b", "", name)
    name = re.sub(r"\bat\)", "t)", name)
    return name[0].upper() + name[1:]


def _n_values(table: Table, name: str) -> int:
    return len(set(table[name]))


def _has_levels(table: Table, name: str) -> bool:
    is_text = any(isinstance(x, str | bool | None) for x in table[name])
    return name in table.level_columns or name == "by" or is_text or _n_values(table, name) == 1


def _roles(table: Table) -> Roles:
    """The number with the most values runs along the axis, and the rest label curves and panels."""
    varying = varying_columns(table)
    labels = [x for x in (*varying, "at", "by") if x in table.columns and _n_values(table, x) > 1]
    numbers = [x for x in labels if not _has_levels(table, x)]
    if "at" in numbers and _n_values(table, "at") < _LEAST_CURVE_POINTS:
        numbers.remove("at")
    mapped = [x for x in numbers if x != "at" and _n_values(table, x) >= _LEAST_MAP_VALUES]
    if len(mapped) >= 2:
        x, y = mapped[:2]
        if x.lower().startswith("lat") or y.lower().startswith("lon"):
            x, y = y, x  # North is up.
        return Roles(x, y, [], [name for name in labels if name not in (x, y)])
    x = max(numbers or varying, key=lambda name: _n_values(table, name))
    others = [name for name in labels if name != x]
    return Roles(x, None, others[:1], others[1:])


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else level_name(value)


def _grouped(table: Table, rows: list[dict], names: list[str]) -> dict[str, list[dict]]:
    """The rows by their values of some columns, under a caption such as "sex = male"."""
    by_values: dict[tuple, list[dict]] = {}
    for row in rows:
        by_values.setdefault(tuple(row[name] for name in names), []).append(row)

    def caption(name: str, value: Any) -> str:
        shown_name = at_label(table) if name == "at" else name
        return _text(value) if name == "by" else f"{shown_name} = {_text(value)}"

    captions = [", ".join(map(caption, names, values)) for values in by_values]
    if len(set(captions)) < len(captions):  # Rounding made some the same.
        captions = [", ".join(map(str, values)) for values in by_values]
    return dict(zip(captions, by_values.values(), strict=True))


def _figures(rows: list[dict]) -> Array:
    """The estimates, the lower limits and the upper limits."""
    return np.array([[row[name] for row in rows] for name in ("estimate", "lower", "upper")], float)


class Curves:
    """Draws one table. `lines` and `bands` gather the artists."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.roles = _roles(table)
        self.panels = _grouped(table, list(table), self.roles.panels)
        require_within(len(self.panels), _MOST_PANELS, "The number of panels", "Ask for fewer.")
        self.lines: list[Any] = []
        self.bands: list[Any] = []
        self.name = textwrap.fill(estimate_label(table), _LABEL_LENGTH)

    def new_axes(self) -> list[Any]:
        """A panel for each caption. A map has a second beside it, for its uncertainty."""
        is_map = self.roles.y is not None
        count = len(self.panels) * (2 if is_map else 1)
        n_columns = 2 if is_map or count == 4 else min(count, _PANELS_ACROSS)
        n_rows = ceil(count / n_columns)
        width, height = _SINGLE_SIZE if count == 1 or is_map else _PANEL_SIZE
        size = width * n_columns, height * n_rows
        _, axes = pyplot().subplots(
            n_rows, n_columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
        )
        for spare in axes.flat[count:]:
            spare.remove()
        return list(axes.flat[:count])

    def draw(self, axes: list[Any], style: dict[str, Any]) -> None:
        if self.roles.y is not None:
            return self._draw_maps(axes, style)
        if len(axes) < len(self.panels):  # The user's one axes takes them all.
            self._draw_panel(
                axes[0], list(self.table), self.roles.series + self.roles.panels, style
            )
        else:
            for ax, (caption, rows) in zip(axes, self.panels.items(), strict=True):
                self._draw_panel(ax, rows, self.roles.series, style)
                ax.set_title(caption, parse_math=False, size="medium")
        self._leave_far_limits_out(axes)

    def _draw_panel(self, ax: Any, rows: list[dict], names: list[str], style: dict) -> None:
        all_series = _grouped(self.table, rows, names)
        require_within(len(all_series), _MOST_CURVES, "The number of curves", "Ask for fewer.")
        first_line = len(self.lines)
        for i, (caption, own_rows) in enumerate(all_series.items()):
            options = {"label": caption, **style}
            if _has_levels(self.table, self.roles.x):
                offset = _DODGE * ((i + 0.5) / len(all_series) - 0.5)
                self._draw_points(ax, own_rows, offset, options)
            else:
                self._draw_curve(ax, own_rows, options)
        x_label = at_label(self.table) if self.roles.x == "at" else self.roles.x
        is_leftmost = ax.get_subplotspec() is None or ax.get_subplotspec().is_first_col()
        label(ax, x_label, self.name if is_leftmost or len(self.panels) == 1 else "")
        ax.grid(axis="y", alpha=0.3)
        if 1 < len(all_series) <= _MOST_NAMED and not first_line:
            legend(ax, self.lines, fontsize="small", frameon=False)

    def _drawable(self, limits: Array) -> Array:
        """An infinite limit is drawn far outside the axes."""
        figures = _figures(list(self.table))
        far = 1e3 * np.abs(figures[np.isfinite(figures)]).max(initial=1.0)
        return limits.clip(-far, far)

    def _leave_far_limits_out(self, axes: list[Any]) -> None:
        """An infinite limit, or one far beyond all the others, runs off the axes."""
        figures = _figures(list(self.table))
        estimates = figures[0, np.isfinite(figures[0])]
        distances = np.abs(figures - figures[0])
        if not np.isfinite(distances[1:]).any():
            return
        typical = np.median(distances[1:][np.isfinite(distances[1:])])
        is_shown = distances <= _FARTHEST * max(np.ptp(estimates), typical)
        shown = figures[is_shown]
        if not is_shown.all() and np.ptp(shown) > 0:
            margin = np.ptp(shown) / 10
            for ax in axes:
                ax.set_ylim(shown.min() - margin, shown.max() + margin)

    def _draw_curve(self, ax: Any, rows: list[dict], options: dict[str, Any]) -> None:
        rows = sorted(rows, key=lambda row: row[self.roles.x])
        x = [row[self.roles.x] for row in rows]
        estimates, lower, upper = _figures(rows)
        marker = "o" if len(x) < _MANY_POINTS else ""
        (line,) = ax.plot(x, estimates, **{"marker": marker, "markersize": 4, **options})
        limits = self._drawable(np.array([lower, upper]))
        self.lines.append(line)
        self.bands.append(ax.fill_between(x, *limits, color=line.get_color(), **BAND))
        if hasattr(x[0], "year"):
            dated(ax, np.zeros(1, "datetime64[s]"))

    def _draw_points(self, ax: Any, rows: list[dict], offset: float, options: dict) -> None:
        levels = list(dict.fromkeys(self.table[self.roles.x]))
        x = np.array([levels.index(row[self.roles.x]) for row in rows]) + offset
        estimates, lower, upper = _figures(rows)
        (points,) = ax.plot(x, estimates, **{"marker": "o", "linestyle": "", **options})
        limits = self._drawable(np.array([lower, upper]))
        self.lines.append(points)
        self.bands.append(ax.vlines(x, *limits, color=points.get_color()))
        names = list(map(_text, levels))
        is_crowded = sum(map(len, names)) > _MOST_FLAT_CHARACTERS
        name_ticks(ax.xaxis, names, **(_SLANTED if is_crowded else {}))
        ax.set_xlim(-0.5, len(levels) - 0.5)

    def _draw_maps(self, axes: list[Any], style: dict[str, Any]) -> None:
        """The estimates, and beside them their uncertainty. All panels share their colours."""
        if len(axes) == 1 and len(self.panels) > 1:
            raise ValueError(f"This table has {len(self.panels)} maps. Leave ax out to draw them.")
        all_estimates, _, _ = _figures(list(self.table))
        width_name, all_widths = _uncertainty(list(self.table))
        finite_widths = all_widths[np.isfinite(all_widths)]
        widest = np.quantile(finite_widths, _WIDEST_SHOWN) if len(finite_widths) else 1.0
        estimate_levels = _contour_levels(all_estimates)
        width_levels = _contour_levels(np.array([0.0, widest]))
        for i, (caption, rows) in enumerate(self.panels.items()):
            estimates, _, _ = _figures(rows)
            widths = np.minimum(_uncertainty(rows)[1], np.finfo(np.float32).max)
            ax = axes[2 * i]
            options = {"levels": estimate_levels, **style}
            self.lines.append(self._draw_map(ax, rows, estimates, self.name, options))
            is_vague = self._fade(ax, rows, widths, np.ptp(estimate_levels))
            notes = [caption, "Faded where the data cannot tell" if is_vague else ""]
            ax.set_title(". ".join(filter(None, notes)), parse_math=False, size="medium")
            if len(axes) > 1:
                options = {"levels": width_levels, "cmap": "Greys", "extend": "max"}
                self.bands.append(
                    self._draw_map(axes[2 * i + 1], rows, widths, width_name, options)
                )

    def _on_grid(self, rows: list[dict], values: Array) -> tuple[Array, Array, Array]:
        """The two axes' values, and the rows' values as a matrix."""
        x, columns = np.unique([row[self.roles.x] for row in rows], return_inverse=True)
        y, lines = np.unique([row[self.roles.y] for row in rows], return_inverse=True)
        grid = np.full((len(y), len(x)), np.nan)
        grid[lines, columns] = values
        return x, y, np.ma.masked_invalid(grid)

    def _draw_map(self, ax: Any, rows: list[dict], values: Array, name: str, options: dict) -> Any:
        contours = ax.contourf(*self._on_grid(rows, values), **options)
        label(ax, self.roles.x, str(self.roles.y))
        ax.figure.colorbar(contours, ax=ax).set_label(name, parse_math=False)
        return contours

    def _fade(self, ax: Any, rows: list[dict], widths: Array, colour_range: float) -> bool:
        """Fade any part of a map where the interval is wider than its whole range of colours."""
        if not (widths > colour_range).any():
            return False
        grid = self._on_grid(rows, np.minimum(widths, 2 * colour_range))
        ax.contourf(*grid, levels=[colour_range, 3 * colour_range], colors="white", alpha=0.75)
        return True


def _uncertainty(rows: list[dict]) -> tuple[str, Array]:
    """The intervals' widths, or for one-sided limits the standard errors, with their name."""
    _, lower, upper = _figures(rows)
    if np.isfinite(upper - lower).any():
        return "Width of the interval", upper - lower
    return "Standard error", np.array([row["se"] for row in rows], float)


def _contour_levels(values: Array) -> Array:
    """Round values that span the finite ones."""
    from matplotlib.ticker import MaxNLocator

    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    return np.asarray(MaxNLocator(_MAP_LEVELS).tick_values(finite.min(), finite.max()))
