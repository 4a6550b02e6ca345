"""Fit Chen and Wang's model, h(y) = f(x; β) + σ g(f, z; γ) ε, with truncated median-zero ε."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data.sample import Rows, Sample
from ..._utils.newton import Maximum, positive_inverse
from ..._utils.numerics import Array, quiet
from ...errors import Student
from ...errors._working import shape_ranges
from ..fit import LambdaPoint, LikelihoodFit
from ..likelihood.point import GeneralPoint
from ..likelihood.rows import RowLikelihood
from ..model import (
    CONSTANT_Y,
    PERFECT_FIT,
    Model,
    Notice,
    bound_notices,
    encode,
    fallback_lambda,
    too_few_rows,
)
from ..normal.fit import collapsing_rows, fit_normal
from ..sandwich import Scores, sandwich
from .rows import GeneralRows
from .search import NO_START, LocalMaximum, MultiStart, Search, ascend, closest_end, heights
from .stack import can_stack, gamma_limits
from .start import sets_own_scale, start_at, with_units

_NO_SPREAD = (
    "the medians can pass through every exact y and between the bounds of every censored one, "
    "which leaves nothing to measure sigma by. More events, or fewer columns, are needed."
)


@dataclass(frozen=True, kw_only=True)
class GeneralFit(LikelihoodFit):
    search: Search
    # The search's values of λ, and the heights that it reached there.
    scan: Array | None = None

    def conditional_on(self, rows: Rows) -> GeneralRows:
        return GeneralRows(self, rows)

    def refit(self, sample: Sample) -> "GeneralFit | None":
        model, start, family = self.model, self.parameters.copy(), self.family.family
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
        each = GeneralPoint(self.model, self.parameters, sample, 0).scores()
        return Scores(sample.weights, each[:, :0], each)

    def profile(self, purpose: str) -> Callable[[Array], list[LambdaPoint | None]]:
        sample, model, template = self.stored(purpose), self.model, self.parameters.copy()
        if can_stack(model):  # As a new fit would start.
            template = _template(model)
        multi_start = MultiStart(model, sample, template, self.search)

        def derivatives(parameters: Array) -> tuple[Array, Array, Array]:
            free = GeneralPoint(model, parameters, sample)
            return free.gradient, free.observed, free.outer_product

        def point(lmbda: float, top: LocalMaximum | None) -> LambdaPoint | None:
            if not multi_start.exact:  # The estimate's own maximum may be one that no start finds.
                start = self.parameters.copy()
                start[model.theta_at] = model.family.to_theta(lmbda)
                if (
                    GeneralPoint(model, start, sample, 0).value
                    > (top.value if top else -np.inf) - 2
                ):
                    own = LocalMaximum.of(
                        ascend(replace(model, bounds=(lmbda, lmbda)), sample, start, self.search)
                    )
                    top = top if top and top.value >= own.value else own
            return top and LambdaPoint(
                top.value, partial(derivatives, top.parameters), model.theta_at
            )

        return lambda lambdas: list(map(point, lambdas.tolist(), multi_start.profile(lambdas)))

    @property
    def is_stack(self) -> bool:
        """Whether a `Stack` can vary every parameter, and has the rows to do so."""
        plain = self.model.size == self.model.n_coef + self.model.n_gamma + 2
        return plain and can_stack(self.model) and self.sample is not None

    @property
    def profiles_together(self) -> bool:
        return self.is_stack and len(self.stored("This").y) <= 1200

    def lambda_scan(self) -> Array:
        if self.scan is not None:
            return self.scan
        grid, maxima = MultiStart(
            self.model, self.stored("This"), self.parameters, self.search
        ).scan(self.lmbda)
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
    n, needed = float(sample.weights.sum()), model.n_estimated - 1
    if defect is None and max(n, len(sample.y)) <= needed:
        defect = too_few_rows(len(sample.y), needed, weighted=False)
    if defect is not None:
        return _degenerate(model, sample, template, guess, defect, search)

    multi_start, scan = MultiStart(model, sample, template, search), None
    if model.lambda_free:
        grid, maxima = multi_start.scan(guess)
        scan, found = np.array([grid, heights(maxima)]), multi_start.peaks(grid, maxima)
    else:
        found = multi_start.contenders(multi_start.maxima(np.array([guess]))[0])
    if not found:
        raise ValueError(NO_START)
    model = with_units(model, sample, start := found[0])
    surface = RowLikelihood(model, start, sample.rows)
    if np.median(surface.sd) < 1e-9 * np.std(surface.f) and sample.bounds is None:
        return _degenerate(model, sample, start, surface.lmbda, PERFECT_FIT, search)
    if (best := multi_start.finish(model, found)) is None:
        raise ValueError(NO_START)
    if scan is not None and multi_start.exact and _is_stuck(model, sample, best, search):
        top = multi_start.zoom(*scan)
        if top is not None and top.value > best.point.value + 1e-5:
            best = ascend(model, sample, top.parameters, search)

    for position, (name, ends) in enumerate(model.ranges.items(), model.theta_at + 1):
        value = getattr(model.transformation(best.x)[0].family, name)
        gap = np.abs(value - np.array(ends)).min()
        if gap < 1e3 * closest_end(sample.y) and _rises_to_end(best, position, ends[0]):
            others = {key: span for key, span in model.ranges.items() if key != name}
            held = replace(model, ranges=others, has_sigma=True)
            fit = fit_general(held, sample, beta, gamma, search)
            notice = (
                f"The likelihood is unbounded in {name}: it grows without limit as the domain's "
                f"end nears the most extreme y, and no local maximum was found. {name} was held "
                f"at {getattr(model.family.family, name):g}.",
                "Choose it from what you know of y, and take it out of estimate_params.",
            )
            return replace(fit, notices=(notice, *fit.notices))
    if sample.bounds is not None and _is_perfect(model, sample, best):
        return _degenerate(model, sample, start, surface.lmbda, _NO_SPREAD, search)
    fit = replace(general_result(model, sample, best, search), scan=scan)
    return replace(fit, defect=too_few_rows(n, needed, weighted=True)) if n <= needed else fit


def _at_gamma_limit(model: Model, sample: Sample, parameters: Array) -> bool:
    design = model.features.variance_design
    return design is not None and bool((gamma_limits(sample) == parameters[model.gamma_part]).any())


def _is_stuck(model: Model, sample: Sample, best: Maximum[GeneralPoint], search: Search) -> bool:
    """Whether the search has run into a wall, and not out of iterations."""
    pressed = 0 < best.point.end_distance[0] < 1e-4 * best.point.end_distance[1] < np.inf
    stalled = not best.converged and best.n_iter < search.max_iter
    return pressed or stalled or _at_gamma_limit(model, sample, best.x)


def _is_perfect(model: Model, sample: Sample, best: Maximum[GeneralPoint]) -> bool:
    """Whether σ has shrunk to nothing, or until each y is certain to lie between its bounds."""
    surface = RowLikelihood(model, best.x, sample.rows)
    size = np.std(surface.family.forward(sample.y, surface.lmbda))
    certain = not sample.counts()[0] and best.point.value > -1e-5
    return bool(certain or surface.sd.max() < 1e-6 * size)


def _rises_to_end(best: Maximum[GeneralPoint], position: int, lower_end: float) -> bool:
    towards = -1.0 if np.isfinite(lower_end) else 1.0
    return not best.converged or towards * best.point.gradient[position] > 1e-3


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
    template, lmbda, defect = _template(model), fallback_lambda(model.bounds), None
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


def _why_unconverged(
    model: Model, sample: Sample, best: Maximum[GeneralPoint], search: Search
) -> Notice:
    surface = RowLikelihood(model, best.x, sample.rows)
    log_variance = 2 * np.log(surface.sd * np.clip(surface.end_distance, 1e-100, 1.0))
    if model.n_gamma and (collapsing := collapsing_rows(log_variance)):
        return collapsing
    own = model.mean_function or model.variance_function
    options = ["give a better beta_init or gamma_init"] if own else []
    options += (["fix lmbda"] if model.lambda_free else []) + ["estimate less"]
    if best.n_iter >= search.max_iter:
        finding = f"The likelihood search did not converge in {best.n_iter} iterations."
        return finding, f"Raise max_iter, or {', or '.join(options)}."
    if best.point.end_distance[0] < 1e-3:
        finding = "The likelihood search did not converge: a median is pressed against the end"
        return f"{finding} of its support.", _less_truncation(model)
    remedy = ", or ".join(options)
    return "The likelihood search did not converge: no step gains.", f"{remedy.capitalize()}."


def _less_truncation(model: Model) -> str:
    if model.features.support is not None:
        return "To avoid this, widen support."
    return f"To avoid this, {'fix' if model.lambda_free else 'set'} lmbda at or nearer 0."


@quiet
def general_result(
    model: Model, sample: Sample, best: Maximum[GeneralPoint], search: Search
) -> GeneralFit:
    """The fit at a maximum, with the covariance that was asked for."""
    point, (lower, upper) = best.point, model.box()
    if point.value == -np.inf:
        raise ValueError(NO_START)
    varies = lower < upper
    # On the ridge where σ grows without limit, its curvature is lost in rounding.
    on_ridge = model.has_sigma and point.end_distance[1] < 0.01
    varies[model.sigma_at :] &= not on_ridge
    free = np.ix_(varies, varies)
    pressed = np.zeros(model.size, dtype=bool)
    pressed[model.shape_part] = ((best.x <= lower) | (best.x >= upper))[model.shape_part]
    positive = False
    if search.covariance != "outer-product":
        inverse, positive = positive_inverse(point.observed[free])
    if not positive:
        inverse = positive_inverse(point.outer_product[free])[0]
    elif search.covariance == "sandwich":
        inverse = sandwich(inverse, point.outer_product[free])
    covariance = np.zeros((model.size, model.size))
    covariance[free] = inverse

    notices = list(bound_notices(model, model.transformation(best.x)[1]))
    if not positive and search.covariance != "outer-product":
        notices.append(
            (
                f"The likelihood is not curved like a peak at the estimate, so covariance="
                f"{search.covariance!r} is undefined and the outer product of the scores stands "
                "in.",
                "Mend any other warning first, or estimate fewer parameters.",
            )
        )
    fitted = model.errors_at(best.x).distribution()
    # Student's t at its upper bound is the normal, which is a natural answer.
    if pressed.any() and not (isinstance(fitted, Student) and (fitted.df or 0) > 999):
        notices.append(
            (
                f"A shape of the errors, {fitted!r}, is on a bound of its range.",
                f"Fix it{', fix lmbda,' if model.lambda_free else ''} or use other errors.",
            )
        )
    if _at_gamma_limit(model, sample, best.x):
        notices.append(
            (
                "The likelihood has no maximum in gamma, which was stopped where some rows have "
                "almost no variance.",
                "Name fewer variance_features"
                + (", or narrow lambda_bounds." if model.lambda_free else "."),
            )
        )
    elif not best.converged:
        notices.append(_why_unconverged(model, sample, best, search))
    if on_ridge:
        # Any σ will do, and no quantile depends on it.
        covariance[model.sigma_at, model.sigma_at] = 10.0**2
        notices.append(
            (
                "The likelihood keeps rising as sigma grows: the errors are cut so hard that "
                "they are in effect exponential. The quantiles are determined, but sigma is not.",
                _less_truncation(model),
            )
        )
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
