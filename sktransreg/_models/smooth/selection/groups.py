"""Whether rows with equal values share a random intercept.

The candidates are each number whose repeated values may be labels, such as an identifier or a day,
and the cells of all columns together. The evidence is that of a one-way layout of the scores.
"""

import numpy as np

from .. import settings
from ..solver.ridge import group_evidence
from ..terms.axes import NumericAxis
from ..terms.design import Grouping
from .screen import Screen

# A number needs more values than this, or its curve could follow each. A date's needs fewer.
_LEAST_VALUES, _LEAST_DATES = 100, 20
# There are at most so many groups for each row.
_MOST_GROUPS_PER_ROW = 0.9
# One column's groups need this much log-likelihood for each observation too, since any rough curve
# gives them some.
_EVIDENCE_PER_ROW = 0.02


def choose_grouping(screen: Screen) -> Grouping | None:
    """The candidate with the most evidence, if that is enough."""
    axes, sample = screen.design.axes, screen.sample
    most_groups = _MOST_GROUPS_PER_ROW * len(sample.y)
    candidates: list[tuple[int, ...]] = []
    for j in screen.columns:
        least_values = _LEAST_DATES if axes[j].is_time else _LEAST_VALUES
        if type(axes[j]) is NumericAxis and least_values < axes[j].n_values < most_groups:
            candidates.append((j,))
    candidates.append(tuple(screen.columns))

    best = None
    best_evidence = settings.GROUP_EVIDENCE
    for columns in candidates:
        if any(axes[j].direction for j in columns):
            continue
        keys, groups = np.unique(screen.points.keys(columns), return_inverse=True)
        if not 2 < len(keys) <= min(settings.MAX_GROUPS, most_groups):
            continue
        sizes = np.bincount(groups, sample.weights * screen.precisions)
        evidence = group_evidence(np.bincount(groups, screen.scores), sizes, sample.n)
        needed = _EVIDENCE_PER_ROW * sample.n if len(columns) == 1 else 0.0
        if evidence > max(best_evidence, needed):
            best = Grouping.of(columns, keys)
            best_evidence = evidence
    return best
