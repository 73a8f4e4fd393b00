"""The minimal model: the small network that gives up least against the best model."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from narxsearch.evaluation.trial import Trial, leading_fronts, pareto_front
from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.selection import policy
from narxsearch.selection.ensemble import Selection, selection_bias
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.refit import starts
from narxsearch.selection.validation import Validation
from narxsearch.tasks.task import DIVERGED

# About so many trials are compared, since each has to predict again. Their costs are within this factor of the least.
SHORTLIST, WITHIN = 24, 2.0


def cost(error: float, trial: Trial, price: float) -> float:
    """Return what the minimal model minimises. Errors that agree to four digits tie."""
    size = policy.SMALL + trial.complexity
    return round(math.log(error**2 + policy.NEGLIGIBLE) / 2 + price * math.log(size), 4)


def choose_minimal(
    validation: Validation, trials: Sequence[Trial], best: Selection, held: HeldInputs, rule: policy.Rule
) -> Trial:
    """Return the single network of least cost, among those that held inputs allow if there are any.

    Among equals, it takes no state, then few units, then few lags.
    """
    finished = [trial for trial in trials if trial.outcome.status == "ok"]
    finished = [trial for trial in finished if len(trial.outcome.fits[0].members) == 1] or finished
    finished = [trial for trial in finished if trial.weights <= rule.most_weights] or pareto_front(finished)[:1]
    left, allowed = finished, dict[int, bool]()
    while new := [trial for trial in _shortlist(left, rule) if trial.number not in allowed]:
        allowed |= {trial.number: held.allows(starts(trial)[0]) for trial in new}
        left = [trial for trial in left if allowed.get(trial.number, True)]
    distance, rows = _distance(validation, best), validation.independent_rows

    def rank(trial: Trial) -> tuple[float, ...]:
        measured = validation.overall_error(validation.predicted(trial)) * math.exp(selection_bias(trial, rows))
        error = min(math.hypot(measured, policy.DISTANCE_WEIGHT**0.5 * distance(trial)), 1e100)
        stateful, _, lags = intricacy = _intricacy(trial)
        noise = min((trial.weights + 2 * (lags + stateful)) / rows, policy.MOST_PENALTY)
        return cost(error * math.exp(noise), trial, rule.size_price), *intricacy, trial.error, trial.number

    return min(_shortlist(left or finished, rule), key=rank)


def _shortlist(trials: Sequence[Trial], rule: policy.Rule) -> list[Trial]:
    costs = [cost(trial.error, trial, rule.size_price) for trial in trials]
    most = min(costs, default=0.0) + math.log(WITHIN)
    return leading_fronts((trial for trial, own in zip(trials, costs, strict=True) if own <= most), SHORTLIST)


def _distance(validation: Validation, best: Selection) -> Callable[[Trial], float]:
    """How far a trial's predictions lie from the best model's, on the validation rows and over whole recordings.

    A best model of one network is no nearer the truth than its rivals are, so then the measured rows take its place.
    """
    problem, ensemble = validation.problem, best.of_starts()
    whole = problem.whole_task()
    if (deep := whole.origin - whole.first >= ensemble.depth).any():  # Before that, the best model reads padding.
        whole = Origins(*(part[deep] for part in whole))

    def misses(predicted: np.ndarray, fit: Ensemble) -> list[np.ndarray]:
        return [
            validation.misses(predicted),
            problem.misses(problem.predict(fit, whole), whole).clip(-DIVERGED, DIVERGED),
        ]

    wanted = [part * (len(best.trials) > 1) for part in misses(best.predicted, ensemble)]
    weights = problem.weights(validation.origins), np.ones(1)

    def distance(trial: Trial) -> float:
        parts = zip(misses(validation.predicted(trial), starts(trial)[0]), wanted, weights, strict=True)
        return math.hypot(*(problem.error(abs(own - theirs) ** problem.power, w) for own, theirs, w in parts)) / 2**0.5

    return distance


def _intricacy(trial: Trial) -> tuple[bool, int, int]:
    fit = trial.outcome.fits[0]
    stateful = any(member.network.memory for member in fit.members)
    return stateful, fit.hidden, sum(len(delays) for delays in fit.lags().values())
