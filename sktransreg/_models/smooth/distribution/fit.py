"""The fitted smooth model:

    P(y ≤ v | x) = Φ(C⁻¹(T((g(h(v, λ)) - μ(x)) / σ(x))))

h is the family's transformation and g the warp (likelihoods/response.py). T is the sinh-arcsinh map
with the row's skewness and the tail weight (likelihoods/shape.py), and C the calibration. μ, log σ
and the skewness are fitted predictors. With an exposure, μ is moved to give the rate's mean.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...._utils.numerics import Array, Interval
from ..data.sample import SmoothSample
from ..likelihoods.intervals import Intervals
from ..likelihoods.location_scale import Parameters
from ..likelihoods.response import Response
from ..likelihoods.warp import PiecewiseLinear
from ..solver.fitted import FittedPredictor
from ..solver.posterior import Posterior
from ..terms.design import NEW_GROUP
from .follow_up import FollowUp
from .shape_error import shape_posterior


@dataclass(frozen=True)
class NewLevels:
    """The log scale and the calibration of a row whose level is new. Its shape is normal."""

    # The category, or None for the location's groups.
    column: int | None
    n_levels: int
    log_scale: FittedPredictor
    calibration: PiecewiseLinear

    def among(self, X: Array, groups: Array | None) -> Array:
        """Which rows are new."""
        if self.column is None:
            assert groups is not None
            return groups == NEW_GROUP
        return self.log_scale.design.axes[self.column].position(X[:, self.column]) < 0


@dataclass(frozen=True)
class ForecastErrors:
    """The distribution of a forecast's errors one step ahead, in units of their predicted standard
    deviation. It takes the place of the fit's scale and shape."""

    # The log of the factor on the standard deviation of a row's noise, in that prediction.
    row_scale: FittedPredictor
    median: float
    log_scale: FittedPredictor
    skewness: FittedPredictor
    tail: float


@dataclass(frozen=True)
class HeldRows:
    """The training rows that the loop held, as the model would see each had it been left out."""

    sample: SmoothSample
    parameters: Parameters
    # The normal scores of the rows' ends, before the calibration.
    scores: Intervals


@dataclass(frozen=True, kw_only=True)
class SmoothFit:
    response: Response
    location: FittedPredictor
    # These two have one design.
    log_scale: FittedPredictor
    skewness: FittedPredictor
    tail: float
    scale_limits: Interval = (-np.inf, np.inf)
    calibration: PiecewiseLinear | None = None
    new_levels: NewLevels | None = None
    forecast_errors: ForecastErrors | None = None
    # With an exposure: its column, and the log rate.
    exposure: int | None = None
    rate: FittedPredictor | None = None

    names: tuple[str, ...] = ()
    # Whether the rows were clustered or sampled.
    dependent: bool
    # Whether y says too little of its scale for that to vary (see `settings.COARSE`).
    is_coarse: bool = False
    follow_up: FollowUp | None = None
    # The candidates for λ, and the log-likelihood of each.
    lambdas: Array
    profile: Array
    # The fitted means' total over that of y.
    balance: float = 1.0
    rounds: int = 0
    # Why this fit has no intervals, if it has none.
    defect: str | None = None
    # A fit has its rows, or else the posterior that follows from them.
    held: HeldRows | None
    stored_shape_posterior: Posterior | None = None

    @property
    def lmbda(self) -> float:
        return self.response.lmbda

    @property
    def n(self) -> float:
        """The effective number of observations."""
        return self.location.n

    @property
    def sample(self) -> SmoothSample | None:
        return None if self.held is None else self.held.sample

    def spread_columns(self, X: Array) -> Array:
        """The columns that the scale and the shape are functions of."""
        return X

    @cached_property
    def shape_posterior(self) -> Posterior:
        if self.stored_shape_posterior is not None:
            return self.stored_shape_posterior
        assert self.held is not None
        sample = replace(self.held.sample, X=self.spread_columns(self.held.sample.X))
        return shape_posterior(self.log_scale, self.skewness, sample, self.held.scores, self.n)

    def without_rows(self) -> Self:
        rate = self.rate and self.rate.without_rows()
        if self.defect:
            return replace(
                self, held=None, location=replace(self.location, residuals=None), rate=rate
            )
        return replace(
            self,
            held=None,
            stored_shape_posterior=self.shape_posterior,
            location=self.location.without_rows(),
            rate=rate,
        )
