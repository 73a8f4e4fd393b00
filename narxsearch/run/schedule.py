"""The order of a search: the sweep and evolution in turns, with more time for whichever is gaining."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import count

from narxsearch.cluster.jobs import Executor
from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.run.budget import Budget
from narxsearch.run.earlier import earlier_candidates
from narxsearch.run.queues import BatchQueue, SeriesQueue, SweepQueue
from narxsearch.search.halving import Halving
from narxsearch.search.samplers import users_dimensions
from narxsearch.search.space import SHAPES, within_pins
from narxsearch.search.spec import SearchSpec, check_choice
from narxsearch.search.sweep import Sweep
from narxsearch.tasks.task import Space

# Shares of the allowance. The sweep has the first, and more where networks are pooled and take longer to train.
SWEEP_SHARE, LONG_SWEEP_SHARE = 0.55, 0.75
# Of a time limit, each later turn has this share, and the last is for the leaders.
TURN = 0.15
# Evolution also serves the minimal model, so the sweep has to gain this much more in a turn to get the next.
LEAST_MARGIN = 0.01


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
    halving = Halving(budget.state.in_order(), budget.state.timed)
    return budget.has_work() or (budget.time_left() > 0 and halving.promotion(1.0, may_start=False) is not None)


class _TurnOver(Exception):
    """Ends the evolution loop."""


class Schedule:
    def __init__(
        self, budget: Budget, space: Space, baselines: Sequence[Trial] | Callable[[], Sequence[Trial]]
    ) -> None:
        """`baselines` may be a function that waits for them, since only evolution needs them."""
        self.budget, self.context, self.state = budget, budget.context, budget.state
        self.space, self._baselines = space, baselines
        self._sweep_gain = 0.0  # in its latest turn

    def run(self, executor: Executor) -> None:
        state, plan = self.state, methods(self.context.spec)
        if queue := SeriesQueue(self.budget):
            state.activity = "fitting each series' own models"
            executor.run(queue)
            state.activity = ""
        first = (LONG_SWEEP_SHARE if self.context.pooled else SWEEP_SHARE) if "evolve" in plan else 1.0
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
        started = all(trial.candidate.proposer == "start-from" for trial in state.trials.values())
        earlier = earlier_candidates(self.context)[len(state.trials) :] if started else []
        sweep = Sweep(self.context, self.space, state.in_order(), executor.slots) if share else None
        executor.run(SweepQueue(self.budget, sweep, earlier, share, executor.slots))
        self._sweep_gain = self._gain()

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

        baselines = self._baselines() if callable(self._baselines) else self._baselines
        # A baseline may have what the user's space rules out.
        earlier, problem, analysis = (
            [*baselines[: 1 if context.pins else None], *before],
            context.problem,
            context.lag_analysis,
        )
        problem = replace(problem, transforms={kind: problem.transforms[str(kind)] for kind in self.space["transform"]})  # type: ignore[misc]
        earlier = [trial for trial in earlier if trial.candidate.transform in problem.transforms]
        if self.space.get("calendar") == (False,):
            calendar = (channel for channel, feature in enumerate(problem.features, 1) if not feature.is_input)
            analysis = replace(analysis, unused=(*analysis.unused, *calendar))
        # Children of pooled networks are small, and gain from Levenberg-Marquardt as any other.
        trainer = self.space["trainer"][0] if {"trainer", "learning_rate"} & context.pins.keys() else "lm"
        training = context.training_settings(trainer=trainer)
        base = Candidate(baselines[0].candidate.network, next(iter(problem.transforms)), training, context.spec.seed)
        settings, seed = evolution_settings(context.spec), context.spec.seed + phase["first"]
        try:
            evolve(problem, analysis, base, settings, earlier, evaluate, report, seed, phase["batch"])
            exhausted = True
        except _TurnOver:
            exhausted = False
        queue.extend({}, None)
        executor.run(queue)
        return exhausted
