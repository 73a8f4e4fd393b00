"""The order of a search: the sweep, then evolution."""

from collections.abc import Sequence
from itertools import count

from narxsearch.cluster.jobs import Executor
from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import Trial
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.run.budget import Budget
from narxsearch.run.queues import BatchQueue, SweepQueue
from narxsearch.search.dimensions import Space
from narxsearch.search.spec import SearchSpec, check_choice
from narxsearch.search.sweep import Sweep

SWEEP_SHARE = 0.55


def methods(spec: SearchSpec) -> tuple[str, ...]:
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


def evolution_settings(spec: SearchSpec) -> EvolutionSettings:
    for name in spec.evolution:
        check_choice("A name under evolution", name, list(EvolutionSettings.__dataclass_fields__))
    return EvolutionSettings(**spec.evolution)


class _Spent(Exception):
    """Ends the evolution loop."""


class Schedule:
    def __init__(self, budget: Budget, space: Space, baselines: Sequence[Trial]) -> None:
        self.budget, self.context, self.state = budget, budget.context, budget.state
        self.space, self.baselines = space, baselines

    def run(self, executor: Executor) -> None:
        state, plan = self.state, methods(self.context.spec)
        if "sweep" in plan and state.phase.get("method") != "evolve":
            self._sweep(executor, SWEEP_SHARE if "evolve" in plan else 1.0)
        if "evolve" in plan and self.budget.has_work():
            if state.phase.get("method") != "evolve":
                # With a fixed number of trials, the result must not depend on the workers.
                state.begin_phase("evolve", None if state.leg["trials"] else 3 * executor.slots())
            if self._evolve(executor) and self.budget.time_left() > 1:
                self._sweep(executor, 1.0)

    def _sweep(self, executor: Executor, share: float) -> None:
        state = self.state
        last = state.leg["first"] + share * (state.most_trials - state.leg["first"])
        if len(state.trials) < last and self.budget.time_left(share) > 0:
            sweep = Sweep(self.context, self.space, state.in_order(), executor.slots)
            executor.tune(SweepQueue(self.budget, sweep, share, last))

    def _evolve(self, executor: Executor) -> bool:
        """Whether it ran out of new graphs. A resumed search replays the phase, with the journal's answers."""
        state, context, phase = self.state, self.context, self.state.phase
        before = [trial for trial in state.in_order() if trial.number < phase["first"]]
        numbers, generations = count(phase["first"]), count(phase["generation"])
        end = phase["first"] + state.most_trials - len(before)

        def evaluate(candidates: list[Candidate]) -> list[Trial]:
            given = [next(numbers) for _ in candidates]
            places = [place for place, number in enumerate(given) if number < end]
            # The largest go first, so that the workers end the batch together.
            places.sort(key=lambda place: -candidates[place].network.size)
            numbered = dict(zip(places, given, strict=False))
            new = {number: candidates[place] for place, number in numbered.items() if number not in state.trials}
            if new and self.budget.time_left() > 0:
                executor.drain(BatchQueue(self.budget, new))
            if given[-1] >= end or any(number not in state.trials for number in given):
                raise _Spent
            return [state.trials[numbered[place]] for place in range(len(candidates))]

        def report(metrics: dict[str, float]) -> None:
            if next(generations) >= state.generations:
                state.add_generation(metrics)

        earlier = [*self.baselines, *before]
        training = context.training_settings(trainer=(*context.spec.trainer, "lm")[0])
        base = Candidate(self.baselines[0].candidate.network, "none", training, context.spec.seed)
        settings, seed = evolution_settings(context.spec), context.spec.seed + phase["first"]
        try:
            evolve(
                context.problem, context.lag_analysis, base, settings, earlier, evaluate, report, seed, phase["batch"]
            )
        except _Spent:
            return False
        return True
