"""Effects, estimates and comparisons, with their confidence intervals."""

from __future__ import annotations

import textwrap
from math import ceil
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._data import checks
from .._estimators.fitted import Fitted
from .._utils.limits import require_within
from .._utils.numerics import Array
from .._utils.table import Table
from ..inspection import average_effects
from ._base import BAND, GUIDE, Display, label, legend, name_ticks, pyplot
from ._curves import Curves, at_label, estimate_label, varying_columns

_MOST_SERIES = 500
# A curve marks its points if it has fewer than this.
_MANY_POINTS = 15
# An infinite limit is drawn at this multiple of the largest finite figure, so it leaves the axes.
# Their range is then that of the finite figures, with this share of it as a margin.
_OFF_THE_AXES = 1e3
_MARGIN = 0.1

# Sizes in inches, and the characters in a line of the label, for panels of curves,
_PANELS_ACROSS = 3
_PANEL_WIDTH, _PANEL_HEIGHT = 3.4, 3.3
_PANEL_LABEL_LENGTH = 36
# and for a forest plot.
_FOREST_WIDTH, _FOREST_MARGIN, _BAR_HEIGHT = 6.4, 1.2, 0.32
_FOREST_LABEL_LENGTH = 60
# The room above the first bar and below the last, in rows.
_END_ROOM = 0.6


class _Series(NamedTuple):
    """The figures of one contrast in one group, in the order of `at`: a curve, or a single bar."""

    feature: str
    name: str
    at: Array
    estimates: Array
    # The lower and the upper limits, of shape (2, n_points).
    limits: Array

    @property
    def full_name(self) -> str:
        return ": ".join(filter(None, (self.feature, self.name)))


class EffectDisplay(Display):
    """Effects, estimates or comparisons, with their confidence intervals.

    With several values of `at` they are curves against it, and otherwise a forest plot. A table
    from `varying` gives curves against a number, points for levels, or for two numbers a map of the
    estimates beside one of the intervals' widths.

    Parameters
    ----------
    effects : Table
        What `average_effects`, `estimate` or `compare` returned.

    Attributes
    ----------
    lines_, bands_ : list of matplotlib Artist
        A curve or a point, and a band or a bar, for each contrast and group.
    axes_ : list of matplotlib Axes
        One for each feature or panel, or else the one that was given.
    ax_ : matplotlib Axes
        The first of them.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.plotting import EffectDisplay
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> len(EffectDisplay.from_estimator(TransformedRegressor().fit(X, y), X).effects)
    5
    """

    def __init__(self, effects: Table) -> None:
        if not {"estimate", "lower", "upper"} <= set(getattr(effects, "columns", ())):
            raise ValueError("effects must be a table from average_effects, estimate or compare.")
        self.effects = effects

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        quantiles: ArrayLike = (0.1, 0.25, 0.5, 0.75, 0.9),
        *,
        features: Any = None,
        alpha: float = 0.05,
        sample_weight: ArrayLike | None = None,
        what: str | None = None,
        at: float | ArrayLike | None = None,
        scale: str = "difference",
        by: Any = None,
        method: str = "auto",
        population: bool | str = "auto",
        simultaneous: bool = False,
        cause: Any = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Compute a fitted regressor's average effects, and draw them.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor of this package, alone or wrapped.
        X : array-like
            The rows to average over, as `estimator` takes them.
        quantiles : array-like, default=(0.1, 0.25, 0.5, 0.75, 0.9)
            The levels, for the effects on quantiles when `at` is None.
        features : list of int or str, default=None
            The columns. None is all of them.
        alpha : float, default=0.05
            The chance that a band misses at any one level.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights in the average.
        what, at, scale, by, method, population, simultaneous, cause : optional
            As in `average_effects`.
        ax : matplotlib Axes, default=None
            Where to draw them all. None makes a figure with a panel for each feature.
        **style : dict
            Passed to `Axes.plot`.

        Returns
        -------
        EffectDisplay
            The display.
        """
        pyplot()
        is_mean = what is None and Fitted(estimator).predicts_mean
        if at is None and what in (None, "quantile", "marginal-quantile") and not is_mean:
            at = checks.probabilities(quantiles, "quantile")
        table = average_effects(
            estimator,
            X,
            features=features,
            alpha=alpha,
            sample_weight=sample_weight,
            what=what,
            at=at,
            scale=scale,
            by=by,
            method=method,
            population=population,
            simultaneous=simultaneous,
            cause=cause,
        )
        return cls(table).plot(ax, **style)

    def _series(self) -> list[_Series]:
        """Gather the table's rows by their feature, contrast and group."""
        table = self.effects
        at_header = "quantile" if "quantile" in table.columns else "at"
        n_points = len(set(table[at_header]))
        rows_by_key: dict[tuple[str, str], list[Any]] = {}
        for i, row in enumerate(table):
            name = ", ".join(str(row[header]) for header in ("contrast", "by") if header in row)
            if not name and len(table) > n_points:
                name = f"Row {i // n_points}"
            figures = [row[header] for header in (at_header, "estimate", "lower", "upper")]
            rows_by_key.setdefault((row.get("feature", ""), name), []).append(figures)
        what = "The number of curves or bars"
        require_within(len(rows_by_key), _MOST_SERIES, what, "Ask for fewer.")

        all_series = []
        for (feature, name), rows in rows_by_key.items():
            at, estimates, lower, upper = np.array(rows, float).T
            order = np.argsort(at)
            limits = np.array([lower[order], upper[order]])
            all_series.append(_Series(feature, name, at[order], estimates[order], limits))
        return all_series

    def plot(self, ax: Any = None, **style: Any) -> Self:
        if ax is not None:
            self.axes_ = [ax]
        elif varying_columns(self.effects):
            self.axes_ = Curves(self.effects).new_axes()
        else:
            self.axes_ = _new_axes(self._series())
        return super().plot(self.axes_[0], **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        self.lines_: list[Any] = []
        self.bands_: list[Any] = []
        if varying_columns(self.effects):
            curves = Curves(self.effects)
            curves.draw(self.axes_, style)
            self.lines_, self.bands_ = curves.lines, curves.bands
            return
        all_series = self._series()
        if _is_forest(all_series):
            self._draw_forest(ax, all_series, style)
        else:
            self._draw_curves(ax, all_series, style)

    def _draw_forest(self, ax: Any, all_series: list[_Series], style: dict[str, Any]) -> None:
        """A point and a horizontal bar for each series, from the top down."""
        finite = _finite_figures(all_series)
        for row, series in enumerate(all_series):
            options = {"marker": "o", "color": "C0", "label": series.full_name, **style}
            (point,) = ax.plot(series.estimates, [row], **options)
            self.lines_.append(point)
            lower, upper = _drawable(series.limits, finite)
            self.bands_.append(ax.hlines(row, lower, upper, color=point.get_color()))
            if np.isinf(series.limits).any():
                ax.set_xlim(*_padded_range(finite))

        name_ticks(ax.yaxis, [series.full_name for series in all_series])
        last_row = len(all_series) - 1
        ax.set_ylim(last_row + _END_ROOM, -_END_ROOM)
        label(ax, textwrap.fill(self.effects.title, _FOREST_LABEL_LENGTH), "")
        if self.effects.no_effect is not None:
            ax.axvline(self.effects.no_effect, **GUIDE)

    def _draw_curves(self, ax: Any, all_series: list[_Series], style: dict[str, Any]) -> None:
        """A curve and a band for each series, in its feature's panel if there are enough."""
        features = _features(all_series)
        share_axes = len(self.axes_) < len(features)
        finite = _finite_figures(all_series)
        for series in all_series:
            panel = ax if share_axes else self.axes_[features.index(series.feature)]
            name = series.full_name if share_axes else series.name
            marker = "o" if len(series.at) < _MANY_POINTS else ""
            options = {"marker": marker, "label": name, **style}
            (line,) = panel.plot(series.at, series.estimates, **options)
            self.lines_.append(line)
            lower, upper = _drawable(series.limits, finite)
            band = panel.fill_between(series.at, lower, upper, color=line.get_color(), **BAND)
            self.bands_.append(band)
            if np.isinf(series.limits).any():
                panel.set_ylim(*_padded_range(finite))

        x_label = at_label(self.effects)
        y_label = textwrap.fill(estimate_label(self.effects), _PANEL_LABEL_LENGTH)
        named_lines = [line for line, x in zip(self.lines_, all_series, strict=True) if x.full_name]
        for panel, feature in zip(self.axes_, features, strict=False):
            if self.effects.no_effect is not None:
                panel.axhline(self.effects.no_effect, **GUIDE)
            panel.set_title("" if share_axes else feature, parse_math=False)
            label(panel, x_label, y_label)
            panel_lines = [line for line in named_lines if line.axes is panel]
            if panel_lines:
                legend(panel, panel_lines, fontsize="small")


def _is_forest(all_series: list[_Series]) -> bool:
    return len(all_series[0].at) == 1


def _features(all_series: list[_Series]) -> list[str]:
    return list(dict.fromkeys(series.feature for series in all_series))


def _new_axes(all_series: list[_Series]) -> list[Any]:
    """A new figure's axes: one for a forest plot, or else one for each feature."""
    if _is_forest(all_series):
        size = _FOREST_WIDTH, _FOREST_MARGIN + _BAR_HEIGHT * len(all_series)
        return [pyplot().figure(figsize=size, layout="constrained").add_subplot()]
    n_panels = len(_features(all_series))
    n_columns = min(n_panels, _PANELS_ACROSS)
    n_rows = ceil(n_panels / _PANELS_ACROSS)
    width = 1 + _PANEL_WIDTH * n_columns
    if n_panels == 1:  # A single panel gets an inch more.
        width += 1
    figure = pyplot().figure(figsize=(width, _PANEL_HEIGHT * n_rows), layout="constrained")
    return [figure.add_subplot(n_rows, n_columns, i + 1) for i in range(n_panels)]


def _finite_figures(all_series: list[_Series]) -> Array:
    """All the estimates and limits that are finite."""
    figures = np.hstack([np.append(series.estimates, series.limits) for series in all_series])
    return figures[np.isfinite(figures)]


def _drawable(limits: Array, finite: Array) -> Array:
    """The limits, with any infinite one moved to a number that is far outside the axes."""
    far = _OFF_THE_AXES * np.abs(finite).max(initial=1.0)
    return np.clip(limits, -far, far)


def _padded_range(values: Array) -> tuple[float, float]:
    margin = _MARGIN * np.ptp(values)
    return values.min() - margin, values.max() + margin
