"""A predictor once it is fitted:  η(x) = b(x)'β + u_group(x),  with what its error follows from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._utils.numerics import Array, quiet
from .. import settings
from ..data.sample import SmoothSample
from ..series.forecast import Forecast
from ..terms.design import SmoothDesign, joint_values
from ..terms.joint import Kernel
from ..terms.one_column import Main, OutlyingLevels
from .posterior import Posterior, inflated_posterior
from .predictor import Predictor
from .smoother import Smoother


@dataclass(frozen=True)
class Residuals:
    """What the fit leaves of each row that it held."""

    sample: SmoothSample
    # The working residual, the row's precision and its leverage.
    working: Array
    precisions: Array
    leverages: Array

    @property
    def optimism(self) -> Array:
        """How far each row's own y moved its fitted value."""
        return self.working * self.leverages / (1 - self.leverages)


@dataclass(frozen=True, kw_only=True)
class FittedPredictor:
    design: SmoothDesign
    coef: Array
    # Each group's intercept and its posterior variance, and last those of a new group.
    intercepts: Array
    group_variances: Array
    # τ, ρ and σ² of ridge.py.
    tau: Array
    group_ratio: float
    dispersion: float
    # For each term, and then for any groups: the degrees of freedom, and the variance over the
    # rows.
    edf: Array
    variances: Array
    # The effective number of observations, and that of their clusters.
    n: float
    n_clusters: int | None
    # How many of the columns, the last, are cycles of the user's dates.
    n_cycles: int = 0
    # The columns whose monotone constraint the rows contradict.
    contradicted: tuple[int, ...] = ()
    # For each category that is a sample of levels: its column, and the variance of their effects.
    level_variances: tuple[tuple[int, float], ...] = ()
    forecasts: tuple[Forecast, ...] = ()
    # The posterior is found when it is first needed, from the residuals and this `floor` on the
    # prior variances. A fit without its rows stores it.
    residuals: Residuals | None = None
    prior_floor: float = 0.0
    stored_posterior: Posterior | None = None

    @property
    def dof(self) -> float:
        """The degrees of freedom of the predictor's standard errors."""
        of_rows = self.n - self.edf.sum() - 1
        of_clusters = (self.n_clusters or np.inf) - 1
        return float(max(min(of_rows, of_clusters), 1.0))

    @cached_property
    @quiet
    def posterior(self) -> Posterior:
        if self.stored_posterior is not None:
            return self.stored_posterior
        residuals = self.residuals
        assert residuals is not None
        errors = residuals.working / np.sqrt(self.dispersion * (1 - residuals.leverages))
        return inflated_posterior(
            Smoother(self.design, residuals.sample, residuals.precisions),
            self.tau,
            self.group_ratio,
            self.dispersion,
            errors[None],
            self.prior_floor,
            residuals.sample.n / self.n,
        ).packed()

    def without_rows(self) -> "FittedPredictor":
        return replace(self, residuals=None, stored_posterior=self.posterior)

    @cached_property
    def drift_rates(self) -> Array:
        """For each column, how far η may move over one more width of the column's range.

        A column that showed no effect may still have one there: of a row's own error, or of one
        unit of η where a row says less than that, as a rare event does.
        """
        variances = np.zeros(len(self.design.axes))
        for term, variance in zip(self.design.terms_and_grouping, self.variances, strict=True):
            shares = term.shares if isinstance(term, Kernel) else 1 / len(term.columns)
            variances[list(term.columns)] += variance * shares
        return settings.RANGE_IN_SDS * np.sqrt(variances) + min(np.sqrt(self.dispersion), 1.0)

    def new_level_variance(self, X: Array) -> Array:
        """The variance of the effects of each row's new levels."""
        variance = np.zeros(len(X))
        for j, of_levels in self.level_variances:
            variance += of_levels * self.design.axes[j].outside(X[:, j])
        return variance

    def shifted(self, amount: float) -> "FittedPredictor":
        coef = self.coef.copy()
        coef[0] += amount
        return replace(self, coef=coef)

    def in_units_of(self, unit: float) -> "FittedPredictor":
        return replace(
            self,
            coef=self.coef / unit,
            intercepts=self.intercepts / unit,
            group_variances=self.group_variances / unit**2,
            dispersion=self.dispersion / unit**2,
            variances=self.variances / unit**2,
            level_variances=tuple((j, x / unit**2) for j, x in self.level_variances),
        )

    @property
    def kernel_matters(self) -> bool:
        """Whether there is a kernel that holds more than the rows' noise would give it."""
        if self.design.kernel is None:
            return False
        variance = self.variances[len(self.design.terms) - 1]
        return bool(self.n * variance >= settings.IDLE_KERNEL * self.dispersion)

    def __call__(self, X: Array) -> Array:
        """η at rows within the training rows' dates."""
        return values_of([[self]], X, self.design.groups(X))[0]


def values_of(
    sets: Sequence[Sequence[FittedPredictor]], X: Array, groups: Array | None, precise: bool = True
) -> list[Array]:
    """η of each predictor. Those of one set have one design, and all have the same axes.

    Unless `precise`, the values are right to about three digits, and found several times as fast.
    """
    functions = []
    for predictors in sets:
        design = predictors[0].design
        if not precise and not any(x.kernel_matters for x in predictors):
            design = design.without_kernel()
        functions.append((design, np.array([x.coef[: design.size] for x in predictors])))
    dtype: Any = np.float64 if precise else np.float32
    results = []
    for predictors, values in zip(sets, joint_values(functions, X, dtype), strict=True):
        for predictor, of_terms in zip(predictors, values, strict=True):
            has_groups = groups is not None and predictor.design.grouping is not None
            results.append(of_terms + predictor.intercepts[groups] if has_groups else of_terms)
    return results


def _level_variances(predictor: Predictor) -> tuple[tuple[int, float], ...]:
    """The prior variance of each random effect, and what its outlying levels add."""
    design, ridge = predictor.smoother.design, predictor.ridge
    ratios = {
        term.column: ridge.variances[functions.start]
        for term, functions in design.placed_terms()
        if isinstance(term, Main)
    }
    if design.grouping is not None and len(design.grouping.columns) == 1:
        ratios.setdefault(design.grouping.columns[0], ridge.group_ratio)
    variances = {j: ridge.dispersion * ratios[j] for j in ratios if design.is_sample_of_levels(j)}
    for term, functions in design.placed_terms():
        if isinstance(term, OutlyingLevels) and term.column in variances:
            squares = np.square(predictor.solution.coef[functions]).sum()
            variances[term.column] += squares / design.axes[term.column].n_values
    return tuple(variances.items())


def fitted_predictor(predictor: Predictor, sample: SmoothSample) -> FittedPredictor:
    """The predictor as it stands. `sample` has all the rows that it was fitted to."""
    design, gram, ridge = predictor.smoother.design, predictor.smoother.gram, predictor.ridge
    coef = predictor.solution.coef
    covariance = gram.covariance()
    edf = [ridge.edf[functions].sum() for functions in design.slices]
    variances = [coef[x] @ covariance[x, x] @ coef[x] for x in design.slices]
    intercepts = shrinkage = np.zeros(0)
    if design.grouping is not None:
        intercepts = predictor.solution.intercepts
        shrinkage = ridge.shrinkage
        edf.append(ridge.group_edf)
        variances.append(np.cov(intercepts, aweights=gram.group_sizes, ddof=0))
    costs = predictor.constraint_costs
    return FittedPredictor(
        design=design,
        coef=coef,
        intercepts=np.append(intercepts, 0.0),
        group_variances=ridge.dispersion * np.append(shrinkage, ridge.group_ratio),
        tau=ridge.tau,
        group_ratio=ridge.group_ratio,
        dispersion=ridge.dispersion,
        edf=np.array(edf),
        variances=np.maximum(variances, 0.0),  # Rounding can leave a null term's below 0.
        n=sample.n,
        n_clusters=sample.n_clusters,
        n_cycles=sample.n_cycles,
        level_variances=_level_variances(predictor),
        contradicted=tuple(j for j in costs if costs[j] > settings.CONTRADICTED),
    )
