"""Survivor and parent selection, by DEAP: NSGA-II on error against size, or de Campos's single fitness."""

import math
from random import Random

from deap import base, tools

from narxsearch.evolution.individual import Individual
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.training.seeding import drawing_from

# Errors that agree to this many decimals of their logarithm are a tie.
DECIMALS = 3
# Below this share of the standard deviation, an error is as good as none.
EXACT = 1e-4
FEW_WEIGHTS, CHEAP_WEIGHTS = 12, 60


class TwoObjectives(base.Fitness):
    weights = (-1.0, -1.0)


class OneObjective(base.Fitness):
    weights = (-1.0,)


def fitness_of(individual: Individual, settings: EvolutionSettings) -> base.Fitness:
    """Return the individual's DEAP fitness.

    Error and size enter as logarithms, so that crowding spreads the population over their ratios.
    """
    error = math.log(max(individual.trial.error, EXACT))
    cost = (
        settings.hidden_cost * len(individual.plan.units)
        + settings.rule_cost * len(individual.genome.rules)
        + settings.recurrent_cost * individual.plan.recurrent
    )
    if settings.fitness == "weighted":
        return OneObjective((round(error + cost, DECIMALS) + _under_a_tie(individual.trial.complexity),))
    return TwoObjectives((round(error, DECIMALS) + _under_a_tie(cost), math.log(2 + individual.trial.complexity)))


def _under_a_tie(amount: float) -> float:
    """Map an amount to less than the rounding of the error, so that it only breaks ties."""
    return 0.5 * 10.0**-DECIMALS * amount / (1 + amount)


def survivors(individuals: list[Individual], settings: EvolutionSettings) -> list[Individual]:
    """Select the next population: by NSGA-II, or the best by the weighted fitness."""
    if settings.fitness == "weighted":
        return tools.selBest(individuals, settings.population)
    return tools.selNSGA2(individuals, settings.population, nd="log" if len(individuals) > 100 else "standard")


def parent(population: list[Individual], settings: EvolutionSettings, rng: Random) -> Individual:
    """Draw a parent. A large one may be rejected up to twice, since its children take long to train."""
    for _ in range(3):
        drawn = _drawn(population, settings, rng)
        if rng.random() * drawn.trial.weights < CHEAP_WEIGHTS:
            break
    return drawn


def _drawn(population: list[Individual], settings: EvolutionSettings, rng: Random) -> Individual:
    if settings.fitness == "weighted":
        return drawing_from(rng, tools.selTournament)(population, 1, 4)[0]
    if len(population) < 4:
        return rng.choice(population)
    if rng.random() < 0.3:
        return drawing_from(rng, tools.selTournamentDCD)(rng.sample(population, 4), 4)[0]
    # The accurate end and the knees of the front: the best under a limit on size and a price on size, both drawn.
    best = min(population, key=lambda one: one.trial.error).trial
    limit, price = best.weights * 16 ** rng.uniform(-1, 0.6), 0.3 * rng.random() ** 2
    if best.weights > CHEAP_WEIGHTS and rng.random() < 0.5:
        limit = rng.uniform(FEW_WEIGHTS, CHEAP_WEIGHTS * 0.75)  # Or a large leader would leave small networks no turn.
    within = [one for one in population if one.trial.weights <= max(limit, FEW_WEIGHTS)] or population
    ranked = sorted(within, key=lambda one: one.fitness.values[0] + price * one.fitness.values[1])
    return ranked[min(int(rng.expovariate(1.0)), len(ranked) - 1)]
