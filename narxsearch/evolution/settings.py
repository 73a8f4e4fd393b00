"""The `evolution:` table of a search's configuration."""

import math
from dataclasses import dataclass

from narxsearch.errors import InputError

FITNESSES = ("nsga2", "weighted")
POPULATIONS = range(4, 1001)


@dataclass(frozen=True)
class EvolutionSettings:
    """The costs are de Campos's terms. Each is a share of the validation error: 0.01 trades one unit for 1 %."""

    population: int = 32
    fitness: str = "nsga2"
    hidden_cost: float = 0.01
    rule_cost: float = 0.002
    recurrent_cost: float = 0.005

    def __post_init__(self) -> None:
        if type(self.population) is not int or self.population not in POPULATIONS:
            limits = f"from {POPULATIONS[0]} to {POPULATIONS[-1]}"
            raise InputError(f"evolution: population must be a whole number {limits}, not {self.population!r}")
        if self.fitness not in FITNESSES:
            raise InputError(f"evolution: fitness must be {' or '.join(FITNESSES)}, not {self.fitness!r}")
        for name in ("hidden_cost", "rule_cost", "recurrent_cost"):
            cost = getattr(self, name)
            if type(cost) not in (int, float) or not 0 <= cost < math.inf:
                raise InputError(f"evolution: {name} must be a number of 0 or more, not {cost!r}")
