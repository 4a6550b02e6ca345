"""Long work through joblib, so that any backend serves."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from joblib import Parallel, delayed
from sklearn import config_context, get_config

from .alerts import Alert, collected

_R = TypeVar("_R")
ComplexWarning = getattr(np, "exceptions", np).ComplexWarning


@dataclass(frozen=True)
class Workers:
    """Tasks are always cut without regard to `n_jobs`, so that it cannot change a result."""

    n_jobs: int | None = None
    verbose: int = 0

    def report(self, progress: str) -> None:
        if self.verbose:
            print(f"[sktransreg] {progress}", flush=True)

    def map(
        self, label: str, function: Callable[..., _R], tasks: Sequence[tuple], threads: bool = False
    ) -> list[_R]:
        """`threads` is for NumPy's work on large arrays, which would cost more to send than to
        do."""
        self.report(f"{label}: {len(tasks)} tasks")
        # joblib may draw the tasks in a thread of its own, which has the default configuration.
        config = get_config()
        verbose = self.verbose and 9 + self.verbose
        if len(tasks) == 1 and not verbose:
            done = [_run(config, function, tasks[0])]
        else:  # scikit-learn's Parallel would swap the warning filters, which all threads share.
            parallel = Parallel(self.n_jobs, verbose=verbose, prefer="threads" if threads else None)
            with _filters_kept():
                done = parallel(delayed(_run)(config, function, task) for task in tasks)
        for alert in dict.fromkeys(alert for _, alerts in done for alert in alerts):
            alert.emit()
        return [result for result, _ in done]

    def repeat(
        self, label: str, function: Callable[..., _R], count: int, seed: int, *arguments: Any
    ) -> list[_R]:
        """Call `function(rng, *arguments)` `count` times, each with a random stream of its own."""
        size = int(np.clip(count // 20, 1, 50))
        tasks = [
            (function, seed, range(first, min(first + size, count)), arguments)
            for first in range(0, count, size)
        ]
        return [result for batch in self.map(label, _run_batch, tasks) for result in batch]


class InProcess(Workers):
    """For work that is already inside a task."""

    def map(
        self, label: str, function: Callable[..., _R], tasks: Sequence[tuple], threads: bool = False
    ) -> list[_R]:
        return [function(*task) for task in tasks]


@dataclass(frozen=True)
class Resources:
    """The means for long work. `cache` holds refits, and lives as long as the fit."""

    workers: Workers = Workers()
    n_resamples: int = 999
    seed: int = 0
    cache: dict[Any, Any] = field(default_factory=dict)

    def once(self, key: Any, compute: Callable[[], _R]) -> _R:
        if key not in self.cache:
            self.cache[key] = compute()
        return self.cache[key]


@contextmanager
def _filters_kept() -> Iterator[None]:
    """scikit-learn's input checks swap the warning filters, and threads can put back the wrong
    ones.

    What they leave behind is dropped. A filter that the user adds meanwhile stays.
    """
    before = warnings.filters
    try:
        yield
    finally:
        if warnings.filters is not before:
            added = [x for x in warnings.filters if x not in before and x[2] is not ComplexWarning]
            before[:0] = added  # type: ignore[index]
            warnings.filters = before


def _run(
    config: dict[str, Any], function: Callable[..., _R], task: tuple
) -> tuple[_R, list[Alert]]:
    with config_context(**config), collected() as alerts:
        return function(*task), alerts


def _run_batch(function: Callable[..., _R], seed: int, draws: range, arguments: tuple) -> list[_R]:
    return [function(np.random.default_rng([seed, draw]), *arguments) for draw in draws]


def seed_from(random_state: Any) -> int:
    """One integer from any of the usual kinds of `random_state`."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None:
        return int(np.random.randint(2**31))  # noqa: NPY002 - as scikit-learn does
    if isinstance(random_state, int | np.integer) and random_state >= 0:
        return int(random_state)
    raise ValueError(
        "random_state must be None, an integer ≥ 0, a RandomState or a Generator; "
        f"got {random_state!r}."
    )
