"""The space in which the kernel measures distances (see terms/joint.py), and its centres.

Each column adds a share of the mean squared distance that grows with its importance. Half of that
comes from the column's value, and half from its fitted main effect.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from ...._utils.numerics import Array
from .. import settings
from ..data.nesting import between_shares
from ..data.sample import SmoothSample, evenly_spaced, numbered
from ..solver.normal_equations import Gram, Target
from ..solver.ridge import Prior, Ridge
from ..terms.axes import Axis, CategoricalAxis, CyclicAxis
from ..terms.design import SmoothDesign
from ..terms.joint import Kernel, matern
from ..terms.one_column import Main
from ..terms.term import Points, Term
from .screen import Screen

# Importances are evened out: this share is spread over all columns, and then they take this power.
_EVEN_SHARE, _IMPORTANCE_POWER = 0.05, 0.75
# The rows' mean squared distance from their centroid. It sets the kernel's bandwidth.
_TOTAL_VARIANCE = 3
# A category's value is the dummies of at most so many of its commonest levels.
_MOST_DUMMIES = 20
# Fitted effects are used only with this many independent units for each of their degrees of
# freedom. With fewer, the kernel would learn their noise again.
_UNITS_PER_EDF = 8
# Added to the diagonal of the centres' correlations, so that close centres can be whitened.
_NUGGET = 1e-4
# So many rows are enough to scale the columns and pick the centres, and to see a column nested.
_MOST_ROWS, _NESTING_ROWS = 4000, 5000


def _is_subject(screen: Screen, j: int) -> bool:
    """Whether some other column is constant within this category's levels.

    In the kernel, such levels' fitted effects would pass for known, and hide that column's error.
    """
    if not screen.design.is_sample_of_levels(j):
        return False
    axes = screen.design.axes
    sample = screen.sample.thinned(_NESTING_ROWS)
    shares = between_shares(axes, sample, numbered(axes[j].position(sample.X[:, j])))
    return bool((shares > settings.NESTED).sum() > 1)


def choose_kernel(screen: Screen, n_centres: int) -> list[Term]:
    """A kernel in the leading columns, without any that a forecast or a constraint must control."""
    axes, sample = screen.design.axes, screen.sample
    columns = tuple(
        j
        for j in screen.leading_columns()
        if not (axes[j].is_time or axes[j].direction or _is_subject(screen, j))
    )
    if len(columns) < 2 or not n_centres:
        return []
    importance = np.array([screen.importance[j] for j in columns])
    shares = importance / (importance.sum() or 1.0) + _EVEN_SHARE / len(columns)
    shares **= _IMPORTANCE_POWER
    n_units = sample.n if sample.hidden_clusters is None else min(sample.n, sample.n_clusters or 0)
    effects = screen.effects if _UNITS_PER_EDF * screen.edf < n_units else None
    kernel = kernel_on(screen.design, sample, columns, shares / shares.sum(), n_centres, effects)
    return [replace(kernel, projection=_on_main_effects(kernel, screen))]


def _on_main_effects(kernel: Kernel, screen: Screen) -> Array:
    """P of terms/joint.py: each centre's correlations, regressed on the main effects of the
    kernel's columns with the penalties of the additive fit.

    A fitted main effect is one direction of the kernel's space. Without P, the kernel would take
    the whole effect over at the price of one degree of freedom, and leave the column's term at 0.
    """
    design = screen.design
    sample = screen.sample.thinned(_MOST_ROWS)
    mains = [
        i
        for i, term in enumerate(design.terms)
        if isinstance(term, Main) and term.column in kernel.columns
    ]
    functions = np.r_[0, *(design.slices[i] for i in mains)]
    additive_basis = design.basis(sample.X)[: kernel.embedding.shape[1]]
    correlations = matern(kernel.centres, kernel.embedding @ additive_basis)

    basis = additive_basis[functions]
    gram = Gram.of(basis, sample.weights, None, 0)
    prior = Prior.of([design.penalties[i] for i in mains], gram)
    ridge = Ridge(gram, prior, sample.n, np.concatenate([screen.taus[i] for i in mains]))
    coef, _ = ridge.coefficients(Target.of(basis, correlations.T, sample.weights, None, 0))
    projection = np.zeros((len(correlations), len(additive_basis)))
    projection[:, functions] = coef.T
    return projection


def _value_functions(axis: Axis, functions: Array) -> Array:
    """Those of a main effect's functions that stand for the column's value."""
    if isinstance(axis, CategoricalAxis):
        return functions[:_MOST_DUMMIES]
    if isinstance(axis, CyclicAxis):
        return functions[:2]
    if not axis.has_missing:
        return functions[:1]
    indicator = functions[-2 if axis.size > 1 else -1]
    return np.unique([functions[0], indicator])


def kernel_on(
    design: SmoothDesign,
    sample: SmoothSample,
    columns: tuple[int, ...],
    shares: Array,
    n_centres: int,
    effects: dict[int, Array] | None = None,
) -> Kernel:
    """The centres are training rows, at even steps through the order of y."""
    sample = sample.thinned(_MOST_ROWS)
    mains = {x.column: place for x, place in design.placed_terms() if isinstance(x, Main)}
    size = max(place.stop for place in mains.values())
    basis = design.basis(sample.X)[:size]
    embedding = []
    for j, share in zip(columns, shares, strict=True):
        functions = _value_functions(design.axes[j], np.arange(size)[mains[j]])
        maps = [1.0 * np.equal.outer(functions, np.arange(size))]
        if effects is not None:
            maps.append(effects[j][None, :size].copy())
        for linear_map in maps:
            linear_map[:, 0] -= sample.mean(linear_map @ basis)
            variance = sample.mean(np.square(linear_map @ basis)).sum()
            wanted_variance = _TOTAL_VARIANCE * share / len(maps)
            embedding.append(linear_map * np.sqrt(wanted_variance / (variance + 1e-20)))

    keys = Points(design.axes, sample.X).keys(columns)
    distinct_rows = np.sort(np.unique(keys, return_index=True)[1])
    n_centres = min(n_centres, len(distinct_rows))
    matrix = np.vstack(embedding)
    centres = matrix @ basis[:, distinct_rows[evenly_spaced(n_centres, len(distinct_rows))]]
    triangle = lapack.dpotrf(matern(centres, centres) + _NUGGET * np.eye(n_centres), lower=1)[0]
    return Kernel(columns, shares, matrix, centres, lapack.dtrtri(triangle, lower=1)[0])
