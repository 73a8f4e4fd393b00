"""The smallest network that validation cannot tell from the best one."""

from collections.abc import Sequence

import numpy as np

from narxsearch.training.trial import Trial, pareto_front

# The best of many trials is partly the luckiest, so a gap under this share of its squared error means nothing.
LUCK = 0.02
# However noisy the folds are, a squared error this much larger is a real loss.
MOST_NOISE = 0.3


def choose_minimal(trials: Sequence[Trial]) -> Trial:
    """Compare on the same stretches of rows, so that what is hard for every network adds no noise."""
    single = [trial for trial in trials if trial.outcome.fits and len(trial.outcome.fits[0].members) == 1]
    front = pareto_front(single or trials)
    best = np.array(front[-1].outcome.segments)

    def indistinct(trial: Trial) -> bool:
        gaps = (np.array(trial.outcome.segments) - best) / (best.mean() or 1.0)
        return bool(gaps.mean() <= LUCK + min(gaps.std() / np.sqrt(max(len(gaps) - 1, 1)), MOST_NOISE))

    return next(filter(indistinct, front))
