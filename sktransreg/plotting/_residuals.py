"""Residuals against the fit, a column or the normal distribution, and the probability plot."""

from contextlib import nullcontext
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri

from .._data import checks
from .._data.cells import factorize, read_column
from .._data.columns import Columns
from .._data.inputs import read_weights
from .._data.sample import censoring_kinds
from .._data.schema import level_name
from .._data.targets import read_entry, read_target
from .._estimators.fitted import Fitted
from .._utils.alerts import collected
from .._utils.numerics import EPS, Array
from ..inspection._lineage import lineage_of
from ._base import (
    GUIDE,
    Display,
    dated,
    jittered,
    label,
    name_ticks,
    panels,
    pyplot,
    scatter,
    shown_times,
)
from ._probability import ProbabilityPlot, probability_plot

_KINDS = ("residual-vs-predicted", "qq", "worm", "probability")


def _ranges(x: Array, name: str) -> dict[str, Array]:
    """The rows in each quarter of a column's range, or in each of its commonest levels."""
    known = x == x
    values, counts = np.unique(x[known], return_counts=True)
    if x.dtype.kind in "UO" or len(values) <= 4:
        shown = values[np.sort(np.argsort(-counts, kind="stable")[:6])]
        masks = {f"{name} = {level_name(value)}": x == value for value in shown}
    else:
        quarters = (np.cumsum(counts) - counts / 2) * 4 // counts.sum()
        masks = {}
        for own in (values[quarters == k] for k in np.unique(quarters)):
            ends = [
                str(x.astype("datetime64[D]")) if x.dtype.kind == "M" else f"{x:.4g}"
                for x in own[[0, -1]]
            ]
            masks[f"{name}: {ends[0]} to {ends[1]}"] = (x >= own[0]) & (x <= own[-1])
    masks[f"{name} is missing"] = ~known
    return {title: np.flatnonzero(mask) for title, mask in masks.items() if mask.sum() > 1}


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
        self.kind = checks.choice(kind, "kind", _KINDS[:3])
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
        fitted, (values, bounds) = Fitted(estimator), read_target(y)
        model, passed = fitted.regressor, fitted.passed(X)
        residuals, weights = model.residuals(passed, y), read_weights(sample_weight, len(values))
        if model.weight_type == "sampling":  # Kish's effective size.
            weights = weights * weights.sum() / (weights @ weights)
        with collected() if kind != _KINDS[0] or feature is not None else nullcontext():
            x: Any = np.resize(model.predict(passed), len(values))
        name = "Predicted quantile"
        if feature is not None:
            columns = Columns(X)
            j = checks.column(feature, "feature", columns.names, columns.framed)
            x, name = columns.numbers(j), columns.names[j]
            if (column := read_column(columns[j])).kind in ("time", "duration"):
                x = shown_times(column)
            elif x is None or j in lineage_of(fitted, inner=True).levels:
                codes, labels = factorize(columns[j])
                x = np.array([*map(level_name, labels)])[codes]
        if kind in ("qq", "worm") and hasattr(model, "predict_cdf"):
            # Only a draw from its range gives a normal residual to a censored y, or to a zero.
            dist = fitted.distribution(X)[np.arange(len(values)) * (X is not None)]
            tied = np.column_stack([values - 1e-8 * np.abs(values) - 1e-300, values])
            low, high = dist.chances(tied if bounds is None else bounds, read_entry(y))
            drawn = low + (high - low) * np.random.default_rng(0).random(len(low))
            residuals = np.where(high > low + 1e-5, ndtri(drawn.clip(EPS, 1 - EPS)), residuals)
        used = weights > 0
        display = cls(
            x[used],
            residuals[used],
            kind=kind if kind in ("qq", "worm") else _KINDS[0],
            censoring=None if bounds is None else censoring_kinds(bounds)[used],
            weights=None if sample_weight is None else weights[used],
            name=name,
        )
        if kind == "probability":
            display.kind, display._probability = kind, probability_plot(fitted, X, y, weights)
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
        for own, (title, rows) in zip(self.axes_, self._ranges.items(), strict=True):
            self._draw_qq(own, rows, style)
            own.set_title(title, size="medium", parse_math=False)
            own.label_outer()
        return self

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        x, y, kinds = np.asarray(self.predictions), np.asarray(self.residuals), self.censoring
        self.envelope_ = None
        if self._probability is not None:
            self.scatter_, self.envelope_ = self._probability.draw(ax, style)
        elif self.kind in ("qq", "worm"):
            self._draw_qq(ax, np.arange(len(y)), style)
        else:
            ax.axhline(0, **GUIDE)
            if x.dtype.kind in "UO":
                names, codes = np.unique(x, return_inverse=True)
                name_ticks(ax.xaxis, list(names), rotation=90 * (sum(map(len, names)) > 45))
                x = jittered(codes)
            elif x.dtype.kind != "M" and np.nanmin(x) > 0 and np.nanmax(x) > 30 * np.nanmin(x):
                ax.set_xscale("log")
            self.scatter_ = scatter(ax, x, y, kinds, style, self.weights)
            dated(ax, x)
            label(ax, self.name, "Standardised residual")
        if self.kind != _KINDS[0] or kinds is not None:
            ax.legend()

    def _draw_qq(self, ax: Any, rows: Array, style: dict[str, Any]) -> None:
        """A row with a weight stands at the middle of the ranks that its copies would take."""
        y, worm = np.asarray(self.residuals), self.kind == "worm"
        order = rows[np.argsort(y[rows])]
        weights = np.ones(len(rows)) if self.weights is None else self.weights[order]
        n, ranks = weights.sum(), np.cumsum(weights) - weights / 2 + 0.5
        x = ndtri(betaincinv(ranks, n + 1 - ranks, 0.5) if n < 5000 else (ranks - 0.3) / (n + 0.4))
        shown = np.unique(np.searchsorted(x, np.linspace(x[0], x[-1], 200)).clip(max=len(x) - 1))
        limits = ndtri(betaincinv(ranks[shown], n + 1 - ranks[shown], [[0.025], [0.975]]))
        name = "95% pointwise envelope"
        self.envelope_ = ax.fill_between(
            x[shown], *(limits - worm * x[shown]), color="0.5", alpha=0.2, lw=0, label=name
        )
        ax.axline((0, 0), slope=1 - worm, **GUIDE)
        kinds = None if self.censoring is None else self.censoring[order]
        self.scatter_ = scatter(ax, x, y[order] - worm * x, kinds, style)
        label(ax, "Normal quantile", "Deviation" if worm else "Standardised residual")
