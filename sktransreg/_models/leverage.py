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
_MOST_CELLS = 500_000


@dataclass(frozen=True)
class Leverage:
    """Slight leverages are left out, and taken as spread evenly over the clusters."""

    # The inverse of the coefficients' information is root @ root.T.
    root: Array
    # The eigenvectors as rows, in the order of their clusters, and their eigenvalues.
    directions: Array
    values: Array
    owners: Array
    n_clusters: int

    def _sums(self) -> sparse.csr_array:
        """Adds up the directions of each cluster that has any."""
        owners = np.unique(self.owners, return_inverse=True)[1]
        count = len(self.owners)
        shape = owners.max(initial=-1) + 1, count
        return sparse.csr_array((np.ones(count), (owners, np.arange(count))), shape)

    @quiet
    def influence(self, bread: Array, totals: Array, factor: float) -> Array:
        """How each cluster moves the parameters. `factor` is for the leverages left out."""
        k = len(self.root)
        count = self.n_clusters
        whitened = totals[:, :k] @ self.root
        growth = np.where(self.values < _WHOLE, (1 - self.values) ** -0.5, 0.0) - 1
        amounts = growth * row_dot(whitened[self.owners], self.directions)
        np.add.at(whitened, self.owners, amounts[:, None] * self.directions)
        whitened *= np.sqrt(1 + (factor - 1) * max(1 - self.values.sum() / k, 0.0))
        plain = np.sqrt(count / (count - 1))
        change = np.linalg.solve(self.root.T, whitened.T).T - plain * totals[:, :k]
        result = plain * totals @ bread.T
        result[:, :k] += change @ given_the_rest(bread, k).T
        return result

    @quiet
    def terms(self, gradient: Array) -> tuple[Array, Array]:
        """For each row of slopes in the coefficients: Satterthwaite's degrees of freedom, and the
        share of the variance that rests on single clusters, where no residual measures it."""
        result = np.empty((2, len(gradient)))
        sums = self._sums()
        h = self.values
        whole = h >= _WHOLE
        count, k = (sums.shape[0], len(self.root))
        rates = np.where(whole, 0.0, h / np.sqrt(1 - h))
        exact = count * count * k <= _MOST_CELLS
        for part in blocks(len(gradient), len(h) * (k if exact else 1), cells=1 << 20):
            unit = gradient[part] @ self.root
            unit = np.nan_to_num(unit / np.linalg.norm(unit, axis=1, keepdims=True))
            along = self.directions @ unit.T
            shares = sums @ ((h * ~whole)[:, None] * along**2)
            lost = whole @ along**2
            if exact:  # The clusters' residuals are correlated through these vectors.
                pulls = (rates[:, None] * along)[..., None] * self.directions[:, None]
                pulls = (sums @ pulls.reshape(len(h), unit.size)).reshape(count, *unit.shape)
                gram = pulls.transpose(1, 0, 2) @ pulls.transpose(1, 2, 0)
                cross = (gram**2).sum(axis=(1, 2)) - (np.einsum("ijj->ij", gram) ** 2).sum(axis=1)
            else:
                squares = (sums @ (rates[:, None] * along**2)) ** 2
                cross = squares.sum(axis=0) ** 2 - (squares**2).sum(axis=0)
            rest = np.maximum(1 - lost - shares.sum(axis=0), 0.0)
            spread = (shares**2).sum(axis=0) + cross + rest**2 / (self.n_clusters - 1)
            result[:, part] = np.nan_to_num((1 - lost) ** 2 / spread, nan=1.0), lost
        return result[0].clip(1.0, self.n_clusters - 1.0), result[1]


def given_the_rest(matrix: Array, k: int) -> Array:
    """The first k parameters' block of an inverse information, with the others held."""
    rest = k + np.flatnonzero(matrix.diagonal()[k:])
    scale = np.sqrt(np.abs(matrix.diagonal()[rest]))
    inner = np.linalg.pinv(matrix[np.ix_(rest, rest)] / np.outer(scale, scale))
    return matrix[:k, :k] - matrix[:k, rest] / scale @ inner @ (matrix[rest, :k].T / scale).T


@quiet
def cluster_leverage(sample: Sample, slopes: Array, information: Array) -> Leverage | None:
    """`information` is each row's on its median, and `slopes` lead from that to the
    coefficients."""
    clusters, k = sample.clusters, slopes.shape[1]
    if clusters is None or not k:
        return None
    weights = sample.weights * information
    gram = np.zeros((k, k))
    parts = list(blocks(len(weights), k))
    for part in parts:
        gram += (slopes[part].T * weights[part]) @ slopes[part]
    try:
        root = np.linalg.cholesky(positive_inverse(gram)[0])
    except np.linalg.LinAlgError:
        return None
    traces = np.concatenate([row_dot(x := slopes[part] @ root, x) for part in parts])
    traces = np.bincount(clusters, weights * traces)
    heavy = np.flatnonzero(traces > (0.02 if len(traces) > 200 else 0.0))
    rows = np.flatnonzero(np.isin(clusters, heavy))
    rows = rows[np.argsort(clusters[rows], kind="stable")]
    found = [(np.empty((0, k)), np.empty(0), np.empty(0, dtype=int))]
    for own in np.split(rows, np.flatnonzero(np.diff(clusters[rows])) + 1) if rows.size else ():
        block = np.sqrt(weights[own])[:, None] * slopes[own] @ root
        _, values, vectors = np.linalg.svd(block if len(own) < k else block.T @ block, False)
        values = values**2 if len(own) < k else values
        kept = values > 1e-9
        found.append((vectors[kept], values[kept], np.full(kept.sum(), clusters[own[0]])))
    directions, values, owners = map(np.concatenate, zip(*found, strict=True))
    floors = (0.0, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3)
    kept = values > next((x for x in floors if (values > x).sum() * k <= _MOST_CELLS), 0.3)
    return Leverage(root, directions[kept], values[kept].clip(max=1.0), owners[kept], len(traces))
