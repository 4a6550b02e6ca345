"""Arrays that carry their first two derivatives, so that the chain rule is written once."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from .numerics import Array

Pair = tuple[int, int]
# How many steps each variable is moved by. Those that are not named stay.
Moves = Mapping[int, float]


@dataclass(slots=True)
class Jet:
    """Derivatives up to `order` in numbered variables. Those that are zero are left out."""

    value: Array
    order: int = 0
    first: dict[int, Any] = field(default_factory=dict)
    # Keyed by (i, j) with i ≤ j.
    second: dict[Pair, Any] = field(default_factory=dict)

    @classmethod
    def variable(cls, value: Any, number: int, order: int) -> "Jet":
        return cls(value, order, {number: 1.0} if order else {})

    def _mapped(self, value: Array, function: Callable[[Any], Any]) -> "Jet":
        first = {key: function(x) for key, x in self.first.items()}
        return Jet(value, self.order, first, {key: function(x) for key, x in self.second.items()})

    def __getitem__(self, index: Any) -> "Jet":
        """Some rows. An entry with one value serves for all of them."""

        def take(x: Any) -> Any:
            return x[index] if getattr(x, "size", 1) > 1 else x

        return self._mapped(self.value[index], take)

    def __add__(self, other: "Jet") -> "Jet":
        return chain(self.value + other.value, [self, other], [1.0, 1.0])

    def __sub__(self, other: "Jet") -> "Jet":
        return chain(self.value - other.value, [self, other], [1.0, -1.0])

    def __mul__(self, other: "Jet") -> "Jet":
        firsts = [other.value, self.value]
        return chain(self.value * other.value, [self, other], firsts, {(0, 1): 1.0})

    def times(self, factor: Any) -> "Jet":
        return chain(factor * self.value, [self], [factor])

    def through(self, value: Array, first: Any, second: Any) -> "Jet":
        """A function of this jet, from its value and its two derivatives."""
        return chain(value, [self], [first], {(0, 0): second})

    def of(self, inputs: Sequence["Jet"]) -> "Jet":
        """This jet with each variable i replaced by `inputs[i]`."""
        firsts = [self.first.get(i, 0.0) for i in range(len(inputs))]
        return chain(self.value, inputs, firsts, self.second)

    def unless(self, mask: Array, value: Any) -> "Jet":
        """A constant `value` wherever `mask` holds."""
        if not mask.any():
            return self
        if mask.all():
            return Jet(np.where(mask, value, self.value), self.order)
        return self._mapped(np.where(mask, value, self.value), lambda x: np.where(mask, 0.0, x))

    def placed(self, index: Any, length: int) -> "Jet":
        """These rows at `index` among `length`, with zeros at the others."""

        def spread(x: Any) -> Array:
            result = np.zeros(length)
            result[index] = x
            return result

        return self if isinstance(index, slice) else self._mapped(spread(self.value), spread)


def chain(
    value: Array,
    inputs: Sequence[Jet],
    firsts: Iterable[Any],
    seconds: Mapping[Pair, Any] | None = None,
) -> Jet:
    """A function of several jets, from its value and its partial derivatives in them."""
    first: dict[int, Any] = {}
    second: dict[Pair, Any] = {}
    order = 0
    # This is the innermost loop of a small fit, so it makes no calls that it can do without.
    for jet, slope in zip(inputs, firsts, strict=True):
        order = jet.order if jet.order > order else order
        plain = type(slope) is float and slope == 1
        for number, x in jet.first.items():
            x = x if plain else slope if type(x) is float and x == 1 else slope * x
            first[number] = first[number] + x if number in first else x
        for pair, x in jet.second.items():
            x = x if plain else slope * x
            second[pair] = second[pair] + x if pair in second else x
    for (i, j), bend in seconds.items() if seconds and order > 1 else ():
        others = inputs[j].first.items()
        for a, u in inputs[i].first.items() if others else ():
            left = bend if type(u) is float and u == 1 else bend * u
            for b, v in others:
                if i != j or a <= b:
                    x = left if type(v) is float and v == 1 else left * v
                    x = x + x if i != j and a == b else x
                    pair = (a, b) if a < b else (b, a)
                    second[pair] = second[pair] + x if pair in second else x
    return Jet(value, order, first, second)


def where(mask: Array, a: Jet, b: Jet) -> Jet:
    if mask.all() or not mask.any():
        return a if mask.any() else b
    return a.unless(~mask, 0.0) + b.unless(mask, 0.0)


def log_sum(a: Jet, b: Jet, sign: float = 1.0) -> Jet:
    """log(exp(a) + sign · exp(b)), where b ≤ a. It may be -inf."""
    gap = b.value - a.value
    total = 1 + np.exp(gap) if sign > 0 else -np.expm1(gap)
    share = sign * np.exp(gap) / total
    bend = share / total
    seconds = {(0, 0): bend, (0, 1): -bend, (1, 1): bend}
    return chain(a.value + np.log(total), [a, b], [1 / total, share], seconds)


def implicit(root: Array, equation: Jet, number: int) -> Jet:
    """The variable `number` as a function of the others, where `equation` stays at zero."""
    result = Jet(root, equation.order)
    if not equation.order:
        return result
    scale = -1 / equation.first[number]
    result.first = {key: x * scale for key, x in equation.first.items() if key != number}

    def second(a: int, b: int) -> Any:
        return equation.second.get((min(a, b), max(a, b)), 0.0)

    for a, slope_a in result.first.items() if equation.order > 1 else ():
        for b, slope_b in result.first.items():
            if a <= b:
                through_root = (
                    second(a, number) * slope_b
                    + (second(b, number) + second(number, number) * slope_b) * slope_a
                )
                result.second[a, b] = (second(a, b) + through_root) * scale
    return result


def by_differences(
    function: Callable[[Moves], Array], steps: Mapping[int, Any], order: int, value: Array
) -> Jet:
    """Central differences of a function whose `value` is known, in each variable of `steps`."""
    result = Jet(value, order)
    sums = {}
    for i, step in steps.items() if order else ():
        up = function({i: 1.0})
        down = function({i: -1.0})
        result.first[i] = (up - down) / (2 * step)
        sums[i] = up + down - 2 * value
        if order > 1:
            result.second[i, i] = sums[i] / step**2
    for i, j in combinations(sorted(steps), 2) if order > 1 else ():
        both = function({i: 1.0, j: 1.0}) + function({i: -1.0, j: -1.0}) - 2 * value
        result.second[i, j] = (both - sums[i] - sums[j]) / (2 * steps[i] * steps[j])
    return result


def lift(
    function: Callable[[Moves], tuple[Array, Array, Array]], main: Jet, steps: Mapping[int, float]
) -> Jet:
    """A function that gives its own two derivatives in `main`, and is differenced in `steps`."""
    value, first, second = function({})
    if not (steps and main.order):
        return main.through(value, first, second)
    numbers = sorted(steps)
    pair = by_differences(
        lambda moves: np.array(function(moves)[:2]), steps, main.order, np.array([value, first])
    )
    place = {number: i for i, number in enumerate(numbers, 1)}
    seconds = {(place[a], place[b]): x[0] for (a, b), x in pair.second.items()}
    seconds |= {(0, 0): second} | {(0, place[a]): x[1] for a, x in pair.first.items()}
    inputs = [main, *(Jet.variable(0.0, number, main.order) for number in numbers)]
    return chain(value, inputs, [first, *(pair.first[a][0] for a in numbers)], seconds)
