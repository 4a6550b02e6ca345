"""The fitted smooth model."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.numerics import Array, quiet
from . import settings
from .follow_up import FollowUp
from .forecast import Forecast
from .format3.warp import StoredShape
from .glm import SmoothGLM
from .likelihood import Intervals
from .monotone import BrokenLine
from .new_levels import NewLevels
from .predictor import Part, Smoother
from .residuals import Residuals
from .response import Response
from .sample import SmoothSample
from .terms import Kernel
from .uncertainty import Posterior, hermite, inflated_posterior, with_misfit


@dataclass(frozen=True, kw_only=True)
class SmoothFit:
    names: tuple[str, ...] = ()
    # How many of the columns, the last, are cycles of the user's dates.
    n_cycles: int = 0
    response: Response
    location: Part
    # The log scale and the shape's parameters.
    spread: Part
    # The variance of each group's intercept, and last of a new one's.
    group_variances: Array
    scale_limits: tuple[float, ...] = (-np.inf, np.inf)
    calibration: BrokenLine | None = None
    # With an exposure: its column, and the model of the rate.
    exposure: int | None = None
    rate: SmoothGLM | None = None
    forecasts: tuple[Forecast, ...] = ()
    new_levels: NewLevels | None = None
    # The effective number of observations.
    n: float
    n_clusters: int | None
    # Whether the rows were clustered or sampled.
    dependent: bool
    lambdas: Array
    profile: Array
    sample: SmoothSample | None
    residuals: Residuals | None
    follow_up: FollowUp | None = None
    # The fitted means' total over that of y.
    balance: float = 1.0
    rounds: int = 0
    # The columns whose monotone constraint the rows contradict.
    contradicted: tuple[int, ...] = ()
    # Why this fit has no intervals, if it has none.
    defect: str | None = None
    # Set only where the rows are not stored.
    stored_posteriors: tuple[Posterior, Posterior] | None = None
    # Set only in a fit of format 3, whose spread has the location as a last column.
    stored_shape: StoredShape | None = None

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
        """For each column, how far z may move within one width of its range."""
        design, variances = self.location.design, np.zeros(len(self.location.design.axes))
        for term, variance in zip(
            [*design.terms, design.grouping], self.location.variances[0], strict=False
        ):
            if term is not None:
                shares = term.shares if isinstance(term, Kernel) else 1 / len(term.columns)
                variances[list(term.columns)] += variance * shares
        return 3.5 * np.sqrt(variances) + np.sqrt(self.location.noise[0])

    @property
    def scores(self) -> Intervals:
        """The held rows' normal scores, had each been left out."""
        assert self.residuals is not None and self.residuals.scores is not None
        return self.residuals.scores

    def spread_columns(self, X: Array, location: Array) -> Array:
        return X if self.stored_shape is None else np.column_stack([X, location])

    def without_rows(self) -> "SmoothFit":
        posteriors = None if self.defect else self.posteriors
        return replace(
            self,
            sample=None,
            residuals=None,
            stored_posteriors=posteriors,
            rate=self.rate and self.rate.without_rows(),
        )

    def _setting(self, values: tuple[float, ...]) -> float:
        return float(np.interp(np.log(self.n), np.log([250, 1000, 4000]), values))

    @cached_property
    @quiet
    def posteriors(self) -> tuple[Posterior, Posterior]:
        """Of the location, and of any one parameter of the scale or the shape at unit variance."""
        if self.stored_posteriors is not None:
            return self.stored_posteriors
        assert self.sample is not None and self.residuals is not None
        sample, residuals, location, spread = (
            self.sample,
            self.residuals,
            self.location,
            self.spread,
        )
        noise = location.noise[0]
        of_location = inflated_posterior(
            Smoother(location.design, sample, residuals.precisions),
            location.tau[0],
            location.ratio[0],
            noise,
            residuals.working[None] / np.sqrt(noise * (1 - residuals.leverages)),
            self._setting(settings.LOCATION_FLOOR),
            sample.n / self.n,
        )
        columns = (
            self.spread_columns(sample.X, location(sample.X)[0]) if self.stored_shape else None
        )
        small = Smoother(
            replace(spread.design, grouping=None),
            sample if columns is None else replace(sample, X=columns),
            np.ones(len(sample.y)),
        )
        # A scale that moves much with single columns is likely to move with them jointly too.
        joint = 2 * spread.variances[0].sum() * (small.prior.kinds == "kernel")
        of_shape = inflated_posterior(
            small,
            spread.tau.max(axis=0) + joint,
            spread.ratio.max(),
            self._setting(settings.SHAPE_VARIANCE),
            hermite((scores := self.scores.given_entry().drawn()).clip(-2.8, 2.8))[1:],
            settings.SHAPE_FLOOR,
        )
        return of_location.packed(), with_misfit(of_shape, small, scores).packed()
