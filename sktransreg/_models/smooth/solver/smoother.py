"""A design on the training rows: its basis, and the sums that all fits on it share."""

import numpy as np

from ...._utils.numerics import Array
from .. import settings
from ..data.sample import SmoothSample
from ..terms.constraints import Constraints
from ..terms.design import SmoothDesign
from .normal_equations import Gram, Target
from .ridge import Prior, Ridge


def groups_of(design: SmoothDesign, sample: SmoothSample) -> tuple[Array | None, int]:
    """The rows' groups, and their number. Clusters are groups whose intercepts predict nothing."""
    if sample.hidden_clusters is not None:
        return sample.hidden_clusters, int(sample.hidden_clusters.max()) + 1
    return design.groups(sample.X), design.n_groups


class Smoother:
    """A row's weight is its weight in the sample times its precision. Precisions average 1."""

    def __init__(self, design: SmoothDesign, sample: SmoothSample, precisions: Array) -> None:
        self.design = design
        self.sample = sample
        self.basis = design.basis(sample.X, sample.dtype)
        self.constraints = Constraints(design)
        self.groups, self.n_groups = groups_of(design, sample)
        # Whether a row's prediction includes its group's intercept.
        self.predicts_groups = self.groups is not None and sample.hidden_clusters is None
        self._weigh(precisions / sample.mean(precisions))

    def _weigh(self, precisions: Array) -> None:
        self.precisions = precisions
        self.weights = self.sample.weights * precisions
        # The weight of one observation of each row.
        self.units = self.sample.units * precisions
        self.gram = Gram.of(self.basis, self.weights, self.groups, self.n_groups)
        self.prior = Prior.of(self.design.penalties, self.gram)

    def renew(self, precisions: Array) -> None:
        """Take these precisions, unless the current ones are near enough."""
        precisions = precisions / self.sample.mean(precisions)
        divergences = (precisions - self.precisions) * np.log(precisions / self.precisions)
        if self.sample.mean(divergences) > settings.STALE_WEIGHTS**2:
            self._weigh(precisions)

    def ridge(self, tau: Array, group_ratio: float) -> Ridge:
        """Components beyond the end of `tau` start at their defaults."""
        tau = np.append(tau, self.prior.start()[len(tau) :])
        group_ratio = group_ratio if self.n_groups else 0.0
        return Ridge(self.gram, self.prior, self.sample.n, tau, group_ratio)

    def target(self, z: Array) -> Target:
        return Target.of(self.basis, z, self.weights, self.groups, self.n_groups)

    def values(self, coef: Array) -> Array:
        """b(x)'coef at the rows, for one vector of coefficients or for one in each column."""
        return (coef.T.astype(self.basis.dtype) @ self.basis).T.astype(float)
