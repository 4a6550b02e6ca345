"""One sandwich covariance for every model, from its scores and its bread."""

from dataclasses import dataclass

import numpy as np

from .._utils.numerics import Array, blocks


@dataclass(frozen=True)
class Scores:
    """A row's scores are `factor` times its `columns`, and then its `others`.

    The first part is as large as X, so it is never formed whole.
    """

    factor: Array
    columns: Array
    others: Array

    def outer(self, weights: Array) -> Array:
        """The weighted sum of each row's outer product."""
        total = np.zeros((self.columns.shape[1] + self.others.shape[1],) * 2)
        for part in blocks(len(weights), min(len(total), 64)):
            rows = np.hstack([self.factor[part, None] * self.columns[part], self.others[part]])
            total += (rows.T * weights[part]) @ rows
        return total


def sandwich(bread: Array, meat: Array) -> Array:
    product = bread @ meat @ bread.T
    return (product + product.T) / 2
