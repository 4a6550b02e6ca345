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
from .reference import Reference
from .restrictions import lr_test


class TermTest(NamedTuple):
    """A χ² statistic, which is `df` times F. Its figures are NaN if the data cannot make it."""

    df: int
    statistic: float = np.nan
    pvalue: float = np.nan
    # Whether one cluster alone decides it.
    alone: bool = False


def by_likelihood_ratio(fit: Fit) -> bool:
    """The normal model is tested as least squares is, given λ."""
    usable = isinstance(fit, LikelihoodFit) and fit.dependence is None and fit.sample is not None
    return usable and not isinstance(fit, NormalFit)


@quiet
def _wald(
    contrasts: Array, estimate: Array, covariance: Array, dof: float, dependence: Dependence | None
) -> TermTest:
    """With clusters the reference is Hotelling's, as Pustejovsky and Tipton (2018) advise."""
    if not (df := len(contrasts)):
        return TermTest(0)
    contrasts = np.linalg.qr(contrasts.T)[0].T
    values, vectors = np.linalg.eigh(contrasts @ covariance @ contrasts.T)
    statistic, alone = float(np.sum((contrasts @ estimate @ vectors) ** 2 / values)), False
    if dependence is not None and dependence.n_clusters:
        axes = np.linalg.eigh(contrasts @ dependence.naive @ contrasts.T)[1].T @ contrasts
        dofs, lost = dependence.terms(axes)
        total, alone = 1 / np.mean(1 / dofs), bool(lost.max() > ALONE)
        statistic, dof = statistic * (total - df + 1) / total, total - df + 1
    if dof < 0.5 or values[0] <= 1e-12 * values[-1]:
        return TermTest(df, alone=alone)
    pvalue = chdtrc(df, statistic) if dof > 1e9 else fdtrc(df, dof, statistic / df)
    return TermTest(df, statistic, float(pvalue), alone)


def _contrasts(design: Design, columns: list[int]) -> Array:
    """The combinations of these columns' slopes that the data determine, on the basis."""
    positions = np.array(columns, dtype=int) + design.intercept
    return design.estimable(positions) @ design.coefficient_map()[positions]


def term_test(fit: Fit, columns: list[int], reference: str) -> TermTest:
    """Of some columns of the expanded X."""
    model, features = fit.model, fit.model.features
    if features.design is None:
        raise ValueError(
            "A mean_function has no coefficient for each column. Test its parameters by lr_test."
        )
    if not (own := [i for i, j in enumerate(features.mean) if j in columns]):
        return TermTest(0)
    contrasts = _contrasts(features.design, own)
    if len(contrasts) and by_likelihood_ratio(fit):
        assert isinstance(fit, LikelihoodFit)
        names = ReportedScale(model).names[features.design.intercept :]
        test = lr_test(fit, {names[i]: 0.0 for i in own}, reference)
        law, statistic = Reference.of(fit, "small-sample"), test.statistic
        statistic = law.squares(statistic) if fit.is_least_squares else statistic
        return TermTest(len(contrasts), statistic, test.pvalue)
    (dof, inflation), covariance = fit.wald_terms(), fit.narrow_kernel_covariance
    link = covariance[model.theta_at]
    given = inflation * (covariance - np.outer(link, link) / (link[model.theta_at] or 1.0))
    contrasts = np.pad(contrasts, ((0, 0), (0, model.size - model.n_coef)))
    dof = np.inf if reference == "chi2" else dof
    return _wald(contrasts, fit.parameters, given, dof, fit.dependence)


def occurrence_test(fit: Occurrence, columns: list[int]) -> TermTest:
    contrasts = _contrasts(fit.design, columns) if columns else np.empty((0, 0))
    return _wald(contrasts, fit.coef, fit.covariance, fit.dof, fit.dependence)


def both(first: TermTest, second: TermTest) -> TermTest:
    """That a column moves neither part of a two-part model, by Simes' rule."""
    done = sorted((x for x in (first, second) if x.pvalue == x.pvalue), key=lambda x: x.pvalue)
    if len(done) < 2:
        return done[0] if done else first
    pvalue = min(2 * done[0].pvalue, done[1].pvalue)
    statistic = first.statistic + second.statistic
    return TermTest(first.df + second.df, statistic, pvalue, first.alone or second.alone)


class ColumnTests(NamedTuple):
    # A test of some of the regressor's columns, whether it is shown as F, and what it is.
    test: Callable[[list[int]], TermTest]
    as_f: bool
    notes: list[str]


def parametric_column_tests(fit: Fit, sources: Any, reference: str) -> ColumnTests:
    """`sources` gives the column that each of the expanded ones comes from."""

    def test(columns: list[int]) -> TermTest:
        return term_test(fit, np.flatnonzero(np.isin(sources, columns)).tolist(), reference)

    if by_likelihood_ratio(fit):
        as_f = fit.is_least_squares
        notes = [f"statistic is {'F, from ' if as_f else ''}twice the log-likelihood ratio."]
    else:
        as_f, notes = True, [f"statistic is F{', given lambda' if fit.model.lambda_free else ''}."]
    if fit.model.features.variance_kind is not None:
        notes.append("A column's effect on the variance is not tested here. Use lr_test.")
    return ColumnTests(test, as_f, notes)
