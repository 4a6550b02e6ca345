"""The two-part model's chance of a zero, by its own logistic regression or a user's classifier."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils import _safe_indexing

from .._data.sample import Sample
from .._inference.resampling import from_rows, tail_quantiles
from .._utils.numerics import Array, blocks
from .._utils.parallel import Resources
from .._utils.wrappers import fit_wrapped


def fit_classifier(classifier: Any, X: Any, sample: Sample, weighted: bool) -> Any:
    """None if every y is positive. `sample.rows.basis` holds each row's position in X."""
    if sample.y.min() == sample.y.max():
        return None
    rows, weights = sample.rows.basis[:, 0].astype(int) - 1, sample.weights
    if not weighted:  # A classifier need not take weights, so a row drawn twice is repeated.
        counts = weights.round().astype(int)
        return fit_wrapped(
            clone(classifier),
            _safe_indexing(X, rows.repeat(counts)),
            sample.y.repeat(counts).astype(int),
        )
    return fit_wrapped(
        clone(classifier), _safe_indexing(X, rows), sample.y.astype(int), sample_weight=weights
    )


def zero_chance(classifier: Any, X: Any, length: int) -> Array:
    return (
        np.zeros(length) if classifier is None else classifier.predict_proba(X)[:, 0].astype(float)
    )


def bootstrap_limits(
    classifier: Any,
    training: tuple[Any, Sample, bool],
    X: Any,
    length: int,
    tail: float,
    resources: Resources,
) -> Array:
    """Percentile limits of P(y = 0), over classifiers fitted to resampled units."""
    work = partial(
        resources.workers.repeat, "bootstrap", _refit, resources.n_resamples, resources.seed
    )
    refits = resources.once(resources.n_resamples, lambda: work(classifier, *training))
    limits = np.empty((2, length))
    for part in blocks(length, len(refits), cells=1 << 22):
        rows = _safe_indexing(X, np.arange(length)[part])
        chances = [zero_chance(refit, rows, part.stop - part.start) for refit in refits]
        limits[:, part] = tail_quantiles(np.array(chances), tail)
    return limits


def _refit(
    rng: np.random.Generator, classifier: Any, X: Any, sample: Sample, weighted: bool
) -> Any:
    return fit_classifier(classifier, X, from_rows(sample, rng), weighted)
