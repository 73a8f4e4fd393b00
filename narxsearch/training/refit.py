"""Final fits: a trial's networks trained on, with no row held out."""

import time
from collections.abc import Sequence
from dataclasses import replace

from narxsearch.models.ensemble import Ensemble
from narxsearch.training.problem import Problem
from narxsearch.training.trainers import fit
from narxsearch.training.trial import Trial

MOST_ROWS = 100_000
# A fit with this many times the error of another on the same rows has found a poor optimum.
ASTRAY = 1.3
# A free run's last fit is on whole recordings, up to this length, so that the start and slow drift count too.
LONGEST_WINDOW = 70_000


def refit(problem: Problem, trial: Trial, fits: Sequence[Ensemble], count: int, deadline: float) -> list[Ensemble]:
    """Go on from the `count` of `fits` that do the task best on all the problem's rows, and keep the good results."""
    if time.monotonic() > deadline:
        return list(fits[:1])
    starts = sorted((problem.whole_error(start), index) for index, start in enumerate(fits))[:count]
    done: list[tuple[float, Ensemble]] = []
    for error, index in starts:
        now = time.monotonic()
        share = now + (deadline - now) / (len(starts) - len(done))
        done.append(_trained_on(problem, trial, fits[index], error, len(fits) + index, share))
    least = min(error for error, _ in done)
    return [ensemble for error, ensemble in done if not error > ASTRAY * least]


def _trained_on(
    problem: Problem, trial: Trial, start: Ensemble, error: float, stream: int, deadline: float
) -> tuple[float, Ensemble]:
    given = trial.proposal.candidate
    recipe = replace(given.recipe, rows=max(given.recipe.rows, MOST_ROWS), engine="kernel", device="cpu")
    stages = [(recipe, ASTRAY)]
    longest = min(max(span.rows for span in problem.spans), LONGEST_WINDOW)
    if problem.horizon is None and longest > 2 * recipe.window and recipe.trainer == "lm":
        stages.append((replace(recipe, window=longest, iterations=1 + recipe.iterations // 4), 0.99))
    for stage, (settings, tolerated) in enumerate(stages):
        now = time.monotonic()
        candidate = replace(given, recipe=settings, starts=(start,))
        lesson = candidate.lesson(problem, problem.spans, stream, now + (deadline - now) / (len(stages) - stage))
        if stage and lesson.out_of_time():
            break
        trained = fit(start, lesson, problem.transforms[given.transform])
        if (reached := problem.whole_error(trained)) <= tolerated * error:
            start, error = trained, reached
    return error, start
