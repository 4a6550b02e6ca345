"""The likelihood region of the general model, and the most extreme answers that it allows.

The likelihood is far from quadratic in λ and σ, so the region is a lattice in those two, on every
maximum. A node holds the best coefficients there. From the node that promises most, a line search
in the coefficients runs to the region's edge. All rows share the lattice, so each costs little.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ..._data.sample import Rows
from ..._utils.numerics import EPS, Array, blocks, quiet, row_dot
from ..normal.scan import scan_points
from .fit import GeneralFit
from .pilot import fit_pilot, starts
from .stack import Points, Stack, joined, positive_inverses, scale_columns
from .survivors import condensed

# The values of λ across its whole range, beside those around the estimate.
_COARSE = 61
_ROUNDS = 3


class Region:
    """Nodes whose signed root is within `reach`, about `step` standard errors apart."""

    @quiet
    def __init__(self, fit: GeneralFit, step: float, reach: float) -> None:
        model, at = fit.model, fit.model.theta_at
        sample = condensed(model, fit.parameters, fit.stored("A profile interval"))
        self.stack = stack = Stack(model, sample, fit.parameters, _lambdas(fit, step, reach))
        count = len(stack.lambdas)
        own = np.tile(fit.parameters[stack.positions], (count, 1))
        if model.lambda_free:  # The other parameters follow λ.
            moves = model.family.to_theta(stack.lambdas) - fit.parameters[at]
            own += np.outer(moves, fit.covariance[at, stack.positions] / fit.covariance[at, at])
        points = stack.at(np.arange(count), own)
        self.top = points.value[0]
        if model.lambda_free or points.distances[0, 0] < 6:
            pilot = fit_pilot(model, sample, fit.parameters)
            if pilot is not None:
                near = points.take(points.value > self.top - reach**2)
                points = joined(near, starts(stack, pilot))
        points = stack.climb(points, 1e-7, 40, margin=reach**2 / 2 + 1)
        self.floor = self.top - reach**2 / 2
        tops = _distinct(points.take(points.value > self.floor))
        self.nodes = joined(tops, *self._scale_grids(tops, step))
        self.inverses = positive_inverses(self.nodes.information[:, :-1, :-1])

    def _scale_grids(self, tops: Points, step: float) -> list[Points]:
        """Nodes at other values of σ, outwards from each top until they leave the region."""
        stack, found = self.stack, []
        links = positive_inverses(tops.information)[:, -1]
        sizes = np.minimum(step * np.sqrt(links[:, -1]), step * 0.7)
        # Where every row is cut hard, σ does not matter until it is much smaller.
        phi, ridge = tops.phi.copy(), tops.distances[:, 1] < 0.1
        phi[:, -1] += np.log(np.minimum(tops.distances[:, 1] / 0.1, 1.0))
        slopes = np.where(
            tops.distances[:, [1]] > 1.0, links / links[:, [-1]], np.eye(phi.shape[1])[-1]
        )
        up = np.flatnonzero(~ridge)
        ends = Points(tops.slot, phi, *tops[2:]).take(np.append(np.arange(len(phi)), up))
        moves = np.vstack([-sizes[:, None] * slopes, (sizes[:, None] * slopes)[up]])
        rungs = np.arange(1, 5)[:, None, None]
        for _ in range(8):
            if not len(moves):
                break
            index, here = np.tile(ends.slot, len(rungs)), np.tile(ends.phi, (len(rungs), 1))
            change = (rungs * moves).reshape(here.shape)
            change[:, :-1] *= np.minimum(0.5 * stack.room(index, here, change), 1.0)[:, None]
            points = stack.climb(stack.at(index, here + change), 1e-4, 20, hold_scale=True)
            found.append(points.take(points.value > self.floor))
            last = points.take(slice(-len(moves), None))
            going = (last.value > self.floor) & ((last.distances[:, 1] > 0.1) | (moves[:, -1] < 0))
            ends, moves = last.take(going), ((last.phi - ends.phi) / len(rungs))[going]
        return found

    def _by_lambda(self, function: Callable[..., Array], index: Array, x: Array) -> Array:
        result = np.empty(x.shape)
        for i in np.unique(index):
            own = x[index == i]
            result[index == i] = function(own.ravel(), self.stack.lambdas[i]).reshape(own.shape)
        return result

    @quiet
    def quantile_limit(self, rows: Rows, p: float, sign: float, roots: Array) -> Array:
        """The least or, with `sign` 1, the greatest p-quantile at which the root is `roots`."""
        stack = self.stack

        def answer(index: Array, f: Array, log_sd: Array, ends: Array) -> tuple[Array, Array]:
            z = stack.law(f, log_sd, ends).quantile(p).value.reshape(f.shape)
            return self._by_lambda(stack.family.backward, index, z), z

        limits = self._extremes(rows, answer, sign * np.sign(roots), np.abs(roots))
        return np.clip(limits, *rows.range_within(stack.family.domain).T)

    @quiet
    def cdf_limit(self, rows: Rows, y: float, sign: float, roots: Array) -> Array:
        """As `quantile_limit`, for the probability of at most y."""
        stack = self.stack
        heights = stack.forward(np.clip([y], *stack.family.domain))

        def answer(index: Array, f: Array, log_sd: Array, ends: Array) -> tuple[Array, Array]:
            h = np.clip(np.broadcast_to(heights[index], f.shape), *ends)
            share = stack.law(f, log_sd, ends).cdf_of(h.ravel()).reshape(f.shape)
            return -ndtri(np.clip(share, 1e-300, 1 - EPS)), h

        return -self._extremes(rows, answer, -sign * np.sign(roots), np.abs(roots))

    def _extremes(self, rows: Rows, answer: Callable, signs: Array, roots: Array) -> Array:
        """`answer` gives a figure that rises with the median, and the h at which it is read."""
        parts = blocks(len(rows), len(self.nodes.slot), cells=1 << 15)
        return np.concatenate(
            [self._block(rows[part], answer, signs[part], roots[part]) for part in parts]
        )

    def _block(self, rows: Rows, answer: Callable, signs: Array, roots: Array) -> Array:
        """Arrays have a row for each node, and a column for each of `rows`."""
        nodes, k, each = self.nodes, self.stack.model.n_coef, np.arange(len(rows))
        scales, offset = scale_columns(rows), 0.0 if rows.offset is None else rows.offset / 2
        f, log_sd = nodes.phi[:, :k] @ rows.basis.T, nodes.phi[:, k:] @ scales.T + offset
        ends = np.broadcast_to(self.stack.ends(rows)[:, nodes.slot], (2, *f.shape))
        slopes = np.broadcast_to(rows.basis, (*f.shape, k))
        if scales.shape[1] > 1:
            heights = np.nan_to_num(answer(nodes.slot, f, log_sd, ends)[1] - f, posinf=0, neginf=0)
            slopes = np.concatenate([slopes, heights[..., None] * scales[:, :-1]], axis=2)
        # The change of the coefficients and γ that gains most for one unit of the root.
        ways = slopes @ self.inverses
        ways *= (signs / np.sqrt(np.einsum("ijk,ijk->ij", ways, slopes).clip(1e-300)))[..., None]
        rise = np.einsum("ijk,jk->ij", ways[..., :k], rows.basis)
        widening = np.einsum("ijk,jk->ij", ways[..., k:], scales[:, :-1])
        slack = np.sqrt(roots**2 - 2 * np.maximum(self.top - nodes.value, 0.0)[:, None])
        gaps = np.where(rise > 0, ends[1] - f, f - ends[0]).clip(1e-300, 1e300)

        best, tried = np.full(len(rows), -np.inf), np.zeros(f.shape, dtype=bool)
        ratios = np.ones(len(rows))
        for _ in range(_ROUNDS):
            steps = ratios * slack
            # The likelihood falls steeply as a median nears an end.
            shift = np.sign(rise) * -gaps * np.expm1(-np.abs(steps * rise) / gaps)
            promise = signs * answer(nodes.slot, f + shift, log_sd + steps * widening, ends)[0]
            chosen = np.where(slack >= 0, np.nan_to_num(promise, nan=-np.inf), -np.inf).argmax(0)
            if not (new := ~tried[chosen, each]).any():
                break
            pair = chosen[new], each[new]
            own, room = nodes.take(pair[0]), np.nan_to_num(slack[pair])
            lengths = self._edge(own, ways[pair], room)
            ratios[new] = np.nan_to_num(lengths / slack[pair], nan=1.0).clip(0.3, 3.0)
            aims = signs[new, None] * slopes[pair]
            change = self._turned(own, lengths[:, None] * ways[pair], aims, room)
            moved = (
                f[pair] + row_dot(change[:, :k], rows.basis[new]),
                log_sd[pair] + row_dot(change[:, k:], scales[new, :-1]),
            )
            found = answer(own.slot, *(x[:, None] for x in moved), ends[:, *pair, None])[0]
            best[new], tried[pair] = np.fmax(best[new], signs[new] * found[:, 0]), True
        return signs * best

    def _turned(self, nodes: Points, change: Array, aims: Array, slack: Array) -> Array:
        """Where the likelihood proved far from quadratic, aim again from the edge that was met."""
        size = np.sqrt(np.einsum("ij,ijk,ik->i", change, nodes.information[:, :-1, :-1], change))
        bent = np.flatnonzero((np.abs(size / slack - 1) > 0.05) & (change.shape[1] > 1))
        for _ in range(2 if bent.size else 0):
            own, here, aim = nodes.take(bent), change[bent], aims[bent]
            edge = self.stack.at(own.slot, own.phi + np.pad(here, ((0, 0), (0, 1))))
            inverses, gradient = positive_inverses(edge.information[:, :-1, :-1]), edge.gradient
            back, out = (np.einsum("ijk,ik->ij", inverses, x) for x in (gradient[:, :-1], aim))
            length = np.sqrt(row_dot(back, gradient[:, :-1]) / row_dot(out, aim))
            ways = np.nan_to_num((here + back + length[:, None] * out) / slack[bent, None])
            other = ways * self._edge(own, ways, slack[bent])[:, None]
            change[bent] = np.where((row_dot(other - here, aim) > 0)[:, None], other, here)
        return change

    def _edge(self, nodes: Points, ways: Array, slack: Array) -> Array:
        """How far along each way the root of twice the fall in likelihood reaches `slack`."""
        ways, lengths = np.pad(ways, ((0, 0), (0, 1))), slack.copy()
        inner, outer = np.zeros((2, len(slack))), np.full((2, len(slack)), np.inf)
        # A way that does not move the row, as at the origin with no intercept, has no edge.
        active = np.flatnonzero((slack > 1e-4) & (row_dot(ways, ways) > 0))
        for _ in range(25):
            if not active.size:
                break
            here, wanted = lengths[active], slack[active]
            phi = nodes.phi[active] + here[:, None] * ways[active]
            fall = nodes.value[active] - self.stack.at(nodes.slot[active], phi, 0).value
            reached = np.sqrt(2 * np.maximum(fall, 1e-20))
            for side, own in ((inner, reached < wanted), (outer, reached >= wanted)):
                side[:, active[own]] = here[own], reached[own]
            (low, below), (high, above) = inner[:, active], outer[:, active]
            share = np.where(np.isfinite(above), (wanted - below) / (above - below), 0.5)
            done = (np.abs(reached - wanted) < 0.01) | (high - low < 1e-9 * low)
            lengths[active] = np.where(
                np.isfinite(high),
                low + np.where(done, share, share.clip(0.05, 0.95)) * (high - low),
                here * np.minimum((wanted / reached) ** np.where(done, 1.0, 1.3), 4.0),
            )
            active = active[~done]
        return lengths


def _lambdas(fit: GeneralFit, step: float, reach: float) -> Array:
    """λ̂ first. Then lattices around it and across its range, less what the scan rules out."""
    model, family, at = fit.model, fit.model.family, fit.model.theta_at
    if not model.lambda_free:
        return np.array([fit.lmbda])
    y, estimate = np.unique(fit.stored("This").y), fit.parameters[at]
    coarse = family.to_theta(scan_points(family, y, model.bounds, _COARSE))
    size = step * np.sqrt(fit.covariance[at, at])
    fine = estimate + size * np.append(np.arange(-10, 0), np.arange(1, 11))
    right = np.searchsorted(coarse, fine).clip(1, _COARSE - 1)
    fine = fine[(fine > coarse[0]) & (fine < coarse[-1]) & (np.diff(coarse)[right - 1] > size)]
    lambdas, (grid, values) = family.to_lambda(coarse), fit.lambda_scan()
    right = np.searchsorted(grid, lambdas).clip(1, len(grid) - 1)
    hopeful = np.maximum(values[right - 1], values[right]) > values.max() - reach**2 - 5
    return np.concatenate([[fit.lmbda], family.to_lambda(fine), lambdas[hopeful]])


def _distinct(points: Points) -> Points:
    """One of each set of members that have reached the same top."""
    points = points.take(np.lexsort((-points.value, points.slot)))
    same = (np.diff(points.slot) == 0) & (np.diff(points.value) > -1e-3)
    return points.take(np.append(True, ~same))
