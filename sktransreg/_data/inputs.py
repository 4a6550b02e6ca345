"""From data as users hold it to plain float64 arrays. Nothing here modifies its input."""

import datetime
import re
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.validation import check_array, validate_data

from .._utils.alerts import warn
from .._utils.containers import eager, is_arrow
from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array
from .cells import is_missing

_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_TIME_NAMES = ("date", "time", "duration", "period")
# Integer labels serve as cluster codes as they are, if their range is under this many per row.
_MAX_CODES_PER_ROW = 4
# A message lists at most so many columns.
_MOST_NAMES = 5


def read_X(estimator: BaseEstimator, X: Any, *, reset: bool, named: bool = True) -> Array:
    """A transformer's X as floats.

    With `named` off, only the number of columns is compared with the fit's, and not their names.
    """
    X = eager(X)
    framed = hasattr(X, "columns")
    if named and framed:
        match_columns(estimator, X, reset)
    values = read_matrix(X, estimator)
    if named and not framed:
        match_columns(estimator, values, reset)
    elif values.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {values.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )
    require_finite(values, "X", allow_nan=True, labels=column_labels(X))
    return values


def match_columns(estimator: BaseEstimator, X: Any, reset: bool) -> None:
    """With `reset`, record the columns' number and names. Otherwise check them against those."""
    labels = column_labels(X)
    if labels == []:
        raise ValueError(
            "X has no columns: it has 0 feature(s). If it is from a file, check the separator, "
            "such as sep=';'. For one sample, a regressor takes X=None."
        )
    if labels is not None and not hasattr(X, "iloc") and all(isinstance(x, str) for x in labels):
        return _match_names(estimator, labels, reset)
    if type(X) is np.ndarray and X.ndim == 2 and not hasattr(estimator, "feature_names_in_"):
        if reset:
            estimator.n_features_in_ = X.shape[1]
        if estimator.n_features_in_ == X.shape[1]:
            return None
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return None


def _match_names(estimator: BaseEstimator, names: list[str], reset: bool) -> None:
    """As scikit-learn does for pandas, in its words. Which other frames it knows varies."""
    if reset:
        estimator.feature_names_in_ = np.array(names, dtype=object)
        estimator.n_features_in_ = len(names)
        return
    if not hasattr(estimator, "feature_names_in_"):
        warn(
            f"X has feature names, but {type(estimator).__name__} was fitted without feature names"
        )
        validate_data(estimator, np.empty((1, len(names))), reset=False, skip_check_array=True)
        return
    fitted = list(estimator.feature_names_in_)
    if names == fitted:
        return
    lines = ["The feature names should match those that were passed during fit."]
    for heading, odd_names in (
        ("Feature names unseen at fit time:", set(names) - set(fitted)),
        ("Feature names seen at fit time, yet now missing:", set(fitted) - set(names)),
    ):
        if odd_names:
            lines += [heading, *(f"- {name}" for name in sorted(odd_names)[:_MOST_NAMES])]
    if len(lines) == 1:
        lines.append("Feature names must be in the same order as they were in fit.")
    raise ValueError("\n".join(lines))


def read_matrix(X: Any, estimator: BaseEstimator | None = None) -> Array:
    """X as a dense float64 matrix, with NaN for a missing value."""
    if type(X) is np.ndarray and X.dtype == np.float64 and X.ndim == 2 and X.size:
        return X
    X = _dense(X, "X")
    _refuse_dates(X, "X")
    try:
        values = check_array(
            X, dtype=np.float64, ensure_all_finite=False, estimator=estimator, input_name="X"
        )
    except (TypeError, ValueError) as error:
        values = check_array(_mend_cells(X, "X", error), ensure_all_finite=False)
    return _unmasked(X, values)


def is_censored(y: Any) -> bool:
    return isinstance(y, np.ndarray) and len(y.dtype.names or ()) in (2, 3, 4)


def read_vector(data: Any, name: str, length: int | None = None, allow_inf: bool = False) -> Array:
    """A copy of `data` as one finite number a row."""
    if is_censored(data) and "cause" in data.dtype.names:
        raise ValueError(
            f"{name} has competing causes, and this needs exact values. CompetingRisksRegressor "
            "fits it. Judge that by metrics.brier_score or metrics.log_score."
        )
    if is_censored(data):
        raise ValueError(
            f"{name} is censored{' or enters late' if len(data.dtype) > 2 else ''}, and this needs "
            "exact values. SmoothTransformedRegressor or GeneralTransformedRegressor fits a "
            "censored y. Judge either by metrics.log_score, diagnose or simulate_coverage."
        )
    data = _dense(eager(data), name)
    _refuse_dates(data, name)
    raw = np.asarray(data)
    if raw.dtype.kind == "c":
        raise ValueError(f"Complex data not supported in {name}.")
    try:
        values = raw.astype(np.float64)
    except (TypeError, ValueError) as error:
        values = _mend_cells(raw, name, error)
    values = _unmasked(data, values)
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
        if name == "y":  # In the words that scikit-learn's checks look for.
            warn(
                "A column-vector y was passed when a 1d array was expected. Please change the "
                "shape of y to (n_samples, ), for example using ravel().",
                DataConversionWarning,
            )
    if values.ndim != 1:
        raise ValueError(f"{name} should be a 1d array, one value a row; got shape {values.shape}.")
    require_length(values, name, length)
    require_finite(np.where(np.isinf(values), 0.0, values) if allow_inf else values, name)
    return values


def require_length(values: Any, name: str, length: int | None) -> None:
    if length is not None and len(values) != length:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {length} rows, {name} has {len(values)}."
        )


def _dense(data: Any, name: str) -> Any:
    """A sparse matrix or frame as a dense one, if it fits in memory. Other data is unchanged."""
    framed = hasattr(data, "iloc") and data.ndim == 2
    sparse_frame = framed and any(str(dtype).startswith("Sparse") for dtype in data.dtypes)
    if not (sparse_frame or sparse.issparse(data)):
        return data
    require_within(
        np.prod(data.shape, dtype=float),
        MAX_DENSE_CELLS,
        f"A sparse {name} is made dense, and its number of cells",
        "Use fewer columns (OneHotEncoder has max_categories), or fewer rows at a time.",
    )
    if not sparse_frame:
        return data.toarray()
    dense = type(data)({j: np.asarray(data.iloc[:, j]) for j in range(data.shape[1])})
    return dense.set_axis(data.columns, axis=1)


def column_labels(data: Any) -> list[Any] | None:
    labels = getattr(data, "column_names", None) if not hasattr(data, "iloc") else None
    labels = getattr(data, "columns", None) if labels is None else labels
    return None if labels is None else list(labels)


def read_weights(sample_weight: Any, length: int) -> Array:
    """Non-negative weights, one a row. The default is 1."""
    if sample_weight is None:
        return np.ones(length)
    if np.isscalar(sample_weight):
        sample_weight = np.full(length, sample_weight)
    weights = read_vector(sample_weight, "sample_weight", length)
    if weights.min() < 0:
        raise ValueError(
            f"sample_weight cannot be negative; row {weights.argmin()} has {weights.min():g}."
        )
    if not weights.any():
        raise ValueError("Every sample weight is zero. At least one must be positive.")
    return weights


def warn_if_event_indicator(sample_weight: Any, y: Any, positional: bool) -> None:
    """Survival libraries take fit(X, time, event). Here that would drop the survivors."""
    name = str(getattr(sample_weight, "name", "")).lower()
    named = any(word in name for word in ("event", "status", "cens", "dead", "death", "fail"))
    if sample_weight is not None and (positional or named) and not is_censored(y):
        weights = np.asarray(eager(sample_weight), dtype=float)
        if set(np.unique(weights).tolist()) == {0.0, 1.0}:
            warn(
                f"sample_weight is all 0 and 1, like an event indicator, so the "
                f"{np.sum(weights == 0)} rows with a 0 are dropped.",
                remedy="If they are censored, fit censored(y, right=event == 0) by "
                "SmoothTransformedRegressor or GeneralTransformedRegressor. Otherwise "
                "leave them out of X and y.",
            )


def difference_weights(weights: Any, length: int, base_length: int) -> Array:
    """The weights of the rows in an average difference. The default is 1 / length."""
    require_length(range(base_length), "X_base", length)
    return (
        np.full(length, 1 / length) if weights is None else read_vector(weights, "weights", length)
    )


def read_clusters(labels: Any, length: int) -> Array | None:
    """A whole number for each label. They need not be consecutive."""
    if labels is None:
        return None
    labels = eager(labels)
    if getattr(labels, "shape", (0,))[1:] == (1,):
        labels = labels[0] if is_arrow(labels) else np.asarray(labels)[:, 0]
    if hasattr(labels, "chunks") and is_arrow(labels):  # Its null is not None.
        labels = labels.to_pylist()
    if (
        isinstance(labels, str)
        or not hasattr(labels, "__len__")
        or len(getattr(labels, "shape", (0,))) != 1
    ):
        raise ValueError(
            "clusters must hold one label for each row, such as a column of ids. To cluster by "
            "several columns together, give a tuple for each row."
        )
    require_length(labels, "clusters", length)
    codes = _cluster_codes(labels, length)
    missing = np.flatnonzero(codes < 0)
    if missing.size:
        raise ValueError(
            f"clusters has {missing.size} missing label(s), the first at row {missing[0]}. Drop "
            "those rows, or give each a label of its own."
        )
    return codes


def _cluster_codes(labels: Any, length: int) -> Array:
    """A code for each label, or -1 for a missing one, by the fastest way that its type allows."""
    kind = getattr(getattr(labels, "dtype", None), "kind", "O") if hasattr(labels, "ndim") else "O"
    if kind in "iu" and isinstance(labels.dtype, np.dtype) and not np.ma.is_masked(labels):
        integers = np.asarray(labels)
        if int(integers.max()) - int(integers.min()) < _MAX_CODES_PER_ROW * length:
            # The range of a narrow signed type can overflow that type.
            widened = integers if kind == "u" else integers.astype(np.int64)
            return (widened - integers.min()).astype(np.intp)
    if hasattr(labels, "factorize"):
        return np.asarray(labels.factorize()[0])
    if kind in "iuf" and not np.ma.is_masked(labels):
        _, codes = np.unique(labels, return_inverse=True)
        return np.where(np.isnan(labels), -1, codes)
    items = labels.tolist() if isinstance(labels, np.ndarray) else list(labels)
    try:
        code_of = {x: -1 if is_missing(x) else i for i, x in enumerate(dict.fromkeys(items))}
    except TypeError as error:
        raise ValueError(
            f"clusters must hold hashable labels, one for each row: {error}."
        ) from error
    return np.fromiter(map(code_of.__getitem__, items), np.intp, length)


def _unmasked(data: Any, values: Array) -> Array:
    masked = isinstance(data, np.ma.MaskedArray) and data.mask.any()
    return np.where(data.mask, np.nan, values) if masked else values


def holds_dates(column: Any) -> bool:
    dtype = str(getattr(column, "dtype", getattr(column, "type", "object"))).lower()
    if dtype.startswith(("float", "int", "uint", "bool")):
        return False
    kinds = set(map(type, np.asarray(column, dtype=object).flat))
    return dtype.startswith(_TIME_NAMES) or any(
        issubclass(kind, _TIMES) and kind.__name__ != "NaTType" or kind.__name__ == "Period"
        for kind in kinds
    )


def dates_error(name: str, column: Any = None) -> ValueError:
    place = "" if column is None else f"'s column {column!r}"
    other = ", or give a data frame to SmoothTransformedRegressor" if name == "X" else ""
    return ValueError(
        f"{name}{place} holds dates or durations. Convert them to numbers in a unit of your "
        f"choice, such as days{other}."
    )


def _refuse_dates(data: Any, name: str) -> None:
    """Raise on dates and durations, which NumPy would silently read as counts of a tiny unit."""
    if (labels := column_labels(data)) is not None:
        dtypes = getattr(data, "dtypes", [None] * len(labels))
        for j, (label, dtype) in enumerate(zip(labels, dtypes, strict=True)):
            plain = getattr(dtype, "kind", "O") in "fiub"
            if not plain and holds_dates(data.iloc[:, j] if hasattr(data, "iloc") else data[label]):
                raise dates_error(name, label)
        return
    if not hasattr(data, "dtype"):
        data = np.asarray(data, dtype=object if isinstance(data, list | tuple) else None)
    if holds_dates(data):
        if np.ndim(data) != 2:
            raise dates_error(name)
        raise dates_error(name, next(j for j, x in enumerate(data.T) if holds_dates(x)))


def _mend_cells(data: Any, name: str, error: Exception) -> Array:
    """Read pandas' NA in object columns as NaN, and point at any cell that is not a number."""
    labels = column_labels(data)
    cells = np.array(data, dtype=object)
    wrong_shape = cells.ndim != 2 if name == "X" else cells.ndim == 0
    if not cells.size or wrong_shape or "Complex" in str(error):
        raise error
    for position, cell in np.ndenumerate(cells):
        if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
            cells[position] = np.nan
            continue
        try:
            cells[position] = float(cell)
        except ValueError:
            raise ValueError(
                f"{name} holds text: could not convert string {cell!r} to a number, at "
                f"{_place(position, labels)}. {_advice_on_text(name, str(cell))}"
            ) from error
        except TypeError as cause:
            # scikit-learn's checks ask for a TypeError in Python's own words.
            raise _CellError(
                f"{name} holds a {type(cell).__name__} at {_place(position, labels)} ({cause}). "
                "Give one real number in each cell."
            ) from error
    return cells.astype(np.float64)


class _CellError(ValueError, TypeError):
    """A cell that is neither a number nor text."""


# Text such as "<0.5", "ND" or "12+", with which people mark a censored value.
_CENSORED_TEXT = re.compile(r"\s*([<>≤≥]|(nd|bdl|n\.d\.)\s*$)|.*\d\s*\+\s*$", re.IGNORECASE)


def _advice_on_text(name: str, cell: str) -> str:
    """The remedy for a cell of text where a number was expected."""
    if name == "y" and _CENSORED_TEXT.match(cell):
        return (
            "If it is censored, give its limit as a number, and use "
            "sktransreg.censored(y, left=..., right=...)."
        )
    categories = (
        "For a category, fit on a data frame in which that column holds text or categories."
    )
    if name == "X" and not re.search(r"\d", cell):
        return categories
    strip = "Strip any units, signs and separators from numbers."
    return f"{strip} {categories}" if name == "X" else strip


def _place(position: tuple, labels: Any) -> str:
    if len(position) < 2:
        return f"row {position[0] if position else 0}"
    label = int(position[1]) if labels is None else labels[int(position[1])]
    return f"row {position[0]}, column {label!r}"


def require_finite(values: Array, name: str, allow_nan: bool = False, labels: Any = None) -> None:
    """Raise at the first value that is not finite. A finite sum shows cheaply that none is."""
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
            f"{'Impute or drop' if missing else 'Correct or drop'} them"
            f"{', or use SmoothTransformedRegressor' if name == 'X' and missing else ''}."
        )
