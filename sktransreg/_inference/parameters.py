"""Estimates, standard errors and Wald intervals of the reported parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from .._models.fit import Fit
from .._models.reported import ReportedScale
from .._utils.numerics import Array, quiet, row_dot, t_quantile
from .._utils.table import SMALLEST_P
from ..errors._working import shape_scale
from .intervals.extrapolation import ALONE, listed, warn_single_cluster, warn_undetermined

_WHOLE_LINE = (-np.inf, np.inf)


@dataclass(frozen=True)
class ParameterTable:
    """Each estimated parameter's name, estimate, standard error and two confidence limits."""

    names: list[str]
    estimates: Array
    errors: Array
    # For the coefficients alone: their standard errors, limits and p-values if λ were known.
    errors_given_lambda: Array
    limits_given_lambda: Array
    pvalues: Array
    limits: Array


class _GivenLambda(NamedTuple):
    """Inference on the coefficients with λ̂ taken for the truth."""

    errors: Array
    limits: Array
    pvalues: Array


@quiet
def parameter_table(fit: Fit, alpha: float) -> ParameterTable:
    """Wald's t intervals for all parameters, and for the coefficients also given λ."""
    fit.require_intervals()
    reported = ReportedScale(fit.model)
    coefs = slice(reported.lambda_at)
    common_dof, _ = fit.wald_terms()
    dofs = np.full(len(reported.names), min(common_dof, 1e15))
    # With clusters, each coefficient has the degrees of freedom of its contrast.
    dofs[coefs] = np.minimum(fit.wald_dof(reported.matrix[coefs]), 1e15)
    critical = -t_quantile(dofs, alpha / 2)

    estimates = reported.to_reported_scale(fit.parameters)
    errors = _standard_errors(fit, reported, fit.covariance)
    limits = _wald_limits(fit, reported, estimates, errors, critical)
    if not fit.identified:
        errors[reported.lambda_at] = np.inf
        limits[reported.lambda_at] = _WHOLE_LINE
    undetermined = reported.undetermined()
    errors[undetermined] = np.nan
    limits[undetermined] = _WHOLE_LINE

    given_lambda = _given_lambda(fit, reported, estimates[coefs], dofs[coefs], critical[coefs])
    kept = reported.estimated
    return ParameterTable(
        names=[name for name, keep in zip(reported.names, kept, strict=True) if keep],
        estimates=estimates[kept],
        errors=errors[kept],
        errors_given_lambda=given_lambda.errors,
        limits_given_lambda=given_lambda.limits,
        pvalues=given_lambda.pvalues,
        limits=limits[kept],
    )


def covariance_given(covariance: Array, at: int) -> Array:
    """The covariance if parameter j = `at` were known: Σ − Σ[:, j] Σ[j, :] / Σ[j, j]."""
    cross = covariance[at]
    return covariance - np.outer(cross, cross) / (cross[at] or 1.0)


def _standard_errors(fit: Fit, reported: ReportedScale, covariance: Array) -> Array:
    """The reported parameters' standard errors, from a covariance of the working parameters."""
    _, inflation = fit.wald_terms()
    variances = reported.covariance(fit.parameters, covariance).diagonal()
    return np.sqrt(inflation * np.where(np.isnan(variances), np.inf, variances.clip(0.0)))


def _wald_limits(
    fit: Fit, reported: ReportedScale, estimates: Array, errors: Array, critical: Array
) -> Array:
    """estimate ± critical × error, of shape (n_parameters, 2), each kept inside its range."""
    model, sigma_at = fit.model, reported.sigma_at
    limits = estimates[:, None] + np.outer(critical * errors, [-1, 1])
    if model.has_sigma:  # σ's limits are formed on its logarithm.
        log_margin = critical[sigma_at] * errors[sigma_at] / estimates[sigma_at]
        limits[sigma_at] = estimates[sigma_at] * np.exp(log_margin * np.array([-1, 1]))
    # Where the scale of h(y) overflows, nothing is known on it.
    limits[np.isnan(limits).any(axis=1)] = _WHOLE_LINE
    if model.has_sigma:
        limits[sigma_at] = np.maximum(limits[sigma_at], 0.0)
    if model.family.even:
        limits[reported.lambda_at] = np.maximum(limits[reported.lambda_at], 0.0)
    limits[reported.shape_part] = _shape_limits(fit, critical[-1])
    return limits


def _shape_limits(fit: Fit, critical: float) -> Array:
    """Limits for the errors' shape parameters, formed on the scale of their search."""
    model, shapes = fit.model, fit.model.shape_part
    lower_bounds, upper_bounds = model.box()
    margins = critical * np.outer(np.sqrt(fit.covariance.diagonal()[shapes]), [-1, 1])
    limits = fit.parameters[shapes, None] + margins
    limits = np.clip(limits, lower_bounds[shapes, None], upper_bounds[shapes, None])
    return np.sort(shape_scale(model.errors, limits), axis=1)


def _given_lambda(
    fit: Fit, reported: ReportedScale, estimates: Array, dofs: Array, critical: Array
) -> _GivenLambda:
    """The coefficients' t intervals and tests of 0, with λ held at its estimate."""
    theta_at = fit.model.theta_at
    coefs = slice(reported.lambda_at)
    covariance = covariance_given(fit.covariance, theta_at)
    covariance[theta_at] = covariance[:, theta_at] = 0.0
    errors = _standard_errors(fit, reported, covariance)[coefs]
    limits = estimates[:, None] + np.outer(critical * errors, [-1, 1])

    # A slope's t ratio is the same on the working scale, where it cannot overflow.
    _, inflation = fit.wald_terms()
    contrasts = reported.matrix[coefs]
    working_errors = np.sqrt(inflation * row_dot(contrasts @ covariance, contrasts))
    working_ratios = contrasts @ fit.parameters / working_errors
    ratios = np.where(reported.constant == 0, working_ratios, estimates / errors)
    pvalues = np.maximum(2 * stdtr(dofs, -np.abs(np.nan_to_num(ratios))), SMALLEST_P)

    undetermined = reported.undetermined()[coefs]
    limits[undetermined | np.isnan(limits).any(axis=1)] = _WHOLE_LINE
    errors[undetermined] = pvalues[undetermined] = np.nan
    return _GivenLambda(errors, limits, pvalues)


def warn_open_parameters(fit: Fit) -> None:
    """Warn of parameters that collinearity leaves undetermined, or that one cluster decides."""
    reported = ReportedScale(fit.model)
    names = np.array(reported.names)
    undetermined = reported.undetermined()
    warn_undetermined(names[undetermined], "They have no standard error or test.")
    if fit.dependence is not None:
        _, single_cluster_share = fit.dependence.terms(reported.matrix)
        doubtful = names[(single_cluster_share > ALONE) & ~undetermined]
        warn_single_cluster(np.ones(len(doubtful), dtype=bool), listed(doubtful))
