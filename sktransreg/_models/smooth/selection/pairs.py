"""Which pairs of columns interact, and through which products of their functions.

Each column offers its first few functions, its margin. A pair's products of those are weighed as in
screen.py, under a few shapes of prior. With i and j the orders of a product's two factors, these
are

    (ij)⁻²  and  (ij)^(-3.5)        smooth in each column
    (1 + (i² + j²)/w²)⁻³            alike in all directions, as a map is

The products with the greatest signal are kept, over all pairs with enough evidence.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array, blocks
from .. import settings
from ..terms.axes import CategoricalAxis, CyclicAxis
from ..terms.joint import Interaction
from ..terms.term import Term
from .screen import Evidence, Screen, weigh_evidence

# The powers and the widths w of those priors.
_POWERS = (2.0, 3.5)
_MAP_WIDTHS, _MAP_POWER = (4.0, 10.0), 3.0
# A margin has so many functions for each unit of the sample's resolution, within these limits.
_FUNCTIONS_PER_RESOLUTION, _FUNCTION_LIMITS = 1.2, (3, 16)
# A few columns can afford the finer functions that a map needs: so many for each unit of
# resolution, at most so many for one column, and so many for all columns, or for all named ones.
_FINE_PER_RESOLUTION, _MOST_FINE = 3.5, 24
_FINE_IN_ALL, _FINE_IN_ALL_NAMED = 48, 200
# A category has this many times a number's functions. The largest may have a slope for each level.
_LEVELS_PER_FUNCTION = 3
# A trend joins other columns only by its slowest functions, which a forecast can carry on.
_TREND_FUNCTIONS = 3
# A product is kept only if its signal is at least this share of its noise. A named pair keeps so
# many products whatever their signal.
_LEAST_SIGNAL = 0.1
_NAMED_PRODUCTS = 9
_BLOCK_ROWS = 4096

Pairs = Sequence[tuple[int, ...]]


class _Margin(NamedTuple):
    column: int
    # The number of the axis's functions. An indicator of missing values may follow them.
    size: int
    means: Array
    # The centred functions at the rows, and each one's order, from 1.
    values: Array
    orders: Array


class _Candidate(NamedTuple):
    """A pair with all the products of its margins."""

    term: Interaction
    evidence: Evidence


def _usual_size(screen: Screen) -> int:
    return int(np.clip(_FUNCTIONS_PER_RESOLUTION * screen.sample.resolution, *_FUNCTION_LIMITS))


def _margin_size(screen: Screen, j: int, fine_size: int) -> int:
    """The number of functions that a leading column offers."""
    axis = screen.design.axes[j]
    usual = _usual_size(screen)
    if isinstance(axis, CategoricalAxis):
        is_largest = j == screen.design.largest_category()
        return max(_LEVELS_PER_FUNCTION * usual, settings.DENSE_LEVELS * is_largest)
    if isinstance(axis, CyclicAxis):
        return 2 * usual  # Two for each frequency.
    return _TREND_FUNCTIONS if axis.is_time else max(usual, fine_size)


def _margin(screen: Screen, j: int, size: int) -> _Margin:
    axis = screen.design.axes[j]
    size = min(size, axis.size)
    functions = screen.points.margin(j, size)
    means = screen.sample.mean(functions)
    orders = np.ones(len(functions))
    if not isinstance(axis, CategoricalAxis):
        orders[:size] += np.arange(size) // (2 if isinstance(axis, CyclicAxis) else 1)
    return _Margin(j, size, means, functions - means[:, None].astype(functions.dtype), orders)


def _margins(screen: Screen, named: Pairs | None) -> list[_Margin]:
    """The less important columns meet the others by their first function alone."""
    if named is None:
        columns = screen.columns
        leading = screen.leading_columns()
        in_all = _FINE_IN_ALL
    else:
        columns = leading = [j for j in screen.columns if any(j in pair for pair in named)]
        in_all = _FINE_IN_ALL_NAMED
    affordable = in_all // max(len(columns), 1)
    fine_size = int(min(_FINE_PER_RESOLUTION * screen.sample.resolution, _MOST_FINE, affordable))
    return [
        _margin(screen, j, _margin_size(screen, j, fine_size) if j in leading else 1)
        for j in columns
    ]


def _projections(screen: Screen, functions: Array) -> tuple[Array, Array]:
    """pₖ and vₖ for the product of every two of the functions."""
    projections, variances = np.zeros((2, len(functions), len(functions)))
    for rows in blocks(len(screen.scores), cells=_BLOCK_ROWS):
        block = functions[:, rows]
        projections += (block * screen.scores[rows].astype(block.dtype)) @ block.T
        squares = block**2 * np.sqrt(screen.variances[rows]).astype(block.dtype)
        variances += squares @ squares.T
    return projections, variances


def _candidate(
    first: _Margin, second: _Margin, squares: Array, variances: Array, usual_size: int
) -> _Candidate:
    """The pair under the prior that has the most evidence."""
    orders = np.outer(first.orders, second.orders).ravel()
    priors = [orders**-power for power in _POWERS]
    if min(first.orders.max(), second.orders.max()) > usual_size:
        squared_radii = np.add.outer(first.orders**2, second.orders**2).ravel()
        priors += [(1 + squared_radii / width**2) ** -_MAP_POWER for width in _MAP_WIDTHS]
    evidence = [weigh_evidence(squares.ravel(), variances.ravel(), prior) for prior in priors]
    best = int(np.argmax([np.float32(x.log_bayes_factor) for x in evidence]))
    term = Interaction(
        columns=(first.column, second.column),
        sizes=(first.size, second.size),
        means=(first.means, second.means),
        index=np.indices(squares.shape).reshape(2, -1),
        variances=priors[best],
    )
    return _Candidate(term, evidence[best])


def _candidates(screen: Screen, named: Pairs | None) -> Iterator[_Candidate]:
    """The named pairs, or else all in which some product stands out at all."""
    margins = _margins(screen, named)
    if len(margins) < 2:
        return
    projections, all_variances = _projections(screen, np.vstack([x.values for x in margins]))
    stops = np.cumsum([len(x.values) for x in margins])
    places = [slice(stop - len(x.values), stop) for x, stop in zip(margins, stops, strict=True)]
    wanted = {frozenset(pair) for pair in named or ()}
    for (first, rows), (second, columns) in combinations(zip(margins, places, strict=True), 2):
        squares = projections[rows, columns] ** 2
        variances = all_variances[rows, columns] * screen.design_effect(first.column, second.column)
        stands_out = named is None and (squares > 2 * variances).any()
        if stands_out or frozenset((first.column, second.column)) in wanted:
            yield _candidate(first, second, squares, variances, _usual_size(screen))


def _with_products(term: Interaction, kept: Array, screen: Screen) -> Interaction:
    """The pair with some of its products, and only the functions that those need."""
    index = term.index[:, kept]
    sizes = np.minimum(term.sizes, index.max(axis=1) + 1).tolist()
    means = []
    for j, size, all_means in zip(term.columns, sizes, term.means, strict=True):
        n_functions = len(all_means) - screen.design.axes[j].has_missing
        means.append(np.append(all_means[: min(size, n_functions)], all_means[n_functions:]))
    # An indicator of missing values is now next to the last function that is left.
    index = np.minimum(index, [[len(x) - 1] for x in means])
    return Interaction(term.columns, tuple(sizes), tuple(means), index, term.variances[kept])


def choose_pairs(screen: Screen, named: Pairs | None, budget: int) -> list[Term]:
    """At most about `budget` products. Their columns' importance in the screen rises."""
    candidates = list(_candidates(screen, named))
    if named is None:
        n_pairs = len(screen.columns) * (len(screen.columns) - 1) / 2
        needed = settings.PAIR_EVIDENCE + np.log(n_pairs + 1) / 2
        candidates = [x for x in candidates if x.evidence.log_bayes_factor > needed]
    if not candidates:
        return []
    signals = np.sort(np.concatenate([x.evidence.signals for x in candidates]))[::-1]
    least_signal = max(_LEAST_SIGNAL, signals[budget - 1] if len(signals) > budget else 0.0)
    terms: list[Term] = []
    for term, evidence in candidates:
        kept = evidence.signals > least_signal * (1 + 1e-6)
        if named is not None:
            kept[np.argsort(-evidence.signals, kind="stable")[:_NAMED_PRODUCTS]] = True
        if kept.any():
            terms.append(_with_products(term, kept, screen))
            chi_square = 2 * max(evidence.log_bayes_factor, 0.0)
            for j in term.columns:
                screen.importance[j] += chi_square * screen.residual_variance / screen.sample.n
    return terms
