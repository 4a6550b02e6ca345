"""The error of taking some rows for their population."""

import numpy as np
from scipy import sparse

from ..._data.training import Training
from ..._utils.numerics import Array
from .placement import Matching
from .variance import Errors, Units, squared_sums
from .weights import scaled_columns, scaled_rows, with_totals


def plug_in_terms(
    shares: sparse.csr_array, slopes: list[sparse.csr_array], values: list[Array]
) -> sparse.csr_array:
    """Each asked row's centred term in each figure, of shape (n_figures, n_rows).

    For a plain average it is shareⱼ (mⱼ − the average). `slopes` has each figure's slopes in the
    `values` of each side.
    """
    terms = scaled_columns(slopes[0], values[0])
    for slope, value in zip(slopes[1:], values[1:], strict=True):
        terms += scaled_columns(slope, value)
    ones = np.ones(shares.shape[1])
    return sparse.csr_array(terms - scaled_rows(terms @ ones, with_totals(shares, ones, 1.0)))


def sampling_errors(
    terms: sparse.csr_array, rows: Training | None, matching: Matching | None
) -> Errors:
    """Of the plug-in terms alone. New rows are taken as independent."""
    n_figures, n_units = terms.shape[0], np.diff(terms.indptr)
    totals = terms.T
    if rows is not None and matching is not None:
        observation_weights = rows.weights if rows.sampling else np.minimum(rows.weights, 1.0)
        summing = Units(rows.weights, observation_weights, rows.clusters).summing(n_figures)
        totals = summing @ matching.on_training_rows(terms).T
        if rows.clusters is not None:
            n_units = np.full(n_figures, summing.shape[0])
    dof = np.maximum(n_units - 1.0, 1.0)
    coordinates = sparse.csr_array(totals * np.sqrt(1 + 1 / dof)[None, :])
    return Errors(squared_sums(coordinates), dof, coordinates, np.zeros(n_figures, dtype=bool))
