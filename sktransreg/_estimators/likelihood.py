"""What the two likelihood regressors share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._data import checks
from .._data.features import Features
from .._data.sample import Rows, Sample
from .._data.training import Training
from .._inference import lambda_profile, restrictions
from .._inference.diagnostics import Check, check_likelihood
from .._inference.lambda_profile import HypothesisTest
from .._inference.reference import REFERENCES
from .._models.fit import LikelihoodFit
from .._models.parametric import Distribution
from .._models.reported import ReportedScale
from .._utils.limits import MAX_COEFFICIENTS, require_within
from .._utils.numerics import Array, Interval
from ..families import Family
from .distributional import DistributionRegressor
from .parametric import ParametricRegressor

F = TypeVar("F", bound=LikelihoodFit)
C = TypeVar("C", bound=Distribution)


class LikelihoodRegressor(ParametricRegressor[F, C], DistributionRegressor[C]):
    lmbda: float | None
    lambda_bounds: Interval | None
    variance: Any
    variance_features: Any
    mean_features: Any

    def _features(self, kind: str | None) -> Features:
        """The columns of the mean, and of a variance function of this `kind`."""
        mean = self._schema.select(self.mean_features, "mean_features")
        variance = self._schema.select(self.variance_features, "variance_features")
        if kind == "known" and len(variance) != 1:
            raise ValueError(
                "variance='known' needs variance_features to name the one column that holds the "
                f"relative variances; it selects {len(variance)}."
            )
        variance = () if kind in (None, "power-of-mean") else variance
        require_within(
            len(mean) + len(variance) * (kind != "callable"),
            MAX_COEFFICIENTS,
            "The number of columns in the mean and the variance together",
            "Name fewer variance_features.",
        )
        return Features(self._schema.expanded_names, mean, kind, variance)

    def _check_variance_columns(
        self, features: Features, X: Array, skip: Array | bool = False
    ) -> None:
        if features.variance_kind not in ("power", "known"):
            return
        for column in features.variance:
            bad = np.flatnonzero((X[:, column] <= 0) & np.logical_not(skip))
            if bad.size:
                raise ValueError(
                    f"variance={features.variance_kind!r} needs positive variance_features, but "
                    f"column {features.names[column]!r} has {bad.size} that are not. The first is "
                    f"{X[bad[0], column]:g}, at row {bad[0]}. Shift or leave out that column, or "
                    "use variance='exponential'."
                )

    def _prepare(
        self, family: Family, features: Features, data: Training, linear: bool
    ) -> tuple[Features, Sample, Interval]:
        """Check the data against the model, drop rows of no weight, and fit the designs."""
        self._check_domain(family, data.y, data.skipped)
        self._check_variance_columns(features, data.X, data.skipped)
        data = data.used()
        bounds = self.lambda_bounds
        bounds = checks.lambda_bounds(
            family, family.default_bounds(data.y, data.weights) if bounds is None else bounds
        )
        if self.lmbda is not None:
            bounds = (checks.lambda_value(family, self.lmbda),) * 2
        features = features.fit(data.X, data.weights, bool(self.fit_intercept), linear)
        return features, data.sample(features), bounds

    def _rows(self, X: Array, unseen: Array | bool) -> Rows:
        self._check_variance_columns(self._fit.model.features, X)
        return super()._rows(X, unseen)

    def _profile_limits(self, alpha: float) -> Array | None:
        return (
            None if self._fit.sample is None else lambda_profile.lambda_interval(self._fit, alpha)
        )

    def _run_checks(self) -> list[Check]:
        return check_likelihood(self._fit)

    def _criterion(self, lambdas: Array | None, interval: Array | None, alpha: float) -> Bunch:
        if lambdas is None:
            low, high = self.lambda_ + np.array([-0.5, 0.5]) if interval is None else interval
            floor, ceiling = self.family_.lambda_limits
            half = (high - low) / 2
            first = max(low - half, 0.0 if self.family_.even else floor / 2 + low / 2)
            lambdas = np.linspace(first, min(high + half, ceiling / 2 + high / 2), 61)
        values = self.profile_loglik(lambdas)
        name = "Profile log-likelihood"
        cutoff = (
            None
            if interval is None
            else self.loglik_ - lambda_profile.profile_critical(self._fit, alpha) ** 2 / 2
        )
        return Bunch(lambdas=lambdas, values=values, cutoff=cutoff, criterion=name)

    def _publish(self, reported: ReportedScale, values: Array) -> None:
        super()._publish(reported, values)
        fit = self._fit
        self.sigma_ = float(values[reported.sigma_at]) if fit.model.has_sigma else 1.0
        self.gamma_ = values[reported.gamma_part]
        self.loglik_, self.n_iter_ = fit.loglik, fit.n_iter
        self.aic_ = 2 * fit.model.n_estimated - 2 * fit.loglik
        self.bic_ = float(np.log(fit.n) * fit.model.n_estimated - 2 * fit.loglik)

    def _facts(self, alpha: float) -> list[str]:
        kind = self._fit.model.features.variance_kind or "constant"
        return [
            f"Variance: {kind}. Log-likelihood: {self.loglik_:.3f}. "
            f"AIC: {self.aic_:.2f}. BIC: {self.bic_:.2f}."
        ]

    def profile_loglik(self, lambdas: ArrayLike) -> Array:
        """Give the log-likelihood at each λ, maximised over the other parameters.

        Parameters
        ----------
        lambdas : array-like of shape (n_values,)
            Values of λ, which may lie outside `lambda_bounds`.

        Returns
        -------
        ndarray of shape (n_values,)
            The profile, with all constants, as in `loglik_`. It is -inf where h overflows.
        """
        profile = lambda_profile.profile_loglik(self._fitted(), "profile_loglik")
        values = checks.vector(lambdas, "lambdas").tolist()
        family = self.family_
        return profile([checks.lambda_value(family, x, "Each λ") for x in values])

    def lambda_interval(self, alpha: float = 0.05, reference: str = "small-sample") -> Array:
        """Give the profile-likelihood interval for λ.

        Parameters
        ----------
        alpha : float, default=0.05
        reference : {"small-sample", "chi2"}, default="small-sample"
            "chi2" does not allow for the residual degrees of freedom.

        Returns
        -------
        ndarray of shape (2,)
            The least and the greatest λ, within `lambda_bounds`, that `lambda_test` accepts. A
            warning says if it rejects some between them.
        """
        checks.choice(reference, "reference", REFERENCES)
        return lambda_profile.lambda_interval(
            self._inferential(), checks.probability(alpha, "alpha"), reference
        )

    def lambda_test(
        self, value: float, method: str = "lr", reference: str = "small-sample"
    ) -> HypothesisTest:
        """Test a value of λ, such as 0 for the logarithm or 1 for no transformation.

        Parameters
        ----------
        value : float
            The value under the null hypothesis.
        method : {"lr", "wald", "score"}, default="lr"
            The signed root of the likelihood ratio, the Wald statistic or the score statistic.
        reference : {"small-sample", "chi2"}, default="small-sample"
            "chi2" does not allow for the residual degrees of freedom.

        Returns
        -------
        HypothesisTest
            With a signed `statistic` and its `pvalue`. That is two-sided, except at 0
            in a family that is even in λ.
        """
        value = checks.lambda_value(self._fitted().model.family.family, value, "value")
        checks.choice(method, "method", lambda_profile.LAMBDA_TESTS)
        checks.choice(reference, "reference", REFERENCES)
        return lambda_profile.lambda_test(self._inferential(), value, method, reference)

    def lr_test(
        self, hypothesis: Mapping[str, float], reference: str = "small-sample"
    ) -> HypothesisTest:
        """Test values of any parameters together, by the likelihood ratio.

        Parameters
        ----------
        hypothesis : dict
            From names in `parameter_names_` to their values under the null hypothesis. All other
            parameters, λ included, are estimated again. A category's name stands for all its
            levels.
        reference : {"small-sample", "chi2"}, default="small-sample"
            "chi2" does not allow for the residual degrees of freedom.

        Returns
        -------
        HypothesisTest
            With twice the log-likelihood ratio as its `statistic`, its `df` and its `pvalue`.
        """
        fit = self._inferential()
        values = dict[str, float]()
        schema = self._schema
        known = set(self.parameter_names_)
        for name, value in checks.hypothesis(hypothesis).items():
            levels = [
                x
                for x, j in zip(schema.expanded_names, schema.sources, strict=True)
                if schema.names[j] == name and x in known
            ]
            values |= dict.fromkeys(levels or [name], value)
        return restrictions.lr_test(fit, values, checks.choice(reference, "reference", REFERENCES))
