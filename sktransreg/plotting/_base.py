"""What the displays share."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from .._utils.numerics import Array

GUIDE = {"color": "0.35", "linestyle": "--", "linewidth": 1}
DOTS = {"s": 14, "alpha": 0.6, "linewidths": 0}


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "sktransreg's displays need matplotlib. Install it with `pip install matplotlib`, or "
            'with `pip install ".[plot]"` in the project\'s folder.'
        ) from error
    return pyplot


class Display(ABC):
    def plot(self, ax: Any = None, **style: Any) -> Self:
        """Draw the display, and set `ax_` and `figure_`.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a new figure.
        **style : dict
            Passed to matplotlib for the main lines or points.

        Returns
        -------
        self : object
            The display.
        """
        self.ax_ = pyplot().subplots(layout="constrained")[1] if ax is None else ax
        self.figure_ = self.ax_.figure
        self._draw(self.ax_, style)
        return self

    @abstractmethod
    def _draw(self, ax: Any, style: dict[str, Any]) -> None: ...


def label(ax: Any, x: str, y: str) -> None:
    """Name the axes. A dollar sign in a column's name stays a dollar sign."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)


def scatter(ax: Any, x: Array, y: Array, kinds: Array | None, style: dict[str, Any]) -> Any:
    """Draw points, and give the exact ones' artist. A censored one points towards the truth."""
    dots = DOTS if len(x) < 1000 else DOTS | {"s": 5, "alpha": 0.3}
    kinds = np.zeros(len(x), dtype=int) if kinds is None else kinds
    marks = (("v", "Left-censored"), ("^", "Right-censored"), ("D", "Interval-censored"))
    for kind, (marker, name) in enumerate(marks, 1):
        if (own := kinds == kind).any():
            ax.scatter(
                x[own],
                y[own],
                1.6 * dots["s"],
                marker=marker,
                label=name,
                facecolors="none",
                edgecolors="C3",
            )
    return ax.scatter(x[kinds == 0], y[kinds == 0], **{**dots, **style})
