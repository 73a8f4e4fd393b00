"""Asynchronous successive halving (Li and others, 2020): which trial gets its next step, and what a step is."""

import math
from bisect import bisect, insort
from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from heapq import nsmallest

from narxsearch.evaluation.candidate import COMPLETE, Candidate, Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.models.families.family import GIVEN
from narxsearch.search.context import SearchContext
from narxsearch.training.trainers import TRAINERS

# By rung: the share of a candidate's iterations, and of its rows. Below COMPLETE, a trial is scored on one fold.
ITERATIONS, ROWS = (0.25, 0.35, 0.5), (1 / 6, 1 / 2, 1)
# Above it, each rung has this many times the iterations, the rows and the window of the one below.
GROWTH, MOST_ROWS = 1.6, 150_000
# On fewer rows one fold ranks by chance, and a whole trial costs little more than its proposal. So trials begin whole.
FEWEST_ROWS = 200
# One trial in this many goes on to the next rung; but by the sweep's end this many have, for the ensemble, if their
# scores are within this factor of the best.
REDUCTION, FEWEST_PROMOTED, REACH = 3, 12, 2.0
# So many of the best complete trials keep training, for as long as a step lowers their score by this share.
LEADERS, LEAST_GAIN = 3, 0.005
# A fit whose training error is still falling is expected to gain this many times what it did in its last half.
OPTIMISM = 2.0
# A trial that takes e times the seconds must have this share less error, to go first.
SECONDS_PRICE = 0.03
# The sweep's seconds go to new trials, to those on their way to all folds, and to the leaders, in these shares.
NEW, RISING, LEADING = range(3)
SHARES = (0.25, 0.55, 0.2)
# Without a time limit, leaders go no higher.
LAST_UNTIMED_RUNG = COMPLETE + 2


def continues(candidate: Candidate) -> bool:
    """Whether training can stop and go on from its weights, and there is anything to train."""
    settings = candidate.settings
    if settings.start == GIVEN and candidate.proposer == "portfolio":
        return False  # The user's equations are fitted whole, since they are returned however they compare.
    return bool(candidate.network.trained) and TRAINERS[settings.trainer].continues and not settings.boost


def step(
    candidate: Candidate, rung: int, before: Outcome | None = None, longest_window: int = 0, most_rows: int = MOST_ROWS
) -> Candidate:
    """Return the candidate with the effort of this rung, going on from the fits of the step `before`."""
    settings = candidate.settings
    if rung > COMPLETE:
        rows = max(settings.rows, min(round(GROWTH * settings.rows), most_rows))
        window = max(settings.window, min(round(GROWTH * settings.window), longest_window))
        settings, share = replace(settings, rows=rows, window=window), GROWTH ** (rung - COMPLETE - 1)
    else:
        share = ITERATIONS[rung]
    effort = share, ROWS[min(rung, COMPLETE)]
    return replace(candidate, settings=settings, rung=rung, effort=effort, starts=before.fits if before else ())


def merged(before: Trial | None, number: int, candidate: Candidate, outcome: Outcome, timed: bool) -> Trial:
    """Return the trial after a step. A complete one keeps its earlier fits unless the step has lowered its score."""
    earlier = before.outcome if before else replace(outcome, seconds=0.0, promise=())
    seconds = earlier.seconds + outcome.seconds
    if before and earlier.status == "ok":
        if not outcome.score < earlier.score:
            return replace(before, outcome=replace(earlier, seconds=seconds, last=True))
        outcome = replace(outcome, last=outcome.last or outcome.score >= score_to_beat(earlier))
    promise = earlier.promise
    if outcome.status != "failed":
        promise = (*promise, _expected(outcome) + timed * SECONDS_PRICE * math.log(seconds + 0.01))
    return Trial(number, candidate, replace(outcome, started=earlier.started, seconds=seconds, promise=promise))


def score_to_beat(outcome: Outcome) -> float:
    """Return the score under which the next step counts as a gain."""
    return (1 - LEAST_GAIN) * outcome.score if outcome.status == "ok" else math.inf


def _expected(outcome: Outcome) -> float:
    return math.log(outcome.score + 1e-300) - OPTIMISM * outcome.falling * (not outcome.last)


class Scheduler:
    """Allots effort. This one gives each candidate one whole fit."""

    may_wait = True  # whether a trial's next step may wait for other jobs

    def in_steps(self, candidate: Candidate) -> bool:
        """Return whether the candidate is trained rung by rung."""
        return False

    def first_step(self, candidate: Candidate) -> Candidate:
        return step(candidate, 0) if self.in_steps(candidate) else candidate

    def tell(self, trial: Trial, rung: int, seconds: float) -> None:
        """Take a trial's report of a step at this rung."""

    def promotion(self, progress: float, may_start: bool, slots: int = 1) -> Trial | None:
        """Return the trial that goes on next; None if a new one should start, or if none may and nothing is left.

        `progress` is the share of the sweep that is done.
        """
        return None


class Continuing(Scheduler):
    """Lets each trial go on at once, until a scheduler of Tune's ends it."""

    may_wait = False

    def __init__(self, trials: Iterable[Trial]) -> None:
        self._going_on = deque(trial for trial in trials if trial.outcome.paused)

    def in_steps(self, candidate: Candidate) -> bool:
        return continues(candidate)

    def tell(self, trial: Trial, rung: int, seconds: float) -> None:
        if continues(trial.candidate) and trial.outcome.status != "failed" and not trial.outcome.last:
            self._going_on.append(trial)

    def promotion(self, progress: float, may_start: bool, slots: int = 1) -> Trial | None:
        return self._going_on.popleft() if self._going_on else None


class Halving(Scheduler):
    """Promotes the best trials of each rung. If it is `timed`, it shares the seconds among the rungs.

    If trials are `whole`, they begin with every fold.
    """

    def __init__(self, trials: Iterable[Trial], timed: bool, whole: bool = False) -> None:
        self._timed, self._whole, self._spent = timed, whole, [0.0] * len(SHARES)
        self._rungs: list[list[tuple[float, int]]] = [[] for _ in range(COMPLETE)]
        self._paused: list[dict[int, Trial]] = [{} for _ in range(COMPLETE)]
        self._complete: dict[int, Trial] = {}
        self._running: set[int] = set()
        for trial in trials:
            from_the_first_rung = len(trial.outcome.promise) >= trial.candidate.rung
            for rung, promise in zip(self._rungs, trial.outcome.promise * from_the_first_rung, strict=False):
                insort(rung, (promise, trial.number))
            self._file(trial)

    def in_steps(self, candidate: Candidate) -> bool:
        return continues(candidate) and not self._whole

    def tell(self, trial: Trial, rung: int, seconds: float) -> None:
        self._spent[NEW if not rung else RISING if rung <= COMPLETE else LEADING] += seconds
        if rung < min(COMPLETE, len(trial.outcome.promise)):
            insort(self._rungs[rung], (trial.outcome.promise[rung], trial.number))
        self._running.discard(trial.number)
        self._file(trial)

    def _file(self, trial: Trial) -> None:
        if trial.outcome.status == "ok":
            self._complete[trial.number] = trial
        elif trial.outcome.paused:
            self._paused[trial.candidate.rung][trial.number] = trial

    def promotion(self, progress: float, may_start: bool, slots: int = 1) -> Trial | None:
        options = {RISING: self._rising(progress), LEADING: self._leading(max(LEADERS, slots // 4))}
        options = {kind: trial for kind, trial in options.items() if trial}
        if self._timed and may_start and self._complete:
            options[NEW] = None
        if not options:
            return None
        kind = min(options, key=lambda kind: self._timed * self._spent[kind] / SHARES[kind])
        if trial := options[kind]:
            self._running.add(trial.number)
            if kind == RISING:
                del self._paused[trial.candidate.rung][trial.number]
        return trial

    def _rising(self, progress: float) -> Trial | None:
        for rung in reversed(range(COMPLETE)):
            ranked, wanted = self._rungs[rung], math.ceil(FEWEST_PROMOTED * progress)
            near = bisect(ranked, (ranked[0][0] + math.log(REACH),)) if ranked else 0
            # The sampler's trials are often near copies, and would crowd out the variety that the ensemble needs.
            for _, number in ranked[:near]:
                if (trial := self._paused[rung].get(number)) and trial.candidate.proposer == "portfolio":
                    return trial
            if self._timed:  # Seconds are not spent on what the ensemble would not take.
                wanted = min(wanted, near, len(ranked) // (1 if rung else 2))
            # Until one trial is complete, there is no model to return.
            for _, number in ranked[
                : max(len(ranked) // REDUCTION, wanted) if self._complete or self._running else None
            ]:
                if number in self._paused[rung]:
                    return self._paused[rung][number]
        return None

    def _leading(self, count: int) -> Trial | None:
        leaders = nsmallest(count, self._complete.values(), key=lambda trial: (_expected(trial.outcome), trial.number))
        for trial in leaders if len(self._complete) >= LEADERS else ():
            may_rise = self._timed or trial.candidate.rung < LAST_UNTIMED_RUNG
            if may_rise and not trial.outcome.last and trial.number not in self._running and continues(trial.candidate):
                return trial
        return None


def scheduler_for(context: SearchContext, trials: Sequence[Trial], timed: bool) -> Scheduler:
    """Return the search's scheduler, which knows of these trials."""
    if context.spec.scheduler == "none" or "iterations" in context.pins:  # The user's number is a fit's whole effort.
        return Scheduler()
    if not isinstance(context.spec.scheduler, str):
        return Continuing(trials)
    return Halving(trials, timed, whole=context.problem.rows < FEWEST_ROWS)
