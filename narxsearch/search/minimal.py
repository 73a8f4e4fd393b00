"""The smallest network that validation cannot tell from the best one."""

from collections.abc import Sequence

import numpy as np

from narxsearch.training.trial import Trial, pareto_front

# A search keeps the weights that happened to fit the noise. Each seems to save about this many rows' squared error:
# more beside hidden units, where there were more places to try one.
LINEAR_LUCK, HIDDEN_LUCK = 4.0, 12.0
# All together, they are allowed this share of the squared error.
MOST_LUCK = 0.06
# However noisy the folds are, a squared error this much larger is a real loss.
MOST_NOISE = 0.3
# A mean squared error, over the variance, that nobody would add a weight to be rid of.
NEGLIGIBLE = 1e-7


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
    if rival.error >= trial.error or (ours - theirs).mean() <= NEGLIGIBLE:
        return False
    scale, freedom = theirs.mean() + NEGLIGIBLE, max(len(theirs) - 1, 1)
    gaps = (ours - theirs) / scale
    # The mean square of n independent errors has a relative variance of 2/n, which tells what one row is worth.
    one_row = (theirs / scale).var() / freedom / 2
    rows = HIDDEN_LUCK if rival.outcome.hidden else LINEAR_LUCK
    luck = min(rows * one_row * max(rival.weights - trial.weights, 1), MOST_LUCK)
    return bool(gaps.mean() > luck + min(gaps.std() / np.sqrt(freedom), MOST_NOISE))
