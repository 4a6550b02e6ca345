"""The general model's likelihood at many values of λ at once, and its maximum at each.

A small sample's time goes on calls, not on arithmetic, so a whole grid costs little more than one
point. A *member* of the stack is one λ with its own parameter vector φ = (β, γ, log σ).
"""

from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Rows, Sample
from ..._utils.jets import Jet
from ..._utils.numerics import Array, blocks, quiet
from ..likelihood.law import MEDIAN, RIDGE, SPREAD, Law
from ..model import Model

# The position of log σ in φ, and the positions of β and γ together.
LOG_SIGMA = -1
BETA_GAMMA = slice(None, -1)

# Where the likelihood has no maximum in a built-in γ, no part of γ may move a row's log variance
# by more than this.
COLLAPSE = 30.0
# The truncation is hard if every median is within this many standard deviations of its end.
HARD_CUT = 1.0

# One step lowers 1/σ by at most these shares. So σ grows at most tenfold in Olsen's coordinates,
# and about thirtyfold under hard truncation.
_MAX_PRECISION_LOSS_OLSEN = 0.9
_MAX_PRECISION_LOSS = 0.97
# One step moves a median at most this share of the way to an end of its support.
_SHARE_OF_ROOM = 0.8
# A member's step length is multiplied by the first after a gain, and divided by the second after
# a loss. Below the third, the member is given up.
_STEP_GROWTH = 4
_STEP_SHRINKAGE = 3
_MIN_STEP_LENGTH = 1e-6
# A step that promises less than this and then fails has met the rounding of the likelihood.
_ROUNDING_DECREMENT = 1e-7
# A quadratic would still gain half of the Newton decrement. The likelihood is not quadratic, so
# a member is credited with this many decrements before it is dropped as hopeless.
_HOPED_DECREMENTS = 3
# After this many iterations, a member that is still far from its maximum is credited with less.
_PATIENT_ITERATIONS = 10
# Further log-likelihood that is credited to a member against a rival at the same λ.
_RIVAL_MARGIN = 0.2


def can_stack(model: Model) -> bool:
    """Whether the median and the log standard deviation are linear in the parameters."""
    has_user_function = model.mean_function or model.variance_function
    return not has_user_function and model.features.variance_kind != "power-of-mean"


def gamma_limits(sample: Sample) -> Array:
    """The lower and upper bounds of γ, of shape (2, n_gamma).

    Under truncation, one row with no variance makes the likelihood unbounded, since the other rows
    tolerate an infinite σ.
    """
    columns = sample.rows.variance_columns
    extents = np.maximum([columns.max(0), -columns.min(0)], 1e-9)
    return COLLAPSE * np.array([[-1], [1]]) / extents


class Points(NamedTuple):
    """Some members and their log-likelihoods. The first axis of each array is the member."""

    # The position of the member's λ in `Stack.lambdas`.
    lambda_index: Array
    phi: Array
    # The log-likelihood, its gradient in φ, and its negative Hessian.
    value: Array
    gradient: Array
    information: Array
    # The least and the greatest of the rows' `Law.end_distance`.
    least_distance: Array
    greatest_distance: Array

    @property
    def n_members(self) -> int:
        return len(self.lambda_index)

    def take(self, members: Any) -> "Points":
        return Points(*(field[members] for field in self))

    def with_phi(self, phi: Array) -> "Points":
        """These members at other parameters. The likelihood is not evaluated again."""
        return self._replace(phi=phi)

    def put(self, members: Any, other: "Points") -> None:
        for field, new_values in zip(self, other, strict=True):
            field[members] = new_values

    def inverse_information_given_sigma(self) -> Array:
        """The covariance of (β, γ) with σ held fixed, for each member."""
        return positive_inverses(self.information[:, BETA_GAMMA, BETA_GAMMA])


class _Piece(NamedTuple):
    """Rows with one kind of censoring, and all that does not depend on φ."""

    sample: Sample
    # h at the lower and upper bound of y, each of shape (n_lambdas, n_rows), or None for an open
    # end. For exact rows, both are h(y).
    lower: Array | None
    upper: Array | None
    # From `Stack.ends` and `scale_columns`.
    ends: Array
    scale_columns: Array


def joined(*points: Points) -> Points:
    return Points(*map(np.concatenate, zip(*points, strict=True)))


def scale_columns(rows: Rows) -> Array:
    """The slopes of each row's log standard deviation in γ and log σ."""
    return np.column_stack([rows.variance_columns / 2, np.ones(len(rows))])


@quiet
def positive_inverses(matrices: Array) -> Array:
    """Invert each of many symmetric matrices, taking its eigenvalues as positive."""
    scale = np.sqrt(np.abs(np.einsum("ijj->ij", matrices))) + 1e-150
    standardised = (matrices / scale[:, None] / scale[..., None]).clip(-1e9, 1e9)
    eigenvalues, eigenvectors = np.linalg.eigh(standardised)
    eigenvalues = np.maximum(np.abs(eigenvalues), 1e-12)
    eigenvectors /= scale[..., None]
    return eigenvectors / eigenvalues[:, None] @ eigenvectors.transpose(0, 2, 1)


class Stack:
    """The likelihood of `sample` at each of `lambdas`, as a function of φ.

    The errors' shapes and the family's other parameters are held at their values in `template`.
    """

    @quiet
    def __init__(self, model: Model, sample: Sample, template: Array, lambdas: Array) -> None:
        self.model, self.sample, self.template, self.lambdas = model, sample, template, lambdas
        self.family, _ = model.transformation(template)
        errors = model.errors_at(template)
        self.errors = type(errors)(errors.distribution(), np.empty(0), 0)
        # The positions of φ in the model's whole parameter vector.
        self.positions = np.r_[: model.n_coef, model.gamma_part, model.sigma_at]
        # Σ w log h'(y) over the exact rows, for each λ.
        self.log_jacobians = np.zeros(len(lambdas))
        self.pieces: list[_Piece] = []
        lower: Array | None
        upper: Array | None
        for _, piece in sample.pieces:
            if piece.bounds is None:
                h, log_slopes = self.family.table(piece.y, lambdas)
                lower = upper = h
                self.log_jacobians = self.log_jacobians + log_slopes @ piece.weights
            else:
                lower, upper = (
                    self.forward(bound) if np.isfinite(bound[0]) else None
                    for bound in piece.bounds.T
                )
            ends = self.ends(piece.rows)
            self.pieces.append(_Piece(piece, lower, upper, ends, scale_columns(piece.rows)))

    def forward(self, y: Array) -> Array:
        """h(y, λ), of shape (n_lambdas, n_rows)."""
        h, _ = self.family.table(y, self.lambdas)
        return h

    def ends(self, rows: Rows) -> Array:
        """h at both ends of the support, of shape (2, n_lambdas, n_rows or 1)."""
        if not self.model.truncated:
            return np.multiply.outer([-np.inf, np.inf], np.ones((len(self.lambdas), 1)))
        return np.array([self.forward(y) for y in rows.range_within(self.family.domain).T])

    def law(self, median: Array, log_sd: Array, ends: Array, order: int = 0) -> Law:
        """The distribution of h(y), flattened over the members and rows of `median`."""
        support = np.broadcast_to(ends, (2, *median.shape)).reshape(2, -1)
        spread = Jet.variable(log_sd.ravel(), SPREAD, order)
        return Law(self.errors, median.ravel(), spread, support)

    def parameters(self, points: Points) -> Array:
        """The model's whole parameter vector for each member."""
        result = np.tile(self.template, (points.n_members, 1))
        result[:, self.positions] = points.phi
        result[:, self.model.theta_at] = self.family.to_theta(self.lambdas[points.lambda_index])
        return result

    @quiet
    def at(self, lambda_index: Array, phi: Array, order: int = 2) -> Points:
        """The log-likelihood of each member, with derivatives up to `order`.

        It is -inf where it is undefined. `phi` has shape (n_members, n_parameters).
        """
        n_members = len(lambda_index)
        size = phi.shape[1] if order else 0
        points = Points(
            lambda_index=lambda_index,
            phi=phi,
            value=self.log_jacobians[lambda_index],
            gradient=np.zeros((n_members, size)),
            information=np.zeros((n_members, size, size)),
            least_distance=np.full(n_members, np.inf),
            greatest_distance=np.zeros(n_members),
        )
        for piece in self.pieces:
            for members in blocks(n_members, len(piece.sample.y), cells=1 << 13):
                self._add(points.take(members), piece, order)
        checksum = points.value + points.gradient.sum(1) + points.information.sum((1, 2))
        undefined = ~np.isfinite(checksum)
        points.value[undefined] = -np.inf
        points.gradient[undefined] = 0.0
        points.information[undefined] = np.eye(size)
        return points

    def _add(self, totals: Points, piece: _Piece, order: int) -> None:
        """Add the piece's log-likelihood and its derivatives to `totals`, in place."""
        n_coef = self.model.n_coef
        rows, weights = piece.sample.rows, piece.sample.weights
        median = totals.phi[:, :n_coef] @ rows.basis.T
        log_sd = totals.phi[:, n_coef:] @ piece.scale_columns.T
        if rows.offset is not None:
            log_sd += rows.offset / 2
        shape = median.shape  # (n_members, n_rows)
        law = self.law(median, log_sd, piece.ends[:, totals.lambda_index], order)

        def at_members(h: Array | None) -> Any:
            return None if h is None else Jet(h[totals.lambda_index].ravel(), order)

        if piece.sample.bounds is None:
            terms = law.log_density_of(at_members(piece.lower))
        else:
            terms = law.log_probability_of(at_members(piece.lower), at_members(piece.upper))
        totals.value[:] += terms.value.reshape(shape) @ weights
        distances = law.end_distance.reshape(shape)
        totals.least_distance[:] = np.minimum(totals.least_distance, distances.min(1))
        totals.greatest_distance[:] = np.maximum(totals.greatest_distance, distances.max(1))

        # The chain rule, from each row's median and log standard deviation to φ.
        part = {MEDIAN: slice(n_coef), SPREAD: slice(n_coef, None)}
        design = {MEDIAN: rows.basis, SPREAD: piece.scale_columns}
        for a, derivative in terms.first.items():
            totals.gradient[:, part[a]] += (derivative.reshape(shape) * weights) @ design[a]
        for (a, b), derivative in terms.second.items():
            weighted = derivative.reshape(shape) * weights
            hessian = (design[a].T * weighted[:, None]) @ design[b]
            totals.information[:, part[a], part[b]] -= hessian
            if a != b:
                totals.information[:, part[b], part[a]] -= hessian.transpose(0, 2, 1)

    # The search

    def _newton_steps(self, points: Points, hold_scale: bool) -> tuple[Array, Array]:
        """Newton's steps, and whether each is in Olsen's (1978) coordinates β/σ and 1/σ.

        In those, a likelihood with no truncation is concave. Under hard truncation σ hardly
        matters, and the coordinates are β and 1/σ, in which σ = ∞ is an ordinary maximum.
        """
        n_coef = self.model.n_coef
        gradient = points.gradient
        olsen = points.greatest_distance > HARD_CUT
        if hold_scale:
            inverses = points.inverse_information_given_sigma()
            steps = np.zeros(gradient.shape)
            steps[:, BETA_GAMMA] = (inverses @ gradient[:, BETA_GAMMA, None])[..., 0]
            return steps, olsen
        # A change of coordinates adds the gradient times its own curvature to the Hessian.
        information = points.information.copy()
        information[:, :n_coef, LOG_SIGMA] -= gradient[:, :n_coef] * olsen[:, None]
        information[:, LOG_SIGMA, :n_coef] = information[:, :n_coef, LOG_SIGMA]
        information[:, LOG_SIGMA, LOG_SIGMA] -= gradient[:, LOG_SIGMA]
        steps = (positive_inverses(information) @ gradient[..., None])[..., 0]
        return steps, olsen

    def _change_of_phi(self, points: Points, steps: Array, olsen: Array) -> Array:
        """Convert Newton's steps to changes of φ, shortened until they are feasible.

        A step s in the last coordinate multiplies 1/σ by 1 - s.
        """
        n_coef = self.model.n_coef
        overshoot = np.maximum(steps[:, LOG_SIGMA] / _MAX_PRECISION_LOSS_OLSEN, 1.0)
        change = steps / np.where(olsen, overshoot, 1.0)[:, None]
        precision_ratio = 1 - np.minimum(change[:, LOG_SIGMA], _MAX_PRECISION_LOSS)
        change[:, :n_coef] /= np.where(olsen, precision_ratio, 1.0)[:, None]
        change[:, LOG_SIGMA] = -np.log(precision_ratio)
        if self.model.n_gamma:
            gamma = slice(n_coef, LOG_SIGMA)
            new_gamma = np.clip((points.phi + change)[:, gamma], *gamma_limits(self.sample))
            change[:, gamma] = new_gamma - points.phi[:, gamma]

        rise_to_ridge = np.log(points.greatest_distance / RIDGE).clip(0.0)
        change[:, LOG_SIGMA] = np.fmin(change[:, LOG_SIGMA], rise_to_ridge)
        room = self.room(points.lambda_index, points.phi, change)
        change *= np.minimum(_SHARE_OF_ROOM * room, 1.0)[:, None]
        return change

    def room(self, lambda_index: Array, phi: Array, change: Array) -> Array:
        """For each member, the multiple of `change` at which a median first leaves its support.

        A row that is censored towards an end may pass that end, and late entry sets no limit.
        """
        n_coef = self.model.n_coef
        result = np.full(len(lambda_index), np.inf)
        for piece in self.pieces:
            barriers = [
                end
                for bound, end in zip((piece.lower, piece.upper), piece.ends, strict=True)
                if bound is not None and np.isfinite(end).any()
            ]
            is_late_entry = piece.sample.weights[0] <= 0
            if not barriers or is_late_entry:
                continue
            basis = piece.sample.rows.basis
            median = phi[:, :n_coef] @ basis.T
            move = change[:, :n_coef] @ basis.T
            for end in barriers:
                multiples = (end[lambda_index] - median) / move
                nearest = multiples.min(axis=1, where=multiples > 0, initial=np.inf)
                result = np.minimum(result, nearest)
        return result

    def _best_at_each_lambda(self, points: Points) -> Array:
        best = np.full(len(self.lambdas), -np.inf)
        np.maximum.at(best, points.lambda_index, points.value)
        return best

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
        """Newton's method for every member at once, until its decrement is below `tol`.

        A member is given up if its maximum is clearly more than `margin` below another's, or with
        `best_only` clearly below another's at the same λ. With `hold_scale`, σ is fixed.
        """
        points = points.take(np.arange(points.n_members))  # A copy, to be updated in place.
        step_lengths = np.ones(points.n_members)
        active = np.flatnonzero(points.value > -np.inf)
        for iteration in range(max_iter):
            current = points.take(active)
            steps, olsen = self._newton_steps(current, hold_scale)
            decrements = np.einsum("ij,ij->i", steps, current.gradient)

            continuing = (decrements > tol) & (step_lengths[active] > _MIN_STEP_LENGTH)
            hoped_gain = _HOPED_DECREMENTS * decrements
            if best_only and iteration > 1:
                rivals = self._best_at_each_lambda(points)[current.lambda_index]
                continuing &= current.value + hoped_gain + _RIVAL_MARGIN > rivals
            if iteration >= _PATIENT_ITERATIONS:
                hoped_gain = np.minimum(hoped_gain, margin)
            if iteration > 2:
                continuing &= current.value + hoped_gain > points.value.max() - margin
            if not continuing.any():
                break

            active = active[continuing]
            current = current.take(continuing)
            lengths = step_lengths[active]
            steps = steps[continuing] * lengths[:, None]
            change = self._change_of_phi(current, steps, olsen[continuing])
            trial = self.at(current.lambda_index, current.phi + change)
            gained = trial.value > current.value
            points.put(active[gained], trial.take(gained))

            longer = np.minimum(_STEP_GROWTH * lengths, 1.0)
            step_lengths[active] = np.where(gained, longer, lengths / _STEP_SHRINKAGE)
            only_rounding_left = ~gained & (decrements[continuing] < _ROUNDING_DECREMENT)
            step_lengths[active[only_rounding_left]] = 0.0
        return points
