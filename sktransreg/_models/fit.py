"""The protocol of a fit. Inference is functions of it, and never asks which model it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from .._data.sample import Rows, Sample, count_events
from .._utils.newton import positive_inverse
from .._utils.numerics import Array, quiet
from ..errors import Normal
from ..families._working import WorkingFamily
from .leverage import cluster_leverage
from .model import Model, Notice
from .sandwich import Dependence, Scores, effective_dof, small_sample_factor

if TYPE_CHECKING:
    from .parametric import Distribution, Parametric

# However many parameters there are, σ̂ keeps this share of its degrees of freedom.
_MIN_DOF_SHARE = 0.25


@dataclass(frozen=True, kw_only=True)
class Fit(ABC):
    model: Model
    parameters: Array
    covariance: Array
    # The sum of the weights.
    n: float
    sample: Sample | None
    # Why this fit has no intervals, if it has none.
    defect: str | None = None
    notices: tuple[Notice, ...] = ()
    # False where every λ gives the same fitted quantiles.
    identified: bool = True
    dependence: Dependence | None = None
    # The weight of the exact rows, and of those censored on the left, the right and both sides.
    counts: tuple[float, ...] | None = None

    @abstractmethod
    def conditional_on(self, rows: Rows) -> "Parametric":
        """What the fit implies at these rows."""

    @abstractmethod
    def refit(self, sample: Sample) -> Self | None:
        """The same model on resampled data, or None if they do not determine it."""

    @abstractmethod
    def scores(self) -> Scores:
        """Each training row's term in the equations that the estimate solves."""

    def without_rows(self) -> Self:
        """What a bootstrap keeps of a refit."""
        return replace(self, sample=None)

    def bread(self) -> Array:
        """The matrix that turns a sum of scores into a change of the parameters."""
        return self.covariance if self.dependence is None else self.dependence.naive

    @quiet
    def with_dependence(self, like: "Fit | None" = None) -> Self:
        """The fit with a sandwich for its covariance, if its sample calls for one.

        A refit is `like` its source, which has no allowance for leverage if it is of format 2.
        """
        if self.defect or self.sample is None or not self.sample.dependent:
            return self
        sample, n_coef = self.sample, self.model.n_coef
        totals = self.scores().totals(sample)
        n_clusters = None
        leverage = None
        if sample.clusters is not None:
            n_clusters = len(totals)
        if n_clusters and (like is None or (like.dependence and like.dependence.leverage)):
            at_training_rows = self.conditional_on(sample.rows)
            leverage = cluster_leverage(
                sample, at_training_rows.median_slopes, at_training_rows.information(sample)
            )
        dof = effective_dof(totals, n_coef)
        dependence = Dependence(n_clusters, sample.sampling, dof, self.covariance, leverage)
        factor = small_sample_factor(len(totals), self.n, n_coef)
        covariance = dependence.covariance(self.bread(), totals, factor)
        return replace(self, covariance=covariance, dependence=dependence)

    @property
    def narrow_kernel_covariance(self) -> Array:
        """The covariance for an average over many rows."""
        return self.covariance

    @property
    def design_dof(self) -> float:
        """The degrees of freedom of the covariance, if it is a sandwich over units."""
        return np.inf if self.dependence is None else self.dependence.dof

    @property
    def design_bias(self) -> float:
        return 1.0 if self.dependence is None else self.dependence.bias

    def wald_dof(self, gradient: Array) -> Any:
        """With clusters each row of `gradient` has its own degrees of freedom."""
        if self.dependence is None or self.dependence.leverage is None:
            return self.wald_terms()[0]
        return self.dependence.terms(gradient)[0]

    def wald_terms(self) -> tuple[float, float]:
        """The degrees of freedom of a Wald interval, and the factor on its variance."""
        return self.design_dof, 1.0

    @property
    def events(self) -> float:
        """The rows that inform the fit."""
        return self.n if self.counts is None else count_events(self.counts)

    @property
    def is_least_squares(self) -> bool:
        """Whether the errors are normal and no y is censored."""
        return type(self.model.errors) is Normal and self.counts is None

    @property
    def coef(self) -> Array:
        return self.parameters[: self.model.n_coef]

    @property
    def family(self) -> WorkingFamily:
        return self.model.transformation(self.parameters)[0]

    @property
    def lmbda(self) -> float:
        return float(self.model.family.to_lambda(self.parameters[self.model.theta_at]))

    def stored(self, purpose: str) -> Sample:
        if self.sample is None:
            raise ValueError(
                f"{purpose} needs the training rows, which store_data=False left out. "
                "Fit again with store_data=True."
            )
        return self.sample

    def require_intervals(self) -> None:
        if self.defect is not None:
            raise ValueError(f"This fit has no intervals or tests: {self.defect}")


class LambdaPoint(NamedTuple):
    """The likelihood at one λ, maximised over the other parameters."""

    value: float
    # The gradient, the observed information, and a stand-in for that which is positive.
    derivatives: Callable[[], tuple[Array, Array, Array]]
    theta_at: int


@dataclass(frozen=True, kw_only=True)
class LikelihoodFit(Fit):
    loglik: float
    n_iter: int = 0

    @abstractmethod
    def conditional_on(self, rows: Rows) -> "Distribution": ...

    @abstractmethod
    def profile(self, purpose: str) -> Callable[[Array], list[LambdaPoint | None]]:
        """The profile likelihood at some values of λ. It gives None where that is zero."""

    @property
    def profiles_together(self) -> bool:
        """Whether many values of λ cost little more than one."""
        return False

    @abstractmethod
    def lambda_scan(self) -> Array:
        """Values of λ across its range, and under them a rough profile, up to a constant."""

    @property
    def gamma(self) -> Array:
        return self.parameters[self.model.gamma_part]

    @cached_property
    def scale_terms(self) -> tuple[Array, float, float]:
        """Each parameter's covariance with log σ̂ given t, σ̂'s degrees of freedom, and s / σ̂.

        σ̂ is as precise as in a normal sample of some size. That size is cut by the share of the
        informative rows that the other parameters use up.
        """
        model, covariance, t = self.model, self.covariance, self.model.nonlinear_part
        link = np.zeros(model.size)
        size = self.events
        if model.has_sigma:
            with_log_sigma = covariance[:, model.sigma_at]
            link = (
                with_log_sigma
                - covariance[:, t] @ positive_inverse(covariance[t, t])[0] @ with_log_sigma[t]
            )
            # Where σ is not determined, no quantile depends on it.
            link *= 0 < link[model.sigma_at] < 1
            # In a normal sample of size n, log σ̂ has a variance of 1 / 2n.
            size = 0.5 / link[model.sigma_at] if link.any() else size
        if self.dependence is not None:
            return link, self.dependence.dof, 1.0
        n_exact, _, _, n_interval = self.counts or (self.n, 0.0, 0.0, 0.0)
        # Under hard truncation σ says little of the spread, which these rows measure all the same.
        size = max(size, n_exact / 2 + n_interval / 4)
        dof_share = max(1 - (model.n_estimated - 1) / max(size, n_exact), _MIN_DOF_SHARE)
        return link, max(size * dof_share, 1.0), dof_share**-0.5
