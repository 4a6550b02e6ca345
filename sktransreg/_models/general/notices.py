"""The warnings of a general fit, each as a finding and its remedy."""

import numpy as np

from ..._data.sample import Sample
from ..._utils.newton import Maximum
from ..._utils.numerics import Array
from ...errors import Student
from ..likelihood.point import GeneralPoint
from ..likelihood.rows import RowLikelihood
from ..model import Model, Notice
from ..normal.fit import collapsing_rows
from .ascent import Search

# A median this near its end, in standard deviations, is pressed against it.
_PRESSED_DISTANCE = 1e-3
# Student's t at the upper bound of its degrees of freedom is the normal, which needs no warning.
_NORMAL_DF = 999


def unbounded_notice(model: Model, name: str) -> Notice:
    return (
        f"The likelihood is unbounded in {name}: it grows without limit as the domain's "
        f"end nears the most extreme y, and no local maximum was found. {name} was held "
        f"at {getattr(model.family.family, name):g}.",
        "Choose it from what you know of y, and take it out of estimate_params.",
    )


def curvature_notice(search: Search) -> Notice:
    return (
        f"The likelihood is not curved like a peak at the estimate, so covariance="
        f"{search.covariance!r} is undefined and the outer product of the scores stands in.",
        "Mend any other warning first, or estimate fewer parameters.",
    )


def shape_notices(model: Model, parameters: Array) -> list[Notice]:
    """A notice if an estimated shape of the errors is on a bound, and otherwise none."""
    lower, upper = model.box()
    on_bound = ((parameters <= lower) | (parameters >= upper))[model.shape_part]
    errors = model.errors_at(parameters).distribution()
    is_normal = isinstance(errors, Student) and (errors.df or 0) > _NORMAL_DF
    if is_normal or not on_bound.any():
        return []
    finding = f"A shape of the errors, {errors!r}, is on a bound of its range."
    return [(finding, f"Fix it{', fix lmbda,' if model.lambda_free else ''} or use other errors.")]


def gamma_limit_notice(model: Model) -> Notice:
    ending = ", or narrow lambda_bounds." if model.lambda_free else "."
    return (
        "The likelihood has no maximum in gamma, which was stopped where some rows have "
        "almost no variance.",
        f"Name fewer variance_features{ending}",
    )


def ridge_notice(model: Model) -> Notice:
    return (
        "The likelihood keeps rising as sigma grows: the errors are cut so hard that "
        "they are in effect exponential. The quantiles are determined, but sigma is not.",
        _less_truncation(model),
    )


def convergence_notice(
    model: Model, sample: Sample, best: Maximum[GeneralPoint], search: Search
) -> Notice:
    """The likeliest reason why the search did not converge."""
    surface = RowLikelihood(model, best.x, sample.rows)
    # Under hard truncation, a row's spread is about the distance from its median to its end.
    log_variance = 2 * np.log(surface.sd * np.clip(surface.end_distance, 1e-100, 1.0))
    if model.n_gamma and (collapsing := collapsing_rows(log_variance)):
        return collapsing

    options = []
    if model.mean_function or model.variance_function:
        options.append("give a better beta_init or gamma_init")
    if model.lambda_free:
        options.append("fix lmbda")
    remedy = ", or ".join([*options, "estimate less"])
    if best.n_iter >= search.max_iter:
        finding = f"The likelihood search did not converge in {best.n_iter} iterations."
        return finding, f"Raise max_iter, or {remedy}."
    if best.point.end_distance.least < _PRESSED_DISTANCE:
        finding = "The likelihood search did not converge: a median is pressed against the end"
        return f"{finding} of its support.", _less_truncation(model)
    return "The likelihood search did not converge: no step gains.", f"{remedy.capitalize()}."


def _less_truncation(model: Model) -> str:
    if model.features.support is not None:
        return "To avoid this, widen support."
    return f"To avoid this, {'fix' if model.lambda_free else 'set'} lmbda at or nearer 0."
