"""Optimisers that need no gradient: a genetic algorithm and a particle swarm."""

from operator import attrgetter
from random import Random

import numpy as np
from deap import algorithms, base, tools

from narxsearch.training.objective import Objective
from narxsearch.training.seeding import drawing_from

POPULATION, ELITE = 30, 2
GENERATIONS_PER_ITERATION, FLIGHTS_PER_ITERATION = 3, 6
# Clerc and Kennedy's constriction, as an inertia and a pull.
INERTIA, PULL = 0.7298, 1.4962


class _Cost(base.Fitness):
    weights = (-1.0,)


class _Individual(list[float]):
    def __init__(self, genes: list[float]) -> None:
        super().__init__(genes)
        self.fitness = _Cost()


def _scattered(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a starting population: the weights, and noisy copies of them.

    The noise ranges from small to large, since the weights may be random or already good.
    """
    spread = np.r_[0.0, np.geomspace(0.01, 0.5, POPULATION - 1)]
    return weights + spread[:, None] * rng.normal(size=(POPULATION, len(weights)))


def genetic_algorithm(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    """Return the best weights found by a real-coded genetic algorithm.

    It uses tournament selection, blend crossover, elitism, and Gaussian mutation that narrows over the generations.
    """
    training, toolbox = objective.training, base.Toolbox()
    toolbox.register("clone", _Individual)
    rng = Random(int(training.rng.integers(2**63)))
    operators = (tools.cxBlend, tools.mutGaussian, tools.selTournament, algorithms.varAnd)
    mate, mutate, select, vary = (drawing_from(rng, operator) for operator in operators)
    toolbox.register("mate", mate, alpha=0.5)

    def ranked(individuals: list[_Individual]) -> list[_Individual]:
        for individual in individuals:
            if not individual.fitness.valid:
                individual.fitness.values = (objective.value(np.array(individual)),)
        return sorted(individuals, key=attrgetter("fitness.wvalues"), reverse=True)

    population = ranked([_Individual(genes) for genes in _scattered(weights, training.rng).tolist()])
    for sigma in np.geomspace(0.3, 0.01, GENERATIONS_PER_ITERATION * iterations).tolist():
        if training.out_of_time():
            break
        toolbox.register("mutate", mutate, mu=0.0, sigma=sigma, indpb=min(0.5, 3 / len(weights)))
        parents = select(population, POPULATION - ELITE, tournsize=3)
        population = ranked(population[:ELITE] + vary(parents, toolbox, cxpb=0.9, mutpb=0.4))
    return np.array(population[0])


def particle_swarm(objective: Objective, weights: np.ndarray, iterations: int) -> np.ndarray:
    """Return the best weights found by particle swarm optimisation with a global best."""
    rng = objective.training.rng
    places = _scattered(weights, rng)
    speeds = (places - weights)[::-1] / 2
    bests, least = places.copy(), np.array([objective.value(place) for place in places])
    for _ in range(FLIGHTS_PER_ITERATION * iterations):
        if objective.training.out_of_time():
            break
        own, shared = PULL * rng.random((2, *places.shape))
        speeds = np.clip(INERTIA * speeds + own * (bests - places) + shared * (bests[least.argmin()] - places), -1, 1)
        places = places + speeds
        values = np.array([objective.value(place) for place in places])
        better = values < least
        bests[better], least[better] = places[better], values[better]
    return bests[least.argmin()]
