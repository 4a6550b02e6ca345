"""Yang and Tse's corrections of the plug-in interval, and Yang's for the median."""

import numpy as np
from scipy.special import ndtri, poch, stdtrit

from ..._models.normal.rows import NormalRows
from ..._utils.numerics import Array, quiet
from .analytic import analytic_added_variance
from .plugin import exact_offsets
from .request import Request, back_transform


def corrected(dist: NormalRows, request: Request) -> Array:
    """The plug-in interval, widened by the delta-method variance that estimating (λ, γ) adds."""
    added_variance = dist.added_variance(request.quantile) / dist.fit.scale**2
    return _inflated(dist, request, added_variance)


def corrected_analytic(dist: NormalRows, request: Request) -> Array:
    """The plug-in interval, widened by the closed form of the variance that estimating λ adds."""
    return _inflated(dist, request, analytic_added_variance(dist, request.quantile))


@quiet
def _inflated(dist: NormalRows, request: Request, added_variance: Array) -> Array:
    """Stretch the plug-in limits about their pivot's mean (Yang and Tse, equations 18 to 21).

    The pivot is (Z/κ + ω Φ⁻¹(p)) / S, with Z standard normal, S² = χ²/ν and 1/κ² the leverage.
    The stretch is √(1 + added_variance / the pivot's variance), where `added_variance` is c²/κ²,
    of shape (n_rows,).
    """
    dof = dist.fit.dof
    if dof <= 2:
        raise ValueError(
            f"The corrected intervals need more than 2 residual degrees of freedom, and this fit "
            f"has {dof:g}. Use method='small-sample', or add rows."
        )
    shift = ndtri(request.quantile) * dist.omega
    mean_inverse_s = np.sqrt(dof / 2) / poch((dof - 1) / 2, 0.5)  # The papers' g = E[1/S].
    variance_inverse_s = dof / (dof - 2) - mean_inverse_s**2
    pivot_mean = shift * mean_inverse_s
    pivot_variance = dist.leverage * dof / (dof - 2) + shift**2 * variance_inverse_s
    stretch = np.sqrt(1 + added_variance / pivot_variance)

    def limit(offset: Array, fallback: Array) -> Array:
        stretched = pivot_mean + stretch * (offset - pivot_mean)
        return dist.center + dist.fit.scale * np.where(pivot_variance > 0, stretched, fallback)

    lower_offset, upper_offset = exact_offsets(dist, request, dof, dist.leverage)
    # As the pivot's variance goes to 0, the stretched lower offset tends to this scaled t quantile.
    t_offset = np.sqrt(added_variance) * stdtrit(dof, request.tail) * np.sqrt((dof - 2) / dof)
    return back_transform(dist, limit(lower_offset, t_offset), limit(upper_offset, -t_offset))


@quiet
def adjusted_median(dist: NormalRows, request: Request) -> Array:
    """A t interval for the median, with the variance from estimating λ (Yang, equation 8)."""
    if request.quantile != 0.5:
        raise ValueError(
            f"method='adjusted-median' is for quantile=0.5 only; got {request.quantile:g}. Use "
            "'small-sample', 'corrected' or 'corrected-analytic' for other quantiles."
        )
    fit = dist.fit
    variance = dist.leverage + analytic_added_variance(dist, 0.5) * fit.dof / fit.n
    half_width = -stdtrit(fit.dof, request.tail) * fit.scale * np.sqrt(variance)
    return back_transform(dist, dist.center - half_width, dist.center + half_width)
