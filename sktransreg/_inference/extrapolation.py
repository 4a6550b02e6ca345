"""Questions that the data cannot answer: say which, and keep the limits from being short."""

from collections.abc import Sequence

import numpy as np

from .._models.conditional import Conditional
from .._utils.alerts import warn, which_rows
from .._utils.numerics import Array, quiet, row_dot
from ..exceptions import ExtrapolationWarning


def warn_unseen(dist: Conditional, outcome: str) -> None:
    if dist.rows.unseen is not None:
        warn(
            f"The training rows say nothing about {which_rows(dist.rows.unseen)}: a category is "
            f"new, or a column that was constant or collinear is not. {outcome} Fit on rows like "
            "these, or pool rare categories (OneHotEncoder has min_frequency).",
            ExtrapolationWarning,
        )


def warn_undetermined(names: Sequence[str] | Array, outcome: str) -> None:
    if len(names):
        listed = ", ".join(repr(str(name)) for name in names[:8]) + ", ..." * (len(names) > 8)
        warn(
            f"Constant or collinear columns leave {listed} undetermined. {outcome} Drop one column "
            "of each such set (OneHotEncoder has drop='first').",
            ExtrapolationWarning,
        )


@quiet
def warn_beyond_sample(dist: Conditional, p: float, leverage: Array | None = None) -> None:
    """For a method that learns a quantile from the rows beyond it."""
    fit, share = dist.fit, min(p, 1 - p)
    if leverage is None:
        leverage = row_dot(dist.rows.basis, dist.rows.basis) / fit.n
    # With many columns, the planes are biased inwards until each has two rows beyond it.
    too_few = fit.n * share < max(fit.model.n_coef, 2 * fit.model.n_coef - 4) * (1 - 1e-9)
    beyond = np.ones(len(leverage), dtype=bool) if too_few else share < 0.4 * leverage
    if beyond.any():
        cause = (
            f"about {fit.n * share:.2g} training rows lie beyond it, for {fit.model.n_coef} "
            "coefficient(s)"
            if too_few
            else "too few training rows are like them"
        )
        warn(
            f"The {p:g}-quantile is beyond the data for {which_rows(beyond)}: {cause}. The limits "
            "rest on a guess at the tail. Ask for a less extreme quantile, or add rows.",
            ExtrapolationWarning,
        )


def warn_infinite(limits: Array, dist: Conditional) -> None:
    """`limits` holds the columns that were asked for."""
    infinite = np.asarray(np.isinf(limits).any(axis=1))
    if dist.rows.unseen is not None:
        infinite &= ~dist.rows.unseen
    if infinite.any():
        warn(
            f"A limit is infinite for {which_rows(infinite)}: at lambda = {dist.lmbda:.3g} the "
            "data do not bound it. Add rows, keep lambda nearer 0 with lambda_bounds, or use a family "
            "with an unbounded range, such as 'dual-power'.",
            ExtrapolationWarning,
        )


def whole_if_unseen(limits: Array, dist: Conditional) -> Array:
    unseen = dist.rows.unseen
    return limits if unseen is None else np.where(unseen[:, None], dist.support(), limits)


@quiet
def widen_unseen(limits: Array, dist: Conditional, critical: float) -> Array:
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
