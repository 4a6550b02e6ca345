"""Differences of a conditional quantile, in units of y."""

import numpy as np

from .._models.parametric import Parametric
from .._models.sandwich import bias_factor
from .._utils.numerics import Array, delta_variance, quiet, t_quantile


@quiet
def difference(
    after: Parametric, before: Parametric, p: float, weights: Array, alpha: float
) -> dict[str, float]:
    """A weighted sum of differences in the p-quantile, with its Wald interval."""
    fit, values, known = after.fit, [], True
    gradient = np.zeros(fit.model.size)
    for sign, dist in ((1, after), (-1, before)):
        z, held = dist.quantile_gradient(p)
        y, (low, high) = dist.original(z), dist.support().T
        moves = (y > low) & (y < high)
        gradient += sign * (weights * dist.inverse_derivative(y))[moves] @ held[moves]
        known &= dist.rows.unseen is None or not weights[dist.rows.unseen].any()
        values.append(y)
    changed = (weights != 0) & (values[0] != values[1])
    estimate = float(weights[changed] @ (values[0] - values[1])[changed])
    if not np.isfinite(estimate):
        raise ValueError(
            f"The {p:g}-quantile is infinite for some rows, so it has no average change. Use a "
            "family with an unbounded range, such as 'dual-power'."
        )
    dof, inflation = fit.wald_terms()
    variance = inflation * delta_variance(gradient[None], fit.narrow_kernel_covariance)[0]
    error = float(np.sqrt(variance)) if known else np.inf
    half = float(-t_quantile(dof, alpha / 2)) * error * bias_factor(fit.design_dof)
    return {"estimate": estimate, "se": error, "lower": estimate - half, "upper": estimate + half}
