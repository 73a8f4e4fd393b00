"""Final fits: a trial's networks trained further, with no row held out."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.selection import policy
from narxsearch.training.trainers import TRAINERS, fit
from narxsearch.training.training_set import TrainingSet

# The most rows in one iteration. A step of Adam costs the same however many there are.
MOST_ROWS, MOST_ADAM_ROWS = 100_000, 400_000
LONGEST_WINDOW = 70_000


def refit(
    problem: Problem, trial: Trial, start: Ensemble | None, deadline: float, brief: bool = False
) -> Ensemble | None:
    """Train `start` further on all the problem's rows, or failing that new weights. Return None if both fail.

    A fit gets at least one iteration, however late it is.
    """
    continued = start and _trained(problem, trial, start, deadline, brief, 0)
    return continued or _trained(problem, trial, None, deadline, brief, 1)


def rescaled(problem: Problem, trial: Trial, ensemble: Ensemble) -> Ensemble:
    """Return the fit with the problem's transforms, since later rows may no longer allow its own."""
    transforms = problem.transforms[trial.candidate.transform]
    return replace(ensemble, members=tuple(replace(member, transforms=transforms) for member in ensemble.members))


def _trained(
    problem: Problem, trial: Trial, start: Ensemble | None, deadline: float, brief: bool, stream: int
) -> Ensemble | None:
    """`start`, or new weights, trained on all rows; None if that ends unstable or far worse than the trial's fit."""
    before, settings = rescaled(problem, trial, start or trial.outcome.fits[0]), trial.candidate.settings
    if not any(member.network.trained for member in before.members):
        return before
    transforms, adam = before.members[0].transforms, settings.trainer == "adam"
    if start and start.members[0].transforms[0].kind == transforms[0].kind:
        iterations = min(settings.iterations, policy.BRIEF_ITERATIONS) if brief else settings.iterations
        settings = replace(
            settings,
            iterations=math.ceil(settings.iterations * policy.ADAM_SHARE) if adam else iterations,
            learning_rate=settings.learning_rate * policy.ADAM_SHARE**adam,
        )
    # A closed form cannot stop at the deadline, so it keeps the cost that its trial had.
    closed_form = TRAINERS[settings.trainer].closed_form
    rows = max(settings.rows, MOST_ADAM_ROWS if adam else MOST_ROWS * (not closed_form))
    settings = replace(settings, rows=rows, engine="kernel", device="cpu")
    candidate = replace(trial.candidate, settings=settings, starts=(before,) if start else ())
    training = candidate.training_set(problem, problem.learnt_spans, len(trial.outcome.fits) + 5 + stream, deadline)
    accumulates = _accumulates(before, training)
    best = fit(candidate.start(0, training, transforms), training.part(0.5) if accumulates else training, transforms)
    if problem.task.fault(problem, best):
        return None
    if problem.task.measured and (not best.hidden or closed_form):  # A linear fit has one optimum.
        return best
    error = problem.whole_error(best)
    if accumulates and not training.out_of_time():
        whole = fit(best, _whole_runs(replace(training, warm=True)), transforms)
        if (lower := problem.whole_error(whole)) < error and not problem.task.fault(problem, whole):
            best, error = whole, lower
    return best if error <= policy.POOR_OPTIMUM * problem.whole_error(before) + policy.NEGLIGIBLE else None


def _whole_runs(training: TrainingSet) -> TrainingSet:
    longest = min(max(span.rows for span in training.spans), LONGEST_WINDOW)
    return replace(
        training, settings=replace(training.settings, window=longest, iterations=2 * policy.BRIEF_ITERATIONS)
    )


def _accumulates(ensemble: Ensemble, training: TrainingSet) -> bool:
    """Whether a free run's error keeps growing past the windows that it was trained on, as an integrator's does.

    Any other network would use a fit on whole recordings to learn their slow disturbances by heart.
    """
    if training.task.measured or training.settings.trainer != "lm":
        return False
    network = ensemble.members[0].network
    engine, cuts = training.engine(network), (each.windows(network) for each in (training, _whole_runs(training)))
    short, long = (engine.loss(network.weights, windows) / windows.scored for windows in cuts)
    return not long < policy.ACCUMULATING**2 * short


def starts(trial: Trial) -> list[Ensemble]:
    """Return the folds' fits, the best one to train further first: the latest, or that of least error on all rows."""
    fits, errors = trial.outcome.fits, trial.outcome.whole_errors
    return [fits[index] for index in np.argsort(errors, kind="stable")] if errors else list(fits)
