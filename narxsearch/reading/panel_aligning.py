"""Puts the rows of a long table on each series' grid, all series at once."""

from dataclasses import replace

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.limits import MAX_GROWTH, MAX_ROWS, MIN_GROWTH_ROWS
from narxsearch.reading.absent import absent_note, filled, on_steps
from narxsearch.reading.aligning import keeps_utc, placed, timed_rows, timeline_of
from narxsearch.reading.cells import RawTable, check_size
from narxsearch.reading.events import are_events
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.table import Column, Table
from narxsearch.reading.time_columns import FoundTime
from narxsearch.reading.times.clock import Clock
from narxsearch.reading.times.common_clock import common_clock
from narxsearch.reading.times.timeline import Timeline
from narxsearch.reading.times.weeks import WEEK_NOTES

Notes = dict[str, np.ndarray]


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """Where each of so many rows begins when they stand end to end, and where the last ends."""
    return np.concatenate([[0], np.cumsum(counts)])


def align_series(
    raw: RawTable,
    found: FoundTime,
    which: np.ndarray,
    series: np.ndarray,
    columns: dict[str, Column],
    options: ReadOptions,
    known: Clock | None,
) -> tuple[Table, np.ndarray, np.ndarray, Notes]:
    """The table yet unnamed, and a panel's offsets, positions and notes. Row r has the time `which[r]` of `found`."""
    stamps, count, notes = found.stamps, int(series.max()) + 1, Notes()
    instants = stamps.times if stamps.offsets is None else stamps.times - stamps.offsets
    if options.absent == "hold":
        stamps, known = on_steps(stamps, known, raw.notes)
    untimed = np.isnan(stamps.times)
    kept: np.ndarray | slice = slice(None)
    if untimed.any():
        kept = timed_rows(raw, stamps.times[which], columns, raw.notes)
    wall = np.where(untimed, stamps.times[untimed.argmin()], stamps.times)
    offsets = (
        stamps.offsets
        if stamps.offsets is None
        else np.where(untimed, stamps.offsets[untimed.argmin()], stamps.offsets)
    )
    distinct, ranks = np.unique(wall, return_inverse=True)
    clock = common_clock(distinct, ranks.astype(np.int32)[which[kept]], series[kept], known, options)
    absolute = offsets is not None and clock.unit == "second" and keeps_utc(wall, offsets)
    keys = wall - offsets if absolute else wall
    if not (inside := clock.holds(wall) & ~untimed)[~untimed].all():
        notes["rows outside the usual times are dropped"] = np.unique(series[~(inside | untimed)[which]])
    steps = _common_steps(clock, keys, np.bincount(which, minlength=len(keys)) * inside)

    positions = steps[which]
    usable = inside[which]
    first, last = _extents(series, positions, usable, count)
    limits = np.maximum(MAX_GROWTH * np.bincount(series), MAX_ROWS if options.absent == "hold" else MIN_GROWTH_ROWS)
    if len(stretched := np.flatnonzero(last - first >= limits)):
        notes["rows far in time from the others are dropped"] = stretched
        rows = np.flatnonzero(np.isin(series, stretched) & usable)
        middles = pd.Series(positions[rows]).groupby(series[rows]).quantile(0.5, interpolation="higher")
        usable[rows] = np.abs(positions[rows] - middles[series[rows]].to_numpy()) < limits[series[rows]] // 2
        first, last = _extents(series, positions, usable, count)
    rowless = last < first  # such a series keeps one empty row
    end = last.max()
    first[rowless] = last[rowless] = end
    if options.fills_absent:
        last[:] = end  # a series whose rows have stopped goes on as zeros, or as it last was
    lengths = last - first + 1
    check_size(int(lengths.sum()), len(columns))
    starts, size = offsets_of(lengths), int(lengths.sum())
    kept = slice(None) if usable.all() else np.flatnonzero(usable)
    if isinstance(kept, np.ndarray):
        raw.set_aside(kept, "left out")
    row_of = (starts[:-1] - first)[series[kept]]
    row_of += positions[kept]
    del positions
    source = np.full(size, -1, dtype=np.int32)  # each row's time, as a place in `found`
    source[row_of] = which[kept]
    absent = np.flatnonzero(source < 0)
    if merging := size - len(absent) < len(row_of):
        rows = np.arange(len(series))[kept]
        raw.set_aside(rows[np.unique(row_of, return_index=True)[1]], "duplicate", rows)
        order = np.lexsort((instants[which[rows]], row_of))
        kept, row_of = (rows[order], row_of[order]) if options.current else (rows, row_of)
        repeated = np.flatnonzero(np.bincount(row_of) > 1)
        owners = np.unique(np.searchsorted(starts, repeated, "right") - 1)
        events = options.current and are_events(np.diff(row_of) == 0, columns, rows[order], clock.unit != "number")
        merging = not events and options.absent != "hold"
        notes["the rows of repeated times are averaged" if merging else "the last row of each time is kept"] = owners
        if merging:
            _refuse_mixed(len(repeated), size - len(absent), len(owners), count)
    columns = {key: placed(column, kept, row_of, size, merging) for key, column in columns.items()}
    del row_of
    positions = np.repeat(first - first.min() - starts[:-1], lengths) + np.arange(size)

    source[starts[:-1][rowless]] = np.argmax(inside & (steps == end))
    line = replace(stamps, times=wall, offsets=offsets)
    timeline = _filled(timeline_of(",".join(found.names), clock, line, absolute, options), source)
    table = Table("", size, columns, timeline)
    if stamps.weeks:
        raw.notes.append(WEEK_NOTES[stamps.weeks])
    if len(absent):
        raw.notes.append(absent_note(table, absent, "", options, known))
    return filled(table, absent, starts, positions, options.absent), starts, positions, notes


def _common_steps(clock: Clock, times: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Each time's step on the clock. `counts` are the rows at each."""
    origin = times[counts.argmax()]
    if clock.unit not in ("second", "number"):
        return clock.steps(origin, times)
    turns = (times - origin) / (clock.step if clock.unit == "number" else np.timedelta64(round(clock.step * 1e6), "us"))
    # One step ends and the next begins in the widest stretch where no series has its times.
    phases = np.unique(turns[counts > 0] % 1)
    spaces = np.diff(phases, append=phases[0] + 1)
    edge = phases[spaces.argmax()] + spaces.max() / 2
    return np.floor(np.clip(turns - edge, -(2.0**60), 2.0**60)).astype(np.int64)


def _extents(
    series: np.ndarray, positions: np.ndarray, usable: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each series' first and last position. For one without usable rows, the last is the lower."""
    if not usable.all():
        series, positions = series[usable], positions[usable]
    first, last = np.full(count, 2**61), np.full(count, -(2**61))
    np.minimum.at(first, series, positions)
    np.maximum.at(last, series, positions)
    return first, last


def _refuse_mixed(repeated_times: int, times: int, repeating_series: int, series: int) -> None:
    if repeated_times > times / 2 and repeating_series > series / 2:
        raise InputError("most series have several rows at each time; name all the columns of a series with --id A,B")


def _filled(timeline: Timeline, source: np.ndarray) -> Timeline:
    """The timeline's times at `source`. Where that is negative, the row follows the last one that has a time."""
    line = timeline.take(source)
    if len(absent := np.flatnonzero(source < 0)):
        runs = np.flatnonzero(np.diff(absent, prepend=-2) > 1)
        before = np.repeat(absent[runs] - 1, np.diff(runs, append=len(absent)))
        later = line.after(before, absent - before)
        line.times[absent] = later.times
        if line.offsets is not None:
            line.offsets[absent] = later.offsets
    return line
