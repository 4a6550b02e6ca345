"""Tests that a column has no effect in a smooth model, given the others.

A penalised term has no plain test. So both the target and the column's functions are cleared of the
other columns, under weak penalties, and then tested against each other, as in Shah and Peters'
(2020) generalised covariance measure. The column's line, its curve, its details and each of its
pairs are tested apart, and Simes' rule gives one p-value for them all.

The target z is the fitted predictor plus the working residual. `errors` are its residuals with all
terms in the fit, and `null_errors` those without the tested column's.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtr

from .._models.smooth import settings
from .._models.smooth.averages.representer import undersmoothed
from .._models.smooth.data.nesting import Nesting, between_edf, nesting_of
from .._models.smooth.distribution.fit import SmoothFit
from .._models.smooth.solver.fitted import FittedPredictor
from .._models.smooth.solver.normal_equations import indicators
from .._models.smooth.solver.ridge import Ridge, at_groups
from .._models.smooth.solver.smoother import Smoother
from .._models.smooth.terms.axes import CategoricalAxis, NumericAxis
from .._models.smooth.terms.design import SAMPLE_OF_LEVELS, SmoothDesign
from .._models.smooth.terms.joint import Interaction
from .._models.smooth.terms.one_column import Detail, Main
from .._models.smooth.terms.term import Term
from .._utils.numerics import Array, quiet
from .score_tests import orthonormal
from .terms import ColumnTests, TermTest

_MOST_ROWS = 20_000
# The prior variance over σ² that leaves a line or a level as good as free. They get it while their
# number is below this share of the observations.
_FREE, _FREE_SHARE = 100.0, 0.75
# The updates of the penalties once the kernel is left out.
_UPDATES = 5
# The controls' penalties are weakened by the first of these powers of the whole factor that keeps
# their degrees of freedom within the budget.
_WEAKENING_POWERS = np.linspace(1, 0, 6)
_MOST_LEVERAGE = 0.9
# A curve that uses this share of its functions gets finer ones, up to so many times as many.
_FULL_CURVE, _FINER_FACTOR = 0.45, 4
# A curve is tested by its line, by its first few functions, and whole if it has twice as many.
_FIRST_FUNCTIONS = 3
# A pair is tested by the products that have this share of its greatest prior variance.
_LEADING_PRODUCTS = 0.02
# A sandwich variance is taken as at least this share of the one that rows of one variance give.
_LEAST_DESIGN_EFFECT = 0.8
# Clusters keep at least this share of their number as degrees of freedom.
_LEAST_DOF_SHARE = 1 / 3
# In a test of levels, errors are cut at so many standard deviations: one wild row is no effect.
_WILD_ERROR = 3
# The share of a test's level that goes to the pairs and details that the fit chose, and the number
# of bands of detail that it chooses from.
_CHOSEN_SHARE, _DETAIL_BANDS = 0.1, 4


def _finer_details(design: SmoothDesign, edf: Array, budget: float) -> list[Term]:
    """The next frequencies of each column whose curve uses most of those that it has.

    What the curve still misses, as of a step, would be credited to any column that shares it.
    """
    starts = {}
    for term, functions in design.placed_terms():
        is_curve = isinstance(design.axes[term.columns[0]], NumericAxis)
        if isinstance(term, Detail):
            starts[term.column] = term.stop
        elif isinstance(term, Main) and is_curve and edf[functions].sum() > _FULL_CURVE * term.size:
            starts[term.column] = term.size
    affordable = int(budget / max(len(starts), 1))
    bands: list[Term] = []
    for j, start in starts.items():
        stop = min(_FINER_FACTOR * start, start + affordable, design.axes[j].size)
        if stop > start:
            bands.append(Detail(j, start, stop))
    return bands


def _involves(term: Term, columns: list[int]) -> bool:
    return not set(term.columns).isdisjoint(columns)


class SmoothTests:
    @quiet
    def __init__(self, predictor: FittedPredictor) -> None:
        """The kernel takes in the tested column too, so it is no control. The other terms must take
        over what it held, and their penalties are tuned again."""
        residuals = predictor.residuals
        if residuals is None:
            raise ValueError(
                "anova needs the training rows, which store_data=False left out. Fit again with "
                "store_data=True."
            )
        rows = slice(None, None, len(residuals.working) // _MOST_ROWS + 1)
        self.predictor = predictor
        self.sample = sample = residuals.sample[rows]
        self.z = predictor(sample.X) + residuals.working[rows]
        self.design = predictor.design.without_kernel()
        self.smoother = smoother = Smoother(self.design, sample, residuals.precisions[rows])
        self.fitted_tau = predictor.tau[: len(smoother.prior.kinds)]
        start = np.maximum(self.fitted_tau, smoother.prior.start())
        retuned = smoother.ridge(start, predictor.group_ratio).tune(
            smoother.target(self.z), _UPDATES
        )
        self.tau = np.maximum(self.fitted_tau, retuned.tau)
        if finer := _finer_details(self.design, retuned.edf, settings.TEST_BUDGET * sample.n):
            self.design = self.design.extended(finer)
            self.smoother = Smoother(self.design, sample, residuals.precisions[rows])
            self.tau = np.append(self.tau, self.smoother.prior.start()[len(self.tau) :])
        self._controlled_for: tuple | None = None
        self._fitted_kernel: Array | None = None

    def _weak_ridge(self, nesting: Nesting) -> Ridge:
        """Weak penalties, but for the random effects that hold the tested column."""
        smoother, n = self.smoother, self.sample.n
        is_line = smoother.prior.kinds == "line"
        n_lines = np.count_nonzero(smoother.prior.components.T @ is_line)
        n_groups = smoother.n_groups if smoother.predicts_groups else 0
        free = _FREE if n_lines + n_groups < _FREE_SHARE * n else 0.0
        group_ratio = self.predictor.group_ratio
        if smoother.predicts_groups and not nesting.groups:
            group_ratio = settings.TEST_INFLATION * group_ratio + free
        weak_tau = undersmoothed(settings.TEST_INFLATION * (self.tau + 1 / n))
        random_terms = np.array([nesting.is_random(term) for term in self.design.terms], bool)
        n_finer = len(weak_tau) - len(self.fitted_tau)  # The fit does not have these.
        fitted_tau = np.append(self.fitted_tau, np.full(n_finer, 1e-12))

        def weakened(power: float) -> Ridge:
            tau = np.where(is_line, weak_tau + free, self.tau * (weak_tau / self.tau) ** power)
            tau = np.where(random_terms[smoother.prior.terms], fitted_tau, tau)
            return smoother.ridge(tau, group_ratio)

        most_edf = weakened(0.0).edf.sum() + settings.TEST_BUDGET * n
        return next(x for x in map(weakened, _WEAKENING_POWERS) if x.edf.sum() <= most_edf)

    def _control(self, nesting: Nesting) -> None:
        """Set the ridge that clears the other columns, and what it leaves of each row."""
        key = nesting.columns, nesting.groups, nesting.between
        if self._controlled_for == key:
            return
        self._controlled_for = key
        self.ridge = self._weak_ridge(nesting)
        smoother = self.smoother
        variances = self.ridge.fit_variances(smoother.basis, smoother.groups)
        if smoother.groups is not None:
            variances += at_groups(self.ridge.shrinkage, smoother.groups)
        self.residual_shares = 1 - (variances * smoother.units).clip(max=_MOST_LEVERAGE)

    def _kernel_values(self, X: Array) -> Array:
        design = self.predictor.design
        coef = self.predictor.coef * (np.arange(design.size) >= design.slices[-1].start)
        return design.values(coef, X, self.sample.dtype)

    def _target(self, columns: list[int]) -> Array:
        """z, less the kernel's value with these columns taken from other rows."""
        kernel, X = self.predictor.design.kernel, self.sample.X
        if kernel is None:
            return self.z
        if shuffled := [j for j in columns if j in kernel.columns]:
            X = X.copy()
            X[:, shuffled] = X[np.random.default_rng(0).permutation(len(X))][:, shuffled]
            return self.z - self._kernel_values(X)
        if self._fitted_kernel is None:
            self._fitted_kernel = self._kernel_values(X)
        return self.z - self._fitted_kernel

    def _at_rows(self, coef: Array) -> Array:
        """The functions with these coefficients, less what the groups' intercepts take."""
        values = self.smoother.values(coef)
        groups = self.smoother.groups
        return values if groups is None else values - at_groups(self.ridge.pulls @ coef, groups)

    def _tested_sets(self, columns: list[int]) -> Iterator[tuple[Array, Term]]:
        """The positions in the basis of each set of functions that is tested, and its term."""
        for term, place in self.design.placed_terms():
            if not _involves(term, columns):
                continue
            functions = np.arange(place.start, place.stop)
            axis = self.design.axes[term.columns[0]]
            if isinstance(term, Main) and isinstance(axis, NumericAxis) and len(functions) > 2:
                line_and_indicator = functions[-1 - axis.has_missing :]
                yield functions[:1], term
                yield np.union1d(functions[:_FIRST_FUNCTIONS], line_and_indicator), term
                if len(functions) > 2 * _FIRST_FUNCTIONS:
                    yield functions, term
            elif isinstance(term, Interaction):
                yield functions[term.variances >= _LEADING_PRODUCTS * term.variances.max()], term
            else:
                yield functions, term

    def _residual_dof(self, clusters: Array | None, columns: list[int]) -> float:
        """That of the rows, or of their clusters."""
        if clusters is None:
            return self.sample.n - self.ridge.edf.sum() - self.ridge.group_edf
        # The tested terms are not fitted under the null hypothesis.
        edf = [
            0.0 if _involves(term, columns) else self.ridge.edf[functions].sum()
            for term, functions in self.design.placed_terms()
        ]
        count = clusters.max() + 1
        used = between_edf(self.design, np.array(edf), self.sample, clusters)
        return max(count - used, _LEAST_DOF_SHARE * count)

    def _f_test(
        self,
        functions: Array,
        errors: Array,
        null_errors: Array,
        clusters: Array | None,
        dof: float,
    ) -> TermTest:
        """An F test of these functions, over their mean design effect (Rao and Scott, 1981)."""
        sample = self.sample
        roots = np.sqrt(self.smoother.precisions)
        basis = orthonormal(functions * roots[:, None], sample.weights)
        errors = errors * roots
        null_errors = null_errors * roots
        df = basis.shape[1]
        if not df or dof < 1:
            return TermTest(df)
        if (
            clusters is None or df > (clusters.max() + 1) / 2
        ):  # Many functions can fit each cluster.
            # The variances have the size of the errors, and the pattern of the null errors, so that
            # a row which the fit follows still counts.
            shares = sample.weights * sample.units / self.residual_shares
            squares = shares * null_errors**2 * (shares @ errors**2) / (shares @ null_errors**2)
            sandwich = squares @ np.square(basis).sum(axis=1)
            variance = max(sandwich, _LEAST_DESIGN_EFFECT * df * squares.sum())
        else:  # As in a score test, the variance is that under the null hypothesis.
            totals = indicators(clusters, sample.weights * null_errors, clusters.max() + 1) @ basis
            variance = np.square(totals).sum() * len(totals) / dof
        scores = (sample.weights * null_errors) @ basis
        ratio = float(scores @ scores / variance)
        return TermTest(df, df * ratio, float(fdtrc(df, dof, ratio)))

    def _level_tests(
        self, members: Any, errors: Array, null_errors: Array
    ) -> tuple[TermTest, TermTest]:
        """Of all of a category's levels together, and of the one that stands out most.

        `members` has a row for each level.
        """
        weights, n = self.smoother.weights, self.sample.n
        dof = max(self._residual_dof(None, []), 1.0)
        dispersion = weights @ (errors**2 / self.residual_shares) / n
        limit = _WILD_ERROR * np.sqrt(dispersion / self.smoother.precisions)
        centred = (null_errors - weights @ null_errors / n).clip(-limit, limit)
        sums = members @ (weights * centred)
        sizes = (members * members) @ weights
        squares = sums[sizes > 0] ** 2 / sizes[sizes > 0] / dispersion
        df = len(squares) - 1
        statistic = squares.sum()
        of_largest = len(squares) * 2 * stdtr(dof, -np.sqrt(squares.max()))
        together = TermTest(df, statistic, float(fdtrc(df, dof, statistic / df)))
        return together, TermTest(df, statistic, min(float(of_largest), 1.0))

    def _owns_groups(self, columns: list[int], nesting: Nesting) -> bool:
        """Whether the random intercepts are an effect of this column. Those of a number are not,
        if another column names the same groups, as a date does each day's temperature."""
        grouping, axes = self.design.grouping, self.design.axes
        if grouping is None or grouping.columns != tuple(columns):
            return False
        others = (axes[j].n_values for j in nesting.between if j not in columns)
        return all(n_values < len(grouping.keys) for n_values in others)

    def _cleared(self, tested: Array) -> Array:
        """The tested functions at the rows, less their regression on all the others.

        By Frisch, Waugh and Lovell, the inverse of the whole fit serves that without any one block.
        """
        root = self.ridge.root
        prior_sd = np.sqrt(self.ridge.variances[tested])
        scaled = root[:, tested] / prior_sd
        coef = np.linalg.solve(scaled.T @ scaled, (root.T @ scaled).T).T / prior_sd
        return self._at_rows(coef)

    @quiet
    def of(self, columns: list[int]) -> TermTest:
        """The test that none of these columns matters."""
        nesting = nesting_of(self.design, self.sample, columns)
        self._control(nesting)
        smoother, groups = self.smoother, self.smoother.groups
        z = self._target(columns)
        target = smoother.target(z)
        coef, _ = self.ridge.coefficients(target)
        errors = z - self._at_rows(coef)
        if groups is not None:
            errors -= at_groups(target.group_sums * self.ridge.shrinkage, groups)

        fixed: list[TermTest] = []
        chosen: list[TermTest] = []
        if groups is not None and self._owns_groups(columns, nesting):
            # Beside free intercepts the other terms are poorly known, so the fit's own serve.
            null_errors = self.z - self.predictor.design.values(self.predictor.coef, self.sample.X)
            members = indicators(groups, np.ones(len(z)), smoother.n_groups)
            fixed += self._level_tests(members, errors, null_errors)

        places = [place for term, place in self.design.placed_terms() if _involves(term, columns)]
        if places:
            tested = np.r_[tuple(places)]
            cleared = self._cleared(tested)
            null_errors = errors + cleared @ coef[tested]
            clusters = nesting.clusters(self.sample)
            dof = self._residual_dof(clusters, columns)
            for positions, term in self._tested_sets(columns):
                functions = cleared[:, np.searchsorted(tested, positions)]
                test = self._f_test(functions, errors, null_errors, clusters, dof)
                (chosen if isinstance(term, Interaction | Detail) else fixed).append(test)
                is_category = isinstance(self.design.axes[term.columns[0]], CategoricalAxis)
                if isinstance(term, Main) and is_category and len(positions) > SAMPLE_OF_LEVELS:
                    _, of_largest = self._level_tests(functions.T, errors, null_errors)
                    fixed.append(of_largest)
        n_partners = sum(axis.varies for axis in self.design.axes) - 1
        return _joined(fixed, chosen, n_candidates=n_partners + _DETAIL_BANDS)


def _joined(fixed: list[TermTest], chosen: list[TermTest], n_candidates: int) -> TermTest:
    """The strongest test, with one p-value for them all.

    Simes' rule joins the `fixed` tests. The fit picked the `chosen` terms because they stood out
    among its candidates, so they share a small part of the level by Bonferroni's rule.
    """
    fixed = sorted((x for x in fixed if not np.isnan(x.pvalue)), key=lambda x: x.pvalue)
    options = [
        TermTest(x.df, x.statistic, x.pvalue * n_candidates / _CHOSEN_SHARE)
        for x in chosen
        if not np.isnan(x.pvalue)
    ]
    if fixed:
        simes = min(len(fixed) * x.pvalue / (rank + 1) for rank, x in enumerate(fixed))
        options.append(TermTest(fixed[0].df, fixed[0].statistic, simes / (1 - _CHOSEN_SHARE)))
    if not options:
        return TermTest(0)
    best = min(options, key=lambda x: x.pvalue)
    return TermTest(best.df, best.statistic, min(best.pvalue, 1.0))


def smooth_column_tests(fit: SmoothFit) -> ColumnTests:
    """Of the rate if there is one, and otherwise of the location."""
    note = (
        "statistic is an approximate F for the strongest of a column's terms in the location, and "
        "pvalue allows for choosing that."
    )
    return ColumnTests(SmoothTests(fit.rate or fit.location).of, True, [note])
