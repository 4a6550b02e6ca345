"""The error of taking some rows for their population."""

import numpy as np
from scipy import sparse

from ..._data.training import Training
from ..._models.smooth.data.sample import SmoothSample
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


def _errors(totals: sparse.csr_array, n_units: Array) -> Errors:
    dof = np.maximum(n_units - 1.0, 1.0)
    coordinates = scaled_columns(totals, np.sqrt(1 + 1 / dof))
    return Errors(squared_sums(coordinates), dof, coordinates, np.zeros(len(dof), dtype=bool))


def new_rows_errors(terms: sparse.csr_array, clusters: Array | None) -> Errors:
    """Of the plug-in terms alone, summed in any clusters. A row of cluster -1 stands alone."""
    totals = sparse.csr_array(terms.T)
    if clusters is not None:
        rows = np.arange(len(clusters))
        units = np.unique(np.where(clusters < 0, -1 - rows, clusters), return_inverse=True)[1]
        totals = sparse.csr_array((np.ones(len(rows)), (units, rows))) @ totals
    return _errors(totals, np.diff(sparse.csc_array(totals).indptr))


def training_rows_errors(
    terms: sparse.csr_array, rows: Training | SmoothSample, matching: Matching
) -> Errors:
    """The same, with the training rows' own clusters and kind of weights."""
    observation_weights = rows.weights if rows.sampling else np.minimum(rows.weights, 1.0)
    summing = Units(rows.weights, observation_weights, rows.clusters).summing(terms.shape[0])
    totals = sparse.csr_array(summing @ matching.on_training_rows(terms).T)
    n_units = matching.on_training_rows(terms != 0).sign() @ (rows.weights / observation_weights)
    if rows.clusters is not None:
        n_units = np.full(terms.shape[0], summing.shape[0])
    return _errors(totals, n_units)
