"""Bell and McCaffrey's (2002) allowance for each cluster's leverage on the coefficients.

On coefficients whose information is the identity, a cluster's own information H has eigenvalues h
in [0, 1]. The fit absorbs that share of the cluster's score, so the score is divided by √(1 - h)
along each eigenvector. In least squares this is the covariance called CR2.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._data.sample import Sample
from .._utils.newton import positive_inverse
from .._utils.numerics import Array, blocks, quiet, row_dot

# Along a direction with more leverage than this, a cluster leaves no residual.
_WHOLE = 1 - 1e-6
# The most values in the stored directions, and in the exact form of the degrees of freedom.
_MOST_CELLS = 500_000
# Among more clusters than the first number, one whose leverages sum to less than the second is
# left out.
_MANY_CLUSTERS = 200
_SLIGHT_LEVERAGE = 0.02
# Directions are kept above the first of these leverages at which they fit in `_MOST_CELLS`.
_LEVERAGE_FLOORS = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3)


@dataclass(frozen=True)
class Leverage:
    """Slight leverages are left out, and taken as spread evenly over the clusters."""

    # The inverse of the coefficients' information is root @ root.T.
    root: Array
    # The eigenvectors as rows, in the order of their clusters, and their eigenvalues.
    directions: Array
    values: Array
    # The cluster of each eigenvector.
    owners: Array
    n_clusters: int

    def _sums(self) -> sparse.csr_array:
        """The matrix that sums over directions, with a row for each cluster that has any."""
        _, clusters = np.unique(self.owners, return_inverse=True)
        n_directions = len(self.owners)
        shape = clusters.max(initial=-1) + 1, n_directions
        return sparse.csr_array((np.ones(n_directions), (clusters, np.arange(n_directions))), shape)

    @quiet
    def influence(self, bread: Array, totals: Array, factor: float) -> Array:
        """How each cluster moves the parameters, of shape (n_clusters, n_parameters).

        `totals` holds the clusters' scores. `factor` is the usual small-sample factor,
        which applies to the share of the leverage that was left out.
        """
        n_coef = len(self.root)
        whitened = totals[:, :n_coef] @ self.root
        growth = np.where(self.values < _WHOLE, (1 - self.values) ** -0.5, 0.0) - 1
        amounts = growth * row_dot(whitened[self.owners], self.directions)
        np.add.at(whitened, self.owners, amounts[:, None] * self.directions)
        share_left_out = max(1 - self.values.sum() / n_coef, 0.0)
        whitened *= np.sqrt(1 + (factor - 1) * share_left_out)

        # The other parameters' scores get only the allowance for estimating a mean.
        inflation = np.sqrt(self.n_clusters / (self.n_clusters - 1))
        change = np.linalg.solve(self.root.T, whitened.T).T - inflation * totals[:, :n_coef]
        result = inflation * totals @ bread.T
        result[:, :n_coef] += change @ given_the_rest(bread, n_coef).T
        return result

    @quiet
    def terms(self, gradient: Array) -> tuple[Array, Array]:
        """Satterthwaite's degrees of freedom and the unmeasured share, for each row of `gradient`.

        The unmeasured share of a variance rests on single clusters, which leave no residual. With
        G the covariance of the clusters' adjusted residuals, the degrees of freedom are
        (tr G)² / tr G².
        """
        dof = np.empty(len(gradient))
        unmeasured = np.empty(len(gradient))
        sums = self._sums()
        h = self.values
        absorbed = h >= _WHOLE
        n_listed = sums.shape[0]
        n_coef = len(self.root)
        rates = np.where(absorbed, 0.0, h / np.sqrt(1 - h))
        exact = n_listed * n_listed * n_coef <= _MOST_CELLS
        for part in blocks(len(gradient), len(h) * (n_coef if exact else 1), cells=1 << 20):
            unit = gradient[part] @ self.root
            unit = np.nan_to_num(unit / np.linalg.norm(unit, axis=1, keepdims=True))
            along = self.directions @ unit.T
            diagonal = sums @ ((h * ~absorbed)[:, None] * along**2)
            lost = absorbed @ along**2
            # `cross` is the sum of the squares of G off its diagonal, or an approximation.
            if exact:  # The clusters' residuals are correlated through these vectors.
                pulls = (rates[:, None] * along)[..., None] * self.directions[:, None]
                pulls = (sums @ pulls.reshape(len(h), unit.size)).reshape(n_listed, *unit.shape)
                gram = pulls.transpose(1, 0, 2) @ pulls.transpose(1, 2, 0)
                cross = (gram**2).sum(axis=(1, 2)) - (np.einsum("ijj->ij", gram) ** 2).sum(axis=1)
            else:
                squares = (sums @ (rates[:, None] * along**2)) ** 2
                cross = squares.sum(axis=0) ** 2 - (squares**2).sum(axis=0)
            slight = np.maximum(1 - lost - diagonal.sum(axis=0), 0.0)
            trace_of_square = (diagonal**2).sum(axis=0) + cross + slight**2 / (self.n_clusters - 1)
            dof[part] = np.nan_to_num((1 - lost) ** 2 / trace_of_square, nan=1.0)
            unmeasured[part] = lost
        return dof.clip(1.0, self.n_clusters - 1.0), unmeasured


def given_the_rest(matrix: Array, k: int) -> Array:
    """The first k parameters' block of an inverse information, with the others held."""
    rest = k + np.flatnonzero(matrix.diagonal()[k:])
    scale = np.sqrt(np.abs(matrix.diagonal()[rest]))
    inner = np.linalg.pinv(matrix[np.ix_(rest, rest)] / np.outer(scale, scale))
    return matrix[:k, :k] - matrix[:k, rest] / scale @ inner @ (matrix[rest, :k].T / scale).T


def _eigenpairs(block: Array) -> tuple[Array, Array]:
    """The non-zero eigenvalues of block'block, and its eigenvectors as rows."""
    n_rows, n_coef = block.shape
    if n_rows < n_coef:
        _, singular_values, vectors = np.linalg.svd(block, full_matrices=False)
        values = singular_values**2
    else:
        _, values, vectors = np.linalg.svd(block.T @ block, full_matrices=False)
    kept = values > 1e-9
    return values[kept], vectors[kept]


@quiet
def cluster_leverage(sample: Sample, slopes: Array, information: Array) -> Leverage | None:
    """Each cluster's leverages. None without clusters, or if the information is singular.

    `information` is each row's information on its median, and `slopes` holds the derivatives of
    that median in the coefficients.
    """
    clusters, n_coef = sample.clusters, slopes.shape[1]
    if clusters is None or not n_coef:
        return None
    weights = sample.weights * information
    gram = np.zeros((n_coef, n_coef))
    parts = list(blocks(len(weights), n_coef))
    for part in parts:
        gram += (slopes[part].T * weights[part]) @ slopes[part]
    inverse, _ = positive_inverse(gram)
    try:
        root = np.linalg.cholesky(inverse)
    except np.linalg.LinAlgError:
        return None

    whitened_parts = (slopes[part] @ root for part in parts)
    squared_norms = np.concatenate([row_dot(whitened, whitened) for whitened in whitened_parts])
    traces = np.bincount(clusters, weights * squared_norms)
    n_clusters = len(traces)
    min_trace = _SLIGHT_LEVERAGE if n_clusters > _MANY_CLUSTERS else 0.0
    rows = np.flatnonzero(np.isin(clusters, np.flatnonzero(traces > min_trace)))
    rows = rows[np.argsort(clusters[rows], kind="stable")]
    rows_by_cluster = np.split(rows, np.flatnonzero(np.diff(clusters[rows])) + 1)

    by_cluster = [(np.empty((0, n_coef)), np.empty(0), np.empty(0, dtype=int))]
    for members in rows_by_cluster if rows.size else ():
        values, vectors = _eigenpairs(np.sqrt(weights[members])[:, None] * slopes[members] @ root)
        by_cluster.append((vectors, values, np.full(len(values), clusters[members[0]])))
    directions, values, owners = map(np.concatenate, zip(*by_cluster, strict=True))

    for floor in _LEVERAGE_FLOORS:
        kept = values > floor
        if kept.sum() * n_coef <= _MOST_CELLS:
            break
    return Leverage(root, directions[kept], values[kept].clip(max=1.0), owners[kept], n_clusters)
