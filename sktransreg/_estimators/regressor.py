"""What a regressor says about new rows."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils import Bunch

from .._data import checks
from .._data.inputs import (
    difference_weights,
    is_censored,
    read_vector,
    require_length,
)
from .._inference import effects
from .._inference.extrapolation import warn_undetermined, warn_unseen, whole_if_unseen, widen_unseen
from .._inference.intervals import methods
from .._inference.intervals.request import Request
from .._models.conditional import Conditional
from .._utils.alerts import warn
from .._utils.limits import MAX_DENSE_CELLS, require_within
from .._utils.numerics import Array, Level
from .._utils.parallel import seed_from
from .core import C, F
from .reports import ReportingRegressor

_ARBITRARY = "The prediction there is arbitrary."


class BaseRegressor(ReportingRegressor[F, C]):
    @abstractmethod
    def _drawn_quantile(self, X: Array, p: Level) -> Array:
        """The quantile of the distribution that `sample` draws from."""

    def _quantile_by_row(self, X: Array, p: Level) -> Array:
        """`predict`, with a level for each row."""
        return self._drawn_quantile(X, p)

    @abstractmethod
    def _residuals(self, X: Array, y: ArrayLike) -> Array: ...

    def _point(self, dist: Conditional, p: float) -> tuple[Conditional, Array]:
        if (fit := dist.fit.for_quantile(p, self._resources())) is not dist.fit:
            dist = fit.conditional_on(dist.rows)
        fit.warn_if_beyond(p)
        y = dist.original(dist.transformed_quantile(p))
        low, high = dist.support().T
        if count := np.count_nonzero((y <= low) | (y >= high)):
            warn(
                f"For {count} of {len(y)} rows the {p:g}-quantile is beyond the range of the "
                f"transformation at lambda = {dist.lmbda:.4g}, so the end of y's domain is "
                "returned. Check for extrapolation, or use a family with an unbounded range, such "
                "as 'dual-power'."
            )
        return dist, y

    def predict(self, X: ArrayLike, quantile: float | None = None) -> Array:
        """Predict a conditional quantile of y.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The quantiles. One beyond the transformation's range is the domain's end, with a
            warning.
        """
        dist, p = self._conditional_on(self._read(X)), self._level(quantile)
        warn_unseen(dist, _ARBITRARY)
        return self._point(dist, p)[1]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Give the R² of `predict`, or for a censored y the mean log-likelihood.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Held-out rows.
        y : array-like of shape (n_samples,)
            Their target.
        sample_weight : array-like of shape (n_samples,), default=None
            Their weights.

        Returns
        -------
        float
            The score. Greater is better.
        """
        if is_censored(y):
            return self._censored_score(X, y, sample_weight)
        return super().score(X, y, sample_weight)

    def _censored_score(self, X: ArrayLike, y: Any, sample_weight: ArrayLike | None) -> float:
        return super().score(X, read_vector(y, "y"), sample_weight)

    def predict_quantiles(self, X: ArrayLike, quantiles: ArrayLike) -> Array:
        """Predict several conditional quantiles, which never cross.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantiles : array-like of shape (n_quantiles,)
            Levels between 0 and 1, in any order.

        Returns
        -------
        ndarray of shape (n_samples, n_quantiles)
            A column for each level. Separately fitted quantiles that would cross are sorted.
        """
        dist = self._conditional_on(self._read(X))
        levels, order = np.unique(checks.probabilities(quantiles, "quantiles"), return_inverse=True)
        cells, remedy = len(dist.rows) * len(order), "Ask for fewer at a time."
        require_within(cells, MAX_DENSE_CELLS, "The number of rows times quantiles", remedy)
        warn_unseen(dist, _ARBITRARY)
        columns = np.column_stack([self._point(dist, p)[1] for p in levels.tolist()])
        return np.sort(columns, axis=1)[:, order]

    def predict_interval(
        self,
        X: ArrayLike,
        quantile: float | None = None,
        alpha: float = 0.05,
        method: str = "auto",
        side: str = "two-sided",
    ) -> Array:
        """Give a confidence interval for a conditional quantile.

        It allows for λ having been estimated, and shrinks as the data grow. For an interval that
        holds a new y, see `predict_observation_interval`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.
        alpha : float, default=0.05
            The chance of missing the true quantile.
        method : str, default="auto"
            One of `interval_methods_`. "auto" is the first, but for one side of a likelihood
            model it is "equal-tailed".
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            "lower" and "upper" give a one-sided bound (a tolerance limit), with the end of y's
            domain in the other column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper limits.

        Warns
        -----
        MisfitWarning
            If the training rows contradict an assumption of the method.
        ExtrapolationWarning
            For rows, or a quantile, beyond the data, and for an infinite limit.
        """
        X, p, alpha = self._read(X), self._level(quantile), checks.probability(alpha, "alpha")
        checks.choice(side, "side", checks.SIDES)
        chosen = methods.choose(self._interval_methods, method, self._fit, side)
        self._inferential().require_intervals()
        (dist := self._conditional_on(X, p)).fit.require_intervals()

        def limits(request: Request) -> Array:
            return whole_if_unseen(chosen.limits(dist, request), dist)

        result = methods.interval(limits, dist, p, alpha, side, self._resources())
        warn_unseen(dist, "The limits there are the whole range of y.")
        self._warn_misfit(p, chosen.parametric)
        return result

    def predict_observation_interval(
        self, X: ArrayLike, alpha: float = 0.05, method: str = "auto", side: str = "two-sided"
    ) -> Array:
        """Give a prediction interval for a new y, allowing for the fit's error.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        alpha : float, default=0.05
            The chance that a new y falls outside. A two-sided interval has half on each side.
        method : str, default="auto"
            "normal" (auto) or "empirical" on `TransformedRegressor`. The other regressors have
            "adjusted" (auto), and "quantiles", which is their fitted quantiles as they are.
        side : {"two-sided", "lower", "upper"}, default="two-sided"
            "lower" and "upper" give one limit, with the end of y's domain in the other column.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            The lower and upper limits.
        """
        X, alpha = self._read(X), checks.probability(alpha, "alpha")
        checks.choice(side, "side", checks.SIDES)
        chosen = methods.choose(self._observation_methods, method, self._fit, side)
        self._inferential().require_intervals()
        dist = self._conditional_on(X)
        warn_unseen(dist, "The limits there are widened by the spread of the fitted values.")

        def limits(request: Request) -> Array:
            return widen_unseen(chosen.limits(dist, request), dist, -ndtri(request.tail))

        return methods.interval(limits, dist, 0.5, alpha, side, self._resources())

    def marginal_effects(self, X: ArrayLike, quantile: float | None = None) -> Array:
        """Give the slope of a conditional quantile in each column, in the units of y.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows at which to take the slopes.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The slopes. They are 0, with a warning, where the quantile is at the domain's end.
        """
        X, p = self._read(X), self._level(quantile)
        dist, y = self._point(self._conditional_on(X), p)
        warn_unseen(dist, "The slopes there are arbitrary.")
        features = dist.fit.model.features
        warn_undetermined(
            np.array(features.names)[features.undetermined()], "Their slopes are arbitrary."
        )
        return effects.marginal_effects(dist, X, p, y)

    def predict_difference(
        self,
        X: ArrayLike,
        X_base: ArrayLike,
        quantile: float | None = None,
        alpha: float = 0.05,
        weights: ArrayLike | None = None,
    ) -> Bunch:
        """Estimate how much a quantile differs, on average, between two versions of some rows.

        Parameters
        ----------
        X, X_base : array-like or sparse matrix of shape (n_samples, n_features)
            The rows after a change, and before it.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.
        alpha : float, default=0.05
            The chance that the interval misses.
        weights : array-like of shape (n_samples,), default=None
            What each row's difference is multiplied by in the sum. None is 1 / n_samples.

        Returns
        -------
        Bunch
            `estimate`, `se`, `lower` and `upper`, in the units of y. They allow for λ̂, clusters
            and weights, and take the rows as given.
        """
        p, alpha = self._level(quantile), checks.probability(alpha, "alpha")
        pair = [self._conditional_on(self._read(rows), p) for rows in (X, X_base)]
        shares = difference_weights(weights, *(len(dist.rows) for dist in pair))
        self._inferential().require_intervals()
        pair[0].fit.require_intervals()
        pair[0].fit.warn_if_beyond(p)
        self._warn_misfit(p, self._interval_methods[self.interval_methods_[0]].parametric)
        for dist in pair:
            warn_unseen(dist, "The difference is undetermined.")
        return Bunch(**effects.difference(pair[0], pair[1], p, shares, alpha))

    def adjust(self, X: ArrayLike, y: ArrayLike, X_new: ArrayLike) -> Array:
        """Give each y as it would be at other values of the columns, with the same residual.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows at which y was observed.
        y : array-like of shape (n_samples,)
            Its exact values.
        X_new : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to move them to.

        Returns
        -------
        ndarray of shape (n_samples,)
            The adjusted y.
        """
        old, new = (self._conditional_on(self._read(rows)) for rows in (X, X_new))
        require_length(new.rows, "X_new", len(old.rows))
        return old.moved_to(new, read_vector(y, "y", len(old.rows)))

    def sample(self, X: ArrayLike, random_state: Any = None) -> Array:
        """Draw one y for each row from the fitted model, inside the domain.

        The quantile model draws from 21 fitted quantiles, joined by straight lines against the
        normal score.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to draw for.
        random_state : int, RandomState, Generator or None, default=None
            The source of randomness.

        Returns
        -------
        ndarray of shape (n_samples,)
            The draws.
        """
        X, rng = self._read(X), np.random.default_rng(seed_from(random_state))
        return self._drawn_quantile(X, rng.random(len(X)))

    def sample_quantile(self, X: ArrayLike, quantile: float | None = None) -> Array:
        """Give a quantile of the values that `sample` draws.

        It differs from `predict` where the model puts some of y beyond the transformation's range.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            The rows to predict.
        quantile : float, default=None
            A level between 0 and 1. None is the estimator's own `quantile`.

        Returns
        -------
        ndarray of shape (n_samples,)
            The quantiles.
        """
        return self._drawn_quantile(self._read(X), self._level(quantile))

    def residuals(self, X: ArrayLike, y: ArrayLike) -> Array:
        """Give standardised residuals, or z-scores.

        In a likelihood model they are Φ⁻¹ of each y's fitted probability, up to about ±8, and so
        standard normal if the model is right. A censored y takes the middle of its range of
        probabilities. In the quantile model they are h(y) - h(ŷ) over its standard deviation.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_samples, n_features)
            Training or held-out rows.
        y : array-like of shape (n_samples,)
            Their target.

        Returns
        -------
        ndarray of shape (n_samples,)
            The residuals.
        """
        return self._residuals(self._read(X), y)
