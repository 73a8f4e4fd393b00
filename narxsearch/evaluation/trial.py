"""A trial before and after it is run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.models.families.family import GIVEN

# A trial stops when it is this far behind the best network of its size or less: after one fold, two, and more.
MARGINS = (1.5, 1.3, 1.2)
# What a unit adds to a network's complexity, in weights. An activation that is not listed adds 1.
PRICES = {"linear": 0, "sin": 2}


@dataclass(frozen=True)
class Trial:
    """A numbered candidate with its outcome."""

    number: int
    candidate: Candidate  # without its starts, which the journal does not keep
    outcome: Outcome

    @property
    def error(self) -> float:
        return self.outcome.error

    @property
    def weights(self) -> int:
        return self.outcome.weights

    @cached_property
    def complexity(self) -> int:
        """The weights, plus the price of each unit. A smoothing's units and the user's equations are free."""
        if self.candidate.settings.start == GIVEN:
            return self.weights
        network = self.candidate.network
        free = network.filters if network.settling else ()
        chosen = (unit for index, unit in enumerate(network.units) if index not in free)
        return self.weights + sum(PRICES.get(unit.activation, 1) for unit in chosen)


def pareto_front(trials: Iterable[Trial]) -> list[Trial]:
    """Return the trials that no other matches in both size and error, the smallest first."""
    front: list[Trial] = []
    for trial in sorted(trials, key=lambda trial: (trial.weights, trial.error, trial.number)):
        if trial.outcome.status == "ok" and (not front or trial.error < front[-1].error):
            front.append(trial)
    return front


def leading_fronts(trials: Iterable[Trial], wanted: int) -> list[Trial]:
    """Return successive Pareto fronts, until they hold at least `wanted` trials."""
    leading, left = list[Trial](), list(trials)
    while len(leading) < wanted and (front := pareto_front(left)):
        taken = {trial.number for trial in front}
        leading, left = leading + front, [trial for trial in left if trial.number not in taken]
    return leading


def cutoffs(front: Sequence[Trial], weights: int) -> tuple[float, ...]:
    """Return, by fold, the running errors past which a candidate of this size is stopped."""
    rivals = [trial for trial in front if trial.weights <= weights]
    if not rivals:
        return ()
    # The worst of a few, since one rival may have done well on the first fold by chance.
    errors = zip(*(trial.outcome.running_errors for trial in rivals[-2:]), strict=True)
    return tuple(max(fold) * MARGINS[min(index, len(MARGINS) - 1)] for index, fold in enumerate(errors))
