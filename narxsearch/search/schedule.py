"""The order of a search: the sweep, then evolution."""

from collections.abc import Sequence
from itertools import count

from narxsearch.cluster.jobs import Workers
from narxsearch.errors import InputError
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.search.budget import Budget
from narxsearch.search.dimensions import Space
from narxsearch.search.feeds import BatchFeed, SweepFeed
from narxsearch.search.spec import Search, check_choice
from narxsearch.search.sweep import Sweep
from narxsearch.training.trial import Proposal, Trial
from narxsearch.training.validation import Candidate

SWEEP_SHARE = 0.55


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


class _Spent(Exception):
    """Ends the evolution loop."""


class Schedule:
    def __init__(self, budget: Budget, space: Space, baselines: Sequence[Trial]) -> None:
        self.budget, self.study, self.ledger = budget, budget.study, budget.ledger
        self.space, self.baselines = space, baselines

    def run(self, workers: Workers) -> None:
        ledger, plan = self.ledger, methods(self.study.spec)
        if "sweep" in plan and ledger.phase.get("method") != "evolve":
            self._sweep(workers, SWEEP_SHARE if "evolve" in plan else 1.0)
        if "evolve" in plan and self.budget.has_work():
            if ledger.phase.get("method") != "evolve":
                # With a fixed number of trials, the result must not depend on the workers.
                ledger.begin_phase("evolve", None if ledger.leg["trials"] else 3 * workers.slots())
            if self._evolve(workers) and self.budget.time_left() > 1:
                self._sweep(workers, 1.0)

    def _sweep(self, workers: Workers, share: float) -> None:
        ledger = self.ledger
        last = ledger.leg["first"] + share * (ledger.most_trials - ledger.leg["first"])
        if len(ledger.trials) < last and self.budget.time_left(share) > 0:
            sweep = Sweep(self.study, self.space, ledger.in_order(), workers.slots)
            workers.tune(SweepFeed(self.budget, sweep, share, last))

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
            if new and self.budget.time_left() > 0:
                workers.drain(BatchFeed(self.budget, new))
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
