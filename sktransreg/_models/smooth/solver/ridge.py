"""Penalised least squares, with the penalties chosen by the marginal likelihood.

    z = b(x)'β + u + e        Var e = σ²/w        Var βₖ = σ² Σ_c τ_c v_ck        Var u = σ²ρ

σ² is the dispersion, w a row's weight and u its group's intercept. Each component c of the prior
has a known shape v_c, and a size τ_c that is estimated, as is the groups' variance ratio ρ. The
solver knows nothing else of the terms.

The intercepts are absorbed: they are solved for given β, so that many groups cost little.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from ...._utils.numerics import Array, blocks, quiet
from .. import settings
from ..terms.term import Component
from .normal_equations import Gram, Target

# The constant's prior variance, which is as good as none.
_FLAT = 1e8
# A function's variance over the rows counts as at least this. So one that no training row has, or
# that all have, does not set its component's scale.
_LEAST_FUNCTION_VARIANCE = 1e-4
# The limits on ρ, and on τ. The least τ is divided by the number of observations.
_RATIO_LIMITS = (1e-5, 1e4)
_LEAST_TAU, _GREATEST_TAU = 1e-6, 1e9
# If the fit is all but exact, the first of these that allows a Cholesky factor is added to the
# diagonal, as a share of it.
_JITTERS = (0.0, 1e-12, 1e-9, 1e-6, 1e-3)
# The plain updates of log τ creep. So the first is lengthened by this factor, and one that keeps
# its direction by a factor that doubles up to the longest.
_FIRST_STRIDE, _LONGEST_STRIDE = 1.5, 16
_BLOCK_ROWS = 2048
# The values of ρ that are tried in a one-way layout.
_TRIED_RATIOS = np.append(0.0, np.geomspace(1e-3, 1e3, 61))


@dataclass(frozen=True)
class Prior:
    """The components' shapes v_c. At τ_c = 1, each adds σ² to the variance of the fit."""

    # Shape (n_components, n_functions).
    components: sparse.csr_array
    # Each component's kind, and the number of its term.
    kinds: Array
    terms: Array

    @classmethod
    def of(cls, penalties: Sequence[Sequence[Component]], gram: Gram) -> "Prior":
        """`penalties` has the components of each term, in the order of the basis."""
        total_weight = gram.products[0, 0]
        means = gram.products[0] / total_weight
        function_variances = gram.products.diagonal() / total_weight - means**2
        positions, shapes, kinds, terms = [], [], [], []
        stop = 1
        for term, components in enumerate(penalties):
            functions = np.arange(stop, stop + len(components[0].variances))
            stop += len(functions)
            for kind, variances in components:
                if variances.any():
                    added = variances @ function_variances[functions]
                    positions.append(functions)
                    shapes.append(
                        variances / max(added, _LEAST_FUNCTION_VARIANCE * variances.sum())
                    )
                    kinds.append(kind)
                    terms.append(term)
        values = np.concatenate([[], *shapes])
        columns = np.concatenate([[], *positions]).astype(int)
        row_starts = np.cumsum([0, *map(len, positions)])
        matrix = sparse.csr_array((values, columns, row_starts), (len(shapes), len(means)))
        return cls(matrix, np.array(kinds, dtype=str), np.array(terms, dtype=int))

    def start(self) -> Array:
        """The τ from which a fit starts."""
        return np.array([settings.FIRST_TAUS.get(x, settings.FIRST_TAU) for x in self.kinds])


class Ridge:
    """`solve` fits a target at the current τ and ρ, and `tune` moves those."""

    coef: Array
    intercepts: Array
    dispersion = 1.0

    def __init__(
        self, gram: Gram, prior: Prior, n: float, tau: Array, group_ratio: float = 0.0
    ) -> None:
        """`n` is the number of observations. A `group_ratio` of 0 leaves the groups out."""
        self.gram = gram
        self.prior = prior
        self.n = n
        self.tau = tau
        # The τ that `tune` leaves as they are, and whether it leaves ρ.
        self.is_tau_fixed = np.zeros(len(tau), dtype=bool)
        self.is_ratio_fixed = False
        self._components_by_function = prior.components.T.tocsr()
        self._kinds = np.unique(prior.kinds, return_inverse=True)[1]
        # The last plain step of each log τ and of log ρ, and the factor that lengthened it.
        self._last_steps = np.zeros(len(tau) + 1)
        self._strides = np.ones(len(tau) + 1)
        self._factor(group_ratio)

    def _factor(self, group_ratio: float) -> None:
        """Find L⁻¹, where LL' = I + S A S. S holds the prior standard deviations over σ, and A is
        BWB' less what the groups' intercepts take of it."""
        self.group_ratio = group_ratio
        # The posterior variance of each intercept given β, over σ².
        self.shrinkage = group_ratio / (1 + group_ratio * self.gram.group_sizes)
        products = self.gram.products
        if group_ratio:
            absorbed = self.gram.group_sums * np.sqrt(self.shrinkage)[:, None]
            products = products - absorbed.T @ absorbed

        # Each coefficient's prior variance over σ².
        self.variances = self._components_by_function @ self.tau + 1e-14
        self.variances[0] = _FLAT
        self._sd = np.sqrt(self.variances)
        diagonal = self.variances * self.gram.products.diagonal()
        for jitter in _JITTERS:
            matrix = products * self._sd[:, None]
            matrix *= self._sd
            matrix.flat[:: len(matrix) + 1] += 1 + jitter * diagonal
            triangle, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
            if not failed:
                break
        self._inverse = lapack.dtrtri(triangle, lower=1, overwrite_c=1)[0]
        # Each coefficient's effective degrees of freedom.
        self.edf = 1 - np.einsum("ij,ij->j", self._inverse, self._inverse)

    @property
    def root(self) -> Array:
        """The lower triangle R for which σ²R'R is the posterior covariance of β."""
        return self._inverse * self._sd

    @property
    def group_edf(self) -> float:
        return float(self.gram.group_sizes @ self.shrinkage)

    @property
    def pulls(self) -> Array:
        """How far each group's intercept falls with each coefficient."""
        return self.gram.group_sums * self.shrinkage[:, None]

    def _whitened(self, target: Target) -> Array:
        shrunk_sums = (target.group_sums.T * self.shrinkage).T
        products = target.products - self.gram.group_sums.T @ shrunk_sums
        return self._inverse @ (products.T * self._sd).T

    def penalised_squares(self, target: Target) -> Array:
        """The least sum of squares plus penalty, for each of the targets."""
        by_terms = np.square(self._whitened(target)).sum(axis=0)
        by_groups = self.shrinkage @ target.group_sums**2
        return np.maximum(target.squares - by_groups - by_terms, 1e-14 * target.squares + 1e-300)

    def coefficients(self, target: Target) -> tuple[Array, Array]:
        """β, and the weighted sum of z - b'β in each group, for one target or for several."""
        coef = (self._whitened(target).T @ self._inverse * self._sd).T
        return coef, target.group_sums - self.gram.group_sums @ coef

    def solve(self, target: Target, dispersion: float | None = None) -> "Ridge":
        """`dispersion` is σ², if that is known."""
        self.coef, group_residuals = self.coefficients(target)
        self.intercepts = self.shrinkage * group_residuals
        self.dispersion = dispersion or float(self.penalised_squares(target)) / max(self.n - 1, 1.0)
        return self

    @quiet
    def tune(
        self, target: Target, updates: int, dispersion: float | None = None, threshold: float = 0.0
    ) -> "Ridge":
        """Update τ and ρ so many times. Each kind of term's signal is first discounted by
        `threshold` standard errors of chance."""
        self.solve(target, dispersion)
        for _ in range(updates):
            current = np.append(self.tau, self.group_ratio or 1.0)
            steps = np.log(np.append(self._next_tau(threshold), self._next_ratio()) / current)
            steps[np.append(self.is_tau_fixed, self.is_ratio_fixed)] = 0.0
            *tau, ratio = current * np.exp(self._lengthened(steps))
            self.tau = np.clip(tau, _LEAST_TAU / self.n, _GREATEST_TAU)
            self._factor(float(np.clip(ratio, *_RATIO_LIMITS)) if self.group_ratio else 0.0)
            self.solve(target, dispersion)
        return self

    def _lengthened(self, steps: Array) -> Array:
        keeps_direction = steps * self._last_steps > 0
        fresh_strides = np.where(self._last_steps == 0, _FIRST_STRIDE, 1.0)
        doubled_strides = np.minimum(2 * self._strides, _LONGEST_STRIDE)
        self._strides = np.where(keeps_direction, doubled_strides, fresh_strides)
        self._last_steps = steps
        longest = np.maximum(_FIRST_STRIDE * np.abs(steps), 1.0)
        return np.clip(self._strides * steps, -longest, longest)

    def _next_tau(self, threshold: float) -> Array:
        """Fellner and Schall's update (Wood and Fasiolo, 2017), under an exponential hyperprior.

        The plain update is  signal / (edf / τ),  where the signal is the size that the component's
        fitted coefficients show. The hyperprior's mean is the typical τ of the component's kind, so
        that few rows neither rule a term out nor chase it. The new τ then solves

            rate · τ² - τ - signal = 0,        rate = edf / τ + 1 / typical τ
        """
        tau, kinds, components = self.tau, self._kinds, self.prior.components
        edf = np.maximum(tau * (components @ (self.edf / self.variances)), 1e-12)
        signal = tau**2 * (components @ (self.coef / self.variances) ** 2) / self.dispersion
        if threshold:
            squared_edf = tau**2 * (components.power(2) @ (self.edf / self.variances) ** 2)
            relative_error = np.sqrt(2 * np.bincount(kinds, squared_edf)) / np.bincount(kinds, edf)
            signal /= 1 + threshold * relative_error[kinds]
        is_free = ~self.is_tau_fixed
        root_sums = np.bincount(kinds, is_free * np.sqrt(signal / edf))
        typical = (root_sums / np.bincount(kinds, is_free).clip(1)) ** 2
        rate = edf / tau + 1 / np.maximum(typical[kinds], 1e-12)
        return (1 + np.sqrt(1 + 4 * rate * signal)) / (2 * rate)

    def _next_ratio(self) -> float:
        """The plain update, for the groups' intercepts."""
        if not self.group_ratio:
            return 1.0
        whitened_sums = blas.dtrmm(1.0, self.root, self.gram.group_sums.T, lower=1)
        shared_with_terms = self.shrinkage**2 @ np.square(whitened_sums).sum(axis=0)
        edf = self.group_edf - shared_with_terms / self.group_ratio
        signal = self.intercepts @ self.intercepts / self.dispersion
        return float(signal / max(edf, 1e-12) + 1e-300)

    def fit_variances(self, basis: Array, groups: Array | None, probes: int = 0) -> Array:
        """The posterior variance of b'β + u at some rows, over σ², less that of u given β.

        With `probes`, it is estimated from so many random projections (Drineas and others, 2012).
        """
        root = self.root.astype(basis.dtype)
        pulls = self.pulls.astype(basis.dtype)
        groups = groups if self.group_ratio else None
        if probes:
            signs = np.random.default_rng(0).choice([-1, 1], (probes, len(root))) / probes**0.5
            projection = signs.astype(basis.dtype) @ root
            whitened = projection @ basis
            if groups is not None:
                whitened -= (projection @ pulls.T)[:, groups] * (groups >= 0)
            return np.einsum("ij,ij->j", whitened, whitened).astype(float)

        variances = np.empty(basis.shape[1])
        multiply = blas.get_blas_funcs("trmm", (root,))
        for rows in blocks(len(variances), cells=_BLOCK_ROWS):
            block = basis[:, rows].copy()
            if groups is not None:
                block -= pulls[groups[rows]].T * (groups[rows] >= 0)
            whitened = multiply(1.0, root, block.T, side=1, lower=1, trans_a=1, overwrite_b=1)
            variances[rows] = np.einsum("ij,ij->i", whitened, whitened)
        return variances


def at_groups(values: Array, groups: Array) -> Array:
    """Each row's value of its group, which is 0 for a new group."""
    return (values[groups].T * (groups >= 0)).T


@quiet
def group_evidence(sums: Array, sizes: Array, n: float) -> float:
    """The log-likelihood ratio of a one-way layout's likeliest ρ against 0.

    `sums` are the groups' sums, of n values whose mean square is 1.
    """
    inflation = 1 + _TRIED_RATIOS[:, None] * sizes
    explained = _TRIED_RATIOS * (sums**2 / inflation).sum(axis=1)
    gain = -n * np.log(np.maximum(1 - explained / n, 1e-12))
    return float(np.nanmax(gain - np.log(inflation).sum(axis=1)) / 2)
