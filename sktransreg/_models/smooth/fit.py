"""The fitted smooth model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.numerics import Array, quiet
from ..._utils.parallel import Workers
from ..model import CONSTANT_Y, PERFECT_FIT, fallback_lambda
from . import shape
from .axes import Axis
from .calibration import calibrated_tail
from .response import Response
from .search import (
    Interactions,
    Part,
    additive_design,
    fit_additive,
    fit_location,
    fit_spread,
    precision_map,
)
from .smoother import Smoother, SmoothSample
from .terms import Kernel, SmoothDesign
from .uncertainty import Posterior, loose_posterior

# The most rows, and cells of the additive basis, that choose the terms and fit the scale and shape.
_HELD_ROWS, _HELD_CELLS = 100_000, 40_000_000
MIN_ROWS = 5


@dataclass(frozen=True, kw_only=True)
class SmoothFit:
    names: tuple[str, ...] = ()
    response: Response
    location: Part
    # The log scale and the shape's parameters, as functions of the columns and the location.
    spread: Part
    errors: shape.BrokenLine
    # The variance of the standardised errors, as the location's fit weighs them.
    noise: float
    # The variance of each group's intercept and last of a new one's, and a factor on its scale.
    group_variances: Array
    new_group_factor: float
    # From a normal score to that quantile of the training rows' left-out scores.
    observed_scores: shape.BrokenLine
    # The effective number of observations.
    n: float
    n_clusters: int | None
    # Whether the rows were clustered or sampled.
    dependent: bool
    lambdas: Array
    profile: Array
    # The rows that were held, and their standardised errors as new rows.
    sample: SmoothSample | None
    held_errors: Array | None
    # Why this fit has no intervals, if it has none.
    defect: str | None = None
    # Set only where the rows are not stored.
    stored_posteriors: tuple[Posterior, Posterior] | None = None

    @property
    def lmbda(self) -> float:
        return self.response.lmbda

    @property
    def dof(self) -> float:
        """Of the estimated variances."""
        units = self.n - self.location.edf.sum() - 1
        return float(max(min(units, (self.n_clusters or np.inf) - 1), 1.0))

    @cached_property
    def drifts(self) -> Array:
        """For each column, how far h(y) may move within one width of its range."""
        design, variances = self.location.design, np.zeros(len(self.location.design.axes))
        for term, variance in zip(
            [*design.terms, design.grouping], self.location.variances[0], strict=False
        ):
            if term is not None:
                shares = term.shares if isinstance(term, Kernel) else 1 / len(term.columns)
                variances[list(term.columns)] += variance * shares
        return 3.5 * np.sqrt(variances) + np.sqrt(self.location.noise[0])

    def without_rows(self) -> "SmoothFit":
        posteriors = None if self.defect else self.posteriors
        return replace(self, sample=None, held_errors=None, stored_posteriors=posteriors)

    @cached_property
    @quiet
    def posteriors(self) -> tuple[Posterior, Posterior]:
        """Of the location, and of any one parameter of the scale or the shape at unit variance."""
        if self.stored_posteriors is not None:
            return self.stored_posteriors
        assert self.sample is not None and self.held_errors is not None
        sample, location, spread = self.sample, self.location, self.spread
        extended = replace(sample, X=np.column_stack([sample.X, location(sample.X)[0]]))
        log_scale = spread(extended.X)[0]
        precisions = precision_map(log_scale, sample)(log_scale)
        noise = self.noise * float(np.median(precisions * np.exp(2 * log_scale)))
        moments = shape.estimating_functions(shape.rank_scores(self.held_errors, sample))
        moments /= np.sqrt(shape.VARIANCES)[:, None]
        change = location.noise[0] / noise
        small = Smoother(replace(spread.design, grouping=None), extended)
        # These settings are from the real cells. A scale that moves much with single columns is
        # likely to move with them jointly too. Few rows pull the shape towards the normal one,
        # which varies less than a sample's quantiles do.
        joint = 2 * spread.variances[0].sum() * (small.prior.kinds == "kernel")
        floor, shape_floor, shape_noise = (
            float(np.interp(np.log(self.n), np.log([250, 1000, 4000]), values))
            for values in ([2.5, 5.0, 10.0], [0.0, 1.0, 5.0], [0.73, 0.97, 1.1])
        )
        whole, scores = (
            Smoother(location.design, sample, precisions),
            moments[:1] / np.sqrt(precisions),
        )
        tau, ratio = location.tau[0] * change, location.ratio[0] * change
        return (
            loose_posterior(whole, tau, ratio, 1.08 * noise, scores, floor, sample.n / self.n),
            loose_posterior(
                small,
                spread.tau.max(axis=0) + joint,
                spread.ratio.max(),
                shape_noise,
                moments[1:],
                shape_floor,
            ),
        )


@quiet
def fit_smooth(
    response: Response,
    sample: SmoothSample,
    axes: tuple[Axis, ...],
    lambdas: Array,
    interactions: Interactions,
    workers: Workers,
) -> SmoothFit:
    design, defect = additive_design(axes, sample), None
    if sample.n < MIN_ROWS or sample.y[0] == sample.y[-1]:
        few = f"there are too few rows: {sample.n:g} sample(s), where {MIN_ROWS} are needed."
        design, defect = SmoothDesign(axes, ()), few if sample.n < MIN_ROWS else CONSTANT_Y
        lambdas = np.array([fallback_lambda((lambdas[0], lambdas[-1]))])
    held = sample.thinned(min(_HELD_ROWS, max(_HELD_CELLS // design.size, 5_000)))
    additive = fit_additive(response, design, held, lambdas)
    location = fit_location(additive, sample, interactions, workers)
    if defect is None and location.part.noise[0] < 1e-8:
        defect = PERFECT_FIT
    spread = fit_spread(location)
    return SmoothFit(
        response=replace(
            additive.response, tail=calibrated_tail(additive.z, spread.share_above, held)
        ),
        location=location.part,
        spread=spread.part,
        errors=spread.errors,
        noise=spread.noise,
        group_variances=location.group_variances,
        new_group_factor=spread.new_group_factor,
        observed_scores=spread.observed_scores,
        n=sample.n,
        n_clusters=None if sample.clusters is None else int(sample.clusters.max()) + 1,
        dependent=sample.clusters is not None or sample.sampling,
        lambdas=lambdas,
        profile=additive.profile,
        sample=held,
        held_errors=spread.left_out,
        defect=defect,
    )
