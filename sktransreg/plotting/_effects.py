"""Average effects across quantiles."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._utils.table import Table
from ..inspection import average_effects
from ._base import GUIDE, Display, label, pyplot


class EffectDisplay(Display):
    """Each column's average effect against the quantile, with its confidence band.

    Parameters
    ----------
    effects : Table
        What `average_effects` returned.

    Attributes
    ----------
    lines_, bands_ : list of matplotlib Artist
        A curve and a band for each contrast.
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
            The levels.
        features : list of int or str, default=None
            The columns. None is all of them.
        alpha : float, default=0.05
            The chance that a band misses at any one level.
        sample_weight : array-like of shape (n_samples,), default=None
            The rows' weights in the average.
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
            estimator, X, quantiles, features=features, alpha=alpha, sample_weight=sample_weight
        )
        return cls(table).plot(ax, **style)

    def plot(self, ax: Any = None, **style: Any) -> Self:
        self.axes_, count = [ax], len(set(self.effects["feature"]))
        if ax is None:
            width, height = min(count, 3), -(-count // 3)
            figure = pyplot().figure(figsize=(1 + 3.4 * width, 3.3 * height), layout="constrained")
            self.axes_ = [figure.add_subplot(height, width, i + 1) for i in range(count)]
        return super().plot(self.axes_[0], **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        table, features = self.effects, list(dict.fromkeys(self.effects["feature"]))
        shared = len(self.axes_) < len(features)
        self.lines_, self.bands_ = [], []
        for feature, contrast in dict.fromkeys(
            zip(table["feature"], table["contrast"], strict=True)
        ):
            rows = [r for r in table if (r["feature"], r["contrast"]) == (feature, contrast)]
            rows.sort(key=lambda row: row["quantile"])
            p, estimate, *band = (
                np.array([row[x] for row in rows], float)
                for x in ("quantile", "estimate", "lower", "upper")
            )
            own = ax if shared else self.axes_[features.index(feature)]
            name = f"{feature}: {contrast}" if shared else contrast
            self.lines_ += own.plot(p, estimate, **{"marker": "o", "label": name, **style})
            color = self.lines_[-1].get_color()
            self.bands_.append(own.fill_between(p, *band, color=color, alpha=0.2, lw=0))
        for own, feature in zip(self.axes_, features, strict=False):
            own.axhline(0, **GUIDE)
            own.set_title("" if shared else feature, parse_math=False)
            label(own, "Quantile", "Average effect on y")
            for text in own.legend(fontsize="small").get_texts():
                text.set_parse_math(False)
