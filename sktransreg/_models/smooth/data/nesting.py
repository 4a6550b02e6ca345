"""Categories within whose levels a column is constant, as a treatment is within subjects.

The effects of such levels cannot be told from the column's. So they count as random effects: they
are part of the error, and the levels are the independent units.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..terms.axes import Axis, CategoricalAxis
from ..terms.design import SmoothDesign
from ..terms.joint import Kernel
from ..terms.one_column import Main
from ..terms.term import Term
from .sample import SmoothSample, numbered

# Within fewer levels than this, a column must be exactly constant. A number's own few bands hold
# nearly all of its variance, yet they are no sample of levels.
_MANY_LEVELS = 20


class Nesting(NamedTuple):
    # The nesting categories that have a dummy for each level.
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
        candidates = [numbered(x) for x in (sample.clusters, self.labels) if x is not None]
        return min(candidates, key=np.max, default=None)

    def is_random(self, term: Term) -> bool:
        """Whether a term could stand in for the levels' effects, as a date's finest details can.

        Such a term keeps the fit's own penalty. With a weaker one it would leave the levels no
        residuals to measure their error by.
        """
        if isinstance(term, Main):
            return term.column in self.columns
        return {*term.columns} <= {*self.between}


def between_shares(axes: tuple[Axis, ...], sample: SmoothSample, labels: Array) -> Array:
    """For each column, the share of its positions' variance that lies between the groups."""
    sizes = np.bincount(labels, sample.weights).clip(1e-300)
    shares = []
    for axis, x in zip(axes, sample.X.T, strict=True):
        position = axis.position(x)
        centred = position - sample.mean(position)
        between_squares = np.bincount(labels, sample.weights * centred) ** 2 @ (1 / sizes)
        total_squares = sample.weights @ centred**2
        shares.append(between_squares / (total_squares or 1.0))
    return np.array(shares)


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
    axes = tuple(design.axes[j] for j in columns)
    values = sample.with_columns(columns)

    def holds_constant(labels: Array) -> bool:
        least_share = settings.NESTED if labels.max() >= _MANY_LEVELS else 1 - 1e-9
        return bool(between_shares(axes, values, labels).min() > least_share)

    categories = []
    candidates = []
    for j in design.main_columns:
        axis = design.axes[j]
        is_category = isinstance(axis, CategoricalAxis)
        is_shared_date = axis.is_time and 2 * axis.n_values <= len(sample.y)
        if j in columns or not (is_category or is_shared_date):
            continue
        labels = numbered(axis.position(sample.X[:, j]))
        if holds_constant(labels):
            candidates.append(labels)
            if is_category:
                categories.append(j)

    groups = None if is_absorbed(design, columns) else design.groups(sample.X)
    in_groups = groups is not None and holds_constant(numbered(groups))
    if groups is not None and in_groups:
        candidates.append(numbered(groups))
    if not candidates:
        return Nesting()
    finest = max(candidates, key=np.max)
    between = np.flatnonzero(between_shares(design.axes, sample, finest) > settings.NESTED)
    return Nesting(tuple(categories), in_groups, finest, tuple(between.tolist()))


def between_edf(design: SmoothDesign, edf: Array, sample: SmoothSample, labels: Array) -> float:
    """The degrees of freedom that the constant and the terms take from the groups' means.

    `edf` has a value for each term. A term counts by the squared share of its columns' variance
    that lies between the groups. The groups' own levels do not count.
    """
    shares = between_shares(design.axes, sample, labels)
    for j, axis in enumerate(design.axes):
        if isinstance(axis, CategoricalAxis) and axis.n_values > labels.max():
            shares[j] = 0.0
    used = 1.0
    for term, term_edf in zip(design.terms, edf, strict=False):
        of_columns = shares[list(term.columns)]
        share = term.shares @ of_columns if isinstance(term, Kernel) else of_columns.prod()
        used += term_edf * share**2
    return used


def optimism(
    design: SmoothDesign, edf: Array, sample: SmoothSample, labels: Array, column: int | None
) -> float:
    """How much larger a new group's error is, since the other terms were fitted to these groups.

    With G groups, from whose means those terms took k degrees of freedom, it is Akaike's
    √((G + k)/(G - k)). The terms in `column`, which tells the groups apart, do not count.
    """
    shares = between_shares(design.axes, sample, labels)
    if column is not None:
        shares[column] = 0.0
    used = 1.0
    for term, term_edf in zip(design.terms, edf, strict=False):
        of_columns = shares[list(term.columns)]
        used += term_edf * (
            (term.shares @ of_columns) ** 2 if isinstance(term, Kernel) else of_columns.prod()
        )
    n_groups = labels.max() + 1
    used = min(used, n_groups / 2)
    return float(np.sqrt((n_groups + used) / (n_groups - used)))
