"""Which terms to add to the additive model, judged from its residuals."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._utils.numerics import Array, blocks
from .axes import Axis, CyclicAxis, NumericAxis, on_grid
from .constraints import direction
from .new_levels import LEAST_LEVELS, largest_category
from .predictor import Predictor
from .ridge import group_evidence
from .sample import MAX_GROUPS, NESTED, SmoothSample, between_shares
from .terms import (
    Detail,
    Grouping,
    Interaction,
    Kernel,
    Main,
    Points,
    SmoothDesign,
    Term,
    matern,
    row_keys,
)

# Among more columns than this, the less important meet the others by their lines alone.
_LEADING = 20
# The candidates for a term's prior variance, over the sampling variance of its first function.
_SIGNALS = np.geomspace(0.3, 1e5, 23)
# The log Bayes factors that a term needs.
_DETAIL_EVIDENCE, _PAIR_EVIDENCE, _GROUP_EVIDENCE = 3.0, 2.0, 8.0


class Candidate(NamedTuple):
    """A term's log Bayes factor, and each function's prior variance over its sampling variance."""

    evidence: float
    signals: Array


def _assess(squares: Array, variances: Array, prior: Array) -> Candidate:
    """From the squared projections of the residuals, as if the functions were orthogonal."""
    information = prior * variances
    signals = _SIGNALS[:, None] * (information / (information.max() or 1.0))
    scores = squares / np.maximum(variances, 1e-300)
    evidence = (signals / (1 + signals)) @ scores / 2 - np.log1p(signals).sum(axis=1) / 2
    return Candidate(float(evidence.max()), signals[evidence.argmax()])


def _is_trend(axis: Axis) -> bool:
    """A trend joins other columns only by its slowest functions, which a forecast can carry on."""
    return isinstance(axis, NumericAxis) and axis.is_time


class Screen:
    """The additive fit, and each row's score in the fitted value."""

    def __init__(self, predictor: Predictor, scores: Array) -> None:
        smoother, ridge = predictor.smoother, predictor.ridge
        self.design, self.precisions = smoother.design, smoother.precisions
        self.sample = sample = smoother.sample
        self.points = Points(self.design.axes, sample.X, sample.dtype)
        scores = scores - self.precisions * sample.mean(scores)
        self.scores = sample.weights * scores / (np.sqrt(sample.mean(scores**2)) or 1.0)
        self.variances = self.scores**2 * sample.units / sample.weights
        self.columns = [term.columns[0] for term in self.design.terms]
        # A row for each main effect, which gives it from the additive basis.
        self.effects = np.zeros((len(self.columns), self.design.size))
        means = smoother.gram.products[0] / smoother.gram.products[0, 0]
        self.covariance = smoother.gram.products / smoother.gram.products[0, 0]
        self.covariance -= np.outer(means, means)
        for row, part in zip(self.effects, self.design.slices, strict=True):
            row[part] = ridge.coef[part]
        edf = np.array([ridge.edf[part].sum() for part in self.design.slices])
        self.noise = predictor.variance
        self.importance = self._variances(self.effects) + self.noise * edf / sample.n
        # Terms that are built on the fitted effects would relearn their noise, were there much.
        self.trusted = (
            edf.sum()
            < min(sample.n, smoother.n_groups if sample.hidden_clusters is not None else np.inf) / 8
        )

    def _variances(self, maps: Array) -> Array:
        return np.einsum("ij,ij->i", maps @ self.covariance, maps).clip(0.0)

    @cached_property
    def _clustering(self) -> tuple[float, Array]:
        """The scores' design effect less 1, and each column's variance share between clusters."""
        sample, axes = self.sample, self.design.axes
        if sample.hidden_clusters is None:
            return 0.0, np.zeros(len(axes))
        effect = (
            np.square(np.bincount(sample.hidden_clusters, self.scores)).sum() / self.variances.sum()
        )
        return max(effect - 1, 0.0), between_shares(axes, sample, sample.hidden_clusters)

    def _design_effect(self, *columns: int) -> float:
        """Of a product of these columns' functions, by Moulton's formula."""
        excess, shares = self._clustering
        return float(1 + excess * shares[list(columns)].prod())

    def _leading(self) -> Array:
        return np.argsort(-self.importance.astype(np.float32), kind="stable")[:_LEADING]

    def details(self, budget: int) -> list[Term]:
        """Bands of higher frequencies, each an octave, up to the last that the residuals show."""
        found = []
        for term in self.design.terms:
            axis = self.design.axes[term.columns[0]]
            if not (isinstance(term, Main) and isinstance(axis, NumericAxis)):
                continue
            table, (step, share) = axis.table, on_grid(self.points.position(term.column))
            scores, variances = (
                np.bincount(step, x * (1 - share), table.shape[1])
                + np.bincount(step + 1, x * share, table.shape[1])
                for x in (self.scores, self.variances * self._design_effect(term.column))
            )
            start, bands, total = term.size, [], 0.0
            while (stop := min(2 * start, axis.size)) > start:
                band = table[start:stop]
                own = _assess((band @ scores) ** 2, band**2 @ variances, np.ones(len(band)))
                bands.append(Detail(term.column, start, stop))
                start, total = stop, total + own.evidence
                if own.evidence > _DETAIL_EVIDENCE:
                    found.append((total / sum(x.stop - x.start for x in bands), bands))
                    bands, total = [], 0.0
        kept: list[Term] = []
        for _, bands in sorted(found, key=lambda pair: -pair[0]):
            if (cost := sum(band.stop - band.start for band in bands)) <= budget:
                kept, budget = [*kept, *bands], budget - cost
        return kept

    def interactions(self, named: Sequence[tuple[int, ...]] | None, budget: int) -> list[Term]:
        """The products that would take the most degrees of freedom, of pairs with evidence."""
        pairs, count = list(self._pairs(named)), len(self.columns)
        least = _PAIR_EVIDENCE + np.log(count * (count - 1) / 2 + 1) / 2
        pairs = [pair for pair in pairs if named is not None or pair[1].evidence > least]
        if not pairs:
            return []
        signals = np.concatenate([candidate.signals for _, candidate in pairs])
        cut = max(0.1, np.sort(signals)[::-1][:budget][-1] * (len(signals) > budget))
        terms: list[Term] = []
        for term, candidate in pairs:
            kept = candidate.signals > cut * (1 + 1e-6)
            if named is not None:
                kept[np.argsort(-candidate.signals, kind="stable")[:9]] = True
            if kept.any():
                index, variances = term.index[:, kept], term.variances[kept]
                sizes = tuple(np.minimum(term.sizes, index.max(axis=1) + 1).tolist())
                means = tuple(map(self._margin_means, term.columns, sizes, term.means))
                index = np.minimum(index, [[len(mean) - 1] for mean in means])
                terms.append(Interaction(term.columns, sizes, means, index, variances))
                for j in term.columns:
                    gain = 2 * max(candidate.evidence, 0.0) * self.noise / self.sample.n
                    self.importance[self.columns.index(j)] += gain
        return terms

    def _margin_means(self, j: int, size: int, means: Array) -> Array:
        missing = getattr(self.design.axes[j], "has_missing", False)
        return np.append(means[: min(size, len(means) - missing)], means[len(means) - missing :])

    def _pairs(
        self, named: Sequence[tuple[int, ...]] | None
    ) -> Iterator[tuple[Interaction, Candidate]]:
        axes, sample = self.design.axes, self.sample
        leading = {self.columns[i] for i in self._leading()}
        columns = self.columns
        if named is not None:
            columns = sorted({j for pair in named for j in pair} & set(columns))
            leading = set(columns)
        most = int(np.clip(1.2 * sample.resolution, 3, 16))
        # A few columns can afford the finer functions that a map needs.
        finest = int(
            min(3.5 * sample.resolution, 24, (48 if named is None else 200) // len(columns or [0]))
        )
        subject = largest_category(self.design)  # Each of its levels may have its own slope.
        sizes, margins, priors, means = {}, {}, {}, {}
        for j in columns:
            numeric = isinstance(axes[j], NumericAxis)
            sizes[j] = min(
                (max(most, finest) if numeric else max(3 * most, 100 * (j == subject)))
                if j in leading
                else 1,
                axes[j].size,
            )
            if (
                cyclic := isinstance(axes[j], CyclicAxis)
            ) and j in leading:  # Two for each frequency.
                sizes[j] = min(2 * most, axes[j].size)
            if _is_trend(axes[j]):
                sizes[j] = min(sizes[j], 3)
            margin = self.points.margin(j, sizes[j])
            means[j] = sample.mean(margin)
            margins[j] = margin - means[j][:, None].astype(margin.dtype)
            order = np.arange(len(margin)) * numeric * (np.arange(len(margin)) < sizes[j])
            priors[j] = 1.0 + order // (1 + cyclic)
        if len(columns) < 2:
            return
        stacked = np.vstack(list(margins.values()))
        projections, variances = np.zeros((2, len(stacked), len(stacked)))
        for rows in blocks(len(sample.y), cells=4096):
            block = stacked[:, rows]
            projections += (block * self.scores[rows].astype(block.dtype)) @ block.T
            block = block**2 * np.sqrt(self.variances[rows]).astype(block.dtype)
            variances += block @ block.T
        stops = np.cumsum([len(margin) for margin in margins.values()])
        parts = {
            j: slice(stop - len(margins[j]), stop) for j, stop in zip(columns, stops, strict=True)
        }
        wanted = None if named is None else {tuple(sorted(pair)) for pair in named}
        for i, j in combinations(columns, 2):
            squares, own = projections[parts[i], parts[j]] ** 2, variances[parts[i], parts[j]]
            own = own * self._design_effect(i, j)
            if wanted is not None and (i, j) not in wanted:
                continue
            if wanted is None and not (squares > 2 * own).any():
                continue
            orders = np.outer(priors[i], priors[j]).ravel()
            options = [orders**-power for power in (2.0, 3.5)]
            if min(priors[i].max(), priors[j].max()) > most:  # Alike in all directions.
                radii = np.add.outer(priors[i] ** 2, priors[j] ** 2).ravel()
                options += [(1 + radii / width**2) ** -3.0 for width in (4.0, 10.0)]
            found = [_assess(squares.ravel(), own.ravel(), prior) for prior in options]
            best = int(np.argmax([np.float32(one.evidence) for one in found]))
            index = np.indices(squares.shape).reshape(2, -1)
            term = Interaction(
                (i, j), (sizes[i], sizes[j]), (means[i], means[j]), index, options[best]
            )
            yield term, found[best]

    def _is_subject(self, j: int) -> bool:
        """Whether a category's levels are better left to a random effect. In the kernel, their
        fitted effects would pass for known, and hide the error of any column that they hold."""
        axes, sample = self.design.axes, self.sample
        if isinstance(axes[j], NumericAxis) or axes[j].n_values < LEAST_LEVELS:
            return False
        thinned = sample.thinned(5000)
        shares = between_shares(axes, thinned, axes[j].position(thinned.X[:, j]) + 1)
        return bool((shares > NESTED).sum() > 1)

    def kernel(self, size: int) -> list[Term]:
        """Distances count each column by its importance, half by its value and half by its
        effect."""
        leading = np.array(
            [
                i
                for i in np.sort(self._leading())
                if not self._is_subject(j := self.columns[i])
                and not _is_trend(self.design.axes[j])
                and not direction(self.design.axes[j])
            ]
        )
        if len(leading) < 2 or not size:
            return []
        shares = self.importance[leading] / (self.importance[leading].sum() or 1.0)
        shares = (shares + 0.05 / len(leading)) ** 0.75
        columns = tuple(self.columns[i] for i in leading)
        effects = self.effects[leading] if self.trusted else None
        return [kernel_on(self.design, self.sample, columns, shares / shares.sum(), size, effects)]

    def grouping(self) -> Grouping | None:
        """A numeric column whose repeated values act as labels, or else the cells of all
        columns."""
        axes, sample = self.design.axes, self.sample
        best: tuple[float, Grouping | None] = (_GROUP_EVIDENCE, None)
        candidates = [
            (j,)
            for j in self.columns
            if type(axes[j]) is NumericAxis
            and (20 if _is_trend(axes[j]) else 100) < axes[j].n_values < 0.9 * len(sample.y)
        ]
        for columns in [*candidates, tuple(self.columns)]:
            if any(direction(axes[j]) for j in columns):
                continue
            keys, groups = np.unique(row_keys(self.points, columns), return_inverse=True)
            if not 2 < len(keys) <= min(MAX_GROUPS, 0.9 * len(sample.y)):
                continue
            sizes = np.bincount(groups, sample.weights * self.precisions)
            gain = group_evidence(np.bincount(groups, self.scores) ** 2, sizes, sample.n)
            if gain > max(best[0], 0.02 * sample.n * (len(columns) == 1)):
                best = (gain, grouping_by(columns, keys))
        return best[1]


def grouping_by(columns: tuple[int, ...], keys: Array) -> Grouping:
    return Grouping(columns, keys, float(np.clip(np.diff(keys).min() / 4, 1e-12, 1e-6)))


def kernel_on(
    design: SmoothDesign,
    sample: SmoothSample,
    columns: tuple[int, ...],
    shares: Array,
    size: int,
    effects: Array | None = None,
) -> Kernel:
    """`design` is additive. A column counts by its value, and as much again by its effect."""
    sample, embedding = sample.thinned(4000), []
    basis = design.basis(sample.X)
    parts = {term.columns[0]: part for term, part in zip(design.terms, design.slices, strict=True)}
    for i, (j, share) in enumerate(zip(columns, shares, strict=True)):
        axis, own = design.axes[j], np.arange(design.size)[parts[j]]
        if isinstance(axis, CyclicAxis):
            own = own[:2]
        elif isinstance(axis, NumericAxis):
            own = np.unique(own[[0, -1 - (axis.size > 1)]] if axis.has_missing else own[:1])
        maps = [np.equal.outer(own[:20], np.arange(design.size)) * 1.0]
        maps += [] if effects is None else [effects[[i]]]
        for one in maps:
            one[:, 0] -= sample.mean(one @ basis)
            variance = sample.mean(np.square(one @ basis)).sum()
            embedding.append(one * np.sqrt(3 * share / len(maps) / (variance + 1e-20)))
    rows = np.sort(
        np.unique(row_keys(Points(design.axes, sample.X), columns), return_index=True)[1]
    )
    size, matrix = min(size, len(rows)), np.vstack(embedding)
    centres = matrix @ basis[:, rows[((np.arange(size) + 0.5) * len(rows) / size).astype(np.intp)]]
    triangle = lapack.dpotrf(matern(centres, centres) + 1e-4 * np.eye(size), lower=1)[0]
    return Kernel(columns, shares, matrix, centres, lapack.dtrtri(triangle, lower=1)[0])
