"""Residuals against the fit, a column or the normal distribution, and the probability plot."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri

from .._data import checks
from .._data.cells import factorize
from .._data.inputs import read_weights
from .._data.sample import censoring_kinds
from .._data.schema import level_name
from .._data.targets import read_entry, read_target
from .._estimators.fitted import Fitted
from .._utils.alerts import collected
from .._utils.containers import eager
from .._utils.numerics import EPS, Array
from ..inspection._lineage import columns_as_fitted
from ._base import (
    BAND,
    GUIDE,
    Display,
    dated,
    is_text,
    jittered,
    label,
    name_levels,
    panels,
    pyplot,
    scatter,
    shown_times,
)
from ._probability import ProbabilityPlot, probability_plot

_AGAINST_PREDICTED = "residual-vs-predicted"
_QQ_KINDS = ("qq", "worm")
_KINDS = (_AGAINST_PREDICTED, *_QQ_KINDS, "probability")

# A worm plot has a panel for each of this many parts of a number's range, or for at most this many
# levels of a category.
_N_RANGES = 4
_MOST_LEVELS = 6
# The horizontal axis is logarithmic if its values span a greater ratio than this.
_LOG_AXIS_RATIO = 30
# A y that has more fitted probability than this is censored, or lies on a point mass.
_LEAST_POINT_MASS = 1e-5
# The envelope is evaluated at about this many ranks, between the quantiles at these levels.
_ENVELOPE_POINTS = 200
_ENVELOPE_LEVELS = [[0.025], [0.975]]
# From this many rows on, a rank's median level is Benard's approximation (r − a) / (n + b).
_MANY_ROWS = 5000
_BENARD_A, _BENARD_B = 0.3, 0.4


def _ranges(x: Array, name: str) -> dict[str, Array]:
    """By title, the rows in each quarter of a column, or in each of its commonest levels."""
    known = x == x  # This is false for NaN and NaT, and also works for text.
    values, counts = np.unique(x[known], return_counts=True)
    if is_text(x) or len(values) <= _N_RANGES:
        commonest = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
        masks = {f"{name} = {level_name(v)}": x == v for v in values[np.sort(commonest)]}
    else:
        middle_ranks = np.cumsum(counts) - counts / 2
        quarters = middle_ranks * _N_RANGES // counts.sum()
        masks = {}
        for quarter in np.unique(quarters):
            low, high = values[quarters == quarter][[0, -1]]
            masks[f"{name}: {_short(low)} to {_short(high)}"] = (x >= low) & (x <= high)
    masks[f"{name} is missing"] = ~known
    return {title: np.flatnonzero(mask) for title, mask in masks.items() if mask.sum() > 1}


def _short(value: Any) -> str:
    """A date without its time of day, or a number to four digits."""
    return str(value.astype("datetime64[D]")) if value.dtype.kind == "M" else f"{value:.4g}"


def _feature_values(fitted: Fitted, X: Any, feature: int | str) -> tuple[Any, str]:
    """A column as it is shown, as numbers, times or the names of levels, and the column's name."""
    columns, lineage = columns_as_fitted(fitted, X)
    j = checks.column(feature, "feature", columns.names, columns.framed)
    x = columns.numbers(j)
    column = columns.read(j)
    if column.kind in ("time", "duration"):
        x = shown_times(column)
    elif x is None or j in lineage.levels:
        codes, labels = factorize(columns[j])
        x = np.array([level_name(level) for level in labels])[codes]
    return x, columns.names[j]


def _randomised(residuals: Array, fitted: Fitted, X: Any, y: Any) -> Array:
    """Randomised quantile residuals: Φ⁻¹ of a uniform draw from the levels that each y spans.

    Only these are normal for a censored y, or one on a point mass. The others stay as they are.
    """
    values, bounds = read_target(y)
    if bounds is None:
        just_below = values - 1e-8 * np.abs(values) - 1e-300
        bounds = np.column_stack([just_below, values])
    rows = np.zeros(len(values), dtype=int) if X is None else np.arange(len(values))
    low, high = fitted.distribution(X)[rows].chances(bounds, read_entry(y))
    drawn = low + (high - low) * np.random.default_rng(0).random(len(low))
    return np.where(high > low + _LEAST_POINT_MASS, ndtri(drawn.clip(EPS, 1 - EPS)), residuals)


def _median_levels(ranks: Array, n: float) -> Array:
    """The median level of each order statistic among n. That of rank r is Beta(r, n + 1 − r)."""
    if n < _MANY_ROWS:
        return betaincinv(ranks, n + 1 - ranks, 0.5)
    return (ranks - _BENARD_A) / (n + _BENARD_B)


class ResidualDisplay(Display):
    """Standardised residuals on the transformed scale.

    For a likelihood model they are Φ⁻¹ of each y's fitted probability, so they are standard normal
    if the model is right, whatever its variance function or truncation. For the quantile model
    they are h(y) - h(ŷ) over its standard deviation, and need not be normal.

    Parameters
    ----------
    predictions : ndarray of shape (n_samples,)
        The predicted quantiles, or else what the residuals are drawn against.
    residuals : ndarray of shape (n_samples,)
        The residuals.
    kind : {"residual-vs-predicted", "qq", "worm"}, default="residual-vs-predicted"
        The first shows a bend or a changing spread, the second tails that are not normal.
        The worm plot is the second, less its diagonal.
    censoring : ndarray of shape (n_samples,), default=None
        For each row 0 if it is exact, or 1, 2 or 3 if censored on the left, the right or both.
    weights : ndarray of shape (n_samples,), default=None
        How many observations each row counts as.
    name : str, default="Predicted quantile"
        What `predictions` holds.

    Attributes
    ----------
    scatter_ : matplotlib Artist
        The exact rows' points.
    envelope_ : matplotlib Artist or None
        In a QQ plot, the band that holds each point 95% of the time if the model is right. In a
        probability plot, the fitted line's confidence band.
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.plotting import ResidualDisplay
    >>> X, y = datasets.load_poisons(return_X_y=True)
    >>> model = TransformedRegressor().fit(X, y)
    >>> ResidualDisplay.from_estimator(model, X, y, kind="qq").residuals.shape
    (48,)
    """

    def __init__(
        self,
        predictions: Array,
        residuals: Array,
        *,
        kind: str = "residual-vs-predicted",
        censoring: Array | None = None,
        weights: Array | None = None,
        name: str = "Predicted quantile",
    ) -> None:
        self.predictions, self.residuals, self.censoring = predictions, residuals, censoring
        self.kind = checks.choice(kind, "kind", (_AGAINST_PREDICTED, *_QQ_KINDS))
        self.weights, self.name = weights, name

    _probability: ProbabilityPlot | None = None
    # The title and the rows of each panel, if there are several.
    _ranges: dict[str, Array] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: ArrayLike,
        *,
        kind: str = "residual-vs-predicted",
        feature: int | str | None = None,
        sample_weight: ArrayLike | None = None,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw a fitted regressor's residuals.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor of this package, alone or wrapped.
        X : array-like
            Rows as `estimator` takes them, for training or held out.
        y : array-like of shape (n_samples,)
            Their target, exact or censored.
        kind : str, default="residual-vs-predicted"
            Or "qq", "worm" for that less its diagonal, or "probability".
            "probability" draws Kaplan-Meier points on the errors' own axes, with the fitted line
            and its band, as on Weibull paper. Each y is first moved to the typical row of X.
        feature : int or str, default=None
            A column to draw the residuals against, in place of the prediction. A worm plot
            gets a panel, in `axes_`, for each quarter of its range or each of its commonest levels.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights, of the regressor's `weight_type`.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to `Axes.scatter`.

        Returns
        -------
        ResidualDisplay
            The display.
        """
        pyplot()
        if checks.choice(kind, "kind", _KINDS) in ("qq", "probability") and feature is not None:
            raise ValueError(f"kind={kind!r} takes no feature. Leave one of the two out.")
        fitted = Fitted(estimator)
        values, bounds = read_target(y)
        model = fitted.regressor
        X = eager(X)
        passed = fitted.passed(X)
        residuals = model.residuals(passed, y)
        weights = read_weights(sample_weight, len(values))
        if model.weight_type == "sampling":  # They are scaled to sum to Kish's effective size.
            weights = weights * weights.sum() / (weights @ weights)

        # The predictions' warnings concern the user only if the predictions are drawn.
        shows_predictions = kind == _AGAINST_PREDICTED and feature is None
        with nullcontext() if shows_predictions else collected():
            x: Any = np.resize(model.predict(passed), len(values))
        name = "Predicted mean" if fitted.predicts_mean else "Predicted quantile"
        if feature is not None:
            x, name = _feature_values(fitted, X, feature)
        if kind in _QQ_KINDS and hasattr(model, "predict_cdf"):
            residuals = _randomised(residuals, fitted, X, y)

        used = weights > 0
        display = cls(
            x[used],
            residuals[used],
            kind=kind if kind in _QQ_KINDS else _AGAINST_PREDICTED,
            censoring=None if bounds is None else censoring_kinds(bounds)[used],
            weights=None if sample_weight is None else weights[used],
            name=name,
        )
        if kind == "probability":
            display.kind = kind
            display._probability = probability_plot(fitted, X, y, weights)
        if kind == "worm" and feature is not None:
            display._ranges = _ranges(x[used], name)
        return display.plot(ax, **style)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the display, and set `ax_` and `figure_`.

        Parameters
        ----------
        ax : matplotlib Axes, or one for each panel, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to matplotlib for the points.

        Returns
        -------
        self : object
            The display.
        """
        if self._ranges is None:
            return super().plot(ax, **style)
        self.axes_ = panels(len(self._ranges), ax)
        self.ax_, self.figure_ = self.axes_[0], self.axes_[0].figure
        for panel, (title, rows) in zip(self.axes_, self._ranges.items(), strict=True):
            self._draw_qq(panel, rows, style)
            panel.set_title(title, size="medium", parse_math=False)
            panel.label_outer()
        return self

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        self.envelope_ = None
        if self._probability is not None:
            self.scatter_, self.envelope_ = self._probability.draw(ax, style)
        elif self.kind in _QQ_KINDS:
            self._draw_qq(ax, np.arange(len(self.residuals)), style)
        else:
            self._draw_against_predictions(ax, style)
        if self.kind != _AGAINST_PREDICTED or self.censoring is not None:
            ax.legend()

    def _draw_against_predictions(self, ax: Any, style: dict[str, Any]) -> None:
        x = np.asarray(self.predictions)
        ax.axhline(0, **GUIDE)
        if is_text(x):
            names, codes = np.unique(x, return_inverse=True)
            name_levels(ax, names)
            x = jittered(codes)
        elif x.dtype.kind != "M" and np.nanmax(x) > _LOG_AXIS_RATIO * np.nanmin(x) > 0:
            ax.set_xscale("log")
        residuals = np.asarray(self.residuals)
        self.scatter_ = scatter(ax, x, residuals, self.censoring, style, self.weights)
        dated(ax, x)
        label(ax, self.name, "Standardised residual")

    def _draw_qq(self, ax: Any, rows: Array, style: dict[str, Any]) -> None:
        """Draw some rows' sorted residuals against the medians of normal order statistics.

        A row with a weight stands at the middle of the ranks that its copies would take.
        """
        residuals = np.asarray(self.residuals)
        order = rows[np.argsort(residuals[rows])]
        weights = np.ones(len(rows)) if self.weights is None else self.weights[order]
        n = weights.sum()
        ranks = np.cumsum(weights) - weights / 2 + 0.5
        x = ndtri(_median_levels(ranks, n))
        # A worm plot subtracts the diagonal from everything.
        is_worm = self.kind == "worm"
        removed_slope = 1 if is_worm else 0

        even_x = np.linspace(x[0], x[-1], _ENVELOPE_POINTS)
        nodes = np.unique(np.searchsorted(x, even_x).clip(max=len(x) - 1))
        limits = ndtri(betaincinv(ranks[nodes], n + 1 - ranks[nodes], _ENVELOPE_LEVELS))
        lower, upper = limits - removed_slope * x[nodes]
        self.envelope_ = ax.fill_between(
            x[nodes], lower, upper, color="0.5", label="95% pointwise envelope", **BAND
        )
        ax.axline((0, 0), slope=1 - removed_slope, **GUIDE)
        kinds = None if self.censoring is None else self.censoring[order]
        self.scatter_ = scatter(ax, x, residuals[order] - removed_slope * x, kinds, style)
        label(ax, "Normal quantile", "Deviation" if is_worm else "Standardised residual")
