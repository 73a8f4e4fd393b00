"""Spending the budget: the sweep, then evolution, and time kept back for the final fits."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import count

import numpy as np

from narxsearch.cluster.jobs import Job, Report, Workers
from narxsearch.errors import InputError
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.search.large import widened
from narxsearch.search.ledger import Ledger
from narxsearch.search.space import Space
from narxsearch.search.spec import Search, check_choice, parse_seconds
from narxsearch.search.study import Study
from narxsearch.search.sweep import Sweep
from narxsearch.training.lesson import Recipe
from narxsearch.training.trial import Proposal, Trial
from narxsearch.training.validation import Candidate

SWEEP_SHARE = 0.55
# Of the budget: the most for one trial, and the most to keep back for the final fits.
TRIAL_SHARE, FINAL_SHARE = 1 / 12, 0.15
# How far past the budget a search goes on for want of a model: if trials fail, and if no worker has started yet.
OVERTIME_SECONDS, SLOW_START_SECONDS = 5.0, 60.0
# With no budget, a trial counts as hung after this long.
HUNG_SECONDS = 3600.0
MOST_THREADS = 8


def methods(spec: Search) -> tuple[str, ...]:
    """Evolution grows its own graphs, so it does not go with pinned ones."""
    pins = {
        "--family": spec.family,
        "--trainer " + ",".join(spec.trainer): spec.trainer not in ((), ("lm",), ("adam",)),
        "--boost": spec.boost,
        "--strategy direct": spec.strategy == "direct",
        "a space in --config": spec.space,
    }
    pinned = [name for name, given in pins.items() if given]
    if spec.method == "evolve" and pinned:
        raise InputError(f"--method evolve grows single networks of its own shape, so it cannot take {pinned[0]}.")
    if spec.method == "auto":
        return ("sweep",) if pinned else ("sweep", "evolve")
    return (spec.method,)


def evolution_settings(spec: Search) -> EvolutionSettings:
    for name in spec.evolution:
        check_choice("A name under evolution", name, list(EvolutionSettings.__dataclass_fields__))
    return EvolutionSettings(**spec.evolution)


def final_threads(spec: Search) -> int:
    """For the final fits, which have the driver's cores to themselves."""
    return min(spec.workers or MOST_THREADS, os.cpu_count() or 1, MOST_THREADS)


class _Spent(Exception):
    """Ends the evolution loop."""


class Schedule:
    def __init__(
        self,
        study: Study,
        space: Space,
        ledger: Ledger,
        baselines: Sequence[Trial],
        backlog: Callable[[], float] = lambda: 0.0,
    ) -> None:
        self.study, self.space, self.ledger, self.baselines, self._backlog = study, space, ledger, baselines, backlog
        self._patience, self._threads = SLOW_START_SECONDS, final_threads(study.spec)
        self._timeout = parse_seconds(study.spec.trial_timeout, "--trial-timeout")

    def has_work(self) -> bool:
        return len(self.ledger.trials) < self.ledger.most_trials and self.time_left() > 0

    def run(self, workers: Workers, shared: bool = False) -> None:
        """On a cluster that is `shared`, a worker may never come."""
        ledger, plan = self.ledger, methods(self.study.spec)
        self._patience = OVERTIME_SECONDS if shared else SLOW_START_SECONDS
        if "sweep" in plan and ledger.phase.get("method") != "evolve":
            self._sweep(workers, SWEEP_SHARE if "evolve" in plan else 1.0)
        if "evolve" in plan and self.has_work():
            if ledger.phase.get("method") != "evolve":
                # With a fixed number of trials, the result must not depend on the workers.
                ledger.begin_phase("evolve", None if ledger.leg["trials"] else 3 * workers.slots())
            if self._evolve(workers) and self.time_left() > 1:
                self._sweep(workers, 1.0)

    def time_left(self, share: float = 1.0) -> float:
        """The seconds until no new trial may begin. Until one has succeeded, there is always a little time."""
        ledger = self.ledger
        if ledger.interrupted:
            return -math.inf
        if ledger.seconds == math.inf:
            return math.inf
        left = share * (ledger.seconds - self.final_seconds()) - ledger.elapsed() - max(0.0, self._backlog() - 2)
        ended = len(ledger.trials) - ledger.leg["first"]
        overtime = OVERTIME_SECONDS if ended else self._patience
        if (ended and ledger.front) or ended >= 10 or ledger.elapsed() > ledger.seconds + overtime:
            return left
        return max(left, 0.5)

    def final_seconds(self) -> float:
        front, folds = self.ledger.front, len(self.study.problem.folds)
        refits = (sum(trial.seconds for trial in front) + 24 * sum(trial.seconds for trial in front[-1:])) / folds / 2
        # A final fit takes all rows, where a trial took a sample, and a free run has a second stage.
        refits *= max(1.0, self.study.problem.rows / Recipe.rows) * (1 if self.study.problem.horizon else 2)
        refits *= (2 if self.study.spec.test else 1) / self._threads
        return min(0.7 + refits, FINAL_SHARE * self.ledger.seconds)

    def job(self, ticket: int, candidate: Candidate) -> Job:
        cap = max(TRIAL_SHARE * self.ledger.seconds, 1.0)
        timeout = self._timeout or (2 * cap + 5 if cap < math.inf else HUNG_SECONDS)
        return Job(ticket, replace(candidate, seconds=min(cap, max(self.time_left(), 0.2))), timeout)

    def _sweep(self, workers: Workers, share: float) -> None:
        ledger = self.ledger
        last = ledger.leg["first"] + share * (ledger.most_trials - ledger.leg["first"])
        if len(ledger.trials) < last and self.time_left(share) > 0:
            sweep = Sweep(self.study, self.space, ledger.in_order(), workers.slots)
            workers.tune(_SweepFeed(self, sweep, share, last))

    def _evolve(self, workers: Workers) -> bool:
        """Whether it ran out of new graphs. A resumed search replays the phase, with the journal's answers."""
        ledger, study, phase = self.ledger, self.study, self.ledger.phase
        before = [trial for trial in ledger.in_order() if trial.number < phase["first"]]
        numbers, generations = count(phase["first"]), count(phase["generation"])
        end = phase["first"] + ledger.most_trials - len(before)

        def evaluate(proposals: list[Proposal]) -> list[Trial]:
            given = [next(numbers) for _ in proposals]
            places = [place for place, number in enumerate(given) if number < end]
            # The largest go first, so that the workers end the batch together.
            places.sort(key=lambda place: -proposals[place].candidate.network.size)
            numbered = dict(zip(places, given, strict=False))
            new = {number: proposals[place] for place, number in numbered.items() if number not in ledger.trials}
            if new and self.time_left() > 0:
                workers.drain(_BatchFeed(self, new))
            if given[-1] >= end or any(number not in ledger.trials for number in given):
                raise _Spent
            return [ledger.trials[numbered[place]] for place in range(len(proposals))]

        def report(metrics: dict[str, float]) -> None:
            if next(generations) >= ledger.generations:
                ledger.add_generation(metrics)

        earlier = [*self.baselines, *before]
        recipe = study.recipe(trainer=(*study.spec.trainer, "lm")[0])
        base = Candidate(self.baselines[0].proposal.candidate.network, "none", recipe, study.spec.seed)
        settings, seed = evolution_settings(study.spec), study.spec.seed + phase["first"]
        try:
            evolve(study.problem, study.evidence, base, settings, earlier, evaluate, report, seed, phase["batch"])
        except _Spent:
            return False
        return True


class _Feed:
    def __init__(self, schedule: Schedule) -> None:
        self.schedule, self.ledger = schedule, schedule.ledger
        self._proposals: dict[int, Proposal] = {}

    def _issue(self, ticket: int, proposal: Proposal) -> Job:
        self._proposals[ticket] = proposal
        return self.schedule.job(ticket, proposal.candidate)

    def _record(self, number: int, job: Job, report: Report) -> Trial:
        proposal = replace(self._proposals.pop(job.ticket), candidate=job.candidate)
        return self.ledger.add(Trial(number, proposal, *report))

    def time_left(self) -> float:
        return self.schedule.time_left()

    def interrupted(self) -> bool:
        return self.ledger.interrupted


class _BatchFeed(_Feed):
    """Its trials are numbered beforehand, so that a replay finds them."""

    def __init__(self, schedule: Schedule, batch: dict[int, Proposal]) -> None:
        super().__init__(schedule)
        self._waiting = iter(batch.items())

    def next(self, large: bool = False) -> Job | None:
        entry = next(self._waiting, None) if self.time_left() > 0 else None
        return entry and self._issue(*entry)

    def think_ahead(self) -> None:
        pass

    def done(self, job: Job, report: Report) -> None:
        self._record(job.ticket, job, report)


class _SweepFeed(_Feed):
    """Its trials are numbered as they end, so that one cut short leaves no gap."""

    def __init__(self, schedule: Schedule, sweep: Sweep, share: float, last: float) -> None:
        super().__init__(schedule)
        self._sweep, self._share, self._last = sweep, share, last
        self._tickets = count()
        self._numbers: Iterator[int] = (number for number in count() if number not in self.ledger.trials)
        self._ready: Proposal | None = None
        self._latest: deque[Trial] = deque(maxlen=50)
        self._rng = np.random.default_rng([schedule.study.spec.seed, len(self.ledger.trials)])

    def think_ahead(self) -> None:
        self._ready = self._ready or self._sweep.ask()

    def next(self, large: bool = False) -> Job | None:
        if len(self.ledger.trials) + len(self._proposals) >= self._last or self.schedule.time_left(self._share) <= 0:
            return None
        proposal = widened(self.schedule.study, [*self.ledger.front, *self._latest], self._rng) if large else None
        if proposal is None:
            proposal, self._ready = self._ready or self._sweep.ask(), None
        return self._issue(next(self._tickets), proposal)

    def done(self, job: Job, report: Report) -> None:
        self._latest.append(self._record(next(self._numbers), job, report))
        self._sweep.tell(self._latest[-1])
