"""Penalised least squares, with the penalties chosen by the marginal likelihood.

The model is z = b'β + u + e. The error e has the variance σ²/w, each coefficient the prior
variance σ²v, and the intercept u of each group σ²ρ. v is a sum of known components, each times
its own τ. The fitter knows nothing else of the terms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ..._utils.numerics import Array, blocks, quiet
from .terms import Component

_FLAT = 1e8
_START = {"line": 0.1, "rank": 0.05, "curve": 0.02, "kernel": 0.1}
_RATIO_LIMITS = (1e-5, 1e4)
_RATIOS = np.append(0.0, np.geomspace(1e-3, 1e3, 61))


@dataclass
class Gram:
    """The weighted sums of products of a basis: over all rows, and with each group's indicator."""

    products: Array
    group_sums: Array

    @classmethod
    def of(cls, basis: Array, weights: Array, groups: Array | None, n_groups: int) -> "Gram":
        size, roots = len(basis), np.sqrt(weights).astype(basis.dtype)
        products, group_sums = np.zeros((size, size)), np.zeros((n_groups, size))
        for rows in blocks(len(weights), cells=4096):
            block = basis[:, rows] * roots[rows]
            products += block @ block.T
        if groups is not None:
            kept = groups.clip(0), weights * (groups >= 0)
            for sums, x in zip(group_sums.T, basis, strict=True):
                sums[:] = np.bincount(kept[0], kept[1] * x, n_groups)
        if basis.dtype == np.float32:  # Its rounding must not make the matrix indefinite.
            products[np.arange(1, size), np.arange(1, size)] *= 1 + 3e-6
        return cls(products, group_sums)

    def __add__(self, other: "Gram") -> "Gram":
        return Gram(self.products + other.products, self.group_sums + other.group_sums)


def indicators(groups: Array, values: Array, n_groups: int) -> sparse.csc_array:
    """A row for each group, which holds its members' values. A group of -1 is none."""
    entries = (values * (groups >= 0), groups.clip(0), np.arange(len(groups) + 1))
    return sparse.csc_array(entries, (n_groups, len(groups)))


@dataclass
class Target:
    """The weighted sums of z times the basis, of z in each group, and of z²."""

    products: Array
    group_sums: Array
    squares: Array

    @classmethod
    def of(
        cls, basis: Array, z: Array, weights: Array, groups: Array | None, n_groups: int
    ) -> "Target":
        """`z` is one target, or has one in each column."""
        weighted, sums = (z.T * weights).T, np.zeros((0, *z.shape[1:]))
        if groups is not None:
            sums = indicators(groups, weights, n_groups) @ z
        products = basis @ weighted.astype(basis.dtype)
        return cls(products.astype(float), sums, (weighted * z).sum(axis=0))

    def __add__(self, other: "Target") -> "Target":
        return Target(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Prior:
    """The components of v, a row for each. At τ = 1, each adds σ² to the variance of the fit."""

    components: sparse.csr_array
    kinds: Array
    terms: Array

    @classmethod
    def of(cls, penalties: Sequence[Sequence[Component]], gram: Gram) -> "Prior":
        squares = gram.products.diagonal() / gram.products[0, 0]
        spreads = squares - (gram.products[0] / gram.products[0, 0]) ** 2
        rows, kinds, terms, start = [], [], [], 1
        for term, penalty in enumerate(penalties):
            own = slice(start, start := start + len(penalty[0][1]))
            for kind, variances in penalty:
                if variances.any():
                    # A function that no training row has, or all do, must not set the scale.
                    total = max(variances @ spreads[own], 1e-4 * variances.sum())
                    rows.append((np.arange(own.start, own.stop), variances / total))
                    kinds.append(kind)
                    terms.append(term)
        index, values = (np.concatenate([[], *(row[k] for row in rows)]) for k in (0, 1))
        ends = np.cumsum([0, *(len(row[0]) for row in rows)])
        matrix = sparse.csr_array((values, index.astype(int), ends), (len(rows), len(squares)))
        return cls(matrix, np.array(kinds, dtype=str), np.array(terms, dtype=int))

    def start(self) -> Array:
        return np.array([_START.get(kind, 0.02) for kind in self.kinds])


class Ridge:
    """`solve` fits a target at the current τ and ρ, and `tune` moves those."""

    coef: Array
    # The groups' intercepts, and σ².
    intercepts: Array
    noise = 1.0

    def __init__(self, gram: Gram, prior: Prior, n: float, tau: Array, ratio: float = 0.0) -> None:
        self.gram, self.prior, self.n, self.tau = gram, prior, n, tau
        self._transposed = prior.components.T.tocsr()
        self._kinds = np.unique(prior.kinds, return_inverse=True)[1]
        # Which of the τ, and last ρ, `tune` leaves as they are.
        self.fixed = np.zeros(len(tau) + 1, dtype=bool)
        # The last plain step of each log τ and of log ρ, and the factor that lengthened it.
        self._step, self._stride = np.zeros(len(tau) + 1), np.ones(len(tau) + 1)
        self._absorb(ratio)

    def _absorb(self, ratio: float) -> None:
        """Take the groups' intercepts out of the normal equations."""
        sums, self.ratio = self.gram.group_sums, ratio
        # The posterior variance of each intercept given β, over σ².
        self.shrinkage = ratio / (1 + ratio * sums[:, 0])
        scaled = sums * np.sqrt(self.shrinkage)[:, None]
        self.reduced = self.gram.products - scaled.T @ scaled if ratio else self.gram.products
        self._factor()

    def _factor(self) -> None:
        self.variances = self._transposed @ self.tau + 1e-14
        self.variances[0] = _FLAT
        self._sd = np.sqrt(self.variances)
        for jitter in (0.0, 1e-12, 1e-9, 1e-6, 1e-3):  # For a fit that is all but exact.
            matrix = self.reduced * self._sd[:, None]
            matrix *= self._sd
            matrix.flat[:: len(matrix) + 1] += 1 + jitter * self.variances * self._squares
            triangle, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
            if not failed:
                break
        self._inverse = lapack.dtrtri(triangle, lower=1, overwrite_c=1)[0]
        self.edf = 1 - np.einsum("ij,ij->j", self._inverse, self._inverse)

    @property
    def _squares(self) -> Array:
        return self.gram.products.diagonal()

    @property
    def root(self) -> Array:
        """The lower triangle R for which σ²R'R is the posterior covariance of β."""
        return self._inverse * self._sd

    @property
    def group_edf(self) -> float:
        return float(self.gram.group_sums[:, 0] @ self.shrinkage)

    def _whitened(self, target: Target) -> Array:
        pulled = (target.group_sums.T * self.shrinkage).T
        products = target.products - self.gram.group_sums.T @ pulled
        return self._inverse @ (products.T * self._sd).T

    def penalised_squares(self, target: Target) -> Array:
        """The least sum of squares plus penalty, for each of the targets."""
        explained = np.square(self._whitened(target)).sum(axis=0)
        left = target.squares - self.shrinkage @ target.group_sums**2 - explained
        return np.maximum(left, 1e-14 * target.squares + 1e-300)

    def coefficients(self, target: Target) -> tuple[Array, Array]:
        """β, and the weighted sum of each group's residuals, for one target or for several."""
        coef = (self._whitened(target).T @ self._inverse * self._sd).T
        return coef, target.group_sums - self.gram.group_sums @ coef

    def solve(self, target: Target, noise: float | None = None) -> "Ridge":
        self.coef, self.group_residuals = self.coefficients(target)
        self.intercepts = self.shrinkage * self.group_residuals
        self.noise = noise or float(self.penalised_squares(target)) / max(self.n - 1, 1.0)
        return self

    @quiet
    def tune(
        self, target: Target, iterations: int, noise: float | None = None, threshold: float = 0.0
    ) -> "Ridge":
        """`noise` is σ², if that is known. Each kind of term's signal is discounted by `threshold`
        standard errors of chance."""
        self.solve(target, noise)
        for _ in range(iterations):
            now = np.append(self.tau, self.ratio or 1.0)
            step = np.log(np.append(self._next_tau(threshold), self._next_ratio()) / now)
            step[self.fixed] = 0.0
            # The plain updates creep, so one that keeps its direction takes ever longer steps.
            turned = np.where(self._step == 0, 1.5, 1.0)
            self._stride = np.where(step * self._step > 0, np.minimum(2 * self._stride, 16), turned)
            self._step, longest = step, np.maximum(1.5 * np.abs(step), 1.0)
            now = now * np.exp(np.clip(self._stride * step, -longest, longest))
            self.tau = np.clip(now[:-1], 1e-6 / self.n, 1e9)
            self._absorb(float(np.clip(now[-1], *_RATIO_LIMITS)) if self.ratio else 0.0)
            self.solve(target, noise)
        return self

    def _next_tau(self, threshold: float) -> Array:
        """Fellner and Schall's update (Wood and Fasiolo, 2017), under an exponential hyperprior.

        That pulls each τ towards the others of its kind, so that few rows neither rule a term out
        nor chase it.
        """
        tau, kinds, components = self.tau, self._kinds, self.prior.components
        edf = np.maximum(tau * (components @ (self.edf / self.variances)), 1e-12)
        signal = tau**2 * (components @ (self.coef / self.variances) ** 2) / self.noise
        if threshold:
            squares = tau**2 * (components.power(2) @ (self.edf / self.variances) ** 2)
            chance = np.sqrt(2 * np.bincount(kinds, squares)) / np.bincount(kinds, edf)
            signal /= 1 + threshold * chance[kinds]
        free = ~self.fixed[:-1]
        typical = (
            np.bincount(kinds, free * np.sqrt(signal / edf)) / np.bincount(kinds, free).clip(1)
        ) ** 2
        rate = edf / tau + 1 / np.maximum(typical[kinds], 1e-12)
        return (1 + np.sqrt(1 + 4 * rate * signal)) / (2 * rate)

    def _next_ratio(self) -> float:
        """The same update, for the groups' intercepts."""
        if not self.ratio:
            return 1.0
        sums = self.gram.group_sums
        uncertain = np.square(blas.dtrmm(1.0, self.root, sums.T, lower=1)).sum(axis=0)
        edf = self.group_edf - self.shrinkage**2 @ uncertain / self.ratio
        return float(self.intercepts @ self.intercepts / self.noise / max(edf, 1e-12) + 1e-300)

    def leverage(self, basis: Array, groups: Array | None, probes: int = 0) -> Array:
        """The posterior variance of b'β + u over σ², less what u has given β.

        With `probes`, it is estimated from so many random projections (Drineas and others, 2012).
        """
        root, result = self.root.astype(basis.dtype), np.empty(basis.shape[1])
        pulls = (self.gram.group_sums * self.shrinkage[:, None]).astype(basis.dtype)
        pulled = groups is not None and bool(self.ratio)
        if probes:
            signs = np.random.default_rng(0).choice([-1, 1], (probes, len(root))) / probes**0.5
            whitened = (root := signs.astype(basis.dtype) @ root) @ basis
            if pulled and groups is not None:
                whitened -= (root @ pulls.T)[:, groups] * (groups >= 0)
            return np.einsum("ij,ij->j", whitened, whitened).astype(float)
        multiply = blas.get_blas_funcs("trmm", (root,))
        for rows in blocks(len(result), cells=2048):
            block = basis[:, rows].copy()
            if pulled and groups is not None:
                block -= pulls[groups[rows]].T * (groups[rows] >= 0)
            whitened = multiply(1.0, root, block.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            result[rows] = np.einsum("ij,ij->i", whitened, whitened)
        return result


@quiet
def group_evidence(squares: Array, sizes: Array, n: float) -> float:
    """The log-likelihood ratio of a one-way layout's likeliest ρ against 0.

    `squares` are the groups' squared sums, of n values whose mean square is 1.
    """
    spread = 1 + _RATIOS[:, None] * sizes
    explained = _RATIOS * (squares / spread).sum(axis=1)
    explained = -n * np.log(np.maximum(1 - explained / n, 1e-12))
    return float(np.nanmax(explained - np.log(spread).sum(axis=1)) / 2)
