"""The scale and shape of y in a row whose subject, shop or other group is new.

Such a row's error holds its group's whole effect, which can have a spread and a shape of its own.
So those are fitted to the training rows, as if each of their groups were new.
"""

from dataclasses import replace

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..data.nesting import optimism
from ..data.sample import SmoothSample, numbered
from ..distribution.fit import NewLevels
from ..likelihoods.glm import RowTerms
from ..likelihoods.intervals import Intervals
from ..likelihoods.location_scale import Likelihood, Parameters
from ..solver.at_rows import NEW_LEVEL
from ..solver.fitted import FittedPredictor, fitted_predictor
from ..solver.predictor import Predictor
from ..solver.scoring import solve
from ..solver.smoother import Smoother
from ..terms.design import SmoothDesign
from ..terms.one_column import Main
from .calibration import fit_calibration
from .glm import GLMProblem

_MOST_ROWS = 5_000
# The scale has a coarse main effect, of so many functions, in at most so many columns.
_FUNCTIONS, _MOST_COLUMNS = 4, 30
_LEAST_INFORMATION = 0.1


class _NormalScale:
    """The likelihood of η = log σ, for normal errors about a known location."""

    name = "a new level's scale"
    has_dispersion = False

    def __init__(self, z: Intervals, location: Array) -> None:
        self.ends = z.ends
        self.location = location

    def start(self, sample: SmoothSample) -> float:
        errors = self.ends.values - self.ends.by_end(self.location)
        return np.log(np.sqrt(np.mean(errors**2)) + 1e-9)

    def at(self, eta: Array) -> Likelihood:
        zeros = np.zeros(len(eta))
        return Likelihood(self.ends, self.ends.values, Parameters(self.location, eta, zeros, zeros))

    def terms(self, sample: SmoothSample, eta: Array, fitted: Array) -> RowTerms:
        likelihood = self.at(eta)
        scores = likelihood.score("log_scale")
        information = max(sample.mean(scores**2), _LEAST_INFORMATION)
        return RowTerms(likelihood.values, scores, np.full(len(eta), information))


def _scale_design(location: SmoothDesign, column: int | None) -> SmoothDesign:
    """Without the groups' own column, nor any constrained one."""
    of_groups = (column,) if location.grouping is None else location.grouping.columns
    columns = [j for j in location.main_columns if (j,) != of_groups]
    columns = [j for j in columns if not location.axes[j].direction]
    return SmoothDesign(location.axes, tuple(Main(j, _FUNCTIONS) for j in columns[:_MOST_COLUMNS]))


def fit_new_levels(
    location: FittedPredictor, sample: SmoothSample, z: Intervals
) -> NewLevels | None:
    """For the design's groups, or else its largest category. None if it has neither."""
    design = location.design
    column = None if design.grouping is not None else design.largest_category()
    rows = slice(None, None, len(sample.y) // _MOST_ROWS + 1)
    sample, z = sample[rows], z[rows]
    X = sample.X.copy()
    if column is not None:
        labels = design.axes[column].position(X[:, column])
        X[:, column] = NEW_LEVEL
    elif (groups := design.groups(X)) is not None:
        labels = groups
    else:
        return None
    # Each row of a level that was too rare to be kept is a group of its own.
    labels = numbered(np.where(labels < 0, -1 - np.arange(len(X)), labels))
    n_levels = int(labels.max()) + 1

    likelihood = _NormalScale(z, design.values(location.coef, X))
    clustered = replace(sample, clusters=labels, modelled=False)
    smoother = Smoother(_scale_design(design, column), clustered, np.ones(len(X)))
    log_scale = Predictor(
        smoother,
        np.full(len(smoother.prior.kinds), settings.FIRST_SCALE_TAU),
        settings.FIRST_GROUP_RATIO,
        np.full(len(X), likelihood.start(sample)),
        settings.SPREAD_LIMIT,
        settings.SHRINKAGE_THRESHOLD,
    )
    solve(GLMProblem(log_scale, likelihood), settings.TOLERANCE)
    scores = z.with_ends(likelihood.at(log_scale.leave_one_out).normal_scores)
    # The rows of a group are not independent. For the shape, each group counts as about two rows.
    calibration = fit_calibration(scores, sample.weights * min(1.0, 2 * n_levels / sample.n))
    log_scale.shift(np.log(optimism(design, location.edf, sample, labels, column)))
    return NewLevels(column, n_levels, fitted_predictor(log_scale, clustered), calibration)
