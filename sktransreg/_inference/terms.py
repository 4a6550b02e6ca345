"""Tests that a column, with all that is made of it, has no effect given the others."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from .._data.design import Design
from .._data.sample import Rows, Sample
from .._models.fit import Fit, LikelihoodFit
from .._models.normal.fit import NormalFit
from .._models.reported import ReportedScale
from .._models.sandwich import Dependence
from .._models.smooth.axes import NumericAxis
from .._models.smooth.fit import SmoothFit
from .._models.smooth.predictor import Part
from .._models.smooth.terms import Kernel, Points
from .._models.two_part.occurrence import Occurrence
from .._utils.numerics import Array, quiet
from .diagnostics import added_variables, orthonormal
from .extrapolation import ALONE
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


class SmoothTests:
    """A penalised term has no plain test. So the residuals, with the column's own terms put back,
    are tested against a few functions of it that are cleared of the other columns."""

    @quiet
    def __init__(self, fit: SmoothFit) -> None:
        if fit.sample is None or fit.residuals is None:
            raise ValueError(
                "anova needs the training rows, which store_data=False left out. Fit again with "
                "store_data=True."
            )
        rows = slice(None, None, len(fit.sample.y) // 20_000 + 1)
        self.fit, self.held = fit, fit.sample[rows]
        self.errors = (fit.residuals.working / (1 - fit.residuals.leverages))[rows]
        points, most = Points(fit.location.design.axes, self.held.X), int(fit.n / 10) + 2
        size = int(np.clip(most // max(len(points.axes), 1), 2, 4))
        self.margins = [
            points.margin(j, size if isinstance(axis, NumericAxis) else min(most, 30)).T
            for j, axis in enumerate(points.axes)
        ]

    def _own_terms(self, part: Part, columns: list[int]) -> Array:
        design, coef = part.design, np.zeros_like(part.coef)
        for term, own in zip(design.terms, design.slices, strict=True):
            if not isinstance(term, Kernel) and set(term.columns) & set(columns):
                coef[:, own] = part.coef[:, own]
        values = design.values(coef, self.held.X)
        if design.grouping is not None and set(design.grouping.columns) <= set(columns):
            values = part.with_groups(values, design.groups(self.held.X))
        return values[0]

    @quiet
    def of(self, columns: list[int]) -> TermTest:
        held, empty = self.held, np.empty((len(self.held.y), 0))
        sample = Sample(
            Rows(empty, empty), held.y, held.weights, None, held.clusters, held.sampling
        )
        others = [x for j, x in enumerate(self.margins) if j not in columns]
        known = orthonormal(np.hstack([np.ones((len(empty), 1)), *others]), held.weights)
        tested = np.hstack([empty, *(self.margins[j] for j in columns)])
        terms = self.errors + self._own_terms(self.fit.location, columns)
        df = orthonormal(tested, held.weights, known).shape[1]
        return TermTest(df, *(added_variables(terms, tested, known, sample) or ()))
