"""A simulator's log, which has one row just before each event and one just after it, both at the event's time."""

from collections.abc import Mapping

import numpy as np

from narxsearch.reading.table import Column
from narxsearch.reading.times.grid import UnevenTimes, fit_grid
from narxsearch.reading.vocabulary import ID_WORDS, name_words


def are_events(repeats: np.ndarray, columns: Mapping[str, Column], rows: np.ndarray, dated: bool) -> bool:
    """Whether the rows that share a time are those of events. `repeats` marks each row whose time the next has.

    At an event a state goes on unchanged, and an input jumps from the value that it had held until then.
    With plain numbers for a clock and few repeats, either sign will do.
    """
    at = np.flatnonzero(repeats)
    goes_on = jumps = named = False
    for name, column in columns.items():
        earlier, before, after = (column.values[rows[np.maximum(at + shift, 0)]] for shift in (-1, 0, 1))
        if (changed := np.abs(after - before) > 0).any():
            jumps |= bool((earlier == before)[changed].mean() >= 0.9)
            named |= column.is_text or not ID_WORDS.isdisjoint(name_words(name))
        else:
            goes_on |= bool((np.abs(before - earlier) > 0).any() or (not dated and np.ptp(column.values[rows]) > 0))
    if goes_on and jumps:
        return not dated or len(at) > 2
    return (goes_on or jumps) and not dated and not named and repeats.mean() < 0.3


def after_events(times: np.ndarray, columns: Mapping[str, Column], rows: np.ndarray) -> np.ndarray:
    """These `rows` without any that come just before an event, or at an event between two steps."""
    dated = times.dtype.kind == "M"
    gaps = np.diff(times[rows]).astype(float)
    if len(gaps) < 3 or gaps.min() < 0:
        return rows
    repeats = gaps <= (0 if dated else 1e-5 * np.quantile(gaps, 0.9))  # some solvers move the time on by a hair
    if not repeats.any() or repeats.all() or not are_events(repeats, columns, rows, dated):
        return rows
    last = ~np.append(repeats, False)
    rows, event = rows[last], np.append(False, repeats)[last]
    if dated or np.count_nonzero(~event) < 3:
        return rows
    try:
        steps = (times[rows] - times[rows[~event][0]]) / fit_grid(times[rows[~event]], None).clock.step
    except UnevenTimes:
        return rows
    off = event & (np.abs(steps - np.rint(steps)) > 1e-3)
    # Where events fall on every other step, the rows between them show only twice the step.
    return rows if np.allclose(np.diff(steps), steps[1] - steps[0], rtol=1e-3) else rows[~off]
