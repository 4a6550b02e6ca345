"""Questions that the data cannot answer: say which, and keep the limits from being short."""

from collections.abc import Sequence

import numpy as np

from ..._models.fit import Fit
from ..._models.parametric import Parametric
from ..._utils.alerts import ROWS, warn
from ..._utils.numerics import Array, quiet, row_dot
from ...exceptions import ExtrapolationWarning

# If one cluster alone decides more than this share of a variance, the user is warned. The sandwich
# cannot measure that share, and losing this much leaves a 95% interval about 93% coverage.
ALONE = 0.15
# With fewer events than this, or than parameters, large-sample limits are rough.
_FEW_EVENTS = 5
# Below these degrees of freedom, Student's t is far from the normal quantile that a method may use.
_FEW_DOF = 4.0
# A row is like a sample of 1/leverage. Its quantile is beyond the data if fewer observations than
# this are expected beyond it in such a sample.
_LEAST_ROWS_BEYOND = 0.4
# A new y at an unseen row is allowed at least this many standard deviations of the fitted values.
_LEAST_UNSEEN_DEVIATIONS = 2.0
# The most names that a message lists.
_MOST_NAMES = 8


def listed(names: Sequence[str] | Array) -> str:
    """The first few names, quoted, for a message."""
    shown = ", ".join(repr(str(name)) for name in names[:_MOST_NAMES])
    return f"{shown}, ..." if len(names) > _MOST_NAMES else shown


def warn_single_cluster(single_cluster: Array, subject: str = ROWS) -> None:
    """Warn of the marked estimates, each of which one cluster alone decides."""
    warn(
        f"One cluster alone decides the estimate for {subject}, as when a column differs in only "
        "that cluster. Its error cannot be told from the effect, so the limits may be far too "
        "short.",
        ExtrapolationWarning,
        "Add clusters like it, or drop that column.",
        rows=single_cluster,
    )


def warn_few_clusters(dist: Parametric, p: float, own_dof: bool) -> None:
    """Warn of rows whose p-quantile rests on one cluster, or on very few.

    `own_dof` is whether the interval method already uses each row's degrees of freedom.
    """
    dependence = dist.fit.dependence
    if dependence is None or dependence.leverage is None:
        return
    _, gradient = dist.quantile_gradient(p)
    dof, single_cluster_share = dependence.terms(gradient)
    seen = dist.unseen is None or ~dist.unseen
    warn_single_cluster((single_cluster_share > ALONE) & seen)
    if not own_dof:
        few_clusters = dof < min(_FEW_DOF, dependence.dof / 2)
        warn(
            f"Very few clusters decide the estimate for {ROWS}, and these limits do not allow "
            "for that.",
            ExtrapolationWarning,
            "Use method='delta'.",
            rows=few_clusters & (single_cluster_share <= ALONE) & seen,
        )


def warn_few_events(fit: Fit) -> None:
    """Warn if a fit to a censored y has too few events for its parameters."""
    if fit.counts is None or fit.defect:
        return
    n_parameters = fit.model.n_estimated
    if fit.events < max(_FEW_EVENTS, n_parameters):
        warn(
            f"The fit rests on {fit.events:.3g} event(s) for {n_parameters} parameters, so its "
            "limits are rough, and lean on the assumed distribution.",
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
    """Warn if too few training rows lie beyond the p-quantile, overall or near a row.

    It is for the methods that assume no distribution, and so learn a quantile from those rows.
    """
    fit, n_coef = dist.fit, dist.fit.model.n_coef
    tail = min(p, 1 - p)
    if leverage is None:
        leverage = row_dot(dist.rows.basis, dist.rows.basis) / fit.n
    # With many columns, a quantile regression is biased inwards until about two rows for each
    # coefficient lie beyond it.
    n_needed = max(n_coef, 2 * n_coef - 4)
    n_beyond = fit.n * tail
    too_few = n_beyond < n_needed * (1 - 1e-9)
    cause = f"about {n_beyond:.2g} training rows lie beyond it, for {n_coef} coefficient(s)"
    warn(
        f"The {p:g}-quantile is beyond the data for {ROWS}: "
        f"{cause if too_few else 'too few training rows are similar'}. The limits rest on a "
        "guess at the tail.",
        ExtrapolationWarning,
        "Add rows like these." if tail == 0.5 else "Ask for a less extreme quantile, or add rows.",
        "tail",
        rows=too_few | (tail < _LEAST_ROWS_BEYOND * leverage),
    )


def warn_infinite(limits: Array, dist: Parametric) -> None:
    """Warn of rows with an infinite limit. `limits` holds only the sides that were asked for."""
    warn(
        f"A limit is infinite for {ROWS}: at lambda = {dist.lmbda:.3g} the data do not bound it.",
        ExtrapolationWarning,
        f"Add {'rows' if dist.fit.counts is None else 'events'}{dist.range_remedy()}.",
        "infinite",
        rows=np.logical_and(np.isinf(limits).any(axis=1), dist.unseen is None or ~dist.unseen),
    )


def whole_if_unseen(limits: Array, dist: Parametric) -> Array:
    """Give the whole range of y to rows that the training rows say nothing about."""
    unseen = dist.rows.unseen
    return limits if unseen is None else np.where(unseen[:, None], dist.support(), limits)


@quiet
def widen_unseen(limits: Array, dist: Parametric, critical: float) -> Array:
    """Widen the prediction limits of rows that the training rows say nothing about.

    Such a row's median may be off by as much as the training rows' medians differ. So each limit
    moves out by `critical` standard deviations of those medians, on the transformed scale.
    """
    fit, design = dist.fit, dist.fit.model.features.design
    if dist.rows.unseen is None:
        return limits
    if design is None or design.constant is None:
        return whole_if_unseen(limits, dist)
    # The basis is orthonormal, so the fitted values have the mean square |coef|².
    fitted_mean = fit.coef @ design.constant
    fitted_sd = np.sqrt(max(fit.coef @ fit.coef - fitted_mean**2, 0.0))
    margin = max(critical, _LEAST_UNSEEN_DEVIATIONS) * fitted_sd
    lower, upper = dist.family.forward(limits, dist.lmbda).T
    widened = np.column_stack([dist.original(lower - margin), dist.original(upper + margin)])
    return np.where(dist.rows.unseen[:, None], widened, limits)
