"""What a fit leaves of each training row."""

from dataclasses import dataclass

import numpy as np

from ..._utils.numerics import Array
from .likelihood import Intervals
from .sample import SmoothSample


@dataclass(frozen=True)
class Residuals:
    # The working residual, the row's precision and its leverage.
    working: Array
    precisions: Array
    leverages: Array
    # The leave-one-out normal scores of the row's ends.
    scores: Intervals | None = None


def scale_information(scores: Intervals, sample: SmoothSample) -> float:
    """The rows' information on the log scale, given the location, over that on the location.

    A censored or whole y tells the two apart only in part, and a y of 0 or 1 hardly at all.
    """
    first, second = scores.given_entry().moments(2.8)
    location_scores = first - sample.mean(first)
    scale_scores = (second - sample.mean(second)) / np.sqrt(2)
    information = sample.mean(location_scores**2) + 1e-300
    slope = sample.mean(location_scores * scale_scores) / information
    return float(sample.mean((scale_scores - slope * location_scores) ** 2) / information)
