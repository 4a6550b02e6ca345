"""The estimators of transformed quantile regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from .._data import checks
from .._data.features import Features
from .._data.sample import Rows
from .._data.training import Training
from .._inference.diagnostics import Check
from .._inference.intervals import methods
from .._inference.lambda_profile import require_estimated
from .._inference.parameters import parameter_table
from .._models.normal.fit import linear_model
from .._models.quantile.fit import QuantileFit, Settings, fit_quantile, overflows
from .._models.quantile.rows import QuantileRows
from .._models.reported import ReportedScale
from .._utils.docstrings import with_shared_entries
from .._utils.limits import MAX_GRID, MAX_PATH_CELLS, MAX_QUANTILE_COLUMNS, require_within
from .._utils.numerics import Array, Interval
from ..families import BoxCox, Family
from ..families._working import WorkingFamily
from .parametric import ParametricRegressor

_POWERS, _STEP = (-1.5, 2.0), 0.005

_DOCSTRING = """{summary}

    This is the two-stage estimator of Fitzenberger, Wilke and Zhang. At each λ of a grid, stage
    one is the linear quantile regression of h(y, λ). Stage two takes the λ with the least pinball
    loss on the scale of y. The errors need not be normal, nor have one variance.

    Parameters
    ----------
{transformation}    quantile : float, default=0.5
        The quantile to fit. Any other is fitted from the stored rows when first asked for.
    <lmbda>
    lambda_bounds : (float, float), default={bounds}
        The ends of the grid.{bounds_text}
    lambda_step : float, default={step}
        Its spacing.{step_text}
    lambda_grid : array-like, default=None
        A grid of your own, in place of those two. It is sorted.
    admissible : {{"bounds", "grid", "all"}}, default="bounds"
        The rows that stage two uses: those whose x'β is inside the range of h at both ends of the
        grid (the paper's rule), at every point of it, or all rows. Choose "all" if the aim is
        prediction. With the dual power they are the same.
    solver : {{"auto", "highs"}}, default="auto"
        "auto" carries each solution along the grid by simplex pivots. "highs" calls
        `QuantileRegressor` at every point, for the same losses in far more time.
    <fit_intercept>
    store_data : bool, default=True
        Whether to keep the training rows, which other quantiles and most intervals need.
    n_resamples : int, default=199
        The draws of a bootstrap interval.
    n_jobs : int, default=None
        Workers for the grid and the bootstrap, through joblib. They never change the result.
    <verbose random_state weight_type>

    Attributes
    ----------
    lambda_ : float
        λ.
    coef_ : ndarray of shape (n_features,)
        Slopes on the scale h(y, λ).
    intercept_ : float
        The intercept on that scale.
    family_ : Family
        The transformation.
    lambda_grid_ : ndarray of shape (n_grid,)
        The grid.
    loss_path_ : ndarray of shape (n_grid,)
        Stage two's loss: the sum over admissible rows, divided by the number of all rows.
    coef_path_ : ndarray of shape (n_grid, n_features)
        Stage one's slopes.
    intercept_path_ : ndarray of shape (n_grid,)
        Stage one's intercepts.
    admissible_mask_ : ndarray of shape (n_samples,)
        The rows that stage two used.
    eligible_mask_ : ndarray of shape (n_grid,)
        False for a λ at which some row's fitted quantile is infinite. Such a λ is not chosen.
    n_floored_ : int
        The pairs of a λ and an admissible row whose x'β was moved inside the range.
    parameter_names_, parameters_ : ndarray of shape (n_parameters,)
        The intercept, the slopes and λ (unless fixed).
    covariance_ : ndarray of shape (n_parameters, n_parameters)
        Their covariance, which allows for a misspecified model.
    <interval_methods_ n_clusters_ n_features_in_ feature_names_in_>

    See Also
    --------
    TransformedRegressor : One λ for all quantiles, and shorter intervals if errors are normal.

    Notes
    -----
    The methods of `predict_interval` are "robust" (auto), "delta" and "bootstrap". Without the
    training rows "auto" is "delta", which can be far too short where fewer than about 100 rows lie
    beyond the quantile.

    <arguments>

    References
    ----------
    Fitzenberger, Wilke and Zhang (2008), Implementing Box-Cox quantile regression.

    Examples
    --------
    >>> from sktransreg import {name}
    >>> from sktransreg.datasets import load_engel
    >>> X, y = load_engel(return_X_y=True)
    >>> {name}(quantile=0.9).fit(X, y).lambda_
    {example}
    """


@with_shared_entries
class TransformedQuantileRegressor(ParametricRegressor[QuantileFit, QuantileRows]):
    __doc__ = _DOCSTRING.format(
        summary="Quantile regression of a transformed target, with a λ for each quantile.",
        transformation="""\
    transformation : str or Family, default="dual-power"
        As in `TransformedRegressor`. The dual power's range is the whole line, so no fitted
        quantile is infinite. "folded-power" serves proportions, and "yeo-johnson" a signed y.
""",
        bounds="None",
        bounds_text=" None is (-1.5, 2) for a power, as far as the family allows,\n"
        "        and otherwise the family's own default.",
        step="None",
        step_text=" None is 0.005 for a power, and otherwise gives 701 points.",
        name="TransformedQuantileRegressor",
        example="0.965",
    )

    _interval_methods = methods.QUANTILE
    _observation_methods = methods.QUANTILE_OBSERVATION
    _max_columns = MAX_QUANTILE_COLUMNS

    def __init__(
        self,
        transformation: str | Family = "dual-power",
        *,
        quantile: float = 0.5,
        lmbda: float | None = None,
        lambda_bounds: Interval | None = None,
        lambda_step: float | None = None,
        lambda_grid: ArrayLike | None = None,
        admissible: str = "bounds",
        solver: str = "auto",
        fit_intercept: bool = True,
        store_data: bool = True,
        n_resamples: int = 199,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
        weight_type: str = "frequency",
    ) -> None:
        self.transformation = transformation
        self.quantile = quantile
        self.lmbda = lmbda
        self.lambda_bounds = lambda_bounds
        self.lambda_step = lambda_step
        self.lambda_grid = lambda_grid
        self.admissible = admissible
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.store_data = store_data
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.weight_type = weight_type

    def _grid(self, family: WorkingFamily, y: Array, weights: Array, n_columns: int) -> Array:
        """The increasing values of λ to try, from `lmbda`, `lambda_grid`, or bounds and a step."""
        bounds = self.lambda_bounds
        if bounds is None:
            bounds = family.family.default_bounds(y, weights)
            if family.power_like:
                bounds = max(bounds[0], _POWERS[0]), min(bounds[1], _POWERS[1])
            for _ in range(0 if family.power_like else 60):  # An outlier can overflow a default.
                if overflows(family, y, np.array(bounds)):
                    bounds = (bounds[0] / 2 if bounds[0] < 0 else bounds[0], bounds[1] / 2)
        low, high = checks.lambda_bounds(family.family, bounds)
        step = _STEP if family.power_like else (high - low) / 700
        step = checks.number(
            step if self.lambda_step is None else self.lambda_step, "lambda_step", 0.0
        )
        if self.lmbda is not None:
            return np.array([checks.lambda_value(family.family, self.lmbda)])
        grid = None if self.lambda_grid is None else checks.vector(self.lambda_grid, "lambda_grid")
        size = np.ceil((high - low) / step - 1e-6) + 1 if grid is None else len(grid)
        remedy = "Raise lambda_step, narrow lambda_bounds, or shorten lambda_grid."
        require_within(size, MAX_GRID, "The number of points in the grid of lambda", remedy)
        require_within(size * n_columns, MAX_PATH_CELLS, "Grid points times columns", remedy)
        if grid is None:
            # Rounding makes 0 and the other round values exact.
            inner = np.round(low + step * np.arange(1, size - 1), 10 - int(np.log10(step))) + 0.0
            grid = np.concatenate([[low], inner, [high]])
        for end in (grid.min(), grid.max()):
            checks.lambda_value(family.family, end, "Each of lambda_grid")
        return np.unique(np.abs(grid) if family.even else grid)

    def _fit_model(self, data: Training) -> QuantileFit:
        """Validate the options, and run both stages on the rows of positive weight."""
        names = self._schema.expanded_names
        admissible = checks.choice(self.admissible, "admissible", ("bounds", "grid", "all"))
        solver = checks.choice(self.solver, "solver", ("auto", "highs"))
        family = self._family()
        self._check_domain(family, data.y, data.skipped)
        used = ~data.skipped
        data = data.used()
        features = Features(names, tuple(range(len(names))))
        features = features.fit(data.X, data.weights, bool(self.fit_intercept))
        sample = data.sample(features)
        model = linear_model(WorkingFamily(family), features, sample, _POWERS)
        grid = self._grid(model.family, data.y, data.weights, len(names))
        model = replace(model, bounds=(float(grid[0]), float(grid[-1])), has_sigma=False)
        settings = Settings(float(self.quantile), grid, admissible, solver)
        fit = fit_quantile(model, sample, settings, self._resources().workers)
        self.admissible_mask_ = used
        self.admissible_mask_[used.copy()] = fit.admissible
        return fit

    def _publish(self, reported: ReportedScale, values: Array) -> None:
        super()._publish(reported, values)
        fit = self._fit
        self.lambda_grid_ = fit.settings.grid.copy()
        self.loss_path_ = fit.losses.loss.copy()
        path = reported.coefficients(fit.coef_path, fit.settings.grid[:, None])
        self.intercept_path_ = path[:, 0] if reported.intercept else np.zeros(len(path))
        self.coef_path_ = path[:, reported.intercept :]
        self.eligible_mask_ = ~fit.losses.infinite
        self.n_floored_ = int(fit.losses.floored.sum())
        if not fit.identified:
            self.covariance_[-1, -1] = np.inf

    def _run_checks(self) -> list[Check]:
        return self._quantile_checks(self._fit.settings.quantile)

    def _at_rows(self, rows: Rows) -> QuantileRows:
        return QuantileRows(self._fit, rows, self._resources())

    def _criterion(self, lambdas: Array | None, interval: Array | None, alpha: float) -> Bunch:
        grid = self.lambda_grid_
        shown = slice(None) if lambdas is None else (grid >= lambdas[0]) & (grid <= lambdas[-1])
        values = self.loss_path_[shown]
        return Bunch(lambdas=grid[shown], values=values, cutoff=None, criterion="Pinball loss")

    def _facts(self, alpha: float) -> list[str]:
        fit = self._fit
        loss = self.loss_path_[np.abs(self.lambda_grid_ - self.lambda_).argmin()]
        facts = [f"Quantile: {fit.settings.quantile:g}. Mean pinball loss: {loss:.6g}."]
        if dropped := np.count_nonzero(~fit.admissible):
            facts.append(
                f"{dropped} rows played no part in choosing lambda, since some lambda puts their "
                "quantile out of range."
            )
        return facts

    def lambda_interval(self, alpha: float = 0.05) -> Array:
        """Give the Wald interval for λ.

        Parameters
        ----------
        alpha : float, default=0.05

        Returns
        -------
        ndarray of shape (2,)
            The limits. They are infinite if every λ gives the same fitted quantiles.
        """
        require_estimated(self._fitted())
        return parameter_table(self._fit, checks.probability(alpha, "alpha")).limits[-1]


@with_shared_entries
class BoxCoxQuantileRegressor(TransformedQuantileRegressor):
    __doc__ = _DOCSTRING.format(
        summary="Quantile regression of a Box-Cox transformed target, with a λ for each quantile.",
        transformation="",
        bounds="(-1.5, 2.0)",
        bounds_text="",
        step="0.005",
        step_text="",
        name="BoxCoxQuantileRegressor",
        example="1.17",
    )

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        lmbda: float | None = None,
        lambda_bounds: Interval = (-1.5, 2.0),
        lambda_step: float = 0.005,
        lambda_grid: ArrayLike | None = None,
        admissible: str = "bounds",
        solver: str = "auto",
        fit_intercept: bool = True,
        store_data: bool = True,
        n_resamples: int = 199,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = None,
        weight_type: str = "frequency",
    ) -> None:
        self.quantile = quantile
        self.lmbda = lmbda
        self.lambda_bounds = lambda_bounds
        self.lambda_step = lambda_step
        self.lambda_grid = lambda_grid
        self.admissible = admissible
        self.solver = solver
        self.fit_intercept = fit_intercept
        self.store_data = store_data
        self.n_resamples = n_resamples
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.weight_type = weight_type

    def _family(self) -> Family:
        return BoxCox()

    def _remedy(self, family: Family) -> str:
        return (
            "Add a shift to y first (quantiles shift with it), or use TransformedQuantileRegressor "
            "with another family, such as 'yeo-johnson'."
        )
