"""Final fits: a trial's networks trained on, with no row held out."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.selection import policy
from narxsearch.training.invertibility import invertible
from narxsearch.training.trainers import fit
from narxsearch.training.training_set import TrainingSet

MOST_ROWS = 100_000
LONGEST_WINDOW = 70_000


def refit(
    problem: Problem, trial: Trial, fits: Sequence[Ensemble], count: int, deadline: float, brief: bool = False
) -> list[Ensemble]:
    """Go on from the `count` of `fits` that do the task best on all the problem's rows, and keep the good results.

    An ensemble's members get `brief` fits: trained to the end, those of one trial would become alike.
    """
    if time.monotonic() > deadline:
        return list(fits[:1])
    given = trial.candidate
    iterations = min(given.settings.iterations, policy.BRIEF_ITERATIONS) if brief else given.settings.iterations
    settings = replace(
        given.settings, iterations=iterations, rows=max(given.settings.rows, MOST_ROWS), engine="kernel", device="cpu"
    )
    if settings.trainer == "adam":
        settings = replace(
            settings, iterations=math.ceil(given.settings.iterations / 3), learning_rate=settings.learning_rate / 2
        )
    starts = sorted((problem.whole_error(start), index) for index, start in enumerate(fits))[:count]
    done: list[tuple[float, Ensemble]] = []
    for error, index in starts:
        now = time.monotonic()
        if done and now > deadline:
            done.append((error, fits[index]))
            continue
        share = now + (deadline - now) / (len(starts) - len(done))
        candidate = replace(given, settings=settings, starts=(fits[index],))
        done.append(_trained_on(problem, candidate, error, len(fits) + index, share))
    least = min(error for error, _ in done)
    return [ensemble for error, ensemble in done if not error > policy.POOR_OPTIMUM * least]


def _trained_on(
    problem: Problem, candidate: Candidate, error: float, stream: int, deadline: float
) -> tuple[float, Ensemble]:
    (best,), transforms = candidate.starts, problem.transforms[candidate.transform]
    training = candidate.training_set(problem, problem.spans, stream, deadline)
    drifts = _drifts(best, training)
    trained = fit(best, training.part(0.5) if drifts else training, transforms)
    if (reached := problem.whole_error(trained)) <= policy.POOR_OPTIMUM * error and (
        not problem.horizon or invertible(trained)
    ):
        best, error = trained, reached
    if drifts and not training.out_of_time():
        trained = fit(best, _whole_runs(training), transforms)
        if (reached := problem.whole_error(trained)) < error:
            best, error = trained, reached
    return error, best


def _whole_runs(training: TrainingSet) -> TrainingSet:
    longest = min(max(span.rows for span in training.spans), LONGEST_WINDOW)
    return replace(
        training, settings=replace(training.settings, window=longest, iterations=2 * policy.BRIEF_ITERATIONS)
    )


def _drifts(ensemble: Ensemble, training: TrainingSet) -> bool:
    """Whether a free run's error keeps growing past the windows that it was trained on, as an integrator's does.

    Any other network would use a fit on whole recordings to learn their slow disturbances by heart.
    """
    if training.horizon or training.settings.trainer != "lm":
        return False
    network = ensemble.members[0].network
    engine, cuts = training.engine(network), (each.windows(network) for each in (training, _whole_runs(training)))
    short, long = (engine.loss(network.weights, windows) / windows.scored for windows in cuts)
    return not long < policy.DRIFT**2 * short
