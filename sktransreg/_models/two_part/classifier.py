"""The probability of a zero from a user's classifier, with its error from a bootstrap."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import clone

from ..._data.sample import Sample
from ..._utils.containers import take_rows
from ..._utils.numerics import Array, blocks, row_dot
from ..._utils.order_statistics import tail_quantiles
from ..._utils.wrappers import fit_wrapped
from ..conditional import row_sums
from .zeros import UnpenalisedZeros


def fit_classifier(classifier: Any, X: Any, sample: Sample, weighted: bool) -> Any:
    """None if every y is positive. `sample.rows.basis` holds each row's position in X."""
    if sample.y.min() == sample.y.max():
        return None
    # A classifier need not take weights, so without them a row that is drawn twice is repeated.
    counts = 1 if weighted else sample.weights.round().astype(int)
    rows, y = (np.repeat(x, counts).astype(int) for x in (sample.rows.basis[:, 0] - 1, sample.y))
    weights = sample.weights if weighted else None
    return fit_wrapped(clone(classifier), take_rows(X, rows), y, sample_weight=weights)


class ClassifierZeros(UnpenalisedZeros):
    """At the `rows` of X. `refits` gives the classifiers of the bootstrap."""

    def __init__(self, classifier: Any, refits: Callable[[], list], X: Any, rows: Array) -> None:
        self.classifier, self.refits, self.X, self.rows = classifier, refits, X, rows
        self.unseen = np.zeros(len(rows), dtype=bool)

    def __getitem__(self, rows: Array) -> "ClassifierZeros":
        return ClassifierZeros(self.classifier, self.refits, self.X, self.rows[rows])

    def _chances(self, classifiers: list[Any], rows: Array) -> Array:
        X = take_rows(self.X, rows)
        chances = [0 * rows if x is None else x.predict_proba(X)[:, 0] for x in classifiers]
        return np.array(chances, dtype=float)

    @cached_property
    def zero(self) -> Array:
        return self._chances([self.classifier], self.rows)[0]

    @property
    def width(self) -> int:
        return len(self.refits())

    def chain(self, slopes: Array, weights: sparse.csr_array) -> Array:
        """How each weighted sum differs in each refit, over the root of their number."""
        used = np.unique(weights.indices)
        result = np.zeros((weights.shape[0], self.width))
        for part in blocks(len(used), self.width, cells=1 << 22):
            chances = self._chances(self.refits(), self.rows[used[part]])
            result += row_sums(
                weights[:, used[part]], slopes[used[part]], (chances - chances.mean(axis=0)).T
            )
        return result / np.sqrt(self.width - 1)

    def coordinates(self, gradient: Array) -> Array:
        return gradient

    def variance(self, gradient: Array) -> Array:
        return row_dot(gradient, gradient)

    def terms(self, gradient: Array) -> tuple[Array, Array]:
        return np.full(len(gradient), np.inf), np.zeros(len(gradient))

    def limits(self, tail: float) -> Array:
        refits = self.refits()
        parts = blocks(len(self.rows), len(refits), cells=1 << 22)
        return np.hstack([tail_quantiles(self._chances(refits, self.rows[x]), tail) for x in parts])
