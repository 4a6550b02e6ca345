"""Questions that the data cannot answer: say which, and keep the limits from being short."""

from collections.abc import Sequence

import numpy as np

from ..._models.fit import Fit
from ..._models.parametric import Parametric
from ..._utils.alerts import ROWS, warn
from ..._utils.numerics import Array, quiet, row_dot
from ...exceptions import ExtrapolationWarning

# The share of a variance that may go unmeasured, which leaves a 95% interval about 93%.
ALONE = 0.15
_FEW_EVENTS = 5


def listed(names: Sequence[str] | Array) -> str:
    return ", ".join(repr(str(name)) for name in names[:8]) + (", ..." if len(names) > 8 else "")


def warn_single_cluster(alone: Array, subject: str = ROWS) -> None:
    warn(
        f"One cluster alone decides the estimate for {subject}, as when a column differs in only "
        "that cluster. Its error cannot be told from the effect, so the limits may be far too "
        "short.",
        ExtrapolationWarning,
        "Add clusters like it, or drop that column.",
        rows=alone,
    )


def warn_few_clusters(dist: Parametric, p: float, own_dof: bool) -> None:
    """`own_dof` is whether the limits allow for each row's degrees of freedom."""
    dependence = dist.fit.dependence
    if dependence is not None and dependence.leverage is not None:
        dof, share = dependence.terms(dist.quantile_gradient(p)[1])
        known = dist.unseen is None or ~dist.unseen
        warn_single_cluster((share > ALONE) & known)
        if not own_dof:
            warn(
                f"Very few clusters decide the estimate for {ROWS}, and these limits do not allow "
                "for that.",
                ExtrapolationWarning,
                "Use method='delta'.",
                rows=(dof < min(4.0, dependence.dof / 2)) & (share <= ALONE) & known,
            )


def warn_few_events(fit: Fit) -> None:
    if fit.counts is not None and not fit.defect:
        size = fit.model.n_estimated
        if (events := fit.events) < max(_FEW_EVENTS, size):
            warn(
                f"The fit rests on {events:.3g} event(s) for {size} parameters, so its limits are "
                "rough, and lean on the assumed distribution.",
                ExtrapolationWarning,
                "Fix lmbda, or wait for more." if fit.model.lambda_free else "Wait for more.",
            )


def warn_undetermined(names: Sequence[str] | Array, outcome: str) -> None:
    if len(names):
        warn(
            f"Constant or collinear columns leave {listed(names)} undetermined. {outcome} Drop one "
            "column of each such set (OneHotEncoder has drop='first').",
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
        "Add rows like these." if share == 0.5 else "Ask for a less extreme quantile, or add rows.",
        "tail",
        rows=too_few | (share < 0.4 * leverage),
    )


def warn_infinite(limits: Array, dist: Parametric) -> None:
    """`limits` holds the columns that were asked for."""
    warn(
        f"A limit is infinite for {ROWS}: at lambda = {dist.lmbda:.3g} the data do not bound it.",
        ExtrapolationWarning,
        f"Add {'rows' if dist.fit.counts is None else 'events'}{dist.range_remedy()}.",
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
