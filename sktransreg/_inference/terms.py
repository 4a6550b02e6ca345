"""Tests that a column, with all that is made of it, has no effect given the others."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from .._data.design import Design
from .._models.fit import Fit, LikelihoodFit
from .._models.normal.fit import NormalFit
from .._models.reported import ReportedScale
from .._models.sandwich import Dependence
from .._models.two_part.occurrence import Occurrence
from .._utils.numerics import Array, quiet
from .intervals.extrapolation import ALONE
from .parameters import covariance_given
from .reference import Reference
from .restrictions import lr_test

# With fewer degrees of freedom in its denominator, an F test is left blank.
_LEAST_DOF = 0.5


class TermTest(NamedTuple):
    """A χ² statistic, which is `df` times F. Its figures are NaN if the data cannot make it."""

    df: int
    statistic: float = np.nan
    pvalue: float = np.nan
    # Whether one cluster alone decides it.
    alone: bool = False


def by_likelihood_ratio(fit: Fit) -> bool:
    """Whether terms get a likelihood-ratio test. The normal model gets the F test, given λ."""
    usable = isinstance(fit, LikelihoodFit) and fit.dependence is None and fit.sample is not None
    return usable and not isinstance(fit, NormalFit)


@quiet
def _wald(
    contrasts: Array, estimate: Array, covariance: Array, dof: float, dependence: Dependence | None
) -> TermTest:
    """Wald's test of Cθ = 0, by (Cθ̂)'(CΣC')⁻¹(Cθ̂), for contrasts C of shape (df, n_parameters).

    With clusters the reference is Hotelling's T², as Pustejovsky and Tipton (2018) advise.
    """
    df = len(contrasts)
    if not df:
        return TermTest(0)
    orthonormal, _ = np.linalg.qr(contrasts.T)
    contrasts = orthonormal.T
    variances, directions = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    statistic = float(np.sum((contrasts @ estimate @ directions) ** 2 / variances))
    single_cluster = False
    if dependence is not None and dependence.n_clusters:
        # T² takes the harmonic mean of the degrees of freedom of uncorrelated contrasts.
        _, rotation = np.linalg.eigh(contrasts @ dependence.naive @ contrasts.T)
        dofs, single_cluster_shares = dependence.terms(rotation.T @ contrasts)
        hotelling_dof = 1 / np.mean(1 / dofs)
        dof = hotelling_dof - df + 1
        statistic = statistic * dof / hotelling_dof
        single_cluster = bool(single_cluster_shares.max() > ALONE)
    is_singular = variances[0] <= 1e-12 * variances[-1]
    if dof < _LEAST_DOF or is_singular:
        return TermTest(df, alone=single_cluster)
    pvalue = chdtrc(df, statistic) if dof > 1e9 else fdtrc(df, dof, statistic / df)
    return TermTest(df, statistic, float(pvalue), single_cluster)


def _contrasts(design: Design, columns: list[int]) -> Array:
    """The combinations of these columns' slopes that the data determine, on the basis."""
    positions = np.array(columns, dtype=int) + design.intercept
    return design.estimable(positions) @ design.coefficient_map()[positions]


def term_test(fit: Fit, columns: list[int], reference: str) -> TermTest:
    """Test that some columns of the expanded X, such as a category's dummies, have slopes of 0."""
    model, features = fit.model, fit.model.features
    if features.design is None:
        raise ValueError(
            "A mean_function has no coefficient for each column. Test its parameters by lr_test."
        )
    slopes = [i for i, column in enumerate(features.mean) if column in columns]
    if not slopes:
        return TermTest(0)
    contrasts = _contrasts(features.design, slopes)
    if len(contrasts) and by_likelihood_ratio(fit):
        assert isinstance(fit, LikelihoodFit)
        names = ReportedScale(model).names[features.design.intercept :]
        test = lr_test(fit, {names[i]: 0.0 for i in slopes}, reference)
        statistic = test.statistic
        if fit.is_least_squares:
            statistic = Reference.of(fit, "small-sample").as_wald(statistic)
        return TermTest(len(contrasts), statistic, test.pvalue)

    dof, inflation = fit.wald_terms()
    if reference == "chi2":
        dof = np.inf
    given_lambda = inflation * covariance_given(fit.narrow_kernel_covariance, model.theta_at)
    contrasts = np.pad(contrasts, ((0, 0), (0, model.size - model.n_coef)))
    return _wald(contrasts, fit.parameters, given_lambda, dof, fit.dependence)


def occurrence_test(fit: Occurrence, columns: list[int]) -> TermTest:
    """Wald's test that some columns have slopes of 0 in the logistic regression of y > 0."""
    contrasts = _contrasts(fit.design, columns) if columns else np.empty((0, 0))
    return _wald(contrasts, fit.coef, fit.covariance, fit.dof, fit.dependence)


def both(first: TermTest, second: TermTest) -> TermTest:
    """Test that a column moves neither part of a two-part model, by Simes' rule."""
    if np.isnan(second.pvalue):
        return first
    if np.isnan(first.pvalue):
        return second
    smaller, larger = sorted([first.pvalue, second.pvalue])
    pvalue = min(2 * smaller, larger)
    statistic = first.statistic + second.statistic
    return TermTest(first.df + second.df, statistic, pvalue, first.alone or second.alone)


class ColumnTests(NamedTuple):
    """How a regressor tests its columns for `anova`."""

    # The joint test of the columns at some positions.
    test: Callable[[list[int]], TermTest]
    # Whether the statistic is shown as F, and not as χ².
    as_f: bool
    # Notes under the table, which name the statistic.
    notes: list[str]


def parametric_column_tests(fit: Fit, sources: Any, reference: str) -> ColumnTests:
    """A parametric fit's tests. `sources` gives the column that each expanded one comes from."""

    def test(columns: list[int]) -> TermTest:
        expanded = np.flatnonzero(np.isin(sources, columns)).tolist()
        return term_test(fit, expanded, reference)

    if by_likelihood_ratio(fit):
        as_f = fit.is_least_squares
        notes = [f"statistic is {'F, from ' if as_f else ''}twice the log-likelihood ratio."]
    else:
        as_f = True
        notes = [f"statistic is F{', given lambda' if fit.model.lambda_free else ''}."]
    if fit.model.features.variance_kind is not None:
        notes.append("A column's effect on the variance is not tested here. Use lr_test.")
    return ColumnTests(test, as_f, notes)
