"""Distillation: evolution on the best model's answers, whose finalists become trials on the real rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle, takewhile

from narxsearch.evaluation.candidate import COMPLETE, DISTIL, Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial, leading_fronts
from narxsearch.evolution.loop import evolve
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.search.parents import Parents
from narxsearch.selection import policy
from narxsearch.selection.answers import ANSWERS, answers
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.minimal import cost
from narxsearch.selection.validation import Validation

# Parents and children have up to so many weights. Larger ones are slow to train, and no minimal model.
PARENTS, LARGEST_PARENT, LARGEST_CHILD = 8, 200, 100
# Of a first fit to the answers, and of one that goes on from good weights.
ITERATIONS, FURTHER_ITERATIONS = 40, 16
# Finalists are the best by turns under these multiples of the price on size, so that they spread along the front.
PRICES = (1, 2, 0.25, 1, 4, 0)

Run = Callable[[Candidate, Problem], Trial]


class _Spent(Exception):
    """Ends the evolution loop."""


def distilled(
    validation: Validation, best: Selection, parents: Parents, run: Run, is_spent: Callable[[int], bool]
) -> Iterator[Trial]:
    """Breed on the answers until `is_spent` says so of the number bred. Then yield the finalists, the likeliest first.

    Each fold has the answers of its own fits of the `best` model, but starts from weights bred on the first fold's.
    """
    problem = validation.problem
    found = (answers(problem, fold.training, best.of_fold(place), place) for place, fold in enumerate(problem.folds))
    small = (trial for trial in parents.trials if trial.number >= 0 and trial.weights <= LARGEST_PARENT)
    leading = leading_fronts((t for t in small if all(len(fit.members) == 1 for fit in t.outcome.fits)), PARENTS)
    by_fold = tuple(takewhile(lambda each: each and not is_spent(0), found if leading else ()))
    if len(by_fold) < len(problem.folds):
        return
    taught = replace(problem, answers=tuple(filter(None, by_fold)))
    students = _bred(
        replace(taught.answers[0], transforms=parents.problem.transforms),
        parents._replace(trials=leading),
        run,
        is_spent,
    )
    held = HeldInputs(problem, validation.linear, best.of_fold(0))

    def weighed(trial: Trial) -> float:
        return trial.error * held.factor(trial.outcome.fits[0]) if trial.outcome.fits else math.inf

    for student in _finalists(students, best.error, policy.rule_for(problem).size_price):
        settings = replace(student.candidate.settings, iterations=FURTHER_ITERATIONS)
        params = {name: value for name, value in student.candidate.params.items() if name != "parent"}
        starts = student.outcome.fits * len(problem.folds)
        candidate = replace(student.candidate, settings=settings, starts=starts, bred=False, cutoffs=(), params=params)
        trial = run(replace(candidate, method=DISTIL, proposer=DISTIL), taught)
        if trial.outcome.status == "ok":  # Where the rows are many and clean, they teach better than the best model.
            settings = replace(settings, rows=parents.base.settings.rows, loss=parents.base.settings.loss)
            real = run(replace(trial.candidate, method="evolve", settings=settings, starts=trial.outcome.fits), problem)
            seconds = trial.outcome.seconds + real.outcome.seconds
            trial = min(trial, real, key=weighed)
            trial = replace(trial, outcome=replace(trial.outcome, seconds=seconds))
        yield replace(trial, outcome=replace(trial.outcome, last=True))


def _bred(problem: Problem, parents: Parents, run: Run, is_spent: Callable[[int], bool]) -> list[Trial]:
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
        return replace(trial.candidate, settings=further, starts=trial.outcome.fits[:1], rung=COMPLETE)

    most = min(parents.base.settings.max_weights, LARGEST_CHILD)
    settings = replace(parents.base.settings, max_weights=most, iterations=ITERATIONS, loss="squared", rows=ANSWERS)
    with suppress(_Spent):
        # The smallest are quick, and the next largest stands in for one that time leaves out.
        evaluate([going_on(trial) for trial in sorted(parents.trials, key=lambda t: t.weights)])
        base = replace(parents.base, settings=settings)
        evolve(problem, parents.analysis, base, EvolutionSettings(), list(found), evaluate, lambda _: None, base.seed)
    return found


def _finalists(students: Sequence[Trial], best_error: float, price: float) -> Iterator[Trial]:
    """A student's error on the answers is its distance from the best model, which adds to that one's own error."""
    left = {student.number: student for student in students if student.outcome.status == "ok"}
    for factor in cycle(PRICES):
        if not left:
            return
        costs = {n: cost(math.hypot(best_error, student.error), student, factor * price) for n, student in left.items()}
        yield left.pop(min(costs, key=costs.__getitem__))
