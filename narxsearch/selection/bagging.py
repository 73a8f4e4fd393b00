"""Bagging: in a free run, the folds' fits stay in the best model beside the final ones.

Fits of one network on different rows part ways on inputs unlike those rows, and the final fit is only one of them.
"""

from collections.abc import Sequence
from dataclasses import replace

from narxsearch.evaluation.problem import Problem
from narxsearch.evaluation.trial import Trial
from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.ensemble import Ensemble
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.training.trainers import with_settings


def with_fold_fits(best: Selection, held: HeldInputs, max_weights: int) -> Selection:
    """Return the selection with the folds whose fits may stay, those of the heaviest members first as room allows.

    A forecaster keeps none, since they lack the latest rows. One network stays one.
    """
    if held.problem.task.measured or len(best.trials) == 1:
        return best
    shares, kept = best.ensemble_weights.max(axis=0), [tuple[int, ...]()] * len(best.trials)
    weights, edges = sum(trial.weights for trial in best.trials), _edges([t.outcome.fits[0] for t in best.trials])
    for place in (-shares).argsort(kind="stable"):
        fits = best.trials[place].outcome.fits
        more = weights + sum(fit.size for fit in fits), edges + _edges(fits)
        worth = fits[0].size and policy.FOLDS_SHARE * shares[place] / len(fits) >= policy.LEAST_WEIGHT
        if worth and more[0] <= max_weights and more[1] <= 2 * MAX_WEIGHTS:
            (weights, edges), kept[place] = more, tuple(fold for fold, fit in enumerate(fits) if held.allows(fit))
    return best._replace(bagged_folds=tuple(kept))


def _edges(fits: Sequence[Ensemble]) -> int:
    return sum(len(member.network.edges) for fit in fits for member in fit.members)


def bagged(selection: Selection, fits: Sequence[Ensemble | None], searched: Problem) -> Ensemble:
    """Return the model of these final fits, one for each trial, with the settings that a refit repeats."""
    parts = zip(selection.trials, fits, selection.bagged_folds or [()] * len(fits), strict=True)
    return selection.ensemble(
        [
            fit and with_settings(_beside(fit, _near(fit, trial, folds, searched)), trial.candidate.settings)
            for trial, fit, folds in parts
        ]
    )


def _near(final: Ensemble, trial: Trial, folds: Sequence[int], searched: Problem) -> list[Ensemble]:
    """The fits of these folds, but for those that the final fit has left far behind over whole recordings."""
    if folds and (errors := trial.outcome.whole_errors):
        most = policy.ONE_SERIES.within * searched.whole_error(final)
        folds = [fold for fold in folds if errors[fold] <= most]
    return [trial.outcome.fits[fold] for fold in folds]


def _beside(fit: Ensemble, fold_fits: Sequence[Ensemble]) -> Ensemble:
    """The final fit and the folds', unless later rows have made it give up their transform."""
    transforms = fit.members[0].transforms
    kinds = [[each.kind for each in ensemble.members[0].transforms] for ensemble in (fit, *fold_fits[:1])]
    if not fold_fits or kinds[0] != kinds[1]:
        return fit
    others = (member for other in fold_fits for member in other.with_weight(policy.FOLDS_SHARE / len(fold_fits)))
    return Ensemble((*fit.with_weight(1 - policy.FOLDS_SHARE), *(replace(m, transforms=transforms) for m in others)))
