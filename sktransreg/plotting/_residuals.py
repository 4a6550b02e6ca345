"""Residuals against the fit, or against the normal distribution."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import probplot

from .._estimators import checks
from .._estimators.wrapped import reach
from .._utils.numerics import Array
from ._base import DOTS, GUIDE, Display, label, pyplot


class ResidualDisplay(Display):
    """Standardised residuals on the transformed scale.

    For a likelihood model they are Φ⁻¹ of each y's fitted probability, so they are standard normal
    if the model is right, whatever its variance function or truncation. For the quantile model
    they are h(y) - h(ŷ) over its standard deviation, and need not be normal.

    Parameters
    ----------
    predictions : ndarray of shape (n_samples,)
        The predicted quantiles.
    residuals : ndarray of shape (n_samples,)
        The residuals.
    kind : {"residual-vs-predicted", "qq"}, default="residual-vs-predicted"
        The first shows a bend or a changing spread, the second tails that are not normal.

    Attributes
    ----------
    scatter_ : matplotlib Artist
        The points.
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
        self, predictions: Array, residuals: Array, *, kind: str = "residual-vs-predicted"
    ) -> None:
        self.predictions, self.residuals = predictions, residuals
        self.kind = checks.choice(kind, "kind", ("residual-vs-predicted", "qq"))

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: ArrayLike,
        y: ArrayLike,
        *,
        kind: str = "residual-vs-predicted",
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
            Their target.
        kind : {"residual-vs-predicted", "qq"}, default="residual-vs-predicted"
            What to draw the residuals against.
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
        model, X = reach(estimator, X)
        predictions = model.predict(X)
        return cls(predictions, model.residuals(X, y), kind=kind).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        qq = self.kind == "qq"
        x, y = probplot(self.residuals, fit=False) if qq else (self.predictions, self.residuals)
        self.scatter_ = ax.scatter(x, y, **{**DOTS, **style})
        if qq:
            ax.axline((0, 0), slope=1, **GUIDE)
        else:
            ax.axhline(0, **GUIDE)
            if np.min(x) > 0 and np.max(x) > 30 * np.min(x):
                ax.set_xscale("log")
        label(ax, "Normal quantile" if qq else "Predicted quantile", "Standardised residual")
