"""The design of each predictor.

    additive    a main effect for each column, and then any outlying levels and days
    location    that, and the groups, logarithms, details, pairs and kernel that screening chooses
    spread      for the scale and the skewness: coarser main effects, and a smaller kernel

Sizes grow with the sample's resolution, the fourth root of its number of observations.
"""

from dataclasses import replace

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..data.sample import SmoothSample
from ..solver.predictor import Predictor
from ..terms.axes import Axis, CategoricalAxis, NumericAxis
from ..terms.design import Grouping, SmoothDesign
from ..terms.one_column import Logarithm, Main
from ..terms.term import Term
from .calendar_days import choose_calendar_days
from .details import choose_details
from .groups import choose_grouping
from .kernel import choose_kernel, kernel_on
from .outlying import LogLikelihoods, choose_outlying_levels
from .pairs import Pairs, choose_pairs
from .screen import Screen

# "auto", or the pairs of columns.
Interactions = str | Pairs

# A curve has this many functions, and fewer if all columns together would exceed the second number.
_CURVE_FUNCTIONS, _CURVE_FUNCTIONS_IN_ALL = 12, 700
# The same for a category's dummies. Their limit falls by this factor until they fit, and rarer
# levels are pooled.
_DUMMIES, _DUMMIES_IN_ALL, _FEWER_DUMMIES = 1200, 1500, 0.8
# The functions of the details, and of the pairs or the kernel, for each unit of resolution.
_DETAILS_PER_RESOLUTION, _JOINT_PER_RESOLUTION = 20, 25
_MOST_CENTRES = 400
# A positive column gets a logarithm if its greatest value is so many times its least and its
# median.
_WIDE_RANGE, _WIDE_SKEW = 10, 3
# A curve of the spread has so many functions for each unit of resolution, within these limits on
# all columns together.
_SPREAD_PER_RESOLUTION, _SPREAD_FUNCTIONS_IN_ALL = 0.8, (7, 250)
_SPREAD_CENTRES_PER_RESOLUTION = 8
# Groups need so many rows for a scale of their own. In a small group, each row's residual holds the
# others', and would give the row's own scale away.
_SPREAD_ROWS_PER_GROUP = 8


def additive_design(axes: tuple[Axis, ...], sample: SmoothSample) -> SmoothDesign:
    """A main effect for each column that varies. The largest category may be absorbed."""
    columns = [j for j in sample.column_order if axes[j].varies]
    levels = {j: axes[j].size for j in columns if isinstance(axes[j], CategoricalAxis)}
    grouping = None
    if max(levels.values(), default=0) > settings.DENSE_LEVELS and sample.hidden_clusters is None:
        largest = max(levels, key=levels.__getitem__)
        ranks = np.arange(float(min(levels.pop(largest), settings.MAX_GROUPS)))
        grouping = Grouping.of((largest,), ranks)
        columns.remove(largest)
    n_dummies = _DUMMIES
    while sum(min(x, n_dummies) for x in levels.values()) > _DUMMIES_IN_ALL and n_dummies > 2:
        n_dummies = int(_FEWER_DUMMIES * n_dummies)
    affordable = _CURVE_FUNCTIONS_IN_ALL // max(len(columns), 1)
    n_functions = int(np.clip(affordable, 2, _CURVE_FUNCTIONS))
    terms = tuple(Main(j, n_dummies if j in levels else n_functions) for j in columns)
    return SmoothDesign(axes, terms, grouping)


def outlying_terms(
    predictor: Predictor, residuals: Array, log_likelihoods: LogLikelihoods | None = None
) -> list[Term]:
    """The levels and the days that stand out in an additive fit's working residuals."""
    levels = choose_outlying_levels(predictor, residuals, log_likelihoods)
    return levels + choose_calendar_days(predictor, residuals)


def joint_terms(screen: Screen, interactions: Interactions, share: float = 1.0) -> list[Term]:
    """Pairs of columns, and the kernel, with this share of the location's number of functions."""
    budget = int(_JOINT_PER_RESOLUTION * share * screen.sample.resolution)
    if isinstance(interactions, str):
        pairs = choose_pairs(screen, None, budget)
        return pairs + choose_kernel(screen, min(budget, _MOST_CENTRES))
    # Named pairs have the kernel's share too.
    return choose_pairs(screen, interactions, 2 * budget) if interactions else []


def _needs_logarithm(axis: Axis) -> bool:
    if type(axis) is not NumericAxis or axis.is_time or axis.direction:
        return False
    low, high = axis.knots[[0, -1]]
    is_wide = low > 0 and high > _WIDE_RANGE * low and high > _WIDE_SKEW * axis.median
    return bool(is_wide and axis.n_values > _CURVE_FUNCTIONS)


def location_design(screen: Screen, interactions: Interactions) -> SmoothDesign:
    design, sample = screen.design, screen.sample
    if design.grouping is None and sample.hidden_clusters is None:
        grouping = choose_grouping(screen)
        if grouping is not None and (interactions == "auto" or len(grouping.columns) == 1):
            design = replace(design, grouping=grouping)
    logarithms = [Logarithm(j) for j in screen.columns if _needs_logarithm(design.axes[j])]
    details = choose_details(screen, int(_DETAILS_PER_RESOLUTION * sample.resolution))
    return design.extended([*logarithms, *details, *joint_terms(screen, interactions)])


def spread_design(location: SmoothDesign, sample: SmoothSample) -> SmoothDesign:
    """From the location's design, without its constrained columns.

    A scale that moved with one of those could take some quantile the wrong way.
    """
    axes = location.axes
    columns = [j for j in location.main_columns if not axes[j].direction]
    least_in_all, most_in_all = _SPREAD_FUNCTIONS_IN_ALL
    size = min(_SPREAD_PER_RESOLUTION * sample.resolution, most_in_all // (len(columns) + 1))
    size = max(int(np.clip(size, 1, _CURVE_FUNCTIONS)), least_in_all // max(len(columns), 1))
    mains = tuple(
        Main(j, settings.DENSE_LEVELS if isinstance(axes[j], CategoricalAxis) else size)
        for j in columns
    )
    has_large_groups = len(sample.y) > _SPREAD_ROWS_PER_GROUP * location.n_groups
    design = SmoothDesign(axes, mains, location.grouping if has_large_groups else None)
    if (kernel := location.kernel) is None:
        return design
    n_centres = int(_SPREAD_CENTRES_PER_RESOLUTION * sample.resolution)
    return design.extended([kernel_on(design, sample, kernel.columns, kernel.shares, n_centres)])
