"""The weights α on the training rows' residuals: an average's Riesz representer.

They are found in two steps. The first gives each group of the table local weights a on its own
training rows. The second removes the imbalance that those leave in the model's basis b:

    α(x) = a(x) + b(x)'(B'WB + penalty)⁻¹ (g − B'Wa)

Here g is the average's value for each function of the basis. Over the training rows themselves,
the weights a = 1/n leave no imbalance, and so the corrected average is the observed one.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._models.smooth import settings
from ..._models.smooth.averages.basis import TrainingBasis
from ..._models.smooth.solver.ridge import Ridge
from ..._utils.numerics import Array


class Weights(NamedTuple):
    """α for each figure of a table, for one observation of each training row."""

    # Of shape (n_figures, n_rows).
    local: sparse.csr_array
    # Of shape (basis size, n_figures): the coefficients of the second step, and the imbalance that
    # it leaves. None if the local weights leave none.
    coef: Array | None = None
    imbalance: Array | None = None

    @property
    def n_figures(self) -> int:
        return self.local.shape[0]

    def total(self, basis: TrainingBasis, values: Array) -> Array:
        """Σᵢ αᵢ valueᵢ over the training observations, for each figure."""
        weighted = basis.sample.weights * values
        if self.coef is None:
            return self.local @ weighted
        return self.local @ weighted + basis.sums(weighted[None])[:, 0] @ self.coef

    def blocks(
        self, basis: TrainingBasis, beside: sparse.csr_array | None
    ) -> Iterator[tuple[slice, Any, Any]]:
        """Some training rows at a time, their α, and their part of another matrix like `local`.

        Both have the shape (rows, n_figures). They stay sparse if α is.
        """
        local = sparse.csr_array(self.local.T)
        beside = None if beside is None else sparse.csr_array(beside.T)
        if self.coef is None:
            yield slice(None), local, beside
            return
        for rows in basis.blocks(self.n_figures):
            alpha = basis.values(self.coef, rows) + local[rows].toarray()
            yield rows, alpha, None if beside is None else beside[rows].toarray()


def combined(factors: Array, parts: list[Weights]) -> Weights:
    """The sum of some weights, each times its row of `factors`: one for each figure."""
    first, *others = map(scaled_rows, factors, (part.local for part in parts))
    local = sum(others, first)
    if parts[0].coef is None:
        return Weights(local)
    coef = (np.array([part.coef for part in parts]) * factors[:, None]).sum(axis=0)
    imbalance = (np.array([part.imbalance for part in parts]) * factors[:, None]).sum(axis=0)
    return Weights(local, coef, imbalance)


def scaled_rows(factors: Array, matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(factors[:, None]))


def scaled_columns(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    return sparse.csr_array(matrix.multiply(factors[None, :]))


def with_totals(
    members: sparse.csr_array, row_weights: Array, totals: Array | float
) -> sparse.csr_array:
    """Each row of `members`, scaled so that its weighted sum is the given total."""
    sums = members @ row_weights
    return scaled_rows(np.divide(totals, sums, out=np.zeros(len(sums)), where=sums != 0), members)


def _centred(shares: sparse.csr_array, row_weights: Array, values: Array) -> sparse.csr_array:
    """shareᵢ (valueᵢ − the group's mean value), for each group."""
    means = shares @ (row_weights * values)
    return scaled_columns(shares, values) - scaled_rows(means, shares)


def contrast_weights(
    basis: TrainingBasis, ridge: Ridge, target: Array, members: sparse.csr_array, own: Array
) -> sparse.csr_array:
    """Local weights for an effect that may differ between the groups.

    They are the weights of all groups together, kept within each group, centred there and scaled:
    aᵢ = c (α(xᵢ) − mean α). The factor c gives the right value to ℓ(x), the part of α in the
    changed columns alone, whose coefficients `own` marks. Where ℓ hardly varies in the group, c is
    shrunk to make bias² + variance least:  c = wanted · gain / (gain² + variance_cost).
    """
    row_weights = basis.weights
    sizes = np.maximum(np.diff(members.indptr), 1)
    pooled_coef = basis.solve(ridge, target @ (sizes / sizes.sum())[:, None])
    line_coef = pooled_coef * own[:, None]
    pooled, line = basis.all_values(np.hstack([pooled_coef, line_coef])).T

    shares = with_totals(members, row_weights, 1.0)
    direction = _centred(shares, row_weights, pooled)
    gain = direction @ (row_weights * line)
    mean_line = shares @ (row_weights * line)
    wanted = line_coef[:, 0] @ target - target[0] * mean_line
    line_variance = basis.sample.mean((line - basis.sample.mean(line)) ** 2)
    variance_cost = direction.power(2) @ row_weights * line_variance / settings.GROUP_EFFECT
    return scaled_rows(wanted * gain / (gain**2 + variance_cost + 1e-300), direction)


def balanced(basis: TrainingBasis, ridge: Ridge, target: Array, local: sparse.csr_array) -> Weights:
    """The second step."""
    imbalance = target - basis.sums(scaled_columns(local, basis.weights))
    coef = basis.solve(ridge, imbalance)
    return Weights(local, coef, basis.penalty(ridge, coef))


def with_fit_influence(basis: TrainingBasis, fitted: Ridge, weights: Weights) -> Weights:
    """Each row's whole influence: α, plus its pull on the fit in the imbalance that α leaves.

    That pull is b(x)'(B'WB + the fit's penalty)⁻¹ imbalance. It matters at one value of a number,
    where α can balance the curve only in part, and both lean on the same few rows.
    """
    if weights.coef is None or weights.imbalance is None:
        return weights
    coef = weights.coef + basis.solve(fitted, weights.imbalance)
    return Weights(weights.local, coef, weights.imbalance)
