"""Estimates, standard errors and Wald intervals of the reported parameters."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtr

from .._models.fit import Fit
from .._models.reported import ReportedScale
from .._utils.numerics import Array, quiet, row_dot, t_quantile
from .._utils.table import SMALLEST_P
from ..errors._working import shape_scale
from .intervals.extrapolation import ALONE, listed, warn_single_cluster, warn_undetermined


@dataclass(frozen=True)
class ParameterTable:
    """One entry for each estimated parameter."""

    names: list[str]
    estimates: Array
    errors: Array
    # The coefficients' standard errors, limits and p-values if λ̂ were known.
    errors_given_lambda: Array
    limits_given_lambda: Array
    pvalues: Array
    limits: Array


@quiet
def parameter_table(fit: Fit, alpha: float) -> ParameterTable:
    fit.require_intervals()
    model, reported = fit.model, ReportedScale(fit.model)
    dof, inflation = fit.wald_terms()
    sigma, coefs = reported.sigma_at, slice(reported.lambda_at)
    # A coefficient's degrees of freedom are those of its contrast, given λ.
    dofs = np.full(len(reported.names), min(dof, 1e15))
    dofs[coefs] = np.minimum(fit.wald_dof(reported.matrix[coefs]), 1e15)
    critical = -t_quantile(dofs, alpha / 2)

    def errors_from(covariance: Array) -> Array:
        variances = reported.covariance(fit.parameters, covariance).diagonal()
        return np.sqrt(inflation * np.where(np.isnan(variances), np.inf, variances.clip(0.0)))

    estimates, errors = reported.to_reported_scale(fit.parameters), errors_from(fit.covariance)
    limits = estimates[:, None] + np.outer(critical * errors, [-1, 1])
    if model.has_sigma:
        limits[sigma] = estimates[sigma] * np.exp(
            critical[sigma] * errors[sigma] / estimates[sigma] * np.array([-1, 1])
        )
    # Where the scale of h(y) overflows, nothing is known on it.
    limits[np.isnan(limits).any(axis=1)] = -np.inf, np.inf
    if model.has_sigma:
        limits[sigma] = np.maximum(limits[sigma], 0.0)
    if model.family.even:
        limits[reported.lambda_at] = np.maximum(limits[reported.lambda_at], 0.0)

    # A shape's limits are formed on the scale of its search, and kept inside its range.
    own, (lower, upper) = model.shape_part, model.box()
    half_widths = critical[-1] * np.outer(np.sqrt(fit.covariance.diagonal()[own]), [-1, 1])
    ends = np.clip(fit.parameters[own, None] + half_widths, lower[own, None], upper[own, None])
    limits[reported.shape_part] = np.sort(shape_scale(model.errors, ends), axis=1)
    if not fit.identified:
        errors[reported.lambda_at], limits[reported.lambda_at] = np.inf, (-np.inf, np.inf)

    link = fit.covariance[model.theta_at]
    given = fit.covariance - np.outer(link, link) / (link[model.theta_at] or 1.0)
    given[model.theta_at] = given[:, model.theta_at] = 0.0
    errors_given = errors_from(given)[: reported.lambda_at]
    # A slope's ratio is the same on the working scale, where it cannot overflow.
    rows = reported.matrix[: reported.lambda_at]
    working = rows @ fit.parameters / np.sqrt(inflation * row_dot(rows @ given, rows))
    on_reported_scale = estimates[: reported.lambda_at] / errors_given
    ratios = -np.abs(np.nan_to_num(np.where(reported.constant == 0, working, on_reported_scale)))
    pvalues = 2 * stdtr(dofs[coefs], ratios)
    pvalues = np.maximum(pvalues, SMALLEST_P)
    limits_given = estimates[: len(pvalues), None] + np.outer(
        critical[coefs] * errors_given, [-1, 1]
    )
    undetermined, kept = reported.undetermined(), reported.estimated
    limits_given[undetermined[: len(pvalues)] | np.isnan(limits_given).any(axis=1)] = (
        -np.inf,
        np.inf,
    )
    limits[undetermined], errors[undetermined] = (-np.inf, np.inf), np.nan
    errors_given[undetermined[: len(pvalues)]] = pvalues[undetermined[: len(pvalues)]] = np.nan
    names = [name for name, keep in zip(reported.names, kept, strict=True) if keep]
    return ParameterTable(
        names, estimates[kept], errors[kept], errors_given, limits_given, pvalues, limits[kept]
    )


def warn_open_parameters(fit: Fit) -> None:
    reported = ReportedScale(fit.model)
    names = np.array(reported.names)[reported.undetermined()]
    warn_undetermined(names, "They have no standard error or test.")
    if fit.dependence is not None:
        alone = fit.dependence.terms(reported.matrix)[1] > ALONE
        names = np.array(reported.names)[alone & ~reported.undetermined()]
        warn_single_cluster(np.ones(len(names), dtype=bool), listed(names))
