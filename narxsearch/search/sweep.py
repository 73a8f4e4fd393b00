"""Optuna's side of the sweep: which point of the space to try next."""

import math
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import MARGINS, Trial, cutoffs
from narxsearch.search.context import SearchContext
from narxsearch.search.design import Point, design
from narxsearch.search.optuna_study import quiet_study
from narxsearch.search.portfolio import starting_portfolio
from narxsearch.search.space import possible_pairs
from narxsearch.tasks.task import Dimension, Range, Space

# TPE's cost grows with what it remembers, so at twice this many trials it keeps only the best and the latest.
REMEMBERED = 150
# One suggestion costs the driver about 15 ms, so for each this many workers it also yields a variant.
SLOTS_A_VARIANT = 32
FAILED = math.log(100.0)


class Sweep:
    """Proposes the sweep's candidates, and learns from their results."""

    def __init__(
        self, context: SearchContext, space: Space, earlier: Sequence[Trial], slots: Callable[[], int] = lambda: 1
    ) -> None:
        self._context, self._space, self._pairs = context, space, possible_pairs(context, space)
        self._distributions = {name: _distribution(dimension) for name, dimension in space.items()}
        self._rng = np.random.default_rng([context.spec.seed, len(earlier)])
        self._leader: Trial | None = None
        self._first_folds: deque[tuple[float, ...]] = deque(maxlen=40)
        swept = [trial for trial in earlier if trial.candidate.method == "sweep"]
        self._portfolio = starting_portfolio(context)[len(swept) :]
        # Whatever the user pinned is tried at least once, however few the trials.
        self._untried = _covering(self._pairs)[len(swept) :] if self._chosen_by_user & {"family", "trainer"} else []
        if context.spec.sampler:  # It proposes every trial.
            self._portfolio, self._untried = [], []
        self._slots, self._variants = slots, list[Point]()
        self._seen: list[optuna.trial.FrozenTrial] = []
        self._running: dict[int, optuna.Trial] = {}  # by the seed of its candidate
        self._optuna = self._new_study()
        for trial in swept:
            self.tell(trial)

    def _new_study(self) -> optuna.Study:
        with warnings.catch_warnings(action="ignore"):
            # The constant liar keeps trials that run side by side from all trying the same place.
            sampler = self._context.spec.sampler or optuna.samplers.TPESampler(
                n_startup_trials=6, multivariate=True, constant_liar=True, seed=self._seed()
            )
        study = quiet_study(sampler)
        study.add_trials(self._seen)
        self._running.clear()
        return study

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))

    def ask(self) -> Candidate:
        """Return the next candidate: from the starting portfolio, and after it from the sampler."""
        seed = self._seed()
        point = self._within_space(self._portfolio.pop(0)) if self._portfolio else {}
        if self._untried:
            point["family"], point["trainer"] = self._untried.pop(0)
        if set(point) != set(self._space):
            point = {**self._suggested(None if point else seed), **point}
        if (point["family"], point["trainer"]) not in self._pairs:
            nearest = [pair for pair in self._pairs if pair[0] == point["family"]]
            point["family"], point["trainer"] = nearest[self._seed() % len(nearest)]
        return replace(design(self._context, point, seed), cutoffs=self._cutoffs())

    def _suggested(self, seed: int | None) -> Point:
        """The sampler's point. With a `seed` it runs as asked, and is pending until `tell` hears of it."""
        if self._variants:
            return self._variants.pop()
        asked = self._optuna.ask(self._distributions)
        if seed is None:
            with suppress(RuntimeError):
                self._optuna.tell(asked, state=optuna.trial.TrialState.FAIL)
        else:
            self._running[seed] = asked
        told = optuna.trial.create_trial(state=optuna.trial.TrialState.FAIL)
        free = [(name, kind) for name, kind in self._distributions.items() if not kind.single()]
        for _ in range(0 if self._context.spec.sampler else self._slots() // SLOTS_A_VARIANT):
            redraw = optuna.samplers.RandomSampler(self._seed()).sample_independent
            chosen = (free[index] for index in self._rng.permutation(len(free))[:2])
            self._variants.append(
                asked.params | {name: redraw(self._optuna, told, name, kind) for name, kind in chosen}
            )
        return asked.params

    def tell(self, trial: Trial) -> None:
        """Give the sampler a finished trial's result."""
        if trial.outcome.score < (self._leader.outcome.score if self._leader else math.inf):
            self._leader = trial
        if trial.outcome.running_errors:
            self._first_folds.append(trial.outcome.running_errors)
        point = self._within_space(trial.candidate.params)
        for name in self._space.keys() - point.keys():
            point[name] = self._space[name][0]
        told = optuna.trial.create_trial(params=point, distributions=self._distributions, value=self._value(trial))
        self._seen.append(told)
        if asked := self._running.pop(trial.candidate.seed, None):
            with suppress(RuntimeError):  # A sampler that has run out of points asks to stop `optimize`.
                self._optuna.tell(asked, told.value)
        else:
            self._optuna.add_trial(told)
        if len(self._seen) >= 2 * REMEMBERED and not self._context.spec.sampler:
            older = sorted(self._seen[: -REMEMBERED // 2], key=lambda seen: seen.value or 0.0)
            self._seen = older[: REMEMBERED // 2] + self._seen[-REMEMBERED // 2 :]
            self._optuna = self._new_study()

    def _value(self, trial: Trial) -> float:
        """The log score. A trial that stopped is taken to stay as far behind the leader as it then was."""
        outcome = trial.outcome
        if outcome.status == "failed" or self._leader is None:
            return FAILED
        if outcome.status == "ok":
            return math.log(outcome.score + 1e-300)
        leader, folds = self._leader.outcome, len(outcome.running_errors)
        behind = outcome.running_errors[-1] / (leader.running_errors[folds - 1] + 1e-300)
        return math.log(leader.score * max(behind, MARGINS[0]) + 1e-300)

    def _cutoffs(self) -> tuple[float, ...]:
        """Stop what is well behind the leader, and also behind most trials at the same fold."""
        if self._leader is None or len(self._first_folds) < 4:
            return ()
        leading = cutoffs([self._leader], self._leader.weights)
        usual = (np.median([errors[min(fold, len(errors) - 1)] for errors in self._first_folds]) for fold in count())
        return tuple(max(limit, float(median)) for limit, median in zip(leading, usual, strict=False))

    def _within_space(self, point: Point) -> dict[str, Any]:
        """Numbers are moved into their range. A choice that the space lacks gives way to its first."""
        found: dict[str, Any] = {}
        for name, dimension in self._space.items():
            if isinstance(dimension, Range):
                if isinstance(point.get(name), int | float):
                    found[name] = type(dimension.low)(min(max(point[name], dimension.low), dimension.high))
            elif point.get(name) in dimension:
                found[name] = point[name]
            elif len(dimension) == 1 or (name in point and name not in self._chosen_by_user):
                found[name] = dimension[0]
        return found

    @property
    def _chosen_by_user(self) -> set[str]:
        spec = self._context.spec
        return {*spec.space, *(name for name in ("family", "trainer") if getattr(spec, name))}


def _distribution(dimension: Dimension) -> BaseDistribution:
    if not isinstance(dimension, Range):
        return CategoricalDistribution(dimension)
    if isinstance(dimension.low, int):
        return IntDistribution(dimension.low, int(dimension.high), log=True)
    return FloatDistribution(dimension.low, dimension.high, log=True)


def _covering(pairs: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """A few pairs that between them hold every family and every trainer."""
    chosen: list[tuple[str, str]] = []
    missing = {name for pair in pairs for name in pair}
    while missing:
        chosen.append(max(pairs, key=lambda pair: len(missing.intersection(pair))))
        missing.difference_update(chosen[-1])
    return chosen
