"""The one-step correction of an average, which takes out the bias of a penalised fit.

Each question is about the mean m(x) of something that can be observed, u. With the asked rows'
shares wⱼ, and weights αᵢ on the training rows,

    θ̂ = Σⱼ wⱼ [m(xⱼ after) − m(xⱼ before)]  +  Σᵢ αᵢ (uᵢ − m(xᵢ))

The bias is then the product of two errors, that of m and that of α (Robins, Rotnitzky and Zhao,
1994; Chernozhukov, Newey and Singh, 2022). A ratio is a function of two such averages.

A *figure* is one estimate of a table, and the *asked rows* are the X of the question.
`residuals.py` gives u − m, `weights.py` gives α, and `variance.py` sums the influence values.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._models.conditional import Conditional
from ..._models.smooth import settings
from ..._models.smooth.averages.representer import PenalisedModel, Representer
from ..._models.smooth.data.canonical import cluster_column
from ..._models.smooth.data.nesting import Nesting, between_edf
from ..._models.smooth.solver.ridge import Ridge
from ..._utils.alerts import TABLE_ROWS, collected, warn
from ..._utils.numerics import Array, quiet
from ...exceptions import ExtrapolationWarning
from ..estimands import Estimand
from ..quantity import Compound, Quantity
from .layout import Layout, layout_of
from .level_residuals import QuantileResiduals, TailResiduals
from .placement import Placement, constant_columns
from .population import new_rows_errors, plug_in_terms, training_rows_errors
from .residuals import Residuals, borrowed_rows
from .sides import Average, Side, figure_of, linear_averages
from .variance import Errors, RowTerms, Sandwich, weighted_sum
from .weights import (
    Weights,
    balanced,
    combined,
    contrast_weights,
    scaled_rows,
    with_fit_influence,
    with_totals,
)

# From this many training rows on, the fitted means need only be approximate.
_MANY_ROWS = 10_000
# A warning says so if follow-up has ended for this share of a figure's variance.
_UNFOLLOWED = 0.25
# Censoring that hides less of it than this adds no error.
_NEGLIGIBLE_SHARE = 1e-3
# An effect in a group with no overlap is as uncertain as one from this many rows: about ±1 sd of u.
_ROWS_WITHOUT_OVERLAP = 4
# So many estimands and values of `at` keep their residuals for the rest of the question.
_MOST_REMEMBERED = 64


class Corrected(NamedTuple):
    """Each array has a value for each figure."""

    value: Array
    errors: Errors
    # How far one event would move the figure from the lower end of its range, and from the upper.
    event_sizes: tuple[Array, Array]
    # Whether it reaches beyond the follow-up, and whether its group lacks a value that is compared.
    unfollowed: Array
    no_overlap: Array


class _Balance(NamedTuple):
    """What a quantity's rows and groups decide, whatever its residuals."""

    layout: Layout
    # α for each of its linear averages.
    weights: list[Weights]


def _key(quantity: Quantity) -> tuple[int, Any]:
    """The same for quantities with the same estimand and `at`, while those are kept alive."""
    at = quantity.at
    return id(quantity.estimand), id(at) if isinstance(at, np.ndarray) else ("value", at)


def _remember(memory: dict[Any, Any], key: Any, value: Any) -> None:
    if len(memory) >= _MOST_REMEMBERED:
        del memory[next(iter(memory))]
    memory[key] = value


class Averager:
    """Corrects the averages of one question over `n_asked` rows, and keeps what they share."""

    def __init__(
        self, model: PenalisedModel, placement: Placement, population: bool, n_asked: int
    ) -> None:
        self.model, self.sample = model, model.sample
        self.placement, self.population = placement, population
        # Sampling weights may depend on y. Other weights would not undo that, so under those the
        # training rows are corrected as new rows are.
        is_biased = placement.reweighted and model.sample.sampling
        self.matching = None if is_biased else placement.matching
        self.representer = Representer(model, with_kernel=n_asked <= settings.KERNEL_ROWS)
        self.basis = self.representer.basis
        # By estimand and `at`: the residuals, and with that by distribution: the sides.
        self._residuals: dict[Any, tuple[Estimand, Any, Residuals]] = {}
        self._known_sides: dict[Any, tuple[Conditional, Side]] = {}
        # By scale: the last quantity whose weights do not depend on its estimand, and those.
        self._balances: dict[str | None, tuple[Quantity, _Balance]] = {}
        # The terms of the last compounds, by their identity.
        self._terms: dict[int, tuple[Quantity, Corrected]] = {}
        self._approximations: dict[int, tuple[Conditional, Conditional]] = {}

    def _affordable(self, dist: Conditional) -> Conditional:
        """The distribution, or a quicker version that several estimands can share."""
        if len(self.sample.y) < _MANY_ROWS:
            return dist
        if id(dist) not in self._approximations:
            self._approximations[id(dist)] = dist, dist.approximate()
        return self._approximations[id(dist)][1]

    def _forget_other_rows(self, quantity: Quantity) -> None:
        """Free what is held for other versions of the rows, so that a curve needs no more memory
        than a point."""
        current = {id(dist) for dist in quantity.dists}
        self._approximations = {k: x for k, x in self._approximations.items() if k in current}
        self._known_sides = {k: x for k, x in self._known_sides.items() if id(x[0]) in current}
        self._terms = {k: x for k, x in self._terms.items() if x[0].dists == quantity.dists}

    @cached_property
    def _training(self) -> Conditional:
        return self._affordable(self.model.distribution)

    @cached_property
    def _fitted_ridge(self) -> Ridge:
        return self.basis.ridge(self.representer.fitted_tau, self.representer.fitted_ratio)

    def _sides(self, quantity: Quantity) -> list[Side]:
        def side(dist: Conditional) -> Side:
            key = *_key(quantity), id(dist)
            if key not in self._known_sides:
                new = Side(quantity, self._affordable(dist), self.model)
                _remember(self._known_sides, key, (dist, new))
            return self._known_sides[key][1]

        self._forget_other_rows(quantity)
        return [side(dist) for dist in quantity.dists]

    def _residuals_of(self, quantity: Quantity, asked: Conditional) -> Residuals:
        key = _key(quantity)
        if key not in self._residuals:
            residuals = self._new_residuals(quantity, asked)
            _remember(self._residuals, key, (quantity.estimand, quantity.at, residuals))
        return self._residuals[key][-1]

    def _new_residuals(self, quantity: Quantity, asked: Conditional) -> Residuals:
        estimand, at = quantity.estimand, quantity.at
        if by_row := [x for x in (at, estimand.threshold) if isinstance(x, np.ndarray)]:
            rows = borrowed_rows(by_row, asked, self._training)
            estimand = estimand.at_rows(rows)
            at = at[rows] if np.ndim(at) else at
        if estimand.at != "level":
            return Residuals(estimand, at, self._training, self.sample)
        kind = TailResiduals if estimand.sensitivity is None else QuantileResiduals
        return kind(estimand, at, self._training, self.sample, self.representer.leverages)

    def _row_terms(self, source: Residuals, layout: Layout) -> RowTerms:
        residuals, unobserved, biases = source.in_strata(layout.strata)
        nesting, units = layout.nesting, layout.units
        if nesting.labels is not None:  # Random effects are errors, so they rejoin the residuals.
            without = self._training.without_effects(nesting.columns, nesting.groups)
            effects, _ = units.centred(source.random_effects(without), layout.groups)
            residuals = residuals + effects
        # The correction removes each stratum's mean residual, so that is no part of its noise.
        centred, stratum_leverages = units.centred(residuals, layout.strata)
        leverages = np.maximum(self.representer.leverages, stratum_leverages)
        studentised = centred / np.sqrt(1 - leverages)
        single_cluster = units.in_one_cluster(layout.strata)
        return RowTerms(
            residuals, studentised, leverages, *source.moments, unobserved, single_cluster, biases
        )

    def _weights(self, average: Average, sides: list[Side], layout: Layout) -> Weights:
        if self.matching is not None and not layout.set_columns:
            return Weights(self.matching.on_training_rows(average.sensitivities(sides)))
        ridge = self.representer.ridge(layout.set_columns, layout.changed, layout.nesting)
        target = average.target(self.basis, sides)
        constant = target[0]
        local = with_totals(layout.members, self.basis.weights, constant)
        if layout.changed:
            main_effects = self.representer.main_effects(layout.changed)
            local += contrast_weights(self.basis, ridge, target, layout.members, main_effects)
        return balanced(self.basis, ridge, target, local)

    def _layout(self, quantity: Quantity, sides: list[Side]) -> Layout:
        """Along a curve in a number, the training rows have the same layout at every value."""
        X = sides[-1].X
        if quantity.scale is None and self.matching is not None and None in self._balances:
            last, (layout, _) = self._balances[None]
            held = tuple(filter(self.model.varies, constant_columns(X)))
            is_curve = not any(map(self.model.is_discrete, held))
            if is_curve and held == layout.held and last.weights is quantity.weights:
                return layout
        return layout_of(self.model, self.matching, sides[0].X, X, quantity.weights)

    def _balance(self, quantity: Quantity, sides: list[Side]) -> _Balance:
        """The layout and the weights. Unless the estimand is a quantile, any `at` has the same."""
        is_shared = quantity.estimand.sensitivity is None
        if is_shared and quantity.scale in self._balances:
            last, balance = self._balances[quantity.scale]
            same_sums = last.weights is quantity.weights and last.rates is quantity.rates
            if same_sums and last.dists == quantity.dists:
                return balance
        layout = self._layout(quantity, sides)
        weights = [self._weights(average, sides, layout) for average in linear_averages(quantity)]
        if is_shared:
            self._balances[quantity.scale] = quantity, _Balance(layout, weights)
        return _Balance(layout, weights)

    def _sandwich_errors(
        self, weights: Weights, terms: RowTerms, layout: Layout, plug_in: sparse.csr_array | None
    ) -> tuple[Sandwich, Errors]:
        """From the influence values, and from any imbalance that the weights leave."""
        units, predictor = layout.units, self.model.predictor
        if layout.held and not layout.changed:
            weights = with_fit_influence(self.basis, self._fitted_ridge, weights)
        sandwich = Sandwich(units, terms, weights.n_figures, weights.blocks(self.basis, plug_in))
        conditional_on_clusters = (
            self.sample.modelled and plug_in is None and layout.nesting.labels is None
        )
        if weights.imbalance is None:
            return sandwich, sandwich.errors(conditional_on_clusters, between_edf=1.0)
        edf = 1.0
        if units.clusters is not None:
            edf = between_edf(predictor.design, predictor.edf, self.sample, units.clusters)
        errors = sandwich.errors(conditional_on_clusters, edf)
        imbalance = self.representer.imbalance_variance(weights.imbalance, layout.nesting)
        if errors.single_cluster.any():
            # The residuals cannot measure the random effect of a lone cluster.
            with_levels = self.representer.imbalance_variance(weights.imbalance, Nesting())
            imbalance = np.where(errors.single_cluster, with_levels, imbalance)
        of_few_rows = sandwich.model_variance * self.sample.n / _ROWS_WITHOUT_OVERLAP
        added = sandwich.residual_variance * imbalance + of_few_rows * layout.no_overlap
        return sandwich, replace(errors, variance=errors.variance + added)

    def _sampling_errors(self, row_terms: sparse.csr_array, X: Array) -> Errors:
        """Of the asked rows X as a sample, where they do not share the residuals' units."""
        if self.placement.matching is not None:
            return training_rows_errors(row_terms, self.sample, self.placement.matching)
        j = cluster_column(self.sample, self.model.predictor.design.axes)
        return new_rows_errors(row_terms, None if j is None else X[:, j])

    def _bias_errors(self, weights: Weights, terms: RowTerms, sandwich: Sandwich) -> Array:
        """Each kind of bias Σαb, with its square reduced by its own sampling variance."""
        errors = np.zeros((len(terms.biases), weights.n_figures))
        for error, bias, variance in zip(
            errors, terms.biases, sandwich.bias_variances, strict=True
        ):
            total = weights.total(self.basis, bias)
            error[:] = np.sign(total) * np.sqrt(np.maximum(total**2 - variance, 0.0))
        return errors

    def _model_errors(
        self, sides: list[Side], slopes: list[sparse.csr_array], unobserved: Array
    ) -> Array:
        """The model's own errors, for what the residuals cannot measure: extrapolation, and the
        `unobserved` share of each figure's variance that censoring hides."""
        is_censored = unobserved.max() > _NEGLIGIBLE_SHARE
        extrapolated = np.any([side.dist.extrapolated() for side in sides], axis=0)
        rows = np.flatnonzero(extrapolated | is_censored)
        if not len(rows):
            return np.zeros((0, len(unobserved)))
        of_sides = []
        for side, slope in zip(sides, slopes, strict=True):
            dist, weights = side.dist[rows], slope[:, rows]
            gradient = side.gradient(rows)
            errors = [dist.extrapolation_error(gradient, weights)]
            if is_censored:
                errors.append(dist.chain(gradient, weights) * np.sqrt(unobserved)[:, None])
            of_sides.append(np.hstack(errors))
        return np.sum(of_sides, axis=0).T

    def parts_as_function(self, quantity: Quantity, estimand: Estimand) -> Callable[[float], Array]:
        """From `at` to the corrected values of `quantity.parts(estimand, at)`, without errors."""

        @quiet
        def values(at: float) -> Array:
            parts = quantity.parts(estimand, at)
            with collected():
                sides = [Side(parts[0], self._affordable(x), self.model) for x in quantity.dists]
                balances = [self._balance(part, sides) for part in parts]
                source = self._new_residuals(parts[0], sides[-1].dist)
                residuals = self._row_terms(source, balances[0].layout).residuals
            plug_ins = [linear_averages(part)[0].plug_in(sides) for part in parts]
            shifts = [balance.weights[0].total(self.basis, residuals) for balance in balances]
            return np.add(plug_ins, shifts)

        return values

    def term(self, quantity: Quantity) -> Corrected:
        """One of a compound's quantities, corrected once however often it is asked for."""
        if id(quantity) not in self._terms:
            corrected = self._correct(quantity)
            self._terms[id(quantity)] = quantity, corrected
        return self._terms[id(quantity)][1]

    def correct(self, quantity: Quantity) -> Corrected:
        """The corrected figures of a table, one for each group, and their errors."""
        is_compound = isinstance(quantity, Compound)
        corrected = self._compound(quantity) if is_compound else self._correct(quantity)
        _warn(corrected.unfollowed, corrected.no_overlap)
        return corrected

    @quiet
    def _compound(self, quantity: Quantity) -> Corrected:
        """Its figures are corrected already. Its first term is the one that counts events."""
        factors = [term.factor for term in quantity.linear_terms()]
        parts = [self.term(term.quantity) for term in quantity.linear_terms()]
        errors = weighted_sum(factors, [part.errors for part in parts])
        event_size = np.abs(factors[0]) * parts[0].event_sizes[0]
        is_used = np.array(factors) != 0
        unfollowed = (is_used & [part.unfollowed for part in parts]).any(axis=0)
        event_sizes = event_size, event_size
        return Corrected(quantity.value, errors, event_sizes, unfollowed, parts[0].no_overlap)

    @quiet
    def _correct(self, quantity: Quantity) -> Corrected:
        sides = self._sides(quantity)
        averages = linear_averages(quantity)
        layout, all_weights = self._balance(quantity, sides)
        with collected():  # Warnings about the training rows do not concern the user.
            source = self._residuals_of(quantity, sides[-1].dist)
            terms = self._row_terms(source, layout)

        # Each linear average is its plug-in plus Σαr.
        plug_ins = np.array([average.plug_in(sides) for average in averages])
        shifts = np.array([x.total(self.basis, terms.residuals) for x in all_weights])
        value, factors = figure_of(quantity, plug_ins + shifts, plug_ins)

        # By the delta method: the figure's weights, and its slopes in each side's values.
        weights = combined(factors, all_weights)
        slopes = [_slopes(factors, averages, side) for side in range(len(sides))]

        row_terms = shared_terms = None
        if self.population:
            row_terms = plug_in_terms(quantity.weights, slopes, [side.values for side in sides])
            if self.matching is not None:
                shared_terms = self.matching.on_training_rows(row_terms)
        sandwich, errors = self._sandwich_errors(weights, terms, layout, shared_terms)
        if row_terms is not None and self.matching is None:
            errors = errors.plus_estimated(self._sampling_errors(row_terms, sides[-1].X))
        errors = errors.plus(self._bias_errors(weights, terms, sandwich))
        with collected():
            errors = errors.plus(self._model_errors(sides, slopes, sandwich.unobserved))
        unfollowed = source.has_history & (sandwich.unobserved > _UNFOLLOWED)

        ends = quantity.link.low, quantity.link.high
        low, high = (sandwich.typical_weight * source.event_size(end) for end in ends)
        return Corrected(value, errors, (low, high), unfollowed, layout.no_overlap)


def _warn(unfollowed: Array, no_overlap: Array) -> None:
    """Warn of the figures that reach beyond the follow-up, and of groups that lack a comparison."""
    warn(
        f"For {TABLE_ROWS}, few or no similar training rows were followed that "
        "far, so the answer rests on the model.",
        ExtrapolationWarning,
        "Ask for a probability or a restricted mean within the events' range.",
        "follow-up",
        rows=unfollowed,
    )
    warn(
        f"For {TABLE_ROWS}, the group's training rows lack one of the values that are "
        "compared. Its effect is borrowed from the other groups, and its interval is wide.",
        ExtrapolationWarning,
        "Pool such groups, or leave them out.",
        rows=no_overlap,
    )


def _slopes(factors: Array, averages: list[Average], side: int) -> sparse.csr_array:
    """Of Σ factor × average, in one side's value at each asked row."""
    first, *others = (
        scaled_rows(factor * average.signs[side], average.weights)
        for factor, average in zip(factors, averages, strict=True)
    )
    return sum(others, first)
