"""What a question makes of the training rows: their groups, their arms and their clusters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..._models.smooth import settings
from ..._models.smooth.averages.representer import PenalisedModel
from ..._models.smooth.data.nesting import Nesting
from ..._utils.numerics import Array
from .placement import Matching, cells_of, changed_columns, constant_columns, differences
from .variance import Units
from .weights import scaled_columns

# Strata cross the levels of at most so many columns, such as the two dummies of a contrast.
_MOST_CROSSED = 2


@dataclass(frozen=True)
class Layout:
    # The columns that differ between the two sides, and those that have one value in all rows.
    changed: tuple[int, ...]
    held: tuple[int, ...]
    nesting: Nesting
    # Of shape (n_groups, n_rows): how much each training row belongs to each group of the table.
    members: sparse.csr_array
    # Numbers from 0 for the training rows: by group, and by group and level of the set columns.
    groups: Array
    strata: Array
    units: Units
    # For each group: whether its training rows lack a value that is compared.
    no_overlap: Array

    @property
    def set_columns(self) -> tuple[int, ...]:
        return (*self.changed, *self.held)


def _numbered(labels: Array) -> Array:
    """Each label's rank among the distinct labels, from 0."""
    return np.unique(labels, return_inverse=True)[1]


def _defining_columns(model: PenalisedModel, X: Array, shares: sparse.csr_array) -> list[int]:
    """The discrete columns that are constant within each group, if that can hardly be chance."""
    rows = shares.indices
    sizes = np.diff(shares.indptr)
    if len(rows) - len(sizes) < settings.ROWS_PER_LABEL:
        return []
    starts = shares.indptr[:-1][sizes > 0]
    first_rows = np.repeat(rows[starts], sizes[sizes > 0])
    discrete = filter(model.is_discrete, range(X.shape[1]))
    return [j for j in discrete if not differences(X[rows, j], X[first_rows, j]).any()]


def _members(
    model: PenalisedModel,
    matching: Matching | None,
    X: Array,
    shares: sparse.csr_array,
    changed: Sequence[int],
) -> sparse.csr_array:
    """If X is the training rows, each keeps its group. Otherwise a group has the training rows
    that share its values of the columns that define it, such as those that `by` names."""
    sample, n_groups = model.sample, shares.shape[0]
    if matching is None:
        columns = [j for j in _defining_columns(model, X, shares) if j not in changed]
        matching = Matching(*cells_of(X, sample.X, columns), sample.weights)
        n_cells = len(np.unique(matching.asked[shares.indices]))
        if n_cells < np.count_nonzero(np.diff(shares.indptr)):  # No columns tell the groups apart.
            return sparse.csr_array((n_groups, len(sample.y)))
    return matching.on_training_rows(abs(shares))


def _no_overlap(
    model: PenalisedModel,
    members: sparse.csr_array,
    after: Array,
    before: Array,
    changed: Sequence[int],
) -> Array:
    """The groups whose training rows lack a level that is compared, or have one value of a number.

    If several groups all do, they are the column's own levels, as for the effect on the treated.
    Each then finds its comparison in the others.
    """
    sizes = np.diff(members.indptr)
    members = members.sign()
    lacks_level = np.zeros(len(sizes), dtype=bool)
    is_constant = np.full(len(sizes), bool(changed))
    for j in changed:
        x = model.sample.X[:, j]
        levels = [side[0, j] for side in (after, before) if constant_columns(side[:, [j]])]
        if model.is_discrete(j) and len(levels) == 2 and np.isin(levels, x).all():
            for level in levels:
                lacks_level |= members @ (x == level) == 0
        ranks = scaled_columns(members, _numbered(x) + 1.0)
        highest = np.ravel(ranks.max(axis=1).toarray())
        is_constant &= ranks @ np.ones(len(x)) == highest * sizes
    lacking = (lacks_level | is_constant) & (sizes > 0)
    are_its_levels = len(sizes) > 1 and lacking[sizes > 0].all()
    return lacking & (not are_its_levels)


def layout_of(
    model: PenalisedModel,
    matching: Matching | None,
    after: Array,
    before: Array,
    shares: sparse.csr_array,
) -> Layout:
    """`after` and `before` are the asked rows, and `shares` each group's weights on them."""
    sample = model.sample
    changed = tuple(changed_columns(after, before))
    held: tuple[int, ...] = ()
    if matching is not None or len(before) > settings.ROWS_PER_LABEL:
        held = tuple(j for j in constant_columns(before) if model.varies(j) and j not in changed)
    # New rows that merely share a value keep the effects of their own subjects.
    nesting = model.nesting(changed or (held if matching is not None else ()))
    grouping = model.predictor.design.grouping
    if not changed and not nesting.columns and grouping and {*grouping.columns} <= {*held}:
        nesting = Nesting()  # The intercept of the held value is part of the answer, not noise.

    members = _members(model, matching, before, shares, changed)
    for j in filter(model.is_discrete, held):
        members = scaled_columns(members, ~differences(sample.X[:, j], before[0, j]))
    members.eliminate_zeros()
    # A row that its equals put in several groups takes the label of one of them.
    groups = np.full(len(sample.y), -1)
    groups[members.indices] = np.repeat(np.arange(shares.shape[0]), np.diff(members.indptr))
    strata = groups = _numbered(groups)
    for j in changed[:_MOST_CROSSED] or held[:1]:
        arms = model.arms(j)
        strata = _numbered(strata * (arms.max() + 1) + arms)

    no_overlap = _no_overlap(model, members, after, before, changed)

    units = Units(sample.weights, sample.units, nesting.clusters(sample))
    return Layout(changed, held, nesting, members, groups, strata, units, no_overlap)
