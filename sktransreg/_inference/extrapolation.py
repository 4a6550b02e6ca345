"""Questions that the data cannot answer: say which, and keep the limits from being short."""

from collections.abc import Sequence

import numpy as np

from .._models.parametric import Parametric
from .._utils.alerts import ROWS, warn
from .._utils.numerics import Array, quiet, row_dot
from ..exceptions import ExtrapolationWarning


def warn_undetermined(names: Sequence[str] | Array, outcome: str) -> None:
    if len(names):
        listed = ", ".join(repr(str(name)) for name in names[:8]) + ", ..." * (len(names) > 8)
        warn(
            f"Constant or collinear columns leave {listed} undetermined. {outcome} Drop one column "
            "of each such set (OneHotEncoder has drop='first').",
            ExtrapolationWarning,
        )


@quiet
def warn_beyond_sample(dist: Parametric, p: float, leverage: Array | None = None) -> None:
    """For a method that learns a quantile from the rows beyond it."""
    fit, share, k = dist.fit, min(p, 1 - p), dist.fit.model.n_coef
    if leverage is None:
        leverage = row_dot(dist.rows.basis, dist.rows.basis) / fit.n
    # With many columns, the planes are biased inwards until each has two rows beyond it.
    too_few = fit.n * share < max(k, 2 * k - 4) * (1 - 1e-9)
    cause = f"about {fit.n * share:.2g} training rows lie beyond it, for {k} coefficient(s)"
    warn(
        f"The {p:g}-quantile is beyond the data for {ROWS}: "
        f"{cause if too_few else 'too few training rows are like them'}. The limits rest on a "
        "guess at the tail.",
        ExtrapolationWarning,
        "Ask for a less extreme quantile, or add rows.",
        "tail",
        rows=too_few | (share < 0.4 * leverage),
    )


def warn_infinite(limits: Array, dist: Parametric) -> None:
    """`limits` holds the columns that were asked for."""
    warn(
        f"A limit is infinite for {ROWS}: at lambda = {dist.lmbda:.3g} the data do not bound it.",
        ExtrapolationWarning,
        "Add rows, keep lambda nearer 0 with lambda_bounds, or use a family with an unbounded "
        "range, such as 'dual-power'.",
        "infinite",
        rows=np.logical_and(np.isinf(limits).any(axis=1), dist.unseen is None or ~dist.unseen),
    )


def whole_if_unseen(limits: Array, dist: Parametric) -> Array:
    unseen = dist.rows.unseen
    return limits if unseen is None else np.where(unseen[:, None], dist.support(), limits)


@quiet
def widen_unseen(limits: Array, dist: Parametric, critical: float) -> Array:
    """A new y of an unseen kind may lie as far off as the training rows' medians are apart."""
    fit, design = dist.fit, dist.fit.model.features.design
    if dist.rows.unseen is None:
        return limits
    if design is None or design.constant is None:
        return whole_if_unseen(limits, dist)
    # The basis is orthonormal, so this is the standard deviation of the fitted values.
    apart = np.sqrt(max(fit.coef @ fit.coef - (fit.coef @ design.constant) ** 2, 0.0))
    z = dist.family.forward(limits, dist.lmbda) + max(critical, 2.0) * apart * np.array([-1, 1])
    return np.where(dist.rows.unseen[:, None], np.column_stack([*map(dist.original, z.T)]), limits)
