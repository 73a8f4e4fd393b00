"""Whether one model's gain over another is more than the noise of the rows."""

import numpy as np
from scipy.special import stdtr

from narxsearch.selection import policy


def gain_is_clear(ours: np.ndarray, theirs: np.ndarray, horizon: int | None) -> bool:
    """Compare losses [target, prediction] in time order by a one-sided Diebold-Mariano test on stretches of them."""
    saved = np.clip(theirs - ours, -1e100, 1e100)
    saved = np.nanmean(saved[:, ~np.isnan(saved).all(axis=0)], axis=0)
    # Forecasts that overlap share their errors, so a stretch holds a horizon's worth of origins.
    count = int(np.clip(len(saved) // (horizon or 5) ** 2, min(4, len(saved)), policy.STRETCHES))
    if count < 2:
        return False
    means = np.array([part.mean() for part in np.array_split(saved, count)])
    statistic = means.mean() / (means.std(ddof=1) / np.sqrt(count) + 1e-300)
    return bool(stdtr(count - 1, -statistic) < policy.SIGNIFICANCE)
