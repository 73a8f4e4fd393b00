"""Puts rows in time order on the regular grid: sorts, merges repeats and leaves gaps."""

from dataclasses import replace

import numpy as np

from narxsearch.errors import InputError
from narxsearch.limits import MAX_CELLS, MAX_GROWTH, MAX_ROWS, MIN_GROWTH_ROWS
from narxsearch.reading.cells import RawTable
from narxsearch.reading.stacking import refuse_stacked
from narxsearch.reading.table import Column
from narxsearch.reading.times.clock import DAY, HOUR, Clock
from narxsearch.reading.times.dates import Stamps
from narxsearch.reading.times.grid import Grid, fit_grid
from narxsearch.reading.times.timeline import Timeline, zone_offsets
from narxsearch.text import counted


def align(
    raw: RawTable, name: str, stamps: Stamps, columns: dict[str, Column], known: Clock | None
) -> tuple[Timeline, dict[str, Column]] | None:
    """None where a single time gives no step."""
    notes: list[str] = []
    timed = _timed_rows(raw, stamps, columns, notes)
    wall = stamps.times[timed]
    offsets = None if stamps.offsets is None else stamps.offsets[timed]
    absolute = offsets is not None and _keeps_utc(wall, offsets)
    keys = wall - offsets if absolute else wall
    times, first, which = np.unique(keys, return_index=True, return_inverse=True)
    if len(times) < len(keys):
        refuse_stacked(which, wall, {key: replace(c, values=c.values[timed]) for key, c in columns.items()})
    if len(times) == 1 and known is None:
        return None
    with np.errstate(all="ignore"):
        grid = fit_grid(times, known)
    size = _checked_size(grid, raw, timed[first], wall[first], len(columns))
    rows = grid.rows.astype(np.int64)
    row_of = rows[which]
    occupied = 1 + int(np.count_nonzero(np.diff(rows)))
    if occupied < len(times):
        refuse_stacked(row_of, wall, {key: replace(c, values=c.values[timed]) for key, c in columns.items()})

    line = _grid_times(grid, times, rows, size)
    if (np.diff(which) < 0).any():
        notes.append("reversed the rows, which ran newest first" if (np.diff(which) <= 0).all() else "sorted the rows")
    if moved := np.count_nonzero(line[rows] != times):
        notes.append(f"moved {counted(moved, 'time')} to the nearest step")
    if offsets is not None:
        offsets = offsets[first][np.searchsorted(rows, np.arange(size), side="right") - 1]
        if absolute:
            offsets = offsets if stamps.zone is None else zone_offsets(line, stamps.zone)
            line = line + offsets
    clock = replace(grid.clock, date_order=stamps.date_order or grid.clock.date_order)
    timeline = Timeline(name, clock, line, offsets, stamps.zone)
    if occupied < len(keys):
        repeated = np.flatnonzero(np.bincount(row_of) > 1)
        notes.append(f"averaged the rows of {counted(len(repeated), 'repeated time')} ({_first(timeline, repeated)})")
    if occupied < size:
        absent = np.flatnonzero(np.bincount(rows, minlength=size) == 0)
        notes.append(f"left gaps for {counted(len(absent), 'absent row')} ({_first(timeline, absent)})")
    raw.notes.extend(notes)
    return timeline, {key: _placed(c, timed, row_of, size, occupied < len(keys)) for key, c in columns.items()}


def _first(timeline: Timeline, rows: np.ndarray) -> str:
    return f"{'first ' * (len(rows) > 1)}at {timeline.labels(rows[:1])[0]}"


def _timed_rows(raw: RawTable, stamps: Stamps, columns: dict[str, Column], notes: list[str]) -> np.ndarray:
    untimed = np.isnan(stamps.times)
    if untimed.any():
        valued = np.zeros(len(untimed), dtype=bool)
        for column in columns.values():
            valued |= ~np.isnan(column.values)
        lost = np.flatnonzero(untimed & valued)
        if untimed.all() or len(lost) > max(2, 0.2 * len(untimed)):
            raise InputError(
                f"{counted(untimed.sum(), 'row')} have no time, the first in {raw.place(untimed.argmax())}; "
                "fill them in, or give --time none"
            )
        where = f" without a time (first: {raw.place(lost[0])})" if len(lost) else ""
        notes.append(
            f"dropped {counted(len(lost), 'row') if len(lost) else counted(untimed.sum(), 'empty row')}{where}"
        )
    return np.flatnonzero(~untimed)


def _keeps_utc(wall: np.ndarray, offsets: np.ndarray) -> bool:
    """Hours go on through a clock change; days, and shifts that start at set hours, follow the wall clock."""
    if (offsets == offsets[0]).all():
        return False
    by_utc, by_wall = (np.diff(np.sort(times)) / np.timedelta64(1, "s") for times in (wall - offsets, wall))
    step = np.median(by_utc)
    if not HOUR < step < DAY - HOUR:
        return bool(step <= HOUR)
    return bool(np.count_nonzero(by_utc % step) < np.count_nonzero(by_wall % step))


def _checked_size(grid: Grid, raw: RawTable, source_rows: np.ndarray, times: np.ndarray, columns: int) -> int:
    size, count = float(grid.rows[-1]) + 1, len(grid.rows)
    limit = min(max(MAX_GROWTH * count, MIN_GROWTH_ROWS), MAX_ROWS, MAX_CELLS // max(1, columns))
    if size <= count:
        return int(size)
    jumps = np.diff(grid.rows)
    at = int(jumps.argmax())
    stranded = count >= 20 and min(at + 1, count - at - 1) == 1 and jumps[at] > max(100, size / 2)
    if size <= limit and not stranded:
        return int(size)
    before, after = (f"{_short(times[k])} ({raw.place(source_rows[k])})" for k in (at, at + 1))
    excess = "" if size <= limit else f", past the limit of {limit:,}"
    raise InputError(
        f"its time jumps from {before} to {after}: filling the gaps would make {size:,.0f} rows of {count:,}{excess}. "
        "Correct a mistyped time, split the file into recordings, or give --time none"
    )


def _short(time: np.datetime64 | float) -> str:
    return str(time.astype("datetime64[s]")) if isinstance(time, np.datetime64) else f"{time:.12g}"


def _grid_times(grid: Grid, times: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    if grid.start is not None:
        return grid.clock.advance(grid.start, np.arange(size))
    line = grid.clock.advance(times[0], np.arange(size))
    if size > len(rows) and grid.clock.unit in ("second", "number"):
        # An absent row follows the last one present, however far the clock has drifted by then.
        last = np.searchsorted(rows, np.arange(size), side="right") - 1
        line = grid.clock.advance(times[last], np.arange(size) - rows[last])
    line[rows] = times
    return line


def _placed(column: Column, timed: np.ndarray, row_of: np.ndarray, size: int, merging: bool) -> Column:
    values, placed = column.values[timed], np.full(size, np.nan)
    known = ~np.isnan(values)
    values, rows = values[known], row_of[known]
    placed[rows] = values
    if merging and not (column.words or column.yes_no or column.problem):
        # As a correction to one of them, so that equal values stay exactly what they were.
        counts = np.maximum(1, np.bincount(rows, minlength=size))
        placed += np.bincount(rows, values / counts[rows] - placed[rows] / counts[rows], minlength=size)
    return replace(column, values=placed)
