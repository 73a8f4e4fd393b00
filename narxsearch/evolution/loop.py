"""The genetic algorithm. It is a pure function of its arguments and the outcomes, so a search resumes by replay."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import combinations, count, islice
from random import Random

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.lag_analysis import LagAnalysis
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial, leading_fronts, pareto_front
from narxsearch.evolution.alphabet import Alphabet
from narxsearch.evolution.breeding import MOST_WEIGHTS, Breeder
from narxsearch.evolution.individual import Individual
from narxsearch.evolution.laws import can_regress
from narxsearch.evolution.lsystem import Genome
from narxsearch.evolution.resizing import resized
from narxsearch.evolution.selection import fitness_of, survivors
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.models.families.family import GIVEN

# A generation replaces at most one in this many. Small steps let a gain be built on sooner.
TURNOVER = 4
# After this many children in a row that were tried before, there is no new graph to find.
PATIENCE = 300


def evolve(
    problem: Problem,
    lag_analysis: LagAnalysis,
    base: Candidate,
    settings: EvolutionSettings,
    earlier: Sequence[Trial],
    evaluate: Callable[[list[Candidate]], list[Trial]],
    report: Callable[[dict[str, float]], None],
    seed: int,
    batch: int | None = None,
) -> None:
    """Breed from the `earlier` trials until `evaluate` raises, or no new graph is left.

    `base` gives the settings and the time cap, and `batch` the fewest trials that keep the workers busy.
    """
    alphabet = Alphabet(problem, lag_analysis)
    breeder = Breeder(alphabet, base, settings, Random(f"{seed} {len(earlier)}"))
    # A baseline is never saved, so it may breed but is no rival, and its graph may be tried again.
    searched = [trial for trial in earlier if trial.candidate.method != "baseline"]
    for trial in searched:
        breeder.is_new(trial.candidate.network, trial.candidate.transform)
    front = pareto_front(filter(_can_breed, searched))

    def selected(population: list[Individual], born: Iterable[tuple[Trial, Genome | None]]) -> list[Individual]:
        newcomers = [Individual.of(trial, alphabet, genome) for trial, genome in born if _can_breed(trial)]
        for newcomer in newcomers:
            newcomer.fitness = fitness_of(newcomer, settings)
        breeder.notice(newcomers)
        return survivors(population + newcomers, settings)

    population = selected(
        [], ((trial, None) for trial in leading_fronts(filter(_can_breed, earlier), settings.population))
    )
    ranked = sorted(filter(_can_breed, earlier), key=lambda trial: trial.error)
    plain = (Individual.of(trial, alphabet) for trial in ranked if trial.candidate.transform == "none")
    breeder.notice(islice(filter(can_regress, plain), 1))
    breeder.add_founders(population, alone=not searched)
    size = max(settings.population // TURNOVER, 2, batch or 0)
    pending: deque[Genome | None] = deque()  # `evaluate` may hold back its last trials until its next answer.
    for generation in count():
        breeder.next_generation()
        grey = (
            child
            for child in resized(problem, searched, generation, breeder.rng)
            if breeder.is_new(child.network, child.transform)
        )
        offspring: list[tuple[Genome | None, Candidate]] = [(None, child) for child in islice(grey, size // 2)]
        offspring += islice(_novel(breeder, population, generation, front), size - len(offspring))
        if not offspring:
            return
        pending.extend(genome for genome, _ in offspring)
        trials = evaluate([candidate for _, candidate in offspring])
        searched += trials
        front = pareto_front([*front, *filter(_can_breed, trials)])
        population = selected(population, [(trial, pending.popleft()) for trial in trials])
        if population:
            report(_progress(generation, population))


def _can_breed(trial: Trial) -> bool:
    """No grammar grows the user's equations. `resized` breeds those."""
    fits = trial.outcome.fits
    single = all(len(fit.members) == 1 for fit in fits) and trial.candidate.settings.start != GIVEN
    return trial.outcome.status == "ok" and bool(fits) and single and trial.weights <= MOST_WEIGHTS


def _novel(
    breeder: Breeder, population: list[Individual], generation: int, front: list[Trial]
) -> Iterator[tuple[Genome, Candidate]]:
    """Yield new children, skipping graphs that were already tried."""
    misses = 0
    for child in (breeder.child(population) for _ in count()):
        child = child._replace(genome=child.genome.tidied())
        if candidate := breeder.candidate(child, generation, front):
            misses = 0
            yield child.genome, candidate
        elif (misses := misses + 1) > PATIENCE:
            return


def _progress(generation: int, population: list[Individual]) -> dict[str, float]:
    """Return a generation's metrics.

    Diversity is the share of their edges that two networks do not have in common, averaged over pairs.
    """
    best = min((one.trial for one in population), key=lambda trial: trial.error)
    graphs = [set(one.plan.links) for one in population[:: 1 + len(population) // 50]]
    apart = [len(one ^ other) / max(len(one | other), 1) for one, other in combinations(graphs, 2)]
    return {
        "generation": generation,
        "best_error": best.error,
        "best_weights": best.weights,
        "mean_weights": sum(one.trial.weights for one in population) / len(population),
        "diversity": sum(apart) / max(len(apart), 1),
    }
