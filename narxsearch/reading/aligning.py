"""Puts rows in time order on the regular grid: sorts, merges repeats and leaves gaps."""

from dataclasses import replace

import numpy as np

from narxsearch.errors import InputError
from narxsearch.limits import MAX_CELLS, MAX_GROWTH, MAX_ROWS, MIN_GROWTH_ROWS
from narxsearch.reading.absent import absent_note, filled, on_steps
from narxsearch.reading.cells import RawTable
from narxsearch.reading.events import after_events
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.stacking import refuse_stacked
from narxsearch.reading.table import Column, Table
from narxsearch.reading.times.clock import DAY, HOUR, Clock
from narxsearch.reading.times.dates import Stamps
from narxsearch.reading.times.grid import Grid, calendar_clock, calendar_grid, fit_grid
from narxsearch.reading.times.timeline import Timeline
from narxsearch.reading.times.weeks import WEEK_NOTES
from narxsearch.reading.times.zones import in_zone, wall_offsets, zone_name, zone_offsets
from narxsearch.text import counted


def align(
    raw: RawTable, name: str, stamps: Stamps, columns: dict[str, Column], known: Clock | None, options: ReadOptions
) -> Table | None:
    """The columns on the grid of the time column `name`, as a table yet unnamed. None if one time gives no step."""
    notes: list[str] = []
    stamps, holding = in_zone(stamps, options, known), options.absent == "hold"
    timed = written = timed_rows(raw, stamps.times, columns, notes)
    instants = stamps.times if stamps.offsets is None else stamps.times - stamps.offsets
    if options.current and len(timed := after_events(instants, columns, timed)) < len(written):
        where = raw.place(np.setdiff1d(written, timed)[0])
        notes.append(
            f"kept the values after each event, and dropped {counted(len(written) - len(timed), 'row')} ({where} first)"
        )
        raw.set_aside(timed, "duplicate", written)
    if holding:
        _refuse_stacked(np.unique(instants[timed], return_inverse=True)[1], stamps.times, columns, timed)
        timed = timed[np.argsort(instants[timed], kind="stable")]
        stamps, known = on_steps(stamps, known, notes)
    calendar = calendar_clock(np.unique(stamps.times[timed]), known, options)
    if calendar is not None and not (inside := calendar.holds(stamps.times[timed])).all():
        where = raw.place(timed[inside.argmin()])
        notes.append(f"dropped {counted((~inside).sum(), 'row')} outside the usual times (first: {where})")
        raw.set_aside(timed[inside], "left out", timed)
        timed = timed[inside]
    wall = stamps.times[timed]
    offsets = None if stamps.offsets is None else stamps.offsets[timed]
    absolute = calendar is None and offsets is not None and keeps_utc(wall, offsets)
    keys = wall - offsets if absolute else wall
    times, first, which = np.unique(keys, return_index=True, return_inverse=True)
    if len(times) < len(keys) and not holding:
        _refuse_stacked(which, stamps.times, columns, timed)
    if len(times) == 1 and known is None:
        return None
    grid = calendar_grid(times, calendar) if calendar else fit_grid(times, known, sparse=options.fills_absent)
    size = _checked_size(grid, raw, timed[first], wall[first], len(columns), holding)
    rows = grid.rows.astype(np.int64)
    row_of = rows[which]
    occupied = 1 + int(np.count_nonzero(np.diff(rows)))
    if occupied < len(times):
        _refuse_stacked(row_of, stamps.times, columns, timed)

    line = _grid_times(grid, times, rows, size)
    if stamps.weeks:
        notes.append(WEEK_NOTES[stamps.weeks])
    if (np.diff(which) < 0).any():
        notes.append("reversed the rows, which ran newest first" if (np.diff(which) <= 0).all() else "sorted the rows")
    if moved := np.count_nonzero(line[rows] != times):
        notes.append(f"moved {counted(moved, 'time')} to the nearest step")
    if offsets is not None:
        offsets = offsets[first][np.searchsorted(rows, np.arange(size), side="right") - 1]
        if absolute:
            offsets = offsets if stamps.zone is None else zone_offsets(line, stamps.zone)
            line = line + offsets
        elif stamps.zone is not None and (offsets != offsets[0]).any():
            offsets = wall_offsets(line, stamps.zone)
    timeline = timeline_of(name, grid.clock, replace(stamps, times=line, offsets=offsets), absolute, options)
    if known is None and offsets is not None and stamps.zone is None and offsets.any() and timeline.keeps_utc:
        notes.append("later times will keep the last offset from UTC (--zone follows a change of the clocks)")
    if occupied < len(keys):
        repeated = np.flatnonzero(np.bincount(row_of) > 1)
        raw.set_aside(timed[np.unique(row_of, return_index=True)[1]], "duplicate", timed)
        done = "took the last of" if holding else "averaged"
        notes.append(f"{done} the rows of {counted(len(repeated), 'repeated time')} ({_first(timeline, repeated)})")
    raw.notes.extend(notes)
    columns = {key: placed(c, timed, row_of, size, occupied < len(keys) and not holding) for key, c in columns.items()}
    table, absent = Table("", size, columns, timeline), np.flatnonzero(np.bincount(rows, minlength=size) == 0)
    if len(absent):
        raw.notes.append(absent_note(table, absent, f" ({_first(timeline, absent)})", options, known))
    return filled(table, absent, np.array([0]), np.arange(size), options.absent)


def _refuse_stacked(slots: np.ndarray, times: np.ndarray, columns: dict[str, Column], rows: np.ndarray) -> None:
    refuse_stacked(slots, times[rows], {key: replace(c, values=c.values[rows]) for key, c in columns.items()})


def timeline_of(name: str, clock: Clock, stamps: Stamps, absolute: bool, options: ReadOptions) -> Timeline:
    """The timeline of rows that are on the grid. They are `absolute` if they kept UTC through a clock change."""
    step = clock.step_seconds or DAY
    even = clock.unit == "second" and step < DAY
    if even and step > HOUR and not options.legacy and stamps.offsets is not None:
        # Before the first clock change, shifts that start at local midnight are taken to follow the wall clock.
        changed = (stamps.offsets != stamps.offsets[0]).any()
        even = absolute if changed else bool(stamps.times[-1].astype(np.int64) / 1e6 % step)
    zone = clock.zone or (None if options.legacy else zone_name(stamps.zone))
    clock = replace(clock, date_order=stamps.date_order or clock.date_order, zone=zone, weeks=stamps.weeks)
    return Timeline(name, clock, stamps.times, stamps.offsets, stamps.zone, even)


def _first(timeline: Timeline, rows: np.ndarray) -> str:
    return f"{'first ' * (len(rows) > 1)}at {timeline.labels(rows[:1])[0]}"


def timed_rows(raw: RawTable, times: np.ndarray, columns: dict[str, Column], notes: list[str]) -> np.ndarray:
    """The rows that have a time. Refuses a table where many with values have none."""
    untimed = np.isnan(times)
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
        raw.set_aside(np.flatnonzero(~untimed), "left out")
        where = f" without a time (first: {raw.place(lost[0])})" if len(lost) else ""
        notes.append(
            f"dropped {counted(len(lost), 'row') if len(lost) else counted(untimed.sum(), 'empty row')}{where}"
        )
    return np.flatnonzero(~untimed)


def keeps_utc(wall: np.ndarray, offsets: np.ndarray) -> bool:
    """Hours go on through a clock change; days, and shifts that start at set hours, follow the wall clock."""
    if (offsets == offsets[0]).all():
        return False
    by_utc, by_wall = (np.diff(np.sort(times)) / np.timedelta64(1, "s") for times in (wall - offsets, wall))
    step = np.median(by_utc)
    if not HOUR < step < DAY - HOUR:
        return bool(step <= HOUR)
    return bool(np.count_nonzero(by_utc % step) < np.count_nonzero(by_wall % step))


def _checked_size(
    grid: Grid, raw: RawTable, source_rows: np.ndarray, times: np.ndarray, columns: int, holding: bool
) -> int:
    size, count = float(grid.rows[-1]) + 1, len(grid.rows)
    limit = min(
        MAX_ROWS if holding else max(MAX_GROWTH * count, MIN_GROWTH_ROWS), MAX_ROWS, MAX_CELLS // max(1, columns)
    )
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
        + "; for a log that is written on change, give --absent hold"
        * (not holding and not stranded)
    )


def _short(time: np.datetime64 | float) -> str:
    return str(time.astype("datetime64[s]")) if isinstance(time, np.datetime64) else f"{time:.12g}"


def _grid_times(grid: Grid, times: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    if grid.start is not None:
        return grid.clock.advance(grid.start, np.arange(size))
    line = grid.clock.advance(times[0], np.arange(size))
    if size > len(rows) and grid.clock.unit in ("second", "number", "calendar"):
        # An absent row follows the last one present, however far the clock has drifted by then.
        last = np.searchsorted(rows, np.arange(size), side="right") - 1
        line = grid.clock.advance(times[last], np.arange(size) - rows[last])
    line[rows] = times
    return line


def placed(column: Column, timed: np.ndarray | slice, row_of: np.ndarray, size: int, merging: bool) -> Column:
    """The column's `timed` rows at `row_of` among `size` rows. With `merging`, numbers in one row are averaged."""
    values, result = column.values[timed], np.full(size, np.nan)
    known = ~np.isnan(values)
    values, rows = values[known], row_of[known]
    result[rows] = values
    if merging and not (column.words or column.yes_no or column.problem):
        # As a correction to one of them, so that equal values stay exactly what they were.
        counts = np.maximum(1, np.bincount(rows, minlength=size))
        result += np.bincount(rows, values / counts[rows] - result[rows] / counts[rows], minlength=size)
    return replace(column, values=result)
