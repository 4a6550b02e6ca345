"""From working parameters to the reported ones, on the user's own X and y."""

from typing import Any

import numpy as np

from .._utils.numerics import Array, quiet, slope
from ..errors._working import free_shapes, shape_scale
from .model import Model, decode, encode


class ReportedScale:
    """The reported parameters: intercept, slopes, λ, the family's others, γ, shapes and σ.

    Each is a simple function, given λ, of one entry of `matrix @ parameters`.
    """

    def __init__(self, model: Model) -> None:
        """Lay out the reported parameters, in the order β, λ, the family's, γ, the shapes and σ."""
        self.model = model
        features, design = model.features, model.features.design
        self.intercept = design is not None and design.intercept
        coef_map = np.eye(model.n_coef) if design is None else design.coefficient_map()
        gamma_map = np.eye(model.n_gamma)
        center = np.full(model.n_gamma, model.reference)
        if features.variance_design is not None:
            gamma_map = features.variance_design.transform
            center = features.variance_design.center

        self.lambda_at = len(coef_map)
        self.gamma_at = self.lambda_at + 1 + len(model.ranges)
        self.gamma_part = slice(self.gamma_at, self.gamma_at + len(gamma_map))
        self.shapes = free_shapes(model.errors)
        self.sigma_at = self.gamma_part.stop + len(self.shapes)
        self.shape_part = slice(self.gamma_part.stop, self.sigma_at)
        self.matrix = np.zeros((self.sigma_at + model.has_sigma, model.size))
        self.matrix[: self.lambda_at, : model.n_coef] = coef_map
        self.matrix[self.lambda_at : self.gamma_at, model.family_part] = np.eye(
            1 + len(model.ranges)
        )
        self.matrix[self.gamma_part, model.gamma_part] = gamma_map
        self.matrix[self.shape_part, model.shape_part] = np.eye(len(self.shapes))
        if model.has_sigma:
            self.matrix[self.sigma_at, model.gamma_part] = -center @ gamma_map / 2
            self.matrix[self.sigma_at, model.sigma_at] = 1.0
        constant = None if design is None else design.constant
        self.constant = np.zeros(len(coef_map)) if constant is None else coef_map @ constant
        # A fixed λ is reported, but it is not a parameter.
        self.estimated = np.ones(len(self.matrix), dtype=bool)
        self.estimated[self.lambda_at] = model.lambda_free

    @property
    def names(self) -> list[str]:
        """The parameters' names. A column whose name is taken, as by "sigma", is "coef[sigma]"."""
        model, features = self.model, self.model.features
        if features.design is None:
            coefs = [f"beta[{i}]" for i in range(model.n_coef)]
        else:
            coefs = [features.names[i] for i in features.mean]
        labels = range(model.n_gamma)
        variance_columns = [features.names[i] for i in features.variance]
        gammas = [f"gamma[{x}]" for x in (variance_columns if features.variance_design else labels)]
        intercept = ["intercept"] if self.intercept else []
        other_parameters = [
            "lambda",
            *model.ranges,
            *gammas,
            *self.shapes,
            *(["sigma"] if model.has_sigma else []),
        ]
        taken = {*intercept, *other_parameters}
        return [*intercept, *(f"coef[{x}]" if x in taken else x for x in coefs), *other_parameters]

    def undetermined(self) -> Array:
        """The reported parameters that collinearity leaves open."""
        result = np.zeros(len(self.matrix), dtype=bool)
        features = self.model.features
        if features.design is not None:
            result[: self.lambda_at] = features.design.undetermined()
        if features.variance_design is not None:
            origin, *gammas = features.variance_design.undetermined()
            result[self.gamma_part], result[self.sigma_at] = gammas, origin
        return result

    @quiet
    def coefficients(self, coef: Array, lmbda: Any) -> Array:
        """The reported intercept (if any) and slopes, for one λ or for a column of them."""
        shift, log_factor = self.model.family.unanchor(lmbda)
        working = coef @ self.matrix[: self.lambda_at, : self.model.n_coef].T
        scaled = np.where(working == 0, 0.0, np.exp(log_factor) * working)
        offset = np.where(self.constant == 0, 0.0, shift * self.constant)
        return np.where(np.isinf(offset), offset, scaled + offset)

    @quiet
    def to_reported_scale(self, parameters: Array) -> Array:
        model = self.model
        values = self.matrix @ parameters
        lmbda = values[self.lambda_at] = model.family.to_lambda(values[self.lambda_at])
        values[: self.lambda_at] = self.coefficients(parameters[: model.n_coef], lmbda)
        for position, ends in enumerate(model.ranges.values(), self.lambda_at + 1):
            values[position] = decode(values[position], ends)
        values[self.shape_part] = shape_scale(model.errors, values[self.shape_part])
        if model.has_sigma:
            values[self.sigma_at] = np.exp(values[self.sigma_at] + model.family.unanchor(lmbda)[1])
        return values

    @quiet
    def covariance(self, parameters: Array, covariance: Array) -> Array:
        """The covariance of the reported parameters, by the delta method."""
        model, family, at = self.model, self.model.family, self.model.theta_at
        values = self.to_reported_scale(parameters)
        working = self.matrix @ parameters
        lmbda = values[self.lambda_at]
        factors = np.ones(len(values))
        factors[: self.lambda_at] = np.exp(family.unanchor(lmbda)[1])
        if family.even and model.lambda_free:
            # At λ = 0 the slope is infinite: take the chord to one standard error of λ².
            factors[self.lambda_at] = 1 / (2 * lmbda or covariance[at, at] ** 0.25)
        for position, ends in enumerate(model.ranges.values(), self.lambda_at + 1):
            if np.isfinite(ends).any():
                factors[position] = np.abs(values[position] - np.array(ends)).min()
        shapes = working[self.shape_part]
        factors[self.shape_part] = slope(lambda x: shape_scale(model.errors, shapes + x), 0.0, 1e-7)
        if model.has_sigma:
            factors[self.sigma_at] = values[self.sigma_at]
        jacobian = factors[:, None] * self.matrix
        if origin := family.origin:
            shift, log_factor = slope(
                lambda x: np.array(family.unanchor(x)), lmbda, 1e-5 / abs(origin)
            )
            coefs = slice(self.lambda_at)
            jacobian[coefs, at] = log_factor * (factors * working)[coefs] + shift * self.constant
            if model.has_sigma:
                jacobian[self.sigma_at, at] = log_factor * values[self.sigma_at]
        result = jacobian @ covariance @ jacobian.T
        return (result + result.T) / 2

    @quiet
    def to_working_scale(self, positions: Array, values: Array, lmbda: float) -> Array:
        """The entries of `matrix @ parameters` at which these reported `values` hold."""
        model = self.model
        shift, log_factor = model.family.unanchor(lmbda)
        targets = np.array(values, dtype=float)
        for i, (position, value) in enumerate(zip(positions, values, strict=True)):
            if position < self.lambda_at:
                targets[i] = (value - shift * self.constant[position]) * np.exp(-log_factor)
            elif position == self.lambda_at:
                targets[i] = model.family.to_theta(value)
            elif position < self.gamma_at:
                ends = list(model.ranges.values())[position - self.lambda_at - 1]
                targets[i] = encode(value, ends)
            elif self.shape_part.start <= position < self.sigma_at:
                targets[i] = shape_scale(model.errors, value)
            elif position == self.sigma_at:
                targets[i] = np.log(value) - log_factor
        return targets
