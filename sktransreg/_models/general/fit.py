"""Fit Chen and Wang's model, h(y) = f(x; β) + σ g(f, z; γ) ε, with truncated median-zero ε."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data.sample import Rows, Sample
from ..._utils.newton import Maximum, maximise, positive_inverse
from ..._utils.numerics import Array, quiet
from ...errors import Student
from ...errors._working import shape_ranges
from ..fit import LambdaPoint, LikelihoodFit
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
from ..normal.scan import highest_peaks, scan_points, thin
from ..sandwich import Scores, sandwich
from .point import GeneralPoint
from .rows import GeneralRows
from .start import sets_own_scale, start_at, with_units
from .surface import Surface

_COLLAPSE = 30.0
_NO_SPREAD = (
    "the medians can pass through every exact y and between the bounds of every censored one, "
    "which leaves nothing to measure sigma by. More events, or fewer columns, are needed."
)
_NO_START = (
    "No starting point puts every row's median inside its support, with a finite likelihood. "
    "Check support, keep lambda nearer 0, set fit_intercept=True, or change beta_init."
)


@dataclass(frozen=True)
class Search:
    """The optimiser's settings."""

    covariance: str = "observed"
    max_iter: int = 200
    tol: float = 1e-8

    def rough(self) -> "Search":
        """A few steps: enough to compare the heights of hills."""
        return replace(self, max_iter=min(self.max_iter, 10), tol=1e-2)


@dataclass(frozen=True, kw_only=True)
class GeneralFit(LikelihoodFit):
    search: Search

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
        return general_result(model, sample, best, self.search).with_dependence()

    def scores(self) -> Scores:
        sample = self.stored("A sandwich")
        each = GeneralPoint(self.model, self.parameters, sample, 0).scores()
        return Scores(sample.weights, each[:, :0], each)

    def profile(self, purpose: str) -> Callable[[float], LambdaPoint | None]:
        return partial(self._profile_at, self.stored(purpose))

    def _profile_at(self, sample: Sample, lmbda: float) -> LambdaPoint | None:
        model, level = self.model, self.parameters.copy()
        level[model.gamma_part] = 0.0  # A steep variance function may not suit another λ.
        starts = [self.parameters, level] if model.features.variance_design else [self.parameters]
        tops = filter(None, (ascend_at(model, sample, x, lmbda, self.search) for x in starts))
        found = max(tops, key=lambda top: top.point.value, default=None)
        if found is None or (top := found.point).value == -np.inf:
            return None

        def derivatives() -> tuple[Array, Array, Array]:
            free = GeneralPoint(self.model, top.parameters, sample)
            return free.gradient, free.observed, free.outer_product

        return LambdaPoint(top.value, derivatives, self.model.theta_at)


def _closest_end(y: Array) -> float:
    """A domain's end that is this close to the data has run into them."""
    middle = np.median(y)
    nearer = min(middle - y.min(), y.max() - middle) or np.ptp(y)
    return max(1e-8 * nearer, 1e-11 * abs(middle))


def _box(model: Model, sample: Sample) -> tuple[Array, Array]:
    """A built-in γ is kept from shrinking any variance to nothing, where there is no maximum.

    Under truncation that takes only one row, since the others do not mind an infinite σ.
    """
    lower, upper = model.box()
    if model.features.variance_design is not None:
        variance_columns = sample.rows.variance_columns
        lower[model.gamma_part] = -_COLLAPSE / np.maximum(variance_columns.max(axis=0), 1e-9)
        upper[model.gamma_part] = _COLLAPSE / np.maximum(-variance_columns.min(axis=0), 1e-9)
    return lower, upper


def ascend(
    model: Model, sample: Sample, start: Array, search: Search, floor: float = -np.inf
) -> Maximum[GeneralPoint]:
    """Newton's method from a feasible start."""
    lower, upper = _box(model, sample)
    spread = np.ptp(sample.y)
    for position, ends in enumerate(model.ranges.values(), model.theta_at + 1):
        limits = np.log([_closest_end(sample.y), 1e6 * spread])
        if np.isfinite(ends).any():
            lower[position], upper[position] = limits if np.isfinite(ends[0]) else -limits[::-1]
    return maximise(
        lambda x: GeneralPoint(model, x, sample),
        np.clip(start, lower, upper),
        lower,
        upper,
        search.tol,
        search.max_iter,
        floor,
    )


def ascend_at(
    model: Model,
    sample: Sample,
    template: Array,
    lmbda: float,
    search: Search,
    floor: float = -np.inf,
) -> Maximum[GeneralPoint] | None:
    """The maximum at a fixed λ."""
    start, kept = start_at(model, sample, template, lmbda), template.copy()
    if start is None:
        return None
    if floor == -np.inf:  # In a scan, the template is too far off to be worth a look.
        kept[model.theta_at] = start[model.theta_at]
        start = max(start, kept, key=lambda x: GeneralPoint(model, x, sample, 0).value)
    return ascend(replace(model, bounds=(lmbda, lmbda)), sample, start, search, floor)


@quiet
def fit_general(
    model: Model, sample: Sample, beta: Array | None, gamma: Array | None, search: Search
) -> GeneralFit:
    """Maximise the likelihood. `beta` and `gamma` are first guesses on the working scale."""
    template, lambdas, defect = _first_guess(model, sample, beta, gamma)
    Surface(model, template, sample.rows).check_callables(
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
        return _degenerate(model, sample, template, lambdas[0], defect, search)

    start = _best_start(model, sample, template, lambdas, search)
    model = with_units(model, sample, start)
    surface = Surface(model, start, sample.rows)
    if np.median(surface.sd) < 1e-9 * np.std(surface.f):
        return _degenerate(model, sample, start, surface.lmbda, PERFECT_FIT, search)
    best = ascend(model, sample, start, search)

    for position, (name, ends) in enumerate(model.ranges.items(), model.theta_at + 1):
        value = getattr(model.transformation(best.x)[0].family, name)
        gap = np.abs(value - np.array(ends)).min()
        if gap < 1e3 * _closest_end(sample.y) and _rises_to_end(best, position, ends[0]):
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
    fit = general_result(model, sample, best, search)
    return replace(fit, defect=too_few_rows(n, needed, weighted=True)) if n <= needed else fit


def _is_perfect(model: Model, sample: Sample, best: Maximum[GeneralPoint]) -> bool:
    """Whether σ has shrunk to nothing, or until each y is certain to lie between its bounds."""
    surface = Surface(model, best.x, sample.rows)
    size = np.std(surface.family.forward(sample.y, surface.lmbda))
    certain = not sample.counts()[0] and best.point.value > -1e-5
    return bool(certain or surface.sd.max() < 1e-6 * size)


def _rises_to_end(best: Maximum[GeneralPoint], position: int, lower_end: float) -> bool:
    towards = -1.0 if np.isfinite(lower_end) else 1.0
    return not best.converged or towards * best.point.gradient[position] > 1e-3


def _first_guess(
    model: Model, sample: Sample, beta: Array | None, gamma: Array | None
) -> tuple[Array, list[float], str | None]:
    """A template vector, the values of λ to start from, and the data's defect if it has one."""
    template = np.zeros(model.size)
    for position, (name, ends) in enumerate(model.ranges.items(), model.theta_at + 1):
        template[position] = encode(getattr(model.family.family, name), ends)
    template[model.shape_part] = [start for start, _ in shape_ranges(model.errors)]
    lambdas, defect = [fallback_lambda(model.bounds)], None
    if model.mean_function is None:
        # The fit that ignores the truncation is the answer when nothing is cut off.
        rows = sample.rows
        if model.variance_function is not None:
            rows = replace(rows, variance_columns=rows.variance_columns[:, :0])
        plain = Model(
            model.family, model.features, model.bounds, model.n_coef, rows.variance_columns.shape[1]
        )
        normal = fit_normal(plain, replace(sample, rows=rows))
        template[: model.n_coef], lambdas = normal.coef, [normal.lmbda]
        template[model.gamma_part][: plain.n_gamma] = normal.gamma
        defect = normal.defect if not normal.n_iter else None
    else:
        template[: model.n_coef] = beta
        defect = CONSTANT_Y if np.ptp(sample.y) == 0 else None
    if gamma is not None:
        template[model.gamma_part] = gamma
    template[model.theta_at] = model.family.to_theta(lambdas[0])
    if model.lambda_free:
        lambdas += list(scan_points(model.family, sample.y, model.bounds, 11))
    return template, lambdas, defect


def _peaks(
    model: Model, sample: Sample, template: Array, lambdas: list[float], search: Search
) -> list[Array]:
    """Rough maxima at the best hills of the profile in λ.

    Hard truncation makes hills that are narrow, and too bent for Newton's method to move far in λ.
    So the scan is refined wherever it is promising, and then around its best point alone.
    """
    rough = search.rough()
    margin = 5 + 0.02 * sample.weights.sum()
    tops: dict[float, Maximum[GeneralPoint] | None] = {}
    for stage in range(7):
        for lmbda in lambdas:
            floor = max((top.point.value for top in tops.values() if top), default=-np.inf) - margin
            tops[lmbda] = ascend_at(model, sample, template, lmbda, rough, floor)
        grid = np.array(sorted(tops))
        points = [None if (top := tops[lmbda]) is None else top.point for lmbda in grid]
        values = np.array([-np.inf if point is None else point.value for point in points])
        distances = np.array([np.inf if x is None else x.end_distance[0] for x in points])
        if stage < 2:
            promising = values > values.max() - margin
            promising[highest_peaks(values, 3)] = True
            chosen, finest = promising & (distances < 0.5), 25
        else:
            chosen, finest = (distances < 0.01) & (values == values.max()), 400
        split = (chosen[:-1] | chosen[1:]) & (np.diff(grid) > np.ptp(grid) / finest)
        lambdas = ((grid[:-1] + grid[1:]) / 2)[split].tolist()
    best = [points[i] for i in highest_peaks(values, 3) if values[i] > values.max() - 2 * margin]
    return [point.parameters for point in best if point is not None]


def _feasible(model: Model, sample: Sample, parameters: Array) -> bool:
    surface = Surface(model, parameters, sample.rows)
    return bool(surface.end_distance.min() > 0 and np.isfinite(surface.log_sd.value).all())


def _best_start(
    model: Model, sample: Sample, template: Array, lambdas: list[float], search: Search
) -> Array:
    """Climb at each λ, since truncation can raise a second hill, then from the best with λ free.

    With many rows, a subsample does this. The shapes and the family's other parameters are held.
    """
    size = max(600, 20 * model.size)
    part = thin(sample, size) if len(sample.y) > 2 * size else sample
    if model.mean_function is None and part is not sample:
        rank = np.linalg.matrix_rank(part.rows.basis)
        part = part if rank == model.n_coef else sample
    family = model.transformation(template)[0]
    held = np.r_[: model.theta_at + 1, model.gamma_part, model.sigma_at : model.size]
    assert model.units is not None
    plain = replace(
        model,
        family=family,
        ranges={},
        units=model.units[held],
        errors=model.errors_at(template).distribution(),
    )

    if len(lambdas) == 1:
        # With many rows, a subsample's maximum saves most of the steps on all of them.
        top = (
            None
            if part is sample
            else ascend_at(plain, part, template[held], lambdas[0], search.rough())
        )
        usable = top is not None and top.converged and _feasible(plain, sample, top.x)
        candidates = [
            top.x if top and usable else start_at(plain, sample, template[held], lambdas[0])
        ]
    else:
        free, candidates = replace(search, max_iter=min(search.max_iter, 50), tol=1e-4), []
        for peak in _peaks(plain, part, template[held], lambdas, search):
            x = ascend(plain, part, peak, free).x
            feasible = _feasible(plain, sample, x)
            candidates.append(
                x if feasible else start_at(plain, sample, x, plain.transformation(x)[1])
            )
    found = [x for x in candidates if x is not None]
    if not found:
        raise ValueError(_NO_START)
    if len(found) == 1 and len(sample.y) > 40 * size and part is not sample:
        nearer = ascend(plain, thin(sample, 12 * size), found[0], search.rough())
        found = [nearer.x] if nearer.converged and _feasible(plain, sample, nearer.x) else found
    if len(found) > 1:  # Only all the rows can rank hills of nearly the same height.
        tops = (ascend(plain, sample, x, search.rough()) for x in found)
        found = [max(tops, key=lambda top: top.point.value).x]
    start = template.copy()
    start[held] = found[0]
    return start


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
    surface = Surface(model, best.x, sample.rows)
    if collapsing := collapsing_rows(
        2 * np.log(surface.sd * np.minimum(surface.end_distance, 1.0))
    ):
        return collapsing
    own = model.mean_function or model.variance_function
    advice = (
        f"{'give a better beta_init or gamma_init, ' if own else ''}fix lmbda, or estimate less"
    )
    if best.n_iter >= search.max_iter:
        return (
            f"The likelihood search did not converge in {best.n_iter} iterations.",
            f"Raise max_iter, {advice}.",
        )
    pressed = best.point.end_distance[0] < 1e-3
    cause = "a median is pressed against the end of its support" if pressed else "no step gains"
    return f"The likelihood search did not converge: {cause}.", f"Narrow lambda_bounds, {advice}."


@quiet
def general_result(
    model: Model, sample: Sample, best: Maximum[GeneralPoint], search: Search
) -> GeneralFit:
    """The fit at a maximum, with the covariance that was asked for."""
    point, (lower, upper) = best.point, model.box()
    if point.value == -np.inf:
        raise ValueError(_NO_START)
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
                "Fix it, fix lmbda, or use other errors.",
            )
        )
    walls = np.array(_box(model, sample))[:, model.gamma_part]
    if (walls == best.x[model.gamma_part]).any():
        notices.append(
            (
                "The likelihood has no maximum in gamma, which was stopped where some rows have "
                "almost no variance.",
                "Name fewer variance_features, or narrow lambda_bounds.",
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
                "To avoid this, keep lambda nearer 0 with lambda_bounds, or widen support.",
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
