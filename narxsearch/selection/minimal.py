"""The minimal model: the small network that gives up least against the best model."""

import math
from collections.abc import Sequence

import numpy as np

from narxsearch.evaluation.extrapolation import stressed
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.validation import Validation


def choose_minimal(validation: Validation, trials: Sequence[Trial], best: Selection) -> Trial:
    """Return the single network of least cost: its estimated later error, and a price on its size.

    Among equals, it takes no state, then few units, then few lags.
    """
    problem, origins = validation.problem, validation.origins
    shortlist, weights = _shortlist(trials), problem.weights(origins)
    own = problem.error(problem.losses(best.predicted, origins), weights)
    reached, spread = origins.rows()[1], problem.spread[:, None]
    misses = (best.predicted - best.actual)[:, reached] / spread
    usual = np.nansum(misses**2 * weights) + 1e-300
    rows = validation.independent_rows
    runaway = _distances_under_stress(validation, shortlist, best)

    def cost(trial: Trial) -> float:
        predicted = validation.predicted(trial)
        measured = problem.error(problem.losses(predicted, origins), weights)
        # If the ensemble is near the truth, a network adds their distance to its error, and that holds no noise.
        apart = np.where(np.isnan(misses), 0.0, (predicted - best.predicted)[:, reached] / spread)
        implied = own**2 * (1 + np.sum(apart**2 * weights) / usual)
        trust = policy.TRUST_IN_DISTANCE * (len(best.trials) > 1)
        squared = (1 - trust) * measured**2 + trust * implied + policy.NEGLIGIBLE
        luck = min(policy.LUCK_A_CHOICE * (trial.weights + 2 * _intricacy(trial)[2]) / rows, policy.MOST_LUCK)
        total = math.log(squared) / 2 + luck + policy.SIZE_PRICE * math.log(1 + trial.weights)
        total += policy.STRESS_PRICE * math.log(runaway.get(trial.number, 0.0) + own + 1e-12)
        return round(total, 4) if math.isfinite(total) else math.inf

    with np.errstate(all="ignore"):
        return min(shortlist, key=lambda trial: (cost(trial), *_intricacy(trial), trial.error, trial.number))


def _shortlist(trials: Sequence[Trial]) -> list[Trial]:
    """The sweep's first trials and the leading fronts, without what is far behind."""
    finished = [trial for trial in trials if trial.outcome.status == "ok"]
    finished = [trial for trial in finished if len(trial.outcome.fits[0].members) == 1] or finished
    finished = [trial for trial in finished if trial.outcome.extrapolates] or finished
    least = min(trial.error for trial in finished)
    left = [trial for trial in finished if trial.error <= policy.WORST_SCORE * least + policy.NEGLIGIBLE**0.5]
    chosen = {trial.number: trial for trial in left[: policy.SHORTLIST // 3]}
    while left and len(chosen) < policy.SHORTLIST:
        front = {trial.number: trial for trial in pareto_front(left)}
        chosen, left = chosen | front, [trial for trial in left if trial.number not in front]
    return list(chosen.values())


def _distances_under_stress(validation: Validation, trials: Sequence[Trial], best: Selection) -> dict[int, float]:
    """For a plant: how far each trial's free run lies from the members' median, with the inputs doubled."""
    problem = validation.problem
    if problem.horizon or not problem.roles.inputs:
        return {}
    origins = problem.folds[0].validation
    runs = {trial.number: stressed(problem, trial.outcome.fits[0], origins) for trial in (*trials, *best.trials)}
    # A best model of one network would be the measure of itself.
    members = best.trials if len(best.trials) > 1 else sorted(trials, key=lambda trial: trial.error)[: policy.LEADERS]
    middle = np.median([runs[trial.number] for trial in members], axis=0)
    return {
        number: float(np.sqrt(np.mean(((run - middle) / problem.spread[:, None]) ** 2))) for number, run in runs.items()
    }


def _intricacy(trial: Trial) -> tuple[bool, int, int]:
    fit = trial.outcome.fits[0]
    stateful = any(member.network.memory for member in fit.members)
    return stateful, fit.hidden, sum(len(delays) for delays in fit.lags().values())
