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
_START = {"line": 0.1, "rank": 0.05, "curve": 0.02, "rough": 0.005, "kernel": 0.1}
# By how many standard errors of chance a kind's signal is discounted: with σ² unknown, and known.
# Steps and corners need four times that.
_DOUBT = (1.5, 0.25)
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
            group_sums = indicators(groups, weights, n_groups).astype(basis.dtype) @ basis.T
        if basis.dtype == np.float32:  # Its rounding must not make the matrix indefinite.
            products[np.arange(1, size), np.arange(1, size)] *= 1 + 3e-6
        return cls(products, group_sums.astype(float))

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
    noise: float

    def __init__(self, gram: Gram, prior: Prior, n: float, tau: Array, ratio: float = 0.0) -> None:
        self.gram, self.prior, self.n, self.tau = gram, prior, n, tau
        self._transposed = prior.components.T.tocsr()
        self._squared_components = prior.components.power(2)
        names, self._kinds = np.unique(prior.kinds, return_inverse=True)
        self._curved, self._rough = names != "line", names == "rough"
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

    def solve(self, target: Target, noise: float | None = None) -> "Ridge":
        self.coef = self._sd * (self._whitened(target) @ self._inverse)
        self.group_residuals = target.group_sums - self.gram.group_sums @ self.coef
        self.intercepts = self.shrinkage * self.group_residuals
        self.noise = noise or float(self.penalised_squares(target)) / max(self.n - 1, 1.0)
        return self

    def evidence(self, target: Target) -> float:
        """The log Bayes factor against a constant, with σ² known."""
        size, sizes = self.gram.products[0, 0], self.gram.group_sums[:, 0]
        constant = target.squares - target.products[0] ** 2 / size
        volume = np.log1p(self.ratio * sizes).sum() - 2 * np.log(self._inverse.diagonal()).sum()
        gain = (constant - self.penalised_squares(target)) / self.noise
        return float(gain - volume + np.log1p(_FLAT * size)) / 2

    def scale_by(self, share: float) -> None:
        """Keep only this share of the solution."""
        self.coef, self.intercepts = share * self.coef, share * self.intercepts
        self.edf, self.shrinkage = share * self.edf, share * self.shrinkage
        self.tau, self.ratio = share * self.tau, share * self.ratio

    @quiet
    def tune(self, target: Target, iterations: int, noise: float | None = None) -> "Ridge":
        """`noise` is σ², if that is known."""
        self.solve(target, noise)
        for iteration in range(iterations):
            self.tau = self._next_tau(noise is not None)
            if len(self.shrinkage) and iteration % 3 == 0:
                self._absorb(self._next_ratio(noise is not None))
            else:
                self._factor()
            self.solve(target, noise)
        return self

    def _next_tau(self, known: bool) -> Array:
        """Fellner and Schall's update (Wood and Fasiolo, 2017), under an exponential hyperprior.

        That pulls each τ towards the others of its kind, so that few rows neither rule a term out
        nor chase it.
        """
        tau, kinds, components = self.tau, self._kinds, self.prior.components
        edf = np.maximum(tau * (components @ (self.edf / self.variances)), 1e-12)
        signal = tau**2 * (components @ (self.coef / self.variances) ** 2) / self.noise
        typical = (np.bincount(kinds, np.sqrt(signal / edf)) / np.bincount(kinds)) ** 2
        squares = tau**2 * (self._squared_components @ (self.edf / self.variances) ** 2)
        chance = np.sqrt(2 * np.bincount(kinds, squares)) / np.bincount(kinds, edf)
        doubt = 1 + _DOUBT[known] * chance * (known | self._curved) * np.where(self._rough, 4, 1)
        signal, typical = signal / doubt[kinds], typical / doubt
        rate = edf / tau + 1 / np.maximum(typical[kinds], 1e-12)
        found = (1 + np.sqrt(1 + 4 * rate * signal)) / (2 * rate)
        # The plain update creeps, so it is taken half as far again.
        return np.clip(tau * (found / tau) ** 1.5, 1e-6 / self.n, 1e9)

    def _next_ratio(self, known: bool) -> float:
        """One step of EM, with β as the missing data."""
        sums = self.gram.group_sums
        uncertain = np.square(blas.dtrmm(1.0, self.root, sums.T, lower=1)).sum(axis=0)
        squares = self.group_residuals**2 / self.noise + uncertain
        total = None if known else self.n - 1 + self.shrinkage @ squares
        return group_ratio(squares, sums[:, 0], self.n, total)[0]

    def leverage(self, basis: Array, groups: Array | None) -> Array:
        """The posterior variance of b'β + u over σ², less what u has given β."""
        root, result = self.root.astype(basis.dtype), np.empty(basis.shape[1])
        multiply = blas.get_blas_funcs("trmm", (root,))
        pulls = (self.gram.group_sums * self.shrinkage[:, None]).astype(basis.dtype)
        for rows in blocks(len(result), cells=2048):
            block = basis[:, rows].copy()
            if groups is not None and self.ratio:
                block -= pulls[groups[rows]].T * (groups[rows] >= 0)
            whitened = multiply(1.0, root, block.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            result[rows] = np.einsum("ij,ij->i", whitened, whitened)
        return result


@quiet
def group_ratio(squares: Array, sizes: Array, n: float, total: float | None) -> tuple[float, float]:
    """The likeliest ρ of a one-way layout, and its log-likelihood ratio against 0.

    `squares` are the groups' squared sums and `total` is the sum of all squares, or None if σ = 1.
    """
    spread = 1 + _RATIOS[:, None] * sizes
    explained = _RATIOS * (squares / spread).sum(axis=1)
    if total is not None:
        explained = -n * np.log(np.maximum(1 - explained / total, 1e-12))
    gains = (explained - np.log(spread).sum(axis=1)) / 2
    best = int(np.nan_to_num(gains).argmax())
    return float(_RATIOS[best]), float(gains[best])
