"""A lattice in λ and σ that covers the likelihood region of the general model.

The likelihood is far from quadratic in those two, and may have several maxima. Each node of the
lattice holds the β and γ that are best at its λ and σ. The *signed root* of a node is
±√(2 (ℓ̂ - ℓ)), which is about its distance from the estimate in standard errors.
"""

from typing import NamedTuple

import numpy as np

from ..._utils.numerics import Array, quiet
from ..normal.scan import scan_points
from .fit import GeneralFit
from .pilot import fit_pilot, starts
from .stack import BETA_GAMMA, HARD_CUT, LOG_SIGMA, Points, Stack, joined, positive_inverses
from .survivors import condensed

# The number of values of λ across its whole range, and on each side of the estimate.
_N_COARSE = 61
_N_FINE = 10
# The fit's scan is rough, so it rules a λ out only with this much log-likelihood to spare.
_SCAN_MARGIN = 5
# With every median this many standard deviations from its end, truncation raises no other maximum.
_UNTRUNCATED_DISTANCE = 6
# With every median this near its end, the likelihood is flat in σ until σ is much smaller.
_FLAT_DISTANCE = 0.1
# The spacing in log σ is measured in standard errors, but in units of at most this.
_MAX_LOG_SIGMA_ERROR = 0.7
# A grid in σ grows by so many nodes at a time, at most so many times.
_NODES_PER_BATCH = 4
_MAX_BATCHES = 8
# A node's first guess moves a median at most this share of the way to its end.
_SHARE_OF_ROOM = 0.5
# The Newton decrement at which a node with σ held counts as maximised.
_NODE_TOLERANCE = 1e-4
# Two members at one λ whose log-likelihoods are this close have reached the same maximum.
_SAME_HEIGHT = 1e-3


class Lattice(NamedTuple):
    stack: Stack
    nodes: Points
    # ℓ̂, the log-likelihood at the estimate.
    max_loglik: float


@quiet
def build_lattice(fit: GeneralFit, step: float, reach: float) -> Lattice:
    """The nodes whose signed root is within ±`reach`, about `step` standard errors apart."""
    model = fit.model
    sample = condensed(model, fit.parameters, fit.stored("A profile interval"))
    stack = Stack(model, sample, fit.parameters, _lambdas(fit, step, reach))
    points = stack.at(np.arange(len(stack.lambdas)), _first_guesses(fit, stack))
    at_estimate = points.take(0)
    max_loglik = float(at_estimate.value)

    if model.lambda_free or at_estimate.least_distance < _UNTRUNCATED_DISTANCE:
        pilot = fit_pilot(model, sample, fit.parameters)
        if pilot is not None:
            promising = points.take(points.value > max_loglik - reach**2)
            points = joined(promising, starts(stack, pilot))
    points = stack.climb(points, tol=1e-7, max_iter=40, margin=reach**2 / 2 + 1)

    min_loglik = max_loglik - reach**2 / 2
    maxima = _distinct(points.take(points.value > min_loglik))
    nodes = joined(maxima, *_sigma_grids(stack, maxima, step, min_loglik))
    return Lattice(stack, nodes, max_loglik)


def _lambdas(fit: GeneralFit, step: float, reach: float) -> Array:
    """λ̂, then a fine grid around it, then a coarse grid less what the fit's scan rules out."""
    model, family, theta_at = fit.model, fit.model.family, fit.model.theta_at
    if not model.lambda_free:
        return np.array([fit.lmbda])
    y = np.unique(fit.stored("This").y)
    coarse = family.to_theta(scan_points(family, y, model.bounds, _N_COARSE))

    # The fine grid is needed only where the coarse one is wider.
    spacing = step * np.sqrt(fit.covariance[theta_at, theta_at])
    multiples = np.append(np.arange(-_N_FINE, 0), np.arange(1, _N_FINE + 1))
    fine = fit.parameters[theta_at] + spacing * multiples
    above = np.searchsorted(coarse, fine).clip(1, _N_COARSE - 1)
    coarse_spacing = np.diff(coarse)[above - 1]
    in_bounds = (fine > coarse[0]) & (fine < coarse[-1])
    fine = fine[in_bounds & (coarse_spacing > spacing)]

    coarse_lambdas = family.to_lambda(coarse)
    scanned, logliks = fit.lambda_scan()
    above = np.searchsorted(scanned, coarse_lambdas).clip(1, len(scanned) - 1)
    better_neighbour = np.maximum(logliks[above - 1], logliks[above])
    plausible = better_neighbour > logliks.max() - reach**2 - _SCAN_MARGIN
    return np.concatenate([[fit.lmbda], family.to_lambda(fine), coarse_lambdas[plausible]])


def _first_guesses(fit: GeneralFit, stack: Stack) -> Array:
    """φ at each λ by the normal approximation:  φ̂ + (θ - θ̂) Cov(θ̂, φ̂) / Var(θ̂)."""
    theta_at = fit.model.theta_at
    phi = np.tile(fit.parameters[stack.positions], (len(stack.lambdas), 1))
    if fit.model.lambda_free:
        theta_changes = fit.model.family.to_theta(stack.lambdas) - fit.parameters[theta_at]
        slopes = fit.covariance[theta_at, stack.positions] / fit.covariance[theta_at, theta_at]
        phi += np.outer(theta_changes, slopes)
    return phi


def _distinct(points: Points) -> Points:
    """Keep one of each set of members that have reached the same maximum."""
    points = points.take(np.lexsort((-points.value, points.lambda_index)))
    repeats = (np.diff(points.lambda_index) == 0) & (np.diff(points.value) > -_SAME_HEIGHT)
    return points.take(np.append(True, ~repeats))


def _sigma_rays(maxima: Points, step: float) -> tuple[Points, Array]:
    """The origin of each grid in σ, and the change of φ from one of its nodes to the next.

    Each maximum has a grid towards smaller σ. It has one towards larger σ too, unless the
    likelihood is flat there.
    """
    covariances = positive_inverses(maxima.information)[:, LOG_SIGMA]
    variances = covariances[:, LOG_SIGMA]
    spacings = np.minimum(step * np.sqrt(variances), step * _MAX_LOG_SIGMA_ERROR)
    # β and γ follow their regression on log σ, except under hard truncation.
    regression = covariances / variances[:, None]
    sigma_alone = np.eye(maxima.phi.shape[1])[LOG_SIGMA]
    slopes = np.where(maxima.greatest_distance[:, None] > HARD_CUT, regression, sigma_alone)
    upward_moves = spacings[:, None] * slopes

    # Where the likelihood is flat in σ, skip down to the σ at which it stops being so.
    phi = maxima.phi.copy()
    phi[:, LOG_SIGMA] += np.log(np.minimum(maxima.greatest_distance / _FLAT_DISTANCE, 1.0))
    is_flat = maxima.greatest_distance < _FLAT_DISTANCE
    rising = np.flatnonzero(~is_flat)
    members = np.append(np.arange(maxima.n_members), rising)
    origins = maxima.with_phi(phi).take(members)
    return origins, np.vstack([-upward_moves, upward_moves[rising]])


def _sigma_grids(stack: Stack, maxima: Points, step: float, min_loglik: float) -> list[Points]:
    """Nodes at other values of σ, outwards from each maximum until they leave the region."""
    tips, moves = _sigma_rays(maxima, step)
    multiples = np.arange(1, _NODES_PER_BATCH + 1)[:, None, None]
    batches = []
    for _ in range(_MAX_BATCHES):
        if not len(moves):
            break
        lambda_index = np.tile(tips.lambda_index, _NODES_PER_BATCH)
        phi = np.tile(tips.phi, (_NODES_PER_BATCH, 1))
        change = (multiples * moves).reshape(phi.shape)
        room = stack.room(lambda_index, phi, change)
        change[:, BETA_GAMMA] *= np.minimum(_SHARE_OF_ROOM * room, 1.0)[:, None]
        guesses = stack.at(lambda_index, phi + change)
        points = stack.climb(guesses, _NODE_TOLERANCE, max_iter=20, hold_scale=True)
        batches.append(points.take(points.value > min_loglik))

        outermost = points.take(slice(-len(moves), None))
        sigma_matters = (outermost.greatest_distance > _FLAT_DISTANCE) | (moves[:, LOG_SIGMA] < 0)
        continuing = (outermost.value > min_loglik) & sigma_matters
        moves = ((outermost.phi - tips.phi) / _NODES_PER_BATCH)[continuing]
        tips = outermost.take(continuing)
    return batches
