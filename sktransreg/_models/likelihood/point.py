"""The general model's log-likelihood of a sample, with its gradient and Hessian."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..._data.sample import Sample
from ..._utils.jets import Jet, by_differences
from ..._utils.newton import positive_inverse
from ..._utils.numerics import Array, blocks, quiet
from ..model import Model
from .law import MEDIAN
from .rows import RowLikelihood


def row_terms(surface: RowLikelihood, piece: Sample) -> Jet:
    """The log-likelihood of each row in one of a sample's `pieces`."""
    if piece.bounds is None:
        return surface.log_density(piece.y)
    return surface.log_probability(piece.bounds)


class GeneralPoint:
    """Derivatives are taken up to `order`. `value` is -inf where a y is impossible."""

    @quiet
    def __init__(self, model: Model, parameters: Array, sample: Sample, order: int = 2) -> None:
        self.model, self.parameters, self.sample = model, parameters, sample
        self.value, self.gradient = 0.0, np.zeros(model.size)
        # The negative Hessian.
        self.observed = np.zeros((model.size * (order > 1),) * 2)
        # The least and the greatest of the rows' `end_distance`.
        self.end_distance = (np.inf, 0.0)
        for piece in self._pieces():
            surface = RowLikelihood(model, parameters, piece.rows, order)
            least, most = surface.end_distance.min(), surface.end_distance.max()
            self.end_distance = (min(self.end_distance[0], least), max(self.end_distance[1], most))
            if (piece.bounds is None and not least > 0) or not np.isfinite(
                surface.log_sd.value
            ).all():
                self.value = -np.inf
                break
            self._add(surface, row_terms(surface, piece), piece.weights)
        if not np.isfinite(self.value + self.gradient.sum() + self.observed.sum()):
            self.value, self.gradient = -np.inf, np.zeros(model.size)

    def _pieces(self) -> Iterator[Sample]:
        """A jet holds an array for each pair of a callable variance's γ, so those take few rows."""
        pairs = self.model.n_gamma**2 if self.model.variance_function else 0
        for _, piece in self.sample.pieces:
            parts = list(blocks(len(piece.y), pairs, cells=1 << 22))
            yield from (piece[part] for part in parts) if parts[1:] else [piece]

    def _add(self, surface: RowLikelihood, terms: Jet, weights: Array) -> None:
        self.value += float(terms.value @ weights)
        links = {variable: surface.link(variable) for variable in terms.first}
        for variable, (positions, columns) in links.items():
            self.gradient[positions] += (terms.first[variable] * weights) @ columns
        for (a, b), bend in terms.second.items():
            (rows, left), (columns, right) = links[a], links[b]
            if left.shape[1] > right.shape[1]:  # The narrower one takes the weights.
                rows, left, columns, right = columns, right, rows, left
            block = (left.T * (bend * weights)) @ right
            self.observed[rows[:, None], columns] -= block
            if a != b:
                self.observed[columns[:, None], rows] -= block.T
        if self.model.mean_function is not None and surface.order > 1:
            pull, steps = terms.first[MEDIAN] * weights, surface.steps(slice(0, self.model.n_coef))
            curved = by_differences(
                lambda m: pull @ (surface.median(surface.moved(m)) - surface.f),
                steps,
                2,
                np.zeros(()),
            )
            for (i, j), bend in curved.second.items():
                self.observed[i, j] = self.observed[j, i] = self.observed[i, j] - bend

    def curvature(self, near: bool) -> Array:
        """Far from the top, the outer product stands in for a Hessian of the wrong sign."""
        moves = np.flatnonzero(self.observed.diagonal())
        usable = near or positive_inverse(self.observed[moves][:, moves])[1]
        return self.observed if usable else self.outer_product

    @quiet
    def scores(self) -> Array:
        """Each row's gradient."""
        result = np.zeros((len(self.sample.y), self.model.size))
        for index, piece in self.sample.pieces:
            surface = RowLikelihood(self.model, self.parameters, piece.rows, 1)
            result[index] += np.sign(piece.weights[0]) * surface.gradients(
                row_terms(surface, piece)
            )
        return result

    @cached_property
    def outer_product(self) -> Array:
        scores = self.scores()
        return (scores.T * self.sample.weights) @ scores


@quiet
def log_likelihoods(model: Model, parameters: Array, sample: Sample) -> Array:
    """Of each row of any sample. It is -inf for a y that the model rules out."""
    result = np.empty(len(sample.y))
    for index, piece in sample.pieces:
        surface = RowLikelihood(model, parameters, piece.rows)
        (low, high), values = surface.support().T, row_terms(surface, piece).value
        possible = (piece.y > low) & (piece.y < high) & ~np.isnan(values)
        result[index] = np.where(possible, values, -np.inf)
    return result
