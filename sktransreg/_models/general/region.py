"""The most extreme quantile, or probability, in the likelihood region of the general model.

The region is {parameters: √(2 (ℓ̂ - ℓ)) ≤ r}, for a critical root r. A lattice covers it in λ and σ.
At a node with log-likelihood ℓ, β and γ may still lower the likelihood by a root of

    slack = √(r² - 2 (ℓ̂ - ℓ)).

From the node that promises most, a line search in β and γ runs to the region's edge. All rows share
the lattice, so each costs little.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..._data.sample import Rows
from ..._utils.numerics import EPS, Array, blocks, quiet, row_dot
from .fit import GeneralFit
from .lattice import build_lattice
from .stack import BETA_GAMMA, Points, scale_columns

# The most nodes from which a line search is run for one row.
_MAX_NODES_TRIED = 3
# A line search's length over its quadratic prediction corrects the next predictions, within these.
_LENGTH_RATIO_RANGE = (0.3, 3.0)
# If that ratio is further from 1 than this, the direction is revised, so many times.
_QUADRATIC_TOLERANCE = 0.05
_N_REVISIONS = 2
# A line search ends when the root is this near its target, or after so many steps.
_ROOT_TOLERANCE = 0.01
_MAX_LINE_STEPS = 25
# A node with less slack than this is on the edge already.
_MIN_SLACK = 1e-4
# Each interpolation stays this far inside its bracket, so that the bracket shrinks.
_BRACKET_SHARES = (0.05, 0.95)
# Until the edge is bracketed, a length is multiplied by (target / root) to this power, so that it
# overshoots, but by no more than the second number.
_OVERSHOOT_POWER = 1.3
_MAX_GROWTH = 4.0

# Takes each node's position among the λ, and its medians, log standard deviations and transformed
# support. Gives a quantity that rises with the median, and the value of h at which it is read.
Quantity = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


class _Linearisation(NamedTuple):
    """A quantity to first order in (β, γ). The first two axes are the node and the row."""

    median: Array
    log_sd: Array
    # The transformed support, of shape (2, n_nodes, n_rows).
    ends: Array
    # The quantity's gradient g in (β, γ), up to a positive factor.
    gradients: Array
    # ±Σg / √(g'Σg): the change of (β, γ) that gains most for one unit of the root.
    directions: Array
    # The changes of the median and of the log standard deviation along that direction.
    median_rate: Array
    log_sd_rate: Array

    def predicted(self, lengths: Array) -> tuple[Array, Array]:
        """The median and log standard deviation after a move of `lengths` along each direction.

        The likelihood falls steeply near an end, so a median only approaches one exponentially.
        """
        low, high = self.ends
        to_end = np.where(self.median_rate > 0, high - self.median, self.median - low)
        to_end = to_end.clip(1e-300, 1e300)
        linear_move = np.abs(lengths * self.median_rate)
        move = np.sign(self.median_rate) * -to_end * np.expm1(-linear_move / to_end)
        return self.median + move, self.log_sd + lengths * self.log_sd_rate


def _holding_sigma(changes: Array) -> Array:
    """Changes of (β, γ) as changes of φ, with a zero for log σ."""
    return np.pad(changes, ((0, 0), (0, 1)))


class Region:
    """The likelihood region for roots up to `reach`, with nodes `step` standard errors apart."""

    @quiet
    def __init__(self, fit: GeneralFit, step: float, reach: float) -> None:
        self.stack, self.nodes, self.max_loglik = build_lattice(fit, step, reach)
        self.covariances = self.nodes.inverse_information_given_sigma()

    @quiet
    def quantile_limit(self, rows: Rows, p: float, sign: float, roots: Array) -> Array:
        """Each row's least p-quantile within its critical root, or with `sign` 1 its greatest."""
        stack = self.stack

        def quantile(
            lambda_index: Array, median: Array, log_sd: Array, ends: Array
        ) -> tuple[Array, Array]:
            h = stack.law(median, log_sd, ends).quantile(p).value.reshape(median.shape)
            return self._back_transformed(lambda_index, h), h

        limits = self._extremes(rows, quantile, sign * np.sign(roots), np.abs(roots))
        return np.clip(limits, *rows.range_within(stack.family.domain).T)

    @quiet
    def cdf_limit(self, rows: Rows, y: float, sign: float, roots: Array) -> Array:
        """As `quantile_limit`, for the normal score of P(Y ≤ y)."""
        stack = self.stack
        transformed_y = stack.forward(np.clip([y], *stack.family.domain))

        def negative_score(
            lambda_index: Array, median: Array, log_sd: Array, ends: Array
        ) -> tuple[Array, Array]:
            h = np.clip(np.broadcast_to(transformed_y[lambda_index], median.shape), *ends)
            cdf = stack.law(median, log_sd, ends).cdf_of(h.ravel()).reshape(median.shape)
            return -ndtri(np.clip(cdf, 1e-300, 1 - EPS)), h

        return -self._extremes(rows, negative_score, -sign * np.sign(roots), np.abs(roots))

    def _back_transformed(self, lambda_index: Array, h: Array) -> Array:
        """h⁻¹ of an array of shape (n_nodes, n_rows), each node at its own λ."""
        result = np.empty(h.shape)
        for i in np.unique(lambda_index):
            values = h[lambda_index == i]
            y = self.stack.family.backward(values.ravel(), self.stack.lambdas[i])
            result[lambda_index == i] = y.reshape(values.shape)
        return result

    def _extremes(self, rows: Rows, quantity: Quantity, signs: Array, roots: Array) -> Array:
        """Each row's greatest `quantity` where its sign is 1, and its least where that is -1."""
        extremes = [
            self._block_extremes(rows[part], quantity, signs[part], roots[part])
            for part in blocks(len(rows), self.nodes.n_members, cells=1 << 15)
        ]
        return np.concatenate(extremes)

    def _linearise(self, rows: Rows, quantity: Quantity, signs: Array) -> _Linearisation:
        """The steepest direction of the quantity at every node and row, with λ and σ held."""
        nodes, n_coef = self.nodes, self.stack.model.n_coef
        scales = scale_columns(rows)
        gamma_columns = scales[:, :-1]
        offset = 0.0 if rows.offset is None else rows.offset / 2
        median = nodes.phi[:, :n_coef] @ rows.basis.T
        log_sd = nodes.phi[:, n_coef:] @ scales.T + offset
        ends = np.broadcast_to(self.stack.ends(rows)[:, nodes.lambda_index], (2, *median.shape))

        # h = median + sd e, so its slope in log sd is h - median.
        gradients = np.broadcast_to(rows.basis, (*median.shape, n_coef))
        if gamma_columns.shape[1]:
            _, h = quantity(nodes.lambda_index, median, log_sd, ends)
            deviation = np.nan_to_num(h - median, posinf=0, neginf=0)
            gradients = np.concatenate([gradients, deviation[..., None] * gamma_columns], axis=2)

        directions = gradients @ self.covariances
        variances = np.einsum("ijk,ijk->ij", directions, gradients).clip(1e-300)
        directions *= (signs / np.sqrt(variances))[..., None]
        median_rate = np.einsum("ijk,jk->ij", directions[..., :n_coef], rows.basis)
        log_sd_rate = np.einsum("ijk,jk->ij", directions[..., n_coef:], gamma_columns)
        return _Linearisation(median, log_sd, ends, gradients, directions, median_rate, log_sd_rate)

    def _block_extremes(self, rows: Rows, quantity: Quantity, signs: Array, roots: Array) -> Array:
        """`_extremes` for so few rows that arrays of shape (n_nodes, n_rows) fit in the cache."""
        nodes, n_coef = self.nodes, self.stack.model.n_coef
        gamma_columns = scale_columns(rows)[:, :-1]
        linear = self._linearise(rows, quantity, signs)
        deviance = 2 * np.maximum(self.max_loglik - nodes.value, 0.0)
        slack = np.sqrt(roots**2 - deviance[:, None])  # NaN for a node outside the row's region.

        every_row = np.arange(len(rows))
        best = np.full(len(rows), -np.inf)
        tried = np.zeros(slack.shape, dtype=bool)
        length_ratios = np.ones(len(rows))
        for _ in range(_MAX_NODES_TRIED):
            # Choose each row's most promising node. A row is done if that node has been tried.
            median, log_sd = linear.predicted(length_ratios * slack)
            predicted, _ = quantity(nodes.lambda_index, median, log_sd, linear.ends)
            promise = np.nan_to_num(signs * predicted, nan=-np.inf)
            best_node = np.where(slack >= 0, promise, -np.inf).argmax(0)
            pending = ~tried[best_node, every_row]
            if not pending.any():
                break
            cells = best_node[pending], every_row[pending]
            tried[cells] = True

            # Move β and γ from that node to the edge of the region.
            origins = nodes.take(best_node[pending])
            directions = linear.directions[cells]
            targets = np.nan_to_num(slack[cells])
            lengths = self._lengths_to_edge(origins, directions, targets)
            ratios = np.nan_to_num(lengths / slack[cells], nan=1.0)
            length_ratios[pending] = ratios.clip(*_LENGTH_RATIO_RANGE)
            objectives = signs[pending, None] * linear.gradients[cells]
            change = self._revised(origins, lengths[:, None] * directions, objectives, targets)

            median = linear.median[cells] + row_dot(change[:, :n_coef], rows.basis[pending])
            log_sd = linear.log_sd[cells] + row_dot(change[:, n_coef:], gamma_columns[pending])
            ends = linear.ends[:, *cells, None]
            at_edge, _ = quantity(origins.lambda_index, median[:, None], log_sd[:, None], ends)
            best[pending] = np.fmax(best[pending], signs[pending] * at_edge.ravel())
        return signs * best

    def _revised(self, nodes: Points, change: Array, objectives: Array, slack: Array) -> Array:
        """Where the likelihood proved far from quadratic, aim again from the edge that was met.

        With the score s and covariance Σ at that edge, the quadratic approximation is greatest in
        the objective g at  change + Σs + Σg √(s'Σs / g'Σg).  `change` is updated in place.
        """
        information = nodes.information[:, BETA_GAMMA, BETA_GAMMA]
        quadratic_root = np.sqrt(np.einsum("ij,ijk,ik->i", change, information, change))
        revise = np.flatnonzero(np.abs(quadratic_root / slack - 1) > _QUADRATIC_TOLERANCE)
        only_one_direction = change.shape[1] <= 1
        if only_one_direction or not revise.size:
            return change
        nodes = nodes.take(revise)
        objectives = objectives[revise]
        slack = slack[revise]
        for _ in range(_N_REVISIONS):
            current = change[revise]
            edge = self.stack.at(nodes.lambda_index, nodes.phi + _holding_sigma(current))
            covariances = edge.inverse_information_given_sigma()
            scores = edge.gradient[:, BETA_GAMMA]
            to_centre = np.einsum("ijk,ik->ij", covariances, scores)
            outwards = np.einsum("ijk,ik->ij", covariances, objectives)
            radius = np.sqrt(row_dot(to_centre, scores) / row_dot(outwards, objectives))
            aim = current + to_centre + radius[:, None] * outwards
            directions = np.nan_to_num(aim / slack[:, None])
            candidate = directions * self._lengths_to_edge(nodes, directions, slack)[:, None]
            improves = row_dot(candidate - current, objectives) > 0
            change[revise] = np.where(improves[:, None], candidate, current)
        return change

    def _lengths_to_edge(self, nodes: Points, directions: Array, slack: Array) -> Array:
        """For each node, the t at which  √(2 (ℓ(φ) - ℓ(φ + t direction))) = slack.

        That root is about t itself, so t starts at `slack`. It grows until the edge is bracketed,
        and is then refined by regula falsi.
        """
        directions = _holding_sigma(directions)
        lengths = slack.copy()
        # The bracket: a length inside the region and one outside it, and the root at each.
        inner_length = np.zeros(len(slack))
        inner_root = np.zeros(len(slack))
        outer_length = np.full(len(slack), np.inf)
        outer_root = np.full(len(slack), np.inf)
        # A direction that does not move the row, as at the origin with no intercept, has no edge.
        active = np.flatnonzero((slack > _MIN_SLACK) & (row_dot(directions, directions) > 0))
        for _ in range(_MAX_LINE_STEPS):
            if not active.size:
                break
            length, target = lengths[active], slack[active]
            phi = nodes.phi[active] + length[:, None] * directions[active]
            loglik = self.stack.at(nodes.lambda_index[active], phi, order=0).value
            root = np.sqrt(2 * np.maximum(nodes.value[active] - loglik, 1e-20))

            inside = root < target
            outside = root >= target
            inner_length[active[inside]] = length[inside]
            inner_root[active[inside]] = root[inside]
            outer_length[active[outside]] = length[outside]
            outer_root[active[outside]] = root[outside]
            low, low_root = inner_length[active], inner_root[active]
            high, high_root = outer_length[active], outer_root[active]
            done = (np.abs(root - target) < _ROOT_TOLERANCE) | (high - low < 1e-9 * low)

            share = (target - low_root) / (high_root - low_root)
            share = np.where(np.isfinite(high_root), share, 0.5)
            share = np.where(done, share, share.clip(*_BRACKET_SHARES))
            interpolated = low + share * (high - low)
            growth = (target / root) ** np.where(done, 1.0, _OVERSHOOT_POWER)
            extrapolated = length * np.minimum(growth, _MAX_GROWTH)
            lengths[active] = np.where(np.isfinite(high), interpolated, extrapolated)
            active = active[~done]
        return lengths
