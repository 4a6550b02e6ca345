"""Tests that a column has no effect in a smooth model, given the others.

A penalised term has no plain test. So both the target and the column's functions are cleared of the
other columns, under weak penalties, and then tested against each other, as in Shah and Peters'
(2020) generalised covariance measure. The column's line, its curve, its details and each of its
pairs are tested apart, and Simes' rule gives one p-value for them all.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import fdtrc, stdtr

from .._models.smooth import settings
from .._models.smooth.axes import NumericAxis
from .._models.smooth.fit import SmoothFit
from .._models.smooth.nesting import Nesting, between_edf, nesting_of
from .._models.smooth.predictor import Part, Smoother
from .._models.smooth.representer import undersmoothed
from .._models.smooth.residuals import Residuals
from .._models.smooth.ridge import Ridge, indicators
from .._models.smooth.sample import SmoothSample
from .._models.smooth.terms import Detail, Interaction, Kernel, Main, SmoothDesign, Term
from .._utils.numerics import Array, quiet
from .diagnostics import orthonormal
from .terms import ColumnTests, TermTest

_MOST_ROWS, _FREE = 20_000, 100.0
# The share of a test's level that goes to the pairs and details that the fit chose, and the number
# of bands of detail that it chooses from.
_CHOSEN_SHARE, _DETAIL_BANDS = 0.1, 4


def _finer_details(design: SmoothDesign, edf: Array, budget: float) -> list[Term]:
    """The next frequencies of each column whose curve uses most of those that it has. What the
    curve still misses, as of a step, would be credited to any column that shares it."""
    stops = {}
    for term, part in zip(design.terms, design.slices, strict=True):
        if isinstance(term, Detail):
            stops[term.column] = term.stop
        elif (
            isinstance(term, Main)
            and isinstance(design.axes[term.column], NumericAxis)
            and edf[part].sum() > 0.45 * term.size
        ):
            stops[term.column] = term.size
    more = int(budget / max(len(stops), 1))
    bands = (Detail(j, x, min(4 * x, x + more, design.axes[j].size)) for j, x in stops.items())
    return [band for band in bands if band.stop > band.start]


class SmoothTests:
    @quiet
    def __init__(self, part: Part, held: SmoothSample | None, residuals: Residuals | None) -> None:
        if held is None or residuals is None:
            raise ValueError(
                "anova needs the training rows, which store_data=False left out. Fit again with "
                "store_data=True."
            )
        self.part = part
        self.rows = slice(None, None, len(residuals.working) // _MOST_ROWS + 1)
        self.sample = sample = held[self.rows]
        self.z = self.part(sample.X)[0] + residuals.working[self.rows]
        # The kernel comes last. It takes in the tested column too, so it is no control, and the
        # other terms must take over what it held.
        terms = tuple(x for x in self.part.design.terms if not isinstance(x, Kernel))
        self.design = replace(self.part.design, terms=terms)
        self.smoother = Smoother(self.design, sample, residuals.precisions[self.rows])
        prior, self.kernel_start = self.smoother.prior, self.design.size
        self.fitted_tau = self.part.tau[0, : len(prior.kinds)]
        alone = self.smoother.ridge(np.maximum(self.fitted_tau, prior.start()), self.part.ratio[0])
        self.tau = np.maximum(self.fitted_tau, alone.tune(self.smoother.target(self.z), 5).tau)
        if finer := _finer_details(self.design, alone.edf, settings.TEST_BUDGET * sample.n):
            self.design = self.design.extended(finer)
            self.smoother = Smoother(self.design, sample, residuals.precisions[self.rows])
            self.tau = np.append(self.tau, self.smoother.prior.start()[len(self.tau) :])
        self._controlled: tuple | None = None

    def _control(self, nesting: Nesting) -> None:
        """Fit under weak penalties, but for the random effects that hold the tested column."""
        key = nesting.columns, nesting.groups, nesting.between
        if self._controlled == key:
            return
        smoother, sample, self._controlled = self.smoother, self.sample, key
        lines = smoother.prior.kinds == "line"
        # Lines and levels are left as good as free, as in least squares, while the rows allow it.
        n_lines = np.count_nonzero(smoother.prior.components.T @ lines)
        n_free = n_lines + smoother.n_groups * smoother.grouped
        free = _FREE if n_free < 0.75 * sample.n else 0.0
        ratio = self.part.ratio[0]
        weak = undersmoothed(settings.TEST_INFLATION * (self.tau + 1 / sample.n))
        random = np.array([nesting.is_random(x) for x in self.design.terms], bool)[
            smoother.prior.terms
        ]
        # The finer details are not in the fit.
        fitted_tau = np.pad(
            self.fitted_tau, (0, len(weak) - len(self.fitted_tau)), constant_values=1e-12
        )
        if smoother.grouped and not nesting.groups:
            ratio = settings.TEST_INFLATION * ratio + free

        def weakened(power: float) -> Ridge:
            tau = np.where(lines, weak + free, self.tau * (weak / self.tau) ** power)
            return smoother.ridge(np.where(random, fitted_tau, tau), ratio)

        most = weakened(0.0).edf.sum() + settings.TEST_BUDGET * sample.n
        self.ridge = next(x for x in map(weakened, np.linspace(1, 0, 6)) if x.edf.sum() <= most)
        self.pulls = smoother.gram.group_sums * self.ridge.shrinkage[:, None]
        self.root = self.ridge.root
        leverages = self.ridge.leverage(smoother.basis, smoother.groups)
        if smoother.groups is not None:
            leverages += np.append(self.ridge.shrinkage, 0.0)[smoother.groups]
        self.left = 1 - (leverages * smoother.units).clip(max=0.9)

    def _target(self, columns: list[int]) -> Array:
        """z, less the kernel's value with these columns taken from other rows."""
        design, X = self.part.design, self.sample.X
        if not design.terms or not isinstance(kernel := design.terms[-1], Kernel):
            return self.z
        mixed = [j for j in columns if j in kernel.columns]
        if mixed or not hasattr(self, "_kernel"):
            X, coef = X.copy(), self.part.coef * (np.arange(design.size) >= self.kernel_start)
            X[:, mixed] = X[np.random.default_rng(0).permutation(len(X))][:, mixed]
            values = design.values(coef, X, self.sample.dtype)[0]
            if mixed:
                return self.z - values
            self._kernel = values
        return self.z - self._kernel

    def _at_rows(self, coef: Array) -> Array:
        """The functions with these coefficients, less what the groups' intercepts take."""
        basis, groups = self.smoother.basis, self.smoother.groups
        values = (coef.T.astype(basis.dtype) @ basis).T.astype(float)
        return (
            values if groups is None else values - ((self.pulls @ coef)[groups].T * (groups >= 0)).T
        )

    def _sets(self, columns: list[int]) -> Iterator[tuple[Array, Term]]:
        """The positions in the basis of each set of functions that is tested, and its term."""
        for term, part in zip(self.design.terms, self.design.slices, strict=True):
            own, axis = np.arange(part.start, part.stop), self.design.axes[term.columns[0]]
            if not {*term.columns} & {*columns}:
                continue
            if isinstance(term, Main) and isinstance(axis, NumericAxis) and len(own) > 2:
                yield own[:1], term
                yield np.unique(np.r_[own[:3], own[-1 - axis.has_missing :]]), term
                if len(own) > 6:
                    yield own, term
            elif isinstance(term, Interaction):
                yield own[term.variances >= 0.02 * term.variances.max()], term
            else:
                yield own, term

    def _clusters(self, labels: Array | None, columns: list[int]) -> tuple[Array | None, float]:
        """The independent units, if not the rows, and the degrees of freedom that they leave."""
        sample, edf = self.sample, self.ridge.edf
        if labels is None:
            return None, sample.n - edf.sum() - self.ridge.group_edf
        count, of_terms = labels.max() + 1, np.array([edf[x].sum() for x in self.design.slices])
        # The tested terms are not fitted under the null hypothesis.
        of_terms[[bool({*term.columns} & {*columns}) for term in self.design.terms]] = 0.0
        used = between_edf(self.design, of_terms, sample, labels)
        return labels, max(count - used, count / 3)

    def _test(
        self, functions: Array, errors: Array, rest: Array, labels: Array | None, dof: float
    ) -> TermTest:
        """An F test, over the mean design effect (Rao and Scott, 1981).

        `rest` is `errors` with the column's effect.
        """
        sample, roots = self.sample, np.sqrt(self.smoother.precisions)
        basis = orthonormal(functions * roots[:, None], sample.weights)
        errors, rest = errors * roots, rest * roots
        if not (df := basis.shape[1]) or dof < 1:
            return TermTest(df)
        sums = (sample.weights * rest) @ basis
        if labels is None or df > (labels.max() + 1) / 2:  # Many functions can fit each cluster.
            # The design effect is that of `rest`, so that a row which the fit follows still counts.
            shares = sample.weights * sample.units / self.left
            squares = shares * rest**2 * (shares @ errors**2) / (shares @ rest**2)
            variance = max(squares @ np.square(basis).sum(axis=1), 0.8 * df * squares.sum())
        else:
            # As in a score test, the variance is that under the null hypothesis.
            totals = indicators(labels, sample.weights * rest, labels.max() + 1) @ basis
            variance = np.square(totals).sum() * len(totals) / dof
        ratio = float(sums @ sums / variance)
        return TermTest(df, df * ratio, float(fdtrc(df, dof, ratio)))

    def _levels(self, members: Any, errors: Array, rest: Array) -> list[TermTest]:
        """Of a category's levels: of all together, and of the one that stands out most.

        `members` has a row for each level, and `rest` is `errors` with the levels' effects.
        """
        smoother, dof = (
            self.smoother,
            max(self.sample.n - self.ridge.edf.sum() - self.ridge.group_edf, 1.0),
        )
        noise = smoother.weights @ (errors**2 / self.left) / self.sample.n
        limit = 3 * np.sqrt(noise / smoother.precisions)  # One wild row is no level's effect.
        rest = (rest - smoother.weights @ rest / self.sample.n).clip(-limit, limit)
        sums, sizes = members @ (smoother.weights * rest), (members * members) @ smoother.weights
        squares = sums[sizes > 0] ** 2 / sizes[sizes > 0] / noise
        df, largest = len(squares) - 1, len(squares) * 2 * stdtr(dof, -np.sqrt(squares.max()))
        together = TermTest(df, squares.sum(), float(fdtrc(df, dof, squares.sum() / df)))
        return [together, TermTest(df, squares.sum(), min(float(largest), 1.0))]

    def _owns_groups(self, columns: list[int], nesting: Nesting) -> bool:
        """Whether the random intercepts are an effect of this column. Those of a number are not,
        if another column names the same groups, as a date does each day's temperature."""
        grouping, axes = self.design.grouping, self.design.axes
        if grouping is None or grouping.columns != tuple(columns):
            return False
        others = (axes[j].n_values for j in nesting.between if j not in columns)
        return all(n_values < len(grouping.keys) for n_values in others)

    @quiet
    def of(self, columns: list[int]) -> TermTest:
        nesting = nesting_of(self.design, self.sample, columns)
        self._control(nesting)
        smoother, ridge, z = self.smoother, self.ridge, self._target(columns)
        coef = ridge.coefficients(target := smoother.target(z))[0]
        errors = z - self._at_rows(coef)
        if smoother.groups is not None:
            errors -= np.append(target.group_sums * ridge.shrinkage, 0.0)[smoother.groups]
        labels, dof = self._clusters(nesting.clusters(self.sample), columns)
        sets, found, chosen = list(self._sets(columns)), list[TermTest](), list[TermTest]()
        if self._owns_groups(columns, nesting):
            # Beside free intercepts the other terms are poorly known, so the fit's own serve.
            groups: Any = smoother.groups
            rest = self.z - self.part.design.values(self.part.coef, self.sample.X)[0]
            found += self._levels(
                indicators(groups, np.ones(len(z)), smoother.n_groups), errors, rest
            )
        own = [
            np.arange(part.start, part.stop)
            for term, part in zip(self.design.terms, self.design.slices, strict=True)
            if {*term.columns} & {*columns}
        ]
        if own:
            # By Frisch, Waugh and Lovell: one inverse serves the fit without any one block.
            block = np.concatenate(own)
            scaled = self.root[:, block] / np.sqrt(ridge.variances[block])
            covariances = self.root.T @ scaled
            maps = np.linalg.solve(scaled.T @ scaled, covariances.T).T / np.sqrt(
                ridge.variances[block]
            )
            cleared = self._at_rows(maps)
            rest = errors + cleared @ coef[block]
            for positions, term in sets:
                functions = cleared[:, np.searchsorted(block, positions)]
                test = self._test(functions, errors, rest, labels, dof)
                (chosen if isinstance(term, Interaction | Detail) else found).append(test)
                levels = not isinstance(self.design.axes[term.columns[0]], NumericAxis)
                if isinstance(term, Main) and levels and len(positions) > 8:
                    found += self._levels(functions.T, errors, rest)[1:]
        return _joined(found, chosen, n_candidates=len(self.design.axes) - 1 + _DETAIL_BANDS)


def _joined(fixed: list[TermTest], chosen: list[TermTest], n_candidates: int) -> TermTest:
    """The strongest test, with one p-value for them all.

    Simes' rule joins the `fixed` tests. The fit picked the `chosen` terms because they stood out
    among its candidates, so they share a small part of the level by Bonferroni's rule.
    """
    fixed = sorted((x for x in fixed if x.pvalue == x.pvalue), key=lambda x: x.pvalue)
    options = [
        TermTest(x.df, x.statistic, x.pvalue * n_candidates / _CHOSEN_SHARE)
        for x in chosen
        if x.pvalue == x.pvalue
    ]
    if fixed:
        simes = min(len(fixed) * x.pvalue / (rank + 1) for rank, x in enumerate(fixed))
        options.append(TermTest(fixed[0].df, fixed[0].statistic, simes / (1 - _CHOSEN_SHARE)))
    if not options:
        return TermTest(0)
    best = min(options, key=lambda x: x.pvalue)
    return TermTest(best.df, best.statistic, min(best.pvalue, 1.0))


def smooth_column_tests(fit: SmoothFit) -> ColumnTests:
    note = (
        "statistic is an approximate F for the strongest of a column's terms in the location, and "
        "pvalue allows for choosing that."
    )
    if fit.rate is None:
        tests = SmoothTests(fit.location, fit.sample, fit.residuals)
    else:
        tests = SmoothTests(fit.rate.logits, fit.rate.sample, fit.rate.residuals)
    return ColumnTests(tests.of, True, [note])
