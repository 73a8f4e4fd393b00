"""One clock for many series, which may keep it at different phases: weeks that end on different days, say."""

import numpy as np

from narxsearch.errors import InputError
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.times.clock import DAY, Clock
from narxsearch.reading.times.grid import calendar_clock, fit_grid

_SAMPLED_SERIES = 200


def common_clock(
    times: np.ndarray, which: np.ndarray, series: np.ndarray, known: Clock | None, options: ReadOptions
) -> Clock:
    """The clock that most series keep. Row r is of `series[r]`, at `times[which[r]]`; `times` are distinct and sorted.

    All the times together show a calendar best. Where they mix phases or steps, the typical series decide.
    """
    counts = np.bincount(series)
    several = np.flatnonzero(counts > 1)
    sampled = np.zeros(len(counts), dtype=bool)
    sampled[several[:: 1 + len(several) // _SAMPLED_SERIES]] = True
    rows = sampled[series]
    owners, at = np.divmod(np.unique(series[rows].astype(np.int64) * len(times) + which[rows]), len(times))
    gaps = np.diff(times[at]) / (np.timedelta64(1, "s") if times.dtype.kind == "M" else 1)
    within = np.diff(owners) == 0
    if not within.any():
        if known is None:
            raise InputError("no series has rows at two times, so there is no step; check --id and --time")
        return known
    shortest = np.full(len(counts), np.inf)
    np.minimum.at(shortest, owners[1:][within], gaps[within])
    usual = np.quantile(shortest[np.isfinite(shortest)], 0.5, method="lower")
    typical = np.abs(shortest / usual - 1) < 0.25
    longest = np.argmax(counts * typical)
    sparse = options.fills_absent

    def fitted(distinct: np.ndarray) -> Clock:
        return calendar_clock(distinct, known, options) or fit_grid(distinct, known, sparse).clock

    for distinct in (times, times[np.unique(at[typical[owners]])]):
        try:
            clock = fitted(distinct)
        except InputError:
            continue
        step = clock.step_seconds or clock.step
        if 0.3 * step < usual < 1.5 * step or (sparse and usual > step >= min(usual, DAY)) or options.absent == "hold":
            return clock
    return fitted(times[at[owners == longest]])
