"""The general model's log-likelihood of a sample, with its gradient and Hessian."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._utils.jets import Jet, Moves, by_differences
from ..._utils.newton import positive_inverse
from ..._utils.numerics import Array, blocks, quiet
from ..model import Model
from .law import MEDIAN
from .rows import RowLikelihood


class EndDistance(NamedTuple):
    """The range over the rows of `Law.end_distance`."""

    least: float
    greatest: float


def row_terms(surface: RowLikelihood, piece: Sample) -> Jet:
    """The log-likelihood of each row in one of a sample's `pieces`."""
    if piece.bounds is None:
        return surface.log_density(piece.y)
    return surface.log_probability(piece.bounds)


class GeneralPoint:
    """The log-likelihood `value` at one parameter vector, with derivatives up to `order`.

    `value` is -inf where some y is impossible.
    """

    @quiet
    def __init__(self, model: Model, parameters: Array, sample: Sample, order: int = 2) -> None:
        self.model, self.parameters, self.sample = model, parameters, sample
        self.value = 0.0
        self.gradient = np.zeros(model.size)
        # The observed information, or negative Hessian.
        size = model.size if order > 1 else 0
        self.observed = np.zeros((size, size))
        self.end_distance = EndDistance(np.inf, 0.0)
        for piece in self._pieces():
            surface = RowLikelihood(model, parameters, piece.rows, order)
            least = surface.end_distance.min()
            greatest = surface.end_distance.max()
            self.end_distance = EndDistance(
                min(self.end_distance.least, least), max(self.end_distance.greatest, greatest)
            )
            impossible = piece.bounds is None and not least > 0
            if impossible or not np.isfinite(surface.log_sd.value).all():
                self.value = -np.inf
                break
            self._add(surface, row_terms(surface, piece), piece.weights)
        if not np.isfinite(self.value + self.gradient.sum() + self.observed.sum()):
            self.value = -np.inf
            self.gradient = np.zeros(model.size)

    def _pieces(self) -> Iterator[Sample]:
        """The sample's pieces, cut smaller if a jet must hold an array for each pair of γ."""
        pairs = self.model.n_gamma**2 if self.model.variance_function else 0
        for _, piece in self.sample.pieces:
            parts = list(blocks(len(piece.y), pairs, cells=1 << 22))
            if len(parts) > 1:
                yield from (piece[part] for part in parts)
            else:
                yield piece

    def _add(self, surface: RowLikelihood, terms: Jet, weights: Array) -> None:
        """Add the rows' terms, with the chain rule from the jet's variables to the parameters."""
        self.value += float(terms.value @ weights)
        links = {variable: surface.link(variable) for variable in terms.first}
        for variable, link in links.items():
            self.gradient[link.positions] += (terms.first[variable] * weights) @ link.slopes
        for (a, b), derivative in terms.second.items():
            # It is cheaper to multiply the weights into the narrower matrix.
            narrow, wide = links[a], links[b]
            if narrow.slopes.shape[1] > wide.slopes.shape[1]:
                narrow, wide = wide, narrow
            hessian = (narrow.slopes.T * (derivative * weights)) @ wide.slopes
            self.observed[narrow.positions[:, None], wide.positions] -= hessian
            if a != b:
                self.observed[wide.positions[:, None], narrow.positions] -= hessian.T
        if self.model.mean_function is not None and surface.order > 1:
            self._add_mean_curvature(surface, terms.first[MEDIAN] * weights)

    def _add_mean_curvature(self, surface: RowLikelihood, median_scores: Array) -> None:
        """A non-linear median f adds  Σ w (∂ℓ/∂f) ∂²f/∂β∂β'  to the Hessian."""

        def total_change(moves: Moves) -> Array:
            return median_scores @ (surface.median(surface.moved(moves)) - surface.f)

        steps = surface.steps(slice(0, self.model.n_coef))
        jet = by_differences(total_change, steps, order=2, value=np.zeros(()))
        for (i, j), derivative in jet.second.items():
            self.observed[i, j] = self.observed[j, i] = self.observed[i, j] - derivative

    def curvature(self, near: bool) -> Array:
        """Far from the top, the outer product stands in for a Hessian of the wrong sign."""
        if near:
            return self.observed
        free = np.flatnonzero(self.observed.diagonal())
        _, usable = positive_inverse(self.observed[free][:, free])
        return self.observed if usable else self.outer_product

    @quiet
    def scores(self) -> Array:
        """The gradient of each row's log-likelihood, of shape (n_rows, n_parameters)."""
        result = np.zeros((len(self.sample.y), self.model.size))
        for index, piece in self.sample.pieces:
            surface = RowLikelihood(self.model, self.parameters, piece.rows, 1)
            sign = np.sign(piece.weights[0])  # Negative for the piece of late entry.
            result[index] += sign * surface.gradients(row_terms(surface, piece))
        return result

    @cached_property
    def outer_product(self) -> Array:
        scores = self.scores()
        return (scores.T * self.sample.weights) @ scores


@quiet
def log_likelihoods(model: Model, parameters: Array, sample: Sample) -> Array:
    """The log-likelihood of each row of any sample. It is -inf for a y that is ruled out."""
    result = np.empty(len(sample.y))
    for index, piece in sample.pieces:
        surface = RowLikelihood(model, parameters, piece.rows)
        low, high = surface.support().T
        values = row_terms(surface, piece).value
        possible = (piece.y > low) & (piece.y < high) & ~np.isnan(values)
        result[index] = np.where(possible, values, -np.inf)
    return result
