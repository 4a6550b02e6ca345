"""Cross-validated coverage, by the size of the prediction."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from ..model_selection import cross_val_coverage
from ._base import BAND, GUIDE, Display, label, pyplot


class CoverageDisplay(Display):
    """How often intervals for a new y hold it, overall and in bins of the prediction.

    Parameters
    ----------
    result : Bunch
        What `cross_val_coverage` returned.

    Attributes
    ----------
    errorbar_ : matplotlib ErrorbarContainer
        Each bin's coverage, with its binomial 95% interval.
    ax_ : matplotlib Axes
        The axes.
    figure_ : matplotlib Figure
        Their figure.

    Examples
    --------
    >>> from sktransreg import TransformedRegressor, datasets
    >>> from sktransreg.plotting import CoverageDisplay
    >>> X, y = datasets.load_stopping_distances(return_X_y=True)
    >>> CoverageDisplay.from_estimator(TransformedRegressor(), X, y, alpha=0.1).result.coverage
    0.88
    """

    def __init__(self, result: Bunch) -> None:
        self.result = result

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: ArrayLike, y: ArrayLike, *, ax: Any = None, **options: Any
    ) -> Self:
        """Cross-validate a clone of the estimator, and draw its coverage.

        Parameters
        ----------
        estimator : estimator
            A regressor of this package, alone or wrapped, fitted or not.
        X : array-like
            Rows as `estimator` takes them.
        y : array-like of shape (n_samples,)
            Their target.
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **options : dict
            Passed to `cross_val_coverage`: `alpha`, `method`, `cv`, `groups`, `n_bins` and so on.

        Returns
        -------
        CoverageDisplay
            The display.
        """
        pyplot()
        return cls(cross_val_coverage(estimator, X, y, **options)).plot(ax)

    def _draw(self, ax: Any, style: dict[str, Any]) -> None:
        result, bins = self.result, self.result.bins
        positions = np.arange(len(bins))
        coverage = np.array(bins["coverage"])
        errors = np.abs(np.array([bins["lower"], bins["upper"]]) - coverage)
        style = {"fmt": "o", "capsize": 3, "label": "In each bin", **style}
        self.errorbar_ = ax.errorbar(positions, coverage, errors, **style)
        overall = f"Overall: {result.coverage:.3f}"
        ax.axhspan(*result.coverage_interval, color="0.5", label=overall, **BAND)
        ax.axhline(1 - result.alpha, label=f"Aim: {1 - result.alpha:g}", **GUIDE)
        ax.set_xticks(positions, [f"{_short(row['from'])}\nto {_short(row['to'])}" for row in bins])
        label(ax, f"Predicted {result.quantile:g}-quantile", "Held-out coverage")
        ax.legend()


def _short(value: float) -> str:
    """Three significant digits, with commas in place of an exponent."""
    return f"{float(f'{value:.3g}'):,.8g}"
