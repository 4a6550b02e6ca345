"""Fit Chen and Wang's model, h(y) = f(x; β) + σ g(f, z; γ) ε, with truncated median-zero ε."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data.sample import EXACT, Rows, Sample
from ..._utils.newton import Maximum, positive_inverse
from ..._utils.numerics import Array, quiet
from ...errors._working import shape_ranges
from ..fit import LambdaPoint, LikelihoodFit
from ..likelihood.point import GeneralPoint
from ..likelihood.rows import RowLikelihood
from ..model import (
    CONSTANT_Y,
    PERFECT_FIT,
    Model,
    bound_notices,
    encode,
    fallback_lambda,
    too_few_rows,
)
from ..normal.fit import fit_normal
from ..sandwich import Scores, sandwich
from .ascent import Search, ascend, closest_end
from .notices import (
    convergence_notice,
    curvature_notice,
    gamma_limit_notice,
    ridge_notice,
    shape_notices,
    unbounded_notice,
)
from .rows import GeneralRows
from .search import NO_START, LocalMaximum, MultiStart, heights
from .stack import can_stack, gamma_limits
from .start import sets_own_scale, start_at, with_units

_NO_SPREAD = (
    "the medians can pass through every exact y and between the bounds of every censored one, "
    "which leaves nothing to measure sigma by. More events, or fewer columns, are needed."
)
# A profile point is also climbed from the estimate, if that starts within this much log-likelihood
# of the best maximum from other starts.
_ESTIMATE_MARGIN = 2
# Up to this many rows, the search at a fixed λ takes no subsample.
_MAX_STACKED_ROWS = 1200
# The search has met a wall if one median is this much nearer its end than the furthest is.
_PRESSED_RATIO = 1e-4
# An estimated end of the domain has run into the data if it is within this many times the least
# distance allowed, and the likelihood still rises towards the data with more than this slope.
_NEAR_END = 1e3
_RISING_SLOPE = 1e-3
# With every median this near its end, in standard deviations, σ is on the ridge where it grows
# without limit. log σ is then given a large standard error, since no quantile depends on it.
_RIDGE_DISTANCE = 0.01
_RIDGE_LOG_SIGMA_ERROR = 10.0


@dataclass(frozen=True, kw_only=True)
class GeneralFit(LikelihoodFit):
    """A fit of the general model, with the settings that a refit needs."""

    search: Search
    # The scanned values of λ and the log-likelihood at each, of shape (2, n_lambdas).
    scan: Array | None = None

    def conditional_on(self, rows: Rows) -> GeneralRows:
        return GeneralRows(self, rows)

    def refit(self, sample: Sample) -> "GeneralFit | None":
        """Fit another sample from this estimate. None if the search does not converge."""
        model = self.model
        start = self.parameters.copy()
        family = self.family.family
        if model.ranges:
            valid = family.parameter_ranges(sample.extent())
            model = replace(model, ranges={name: valid[name] for name in model.ranges})
            start[model.family_part][1:] = [
                encode(getattr(family, name), ends) for name, ends in model.ranges.items()
            ]
        best = ascend(model, sample, start, self.search)
        if not best.converged:
            return None
        return general_result(model, sample, best, self.search).with_dependence(self)

    def scores(self) -> Scores:
        sample = self.stored("A sandwich")
        scores = GeneralPoint(self.model, self.parameters, sample, order=0).scores()
        return Scores(sample.weights, scores[:, :0], scores)

    def profile(self, purpose: str) -> Callable[[Array], list[LambdaPoint | None]]:
        """A function from values of λ to the profile likelihood at each."""
        sample = self.stored(purpose)
        model = self.model
        template = self.parameters.copy()
        if can_stack(model):  # As a new fit would start.
            template = _template(model)
        multi_start = MultiStart(model, sample, template, self.search)

        def derivatives(parameters: Array) -> tuple[Array, Array, Array]:
            free = GeneralPoint(model, parameters, sample)
            return free.gradient, free.observed, free.outer_product

        def or_from_estimate(lmbda: float, best: LocalMaximum | None) -> LocalMaximum | None:
            """The estimate's maximum may be one that no other start finds."""
            start = self.parameters.copy()
            start[model.theta_at] = model.family.to_theta(lmbda)
            threshold = (best.value if best else -np.inf) - _ESTIMATE_MARGIN
            if not GeneralPoint(model, start, sample, order=0).value > threshold:
                return best
            fixed = replace(model, bounds=(lmbda, lmbda))
            rival = LocalMaximum.of(ascend(fixed, sample, start, self.search))
            return best if best and best.value >= rival.value else rival

        def point(lmbda: float, best: LocalMaximum | None) -> LambdaPoint | None:
            if not multi_start.exact:
                best = or_from_estimate(lmbda, best)
            if best is None:
                return None
            return LambdaPoint(best.value, partial(derivatives, best.parameters), model.theta_at)

        return lambda lambdas: list(map(point, lambdas.tolist(), multi_start.profile(lambdas)))

    @property
    def is_stack(self) -> bool:
        """Whether a `Stack` can vary every parameter, and has the rows to do so."""
        # The two are θ and log σ, so there are no shapes or other family parameters.
        has_no_extras = self.model.size == self.model.n_coef + self.model.n_gamma + 2
        return has_no_extras and can_stack(self.model) and self.sample is not None

    @property
    def profiles_together(self) -> bool:
        return self.is_stack and len(self.stored("This").y) <= _MAX_STACKED_ROWS

    def lambda_scan(self) -> Array:
        """`scan`, which is computed again if the fit has none."""
        if self.scan is not None:
            return self.scan
        multi_start = MultiStart(self.model, self.stored("This"), self.parameters, self.search)
        grid, maxima = multi_start.scan(self.lmbda)
        return np.array([grid, heights(maxima)])


@quiet
def fit_general(
    model: Model, sample: Sample, beta: Array | None, gamma: Array | None, search: Search
) -> GeneralFit:
    """Maximise the likelihood. `beta` and `gamma` are first guesses on the working scale."""
    template, guess, defect = _first_guess(model, sample, beta, gamma)
    RowLikelihood(model, template, sample.rows).check_callables(
        "Check the function, and start it where it is defined with beta_init or gamma_init."
    )
    model = with_units(model, sample, template)
    if model.variance_function is not None and sets_own_scale(model, sample, template):
        template = template[: model.sigma_at]
        model = with_units(replace(model, has_sigma=False), sample, template)
    n = float(sample.weights.sum())
    needed = model.n_estimated - 1
    if defect is None and max(n, len(sample.y)) <= needed:
        defect = too_few_rows(len(sample.y), needed, weighted=False)
    if defect is not None:
        return _degenerate(model, sample, template, guess, defect, search)

    multi_start = MultiStart(model, sample, template, search)
    scan = None
    if model.lambda_free:
        grid, maxima = multi_start.scan(guess)
        scan = np.array([grid, heights(maxima)])
        candidates = multi_start.peaks(grid, maxima)
    else:
        (at_guess,) = multi_start.maxima(np.array([guess]))
        candidates = multi_start.contenders(at_guess)
    if not candidates:
        raise ValueError(NO_START)

    start = candidates[0]
    model = with_units(model, sample, start)
    surface = RowLikelihood(model, start, sample.rows)
    if np.median(surface.sd) < 1e-9 * np.std(surface.f) and sample.bounds is None:
        return _degenerate(model, sample, start, surface.lmbda, PERFECT_FIT, search)
    best = multi_start.finish(model, candidates)
    if best is None:
        raise ValueError(NO_START)
    if scan is not None and multi_start.exact and _is_stuck(model, sample, best, search):
        zoomed = multi_start.zoom(*scan)
        if zoomed is not None and zoomed.value > best.point.value + 1e-5:
            best = ascend(model, sample, zoomed.parameters, search)

    unbounded = _unbounded_parameter(model, sample, best)
    if unbounded is not None:
        others = {name: ends for name, ends in model.ranges.items() if name != unbounded}
        held = replace(model, ranges=others, has_sigma=True)
        fit = fit_general(held, sample, beta, gamma, search)
        return replace(fit, notices=(unbounded_notice(model, unbounded), *fit.notices))
    if sample.bounds is not None and _is_perfect(model, sample, best):
        return _degenerate(model, sample, start, surface.lmbda, _NO_SPREAD, search)
    fit = replace(general_result(model, sample, best, search), scan=scan)
    return replace(fit, defect=too_few_rows(n, needed, weighted=True)) if n <= needed else fit


def _at_gamma_limit(model: Model, sample: Sample, parameters: Array) -> bool:
    design = model.features.variance_design
    return design is not None and bool((gamma_limits(sample) == parameters[model.gamma_part]).any())


def _is_stuck(model: Model, sample: Sample, best: Maximum[GeneralPoint], search: Search) -> bool:
    """Whether the search has run into a wall, and not out of iterations."""
    distance = best.point.end_distance
    pressed = 0 < distance.least < _PRESSED_RATIO * distance.greatest < np.inf
    stalled = not best.converged and best.n_iter < search.max_iter
    return pressed or stalled or _at_gamma_limit(model, sample, best.x)


def _is_perfect(model: Model, sample: Sample, best: Maximum[GeneralPoint]) -> bool:
    """Whether σ has shrunk to nothing, or until each y is certain to lie between its bounds."""
    surface = RowLikelihood(model, best.x, sample.rows)
    spread = np.std(surface.family.forward(sample.y, surface.lmbda))
    certain = not sample.counts()[EXACT] and best.point.value > -1e-5
    return bool(certain or surface.sd.max() < 1e-6 * spread)


def _unbounded_parameter(model: Model, sample: Sample, best: Maximum[GeneralPoint]) -> str | None:
    """The name of a family parameter, such as a shift, that has run into the data, if any has."""
    for position, (name, ends) in enumerate(model.ranges.items(), model.theta_at + 1):
        working_family, _ = model.transformation(best.x)
        gap = np.abs(getattr(working_family.family, name) - np.array(ends)).min()
        low_end, _ = ends
        towards_data = -1.0 if np.isfinite(low_end) else 1.0
        rises = not best.converged or towards_data * best.point.gradient[position] > _RISING_SLOPE
        if gap < _NEAR_END * closest_end(sample.y) and rises:
            return name
    return None


def _template(model: Model) -> Array:
    """Parameters with the shapes and the family's others at their first guesses."""
    template = np.zeros(model.size)
    for position, (name, ends) in enumerate(model.ranges.items(), model.theta_at + 1):
        template[position] = encode(getattr(model.family.family, name), ends)
    template[model.shape_part] = [start for start, _ in shape_ranges(model.errors)]
    return template


def _first_guess(
    model: Model, sample: Sample, beta: Array | None, gamma: Array | None
) -> tuple[Array, float, str | None]:
    """A template vector, a first λ, and the data's defect if it has one."""
    template = _template(model)
    lmbda = fallback_lambda(model.bounds)
    defect = None
    if model.mean_function is None and sample.bounds is not None and can_stack(model):
        lmbda = float(np.clip(model.family.central_lambda(model.bounds), *model.bounds))
    elif model.mean_function is None:
        # The fit that ignores the truncation is the answer when nothing is cut off.
        rows = sample.rows
        if model.variance_function is not None:
            rows = replace(rows, variance_columns=rows.variance_columns[:, :0])
        plain = Model(
            model.family, model.features, model.bounds, model.n_coef, rows.variance_columns.shape[1]
        )
        normal = fit_normal(plain, replace(sample, rows=rows))
        template[: model.n_coef], lmbda = normal.coef, normal.lmbda
        template[model.gamma_part][: plain.n_gamma] = normal.gamma
        defect = normal.defect if not normal.n_iter else None
    else:
        template[: model.n_coef] = beta
        defect = CONSTANT_Y if np.ptp(sample.y) == 0 else None
    if gamma is not None:
        template[model.gamma_part] = gamma
    template[model.theta_at] = model.family.to_theta(lmbda)
    return template, lmbda, defect


def _degenerate(
    model: Model, sample: Sample, template: Array, lmbda: float, defect: str, search: Search
) -> GeneralFit:
    """Least squares at a fixed λ, for data with no likelihood maximum."""
    parameters = start_at(replace(model, truncated=False), sample, template, lmbda)
    if parameters is None:  # No residual is left to measure σ by.
        parameters = template.copy()
        if model.has_sigma:
            parameters[model.sigma_at] = np.log(1e-150)
    point = GeneralPoint(replace(model, truncated=False), parameters, sample, 0)
    return GeneralFit(
        model=model,
        parameters=parameters,
        covariance=np.zeros((model.size, model.size)),
        n=float(sample.weights.sum()),
        sample=sample,
        counts=None if sample.bounds is None else sample.counts(),
        defect=defect,
        loglik=point.value if point.value > -np.inf else np.inf,
        n_iter=1,
        search=search,
    )


def _inverse_information(point: GeneralPoint, varies: Array, kind: str) -> tuple[Array, bool]:
    """The covariance of the parameters that vary, and whether it is of the `kind` asked for.

    The outer product of the scores stands in for an information that is not positive definite.
    """
    block = np.ix_(varies, varies)
    if kind != "outer-product":
        inverse, is_positive = positive_inverse(point.observed[block])
        if is_positive and kind == "sandwich":
            return sandwich(inverse, point.outer_product[block]), True
        if is_positive:
            return inverse, True
    inverse, _ = positive_inverse(point.outer_product[block])
    return inverse, kind == "outer-product"


@quiet
def general_result(
    model: Model, sample: Sample, best: Maximum[GeneralPoint], search: Search
) -> GeneralFit:
    """The fit at a maximum, with the covariance that was asked for."""
    point = best.point
    if point.value == -np.inf:
        raise ValueError(NO_START)
    lower, upper = model.box()
    varies = lower < upper
    # On the ridge where σ grows without limit, its curvature is lost in rounding.
    on_ridge = model.has_sigma and point.end_distance.greatest < _RIDGE_DISTANCE
    varies[model.sigma_at :] &= not on_ridge
    inverse, as_asked = _inverse_information(point, varies, search.covariance)
    covariance = np.zeros((model.size, model.size))
    covariance[np.ix_(varies, varies)] = inverse

    _, lmbda = model.transformation(best.x)
    notices = list(bound_notices(model, lmbda))
    if not as_asked:
        notices.append(curvature_notice(search))
    notices += shape_notices(model, best.x)
    if _at_gamma_limit(model, sample, best.x):
        notices.append(gamma_limit_notice(model))
    elif not best.converged:
        notices.append(convergence_notice(model, sample, best, search))
    if on_ridge:
        covariance[model.sigma_at, model.sigma_at] = _RIDGE_LOG_SIGMA_ERROR**2
        notices.append(ridge_notice(model))
    return GeneralFit(
        model=model,
        parameters=best.x,
        covariance=covariance,
        n=float(sample.weights.sum()),
        sample=sample,
        counts=None if sample.bounds is None else sample.counts(),
        notices=tuple(notices),
        loglik=point.value,
        n_iter=best.n_iter,
        search=search,
    )
