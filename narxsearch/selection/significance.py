"""Whether one model's gain over another is more than the noise of the rows."""

import numpy as np
from scipy.special import stdtr

from narxsearch.selection import policy


def gain_is_clear(ours: np.ndarray, theirs: np.ndarray, times: np.ndarray, correlated_rows: int) -> bool:
    """Compare losses [target, prediction] by a one-sided Diebold-Mariano test on stretches of time.

    `times` says when each predicted row was. Series share shocks, so all the losses of one time count once.
    """
    saved = np.clip(theirs, None, 1e100) - np.clip(ours, None, 1e100)
    scored = ~np.isnan(saved).all(axis=0)
    moments = np.unique_inverse(times[scored]).inverse_indices
    saved = np.bincount(moments, np.nanmean(saved[:, scored], axis=0)) / np.bincount(moments)
    count = int(np.clip(len(saved) // correlated_rows, min(3, len(saved)), policy.STRETCHES))
    if count < 2:
        return False
    means = np.array([part.mean() for part in np.array_split(saved, count)])
    statistic = means.mean() / (means.std(ddof=1) / np.sqrt(count) + 1e-300)
    return bool(stdtr(count - 1, -statistic) < policy.SIGNIFICANCE)
