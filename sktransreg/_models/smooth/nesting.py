"""Categories within whose levels a column is constant, as a treatment is within subjects.

The effects of such levels cannot be told from the column's. So they count as random effects: they
are part of the error, and the levels are the independent units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._utils.numerics import Array
from .axes import CategoricalAxis
from .sample import NESTED, SmoothSample, between_shares
from .terms import Kernel, Main, SmoothDesign, Term

# Within fewer levels than this, a column must be exactly constant. A number's own few bands hold
# nearly all of its variance, yet they are no sample of levels.
_MANY_LEVELS = 20


class Nesting(NamedTuple):
    # The categories that have a dummy for each level.
    columns: tuple[int, ...] = ()
    # Whether the design's random intercepts are among the random effects.
    groups: bool = False
    # Each row's level of the finest of them. None if there is no such category.
    labels: Array | None = None
    # All the columns that are constant within those levels.
    between: tuple[int, ...] = ()

    def clusters(self, sample: SmoothSample) -> Array | None:
        """The independent units, numbered from 0: these levels or the user's clusters, whichever
        are fewer. None for independent rows."""
        labels = (x for x in (sample.clusters, self.labels) if x is not None)
        numbered = [np.unique(x, return_inverse=True)[1] for x in labels]
        return min(numbered, key=np.max, default=None)

    def is_random(self, term: Term) -> bool:
        """Whether a term could stand in for the levels' effects, as a date's finest details can.

        Such a term keeps the fit's own penalty. With a weaker one it would leave the levels no
        residuals to measure their error by.
        """
        if isinstance(term, Main):
            return term.column in self.columns
        return {*term.columns} <= {*self.between}


def is_absorbed(design: SmoothDesign, columns: Sequence[int]) -> bool:
    """Whether the random intercepts are the levels of one of these columns."""
    grouping = design.grouping
    if grouping is None or len(grouping.columns) > 1:
        return False
    (j,) = grouping.columns
    return j in columns and isinstance(design.axes[j], CategoricalAxis)


def nesting_of(design: SmoothDesign, sample: SmoothSample, columns: Sequence[int]) -> Nesting:
    """The categories, dates and groups within which all of these columns are constant."""
    if not columns:
        return Nesting()
    axes, values = tuple(design.axes[j] for j in columns), sample.with_columns(columns)

    def holds_constant(labels: Array) -> bool:
        least = NESTED if labels.max() >= _MANY_LEVELS else 1 - 1e-9
        return bool(between_shares(axes, values, labels).min() > least)

    categories, candidates = [], []
    for j in (term.column for term in design.terms if isinstance(term, Main)):
        axis = design.axes[j]
        is_category = isinstance(axis, CategoricalAxis)
        is_shared_date = getattr(axis, "is_time", False) and 2 * axis.n_values <= len(sample.y)
        if j not in columns and (is_category or is_shared_date):
            labels = np.unique(axis.position(sample.X[:, j]), return_inverse=True)[1]
            if holds_constant(labels):
                candidates.append(labels)
                categories += [j] * is_category
    groups = None if is_absorbed(design, columns) else design.groups(sample.X)
    if in_groups := groups is not None and holds_constant(groups + 1):
        candidates.append(np.unique(groups, return_inverse=True)[1])
    if not candidates:
        return Nesting()
    finest = max(candidates, key=np.max)
    between = np.flatnonzero(between_shares(design.axes, sample, finest) > NESTED)
    return Nesting(tuple(categories), in_groups, finest, tuple(between.tolist()))


def between_edf(design: SmoothDesign, edf: Array, sample: SmoothSample, labels: Array) -> float:
    """The degrees of freedom that the constant and the terms take from the groups' means.

    `edf` has a value for each term. A term counts by the squared share of its columns' variance
    that lies between the groups. The groups' own levels do not count.
    """
    shares, n_groups = between_shares(design.axes, sample, labels), labels.max() + 1
    for j, axis in enumerate(design.axes):
        shares[j] *= not (isinstance(axis, CategoricalAxis) and axis.n_values >= n_groups)
    used = 1.0
    for term, term_edf in zip(design.terms, edf, strict=False):
        of_columns = shares[list(term.columns)]
        share = term.shares @ of_columns if isinstance(term, Kernel) else of_columns.prod()
        used += term_edf * share**2
    return used


def as_new_levels(
    X: Array, groups: Array | None, columns: Sequence[int], new_groups: bool
) -> tuple[Array, Array | None]:
    """The rows with the code of a new level in these columns, and perhaps that of a new group."""
    X = X.copy()
    X[:, list(columns)] = -1
    return X, np.full(len(X), -1) if new_groups and groups is not None else groups
