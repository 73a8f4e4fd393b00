"""The smallest network that validation cannot tell from the best one."""

from collections.abc import Sequence

import numpy as np

from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.selection import policy


def choose_minimal(trials: Sequence[Trial]) -> Trial:
    """The fewest weights that no larger network clearly beats; among equals: no state, few units, few lags."""
    single = [trial for trial in trials if trial.outcome.fits and len(trial.outcome.fits[0].members) == 1] or trials
    front = pareto_front(single)

    def unbeaten(trial: Trial) -> bool:
        return not any(_clearly_better(rival, trial) for rival in reversed(front) if rival.weights >= trial.weights)

    size = next(filter(unbeaten, front)).weights
    equals = (trial for trial in single if trial.outcome.status == "ok" and trial.weights == size)
    return min(filter(unbeaten, equals), key=lambda trial: (*_intricacy(trial), trial.error, trial.number))


def _intricacy(trial: Trial) -> tuple[bool, int, int]:
    fit = trial.outcome.fits[0]
    stateful = any(member.network.memory for member in fit.members)
    return stateful, fit.hidden, sum(len(delays) for delays in fit.lags().values())


def _clearly_better(rival: Trial, trial: Trial) -> bool:
    """By luck and one standard error. Stretches of rows are paired, so what is hard for both adds no noise."""
    theirs, ours = np.array(rival.outcome.segments), np.array(trial.outcome.segments)
    if rival.error >= trial.error or (ours - theirs).mean() <= policy.NEGLIGIBLE:
        return False
    scale, freedom = theirs.mean() + policy.NEGLIGIBLE, max(len(theirs) - 1, 1)
    gaps = (ours - theirs) / scale
    # The mean square of n independent errors has a relative variance of 2/n, which tells what one row is worth.
    one_row = (theirs / scale).var() / freedom / 2
    rows = policy.HIDDEN_LUCK if rival.outcome.hidden else policy.LINEAR_LUCK
    luck = min(rows * one_row * max(rival.weights - trial.weights, 1), policy.MOST_LUCK)
    return bool(gaps.mean() > luck + min(gaps.std() / np.sqrt(freedom), policy.MOST_NOISE))
