"""Intervals for a new observation."""

import numpy as np
from scipy.special import stdtrit

from ..._models.conditional import Conditional
from ..._models.normal.rows import NormalRows
from ..._utils.numerics import Array, quiet, weighted_quantile
from .request import Request, back_transform


def normal(at: NormalRows, request: Request) -> Array:
    critical = stdtrit(at.fit.reduced_dof, request.tail)
    return _limits(at, request.tail, critical, -critical)


@quiet
def empirical(at: NormalRows, request: Request) -> Array:
    """As `normal`, with the quantiles of the leverage-standardised residuals in place of t's."""
    fit, tail = at.fit, request.tail
    sample = fit.stored("method='empirical'")
    own = NormalRows(fit, sample.rows)
    left = 1 - own.leverage / own.omega**2
    residuals = (at.family.forward(sample.y, at.lmbda) - own.center) / (fit.scale * own.omega)
    used = left > 1e-8  # A row that is fitted exactly says nothing about the errors.
    weights = sample.weights[used]
    position = (weights.sum() + 1) * tail
    lower, upper = weighted_quantile(
        (residuals / np.sqrt(left))[used],
        weights,
        np.clip([position, weights.sum() + 1 - position], 1, weights.sum()),
    )
    if position < 1:  # The residuals do not reach this far, so the normal tail carries on.
        critical = stdtrit(fit.reduced_dof, tail)
        lower, upper = min(lower, critical), max(upper, -critical)
    return _limits(at, tail, lower, upper)


@quiet
def _limits(at: NormalRows, tail: float, lower: float, upper: float) -> Array:
    def limit(p: float, critical: float) -> Array:
        spread = np.sqrt(at.omega**2 + at.inflated_leverage(p))
        return at.center + critical * at.fit.reduced_scale * spread

    return back_transform(at, limit(tail, lower), limit(1 - tail, upper))


def fitted_quantiles(at: Conditional, request: Request) -> Array:
    """The two fitted quantiles in order, with no allowance for their error."""
    columns = []
    for p in (request.tail, 1 - request.tail):
        end = at.fit.for_quantile(p, request.resources).at(at.rows)
        columns.append(end.original(end.transformed_quantile(p)))
    return np.sort(np.column_stack(columns), axis=1)
