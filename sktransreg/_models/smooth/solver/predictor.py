"""A predictor η(x) while it is being fitted. The location, the log scale, the skewness, the
log-odds of a positive y and the log rate are each one of these.

A step of Fisher scoring is a penalised least-squares fit to the working target

    z = η + score / information

In the solver, z is always such a target, and not the transformed y. A row's leave-one-out
prediction is  η̂ - (z - η̂) · leverage / (1 - leverage).  With clusters, the row's whole cluster is
left out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from .normal_equations import Gram, Target
from .ridge import at_groups
from .smoother import Smoother

_MAX_LEVERAGE = 0.9995
# Where leverages are estimated, those that come out above this are then computed exactly.
_LARGE_LEVERAGE = 0.1
# The first step updates the penalties so many times, and each later one once.
_FIRST_UPDATES = 3
# A step may fall short of its linear gain by this share of its squared length. Exact information
# would give a half, so this leaves room for half as much curvature again.
_ALLOWED_SHORTFALL = 0.75
_SHORTEST_STEP = 0.01


@dataclass(frozen=True)
class Solution:
    """A fit to one target, or to one in each column. It is linear in the target."""

    coef: Array
    intercepts: Array
    # At each training row.
    fitted: Array
    leave_one_out: Array

    def combined(self, function: Callable[[Array, Array], Array], other: "Solution") -> "Solution":
        """The function of each of this solution's arrays and the other's."""
        return Solution(*map(function, vars(self).values(), vars(other).values()))


class Predictor:
    # The training rows' leverages, once a step has been taken.
    leverages: Array

    def __init__(
        self,
        smoother: Smoother,
        tau: Array,
        group_ratio: float,
        start: Array,
        limit: float = np.inf,
        threshold: float = 0.0,
    ) -> None:
        """The first step is from the values `start`, and none goes further than `limit` from their
        mean. `threshold` is as in `Ridge.tune`."""
        self.smoother = smoother
        self.ridge = smoother.ridge(tau, group_ratio)
        self.threshold = threshold
        coef = np.zeros(len(smoother.basis))
        coef[0] = smoother.sample.mean(start)
        self.limits = coef[0] + np.array([-limit, limit])
        self.solution = Solution(coef, np.zeros(smoother.n_groups), start, start)
        self.has_stepped = False
        # For each constrained column, what meeting its constraint costs, as a χ².
        self.constraint_costs: dict[int, float] = {}
        self._last_length = 0.0
        # The sums and the degrees of freedom at which the leverages were found.
        self._leverage_gram: Gram | None = None
        self._leverage_edf = np.zeros(0)

    @property
    def fitted(self) -> Array:
        return self.solution.fitted

    @property
    def leave_one_out(self) -> Array:
        return self.solution.leave_one_out

    @property
    def edf(self) -> float:
        return float(self.ridge.edf.sum() + self.ridge.group_edf)

    @property
    def residual_variance(self) -> float:
        """That of a working residual of precision 1, of which a cluster's intercept is part."""
        if self.smoother.sample.hidden_clusters is None:
            return self.ridge.dispersion
        return self.ridge.dispersion * (1 + self.ridge.group_ratio)

    def _fit_variances(self) -> Array:
        """In a large sample they are estimated, and only the large ones computed exactly."""
        smoother, groups = self.smoother, self.smoother.groups
        if len(smoother.units) <= settings.EXACT_LEVERAGES:
            return self.ridge.fit_variances(smoother.basis, groups)
        variances = self.ridge.fit_variances(smoother.basis, groups, settings.LEVERAGE_PROBES)
        large = np.flatnonzero(variances * smoother.units > _LARGE_LEVERAGE)
        their_groups = None if groups is None else groups[large]
        variances[large] = self.ridge.fit_variances(smoother.basis[:, large], their_groups)
        return variances

    def _renew_leverages(self) -> None:
        """Find the leverages again, unless the weights and penalties have hardly changed."""
        smoother, ridge = self.smoother, self.ridge
        edf = np.append(ridge.edf, ridge.group_edf)
        allowed = settings.STALE_LEVERAGES * (smoother.sample.n - self.edf)
        if self._leverage_gram is ridge.gram and np.abs(edf - self._leverage_edf).sum() <= allowed:
            return
        variances = self._fit_variances()
        if smoother.groups is not None and smoother.predicts_groups:
            variances += at_groups(ridge.shrinkage, smoother.groups)
        elif smoother.groups is not None:
            # Each cluster's mean is one observation, with the variance ρ + 1/size.
            sizes = np.maximum(ridge.gram.group_sizes, 1e-300)
            of_means = ridge.fit_variances(ridge.gram.group_sums.T / sizes, None)
            self._cluster_odds = _odds(of_means / (ridge.group_ratio + 1 / sizes)) / sizes
        self.leverages = np.minimum(variances * smoother.units, _MAX_LEVERAGE)
        self._leverage_gram = ridge.gram
        self._leverage_edf = edf

    def solution_for(self, z: Array, target: Target) -> Solution:
        """The fit to z at the current penalties."""
        groups = self.smoother.groups
        coef, group_residuals = self.ridge.coefficients(target)
        intercepts = (group_residuals.T * self.ridge.shrinkage).T
        fitted = self.smoother.values(coef)
        residuals = z - fitted
        leave_one_out = fitted
        if groups is not None:
            row_intercepts = at_groups(intercepts, groups)
            residuals -= row_intercepts
            if self.smoother.predicts_groups:
                fitted = leave_one_out = fitted + row_intercepts
            else:
                leave_one_out = fitted - (group_residuals.T * self._cluster_odds).T[groups]
        leave_one_out = leave_one_out - (residuals.T * _odds(self.leverages)).T
        return Solution(coef, intercepts, fitted, leave_one_out)

    def _tuned_solution(self, z: Array, updates: int, dispersion: float | None) -> Solution:
        target = self.smoother.target(z)
        self.ridge.tune(target, updates, dispersion, self.threshold)
        self._renew_leverages()
        return self._constrained(self.solution_for(z, target))

    def _constrained(self, free: Solution) -> Solution:
        """The nearest solution that meets any monotone constraints."""
        smoother, ridge = self.smoother, self.ridge
        if not smoother.constraints.columns:
            return free
        change, distances = smoother.constraints.project(free.coef, ridge.root)
        self.constraint_costs = {j: max(x / ridge.dispersion, 0.0) for j, x in distances.items()}
        intercepts = -ridge.shrinkage * (ridge.gram.group_sums @ change)
        at_rows = smoother.values(change)
        if smoother.groups is not None and smoother.predicts_groups:
            at_rows += at_groups(intercepts, smoother.groups)
        return free.combined(np.add, Solution(change, intercepts, at_rows, at_rows))

    def meet_constraints(self) -> None:
        """A shortened step, or one that the warp caused, can leave them slightly broken."""
        costs = self.constraint_costs
        self.solution = self._constrained(self.solution)
        self.constraint_costs = costs

    def fit_least_squares(self, z: Array, updates: int) -> None:
        """Fit z, after so many updates of the penalties."""
        self.solution = self._tuned_solution(z, updates, None)
        self.has_stepped = True

    def step(
        self,
        scores: Array,
        information: float,
        gains: Callable[[Array], Array],
        n_residuals: float | None = None,
        moves_mean: bool = False,
    ) -> float:
        """Update the penalties and the fit, and give the step's squared length in standard errors.

        A row's information is `information` times its precision. `gains` gives the rise of each
        row's log-likelihood at other values of η. Given `n_residuals`, the dispersion is estimated
        from so many working residuals, and otherwise it is 1 / information.
        """
        smoother = self.smoother
        if self.ridge.gram is not smoother.gram:
            self.ridge = smoother.ridge(self.ridge.tau, self.ridge.group_ratio)
        self.ridge.n = n_residuals or self.ridge.n
        mean_scores = 0.0 if moves_mean else smoother.precisions * smoother.sample.mean(scores)
        working = self.fitted + (scores - mean_scores) / (information * smoother.precisions)
        updates = 1 if self.has_stepped else _FIRST_UPDATES
        full = self._tuned_solution(working, updates, None if n_residuals else 1 / information)
        full = replace(
            full,
            fitted=full.fitted.clip(*self.limits),
            leave_one_out=full.leave_one_out.clip(*self.limits),
        )

        change = full.fitted - self.fitted
        length = smoother.weights @ change**2
        share = 1.0
        # Steps that are shrinking fast need no test.
        if self.has_stepped and length > self._last_length / 2:
            share = self._safe_share(change, scores, information * length, gains)
        self._last_length = length if share == 1 and self.has_stepped else 0.0
        self.solution = self.solution.combined(lambda old, new: old + share * (new - old), full)
        self.has_stepped = True
        return float(share**2 * length / self.ridge.dispersion)

    def _safe_share(
        self, change: Array, scores: Array, curvature: float, gains: Callable[[Array], Array]
    ) -> float:
        """Halve the step until it passes Beck and Teboulle's (2009) test."""
        share = 1.0
        while share > _SHORTEST_STEP:
            shortfalls = share * change * scores - gains(self.fitted + share * change)
            if self.smoother.sample.weights @ shortfalls <= _ALLOWED_SHORTFALL * share * curvature:
                break
            share /= 2
        return share

    def shift(self, amount: float) -> None:
        """Add a constant to the predictor."""
        coef = self.solution.coef.copy()
        coef[0] += amount
        self.limits = self.limits + amount
        self.solution = Solution(
            coef, self.solution.intercepts, self.fitted + amount, self.leave_one_out + amount
        )

    def leave_one_out_group_variances(self) -> Array | None:
        """The posterior variance of each row's group intercept, had the row not been seen."""
        smoother, ridge = self.smoother, self.ridge
        if smoother.groups is None or not smoother.predicts_groups:
            return None
        other_rows = at_groups(ridge.gram.group_sizes, smoother.groups) - smoother.units
        return ridge.dispersion * ridge.group_ratio / (1 + ridge.group_ratio * other_rows.clip(0.0))


def _odds(leverages: Array) -> Array:
    return 1 / (1 - np.minimum(leverages, _MAX_LEVERAGE)) - 1
