"""The general model's likelihood at many values of λ at once, and its maximum at each.

A small sample's time goes on calls, not on arithmetic, so a whole grid costs little more than one
point. A member of the stack is one λ with its own vector φ of the coefficients, γ and log σ.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Rows, Sample
from ..._utils.jets import Jet
from ..._utils.numerics import Array, blocks, quiet
from ..likelihood.law import MEDIAN, RIDGE, SPREAD, Law
from ..model import Model

# A built-in γ may not shrink any row's log-variance by more than this, where there is no maximum.
COLLAPSE = 30.0


def can_stack(model: Model) -> bool:
    """Whether the median and the log scale are linear in the parameters."""
    own = model.mean_function or model.variance_function
    return not own and model.features.variance_kind != "power-of-mean"


def gamma_limits(sample: Sample) -> Array:
    """Under truncation one row with no variance is enough, since the others take an infinite σ."""
    columns = sample.rows.variance_columns
    return COLLAPSE * np.array([[-1], [1]]) / np.maximum([columns.max(0), -columns.min(0)], 1e-9)


class Points(NamedTuple):
    """An entry for each member."""

    # The position of its λ in the stack.
    slot: Array
    phi: Array
    value: Array
    gradient: Array
    information: Array
    # The least and the greatest of its rows' `end_distance`.
    distances: Array

    def take(self, members: Any) -> "Points":
        return Points(*(x[members] for x in self))

    def put(self, members: Any, other: "Points") -> None:
        for own, new in zip(self, other, strict=True):
            own[members] = new


def joined(*points: Points) -> Points:
    return Points(*map(np.concatenate, zip(*points, strict=True)))


def scale_columns(rows: Rows) -> Array:
    """The slopes of the log standard deviation in γ and log σ."""
    return np.column_stack([rows.variance_columns / 2, np.ones(len(rows))])


@quiet
def positive_inverses(matrices: Array) -> Array:
    """As `positive_inverse`, for a stack of matrices."""
    scale = np.sqrt(np.abs(np.einsum("ijj->ij", matrices))) + 1e-150
    values, vectors = np.linalg.eigh((matrices / scale[:, None] / scale[..., None]).clip(-1e9, 1e9))
    vectors /= scale[..., None]
    return vectors / np.maximum(np.abs(values), 1e-12)[:, None] @ vectors.transpose(0, 2, 1)


class Stack:
    """`template` gives the shapes and the family's other parameters, which are held."""

    @quiet
    def __init__(self, model: Model, sample: Sample, template: Array, lambdas: Array) -> None:
        self.model, self.sample, self.template, self.lambdas = model, sample, template, lambdas
        self.family, self.errors = model.transformation(template)[0], model.errors_at(template)
        self.errors = type(self.errors)(self.errors.distribution(), np.empty(0), 0)
        self.positions = np.r_[: model.n_coef, model.gamma_part, model.sigma_at]
        self.jacobians, self.pieces = np.zeros(len(lambdas)), []
        heights: list[Any]
        for _, piece in sample.pieces:
            if piece.bounds is None:
                h, log_slopes = self.family.table(piece.y, lambdas)
                heights, self.jacobians = [h], self.jacobians + log_slopes @ piece.weights
            else:
                heights = [self.forward(y) if np.isfinite(y[0]) else None for y in piece.bounds.T]
            self.pieces.append((piece, heights, self.ends(piece.rows), scale_columns(piece.rows)))

    def forward(self, y: Array) -> Array:
        """h, a row for each λ."""
        return self.family.table(y, self.lambdas)[0]

    def ends(self, rows: Rows) -> Array:
        """The transformed support, by end, λ and row. One row may stand for all."""
        if not self.model.truncated:
            return np.multiply.outer([-np.inf, np.inf], np.ones((len(self.lambdas), 1)))
        return np.array([self.forward(y) for y in rows.range_within(self.family.domain).T])

    def law(self, f: Array, log_sd: Array, ends: Array, order: int = 0) -> Law:
        """With the entries of `f` in one line."""
        support = np.broadcast_to(ends, (2, *f.shape)).reshape(2, -1)
        return Law(self.errors, f.ravel(), Jet.variable(log_sd.ravel(), SPREAD, order), support)

    def parameters(self, points: Points) -> Array:
        """The model's whole vector for each member."""
        result = np.tile(self.template, (len(points.slot), 1))
        result[:, self.positions] = points.phi
        result[:, self.model.theta_at] = self.family.to_theta(self.lambdas[points.slot])
        return result

    @quiet
    def at(self, index: Array, phi: Array, order: int = 2) -> Points:
        """The likelihood of members whose λ is `lambdas[index]`. It is -inf where it is
        undefined."""
        count, size = len(index), phi.shape[1] * (order > 0)
        zeros = np.zeros((count, size)), np.zeros((count, size, size))
        found = Points(
            index, phi, self.jacobians[index], *zeros, np.tile([np.inf, 0.0], (count, 1))
        )
        for own in self.pieces:
            for part in blocks(count, len(own[0].y), cells=1 << 13):
                self._add(found.take(part), *own, order)
        bad = ~np.isfinite(found.value + found.gradient.sum(1) + found.information.sum((1, 2)))
        found.value[bad], found.gradient[bad], found.information[bad] = -np.inf, 0.0, np.eye(size)
        return found

    def _add(
        self,
        totals: Points,
        piece: Sample,
        heights: list[Any],
        ends: Array,
        scales: Array,
        order: int,
    ) -> None:
        k, basis, weights = self.model.n_coef, piece.rows.basis, piece.weights
        f, log_sd = totals.phi[:, :k] @ basis.T, totals.phi[:, k:] @ scales.T
        if piece.rows.offset is not None:
            log_sd += piece.rows.offset / 2
        law = self.law(f, log_sd, ends[:, totals.slot], order)
        h: list[Any] = [x if x is None else Jet(x[totals.slot].ravel(), order) for x in heights]
        terms = law.log_density_of(*h) if piece.bounds is None else law.log_probability_of(*h)
        totals.value[:] += terms.value.reshape(f.shape) @ weights
        distances, (least, most) = law.end_distance.reshape(f.shape), totals.distances.T
        least[:], most[:] = np.minimum(least, distances.min(1)), np.maximum(most, distances.max(1))
        links = {MEDIAN: (slice(k), basis), SPREAD: (slice(k, None), scales)}
        for a, slope in terms.first.items():
            totals.gradient[:, links[a][0]] += (slope.reshape(f.shape) * weights) @ links[a][1]
        for (a, b), bend in terms.second.items():
            (rows, left), (columns, right) = links[a], links[b]
            block = (left.T * (bend.reshape(f.shape) * weights)[:, None]) @ right
            totals.information[:, rows, columns] -= block
            if a != b:
                totals.information[:, columns, rows] -= block.transpose(0, 2, 1)

    # The search

    def _steps(self, points: Points, hold_scale: bool) -> tuple[Array, Array]:
        """Newton's steps, and whether each is in Olsen's (1978) coordinates β/σ and 1/σ.

        In those an uncut likelihood is concave. Where every row is cut hard, σ hardly matters and
        the coordinates are β and 1/σ, in which σ = ∞ is an ordinary peak.
        """
        k, gradient, matrices = self.model.n_coef, points.gradient, points.information.copy()
        olsen = points.distances[:, 1] > 1.0
        if hold_scale:
            inverses, steps = positive_inverses(matrices[:, :-1, :-1]), np.zeros(gradient.shape)
            steps[:, :-1] = (inverses @ gradient[:, :-1, None])[..., 0]
            return steps, olsen
        matrices[:, :k, -1] -= gradient[:, :k] * olsen[:, None]
        matrices[:, -1, :k] = matrices[:, :k, -1]
        matrices[:, -1, -1] -= gradient[:, -1]
        return (positive_inverses(matrices) @ gradient[..., None])[..., 0], olsen

    def _moved(self, phi: Array, steps: Array, olsen: Array) -> Array:
        """The change of φ that a step makes. σ grows at most tenfold, or thirtyfold if cut hard."""
        steps = steps / np.where(olsen, np.maximum(steps[:, -1] / 0.9, 1.0), 1.0)[:, None]
        ratio = 1 - np.minimum(steps[:, -1], 0.97)
        steps[:, : self.model.n_coef] /= np.where(olsen, ratio, 1.0)[:, None]
        steps[:, -1] = -np.log(ratio)
        if self.model.n_gamma:
            gammas = slice(self.model.n_coef, -1)
            steps[:, gammas] = (
                np.clip((phi + steps)[:, gammas], *gamma_limits(self.sample)) - phi[:, gammas]
            )
        return steps

    def room(self, index: Array, phi: Array, change: Array) -> Array:
        """The multiple of each change at which a median first reaches an end that it may not
        pass."""
        k, result = self.model.n_coef, np.full(len(index), np.inf)
        for piece, heights, ends, _ in self.pieces:
            closed = [
                side
                for side in (0, -1)
                if heights[side] is not None and np.isfinite(ends[side]).any()
            ]
            if closed and piece.weights[0] > 0:
                f, move = phi[:, :k] @ piece.rows.basis.T, change[:, :k] @ piece.rows.basis.T
                for side in closed:
                    shares = (ends[side][index] - f) / move
                    result = np.minimum(
                        result, shares.min(axis=1, where=shares > 0, initial=np.inf)
                    )
        return result

    @quiet
    def climb(
        self,
        points: Points,
        tol: float,
        max_iter: int,
        margin: float = np.inf,
        hold_scale: bool = False,
        best_only: bool = False,
    ) -> Points:
        """Newton's method for each member. One is given up if its top is clearly more than
        `margin` below another's, or with `best_only` clearly below another's at its λ."""
        points, lengths = points.take(np.arange(len(points.slot))), np.ones(len(points.slot))
        active = np.flatnonzero(points.value > -np.inf)
        for iteration in range(max_iter):
            here = points.take(active)
            steps, olsen = self._steps(here, hold_scale)
            decrements = np.einsum("ij,ij->i", steps, here.gradient)
            going = (decrements > tol) & (lengths[active] > 1e-6)
            if iteration > 2:
                # A search that is still far from done promises more than it will gain.
                hope = 3 * decrements if iteration < 10 else np.minimum(3 * decrements, margin)
                going &= here.value + hope > points.value.max() - margin
            if best_only and iteration > 1:
                best = np.full(len(self.lambdas), -np.inf)
                np.maximum.at(best, points.slot, points.value)
                going &= here.value + 3 * decrements + 0.2 > best[here.slot]
            if not going.any():
                break
            active, here = active[going], here.take(going)
            steps, olsen = steps[going] * lengths[active, None], olsen[going]
            change = self._moved(here.phi, steps, olsen)
            ceiling = np.log(here.distances[:, 1] / RIDGE).clip(0.0)
            change[:, -1] = np.fmin(change[:, -1], ceiling)
            change *= np.minimum(0.8 * self.room(here.slot, here.phi, change), 1.0)[:, None]
            trial = self.at(here.slot, here.phi + change)
            gained = trial.value > here.value
            points.put(active[gained], trial.take(gained))
            lengths[active] = np.where(
                gained, np.minimum(4 * lengths[active], 1.0), lengths[active] / 3
            )
            lengths[active[~gained & (decrements[going] < 1e-7)]] = 0.0  # Only rounding is left.
        return points
