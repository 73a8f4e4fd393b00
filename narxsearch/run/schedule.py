"""The order of a search: the sweep, then evolution."""

from collections.abc import Callable, Sequence
from itertools import count

from narxsearch.cluster.jobs import Executor
from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.run.budget import Budget
from narxsearch.run.queues import BatchQueue, SeriesQueue, SweepQueue
from narxsearch.search.spec import SearchSpec, check_choice
from narxsearch.search.sweep import Sweep
from narxsearch.tasks.task import Space

# Of the budget. Evolution serves the minimal model, and pooled networks take longer to train.
SWEEP_SHARE, LONG_SWEEP_SHARE = 0.55, 0.8


def methods(spec: SearchSpec) -> tuple[str, ...]:
    """Return the phases to run. Evolution grows its own graphs, so it does not go with pinned ones."""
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


def evolution_settings(spec: SearchSpec) -> EvolutionSettings:
    for name in spec.evolution:
        check_choice("A name under evolution", name, list(EvolutionSettings.__dataclass_fields__))
    return EvolutionSettings(**spec.evolution)


class _Spent(Exception):
    """Ends the evolution loop."""


class Schedule:
    def __init__(
        self, budget: Budget, space: Space, baselines: Sequence[Trial] | Callable[[], Sequence[Trial]]
    ) -> None:
        """`baselines` may be a function that waits for them, since only evolution needs them."""
        self.budget, self.context, self.state = budget, budget.context, budget.state
        self.space, self._baselines = space, baselines

    def run(self, executor: Executor) -> None:
        state, plan = self.state, methods(self.context.spec)
        share = LONG_SWEEP_SHARE if self.context.pooled else SWEEP_SHARE
        if queue := SeriesQueue(self.budget):
            state.activity = "fitting each series' own models"
            executor.drain(queue)
            state.activity = ""
        if "sweep" in plan and state.phase.get("method") != "evolve":
            self._sweep(executor, share if "evolve" in plan else 1.0)
        if "evolve" in plan and self.budget.has_work():
            if state.phase.get("method") != "evolve":
                # With a fixed number of trials, the result must not depend on the workers.
                slots = 0 if state.allowance["trials"] else executor.slots()
                state.begin_phase("evolve", 3 * slots or None, overlap=slots + 1 if slots > 1 else 0)
            if self._evolve(executor) and self.budget.time_left() > 1:
                self._sweep(executor, 1.0)

    def _sweep(self, executor: Executor, share: float) -> None:
        state = self.state
        last = state.allowance["first"] + share * (state.most_trials - state.allowance["first"])
        if len(state.trials) < last and self.budget.time_left(share) > 0:
            sweep = Sweep(self.context, self.space, state.in_order(), executor.slots)
            executor.tune(SweepQueue(self.budget, sweep, share, last))

    def _evolve(self, executor: Executor) -> bool:
        """Evolve, and return whether no new graph was left. A resumed search replays the phase from the journal."""
        state, context, phase = self.state, self.context, self.state.phase
        before = [trial for trial in state.in_order() if trial.number < phase["first"]]
        numbers, generations = count(phase["first"]), count(phase["generation"])
        end = phase["first"] + state.most_trials - len(before)

        queue, unreturned = BatchQueue(self.budget), list[int]()

        def evaluate(candidates: list[Candidate]) -> list[Trial]:
            """Return the trials in order, but for the last few, which go on running and come first next time."""
            given = [next(numbers) for _ in candidates]
            places = [place for place, number in enumerate(given) if number < end]
            awaited = max(len(candidates) - phase["overlap"], 1)
            # Of those that are awaited the largest go first, so that they end together.
            places.sort(key=lambda place: (place >= awaited, -candidates[place].network.size))
            numbered = dict(zip(places, given, strict=False))
            new = {number: candidates[place] for place, number in numbered.items() if number not in state.trials}
            if given[-1] >= end:
                queue.extend(new, None)
                raise _Spent
            due = [*unreturned, *(numbered[place] for place in range(awaited))]
            unreturned[:] = (numbered[place] for place in range(awaited, len(candidates)))
            queue.extend(new, due)
            if not queue.has_enough():
                executor.drain(queue)
            if not queue.has_enough():
                raise _Spent
            return [state.trials[number] for number in due]

        def report(metrics: dict[str, float]) -> None:
            if next(generations) >= state.generations:
                state.add_generation(metrics)

        baselines = self._baselines() if callable(self._baselines) else self._baselines
        earlier = [*baselines, *before]
        training = context.training_settings(trainer=(*context.spec.trainer, "lm")[0])
        base = Candidate(baselines[0].candidate.network, "none", training, context.spec.seed)
        settings, seed = evolution_settings(context.spec), context.spec.seed + phase["first"]
        try:
            evolve(
                context.problem, context.lag_analysis, base, settings, earlier, evaluate, report, seed, phase["batch"]
            )
            exhausted = True
        except _Spent:
            exhausted = False
        queue.extend({}, None)
        executor.drain(queue)
        return exhausted
