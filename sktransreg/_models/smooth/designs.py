"""The terms of each parameter: the main effects, those that screening adds, and the spread's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .axes import Axis, CategoricalAxis, NumericAxis
from .constraints import direction
from .sample import MAX_GROUPS, SmoothSample
from .screening import Screen, grouping_by, kernel_on
from .terms import Kernel, Logarithm, Main, SmoothDesign, Term

# "auto", or the pairs of columns.
Interactions = str | Sequence[tuple[int, ...]]
# A category with more levels than this is absorbed.
_DENSE_LEVELS = 100


def additive_design(axes: tuple[Axis, ...], sample: SmoothSample) -> SmoothDesign:
    """A main effect for each column that varies. The largest category may be absorbed."""
    columns = [j for j, axis in enumerate(axes) if axis.size or getattr(axis, "has_missing", 0)]
    columns = [j for j in columns if axes[j].size or not np.isnan(sample.X[:, j]).all()]
    levels = {j: axes[j].size for j in columns if isinstance(axes[j], CategoricalAxis)}
    grouping, largest = None, max(levels, key=levels.__getitem__, default=None)
    if largest is not None and levels[largest] > _DENSE_LEVELS and sample.hidden_clusters is None:
        keys = np.arange(float(min(levels[largest], MAX_GROUPS)))  # The levels' ranks.
        grouping = grouping_by((largest,), keys)
        columns.remove(largest)
        del levels[largest]
    most = 1200  # Rarer levels than fit in this many dummies are pooled.
    while sum(min(size, most) for size in levels.values()) > 1500 and most > 2:
        most = int(0.8 * most)
    resolution = int(np.clip(min(12, 700 // max(len(columns), 1)), 2, None))
    terms = (Main(j, most if j in levels else resolution) for j in columns)
    return SmoothDesign(axes, tuple(terms), grouping)


def joint_terms(screen: Screen, interactions: Interactions, share: float = 1.0) -> list[Term]:
    """Pairs of columns, and the kernel."""
    size, terms = int(25 * share * screen.sample.resolution), []
    if isinstance(interactions, str):
        terms += screen.interactions(None, size)
    elif interactions:  # Named pairs have the kernel's share too.
        terms += screen.interactions(interactions, 2 * size)
    return terms + (screen.kernel(min(size, 400)) if interactions == "auto" else [])


def _is_wide(axis: Axis) -> bool:
    """Whether a column is positive, skewed, and spans more than a factor of ten."""
    if type(axis) is not NumericAxis or axis.is_time or axis.direction or axis.n_values <= 12:
        return False
    low, high = axis.knots[[0, -1]]
    return bool(low > 0 and high > 10 * low and high > 3 * axis.median)


def full_design(screen: Screen, interactions: Interactions) -> SmoothDesign:
    design, sample = screen.design, screen.sample
    if design.grouping is None and sample.hidden_clusters is None:
        grouping = screen.grouping()
        if grouping is not None and (interactions == "auto" or len(grouping.columns) == 1):
            design = replace(design, grouping=grouping)
    details = screen.details(int(20 * sample.resolution))
    logarithms: list[Term] = [Logarithm(j) for j in screen.columns if _is_wide(design.axes[j])]
    return design.extended(logarithms + details + joint_terms(screen, interactions))


def spread_design(design: SmoothDesign, sample: SmoothSample) -> SmoothDesign:
    """Coarser main effects than the location's `design` has, and a smaller kernel."""
    # A scale that moved with a constrained column could take some quantile the wrong way.
    columns = [
        x.column
        for x in design.terms
        if isinstance(x, Main) and not direction(design.axes[x.column])
    ]
    size = int(np.clip(min(0.8 * sample.resolution, 250 // (len(columns) + 1)), 1, 12))
    size = max(size, 7 // max(len(columns), 1))
    mains = tuple(
        Main(j, _DENSE_LEVELS if isinstance(design.axes[j], CategoricalAxis) else size)
        for j in columns
    )
    # In a small group, each row's residual holds the others', and would give its own scale away.
    grouping = design.grouping
    if grouping is not None and len(sample.y) <= 8 * len(grouping.keys):
        grouping = None
    small, count = SmoothDesign(design.axes, mains, grouping), int(8 * sample.resolution)
    kernels = [term for term in design.terms if isinstance(term, Kernel)]
    return small.extended([kernel_on(small, sample, x.columns, x.shares, count) for x in kernels])
