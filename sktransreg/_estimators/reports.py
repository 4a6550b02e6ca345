"""What a regressor says about its own fit."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._data import checks
from .._inference import diagnostics
from .._inference.parameters import parameter_table, warn_open_parameters
from .._inference.summary import summarise
from .._utils.numerics import Array
from .._utils.table import Table
from .core import C, F, RegressorCore


class ReportingRegressor(RegressorCore[F, C]):
    @abstractmethod
    def _facts(self) -> list[str]:
        """Lines for the head of the summary."""

    @abstractmethod
    def _criterion(self, lambdas: Array | None, interval: Array | None, alpha: float) -> Bunch:
        """The `lambdas`, `values`, `cutoff` and `criterion` of `lambda_path`."""

    def _profile_limits(self, alpha: float) -> Array | None:
        """The interval for λ at the head of the summary."""
        return None

    @abstractmethod
    def lambda_interval(self, alpha: float = 0.05) -> Array: ...

    def lambda_path(self, lambdas: ArrayLike | None = None, alpha: float = 0.05) -> Bunch:
        """Say how well each λ fits: by its profile log-likelihood, or by its pinball loss.

        Parameters
        ----------
        lambdas : array-like, default=None
            Where to evaluate the likelihood. None is around the interval. The quantile model
            gives its own grid, cut to this range.
        alpha : float, default=0.05
            The chance that the interval misses.

        Returns
        -------
        Bunch
            `lambdas`, `values`, their name `criterion`, λ̂ as `estimate`, its `interval`, and the
            log-likelihood `cutoff` at which that ends. The last two can be None.
        """
        fit, alpha = self._fitted(), checks.probability(alpha, "alpha")
        interval = self.lambda_interval(alpha) if fit.model.lambda_free else None
        grid = None if lambdas is None else np.sort(checks.vector(lambdas, "lambdas"))
        return Bunch(
            estimate=fit.lmbda, interval=interval, **self._criterion(grid, interval, alpha)
        )

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Give a Wald interval for each parameter, allowing for the estimation of λ.

        Parameters
        ----------
        alpha : float, default=0.05
            The chance of missing the true value.

        Returns
        -------
        ndarray of shape (n_parameters, 2)
            The limits, in the order of `parameter_names_`. Those of σ are formed on its logarithm.
        """
        limits = parameter_table(self._inferential(), checks.probability(alpha, "alpha")).limits
        warn_open_parameters(self._fit)
        return limits

    def diagnose(self) -> Table:
        """Test the assumptions behind `predict_interval` on the training rows.

        The likelihood models test the shape of the errors, their spread and the form of the mean.
        The quantile model tests the form of its own quantile.

        Returns
        -------
        Table
            A row for each assumption: `check`, a χ² `statistic`, its `pvalue`, and the `remedy`
            if it fails. The figures are None where the rows are too few.
        """
        self._fitted().require_intervals()
        return diagnostics.tabulate(self._checks() or self._run_checks(), self._remedies)

    def summary(self, alpha: float = 0.05, feature_names: Sequence[str] | None = None) -> Table:
        """Tabulate the fit, for a terminal or a notebook.

        Parameters
        ----------
        alpha : float, default=0.05
            The chance that an interval misses.
        feature_names : list of str, default=None
            What to call the columns of X. None is their own names.

        Returns
        -------
        Table
            The estimates, with standard errors both allowing for λ̂ and given it.
        """
        fit, alpha = self._inferential(), checks.probability(alpha, "alpha")
        if feature_names is not None:
            names = checks.names(feature_names, self.n_features_in_)
            fit = replace(
                fit, model=replace(fit.model, features=replace(fit.model.features, names=names))
            )
        limits = partial(self._profile_limits, alpha)
        verdicts = (
            [f"{diagnostics.verdict(found)} See diagnose()."] if (found := self._checks()) else []
        )
        return summarise(
            fit, type(self).__name__, self._weighting[0], self._facts() + verdicts, alpha, limits
        )
