"""Transformations of the target. `transformation=` takes a name or an instance."""

from ._base import Family
from .arcsinh import Arcsinh
from .bickel_doksum import BickelDoksum
from .box_cox import BoxCox
from .dual_power import DualPower
from .folded_power import FoldedPower
from .manly import Manly
from .modulus import Modulus
from .reflected_box_cox import ReflectedBoxCox
from .yeo_johnson import YeoJohnson

__all__ = [
    "Arcsinh",
    "BickelDoksum",
    "BoxCox",
    "DualPower",
    "Family",
    "FoldedPower",
    "Manly",
    "Modulus",
    "ReflectedBoxCox",
    "YeoJohnson",
]

_BY_NAME: dict[str, type[Family]] = {
    "box-cox": BoxCox,
    "dual-power": DualPower,
    "folded-power": FoldedPower,
    "modulus": Modulus,
    "yeo-johnson": YeoJohnson,
    "bickel-doksum": BickelDoksum,
    "manly": Manly,
    "arcsinh": Arcsinh,
}


def _resolve(transformation: object) -> Family:
    """A family of our own for a name or an instance, safe from later changes to the instance."""
    if isinstance(transformation, Family):
        return transformation._replace()
    if isinstance(transformation, str) and transformation in _BY_NAME:
        return _BY_NAME[transformation]()
    raise ValueError(
        f"transformation must be one of {', '.join(map(repr, _BY_NAME))}, or an instance of a "
        f"Family such as BoxCox(shift=1); got {transformation!r}."
    )
