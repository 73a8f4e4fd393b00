"""Intermittent demand, whose median lies far below its mean."""

import numpy as np

from narxsearch.series.recordings import Recordings

# A series is intermittent if a 0 follows this share of its other values. Nights and weekends fall short of it.
FOLLOWED_BY_ZERO = 1 / 3
# From this share of the series on, the user is told what the metric does to them.
NOTED_SHARE = 0.1


def intermittent_share(data: Recordings) -> float:
    """Return the share of the targets' recordings that are intermittent, among those with any demand."""
    series, found = data.series_of_rows(), []
    for values in data.targets:
        demands, ends = (np.bincount(series, part) for part in (values > 0, (values > 0) & (np.roll(values, -1) == 0)))
        found += ((ends > FOLLOWED_BY_ZERO * demands) & (np.bincount(series, values < 0) == 0))[demands > 0].tolist()
    return float(np.mean(found)) if found else 0.0


def median_warnings(metric: str, share: float) -> list[str]:
    """Return a warning if this metric makes intermittent series' forecasts sum to too little."""
    if metric not in ("mase", "mae") or share < NOTED_SHARE:
        return []
    where = "" if share == 1 else f" in {100 * share:.0f} % of the series"
    return [
        f"The target is often 0{where}. {metric.upper()} rewards the median, which is then near 0, so the forecasts "
        "will sum to less than the demand. For expected demand, search with --metric rmse."
    ]
