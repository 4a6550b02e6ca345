"""The plug-in interval, with each estimated part of t counted as one more regressor."""

from ..._models.normal.rows import NormalRows
from ..._utils.numerics import Array, quiet
from .plugin import exact_offsets
from .request import Request, back_transform


@quiet
def small_sample(at: NormalRows, request: Request) -> Array:
    offsets = exact_offsets(at, request, at.fit.reduced_dof, at.inflated_leverage(request.quantile))
    return back_transform(at, *(at.center + at.fit.reduced_scale * offset for offset in offsets))
