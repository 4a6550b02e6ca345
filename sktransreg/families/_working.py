"""A family as the fitters see it."""

from typing import Any

from .._utils.numerics import Array, Interval
from ._base import Derivatives, Family
from ._exact import ExactFamily


class WorkingFamily:
    """The map, its inverse and its derivatives, with no checks, and defined at the domain's ends.

    These names are kept off `Family`, where they could collide with those of a user's subclass.
    `Family` documents each under the same name, with or without an underscore.
    """

    def __init__(self, family: Family) -> None:
        self.family, self.domain, self.even = family, family.domain, family.even
        self.forward, self.backward, self.inside = family._forward, family._backward, family._inside
        self.log_slope, self.table, self.rate = family._log_slope, family._table, family._rate
        self.derivatives = family.derivatives
        self.log_jacobian_derivatives = family.log_jacobian_derivatives
        self.to_theta, self.to_lambda = family._theta, family._lambda
        self.unanchor, self.power_like = family._unanchor, family._power_like
        self.prepared, self.curve = family._prepared, family._curve
        self.backward_table, self.convex_bend = family._backward_table, family._convex_bend
        self.single_precision, self.bend_bound = family._single_precision, family._bend_bound
        self.domain_text, self.remedy = family._domain_text, family._remedy
        self.origin: float = getattr(family, "_origin", 0.0)

    def __reduce__(self) -> tuple[type, tuple[Family]]:
        return type(self), (self.family,)

    def __repr__(self) -> str:
        return repr(self.family)

    def replace(self, **attributes: Any) -> "WorkingFamily":
        return WorkingFamily(self.family._replace(**attributes))

    def anchored(self, y: Array, weights: Array) -> "WorkingFamily":
        return WorkingFamily(self.family._anchored(y, weights))

    def with_origin(self, origin: float) -> "WorkingFamily":
        return self.replace(_origin=origin)

    def check_domain(
        self, y: Array, name: str, symbol: str, remedy: str, skip: Array | None
    ) -> None:
        """As the family's own, in other words."""
        self.family._replace(_remedy=remedy, _symbol=symbol).check_domain(y, name, skip)

    def end_derivatives(self, y: Array, lmbda: float) -> Derivatives:
        """`derivatives`, where `y` can be an end of the domain. Only our own families take that."""
        return self.derivatives(
            y if isinstance(self.family, ExactFamily) else self.inside(y), lmbda
        )

    def central_lambda(self, bounds: Interval) -> float:
        """The λ at which the range is widest: 0, or the nearest bound if 0 may not be valid."""
        built_in = isinstance(self.family, ExactFamily) and self.family.lambda_limits[0] < 0
        return 0.0 if built_in else min(max(0.0, bounds[0]), bounds[1])

    def unanchored(self) -> Family:
        """A copy of the family without its anchor."""
        family = self.family._replace()
        vars(family).pop("_origin", None)
        return family
