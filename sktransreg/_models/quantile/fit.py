"""The two stages together, and the choice of λ."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._data.design import build_design
from ..._data.sample import Rows, Sample
from ..._utils.alerts import warn
from ..._utils.numerics import Array, quiet
from ..._utils.parallel import InProcess, Resources, Workers
from ...families._working import WorkingFamily
from ..fit import Fit
from ..model import (
    CONSTANT_Y,
    PERFECT_FIT,
    Model,
    Notice,
    bound_notices,
    fallback_lambda,
    too_few_rows,
)
from ..sandwich import Scores, sandwich, small_sample_factor
from .covariance import exact_residuals, linearise
from .highs import highs_path
from .path import pivot_path
from .problem import build_pool
from .rows import QuantileRows
from .stage_two import Losses, admissible_rows, stage_two


@dataclass(frozen=True)
class Settings:
    quantile: float
    grid: Array
    admissible: str = "bounds"
    solver: str = "auto"


@dataclass(frozen=True, kw_only=True)
class QuantileFit(Fit):
    settings: Settings
    coef_path: Array
    losses: Losses
    admissible: Array
    # Values of y that a prediction is put on, if only rounding parts it from one.
    ties: Array = field(default_factory=lambda: np.empty(0))

    def conditional_on(self, rows: Rows) -> QuantileRows:
        return QuantileRows(self, rows)

    def linearised(self, narrow: bool = False) -> tuple[Array, Scores]:
        """The bread and the scores of the sandwich, with a `narrow` kernel or the paper's."""
        at_training_rows = self.conditional_on(self.stored("A sandwich").rows)
        lambda_free = self.model.lambda_free and self.identified
        quantile = self.settings.quantile
        return linearise(at_training_rows, self.admissible, quantile, lambda_free, narrow)

    @cached_property
    def narrow_kernel_covariance(self) -> Array:
        """The paper's wide kernel is steady, but misjudges the density by a third or more."""
        if (sample := self.sample) is None:
            return self.covariance
        bread, scores = self.linearised(narrow=True)
        if self.dependence is None:
            covariance = sandwich(bread, scores.outer(sample.weights))
        else:
            totals = scores.totals(sample)
            factor = small_sample_factor(len(totals), self.n, self.model.n_coef)
            covariance = self.dependence.covariance(bread, totals, factor)
        return covariance if np.isfinite(covariance).all() else self.covariance

    def scores(self) -> Scores:
        return self.linearised()[1]

    def bread(self) -> Array:
        return self.linearised()[0]

    def for_quantile(self, p: float, resources: Resources) -> "QuantileFit":
        """Any quantile but the fit's own is fitted once, and kept."""
        fitted_level = self.settings.quantile
        p = round(p, 12)

        def fit_other() -> QuantileFit:
            sample = self.stored(f"Another quantile than {fitted_level:g}")
            settings = replace(self.settings, quantile=p)
            fit = fit_quantile(self.model, sample, settings, resources.workers)
            for finding, remedy in fit.notices:
                warn(f"For quantile {p:g}: {finding}", ConvergenceWarning, remedy, "search")
            return fit.with_dependence(self)

        return self if p == round(fitted_level, 12) else resources.once(("quantile", p), fit_other)

    def refit(self, sample: Sample) -> "QuantileFit":
        """Only (β, λ). Resampled rows may have lost rank, and β then stays at this fit's."""
        design = build_design(sample.rows.basis, sample.weights, intercept=False)
        reduced = replace(sample, rows=replace(sample.rows, basis=design.basis(sample.rows.basis)))
        to_reduced = np.linalg.pinv(design.transform)
        grid = self.settings.grid
        guess = to_reduced @ self.coef_path[len(self.coef_path) // 2]
        stages = _both_stages(self.model, reduced, self.settings, InProcess(), guess)
        best = stages.best
        reduced_change = stages.coefs[best] - to_reduced @ self.coef_path[best]
        coef = self.coef_path[best] + design.transform @ reduced_change
        parameters = np.append(coef, self.model.family.to_theta(grid[best]))
        empty = np.empty(0)
        return replace(
            self,
            parameters=parameters,
            covariance=empty,
            coef_path=empty,
            admissible=empty,
            ties=_ties(self.model, sample, coef, grid[best]),
        )


def overflows(family: WorkingFamily, y: Array, lambdas: Array) -> bool:
    """Whether h is so large at any of `lambdas` that sums of its squares could overflow."""
    extremes, _ = family.table(np.array([y.min(), y.max()]), lambdas)
    return not np.abs(extremes).max() < 1e130


def stage_one(
    model: Model, sample: Sample, settings: Settings, workers: Workers, guess: Array | None = None
) -> Array:
    """The linear quantile regression of h(y, λ) at each λ, of shape (n_lambdas, n_coef)."""
    family, grid, quantile = model.family, settings.grid, settings.quantile
    if overflows(family, sample.y, grid[[0, -1]]):
        raise ValueError(
            f"{family!r} overflows on this y for lambda from {grid[0]:g} to {grid[-1]:g}. Narrow "
            "lambda_bounds or lambda_grid."
        )
    if not sample.rows.basis.shape[1]:
        return np.zeros((len(grid), 0))
    if settings.solver == "highs":
        return highs_path(sample, family, quantile, grid, workers)
    # The smallest that h gets along the grid, since noise on a larger scale would swamp it there.
    lambdas = np.append(grid[[0, -1]], family.central_lambda(model.bounds))
    h, _ = family.table(sample.y[:: len(sample.y) // 2000 + 1], lambdas)
    sizes = np.abs(h)
    unit = np.median(sizes, axis=1).min() or sizes.mean(axis=1).min() or 1.0
    return pivot_path(build_pool(sample, family, quantile, unit), grid, workers, guess)


class _Stages(NamedTuple):
    coefs: Array
    admissible: Array
    losses: Losses
    # The position in the grid of the chosen λ, and whether every λ has the same loss.
    best: int
    flat: bool


def _both_stages(
    model: Model, sample: Sample, settings: Settings, workers: Workers, guess: Array | None = None
) -> _Stages:
    """Choose the eligible λ of least loss. Among ties, it is the one nearest to 1."""
    grid = settings.grid
    coefs = stage_one(model, sample, settings, workers, guess)
    admissible = admissible_rows(sample.rows.basis, model.family, grid, coefs, settings.admissible)
    losses, excess = stage_two(model, sample, admissible, settings.quantile, grid, coefs, workers)
    excess = excess if losses.infinite.all() else np.where(losses.infinite, np.inf, excess)
    tied = np.flatnonzero(excess <= excess.min() + 1)  # `excess` is in units of rounding error.
    best = int(tied[np.abs(grid[tied] - 1).argmin()])
    return _Stages(coefs, admissible, losses, best, flat=1 < len(tied) == len(grid))


def _residuals(model: Model, sample: Sample, coef: Array, lmbda: float) -> Array:
    return exact_residuals(model.family.forward(sample.y, lmbda), sample.rows.basis @ coef)


def _ties(model: Model, sample: Sample, coef: Array, lmbda: float) -> Array:
    """The y that the fit passes through, or all values of a y that has few."""
    values = np.unique(sample.y)
    if len(values) <= min(50, len(sample.y) / 2):
        return values
    return np.unique(sample.y[_residuals(model, sample, coef, lmbda) == 0])


@quiet
def fit_quantile(model: Model, sample: Sample, settings: Settings, workers: Workers) -> QuantileFit:
    """Run both stages. Data that cannot give a covariance gives a fit with a `defect`."""
    grid = settings.grid
    n = float(sample.weights.sum())
    needed = model.n_estimated
    coefs, admissible, losses, best, flat = _both_stages(model, sample, settings, workers)
    lmbda = float(grid[best])
    coef = coefs[best]
    defect = None

    if max(n, len(sample.y)) <= needed:
        defect = too_few_rows(len(sample.y), needed, weighted=False)
    elif np.ptp(sample.y) == 0:
        defect = CONSTANT_Y
    elif not _residuals(model, sample, coef, lmbda).any():
        defect = PERFECT_FIT
    if defect is not None and (flat or defect != PERFECT_FIT):
        lmbda = fallback_lambda(model.bounds)
        coef = stage_one(model, sample, replace(settings, grid=np.array([lmbda])), workers)[0]
    elif n <= needed:
        defect = too_few_rows(n, needed, weighted=True)

    fit = QuantileFit(
        model=model,
        parameters=np.append(coef, model.family.to_theta(lmbda)),
        covariance=np.zeros((model.size, model.size)),
        n=n,
        sample=sample,
        defect=defect,
        notices=() if defect else _notices(model, sample, admissible, losses, lmbda, flat),
        settings=settings,
        coef_path=coefs,
        losses=losses,
        admissible=admissible,
        identified=not flat,
        ties=_ties(model, sample, coef, lmbda),
    )
    if defect is not None:
        return fit
    bread, scores = fit.linearised()
    if np.isfinite(covariance := sandwich(bread, scores.outer(sample.weights))).all():
        return replace(fit, covariance=covariance)
    return replace(fit, defect="too few rows lie near the fitted quantile. Add rows, or fix lmbda.")


def _notices(
    model: Model, sample: Sample, admissible: Array, losses: Losses, lmbda: float, flat: bool
) -> tuple[Notice, ...]:
    """Warnings about the choice of λ, each as a finding and its remedy."""
    notices = [] if flat else list(bound_notices(model, lmbda, "lambda_bounds or lambda_grid"))
    kept = sample.weights[admissible].sum()
    n = sample.weights.sum()
    if model.lambda_free and kept < n and kept < max(n / 2, model.n_estimated + 1):
        notices.append(
            (
                f"Only {kept:g} of {n:g} rows are admissible, which is too few to choose lambda "
                "well.",
                "Narrow lambda_bounds, or set admissible='all'.",
            )
        )
    if flat:
        notices.append(
            (
                "Every lambda gives the same loss, as when each group of rows has a coefficient of "
                f"its own, so lambda = {lmbda:g} is used.",
                "Fix lmbda to say so.",
            )
        )
    if losses.infinite.all():
        notices.append(
            (
                "No lambda is eligible: at each, some row's fitted quantile is infinite. The "
                "choice was made among all.",
                "Extend lambda_bounds or lambda_grid to include 0.",
            )
        )
    return tuple(notices)
