"""The order of a search: the sweep and evolution in turns, with more time for whichever gains; then distillation."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from dataclasses import replace
from functools import cached_property
from itertools import count

from narxsearch.cluster.jobs import POLL_SECONDS, Executor, run_candidate
from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import DISTIL, Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.run.budget import LEAST_SECONDS, Budget
from narxsearch.run.earlier import earlier_candidates
from narxsearch.run.queues import BatchQueue, SeriesQueue, SweepQueue
from narxsearch.search.halving import Halving
from narxsearch.search.parents import Parents
from narxsearch.search.samplers import users_dimensions
from narxsearch.search.space import SHAPES, within_pins
from narxsearch.search.spec import SearchSpec, check_choice
from narxsearch.search.sweep import Sweep
from narxsearch.selection.distillation import Allowance, distilled
from narxsearch.selection.final_models import choose_best, validated
from narxsearch.tasks.task import Space
from narxsearch.threads import started

# The sweep's first turn, as a share of the seconds or the trials before distillation. Most of its trials stop early.
SWEEP_SECONDS, SWEEP_TRIALS = 0.45, 0.6
# Of a time limit, each later turn has this share, and the last is for the leaders.
TURN = 0.15
# Evolution also serves the minimal model, so the sweep has to gain this much more in a turn to get the next.
LEAST_MARGIN = 0.01
# Distillation has this share of a time limit, at its end. Of a number of trials it has one in so many, up to the most.
DISTIL_SHARE, TRIALS_A_DISTILLED, MOST_DISTILLED = 0.16, 12, 32


def methods(spec: SearchSpec) -> tuple[str, ...]:
    """Return the methods to run. Evolution grows its own graphs, so it does not go with a pinned shape."""
    dimensions = users_dimensions(spec)
    trainers = set(map(str, dimensions.get("trainer", ())))
    pins = {
        "--family": spec.family,
        "--trainer " + ",".join(sorted(trainers)): not trainers <= {"lm", "adam"},
        "a space that requires smoothing": "none" not in dimensions.get("smoothing", ["none"]),
        "--boost": spec.boost,
        "--strategy direct": spec.strategy == "direct",
        **{f"a space with {name} in --config": True for name in dimensions if name in SHAPES},
    }
    pinned = [name for name, given in pins.items() if given]
    if spec.method == "evolve" and pinned:
        raise InputError(f"--method evolve grows single networks of its own shape, so it cannot take {pinned[0]}.")
    if spec.method == "auto":
        return ("sweep",) if pinned else ("sweep", "evolve")
    return (spec.method,)


def evolution_settings(spec: SearchSpec) -> EvolutionSettings:
    for name in spec.evolution:
        check_choice("A name under evolution", name, list(EvolutionSettings.__dataclass_fields__))
    return EvolutionSettings(**spec.evolution)


def has_steps_left(budget: Budget) -> bool:
    """Whether a trial may begin, or one that has begun may go on."""
    if budget.has_work() or budget.time_left() <= 0:
        return budget.has_work()
    return Halving(budget.state.in_order(), budget.state.timed).promotion(1.0, may_start=False) is not None


class _TurnOver(Exception):
    """Ends the evolution loop."""


class Schedule:
    def __init__(
        self, budget: Budget, space: Space, baselines: Sequence[Trial] | Callable[[], Sequence[Trial]]
    ) -> None:
        """`baselines` may be a function that waits for them, since only evolution needs them."""
        self.budget, self.context, self.state = budget, budget.context, budget.state
        self.space, self._baselines = space, baselines if callable(baselines) else lambda: baselines
        self._sweep_gain = 0.0  # in its latest turn

    def run(self, executor: Executor) -> None:
        state, plan = self.state, methods(self.context.spec)
        if queue := SeriesQueue(self.budget):
            state.activity = "fitting each series' own models"
            executor.run(queue)
            state.activity = ""
        context = self.context
        # The user's equations are the minimal model already, and an earlier version's run goes on as it began.
        if "evolve" not in plan or context.spec.equations or context.dataset.format_version < 3:
            return self._in_turns(executor, plan)
        trials = min((state.allowance["trials"] or 0) // TRIALS_A_DISTILLED, MOST_DISTILLED)
        if not state.distilling:
            with state.reserving(DISTIL_SHARE, trials):
                self._in_turns(executor, plan)
        due = (state.timed or trials) and (not state.distilling or state.phase["method"] == DISTIL)
        if due and state.front and self.budget.has_work():
            self._distil(executor, None if state.timed else trials)
        if self.budget.has_work():
            self._evolve(executor, yields=False)

    def _in_turns(self, executor: Executor, plan: tuple[str, ...]) -> None:
        state = self.state
        first = (SWEEP_SECONDS if state.timed else SWEEP_TRIALS) if "evolve" in plan else 1.0
        if state.phase.get("method") != "evolve":
            self._sweep(executor, first if "sweep" in plan else 0.0)
        elif "sweep" in plan and not self.budget.has_work():
            self._sweep(executor, 0.0)
        while "evolve" in plan and self.budget.has_work():
            exhausted = self._evolve(executor, yields="sweep" in plan)
            if "sweep" not in plan or state.interrupted:
                return
            done = self.budget.progress()
            if exhausted or (state.timed and done < 1 - TURN):
                self._sweep(executor, 1.0 if exhausted else done + TURN)
            else:
                self._sweep(executor, 0.0)
                if self.budget.has_work():
                    self._evolve(executor, yields=False)
            if exhausted or not state.timed:
                return

    def _sweep(self, executor: Executor, share: float) -> None:
        """Run the sweep up to this share of the allowance. With 0, only trials that have begun go on."""
        state = self.state
        if self.budget.time_left(share or 1.0) <= 0:
            return
        if state.phase.get("method") == "evolve":
            state.begin_phase("sweep")
        beginning = all(trial.candidate.proposer == "start-from" for trial in state.trials.values())
        earlier = self._earlier[len(state.trials) :] if beginning else []
        sweep = Sweep(self.context, self.space, state.in_order(), executor.slots) if share else None
        executor.run(SweepQueue(self.budget, sweep, earlier, share, executor.slots))
        self._sweep_gain = self._gain()

    @cached_property
    def _earlier(self) -> Sequence[Candidate]:
        return earlier_candidates(self.context)

    def _gain(self) -> float:
        """The share by which the best score fell in the latest turn."""
        scores = self.state.best_scores
        before = [score for elapsed, score in scores if elapsed < self.state.elapsed() - TURN * self.state.seconds]
        return math.log((before[-1] + 1e-300) / (scores[-1][1] + 1e-300)) if before else 0.0

    def _evolve(self, executor: Executor, yields: bool) -> bool:
        """Evolve, and return whether no new graph was left. A resumed search replays the turn from the journal.

        If it `yields`, it ends with a turn that gained less than the sweep's did, or when the leaders' turn comes.
        """
        state, context, budget = self.state, self.context, self.budget
        if state.phase.get("method") != "evolve":
            # With a fixed number of trials, the result must not depend on the workers.
            slots = 0 if state.allowance["trials"] else executor.slots()
            state.begin_phase("evolve", 3 * slots or None, overlap=slots + 1 if slots > 1 else 0)
        phase, turn_ends = state.phase, min(budget.progress() + TURN, 1 - TURN / 2)
        before = [trial for trial in state.in_order() if trial.number < phase["first"]]
        numbers, generations = count(phase["first"]), count(phase["generation"])
        end = phase["first"] + state.most_trials - len(before)
        queue, unreturned = BatchQueue(budget), list[int]()

        def is_over() -> bool:
            nonlocal turn_ends
            if not (yields and state.timed) or (done := budget.progress()) < turn_ends:
                return False
            turn_ends = min(done + TURN, 1 - TURN / 2)
            return done >= 1 - TURN or self._gain() + LEAST_MARGIN < self._sweep_gain

        def evaluate(candidates: list[Candidate]) -> list[Trial]:
            """Return the trials in order, but for the last few, which go on running and come first next time."""
            given = [next(numbers) for _ in candidates]
            places = [place for place, number in enumerate(given) if number < end]
            awaited = max(len(candidates) - phase["overlap"], 1)
            # Of those that are awaited the largest go first, so that they end together.
            places.sort(key=lambda place: (place >= awaited, -candidates[place].network.size))
            numbered = dict(zip(places, given, strict=False))
            new = {
                number: within_pins(context, self.space, candidates[place])
                for place, number in numbered.items()
                if number not in state.trials
            }
            if context.problem.forward and context.dataset.format_version < 3:  # Its folds ran in another order.
                new = {number: replace(candidate, cutoffs=()) for number, candidate in new.items()}
            if len(new) == len(given) and is_over():
                raise _TurnOver
            if given[-1] >= end:
                queue.extend(new, None)
                raise _TurnOver
            due = [*unreturned, *(numbered[place] for place in range(awaited))]
            unreturned[:] = (numbered[place] for place in range(awaited, len(candidates)))
            queue.extend(new, due)
            if not queue.has_enough():
                executor.run(queue)
            if not queue.has_enough():
                raise _TurnOver
            return [state.trials[number] for number in due]

        def report(metrics: dict[str, float]) -> None:
            if next(generations) >= state.generations:
                state.add_generation(metrics)

        earlier, problem, analysis, base = Parents.of(context, self.space, self._baselines(), before)
        settings, seed = evolution_settings(context.spec), context.spec.seed + phase["first"]
        try:
            evolve(problem, analysis, base, settings, earlier, evaluate, report, seed, phase["batch"])
            exhausted = True
        except _TurnOver:
            exhausted = False
        queue.extend({}, None)
        executor.run(queue)
        return exhausted

    def _distil(self, executor: Executor, most: int | None) -> None:
        """Add up to `most` trials. They are made in the driver, while any further workers go on with the sweep."""
        state, context, budget = self.state, self.context, self.budget
        if not state.distilling:
            state.begin_phase(DISTIL)
        first, seconds, begun = state.phase["first"], budget.time_left(), time.monotonic()
        before = [trial for trial in state.in_order() if trial.number < first]
        done = sum(trial.candidate.proposer == DISTIL for trial in state.trials.values() if trial.number >= first)

        def left() -> float:
            """Not the budget's, which reads the trials while the sweep adds to them."""
            return -math.inf if state.interrupted else seconds + begun - time.monotonic()

        def run(candidate: Candidate, problem: Problem) -> Trial:
            seconds = min(candidate.seconds, max(left() / 2, LEAST_SECONDS))
            candidate = replace(within_pins(context, self.space, candidate), seconds=seconds)
            return Trial(0, candidate, run_candidate(candidate, problem))

        def work() -> list[Trial]:
            validation, baselines = validated(context, self._baselines(), state.series_fits)
            best, held = choose_best(context, validation, before, baselines)
            parents = Parents.of(context, self.space, baselines, before)
            return distilled(best, held, parents, evolution_settings(context.spec), run, Allowance(left, most))

        state.activity, breeding = "distilling the best model", started(work)
        if state.timed and executor.slots() > 1:
            self._sweep(executor, 1.0)
        while not (wait([breeding], POLL_SECONDS).done or state.interrupted):
            pass
        for trial in () if state.interrupted else breeding.result()[done:]:
            state.add(replace(trial, number=max(state.trials) + 1))
        state.activity = ""
