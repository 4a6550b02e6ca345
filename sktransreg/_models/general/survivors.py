"""A few hundred weighted rows that stand for a sample of few events and many survivors."""

from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._utils.numerics import Array, quiet
from ..likelihood.point import GeneralPoint, log_likelihoods
from ..model import Model

_KEPT = 400


def _merged(sample: Sample) -> Sample:
    """Equal rows as one, so that weights and repeated rows give the same result."""
    rows = sample.rows
    own = (rows.offset, rows.support, sample.y, sample.bounds, sample.entry)
    keys = [rows.basis.round(10), rows.variance_columns.round(10)]
    table = np.column_stack([*keys, *(x for x in own if x is not None)])
    _, first, index = np.unique(table, axis=0, return_index=True, return_inverse=True)
    return replace(sample[first], weights=np.bincount(index.ravel(), sample.weights))


@quiet
def condensed(model: Model, parameters: Array, sample: Sample) -> Sample:
    """Every event, and a systematic sample of the other rows, in proportion to their information.

    Their weights are raked until the likelihood and its gradient at `parameters` are those of all
    rows (Deville and Särndal, 1992).
    """
    if sample.bounds is None or len(sample.y) <= _KEPT:
        return sample
    sample = _merged(sample)
    assert sample.bounds is not None
    others = np.flatnonzero(np.isinf(sample.bounds).any(axis=1))
    if len(others) <= 2 * _KEPT:
        return sample
    losses = -log_likelihoods(model, parameters, sample[others])
    others, losses = others[order := np.argsort(losses)], losses[order]
    part = sample[others]
    sizes = np.minimum(np.abs(losses), 1.0)
    sizes += 0.3 * np.average(sizes, weights=part.weights) + 1e-300
    ends = np.cumsum(sizes * part.weights)
    drawn = np.searchsorted(ends, (np.arange(_KEPT) + 0.5) / _KEPT * ends[-1])
    chosen, counts = np.unique(drawn, return_counts=True)
    terms = np.column_stack([losses, GeneralPoint(model, parameters, part, 0).scores()])
    terms = np.nan_to_num(terms / np.sqrt(part.weights @ terms**2))
    weights, totals, terms = (
        counts * ends[-1] / _KEPT / sizes[chosen],
        part.weights @ terms,
        terms[chosen],
    )
    scaled = terms / sizes[chosen, None]
    for _ in range(30):
        step = np.linalg.lstsq((terms.T * weights) @ scaled, totals - weights @ terms, 1e-10)[0]
        weights = weights * np.exp(np.clip(scaled @ step, -1.0, 1.0))
    kept = sample.weights.copy()
    kept[others] = 0.0
    kept[others[chosen]] = weights
    return replace(sample, weights=kept)[kept > 0]
