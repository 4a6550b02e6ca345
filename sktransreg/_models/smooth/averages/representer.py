"""The smooth model's part in a corrected average: the ridge that gives its Riesz representer.

An average of fitted means is linear in them. With g its value for each function of the basis b(x),
the weights  α(x) = b(x)'(B'WB + penalty)⁻¹ g  on the training rows give nearly the same value for
any function in the span of b (Chernozhukov, Newey and Singh, 2022). They do so exactly for a term
with no penalty. So the penalties say which terms the weights must balance:

- The line or the levels of a column that the question sets are free.
- A term that predicts that column could confound it, and has the weakened penalty under which it
  predicts the column best (Robinson, 1988).
- No term has a stronger penalty than it has in the fit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...._utils.numerics import Array, quiet
from ...conditional import Conditional
from .. import settings
from ..data.nesting import Nesting, is_absorbed, nesting_of
from ..data.sample import SmoothSample, numbered
from ..solver.fitted import FittedPredictor
from ..solver.ridge import Ridge
from ..terms.axes import CategoricalAxis, NumericAxis
from ..terms.term import Points
from .basis import TrainingBasis

# As a prior variance over σ², this leaves a coefficient as good as free.
_FREE = 1e3
# The penalties are tuned to predict at most so many of the columns, in so many updates each.
_MOST_TUNED, _UPDATES = 3, 8
# No row's residual is enlarged by more than this leverage implies.
_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class PenalisedModel:
    """What a model supplies, so that its averages can be corrected."""

    # All the training rows, and the fitted distribution at them.
    sample: SmoothSample
    distribution: Conditional
    # The predictor whose basis and penalties serve the representer.
    predictor: FittedPredictor
    # From the model's distribution at any rows, to those rows' columns and groups in that basis.
    locate: Callable[[Any], tuple[Array, Array | None]]
    # A column to which the mean of u is proportional. So then is any misfit of that mean.
    exposure: int | None = None
    _nestings: dict[tuple[int, ...], Nesting] = field(default_factory=dict)

    @quiet
    def comparable(self, X: Array) -> Array:
        """X with one value for any values that the model cannot tell apart."""
        axes = self.predictor.design.axes
        result = np.empty(X.shape, order="F")
        for j, axis in enumerate(axes):
            if type(axis) is NumericAxis:  # Its position takes longer, and tells no more.
                standardised = (X[:, j] - axis.median) / (np.ptp(axis.knots) or 1.0)
                result[:, j] = standardised.astype(np.float32)
            else:
                result[:, j] = Points(axes, X).key(j)
        return result

    def sizes(self, X: Array) -> Array | float:
        """The size of a misfit at each row, over that at an average training row."""
        if self.exposure is None:
            return 1.0
        return X[:, self.exposure] / self.sample.mean(self.sample.X[:, self.exposure])

    def varies(self, j: int) -> bool:
        axis = self.predictor.design.axes[j]
        return j == self.exposure or axis.n_values > 1 or axis.has_missing

    def nesting(self, columns: tuple[int, ...]) -> Nesting:
        if columns not in self._nestings:
            self._nestings[columns] = nesting_of(self.predictor.design, self.sample, columns)
        return self._nestings[columns]

    def is_discrete(self, j: int) -> bool:
        """Whether a column's values are common enough to label groups of rows."""
        axis = self.predictor.design.axes[j]
        many_rows = self.sample.n >= settings.ROWS_PER_LABEL * axis.n_values
        return j != self.exposure and (isinstance(axis, CategoricalAxis) or many_rows)

    def arms(self, j: int) -> Array:
        """Each training row's level of a column. A number with many values is cut in thirds."""
        axis, x = self.predictor.design.axes[j], self.sample.X[:, j]
        position = axis.position(x)
        if isinstance(axis, CategoricalAxis) or axis.n_values <= 3:
            return numbered(position)
        return np.searchsorted(self.sample.quantile(position, [1 / 3, 2 / 3]), position)


def undersmoothed(tau: Any) -> Any:
    """A term that predicts the column well must be all but free. Otherwise a small group's own
    rows, which are in its fitted value, would leave a share of it unbalanced."""
    return np.minimum(tau * (1 + settings.UNDERSMOOTHING * tau), np.maximum(tau, _FREE))


class Representer:
    """Penalties are given as prior variances: τ for each component, and ρ for the groups."""

    def __init__(self, model: PenalisedModel, with_kernel: bool) -> None:
        predictor = model.predictor
        design = predictor.design if with_kernel else predictor.design.without_kernel()
        self.design, self.sample = design, model.sample
        self.basis = TrainingBasis(design, model.sample, model.sizes(model.sample.X))
        self.prior = self.basis.prior
        self.fitted_tau = predictor.tau[: len(self.prior.kinds)]
        self.fitted_ratio = float(predictor.group_ratio)
        floor = settings.EFFECT_FLOOR / model.sample.n
        self.inflated_tau = settings.PRIOR_INFLATION * self.fitted_tau + floor
        self.inflated_ratio = settings.PRIOR_INFLATION * self.fitted_ratio
        self._last_ridge: tuple[tuple, Ridge] | None = None
        self._kernel_edf = predictor.edf[len(design.terms) : len(predictor.design.terms)].sum()

    @cached_property
    def leverages(self) -> Array:
        """The training rows' leverages in the fit."""
        leverages = self.basis.leverages(self.basis.ridge(self.fitted_tau, self.fitted_ratio))
        leverages += self._kernel_edf * self.sample.units / self.sample.n
        return leverages.clip(max=_MOST_LEVERAGE)

    def _components(self, columns: Sequence[int], alone: bool = False) -> Array:
        """Those of the terms in any of these columns, or with `alone` in no other."""
        chosen = {*columns}
        terms = [{*term.columns} for term in self.design.terms]
        marked = [term <= chosen if alone else bool(term & chosen) for term in terms]
        return np.array(marked, dtype=bool)[self.prior.terms]

    def _random(self, nesting: Nesting) -> Array:
        marked = [nesting.is_random(term) for term in self.design.terms]
        return np.array(marked, dtype=bool)[self.prior.terms]

    def _coefficients(self, components: Array, groups: bool) -> Array:
        """A mask of the coefficients that these components penalise, and perhaps the groups'."""
        of_terms = self.prior.components.T @ components > 0
        return np.append(of_terms, np.full(self.basis.n_groups, groups))

    def main_effects(self, columns: Sequence[int]) -> Array:
        """A mask of the coefficients of the terms in these columns alone."""
        components = self._components(columns, alone=True)
        return self._coefficients(components, is_absorbed(self.design, columns))

    def _as_target(self, j: int) -> Array:
        """A column to be predicted from the others. A category's levels get random signs."""
        axis = self.design.axes[j]
        position = axis.position(self.sample.X[:, j])
        if not isinstance(axis, CategoricalAxis):
            return position
        if axis.n_values == 2:
            return 1.0 * (position > 0)
        signs = np.random.default_rng(0).permutation(np.arange(axis.n_values + 1) % 2)
        return 1.0 * signs[position]

    def _predicting(self, j: int, columns: Sequence[int], nesting: Nesting) -> tuple[Array, float]:
        """The τ and ρ under which the terms in no such column best predict column j."""
        excluded = self._components(columns)
        random = self._random(nesting)
        tau = np.where(random, self.fitted_tau, self.prior.start())
        tau[excluded] = 0.0
        absorbed = is_absorbed(self.design, columns)
        ratio = self.fitted_ratio if nesting.groups else settings.FIRST_GROUP_RATIO
        ridge = self.basis.ridge(tau + 1e-12, 0.0 if absorbed else ratio)
        if nesting.labels is not None:  # The column has only so many independent values.
            ridge.n = min(ridge.n, nesting.labels.max())
        ridge.is_tau_fixed = excluded | random
        ridge.is_ratio_fixed = absorbed or nesting.groups
        ridge.tune(self.basis.target(self._as_target(j)), _UPDATES)
        return ridge.tau, ridge.group_ratio

    def ridge(self, columns: Sequence[int], changed: Sequence[int], nesting: Nesting) -> Ridge:
        """For a question that sets these columns, and compares two values of those `changed`."""
        if self._last_ridge is None or self._last_ridge[0] != (columns, changed):
            self._last_ridge = (columns, changed), self._new_ridge(columns, changed, nesting)
        return self._last_ridge[1]

    @quiet
    def _new_ridge(self, columns: Sequence[int], changed: Sequence[int], nesting: Nesting) -> Ridge:
        """The penalties of the module's three rules. Random effects keep the fit's own."""
        lines = self.prior.kinds == "line"
        tau = self.inflated_tau.copy()
        ratio = self.inflated_ratio
        if changed:
            tau = np.where(self._components(columns), tau, self.fitted_tau)
            ratio = self.fitted_ratio
        elif self._coefficients(lines, True).sum() < settings.FREE_LINES * self.sample.n:
            tau[lines] = _FREE
            grouping = self.design.grouping
            ratio = _FREE if grouping and is_absorbed(self.design, grouping.columns) else ratio
        for j in (changed or columns)[:_MOST_TUNED]:
            predicting_tau, predicting_ratio = self._predicting(j, columns, nesting)
            tau = np.maximum(tau, undersmoothed(predicting_tau))
            ratio = max(ratio, undersmoothed(predicting_ratio))
        tau[self._components(columns) & lines] = _FREE
        if is_absorbed(self.design, columns):
            ratio = _FREE
        random = self._random(nesting) & ~self._components(columns)
        tau[random] = self.fitted_tau[random]
        return self.basis.ridge(tau, self.fitted_ratio if nesting.groups else ratio)

    @cached_property
    def _posterior(self) -> Ridge:
        return self.basis.ridge(self.inflated_tau, self.inflated_ratio)

    def imbalance_variance(self, imbalance: Array, nesting: Nesting) -> Array:
        """The posterior variance of imbalance'β over σ², for each column of `imbalance`.

        Random effects are in the residuals already, and are left out.
        """
        random = self._coefficients(self._components(nesting.columns, alone=True), nesting.groups)
        imbalance = np.where(random[:, None], 0.0, imbalance)
        return (imbalance * self.basis.solve(self._posterior, imbalance)).sum(axis=0).clip(0.0)
