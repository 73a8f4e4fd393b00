"""Final fits: a trial's networks trained on, with no row held out."""

import time
from collections.abc import Sequence
from dataclasses import replace

from narxsearch.models.ensemble import Ensemble
from narxsearch.training.folds import origins_in
from narxsearch.training.problem import Problem, relative_error
from narxsearch.training.trainers import fit
from narxsearch.training.trial import Trial

MOST_ROWS = 100_000
# More rows may cost a little on the task as a whole, but a fit that loses this much has gone astray.
ASTRAY = 1.3


def refit(problem: Problem, trial: Trial, fits: Sequence[Ensemble], count: int, deadline: float) -> list[Ensemble]:
    """Go on from the `count` of `fits` that do the task best on all the problem's rows."""
    origins = origins_in(problem.spans, problem.spans, problem.horizon, problem.lead)

    def error(ensemble: Ensemble) -> float:
        return relative_error(problem.squared_errors(problem.predict(ensemble, origins), origins))

    given = trial.proposal.candidate
    recipe = replace(given.recipe, rows=max(given.recipe.rows, MOST_ROWS), engine="kernel", device="cpu")
    candidate = replace(given, recipe=recipe, starts=tuple(fits))
    if time.monotonic() > deadline:
        return list(fits[:count])
    starts = sorted(((error(start), index) for index, start in enumerate(fits)))[:count]
    done: list[Ensemble] = []
    for before, index in starts:
        now = time.monotonic()
        lesson = candidate.lesson(
            problem, problem.spans, len(fits) + index, now + (deadline - now) / (len(starts) - len(done))
        )
        trained = fit(fits[index], lesson, problem.transforms[candidate.transform])
        done.append(trained if error(trained) <= ASTRAY * before else fits[index])
    return done
