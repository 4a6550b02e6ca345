"""From data as users hold it to plain float64 arrays. Nothing here modifies its input."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import column_or_1d, validate_data

from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array


def read_X(estimator: BaseEstimator, X: Any, *, reset: bool, allow_nan: bool = False) -> Array:
    if sparse.issparse(X):
        require_within(
            np.prod(X.shape, dtype=float),
            MAX_DENSE_CELLS,
            "A sparse X is made dense, and its number of cells",
            "Use fewer columns (OneHotEncoder has max_categories), or fewer rows at a time.",
        )
        X = X.toarray()
    _refuse_dates(X, "X")
    options: dict[str, Any] = {"dtype": np.float64, "ensure_all_finite": False}
    try:
        values = validate_data(estimator, X, reset=reset, **options)
    except (TypeError, ValueError) as error:
        cleaned = _mend_cells(X, "X", error)
        validate_data(estimator, X, reset=reset, skip_check_array=True)
        values = cleaned
    values = _unmasked(X, values)
    _require_finite(values, "X", allow_nan, getattr(estimator, "feature_names_in_", None))
    return values


def read_vector(data: Any, name: str, length: int | None = None, allow_inf: bool = False) -> Array:
    """A copy of `data` as one finite number a row."""
    _refuse_dates(data, name)
    if sparse.issparse(data):
        data = data.toarray()
    raw = np.asarray(data)
    if raw.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    try:
        values = raw.astype(np.float64)
    except (TypeError, ValueError) as error:
        values = _mend_cells(raw, name, error)
    values = _unmasked(data, values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = column_or_1d(values, warn=name == "y")
    if values.ndim != 1:
        raise ValueError(f"{name} should be a 1d array, one value a row; got shape {values.shape}.")
    if length is not None and len(values) != length:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {length} rows, {name} has {len(values)}."
        )
    _require_finite(np.where(np.isinf(values), 0.0, values) if allow_inf else values, name)
    return values


def read_weights(sample_weight: Any, length: int) -> Array:
    if sample_weight is None:
        return np.ones(length)
    if np.isscalar(sample_weight):
        sample_weight = np.full(length, sample_weight)
    weights = read_vector(sample_weight, "sample_weight", length)
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight holds frequencies, so it cannot be negative; row {weights.argmin()} "
            f"has {weights.min():g}."
        )
    if not weights.any():
        raise ValueError("Every sample weight is zero. At least one must be positive.")
    return weights


def _unmasked(data: Any, values: Array) -> Array:
    return np.where(data.mask, np.nan, values) if np.ma.is_masked(data) else values


def _refuse_dates(data: Any, name: str) -> None:
    """NumPy would silently read a date or a duration as a count of some tiny unit."""
    if isinstance(data, np.ndarray):
        found = data.dtype.kind in "mM"
    else:
        dtypes = getattr(data, "dtypes", getattr(data, "dtype", []))
        dtypes = set(dtypes) if np.iterable(dtypes) else {dtypes}
        found = any(str(d).lower().startswith(("date", "time", "duration")) for d in dtypes)
    if found:
        raise ValueError(
            f"{name} holds dates or durations. Convert them to numbers in a unit of your choice, "
            "such as days."
        )


def _mend_cells(data: Any, name: str, error: Exception) -> Array:
    """Read pandas' NA in object columns as NaN, and point at any text. Otherwise raise `error`."""
    if not any(sign in str(error) for sign in ("convert string", "NAType", "NaTType")):
        raise error
    cells = np.array(data, dtype=object)
    labels = getattr(data, "columns", None)
    for position, cell in np.ndenumerate(cells):
        if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
            cells[position] = np.nan
        elif isinstance(cell, str):
            try:
                float(cell)
            except ValueError:
                raise ValueError(
                    f"{name} holds text: could not convert string {cell!r} to a number, at "
                    f"{_place(position, labels)}. Encode categories first, as OneHotEncoder does."
                ) from error
    return cells.astype(np.float64)


def _place(position: tuple, labels: Any) -> str:
    if len(position) < 2:
        return f"row {position[0] if position else 0}"
    label = int(position[1]) if labels is None else labels[int(position[1])]
    return f"row {position[0]}, column {label!r}"


def _require_finite(values: Array, name: str, allow_nan: bool = False, labels: Any = None) -> None:
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return
    bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
    if bad.any():
        first = np.unravel_index(bad.argmax(), bad.shape)
        missing = np.isnan(values[first])
        raise ValueError(
            f"Input {name} contains {'NaN' if missing else 'infinity'}: {bad.sum()} value(s) "
            f"are not finite, the first at {_place(first, labels)}. "
            f"{'Impute or drop' if missing else 'Correct or drop'} them."
        )
