"""What a regressor adds if it models the whole distribution: probabilities, means, likelihoods."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._data.inputs import read_vector
from .._data.targets import read_entry, read_target
from .._utils.numerics import Array
from .base import BaseRegressor, C


class DistributionRegressor(BaseRegressor[C]):
    """A regressor that models the whole distribution, and not only its quantiles."""

    def predict_cdf(self, X: Any, y: ArrayLike) -> Array:
        """Give the probability that a new observation is at most `y`. It inverts `predict`.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        y : float or array-like of shape (n_samples,)
            One threshold, or one for each row.
        """
        dist = self._paired(X, y)
        y = np.full(len(dist), y) if np.ndim(y) == 0 else y
        dist.warn_of_new_rows("The probability there is arbitrary.")
        return dist.cdf(read_vector(y, "y", len(dist), allow_inf=True))

    def predict_mean(self, X: Any) -> Array:
        """Predict the conditional mean of y.

        `TransformedRegressor` uses Duan's smearing estimate. The general model integrates its
        fitted distribution.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix

        Returns
        -------
        ndarray of shape (n_samples,)
            The means. A warning says where the model has none, as a negative λ can imply.
        """
        dist = self._distribution(X)
        dist.warn_of_new_rows("The mean there is arbitrary.")
        return dist.mean()

    def log_likelihood(self, X: Any, y: ArrayLike) -> Array:
        """Give each row's log-likelihood under the fitted parameters.

        Parameters
        ----------
        X : data frame, array-like or sparse matrix
        y : array-like of shape (n_samples,)
            Their target, exact or censored.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log-density of an exact y, and the log-probability of a censored one. It is -inf
            for a y that the model rules out. On the training rows they sum to `loglik_`.
        """
        dist = self._paired(X, y)
        dist.warn_of_new_rows("The likelihood there is arbitrary.")
        result = dist.log_likelihood(*read_target(y, len(dist)))
        entry = read_entry(y)
        if entry is not None:
            late = np.flatnonzero((entry > dist.support()[:, 0]) & (result > -np.inf))
            bounds = np.column_stack([entry[late], np.full(len(late), np.inf)])
            result[late] -= dist[late].log_likelihood(entry[late], bounds) if late.size else 0.0
        return result
