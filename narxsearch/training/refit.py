"""Final fits: a trial's networks trained on, with no row held out."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from narxsearch.models.ensemble import Ensemble
from narxsearch.training.invertibility import invertible
from narxsearch.training.lesson import Lesson
from narxsearch.training.problem import Problem
from narxsearch.training.trainers import fit
from narxsearch.training.trial import Trial
from narxsearch.training.validation import Candidate

MOST_ROWS = 100_000
# A fit with this many times the error of another on the same rows has found a poor optimum.
ASTRAY = 1.3
BRIEF_ITERATIONS = 10
# A free run with this many times the error of its windows ends with a fit on whole recordings, up to this length.
DRIFT, LONGEST_WINDOW = 2.0, 70_000


def refit(
    problem: Problem, trial: Trial, fits: Sequence[Ensemble], count: int, deadline: float, brief: bool = False
) -> list[Ensemble]:
    """Go on from the `count` of `fits` that do the task best on all the problem's rows, and keep the good results.

    An ensemble's members get `brief` fits: trained to the end, those of one trial would become alike.
    """
    if time.monotonic() > deadline:
        return list(fits[:1])
    given = trial.proposal.candidate
    iterations = min(given.recipe.iterations, BRIEF_ITERATIONS) if brief else given.recipe.iterations
    recipe = replace(
        given.recipe, iterations=iterations, rows=max(given.recipe.rows, MOST_ROWS), engine="kernel", device="cpu"
    )
    if recipe.trainer == "adam":
        recipe = replace(
            recipe, iterations=math.ceil(given.recipe.iterations / 3), learning_rate=recipe.learning_rate / 2
        )
    starts = sorted((problem.whole_error(start), index) for index, start in enumerate(fits))[:count]
    done: list[tuple[float, Ensemble]] = []
    for error, index in starts:
        now = time.monotonic()
        if done and now > deadline:
            done.append((error, fits[index]))
            continue
        share = now + (deadline - now) / (len(starts) - len(done))
        candidate = replace(given, recipe=recipe, starts=(fits[index],))
        done.append(_trained_on(problem, candidate, error, len(fits) + index, share))
    least = min(error for error, _ in done)
    return [ensemble for error, ensemble in done if not error > ASTRAY * least]


def _trained_on(
    problem: Problem, candidate: Candidate, error: float, stream: int, deadline: float
) -> tuple[float, Ensemble]:
    (best,), transforms = candidate.starts, problem.transforms[candidate.transform]
    lesson = candidate.lesson(problem, problem.spans, stream, deadline)
    drifts = _drifts(best, lesson)
    trained = fit(best, lesson.part(0.5) if drifts else lesson, transforms)
    if (reached := problem.whole_error(trained)) <= ASTRAY * error and (not problem.horizon or invertible(trained)):
        best, error = trained, reached
    if drifts and not lesson.out_of_time():
        trained = fit(best, _whole_runs(lesson), transforms)
        if (reached := problem.whole_error(trained)) < error:
            best, error = trained, reached
    return error, best


def _whole_runs(lesson: Lesson) -> Lesson:
    longest = min(max(span.rows for span in lesson.spans), LONGEST_WINDOW)
    return replace(lesson, recipe=replace(lesson.recipe, window=longest, iterations=2 * BRIEF_ITERATIONS))


def _drifts(ensemble: Ensemble, lesson: Lesson) -> bool:
    """Whether a free run's error keeps growing past the windows that it was trained on, as an integrator's does.

    Any other network would use a fit on whole recordings to learn their slow disturbances by heart.
    """
    if lesson.horizon or lesson.recipe.trainer != "lm":
        return False
    network = ensemble.members[0].network
    engine, cuts = lesson.engine(network), (each.windows(network) for each in (lesson, _whole_runs(lesson)))
    short, long = (engine.loss(network.weights, windows) / windows.scored for windows in cuts)
    return not long < DRIFT**2 * short
