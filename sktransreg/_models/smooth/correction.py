"""The one-step correction of an average, which takes out the bias of the penalties.

Penalties that are right for prediction shrink the column that is asked about, and shrink the
others, whose share is then credited to it. So the average gains a weighted sum of the residuals.
The weights are the question's Riesz representer (Chernozhukov, Newey and Singh, 2022), fitted on
the model's own basis under the penalties that best predict the changed column from the others
(Robinson, 1988). The remaining bias is then the product of two small errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._utils.numerics import Array, blocks, quiet
from ..conditional import row_sums
from . import settings
from .axes import CategoricalAxis
from .likelihood import Intervals
from .predictor import Part, Smoother
from .ridge import Ridge, Target, indicators
from .sample import NESTED, SmoothSample, between_shares, keys_of
from .terms import Kernel, Main, Points

# As a prior variance over σ², this leaves a coefficient as good as free.
_FREE = 1e3
_MOST_COORDINATES = 8192


@dataclass(frozen=True)
class Residuals:
    """What a fit leaves of each row that it held."""

    # The working residual, the row's precision and its leverage.
    working: Array
    precisions: Array
    leverages: Array
    # The normal scores of the row's ends, had it been left out.
    scores: Intervals | None = None


class Rows(NamedTuple):
    """One side of a question: each figure's weights on some rows, and their slopes in the fit."""

    X: Array
    groups: Array | None
    slopes: Array
    weights: sparse.csr_array
    # The last sums over these rows. All of a category's contrasts share those of its first level.
    memory: dict[str, Any] | None = None


class Representer(NamedTuple):
    # The ridge that gives the weights.
    ridge: Ridge
    # The prior variances of β and of the intercepts, under which the remaining bias is judged.
    variances: Array
    between: float
    # Whether the changed columns are constant within some category's levels.
    nested: bool
    # The coefficients of those levels, and whether the absorbed groups are among them.
    random: Array
    random_groups: bool


def remembered(
    memory: dict[str, Any] | None,
    name: str,
    slopes: Array,
    weights: sparse.csr_array,
    work: Callable[[], Any],
) -> Any:
    """`work()`, unless it was last done for the same slopes and weights."""
    key, memory = (
        [x.tobytes() for x in (slopes, weights.data, weights.indices, weights.indptr)],
        {} if memory is None else memory,
    )
    if memory.get(name, (None,))[0] != key:
        memory[name] = key, work()
    return memory[name][1]


def folded(coordinates: Array, width: int) -> Array:
    """In at most `width` columns, with each row's length and, nearly, the angles between rows."""
    if coordinates.shape[1] <= width:
        return coordinates
    rng, count = np.random.default_rng(0), coordinates.shape[1]
    found = (
        coordinates @ indicators(np.arange(count) % width, rng.choice([-1.0, 1.0], count), width).T
    )
    lengths = np.linalg.norm(coordinates, axis=1) / (np.linalg.norm(found, axis=1) + 1e-300)
    return found * lengths[:, None]


def sandwich(sample: SmoothSample, terms: Array, expected: Array) -> Array:
    """Coordinates of the error of Σ weight × term, for each column of `terms`.

    `expected` holds the terms' variances under the model. Where few rows or clusters decide the
    sum, their own squares are a poor guide, and those take over.
    """
    counts = sample.weights * sample.units
    shares = counts[:, None] * expected
    model = shares.sum(axis=0) + 1e-300
    if sample.clusters is None:
        own = np.sqrt(counts)[:, None] * terms
    else:
        members = indicators(sample.clusters, np.ones(len(counts)), sample.clusters.max() + 1)
        own, shares = members @ (sample.weights[:, None] * terms), members @ shares
    # Kish's effective number of the rows or clusters, against ten imagined ones.
    sizes = 1.0 if sample.clusters is not None else (sample.units / sample.weights)[:, None]
    effective = 1 / ((shares / model) ** 2 * sizes).sum(axis=0).clip(1e-300)
    found = np.square(own).sum(axis=0)
    if sample.clusters is not None:
        found *= effective / np.maximum(effective - 2, 1.0)
        model = np.maximum(model, found)
    variance = (effective * found + 10 * model) / (effective + 10)
    own = np.where(found > 0, own, np.sqrt(shares))
    return (own * np.sqrt(variance / (np.square(own).sum(axis=0) + 1e-300))).T


def matched_cells(
    axes: tuple, sample: SmoothSample, X: Array, skipped: Sequence[int]
) -> tuple[sparse.csr_array, Array]:
    """Which distinct training row each row of X equals, as indicators, and the place of each
    training row among those. Rows count as equal if they differ in the `skipped` columns alone."""
    kept = [j for j in range(len(axes)) if j not in skipped]
    own, asked = (keys_of(tuple(axes[j] for j in kept), x[:, kept]) for x in (sample.X, X))
    keys, cells = np.unique(own, return_inverse=True)
    found = np.searchsorted(keys, asked).clip(max=len(keys) - 1)
    matches = indicators(np.where(keys[found] == asked, found, -1), np.ones(len(X)), len(keys))
    return sparse.csr_array(matches.T), cells


def undersmoothed(tau: Any) -> Any:
    """A term that predicts the column well must be all but free. Otherwise a small group's own
    rows, which are in its fitted value, would leave a share of it unbalanced."""
    return np.minimum(tau * (1 + settings.UNDERSMOOTHING * tau), np.maximum(tau, _FREE))


class Corrector:
    def __init__(self, part: Part, sample: SmoothSample, residuals: Residuals, n: float) -> None:
        """`n` counts all the rows that were fitted, of which `sample` may hold only some."""
        self.part, self.design, self.sample, self.residuals = part, part.design, sample, residuals
        self.smoother = Smoother(part.design, sample, residuals.precisions)
        self.outcome = self.smoother.ridge(part.tau[0], part.ratio[0])
        self.inflated = settings.PRIOR_INFLATION * part.tau[0] + settings.EFFECT_FLOOR / n
        self._ridges: dict[tuple[int, ...], Representer] = {}

    def components(self, columns: Sequence[int]) -> Array:
        """Those of the penalty whose terms take in any of these columns."""
        touched = np.array([bool({*term.columns} & {*columns}) for term in self.design.terms])
        return touched[self.smoother.prior.terms] if len(touched) else np.zeros(0, dtype=bool)

    def _lines(self, columns: Sequence[int]) -> Array:
        """Those that are these columns' own lines, or levels."""
        return self.components(columns) & (self.smoother.prior.kinds == "line")

    def nesting(self, changed: Sequence[int]) -> tuple[list[int], bool, Array | None]:
        """The categories within whose levels the changed columns are constant, whether they are so
        within the absorbed groups too, and the finest such labels of the rows.

        Those levels cannot be told from the columns' effect, so they count as random.
        """
        axes, sample, smoother, found = self.design.axes, self.sample, self.smoother, {}
        for term in self.design.terms:
            j = term.columns[0]
            if isinstance(term, Main) and isinstance(axes[j], CategoricalAxis) and j not in changed:
                found[j] = axes[j].position(sample.X[:, j]) + 1
        if smoother.groups is not None and not self._absorbs(changed):
            found[-1] = smoother.groups + 1
        own, part = tuple(axes[j] for j in changed), sample.with_columns(changed)
        found = {
            j: labels
            for j, labels in found.items()
            if changed and between_shares(own, part, labels).min() > NESTED
        }
        finest = max(found.values(), key=np.max, default=None)
        return [j for j in found if j >= 0], -1 in found, finest

    def _absorbs(self, columns: Sequence[int]) -> bool:
        """Whether the groups are the levels of one of these columns."""
        grouping, axes = self.design.grouping, self.design.axes
        if grouping is None or len(grouping.columns) > 1:
            return False
        return grouping.columns[0] in columns and isinstance(
            axes[grouping.columns[0]], CategoricalAxis
        )

    def _as_target(self, j: int) -> Array:
        """A column to be predicted from the others. A category's levels get random signs."""
        axis, points = self.design.axes[j], Points(self.design.axes, self.sample.X)
        if isinstance(axis, CategoricalAxis):
            signs = np.random.default_rng(0).permutation(np.arange(axis.n_values + 1) % 2)
            return 1.0 * (
                points.position(j) > 0 if axis.n_values == 2 else signs[points.position(j)]
            )
        return points.position(j)

    def _representer(self, changed: tuple[int, ...]) -> Representer:
        if changed in self._ridges:
            return self._ridges[changed]
        smoother, prior, ratio = self.smoother, self.smoother.prior, self.outcome.ratio
        nested, nested_groups, labels = self.nesting(changed)
        own, random = self.components(changed), self.components(nested)
        tuned = smoother.grouped and not nested_groups and not self._absorbs(changed)
        tau, ratios = np.where(own | (not changed), self.inflated, 0.0), [ratio * (not tuned)]
        for j in changed[:3]:
            start = np.where(own, 1e-12, np.where(random, self.outcome.tau, prior.start()))
            ridge = smoother.ridge(
                start, 0.1 if tuned else 1e-5 if self._absorbs(changed) else ratio
            )
            if labels is not None:
                ridge.n = min(ridge.n, labels.max())
            ridge.fixed = np.append(own | random, not tuned)
            ridge.tune(smoother.target(self._as_target(j)), 8)
            tau = np.maximum(tau, undersmoothed(ridge.tau))
            ratios.append(undersmoothed(ridge.ratio) if tuned else 0.0)
        tau[self._lines(changed)] = _FREE
        kernels = np.array([isinstance(term, Kernel) for term in self.design.terms], dtype=bool)
        random &= ~kernels[prior.terms]
        tau[random] = self.outcome.tau[random]
        ridge = smoother.ridge(tau, _FREE if self._absorbs(changed) else max(*ratios, ratio))
        variances = prior.components.T @ np.where(random, self.outcome.tau, self.inflated)
        between = ratio * smoother.grouped * (1.0 if nested_groups else settings.PRIOR_INFLATION)
        self._ridges[changed] = Representer(
            ridge,
            variances,
            between,
            labels is not None,
            prior.components.T @ random > 0,
            nested_groups and smoother.grouped,
        )
        return self._ridges[changed]

    def _question(self, sides: Sequence[Rows]) -> Target:
        """Each figure's gradient in β and in the intercepts, as the target that it stands for."""
        sums = [
            remembered(
                side.memory, "location", side.slopes, side.weights, partial(self._sums, side)
            )
            for side in sides
        ]
        products, group_sums = (
            sum(parts[1:], parts[0]).T.copy() for parts in zip(*sums, strict=True)
        )
        return Target(products, group_sums, np.zeros(products.shape[1]))

    def _sums(self, side: Rows) -> tuple[Array, Array]:
        (X, groups, slopes, weights, _), n_groups = side, self.smoother.n_groups
        products, used = np.zeros((weights.shape[0], self.design.size)), np.unique(weights.indices)
        for rows in (used[part] for part in blocks(len(used), cells=4096)):
            basis = self.design.basis(X[rows], self.sample.dtype).T
            products += row_sums(weights[:, rows], slopes[rows], np.ascontiguousarray(basis))
        if groups is None:
            return products, np.zeros((len(products), n_groups))
        members = indicators(groups, np.ones(len(groups)), n_groups).T
        return products, sparse.csr_array(row_sums(weights, slopes, members)).toarray()

    def _at_rows(self, ridge: Ridge, target: Target) -> tuple[Array, Array, Array]:
        """The ridge's solution: at the training rows, and as β and intercepts."""
        smoother, (coef, left) = self.smoother, ridge.coefficients(target)
        intercepts = (left.T * ridge.shrinkage).T
        values = (coef.T.astype(smoother.basis.dtype) @ smoother.basis).T.astype(float)
        if smoother.groups is not None:
            values += (intercepts[smoother.groups].T * (smoother.groups >= 0)).T
        return values, coef, intercepts

    def _imbalance(self, question: Target, weights: Array) -> Target:
        found = self.smoother.target(weights)
        return Target(
            question.products - found.products,
            question.group_sums - found.group_sums,
            found.squares,
        )

    def _balanced(
        self, ridge: Ridge, weights: Array, effect: Array, direction: Array, values: Any, tau: float
    ) -> Array:
        """The weights, moved in each figure's `direction` towards giving `effect` its `values`.

        They go as far as makes the mean squared error least, if the effect has the variance τσ².
        """
        sums, fitted = self.smoother.weights, self._at_rows(ridge, self.smoother.target(direction))
        left = direction - fitted[0]
        sizes, short = sums @ (effect * left), values - sums @ (effect * weights)
        cost = (sums @ left**2) * (sums @ effect**2) / (tau * sums @ (effect != 0) + 1e-300)
        return weights + left * short * sizes / (sizes**2 + cost + 1e-300)

    def _line(self, coef: Array, changed: Sequence[int], X: Array) -> Array:
        """The changed columns' main terms alone, which is cheaper than the whole basis."""
        points, design = Points(self.design.axes, X), self.design
        return sum(
            (
                coef[own] @ term.basis(points)
                for term, own in zip(design.terms, design.slices, strict=True)
                if isinstance(term, Main) and term.column in changed
            ),
            np.zeros(len(X)),
        )

    def _weights(self, question: Target, sides: Sequence[Rows], changed: tuple[int, ...]) -> Array:
        """The representer, balanced for two effects that the basis may have no term for: one
        that only a figure's rows have, and one that varies with the column's predicted value."""
        (ridge, _, _, nested, *_), smoother = self._representer(changed), self.smoother
        weights, sums = self._at_rows(ridge, question)[0], smoother.weights
        asked = sparse.csr_array((sides[0].weights != 0) * 1.0)
        matches, cells = matched_cells(self.design.axes, self.sample, sides[0].X, changed)
        members = (asked @ matches).toarray().T[cells]
        members /= np.maximum(members.sum(axis=1, keepdims=True), 1.0)
        if not changed:
            return self._balanced(
                ridge, weights, members, members, question.products[0], settings.GROUP_EFFECT
            )

        def mean(x: Array) -> Array:
            return (sums * x) @ members / (sums @ members + 1e-300)

        # The weights of all figures together are a line in the column, less its predicted value.
        sizes = np.diff(asked.indptr)
        whole = Target(question.products @ sizes, question.group_sums @ sizes, np.zeros(1))
        pooled, coef, _ = self._at_rows(ridge, whole)
        lines, own = (
            coef * (smoother.prior.components.T @ chosen > 0)
            for chosen in (self._lines(changed), self.components(changed))
        )
        line, of_column = (x.astype(smoother.basis.dtype) @ smoother.basis for x in (lines, own))
        effect, direction = (members * (x[:, None] - mean(x)) for x in (line, pooled))
        # Where the column hardly varies within a group, its rows say nothing.
        overall = sums @ (line - sums @ line / self.sample.n) ** 2 / self.sample.n
        direction *= sums @ effect**2 > 0.1 * overall * (sums @ members)
        values = lines @ question.products - mean(line) * question.products[0]
        weights = self._balanced(ridge, weights, effect, direction, values, settings.GROUP_EFFECT)
        if nested or self._absorbs(changed):
            return weights

        predicted, values = of_column - pooled, 0.0
        known, at_asked = (
            matches @ (np.bincount(cells, x) / np.bincount(cells))
            for x in (np.ones(len(cells)), predicted)
        )
        for side in sides:
            heights = np.column_stack([self._line(lines, changed, side.X), np.ones(len(side.X))])
            for factor, x in ((1.0, at_asked), (-mean(predicted), known)):
                totals = side.weights @ (heights * (side.slopes * x)[:, None])
                values = values + factor * (totals[:, 0] - mean(line) * totals[:, 1])
        centred = predicted[:, None] - mean(predicted)
        share = np.cov(predicted, aweights=sums) / (np.cov(of_column, aweights=sums) + 1e-300)
        varying = settings.VARYING_EFFECT * min(float(share), 1.0)
        return self._balanced(
            ridge, weights, effect * centred, direction * centred, values, varying
        )

    @quiet
    def correct(self, sides: Sequence[Rows], more: Array | float = 0.0) -> tuple[Array, Array]:
        """Each figure's correction, and coordinates of the corrected figure's error.

        `more` is added to the working residuals, for what the figures owe to other parameters.
        """
        smoother, residuals, noise = self.smoother, self.residuals, self.part.noise[0]
        same = [(a == b) | (np.isnan(a) & np.isnan(b)) for a, b in [(sides[0].X, sides[-1].X)]]
        changed = tuple(np.flatnonzero(~same[0].all(axis=0)).tolist())
        (_, variances, between, _, random, random_groups), question = (
            self._representer(changed),
            self._question(sides),
        )
        weights = self._weights(question, sides, changed)
        errors = residuals.working[:, None] + more
        shifts = smoother.weights @ (weights * errors)

        # What the correction took out of the residuals is no part of their noise.
        squares = smoother.weights @ weights**2 + 1e-300
        leverages = residuals.leverages[:, None] + smoother.units[:, None] * weights**2 / squares
        errors = (errors - weights * shifts / squares) / np.sqrt(1 - leverages.clip(max=0.9))
        # Random effects are noise, so their fitted values go back into the residuals.
        left = self._imbalance(question, weights)
        shifts -= self.part.coef[0, random] @ left.products[random]
        left.products[random] = 0.0
        if random_groups:
            shifts -= self.part.intercepts[0, :-1] @ left.group_sums
            left.group_sums[:] = 0.0
        # The figure is linear in the working target, with these weights.
        weights = weights + self._at_rows(self.outcome, left)[0]
        left, own = self._imbalance(question, weights), smoother.precisions[:, None] * weights
        expected = own**2 * (
            noise / smoother.precisions[:, None] + np.var(np.atleast_2d(more), axis=0)
        )
        coordinates = [
            sandwich(self.sample, own * errors, expected),
            left.products.T * np.sqrt(noise * variances),
            left.group_sums.T * np.sqrt(noise * between),
        ]
        return shifts, folded(np.hstack(coordinates), _MOST_COORDINATES)


@quiet
def observed_averages(
    axes: tuple, sample: SmoothSample, observed: Callable[[Array], Array], side: Rows, fitted: Array
) -> tuple[Array, Array] | None:
    """The corrections of plain averages over training rows, from a function of y itself.

    `observed` is that function, and `fitted` its fitted mean at the rows that are asked about.
    There are none unless each figure's rows are training rows, and enough of them.
    """
    matches, cells = matched_cells(axes, sample, side.X, ())
    totals, sizes = side.weights @ matches, np.bincount(cells, sample.weights)
    weights = totals.toarray().T[cells] / sizes[cells, None]
    enough = (sample.weights * sample.units) @ weights**2 < 1 / settings.OBSERVED_ROWS
    if not (np.abs(totals.sum(axis=1) - 1) < 1e-9).all() or not enough.all():
        return None
    used = np.ravel(side.weights.sum(axis=0))
    sums, counts = (used * fitted) @ matches, used @ matches
    means = (sums / np.where(counts > 0, counts, 1.0))[cells]
    values = observed(sample.y)
    errors = (values - means)[:, None]
    shifts = sample.weights @ (weights * errors)
    terms = weights * (errors - shifts)
    expected = weights**2 * (means * (1 - means))[:, None] if values.dtype == bool else terms**2
    return shifts, folded(sandwich(sample, terms, expected), _MOST_COORDINATES)
