"""Final fits: a trial's networks trained on, with no row held out."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from narxsearch.evaluation.extrapolation import estimates_its_state, extrapolates
from narxsearch.evaluation.folds import origins_in
from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.selection import policy
from narxsearch.series.recordings import Span
from narxsearch.training.invertibility import invertible
from narxsearch.training.trainers import fit
from narxsearch.training.training_set import TrainingSet

MOST_ROWS = 100_000
LONGEST_WINDOW = 70_000


def refit(
    problem: Problem,
    trial: Trial,
    fits: Sequence[Ensemble],
    deadline: float,
    brief: bool = False,
) -> list[Ensemble]:
    """Train each of `fits` on, on all the problem's rows, and return those that reach a good optimum.

    Every fit gets at least one iteration, however late it is, so that none is returned without the latest rows.
    """
    done: list[Ensemble] = []
    for index, start in enumerate(fits):
        now = time.monotonic()
        if not done or now < deadline:
            done.append(
                trained_on(
                    problem, trial, start, problem.spans, now + (deadline - now) / (len(fits) - index), brief, index
                )
            )
    if len(done) == 1:
        return done
    errors = [problem.whole_error(ensemble) for ensemble in done]
    return [
        ensemble for error, ensemble in zip(errors, done, strict=True) if not error > policy.POOR_OPTIMUM * min(errors)
    ]


def trained_on(
    problem: Problem,
    trial: Trial,
    start: Ensemble,
    spans: tuple[Span, ...],
    deadline: float,
    brief: bool = False,
    stream: int = 0,
) -> Ensemble:
    """Return `start` trained on, on the rows of `spans`; or itself, if that ends unstable or far worse on them."""
    if not any(member.network.trained for member in start.members):
        return start
    settings = trial.candidate.settings
    iterations = min(settings.iterations, policy.BRIEF_ITERATIONS) if brief else settings.iterations
    if settings.trainer == "adam":
        iterations, settings = (
            math.ceil(settings.iterations / 3),
            replace(settings, learning_rate=settings.learning_rate / 2),
        )
    settings = replace(
        settings, iterations=iterations, rows=max(settings.rows, MOST_ROWS), engine="kernel", device="cpu"
    )
    candidate, transforms = (
        replace(trial.candidate, settings=settings, starts=(start,)),
        problem.transforms[trial.candidate.transform],
    )
    training = candidate.training_set(problem, spans, len(problem.folds) + 5 + stream, deadline)
    drifts = _drifts(start, training)
    best = fit(start, training.part(0.5) if drifts else training, transforms)
    if problem.horizon and not invertible(best):
        return start
    # A linear forecaster has one optimum, and needs no check.
    if best.hidden or not problem.horizon:
        error, before = problem.whole_error(best, spans), problem.whole_error(start, spans)
        if not error <= policy.POOR_OPTIMUM * before:
            best, error = start, before
        if drifts and not training.out_of_time():
            trained = fit(best, _whole_runs(training), transforms)
            best = trained if problem.whole_error(trained, spans) < error else best
    if not problem.horizon and trial.outcome.extrapolates:
        runs = origins_in(spans, problem.spans, None, problem.lead)
        return best if extrapolates(problem, best, runs) and estimates_its_state(problem, best) else start
    return best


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


def starts(problem: Problem, trial: Trial) -> list[Ensemble]:
    """Return the folds' fits, the best one to train on from first: the latest, or that of least error on all rows."""
    fits, errors = trial.outcome.fits, trial.outcome.whole_errors
    return [fits[index] for index in np.argsort(errors, kind="stable")] if errors else list(fits)
