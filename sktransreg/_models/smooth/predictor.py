"""One parameter of the distribution as a penalised function of the columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._utils.numerics import Array
from . import settings
from .constraints import Constraints
from .ridge import Gram, Prior, Ridge, Target
from .sample import SmoothSample
from .terms import Kernel, SmoothDesign

_MOST_LEVERAGE = 0.9995


@dataclass(frozen=True)
class Part:
    """A fitted function of the columns. Each row of these arrays is one such function."""

    design: SmoothDesign
    coef: Array
    # Each group's intercept, and last the 0 of a new group.
    intercepts: Array
    # τ, ρ and σ², and the degrees of freedom and variance of each term and then of the groups.
    tau: Array
    ratio: Array
    noise: Array
    edf: Array
    variances: Array

    def __call__(self, X: Array, dtype: type = float) -> Array:
        return self.with_groups(self.design.values(self.coef, X, dtype), self.design.groups(X))

    def without_idle_kernel(self, n: float) -> tuple[SmoothDesign, Array]:
        """The design and the coefficients, less a kernel that holds no more than the noise of `n`
        rows would give it. It is the last term, and takes most of the time."""
        terms = self.design.terms
        if terms and isinstance(terms[-1], Kernel):
            signal = n * self.variances[:, len(terms) - 1] / self.noise
            if signal.max() < settings.IDLE_KERNEL:
                design = replace(self.design, terms=terms[:-1])
                return design, self.coef[:, : design.size]
        return self.design, self.coef

    def with_groups(self, values: Array, groups: Array | None) -> Array:
        return values if groups is None else values + self.intercepts[:, groups]


def groups_of(design: SmoothDesign, sample: SmoothSample) -> tuple[Array | None, int]:
    """The rows' groups, and their number. Clusters are groups whose intercepts predict nothing."""
    if sample.hidden_clusters is not None:
        return sample.hidden_clusters, int(sample.hidden_clusters.max()) + 1
    return design.groups(sample.X), 0 if design.grouping is None else len(design.grouping.keys)


class Smoother:
    """A basis on the training rows, with their precisions, for any number of targets."""

    def __init__(self, design: SmoothDesign, sample: SmoothSample, precisions: Array) -> None:
        self.design, self.sample = design, sample
        self.basis = design.basis(sample.X, sample.dtype)
        self.constraints = Constraints(design)
        self.groups, self.n_groups = groups_of(design, sample)
        # Whether a row's prediction includes its group's intercept.
        self.grouped = self.groups is not None and sample.hidden_clusters is None
        self._weigh(precisions)

    def _weigh(self, precisions: Array) -> None:
        sample = self.sample
        self.precisions = precisions = precisions / sample.mean(precisions)
        self.weights, self.units = sample.weights * precisions, sample.units * precisions
        self.gram = Gram.of(self.basis, self.weights, self.groups, self.n_groups)
        self.prior = Prior.of(self.design.penalties, self.gram)

    def renew(self, precisions: Array) -> None:
        """Take these precisions, unless those that it has are near enough."""
        mean = self.sample.mean
        precisions = precisions / mean(precisions)
        squares = (precisions - self.precisions) * np.log(precisions / self.precisions)
        if mean(squares) > settings.STALE_WEIGHTS**2:
            self._weigh(precisions)

    def ridge(self, tau: Array, ratio: float) -> Ridge:
        """Components beyond the end of `tau` start at their defaults."""
        start = np.append(tau, self.prior.start()[len(tau) :])
        return Ridge(self.gram, self.prior, self.sample.n, start, ratio * bool(self.n_groups))

    def target(self, z: Array) -> Target:
        return Target.of(self.basis, z, self.weights, self.groups, self.n_groups)


@dataclass(frozen=True)
class Solution:
    """A fit to one target, or to one in each column. It is linear in the target."""

    coef: Array
    intercepts: Array
    # At each training row: the fit, and what it would be had the row not been seen, nor any other
    # row of its cluster.
    fitted: Array
    left_out: Array

    def mapped(self, function: Callable[..., Array], *others: "Solution") -> "Solution":
        return Solution(*map(function, *(vars(one).values() for one in (self, *others))))


class Predictor:
    """Each step is one of Fisher scoring: a penalised least-squares fit to a working target."""

    def __init__(
        self,
        smoother: Smoother,
        tau: Array,
        ratio: float,
        start: Array,
        limit: float = np.inf,
        threshold: float = 0.0,
    ) -> None:
        """The first step is from the values `start`, and none goes further than `limit` from their
        mean. `threshold` is as in `Ridge.tune`."""
        self.threshold, self._length = threshold, 0.0
        # How far the rows pull each constrained column the other way, as a χ².
        self.conflicts: dict[int, float] = {}
        self.smoother, self.ridge = smoother, smoother.ridge(tau, ratio)
        zeros = np.zeros(len(smoother.basis)), np.zeros(smoother.n_groups)
        zeros[0][0] = smoother.sample.mean(start)
        self.limits = zeros[0][0] + np.array([-limit, limit])
        self.now, self.solved = Solution(*zeros, start, start), False
        self._leverage_at: tuple[Gram | None, Array] = (None, zeros[0])

    @property
    def edf(self) -> float:
        return float(self.ridge.edf.sum() + self.ridge.group_edf)

    @property
    def variance(self) -> float:
        """Of a working residual of precision 1. A cluster's intercept is part of it."""
        clustered = self.smoother.sample.hidden_clusters is not None
        return self.ridge.noise * (1 + self.ridge.ratio * clustered)

    def _leverages(self) -> Array:
        """In a large sample they are estimated, and only the large ones computed exactly."""
        smoother, groups = self.smoother, self.smoother.groups
        if len(smoother.units) <= settings.EXACT_LEVERAGES:
            return self.ridge.leverage(smoother.basis, groups)
        found = self.ridge.leverage(smoother.basis, groups, probes=32)
        rows = np.flatnonzero(found * smoother.units > 0.1)
        basis = smoother.basis[:, rows]
        found[rows] = self.ridge.leverage(basis, None if groups is None else groups[rows])
        return found

    def _renew_leverages(self) -> None:
        smoother, ridge = self.smoother, self.ridge
        (gram, edf), now = self._leverage_at, np.append(ridge.edf, ridge.group_edf)
        allowed = settings.STALE_LEVERAGES * (smoother.sample.n - self.edf)
        if gram is ridge.gram and np.abs(now - edf).sum() <= allowed:
            return
        leverage, sums = self._leverages(), ridge.gram.group_sums
        if smoother.grouped:
            leverage += np.append(ridge.shrinkage, 0.0)[smoother.groups]
        elif smoother.groups is not None:
            sizes = np.maximum(sums[:, 0], 1e-300)
            own = ridge.leverage(sums.T / sizes, None) / (ridge.ratio + 1 / sizes)
            self._cluster_odds = _odds(own) / sizes
        self.leverages = np.minimum(leverage * smoother.units, _MOST_LEVERAGE)
        self._leverage_at = ridge.gram, now

    def solution(self, z: Array, target: Target) -> Solution:
        """The fit to z at the current penalties."""
        smoother, groups = self.smoother, self.smoother.groups
        coef, group_residuals = self.ridge.coefficients(target)
        intercepts = (group_residuals.T * self.ridge.shrinkage).T
        fitted = (coef.T.astype(smoother.basis.dtype) @ smoother.basis).T.astype(float)
        left_out, residuals = fitted, z - fitted
        if groups is not None:
            own = (intercepts[groups].T * (groups >= 0)).T
            residuals -= own
            if smoother.grouped:
                fitted = left_out = fitted + own
            else:
                left_out = fitted - (group_residuals.T * self._cluster_odds).T[groups]
        return Solution(
            coef, intercepts, fitted, left_out - (residuals.T * _odds(self.leverages)).T
        )

    def _fit(self, working: Array, updates: int, noise: float | None) -> Solution:
        self.ridge.tune(target := self.smoother.target(working), updates, noise, self.threshold)
        self._renew_leverages()
        return self.constrained(self.solution(working, target))

    def constrained(self, free: Solution) -> Solution:
        """The nearest solution that meets any monotone constraints."""
        smoother, ridge = self.smoother, self.ridge
        if not smoother.constraints.steps:
            return free
        change, distances = smoother.constraints.project(free.coef, ridge.root)
        self.conflicts = {j: max(x / ridge.noise, 0.0) for j, x in distances.items()}
        intercepts, moved = (
            -ridge.shrinkage * (ridge.gram.group_sums @ change),
            change.astype(smoother.basis.dtype) @ smoother.basis,
        )
        if smoother.grouped:
            moved = moved + np.append(intercepts, 0.0)[smoother.groups]
        return free.mapped(np.add, Solution(change, intercepts, moved, moved))

    def fit(self, z: Array, updates: int) -> None:
        """By least squares, after so many updates of the penalties."""
        self.now, self.solved = self._fit(z, updates, None), True

    def step(
        self,
        scores: Array,
        information: float,
        gains: Callable[[Array], Array],
        count: float | None = None,
        constant: bool = False,
    ) -> float:
        """Update the penalties and the fit, and give the step's squared length in standard errors.

        A row's information is `information` times its precision. `gains` gives the rise of each
        row's log-likelihood at other values. Given the `count` of the working residuals, their
        variance is estimated. The mean of the fit moves only if `constant`.
        """
        smoother, now, weights = self.smoother, self.now, self.smoother.sample.weights
        if self.ridge.gram is not smoother.gram:
            self.ridge = smoother.ridge(self.ridge.tau, self.ridge.ratio)
        self.ridge.n = count or self.ridge.n
        held = 0.0 if constant else smoother.precisions * smoother.sample.mean(scores)
        working = now.fitted + (scores - held) / (information * smoother.precisions)
        full = self._fit(working, 1 if self.solved else 3, None if count else 1 / information)
        full = replace(
            full, fitted=full.fitted.clip(*self.limits), left_out=full.left_out.clip(*self.limits)
        )
        change, share = full.fitted - now.fitted, 1.0
        length = smoother.weights @ change**2
        # Halve the step until it passes Beck and Teboulle's (2009) test, with room for half as much
        # curvature again as the information says. Steps that are shrinking fast need no test.
        while self.solved and share > 0.01 and length > self._length / 2:
            shortfall = weights @ (share * change * scores - gains(now.fitted + share * change))
            if shortfall <= 0.75 * share * information * length:
                break
            share /= 2
        self._length = length * (share == 1 and self.solved)
        self.now, self.solved = now.mapped(lambda a, b: a + share * (b - a), full), True
        return float(share**2 * length / self.ridge.noise)

    def shift(self, amount: float) -> None:
        now, coef = self.now, self.now.coef.copy()
        coef[0] += amount
        self.limits = self.limits + amount
        self.now = Solution(coef, now.intercepts, now.fitted + amount, now.left_out + amount)

    def group_variances(self) -> Array | None:
        """The variance of each row's group intercept, had the row not been seen."""
        smoother, ridge = self.smoother, self.ridge
        if not smoother.grouped:
            return None
        others = np.append(ridge.gram.group_sums[:, 0], 0.0)[smoother.groups] - smoother.units
        return ridge.noise * ridge.ratio / (1 + ridge.ratio * others.clip(0.0))


def _odds(leverage: Array) -> Array:
    return 1 / (1 - np.minimum(leverage, _MOST_LEVERAGE)) - 1


def part_of(predictors: Sequence[Predictor]) -> Part:
    """They share one smoother."""
    design, gram = predictors[0].smoother.design, predictors[0].smoother.gram
    means, sizes = gram.products[0] / gram.products[0, 0], gram.group_sums[:, 0]
    covariance = gram.products / gram.products[0, 0] - np.outer(means, means)
    grouped = design.grouping is not None

    def figures(predictor: Predictor) -> tuple:
        ridge, coef = predictor.ridge, predictor.now.coef
        intercepts = predictor.now.intercepts[: None if grouped else 0]
        edf = [ridge.edf[own].sum() for own in design.slices]
        variances = [coef[own] @ covariance[own, own] @ coef[own] for own in design.slices]
        if grouped:
            edf.append(ridge.group_edf)
            variances.append(np.cov(intercepts, aweights=sizes, ddof=0))
        variances = np.maximum(variances, 0.0).tolist()  # Rounding can leave a null term's below 0.
        return coef, np.append(intercepts, 0.0), ridge.tau, ridge.ratio, ridge.noise, edf, variances

    return Part(design, *map(np.array, zip(*map(figures, predictors), strict=True)))
