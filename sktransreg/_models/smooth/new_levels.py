"""The distribution of a row whose subject, shop or other group is new.

Its error holds the group's whole effect, which can have a spread and a shape of its own. So those
are fitted to the training rows, as if each of their groups were new.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._utils.numerics import Array
from . import settings
from .axes import CategoricalAxis
from .constraints import direction
from .likelihood import LOCATION, SCALE, Intervals, Likelihood
from .monotone import BrokenLine, fit_calibration
from .predictor import Part, Predictor, Smoother, part_of
from .sample import SmoothSample, between_shares
from .terms import Kernel, Main, SmoothDesign

# A category with fewer levels says too little about a new one.
LEAST_LEVELS = 8
_MOST_ROWS = 5_000


@dataclass(frozen=True)
class NewLevels:
    # The category, or None for the design's grouping.
    column: int | None
    n_levels: int
    log_scale: Part
    calibration: BrokenLine

    def among(self, X: Array, groups: Array | None) -> Array:
        """Which rows are new."""
        if self.column is None:
            assert groups is not None
            return groups < 0
        return self.log_scale.design.axes[self.column].position(X[:, self.column]) < 0


def largest_category(design: SmoothDesign) -> int | None:
    sizes = {j: x.n_values for j, x in enumerate(design.axes) if isinstance(x, CategoricalAxis)}
    column = max(sizes, key=sizes.__getitem__, default=None)
    return column if column is not None and sizes[column] >= LEAST_LEVELS else None


def _optimism(location: Part, sample: SmoothSample, labels: Array, own: int | None) -> float:
    """How much larger a new group's error is, since the other terms were fitted to these groups."""
    shares, used = between_shares(location.design.axes, sample, labels), 1.0
    for term, edf in zip(location.design.terms, location.edf[0], strict=False):
        columns = list(term.columns)
        if isinstance(term, Kernel):
            used += edf * (term.shares @ (shares[columns] * (np.array(columns) != own))) ** 2
        elif own not in columns:
            used += edf * shares[columns].prod()
    count = labels.max() + 1
    used = min(used, count / 2)
    return float(np.sqrt((count + used) / (count - used)))


def fit_new_levels(location: Part, sample: SmoothSample, z: Intervals) -> NewLevels | None:
    design = location.design
    column = None if design.grouping is not None else largest_category(design)
    if design.grouping is None and column is None:
        return None
    rows = slice(None, None, len(sample.y) // _MOST_ROWS + 1)
    sample, ends, X = sample[rows], z[rows].ends, sample.X[rows].copy()
    labels = design.groups(X) if column is None else design.axes[column].position(X[:, column])
    assert labels is not None
    # Each row of a level that was too rare to be kept is a group of its own.
    labels = np.unique(np.where(labels < 0, -1 - np.arange(len(X)), labels), return_inverse=True)[1]
    if column is not None:
        X[:, column] = -1
    parameters = np.zeros((4, ends.n))
    parameters[LOCATION] = design.values(location.coef, X)[0]
    size = np.sqrt(np.mean((ends.values - ends.spread(parameters[LOCATION])) ** 2)) + 1e-9

    left_out = (column,) if design.grouping is None else design.grouping.columns[:2]
    mains = [x.column for x in design.terms if isinstance(x, Main) and (x.column,) != left_out]
    mains = [j for j in mains if not direction(design.axes[j])]
    small = SmoothDesign(design.axes, tuple(Main(j, 4) for j in mains[:30]))
    smoother = Smoother(small, replace(sample, clusters=labels, modelled=False), np.ones(ends.n))
    start, options = np.full(ends.n, np.log(size)), (settings.SPREAD_LIMIT, 1.0)
    scale = Predictor(smoother, np.full(len(smoother.prior.kinds), 0.01), 0.1, start, *options)

    def likelihood(log_scale: Array) -> Likelihood:
        parameters[SCALE] = log_scale
        return Likelihood(ends, ends.values, parameters)

    def gains(log_scale: Array) -> Array:
        return likelihood(log_scale).values - here.values

    for _ in range(settings.MAX_ROUNDS // 10):
        scores = (here := likelihood(scale.now.fitted)).score(SCALE)
        information = max(sample.mean(scores**2), 0.1)
        if scale.step(scores, information, gains, constant=True) < settings.TOLERANCE * scale.edf:
            break
    normal = z[rows].with_ends(likelihood(scale.now.left_out).scores)
    count = int(labels.max()) + 1
    # The rows of a group are not independent, and the shape has about one for each group.
    weights = sample.weights * min(1.0, 2 * count / sample.n)
    scale.shift(np.log(_optimism(location, sample, labels, column)))
    return NewLevels(column, count, part_of([scale]), fit_calibration(normal, weights))
