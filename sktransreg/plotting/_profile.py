"""How well each λ fits."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._utils.numerics import Array
from .._utils.wrappers import unwrap
from ._base import GUIDE, Display, label, pyplot

_INTERVAL_SHADE = {"alpha": 0.12, "lw": 0}


class ProfileDisplay(Display):
    """The profile log-likelihood of λ, or the quantile model's loss, with λ̂ and its interval.

    Parameters
    ----------
    lambdas : ndarray of shape (n_points,)
        Values of λ.
    values : ndarray of shape (n_points,)
        The criterion at each.
    estimate : float
        λ̂.
    interval : ndarray of shape (2,), default=None
        Its interval, if it was estimated.
    cutoff : float, default=None
        The log-likelihood at which the interval ends.
    criterion : str, default="Profile log-likelihood"
        The name of `values`.

    Attributes
    ----------
    line_ : matplotlib Line2D
        The curve.
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.plotting import ProfileDisplay
    >>> model = TransformedRegressor().fit(*datasets.load_poisons(return_X_y=True))
    >>> ProfileDisplay.from_estimator(model).interval.round(2)
    array([-1.16, -0.33])
    """

    def __init__(
        self,
        lambdas: Array,
        values: Array,
        *,
        estimate: float,
        interval: Array | None = None,
        cutoff: float | None = None,
        criterion: str = "Profile log-likelihood",
    ) -> None:
        self.lambdas, self.values, self.estimate = lambdas, values, estimate
        self.interval, self.cutoff, self.criterion = interval, cutoff, criterion

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        lambdas: ArrayLike | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        **style: Any,
    ) -> Self:
        """Draw the profile of a fitted regressor, on the rows that it was fitted to.

        Parameters
        ----------
        estimator : estimator
            A fitted regressor of this package, alone or wrapped.
        lambdas : array-like, default=None
            Where to evaluate the likelihood. None is around the interval. The quantile model
            shows its own grid, cut to this range.
        alpha : float, default=0.05
            The chance that the interval misses.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to `Axes.plot`.

        Returns
        -------
        ProfileDisplay
            The display.
        """
        pyplot()
        regressor, _ = unwrap(estimator)
        return cls(**regressor.lambda_path(lambdas, alpha)).plot(ax, **style)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        (self.line_,) = ax.plot(self.lambdas, self.values, **style)
        color = self.line_.get_color()
        x_range = ax.get_xlim()
        ax.axvline(self.estimate, color=color, linewidth=1, label=f"λ = {self.estimate:.3g}")
        if self.interval is not None:
            low, high = self.interval
            name = f"Interval {low:.3g} to {high:.3g}"
            visible = np.clip(self.interval, *x_range)
            ax.axvspan(*visible, color=color, label=name, **_INTERVAL_SHADE)
        if self.cutoff is not None:
            ax.axhline(self.cutoff, **GUIDE)
        ax.ticklabel_format(axis="y", useOffset=False, scilimits=(-5, 9))
        label(ax, "λ", self.criterion)
        ax.legend()
