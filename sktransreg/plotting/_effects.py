"""Effects, estimates and comparisons, with their confidence intervals."""

import textwrap
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._utils.limits import require_within
from .._utils.numerics import Array
from .._utils.table import Table
from ..inspection import average_effects
from ._base import GUIDE, Display, label, legend, name_ticks, pyplot

_MOST = 500


class EffectDisplay(Display):
    """Effects, estimates or comparisons, with their confidence intervals.

    With several values of `at` they are curves against it, and otherwise a forest plot.

    Parameters
    ----------
    effects : Table
        What `average_effects`, `estimate` or `compare` returned.

    Attributes
    ----------
    lines_, bands_ : list of matplotlib Artist
        A curve or a point, and a band or a bar, for each contrast and group.
    axes_ : list of matplotlib Axes
        One for each feature, or else the one that was given.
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
        what: str = "quantile",
        at: float | ArrayLike | None = None,
        scale: str = "difference",
        by: Any = None,
        method: str = "auto",
        population: bool | str = "auto",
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
        what, at, scale, by, method, population : optional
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
        table = average_effects(
            estimator,
            X,
            quantiles if what == "quantile" and at is None else None,
            features=features,
            alpha=alpha,
            sample_weight=sample_weight,
            what=what,
            at=at,
            scale=scale,
            by=by,
            method=method,
            population=population,
        )
        return cls(table).plot(ax, **style)

    def _series(self) -> dict[tuple[str, str], Array]:
        """By feature and label: `at`, the estimate and its limits, in the order of `at`."""
        table, found = self.effects, dict[tuple[str, str], list[Any]]()
        at = "quantile" if "quantile" in table.columns else "at"
        count = len(set(table[at]))
        for i, row in enumerate(table):
            parts = [str(row[name]) for name in ("contrast", "by") if name in row]
            name = ", ".join(parts) or (f"Row {i // count}" if len(table) > count else "")
            figures = [row[x] for x in (at, "estimate", "lower", "upper")]
            found.setdefault((row.get("feature", ""), name), []).append(figures)
        require_within(len(found), _MOST, "The number of curves or bars", "Ask for fewer.")
        arrays = {key: np.array(rows, float) for key, rows in found.items()}
        return {key: own[np.argsort(own[:, 0])].T for key, own in arrays.items()}

    def plot(self, ax: Any = None, **style: Any) -> Self:
        series, self.axes_ = self._series(), [ax]
        if ax is None:
            count = len({feature for feature, _ in series})
            width, height = min(count, 3), -(-count // 3)
            size = 1 + 3.4 * width + (count == 1), 3.3 * height
            if next(iter(series.values())).shape[1] == 1:
                count, width, height, size = 1, 1, 1, (6.4, 1.2 + 0.32 * len(series))
            figure = pyplot().figure(figsize=size, layout="constrained")
            self.axes_ = [figure.add_subplot(height, width, i + 1) for i in range(count)]
        return super().plot(self.axes_[0], **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        series, self.lines_, self.bands_ = self._series(), list[Any](), list[Any]()
        features = list(dict.fromkeys(feature for feature, _ in series))
        forest = next(iter(series.values())).shape[1] == 1
        shared = forest or len(self.axes_) < len(features)
        # An infinite limit runs off the picture.
        finite = np.hstack([own[1:][np.isfinite(own[1:])] for own in series.values()])
        far = 1e3 * np.abs(finite).max(initial=1.0)
        for i, ((feature, name), (at, estimate, *band)) in enumerate(series.items()):
            own = ax if shared else self.axes_[features.index(feature)]
            name = ": ".join(filter(None, (feature * shared, name)))
            ends = np.clip(band, -far, far)
            if forest:
                options = {"marker": "o", "color": "C0", "label": name, **style}
                self.lines_ += own.plot(estimate, [i], **options)
                self.bands_.append(own.hlines(i, *ends, color=self.lines_[-1].get_color()))
            else:
                marker = "o" if len(at) < 15 else ""
                self.lines_ += own.plot(at, estimate, **{"marker": marker, "label": name, **style})
                color = self.lines_[-1].get_color()
                self.bands_.append(own.fill_between(at, *ends, color=color, alpha=0.2, lw=0))
            if np.isinf(band).any():
                margin = 0.1 * np.ptp(finite)
                (own.set_xlim if forest else own.set_ylim)(
                    finite.min() - margin, finite.max() + margin
                )
        title, null = (
            textwrap.fill(self.effects.title, 60 if forest else 36),
            self.effects.no_effect,
        )
        if forest:
            name_ticks(ax.yaxis, [": ".join(filter(None, key)) for key in series])
            ax.set_ylim(len(series) - 0.4, -0.6)
            label(ax, title, "")
        for own, feature in zip(self.axes_, features, strict=False):
            if null is not None:
                (own.axvline if forest else own.axhline)(null, **GUIDE)
            if not forest:
                own.set_title("" if shared else feature, parse_math=False)
                label(own, "Quantile" if "quantile" in self.effects.title else "at", title)
                named = zip(self.lines_, series, strict=True)
                if lines := [line for line, key in named if line.axes is own and any(key)]:
                    legend(own, lines, fontsize="small")
