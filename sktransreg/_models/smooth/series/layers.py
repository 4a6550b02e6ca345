"""The fit of a forecast: its steps, its series, and the levels of each layer.

Any likelihood gives each row a working value and a precision, as in Fisher scoring, so a censored
row says little, and the zeros and the rate need no code of their own. The values are averaged
within each series and step. Each layer is fitted to them (levels.py), and its levels are taken out
for the next. The working values are then renewed a few times, at each step's level as predicted
from the earlier steps, as in an extended Kalman filter. A level that had seen the row itself would
fit any count.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...._utils.numerics import Array
from ..data.sample import SmoothSample, numbered
from ..terms.axes import Axis, CategoricalAxis
from ..terms.design import Grouping
from ..terms.term import Points
from .forecast import HORIZONS, Layer, SeriesForecast
from .levels import SeriesFit, difference_variances

# A forecast needs rows at so many steps, and so does a typical series of a layer.
_LEAST_STEPS = 8
# The past is its last so many steps. With many series it is shorter, so that their number times the
# cube of the steps stays within the last number.
_MOST_STEPS, _FEWEST_STEPS, _MOST_WORK = 300, 36, 1.5e9
# At most so many categories get a layer each, and a layer has at most so many series.
_MOST_CATEGORIES, _MOST_SERIES = 3, 20_000
# The lengths in days of the cycles that a series may have a pattern of its own in.
_CYCLES = (1.0, 7.0, 365.25)
# Counts and zeros are further from normal than other y, and need more passes.
_PASSES, _GLM_PASSES = 3, 6
# A pass moves the point at which a row's likelihood is approximated by at most this.
_LONGEST_STEP = 1.5
_MOST_ROWS = 200_000
# A series whose rows say next to nothing of their noise keeps at least this share of its
# information.
_LEAST_TRUE_SHARE = 0.02


class Working(NamedTuple):
    """Each row's score in the predictor, and its information."""

    scores: Array
    information: Array
    # The least information that a row counts as having. Far inside a wide cell, or in a series that
    # is never 0, the likelihood is flat. But it still rules out the levels on one side.
    least_information: Array | float


class Past(NamedTuple):
    """The training rows that a forecast is fitted to."""

    sample: SmoothSample
    column: int
    last: float
    step: float
    # Each row's step, which is 0 at the last date and negative before it.
    steps: Array
    # The columns of each layer's series.
    layers: list[tuple[int, ...]]

    @property
    def series_columns(self) -> set[int]:
        """The columns that tell the series apart."""
        return {j for columns in self.layers for j in columns}

    def held_X(self) -> Array:
        X = self.sample.X.copy()
        X[:, self.column] = self.last
        return X


class OneStepAhead(NamedTuple):
    """For each row of the past: the sum of its levels as predicted from the earlier steps, and the
    variance of that prediction, without the row's own noise."""

    means: Array
    variances: Array


def _step_length(dates: Array) -> float:
    """The usual gap between dates. Gaps of under a day are pooled, so the steps span all rows."""
    gaps = np.diff(dates)
    median = np.median(gaps)
    if median < 1:
        return float(max(median, np.ptp(dates) / (_MOST_STEPS - 1)))
    # Months differ in length, and their mean keeps the seasons in step.
    return float(gaps[np.abs(gaps - median) <= median / 8].mean()) if median in gaps else median


def _series_of(axes: tuple[Axis, ...], X: Array, columns: tuple[int, ...]) -> Array:
    return numbered(Points(axes, X).keys(columns))


def _is_layer(series: Array, steps: Array) -> bool:
    """Whether there are several series, and the typical row's has many steps."""
    n_steps = int(np.ptp(steps)) + 1
    lengths = np.bincount(np.unique(series * n_steps + steps - steps.min()) // n_steps)
    return bool(1 < len(lengths) <= _MOST_SERIES and np.median(lengths[series]) >= _LEAST_STEPS)


def _layers(
    axes: tuple[Axis, ...], sample: SmoothSample, steps: Array
) -> tuple[list[tuple[int, ...]], int]:
    """The columns of each layer, from the fewest series to the most, and that greatest number."""
    n_own = len(axes) - sample.n_cycles
    categories = [
        j for j in sample.column_order if j < n_own and isinstance(axes[j], CategoricalAxis)
    ]
    counts: dict[tuple[int, ...], int] = {}
    for j in categories:
        if _is_layer(series := _series_of(axes, sample.X, (j,)), steps):
            counts[(j,)] = series.max() + 1
    layers = sorted(counts, key=counts.__getitem__)[-_MOST_CATEGORIES:]
    crossed = tuple(j for (j,) in layers)
    series = _series_of(axes, sample.X, crossed)
    if len(layers) > 1 and series.max() >= counts[layers[-1]] and _is_layer(series, steps):
        counts[crossed] = series.max() + 1
        layers.append(crossed)
    return [(), *layers], max(counts.values(), default=1)


def past_of(axes: tuple[Axis, ...], sample: SmoothSample) -> Past | None:
    """For the date column that reaches furthest. None if there is none, or it has too few steps."""
    times = [j for j in sample.column_order if axes[j].is_time]
    if not times:
        return None
    column = max(times, key=lambda j: np.nanmax(sample.X[:, j]))
    sample = sample[~np.isnan(sample.X[:, column])]
    dates = np.unique(sample.X[:, column])
    step = _step_length(dates)

    def recent(n_steps: int) -> tuple[SmoothSample, Array]:
        all_steps = np.round((sample.X[:, column] - dates[-1]) / step)
        rows = sample[all_steps > -n_steps].thinned(_MOST_ROWS)
        return rows, np.round((rows.X[:, column] - dates[-1]) / step).astype(int)

    layers, n_series = _layers(axes, *recent(_MOST_STEPS))
    rows, steps = recent(int(np.clip(np.cbrt(_MOST_WORK / n_series), _FEWEST_STEPS, _MOST_STEPS)))
    if len(np.unique(steps)) < _LEAST_STEPS:
        return None
    return Past(rows, column, float(dates[-1]), step, steps, layers)


class _Cells:
    """The rows' places in one layer, which has a cell for each series and step."""

    def __init__(self, axes: tuple[Axis, ...], past: Past, columns: tuple[int, ...]) -> None:
        keys, self.series = np.unique(
            Points(axes, past.sample.X).keys(columns), return_inverse=True
        )
        self.grouping = Grouping.of(columns, keys) if len(keys) > 1 else None
        n_steps = 1 - past.steps.min()
        self.shape = len(keys), n_steps
        self.cells = self.series * n_steps + past.steps + n_steps - 1

    def sums(self, terms: Array) -> Array:
        return np.bincount(self.cells, terms, np.prod(self.shape)).reshape(self.shape)

    def averaged(self, values: Array, weights: Array, precisions: Array) -> tuple[Array, Array]:
        """Each cell's weighted mean of the rows' values, and the precision of that mean."""
        totals = self.sums(weights)
        means = self.sums(weights * values) / np.where(totals > 0, totals, 1.0)
        return means, totals**2 / np.where(totals > 0, self.sums(weights**2 / precisions), 1.0)

    def at_rows(self, by_cell: Array) -> Array:
        return by_cell.ravel()[self.cells]

    def finished(self, fit: SeriesFit) -> tuple[Layer, OneStepAhead]:
        """The fitted layer, and its part in each row's prediction."""
        predictions, level_variances = fit.predictions(HORIZONS)
        known = Layer(self.grouping, fit.periods, fit.variances, fit.dual, level_variances)
        # A new series has a level of 0, and all the spread of the known ones' levels.
        series = np.arange(self.shape[0])
        means = np.column_stack([known.means(series, np.full(len(series), x)) for x in HORIZONS])
        layer = Layer(
            self.grouping,
            fit.periods,
            np.vstack([fit.variances, fit.variances.mean(axis=0)]),
            np.vstack([fit.dual, np.zeros(self.shape[1])]),
            np.vstack([level_variances, (level_variances + means**2).mean(axis=0)]),
        )
        variances = self.at_rows(predictions.variances) + layer.shock_variance(self.series)
        return layer, OneStepAhead(self.at_rows(predictions.means), variances)


def _within_variance(finest: _Cells, values: Array, weights: Array, precisions: Array) -> float:
    """That of a row of precision 1 about the mean of its series and step, or 0 if each is alone."""
    means, cell_precisions = finest.averaged(values, weights, precisions)
    dof = len(values) - np.count_nonzero(cell_precisions)
    squares = precisions * (values - finest.at_rows(means)) ** 2
    return float(squares.sum() / max(dof, 1))


def fit_layers(
    axes: tuple[Axis, ...],
    past: Past,
    working_at: Callable[[Array], Working],
    has_dispersion: bool,
    is_robust: bool,
) -> tuple[SeriesForecast, OneStepAhead]:
    """`working_at` takes the rows' levels, which are added to the predictor at the last date."""
    sample = past.sample
    layers = [_Cells(axes, past, columns) for columns in past.layers]
    finest = layers[-1]
    periods = tuple(x / past.step for x in _CYCLES if 2 <= x / past.step <= finest.shape[1] / 2)
    # A series with no zeros could not undo a rise that the shared layer took from another series.
    in_order = layers if has_dispersion else layers[::-1]
    fits: dict[_Cells, SeriesFit] = {}
    levels = np.zeros(len(sample.y))
    for turn in range(_PASSES if has_dispersion else _GLM_PASSES):
        scores, information, least_information = working_at(levels)
        precisions = np.maximum(information, least_information)
        values = levels + scores / precisions
        weights = sample.weights * precisions
        precisions = precisions * sample.weights / sample.units
        if has_dispersion:  # A restless series has less say in the levels that it shares.
            restlessness = difference_variances(*finest.averaged(values, weights, precisions))
            calm = (np.median(restlessness) / restlessness)[finest.series]
        else:
            calm = np.ones(len(values))
        remaining = values
        change = -levels
        for layer in in_order:
            factors = 1.0 if layer is finest else calm
            cells = layer.averaged(remaining, factors * weights, factors * precisions)
            if turn == 0:
                fits[layer] = SeriesFit(*cells, periods, has_dispersion, is_robust)
            fits[layer].update(*cells, of_all_series=turn > 0)
            smoothed, predicted = fits[layer].levels()
            remaining = remaining - layer.at_rows(smoothed)
            change += layer.at_rows(predicted)
        levels = levels + change.clip(-_LONGEST_STEP, _LONGEST_STEP)

    # Where the information was raised, the working values vary that much less than the rows do.
    true_information = np.bincount(finest.series, sample.weights * information)
    true_shares = true_information / np.bincount(finest.series, weights)
    noise = np.maximum(fits[finest].noise, _within_variance(finest, values, weights, precisions))
    noise /= true_shares.clip(_LEAST_TRUE_SHARE)
    fitted, predictions = zip(*(layer.finished(fits[layer]) for layer in layers), strict=True)
    forecast = SeriesForecast(
        axes, past.column, past.last, past.step, fitted, np.append(noise, noise.mean())
    )
    means, variances = np.sum(predictions, axis=0)
    return forecast, OneStepAhead(means, variances)
