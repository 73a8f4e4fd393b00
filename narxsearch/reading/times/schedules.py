"""Series that keep only some steps of the common clock: monthly among daily ones, or closed at weekends."""

from contextlib import suppress

import numpy as np

from narxsearch.errors import InputError
from narxsearch.reading.times.calendars import MONDAY, WEEK
from narxsearch.reading.times.grid import fit_grid
from narxsearch.reading.times.timeline import Timeline

_LEAST_GAPS = 5  # that show a step of the series' own
_LEAST_WEEKS = 3


def slower_series(known: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The series whose `known` rows come at a longer step of their own. Months differ in length by 11 %."""
    count = len(offsets) - 1
    sparse = np.add.reduceat(known, offsets[:-1], dtype=np.int64) < 0.6 * np.diff(offsets)
    rows = np.flatnonzero(known & np.repeat(sparse, np.diff(offsets)))
    series = np.searchsorted(offsets, rows, "right") - 1
    within = np.diff(series) == 0
    series, gaps = series[1:][within], np.diff(rows)[within]
    shortest = np.full(count, len(known))
    np.minimum.at(shortest, series, gaps)
    even = np.bincount(series, gaps <= 1.16 * shortest[series], count)
    return np.flatnonzero(
        (shortest > 1) & (even >= np.maximum(_LEAST_GAPS, 0.8 * np.bincount(series, minlength=count)))
    )


def closed_rows(known: np.ndarray, offsets: np.ndarray, line: Timeline) -> np.ndarray:
    """Whether each row is at a time that its series never has, judged from the rows that are `known`."""
    closed = _closed_in_the_week(known, offsets, line)
    for series in slower_series(known, offsets):
        rows = slice(*offsets[series : series + 2])
        times, own = line.times[rows], line.times[rows][known[rows]]
        with suppress(InputError):
            clock = fit_grid(np.unique(own), None).clock
            due = clock.advance(own[-1], np.unique(clock.steps(own[-1], times)))
            steps = line.clock.steps(times[0], times)
            closed[rows] = ~np.isin(steps, line.clock.steps(times[0], due))
    return closed & ~known


def _closed_in_the_week(known: np.ndarray, offsets: np.ndarray, line: Timeline) -> np.ndarray:
    """A time of the week is closed if it never has a value, in more weeks than the series' other gaps explain."""
    step, count = line.clock.step_seconds or WEEK, len(offsets) - 1
    series, rows = np.repeat(np.arange(count), np.diff(offsets)), np.arange(len(known))
    past = rows <= np.maximum.reduceat(np.where(known, rows, -1), offsets[:-1])[series]
    past &= rows >= np.minimum.reduceat(np.where(known, rows, len(rows)), offsets[:-1])[series]
    if step >= WEEK or known[past].all():
        return np.zeros(len(known), dtype=bool)
    within = ((line.times - MONDAY) / np.timedelta64(1, "s") % WEEK // step).astype(np.int64)
    _, first, slot = np.unique(series * (within.max() + 1) + within, return_index=True, return_inverse=True)
    values, chances, owner = np.bincount(slot, known), np.bincount(slot, past), series[first]
    lacking = 1 - np.bincount(owner, values) / np.maximum(1, np.bincount(owner, chances * (values > 0)))
    by_chance = np.bincount(owner)[owner] * lacking[owner] ** chances
    return ((values == 0) & (chances >= _LEAST_WEEKS) & (by_chance < 0.01))[slot]
