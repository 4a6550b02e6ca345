"""The two column transformers."""

from __future__ import annotations

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from .._data import checks
from .._data.inputs import read_weights, read_X
from .._models.normal.column import ColumnMap, fit_column
from .._utils.alerts import warn
from .._utils.containers import eager
from .._utils.numerics import Array, Interval
from ..families import BoxCox, DualPower, Family
from ..families._working import WorkingFamily
from ..families.box_cox import sufficient_shift
from .storage import StoredEstimator

_DOCSTRING = """{summary}

    Each column gets the λ that makes it most nearly normal, by maximum likelihood. NaN is ignored
    in `fit` and kept in `transform`. A constant or empty column gets λ = 1, with a warning.

    Parameters
    ----------
    lmbda : float or array-like of shape (n_features,), default=None
        A fixed λ, for all columns or for each. None estimates them.
    lambda_bounds : (float, float), default=None
        Where to search for λ. None is {bounds}.
    shift : float, default=0.0
        Added to every value first. Each must then be positive.
    standardize : bool, default=False
        Whether to give each transformed column zero mean and unit variance. An estimated λ is
        then kept, with a warning, to where the column can still be inverted.

    Attributes
    ----------
    lambdas_ : ndarray of shape (n_features,)
        Each column's λ.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had any.

    See Also
    --------
    TransformedRegressor : Estimates the λ of a target given its regressors.

    References
    ----------
    Box and Cox (1964), An analysis of transformations. Yang (2002), A modified family of power
    transformations.

    Examples
    --------
    >>> from sktransreg import {name}
    >>> from sktransreg.datasets import load_strikes
    >>> days = load_strikes().target.reshape(-1, 1)
    >>> {name}().fit(days).lambdas_.round(3)
    array([{example}])
    """


class _PowerTransformer(OneToOneFeatureMixin, TransformerMixin, StoredEstimator):
    _family: ClassVar[type[BoxCox] | type[DualPower]]

    def __init__(
        self,
        lmbda: ArrayLike | None = None,
        *,
        lambda_bounds: Interval | None = None,
        shift: float = 0.0,
        standardize: bool = False,
    ) -> None:
        self.lmbda = lmbda
        self.lambda_bounds = lambda_bounds
        self.shift = shift
        self.standardize = standardize

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.positive_only = tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "lambdas_")

    def _label(self, column: int) -> str:
        names = getattr(self, "feature_names_in_", range(self.n_features_in_))
        return f"column {names[column]!r}"

    def _check_domain(self, family: Family, X: Array, skip: Array | None) -> None:
        enough = sufficient_shift(X if skip is None else X[~skip])
        remedy = (
            f"Fit with a shift that makes every value positive, such as shift={enough}, or use "
            "scikit-learn's PowerTransformer, which takes any sign."
        )
        for j, x in enumerate(X.T):
            WorkingFamily(family).check_domain(x, f"X's {self._label(j)}", "x", remedy, skip)

    def _bounds(self, family: Family) -> list[Interval]:
        given, width = self.lambda_bounds, self.n_features_in_
        bounds = checks.lambda_bounds(family, family.lambda_bounds if given is None else given)
        if self.lmbda is None:
            return [bounds] * width
        fixed = checks.vector(self.lmbda, "lmbda")
        if len(fixed) not in (1, width):
            raise ValueError(
                f"lmbda must be one number, or one for each of the {width} columns; "
                f"got {len(fixed)}."
            )
        return [(checks.lambda_value(family, x),) * 2 for x in np.broadcast_to(fixed, width)]

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Estimate each column's λ.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The columns, with X + shift > 0.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_samples,), default=None
            Frequencies: a weight of 2 is the same as repeating the row.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        self._forget()
        family = self._family(self.shift)
        standardize = checks.flag(self.standardize, "standardize")
        X = read_X(self, X, reset=True)
        weights = read_weights(sample_weight, len(X))
        all_bounds = self._bounds(family)
        self._check_domain(family, X, weights == 0)
        maps = []
        for j, bounds in enumerate(all_bounds):
            column = np.ascontiguousarray(X[:, j])
            used = (weights > 0) & ~np.isnan(column)
            fitted, notice, doubt = fit_column(
                WorkingFamily(family), column[used], weights[used], bounds, standardize
            )
            maps.append(fitted)
            for message, category in ((notice, ConvergenceWarning), (doubt, UserWarning)):
                if message:
                    warn(f"In {self._label(j)}: {message}", category)
        self._fitted_family = family
        self._columns = np.array(maps)
        self.lambdas_ = self._columns[:, 0].copy()
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Transform each column.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The columns, with X + shift > 0.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The transformed columns, as float64.
        """
        check_is_fitted(self)
        X = read_X(self, X, reset=False)
        self._check_domain(self._fitted_family, X, None)
        result = np.empty(X.shape)
        for j, fitted in enumerate(self._columns):
            result[:, j] = ColumnMap(*fitted).forward(WorkingFamily(self._fitted_family), X[:, j])
        return result

    def fit_transform(self, X: ArrayLike, y: Any = None, **fit_params: Any) -> Array:
        """Estimate each column's λ, and transform it.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The columns, with X + shift > 0.
        y : None
            Ignored.
        **fit_params : dict
            Passed to `fit`.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The transformed columns, as float64.
        """
        return super().fit_transform(eager(X), y, **fit_params)

    def inverse_transform(self, X: ArrayLike) -> Array:
        """Undo `transform`.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Transformed columns.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The original columns. A value beyond the range gives the domain's end, with a warning.
        """
        check_is_fitted(self)
        X = eager(X)
        # `transform` itself drops the names, by default.
        named = hasattr(X, "columns") and hasattr(self, "feature_names_in_")
        X = read_X(self, X, reset=False, named=named)
        result = np.empty(X.shape)
        for j, fitted in enumerate(self._columns):
            result[:, j] = ColumnMap(*fitted).backward(WorkingFamily(self._fitted_family), X[:, j])
        if count := np.isin(result, self._fitted_family.domain).sum():
            warn(
                f"{count} value(s) lie beyond the range of the transformation, so the end of its "
                "domain is returned. DualPowerTransformer has no such limit."
            )
        return result


class BoxCoxTransformer(_PowerTransformer):
    __doc__ = _DOCSTRING.format(
        summary="Transform each column by Box and Cox's power, (x^λ - 1) / λ.",
        bounds="(-5, 5)",
        name="BoxCoxTransformer",
        example="0.166",
    )
    _family = BoxCox


class DualPowerTransformer(_PowerTransformer):
    __doc__ = _DOCSTRING.format(
        summary="Transform each column by Yang's dual power, (x^λ - x^-λ) / 2λ.",
        bounds="(0, 5)",
        name="DualPowerTransformer",
        example="0.284",
    )
    _family = DualPower
