"""Residuals against the fit, or against the normal distribution."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri
from scipy.stats import probplot

from .._data import checks
from .._data.sample import censoring_kinds
from .._data.targets import read_target
from .._utils.numerics import EPS, Array
from .._utils.wrappers import pass_through
from ._base import GUIDE, Display, label, pyplot, scatter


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
    censoring : ndarray of shape (n_samples,), default=None
        For each row 0 if it is exact, or 1, 2 or 3 if censored on the left, the right or both.

    Attributes
    ----------
    scatter_ : matplotlib Artist
        The exact rows' points.
    envelope_ : matplotlib Artist or None
        In a QQ plot, the band that holds each point 95% of the time if the model is right.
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
    ) -> None:
        self.predictions, self.residuals, self.censoring = predictions, residuals, censoring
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
            Their target, exact or censored.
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
        model, X = pass_through(estimator, X)
        predictions, residuals, (_, bounds) = (
            model.predict(X),
            model.residuals(X, y),
            read_target(y),
        )
        if bounds is None:
            return cls(predictions, residuals, kind=kind).plot(ax, **style)
        if kind == "qq":  # Only a draw from its range gives a censored row a normal residual.
            low, high = (model.predict_cdf(X, ends) for ends in bounds.T)
            residuals = ndtri(np.clip(np.random.default_rng(0).uniform(low, high), EPS, 1 - EPS))
        return cls(predictions, residuals, kind=kind, censoring=censoring_kinds(bounds)).plot(
            ax, **style
        )

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        qq, x, y, kinds = self.kind == "qq", self.predictions, self.residuals, self.censoring
        self.envelope_ = None
        if qq:
            order, ranks = np.argsort(y), np.arange(1, len(y) + 1)
            x, y, kinds = (
                probplot(y, fit=False)[0],
                y[order],
                None if kinds is None else kinds[order],
            )
            shown = np.unique(
                np.searchsorted(x, np.linspace(x[0], x[-1], 200)).clip(max=len(x) - 1)
            )
            limits = ndtri(betaincinv(ranks[shown], ranks[::-1][shown], [[0.025], [0.975]]))
            name = "95% pointwise envelope"
            self.envelope_ = ax.fill_between(
                x[shown], *limits, color="0.5", alpha=0.2, lw=0, label=name
            )
            ax.axline((0, 0), slope=1, **GUIDE)
        else:
            ax.axhline(0, **GUIDE)
            if np.min(x) > 0 and np.max(x) > 30 * np.min(x):
                ax.set_xscale("log")
        self.scatter_ = scatter(ax, np.asarray(x), np.asarray(y), kinds, style)
        label(ax, "Normal quantile" if qq else "Predicted quantile", "Standardised residual")
        if qq or kinds is not None:
            ax.legend()
