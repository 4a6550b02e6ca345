"""A fit of format 3. Its scale and shape depend on the columns and on the fitted location."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...._utils.numerics import Array
from ..distribution.fit import SmoothFit
from ..distribution.rows import SmoothRows
from ..likelihoods.location_scale import Parameters
from ..terms.design import NEW_GROUP
from .format3_shape import StoredShape, WarpedShape


@dataclass(frozen=True, kw_only=True)
class Format3Fit(SmoothFit):
    stored_shape: StoredShape

    def spread_columns(self, X: Array) -> Array:
        return np.column_stack([X, self.location(X)])


class Format3Rows(SmoothRows):
    fit: Format3Fit

    def _spread_values(self, coef: Array, intercepts: Array) -> Array:
        design = self.fit.log_scale.design
        values = design.values(coef, np.column_stack([self.X, self.rows.values]))
        return values if design.grouping is None else values + intercepts[..., self.groups]

    @cached_property
    def parameters(self) -> Parameters:
        fit, groups = self.fit, self.groups
        log_scale = self._spread_values(fit.log_scale.coef, fit.log_scale.intercepts)
        scale = np.exp(log_scale.clip(*fit.scale_limits))
        if groups is not None:
            scale = np.sqrt(scale**2 + fit.location.group_variances[groups])
            scale[groups == NEW_GROUP] *= fit.stored_shape.new_group_factor
        unused = np.zeros(len(self))
        return Parameters(self.rows.values, np.log(scale), unused, unused)

    @cached_property
    def shape(self) -> WarpedShape:
        stored = self.fit.stored_shape
        return WarpedShape(stored, self._spread_values(stored.coef, stored.intercepts))
