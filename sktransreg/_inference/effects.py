"""Slopes and differences of a conditional quantile, in units of y."""

import numpy as np

from .._models.conditional import Conditional
from .._models.sandwich import bias_factor
from .._utils.numerics import Array, quiet, t_quantile


@quiet
def marginal_effects(dist: Conditional, X: Array, p: float, y: Array) -> Array:
    """Divide by h's slope at the quantile `y`. A quantile that sits at an end does not move."""
    (low, high), slopes = dist.support().T, dist.slopes(X, p)
    rate = np.where((y > low) & (y < high), dist.inverse_derivative(y), 0.0)
    return np.where(slopes == 0, 0.0, slopes * rate[:, None])


@quiet
def difference(
    after: Conditional, before: Conditional, p: float, weights: Array, alpha: float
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
    variance = inflation * float(gradient @ fit.narrow_kernel_covariance() @ gradient)
    error = float(np.sqrt(max(variance, 0.0))) if known and np.isfinite(variance) else np.inf
    half = float(-t_quantile(dof, alpha / 2)) * error * bias_factor(fit.design_dof)
    return {"estimate": estimate, "se": error, "lower": estimate - half, "upper": estimate + half}
