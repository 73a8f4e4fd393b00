"""The minimal model: the small network that gives up least against the best model."""

import math
from collections.abc import Sequence

import numpy as np

from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.validation import Validation


def choose_minimal(validation: Validation, trials: Sequence[Trial], best: Selection, rule: policy.Rule) -> Trial:
    """Return the single network of least cost: its estimated later error, and a price on its size.

    Among equals, it takes no state, then few units, then few lags.
    """
    problem, shortlist = validation.problem, _shortlist(trials, rule)
    weights, misses = problem.weights(validation.origins), validation.misses(best.predicted)
    own, usual = problem.error(np.abs(misses) ** problem.power, weights), np.nansum(misses**2 * weights) + 1e-300
    trust = policy.TRUST_IN_DISTANCE * (len(best.trials) > 1)

    def cost(trial: Trial) -> float:
        found = validation.misses(validation.predicted(trial))
        measured = problem.error(np.abs(found) ** problem.power, weights)
        # If the ensemble is near the truth, a network adds their distance to its error, and that holds no noise.
        implied = own**2 * (1 + np.nansum((found - misses) ** 2 * weights) / usual)
        squared = (1 - trust) * measured**2 + trust * implied + policy.NEGLIGIBLE
        penalty = min((trial.weights + 2 * _intricacy(trial)[2]) / validation.independent_rows, policy.MOST_PENALTY)
        return round(math.log(squared) / 2 + penalty + rule.size_price * math.log(1 + trial.complexity), 4)

    validation.all_predicted(shortlist)
    return min(shortlist, key=lambda trial: (cost(trial), *_intricacy(trial), trial.error, trial.number))


def _shortlist(trials: Sequence[Trial], rule: policy.Rule) -> list[Trial]:
    """The sweep's first trials and the leading fronts, without what is far behind."""
    finished = [trial for trial in trials if trial.outcome.status == "ok"]
    finished = [trial for trial in finished if len(trial.outcome.fits[0].members) == 1] or finished
    finished = [trial for trial in finished if trial.weights <= rule.most_weights] or pareto_front(finished)[:1]
    least = min(trial.error for trial in finished)
    left = [trial for trial in finished if trial.error <= rule.within * least + policy.NEGLIGIBLE**0.5]
    chosen = {trial.number: trial for trial in left[: rule.shortlist // 3]}
    while left and len(chosen) < rule.shortlist:
        front = {trial.number: trial for trial in pareto_front(left)}
        chosen, left = chosen | front, [trial for trial in left if trial.number not in front]
    return list(chosen.values())


def _intricacy(trial: Trial) -> tuple[bool, int, int]:
    fit = trial.outcome.fits[0]
    stateful = any(member.network.memory for member in fit.members)
    return stateful, fit.hidden, sum(len(delays) for delays in fit.lags().values())
