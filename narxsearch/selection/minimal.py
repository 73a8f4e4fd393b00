"""The minimal model: the small network that gives up least against the best model."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from narxsearch.evaluation.trial import Trial, leading_fronts, pareto_front
from narxsearch.selection import policy
from narxsearch.selection.answers import answers
from narxsearch.selection.ensemble import Selection
from narxsearch.selection.held_inputs import RUNAWAY, HeldInputs
from narxsearch.selection.validation import Validation

# About how many trials are compared, since each predicts the validation rows again.
SHORTLIST = 24


def cost(error: float, trial: Trial, price: float) -> float:
    """Return what the minimal model minimises. Errors that agree to four digits tie."""
    size = policy.SMALL + trial.complexity
    return round(math.log(error**2 + policy.NEGLIGIBLE) / 2 + price * math.log(size), 4)


def choose_minimal(validation: Validation, trials: Sequence[Trial], best: Selection, rule: policy.Rule) -> Trial:
    """Return the single network of least cost: its estimated later error, with a price on its size and on running away.

    Among equals, it takes no state, then few units, then few lags.
    """
    problem = validation.problem
    finished = [trial for trial in trials if trial.outcome.status == "ok"]
    finished = [trial for trial in finished if len(trial.outcome.fits[0].members) == 1] or finished
    finished = [trial for trial in finished if trial.weights <= rule.most_weights] or pareto_front(finished)[:1]
    distance = _distance(validation, best)
    own, held = validation.overall_error(best.predicted), HeldInputs(problem, validation.linear, best.of_fold(0))

    def later_error(trial: Trial) -> float:
        measured = validation.overall_error(validation.predicted(trial))
        # If the ensemble is near the truth, a network adds their distance to its error, and that holds no noise.
        trust = policy.TRUST_IN_DISTANCE * (len(best.trials) > 1)
        return math.hypot((1 - trust) ** 0.5 * measured, trust**0.5 * own, trust and trust**0.5 * distance(trial))

    def rank(trial: Trial) -> tuple[float, ...]:
        error = min(later_error(trial), 1e100) * held.factor(trial.outcome.fits[0])
        stateful, _, lags = intricacy = _intricacy(trial)
        noise = min((trial.weights + 2 * (lags + stateful)) / validation.independent_rows, policy.MOST_PENALTY)
        return cost(error * math.exp(noise), trial, rule.size_price), *intricacy, trial.error, trial.number

    least = min(cost(trial.error, trial, rule.size_price) for trial in finished)
    near = [trial for trial in finished if cost(trial.error, trial, rule.size_price) <= least + math.log(RUNAWAY)]
    return min(leading_fronts(near, SHORTLIST), key=rank)


def _distance(validation: Validation, best: Selection) -> Callable[[Trial], float]:
    """How far a trial's predictions lie from the best model's: on the validation rows, or in long and varied runs."""
    problem, origins = validation.problem, validation.origins
    # The seed is not one that the finalists have learnt from.
    runs = not problem.task.measured and answers(
        problem, problem.folds[0].training, best.of_fold(0), len(problem.folds)
    )
    wanted = validation.misses(best.predicted)

    def distance(trial: Trial) -> float:
        if runs:
            scored = runs.folds[0].validation
            return runs.error(runs.losses(runs.predict(trial.outcome.fits[0], scored), scored), runs.weights(scored))
        apart = np.abs(validation.misses(validation.predicted(trial)) - wanted)
        return problem.error(apart**problem.power, problem.weights(origins))

    return distance


def _intricacy(trial: Trial) -> tuple[bool, int, int]:
    fit = trial.outcome.fits[0]
    stateful = any(member.network.memory for member in fit.members)
    return stateful, fit.hidden, sum(len(delays) for delays in fit.lags().values())
