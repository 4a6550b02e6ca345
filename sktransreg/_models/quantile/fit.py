"""The two stages together, and the choice of λ."""

from dataclasses import dataclass, replace

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from ..._data.design import build_design
from ..._data.sample import Rows, Sample
from ..._utils.alerts import warn
from ..._utils.numerics import Array, quiet
from ..._utils.parallel import InProcess, Resources, Workers
from ..fit import Fit
from ..model import (
    CONSTANT_Y,
    PERFECT_FIT,
    Model,
    bound_notices,
    fallback_lambda,
    too_few_rows,
)
from ..sandwich import Scores, sandwich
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

    def at(self, rows: Rows) -> QuantileRows:
        return QuantileRows(self, rows)

    def linearised(self) -> tuple[Array, Scores]:
        own, free = self.at(self.stored("A sandwich").rows), self.model.lambda_free
        return linearise(own, self.admissible, self.settings.quantile, free and self.identified)

    def scores(self) -> Scores:
        return self.linearised()[1]

    def bread(self) -> Array:
        return self.linearised()[0]

    def for_quantile(self, p: float, resources: Resources) -> "QuantileFit":
        """Any quantile but the fit's own is fitted once, and kept."""
        own, p = self.settings.quantile, round(p, 12)

        def fit_other() -> QuantileFit:
            sample, settings = self.stored(f"Another quantile than {own:g}"), self.settings
            fit = fit_quantile(self.model, sample, replace(settings, quantile=p), resources.workers)
            for notice in fit.notices:
                warn(f"For quantile {p:g}: {notice}", ConvergenceWarning)
            return fit

        return self if p == round(own, 12) else resources.once(("quantile", p), fit_other)

    def refit(self, sample: Sample) -> "QuantileFit":
        """Only (β, λ). Resampled rows may have lost rank, and β then stays at this fit's."""
        design = build_design(sample.rows.basis, sample.weights, intercept=False)
        reduced = replace(sample, rows=replace(sample.rows, basis=design.basis(sample.rows.basis)))
        back = np.linalg.pinv(design.transform)
        grid, guess = self.settings.grid, back @ self.coef_path[len(self.coef_path) // 2]
        coefs, _, losses = _both_stages(self.model, reduced, self.settings, InProcess(), guess)
        best, _ = _choose(grid, losses, _noise(sample))
        coef = self.coef_path[best] + design.transform @ (coefs[best] - back @ self.coef_path[best])
        parameters, empty = np.append(coef, self.model.family.to_theta(grid[best])), np.empty(0)
        return replace(
            self, parameters=parameters, covariance=empty, coef_path=empty, admissible=empty
        )


def _both_stages(
    model: Model, sample: Sample, settings: Settings, workers: Workers, guess: Array | None = None
) -> tuple[Array, Array, Losses]:
    basis, grid, quantile = sample.rows.basis, settings.grid, settings.quantile
    log_y = model.family.forward(sample.y, 0.0)
    if np.abs(grid).max() * np.abs(log_y).max() > 300:
        raise ValueError(
            f"y to the power {np.abs(grid).max():g} overflows. Narrow lambda_bounds or lambda_grid."
        )
    if not basis.shape[1]:
        coefs = np.zeros((len(grid), 0))
    elif settings.solver == "highs":
        coefs = highs_path(sample, model.family, quantile, grid, workers)
    else:
        pool = build_pool(sample, model.family, quantile, np.abs(log_y).mean() or 1.0)
        coefs = pivot_path(pool, grid, workers, guess)
    admissible = admissible_rows(basis, grid, coefs, settings.admissible)
    return coefs, admissible, stage_two(sample, log_y, admissible, quantile, grid, coefs, workers)


def _choose(grid: Array, losses: Losses, noise: float) -> tuple[int, bool]:
    """The eligible λ of least loss, the nearest to 1 among ties, and whether all of them tie."""
    loss = losses.loss if losses.infinite.all() else np.where(losses.infinite, np.inf, losses.loss)
    tied = np.flatnonzero(loss <= loss.min() * (1 + 1e-11) + noise)
    return int(tied[np.abs(grid[tied] - 1).argmin()]), 1 < len(tied) == len(grid)


def _noise(sample: Sample) -> float:
    """The rounding error of a loss."""
    return 1e-13 * float(np.average(sample.y, weights=sample.weights))


@quiet
def fit_quantile(model: Model, sample: Sample, settings: Settings, workers: Workers) -> QuantileFit:
    grid, n, needed = settings.grid, float(sample.weights.sum()), model.n_estimated
    coefs, admissible, losses = _both_stages(model, sample, settings, workers)
    best, flat = _choose(grid, losses, _noise(sample))
    lmbda, coef, defect = float(grid[best]), coefs[best], None

    if max(n, len(sample.y)) <= needed:
        defect = too_few_rows(len(sample.y), needed, weighted=False)
    elif np.ptp(sample.y) == 0:
        defect = CONSTANT_Y
    elif not exact_residuals(model.family.forward(sample.y, lmbda), sample.rows.basis @ coef).any():
        defect = PERFECT_FIT
    if defect is not None and (flat or defect != PERFECT_FIT):
        lmbda = fallback_lambda(model.bounds)
        coef = _both_stages(model, sample, replace(settings, grid=np.array([lmbda])), workers)[0][0]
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
    )
    if defect is not None:
        return fit
    bread, scores = fit.linearised()
    if np.isfinite(covariance := sandwich(bread, scores.outer(sample.weights))).all():
        return replace(fit, covariance=covariance)
    return replace(fit, defect="too few rows lie near the fitted quantile. Add rows, or fix lmbda.")


def _notices(
    model: Model, sample: Sample, admissible: Array, losses: Losses, lmbda: float, flat: bool
) -> tuple[str, ...]:
    notices = () if flat else bound_notices(model, lmbda)
    kept, n = sample.weights[admissible].sum(), sample.weights.sum()
    if model.lambda_free and kept < n and kept < max(n / 2, model.n_estimated + 1):
        notices += (
            f"Only {kept:g} of {n:g} rows are admissible, which is too few to choose lambda "
            "well. Narrow lambda_bounds, or set admissible='all'.",
        )
    if flat:
        notices += (
            "Every lambda gives the same loss, as when each group of rows has a coefficient of "
            f"its own, so lambda = {lmbda:g} is used. Fix lmbda to say so.",
        )
    if losses.infinite.all():
        notices += (
            "No lambda is eligible: at each, some row's fitted quantile is infinite. The choice "
            "was made among all. Extend lambda_bounds or lambda_grid to include 0.",
        )
    return notices
