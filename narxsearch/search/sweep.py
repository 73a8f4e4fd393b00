"""Who proposes the sweep's candidates: the starting portfolio and an Optuna sampler, in turns."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from heapq import nsmallest
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState, create_trial

from narxsearch.evaluation.candidate import COMPLETE, Candidate
from narxsearch.evaluation.trial import Trial
from narxsearch.models.families import FAMILIES
from narxsearch.models.families.direct import DIRECT
from narxsearch.search.context import SearchContext
from narxsearch.search.design import Point, design
from narxsearch.search.optuna_study import quiet_study
from narxsearch.search.portfolio import completed, starting_portfolio
from narxsearch.search.samplers import grid_of, sampler_for
from narxsearch.search.space import possible_pairs
from narxsearch.tasks.task import Dimension, Range, Space

# TPE's cost grows with what it remembers, so at twice this many trials it keeps only the best and the latest.
REMEMBERED = 100
# One suggestion costs the driver about 15 ms, so for each this many workers it also yields a variant.
SLOTS_A_VARIANT = 32
# With few trials to learn from, TPE draws almost at random. So it sets a share of the dimensions that starts at this
# and is whole after so many trials, and the others are those of a good trial, as in FLAML's local search.
FIRST_SHARE, TRIALS_TO_LEARN = 0.2, 200
# A family is losing if its best first report is this factor behind the best of all. It then gets no further trial
# beyond its first few and a small share of all, which leaves a slow starter its chance.
BEHIND, FIRST_TRIES, LOSERS_SHARE = 1.5, 2, 1 / 40
FAILED = math.log(100.0)


class Sweep:
    """Proposes the sweep's candidates, and learns from their reports."""

    def __init__(
        self, context: SearchContext, space: Space, earlier: Sequence[Trial], slots: Callable[[], int] = lambda: 1
    ) -> None:
        self._context, self._space, self._pairs = context, space, possible_pairs(context, space)
        self._rng = np.random.default_rng([context.spec.seed, len(earlier)])
        self._own, self._users = sampler_for(context.spec, space), context.pins
        grid = grid_of(self._own)
        self._distributions = {name: _distribution(space[name]) for name in grid or space}
        # What a grid leaves open keeps its usual value.
        self._usual = self._within_space(completed(context, {})) if grid else {}
        swept = [trial for trial in earlier if trial.candidate.proposer in ("portfolio", "sampler")]
        self._proposed, self._portfolio = len(swept), [] if self._own else starting_portfolio(context)
        for family in (trial.candidate.family for trial in swept if trial.candidate.proposer == "portfolio"):
            if not self._take(family.__eq__):  # The space has given it another family.
                del self._portfolio[:1]
        self._first_reports: dict[str, list[float]] = {}  # by family
        # Whatever the user pinned is tried at least once, however few the trials.
        covered = self._users.keys() & {"family", "trainer"} and not self._own
        self._untried = _covering(self._pairs)[len(swept) :] if covered else []
        self._slots, self._variants = slots, list[Point]()
        self._seen: list[optuna.trial.FrozenTrial] = []
        self._running: dict[int, optuna.Trial] = {}  # by the seed of its candidate
        self._optuna = self._new_study()
        for _ in swept if self._own else ():  # A seeded sampler would begin again with its first settings.
            self._tell(self._optuna.ask(self._distributions), None)
        for trial in swept:
            self._observe(trial, 0)

    def _new_study(self) -> optuna.Study:
        with warnings.catch_warnings(action="ignore"):
            # The constant liar keeps trials that run side by side from all trying the same place.
            sampler = self._own or optuna.samplers.TPESampler(
                n_startup_trials=3, multivariate=True, constant_liar=True, seed=self._seed(), gamma=_good_trials
            )
        study = quiet_study(sampler)
        study.add_trials(self._seen)
        self._running.clear()
        return study

    def _seed(self) -> int:
        return int(self._rng.integers(2**31))

    def ask(self) -> Candidate:
        """Return the next candidate. The portfolio's have the dimensions that the user opened drawn too."""
        seed, losing = self._seed(), self._losing()
        listed = self._take(lambda family: family not in losing) if self._proposed % 2 == 0 else None
        if listed:
            if listed["family"] == DIRECT:  # It lies outside the sampler's space.
                self._proposed += 1
                return replace(design(self._context, listed, seed), proposer="portfolio")
            point = self._within_space(listed) | {name: self._drawn(self._space[name]) for name in self._users}
        else:
            point = {**self._usual, **self._suggested(seed)}
            if point["family"] in losing:
                point["family"] = min(self._space["family"], key=lambda name: min(self._reports(str(name))))
        if self._untried:
            point["family"], point["trainer"] = self._untried.pop(0)
        if (point["family"], point["trainer"]) not in self._pairs:
            nearest = [pair for pair in self._pairs if pair[0] == point["family"]]
            point["family"], point["trainer"] = nearest[self._seed() % len(nearest)]
        self._proposed += 1
        return replace(design(self._context, point, seed), proposer="portfolio" if listed else "sampler")

    def _take(self, wanted: Callable[[str], bool]) -> Point | None:
        """Remove the portfolio's first entry whose family is wanted, and return it."""
        places = (place for place, entry in enumerate(self._portfolio) if wanted(entry["family"]))
        return None if (place := next(places, None)) is None else self._portfolio.pop(place)

    def _reports(self, family: str) -> list[float]:
        return self._first_reports.get(family) or [math.inf]

    def _losing(self) -> set[str]:
        """The families whose turns go to others. Those that the user or their sampler has chosen keep theirs."""
        chosen = self._own or self._users.keys() & {"family", "trainer"}
        families = [] if chosen else [n for n in map(str, self._space["family"]) if n in FAMILIES]
        best = min((min(self._reports(name)) for name in families), default=0.0)
        tried = (
            name for name in families if len(self._reports(name)) >= FIRST_TRIES + int(LOSERS_SHARE * self._proposed)
        )
        return {name for name in tried if min(self._reports(name)) > best + math.log(BEHIND)}

    def _drawn(self, dimension: Dimension) -> Any:
        if not isinstance(dimension, Range):
            return dimension[self._proposed // 2 % len(dimension)]
        value = math.exp(self._rng.uniform(math.log(dimension.low), math.log(dimension.high)))
        return round(value) if isinstance(dimension.low, int) else value

    def _suggested(self, seed: int) -> Point:
        """The sampler's point, which is pending until `tell` hears of it."""
        if self._variants:
            return self._variants.pop()
        asked = self._running[seed] = self._optuna.ask(self._distributions)
        point = asked.params if self._own else self._near_a_good_trial(asked.params)
        free = [name for name, kind in self._distributions.items() if not kind.single()]
        for _ in range(0 if self._own else self._slots() // SLOTS_A_VARIANT):
            redraw = optuna.samplers.RandomSampler(self._seed()).sample_independent
            chosen, told = (free[index] for index in self._rng.permutation(len(free))[:2]), create_trial(value=0.0)
            drawn = {name: redraw(self._optuna, told, name, self._distributions[name]) for name in chosen}
            self._variants.append(point | drawn)
        return point

    def _near_a_good_trial(self, suggested: dict[str, Any]) -> dict[str, Any]:
        if not self._seen:
            return suggested
        good = nsmallest(_good_trials(len(self._seen)) + 1, self._seen, key=lambda seen: seen.value or 0.0)
        share, usual = FIRST_SHARE + self._proposed / TRIALS_TO_LEARN, good[self._seed() % len(good)].params
        kept = (name for name in usual if name not in self._users and self._rng.random() > share)
        return suggested | {name: usual[name] for name in kept}

    def tell(self, trial: Trial, first: bool) -> None:
        """Give the sampler a trial's `first` report, stopped or not. TPE also hears of it when it has done well."""
        if first:
            self._observe(trial, 0)
        elif not self._own and trial.candidate.rung == COMPLETE and trial.outcome.status == "ok":
            self._observe(trial, COMPLETE - 1)

    def _observe(self, trial: Trial, rung: int) -> None:
        if trial.candidate.family == DIRECT and DIRECT not in self._space["family"]:
            return
        outcome, point = trial.outcome, self._within_space(trial.candidate.params)
        value = outcome.promise[rung] if rung < len(outcome.promise) else math.log(outcome.score + 1e-300)
        if not rung:
            self._first_reports.setdefault(trial.candidate.family, []).append(min(value, FAILED))
        params = {name: point[name] for name in self._distributions}
        told = create_trial(params=params, distributions=self._distributions, value=min(value, FAILED))
        self._seen.append(told)
        asked = self._running.pop(trial.candidate.seed, None)
        if asked:  # Our own TPE learns the point as it was run, which may have been made smaller.
            self._tell(asked, told.value if self._own else None)
        if not (asked and self._own):
            self._optuna.add_trial(told)
        if len(self._seen) >= 2 * REMEMBERED and not self._own:
            older = sorted(self._seen[: -REMEMBERED // 2], key=lambda seen: seen.value or 0.0)
            self._seen = older[: REMEMBERED // 2] + self._seen[-REMEMBERED // 2 :]
            self._optuna = self._new_study()

    def _tell(self, asked: optuna.Trial, value: float | None) -> None:
        with suppress(RuntimeError):  # A sampler that has run out of points asks to stop `optimize`.
            self._optuna.tell(asked, value, TrialState.FAIL if value is None else None)

    def _within_space(self, point: Point) -> dict[str, Any]:
        """Numbers are moved into their range. A value that the space lacks gives way to its first."""
        found: dict[str, Any] = {}
        for name, dimension in self._space.items():
            value = point.get(name)
            if isinstance(dimension, Range) and isinstance(value, int | float):
                found[name] = type(dimension.low)(min(max(value, dimension.low), dimension.high))
            else:
                found[name] = value if value in dimension else dimension[0]
        return found


def _good_trials(count: int) -> int:
    """How many of the best trials TPE draws near. With Optuna's tenth, it would copy the first leader."""
    return min(math.ceil(count / 5), 25)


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
