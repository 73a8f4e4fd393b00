"""Distillation: the front is refined on the best model's answers, evolution breeds there, and the real rows judge."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle, islice, takewhile
from typing import NamedTuple

from narxsearch.evaluation.candidate import COMPLETE, DISTIL, Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial, leading_fronts, pareto_front
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.models.ensemble import Ensemble
from narxsearch.search.parents import Parents
from narxsearch.selection import policy
from narxsearch.selection.answers import ANSWERS, answers
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.minimal import cost
from narxsearch.training.settings import TrainingSettings

# Parents and children have up to so many weights. Larger ones are slow to train, and no minimal model.
PARENTS, LARGEST_PARENT, LARGEST_CHILD = 8, 200, 100
# Of a first fit to the answers, and of one that goes on from good weights.
ITERATIONS, FURTHER_ITERATIONS = 40, 16
# The shares of the seconds that are left when the front's refinement ends, and when the breeding does.
AFTER_FRONT, AFTER_BREEDING = 0.65, 0.33
# With a number of trials, so many networks are bred for each.
BRED_A_TRIAL = 12
# Finalists are the best by turns under these multiples of the price on size, so that they spread along the front.
PRICES, MOST_FINALISTS = (1, 2, 0.25, 1, 4, 0), 16

Run = Callable[[Candidate, Problem], Trial]


class Allowance(NamedTuple):
    """The seconds that are left, and the most trials to return if those are counted."""

    seconds: Callable[[], float]
    trials: int | None


class _Spent(Exception):
    """Ends the evolution loop."""


def distilled(
    best: Selection, held: HeldInputs, parents: Parents, evolution: EvolutionSettings, run: Run, allowance: Allowance
) -> list[Trial]:
    """Return the front's networks and evolution's finalists, each fitted to the answers and scored on the real rows.

    Each fold has the answers of its own fits of the `best` model.
    """
    problem, (left, most) = held.problem, allowance
    seconds, price = min(left(), 1e9), policy.rule_for(problem).size_price
    single = [t for t in parents.trials if t.number >= 0 and all(len(fit.members) == 1 for fit in t.outcome.fits)]
    asked = (answers(problem, fold.training, best.of_fold(place), place) for place, fold in enumerate(problem.folds))
    by_fold = tuple(filter(None, takewhile(lambda each: each and left() > 0, asked if single else ())))
    if len(by_fold) < len(problem.folds):
        return []
    taught = replace(problem, answers=by_fold)

    def by_cost(trial: Trial) -> float:
        return cost(trial.error, trial, price)

    def refined(trial: Trial, starts: tuple[Ensemble, ...], seconds: float = math.inf) -> Trial:
        own = trial.candidate
        settings = replace(_for_answers(own.settings), iterations=FURTHER_ITERATIONS)
        params = {name: value for name, value in own.params.items() if name != "parent"}
        candidate = replace(own, settings=settings, starts=starts, seconds=seconds, params=params, rung=COMPLETE)
        return run(replace(candidate, bred=False, cutoffs=(), method=DISTIL, proposer=DISTIL), taught)

    # The likeliest minimal model goes first. A row's share of the seconds grows with its size.
    front, found = sorted(pareto_front(single), key=by_cost)[:most], []
    for place, row in enumerate(front):
        share = (row.weights + policy.SMALL) / sum(later.weights + policy.SMALL for later in front[place:])
        if left() > AFTER_BREEDING * seconds:
            trial = refined(row, row.outcome.fits, share * (left() - AFTER_FRONT * seconds))
            params = trial.candidate.params | {"parent": row.number}
            found.append(replace(trial, candidate=replace(trial.candidate, params=params)))

    def is_spent(bred: int) -> bool:
        return left() < AFTER_BREEDING * seconds or bred >= BRED_A_TRIAL * (most or math.inf)

    numbered = (replace(trial, number=-place) for place, trial in enumerate(found, 1))
    # Of a row and its refined twin, only one is worth a parent's place.
    small = {id(t.candidate.network): t for t in sorted((*single, *numbered), key=lambda trial: -trial.error)}
    leading = leading_fronts((trial for trial in small.values() if trial.weights <= LARGEST_PARENT), PARENTS)
    first_fold = replace(by_fold[0], transforms=parents.problem.transforms)
    students = _bred(first_fold, parents._replace(trials=leading), evolution, run, is_spent) if leading else []
    for student in islice(_finalists(students, best.error, price), most or MOST_FINALISTS):
        trial = refined(student, student.outcome.fits * len(problem.folds))
        found.append(_or_on_the_rows(trial, parents.base, run, held))
        if left() < found[-1].outcome.seconds / 2:
            break
    return [replace(trial, outcome=replace(trial.outcome, last=True)) for trial in sorted(found, key=by_cost)[:most]]


def _for_answers(settings: TrainingSettings) -> TrainingSettings:
    return replace(settings, loss="squared", rows=ANSWERS)


def _or_on_the_rows(trial: Trial, base: Candidate, run: Run, held: HeldInputs) -> Trial:
    """Where the rows are many and clean, they teach better than the best model."""
    if trial.outcome.status != "ok":
        return trial
    settings = replace(trial.candidate.settings, rows=base.settings.rows, loss=base.settings.loss)
    real = run(replace(trial.candidate, method="evolve", settings=settings, starts=trial.outcome.fits), held.problem)
    better = real.error < trial.error and (held.allows(real.outcome.fits[0]) or not held.allows(trial.outcome.fits[0]))
    kept = real if better else trial
    return replace(kept, outcome=replace(kept.outcome, seconds=trial.outcome.seconds + real.outcome.seconds))


def _bred(
    problem: Problem, parents: Parents, evolution: EvolutionSettings, run: Run, is_spent: Callable[[int], bool]
) -> list[Trial]:
    """Fit the parents to the problem, breed from them, and return all that were tried."""
    found: list[Trial] = []

    def evaluate(candidates: list[Candidate]) -> list[Trial]:
        for candidate in candidates:
            if is_spent(len(found)):
                raise _Spent
            found.append(replace(run(candidate, problem), number=len(found)))
        return found[len(found) - len(candidates) :]

    def going_on(trial: Trial) -> Candidate:
        own = trial.candidate.settings
        further = replace(settings, window=own.window, decay=own.decay, iterations=FURTHER_ITERATIONS)
        return replace(
            trial.candidate, settings=further, starts=trial.outcome.fits[:1], rung=COMPLETE, seconds=math.inf
        )

    most = min(parents.base.settings.max_weights, LARGEST_CHILD)
    settings = replace(_for_answers(parents.base.settings), max_weights=most, iterations=ITERATIONS)
    with suppress(_Spent):
        # The smallest are quick, and the next largest stands in for one that time leaves out.
        evaluate([going_on(trial) for trial in sorted(parents.trials, key=lambda t: t.weights)])
        base = replace(parents.base, settings=settings)
        evolve(problem, parents.analysis, base, evolution, list(found), evaluate, lambda _: None, base.seed)
    return found


def _finalists(students: Sequence[Trial], best_error: float, price: float) -> Iterator[Trial]:
    """A student's error on the answers is its distance from the best model, which adds to that one's own error."""
    left = {student.number: student for student in students if student.outcome.status == "ok"}
    for factor in cycle(PRICES):
        if not left:
            return
        costs = {n: cost(math.hypot(best_error, student.error), student, factor * price) for n, student in left.items()}
        yield left.pop(min(costs, key=costs.__getitem__))
