"""Which columns get rougher functions than their main effect has, such as those of a step.

The functions come in bands, each twice as long as the last. A column takes its bands up to the last
one whose Bayes factor (see screen.py) is large.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..terms.axes import NumericAxis
from ..terms.functions import on_grid
from ..terms.one_column import Detail, Main
from ..terms.term import Term
from .screen import Screen, weigh_evidence


class _Run(NamedTuple):
    """Consecutive bands that are taken together, since only the last has strong evidence."""

    bands: list[Detail]
    log_bayes_factor: float

    @property
    def size(self) -> int:
        return self.bands[-1].stop - self.bands[0].start


def _runs(screen: Screen, main: Main, axis: NumericAxis) -> Iterator[_Run]:
    """The functions are linear between the points of their grid, so the rows are summed there."""
    step, fraction = on_grid(screen.points.position(main.column))
    n_points = axis.table.shape[1]

    def summed_on_grid(values: Array) -> Array:
        below = np.bincount(step, values * (1 - fraction), n_points)
        return below + np.bincount(step + 1, values * fraction, n_points)

    scores = summed_on_grid(screen.scores)
    variances = summed_on_grid(screen.variances * screen.design_effect(main.column))
    start = main.size
    run = _Run([], 0.0)
    while (stop := min(2 * start, axis.size)) > start:
        band = axis.table[start:stop]
        evidence = weigh_evidence((band @ scores) ** 2, band**2 @ variances, np.ones(len(band)))
        bands = [*run.bands, Detail(main.column, start, stop)]
        run = _Run(bands, run.log_bayes_factor + evidence.log_bayes_factor)
        if evidence.log_bayes_factor > settings.DETAIL_EVIDENCE:
            yield run
            run = _Run([], 0.0)
        start = stop


def choose_details(screen: Screen, budget: int) -> list[Term]:
    """The runs with the most evidence for each function, up to `budget` functions in all."""
    runs: list[_Run] = []
    for term in screen.design.terms:
        axis = screen.design.axes[term.columns[0]]
        if isinstance(term, Main) and isinstance(axis, NumericAxis):
            runs += _runs(screen, term, axis)
    chosen: list[Term] = []
    for run in sorted(runs, key=lambda run: -run.log_bayes_factor / run.size):
        if run.size <= budget:
            chosen += run.bands
            budget -= run.size
    return chosen
