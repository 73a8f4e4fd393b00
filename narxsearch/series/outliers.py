"""Isolated values that lie far outside a series' range, such as a slipped decimal point or a sensor's glitch."""

import numpy as np

from narxsearch.series.recordings import Recordings, batches

# An outlier lies this many times the range of the other values outside it.
FAR = 2.0
# A longer run of far values is a real change of level.
LONGEST_RUN = 3
# Far values in more than this share of the rows, and more than two, are the series' own peaks.
RARE = 0.005
# And it is this many times as far from its neighbours as any ordinary step, so a flood that builds up is none.
ABRUPT = 2.0
FEWEST_FOR_OUTLIERS, BATCH_CELLS = 20, 1_000_000


def find_outliers(data: Recordings, stops: np.ndarray) -> np.ndarray:
    """Return a mask [target, row] of the outliers in each series before its row in `stops`."""
    found = np.zeros(data.targets.shape, dtype=bool)
    for batch in batches(stops, BATCH_CELLS):
        steps = np.arange(stops[batch].max())
        rows = np.minimum(data.offsets[batch, None] + steps, data.rows - 1)
        for mask, values in zip(found, data.targets, strict=True) if len(steps) >= FEWEST_FOR_OUTLIERS else ():
            # Few series have a far value at all, and only those are looked at one by one.
            ordered = np.sort(np.where(steps < stops[batch, None], values[rows], np.nan))
            last = (~np.isnan(ordered)).sum(axis=1) - 1
            spare = np.maximum(2, (RARE * (last + 1)).astype(int))
            least, low, high, most = ordered[np.arange(len(batch)), [0 * last, spare, last - spare, last]]
            for series in batch[(high > low) & (np.maximum(most - high, low - least) > FAR * (high - low))]:
                own = slice(data.offsets[series], data.offsets[series] + stops[series])
                mask[own] = outliers_in_history(values[own], _explained(data.inputs[:, own]))
    return found


def _explained(inputs: np.ndarray) -> np.ndarray:
    """The rows at and after an event or an input's own extreme, which may be the cause of a far value."""
    explained = np.zeros(inputs.shape[1], dtype=bool)
    for values in inputs[~np.isnan(inputs).all(axis=1)]:
        low, high = np.nanquantile(values, [0.1, 0.9])
        explained |= np.maximum(values - high, low - values) > (high - low) / 4
    explained[1:] |= explained[:-1].copy()
    return explained


def outliers_in_history(values: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """Return a mask of the outliers among one target's values. Rows that are `explained` by an input are none."""
    known = np.sort(values[~np.isnan(values)])
    spare = max(2, int(RARE * len(known)))
    if len(known) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), dtype=bool)
    low, high = known[spare], known[-1 - spare]
    found = outliers_beyond(values, low, high) & ~explained
    rows = np.flatnonzero(found)
    if not len(rows) or _recurring(rows) or _tail_leads_up(known, values[rows], low, high):
        return np.zeros(len(values), dtype=bool)
    return found


def outliers_beyond(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Return a mask of the short runs that jump far outside the range from `low` to `high`, and do not stay."""
    found = np.zeros(len(values), dtype=bool)
    rows = np.flatnonzero(~np.isnan(values))
    excess = np.maximum(values[rows] - high, low - values[rows])
    if high <= low:
        return found
    edges = np.flatnonzero(np.diff(np.r_[False, excess > FAR * (high - low), False]))
    for start, stop in edges.reshape(-1, 2).tolist():
        beside = [*excess[max(start - 1, 0) : start], *excess[stop : stop + 1]]
        if stop - start <= LONGEST_RUN and beside and max(beside) < excess[start:stop].min() / (2 * ABRUPT):
            found[rows[start:stop]] = True
    return found


def _recurring(rows: np.ndarray) -> bool:
    """Whether three or more peaks come at even intervals, as a yearly sale does."""
    gaps = np.diff(rows)
    gaps = gaps[gaps > LONGEST_RUN]
    return len(gaps) >= 2 and bool(np.ptp(gaps) <= 0.05 * gaps.mean() + 1)


def _tail_leads_up(ordered: np.ndarray, far: np.ndarray, low: float, high: float) -> bool:
    """Whether other values come halfway to the nearest far one: then they are one heavy tail."""
    others = ordered[~np.isin(ordered, far)]
    reach = max(others[-1] - high, low - others[0])
    return bool(reach > np.maximum(far - high, low - far).min() / ABRUPT)
