"""The user's data as a search needs it, or one message on why it will not do."""

import os
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Number, Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.limits import MAX_SERIES
from narxsearch.reading.options import ReadOptions
from narxsearch.reading.panel import Panel, counting, names_its_series, read_panel
from narxsearch.reading.reader import read_table
from narxsearch.reading.table import Table
from narxsearch.reading.times.clock import Clock
from narxsearch.search.spec import Names, SearchSpec
from narxsearch.series.columns import id_texts, panel_of_one, recordings_of, with_ids_as_inputs
from narxsearch.series.recordings import Input, Recordings, Roles, Span
from narxsearch.series.totals import check_summable, groupings_of

# The version of the run folder's format. A resumed search keeps the folds and features of its own.
RUN_VERSION = 3
ENDING_TOGETHER = 0.8


class SeriesIndex(NamedTuple):
    """Which series each recording is, where a table holds many."""

    ids: pd.DataFrame  # as text, a row a series
    positions: np.ndarray | None  # of each series' first row, if they have a common clock
    wide: bool
    notes: dict[str, list[int]]  # what the reader remarked, and of which series


@dataclass(frozen=True)
class Dataset:
    """The user's recordings as arrays, with their columns' roles and their clock."""

    name: str
    files: tuple[str, ...]  # empty unless every recording came from a file that can be read again
    roles: Roles
    recordings: Recordings
    clock: Clock | None
    time_name: str | None
    times: np.ndarray  # for charts, by row: seconds since 1970, the clock's own numbers, or the row numbers
    format_version: int = RUN_VERSION  # of the run folder that it was read for
    index: SeriesIndex | None = None
    test_rows: int = 0  # how many of the last rows are those of `--test FILE`, from which no model learns

    @cached_property
    def input_ranges(self) -> tuple[tuple[float, float], ...]:
        learnt = self.recordings.inputs[:, : self.recordings.rows - self.test_rows]
        return tuple((float(np.nanmin(values)), float(np.nanmax(values))) for values in learnt)


def reading_of(spec: SearchSpec) -> ReadOptions:
    """Return the search's options for reading files."""
    return ReadOptions(**{option.name: getattr(spec, option.name) for option in fields(ReadOptions)})


def read_dataset(spec: SearchSpec, data: Any) -> Dataset:
    """Read one source or a list of them, and give each named column its role."""
    several = isinstance(data, list | tuple) and not any(isinstance(item, Number) for item in data[:1])
    sources: list[Any] = list(data) if several else [np.asarray(data) if isinstance(data, list | tuple) else data]
    if not sources:
        raise InputError("There is no data to search.")
    wanted = [name for names in (spec.target, spec.inputs, spec.past_inputs) for name in _possible_names(names)]
    tested = [] if isinstance(spec.test, Real) else [spec.test]
    on_disk = all(map(_is_file, sources + tested))
    files = tuple(str(Path(source).absolute()) for source in sources) if on_disk else ()
    name = Path(files[0]).name.split(".")[0] if files else "data"
    if panel := _panel(spec, sources, wanted):
        if tested:
            raise InputError(
                "Many series are tested on their own latest rows. Add the later rows to the table, and give --test "
                "their share, such as 0.2; or score the model on them afterwards."
            )
        return _many_series(spec, name, files, with_ids_as_inputs(panel, wanted))
    if spec.totals:
        raise InputError("--totals adds up many series. Name the columns that tell them apart with --id.")
    tables = [read_table(sources[0], reading_of(spec), values=wanted)]
    tables += [read_table(source, reading_of(spec), values=wanted, clock=tables[0].clock) for source in sources[1:]]
    roles = _roles(spec, tables)
    recordings = _up_to_last_target(recordings_of([panel_of_one(table) for table in tables], roles))
    searched = recordings.rows
    if tested:
        recordings = _with_test(spec, sources, tables[-1], roles, recordings)
    rows, times = recordings.rows, recordings.seconds
    if times is None:
        numeric = len(tables + tested) == 1 and tables[0].clock is not None
        times = np.asarray(tables[0].stamps(np.arange(rows)), dtype=float) if numeric else np.arange(float(rows))
    clock, time_name = tables[0].clock, tables[0].time_name
    return Dataset(name, files, roles, recordings, clock, time_name, times, test_rows=rows - searched)


def _is_file(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) and Path(source).is_file()


def _up_to_last_target(data: Recordings) -> Recordings:
    """Rows after the last target hold the inputs for a forecast."""
    return data.head(int(np.flatnonzero(np.r_[True, ~np.isnan(data.targets).all(axis=0)])[-1]))


def _with_test(spec: SearchSpec, sources: list[Any], last: Table, roles: Roles, data: Recordings) -> Recordings:
    """Append the test's rows: as a recording of their own, or to the last one if their clock goes on from it."""
    test: Any = spec.test
    if any(
        source is test or (_is_file(source) and _is_file(test) and Path(source).samefile(test)) for source in sources
    ):
        raise InputError("--test names data that is searched too. A test needs rows that no model has learnt from.")
    table = read_table(test, reading_of(spec), values=roles.names, clock=last.clock)
    later = _up_to_last_target(recordings_of([panel_of_one(table)], roles))
    if later.rows < 2 or np.isnan(later.targets).all(axis=1).any():
        raise InputError(f"--test needs measured values of {', '.join(roles.targets)}, and {table.name} has too few.")
    if data.seconds is not None and later.seconds is None:
        raise InputError(f"The data has dates, and the test rows in {table.name} have none.")
    spans = [*data.spans, Span(data.rows, data.rows + later.rows)]
    if data.rows and last.clock and table.clock:
        following = panel_of_one(last).extended(np.array([1])).table.stamps(np.array([data.spans[-1].rows]))
        if following[0] == table.stamps(np.array([0]))[0]:
            spans[-2:] = [Span(spans[-2].start, spans[-1].stop)]
    seconds = None if data.seconds is None else np.r_[data.seconds, later.seconds]
    return Recordings(np.c_[data.inputs, later.inputs], np.c_[data.targets, later.targets], seconds, tuple(spans))


def _panel(spec: SearchSpec, sources: list[Any], wanted: list[str]) -> Panel | None:
    """Return the table of many series, if --id says that it is one or its format does."""
    options = reading_of(spec)
    if spec.id and len(sources) > 1:
        raise InputError("--id takes one table that holds all the series, and several files are recordings of one.")
    if spec.id:
        return read_panel(sources[0], options, spec.id, values=wanted)
    if len(sources) > 1 or spec.simulate or options.legacy or not names_its_series(sources[0], options):
        return None
    panel = read_panel(sources[0], options, values=wanted)
    return panel if len(panel) > 1 or (isinstance(sources[0], str) and sources[0] == "-") else None


def _many_series(spec: SearchSpec, name: str, files: tuple[str, ...], panel: Panel) -> Dataset:
    """Keep each series from its first target to its last."""
    if not spec.target and panel.table.has("y") and "y" not in map(str, _possible_names(spec.inputs)):
        spec = replace(spec, target="y")
    roles = _roles(spec, [panel.table])
    if (count := len(panel) * len(roles.targets)) > MAX_SERIES:
        raise InputError(f"{panel.table.name} has {count:,} series, over the limit of {MAX_SERIES:,}. Split it.")
    if spec.boost or spec.strategy == "direct":
        flag = "--boost" if spec.boost else "--strategy direct"
        raise InputError(f"{flag} is for a single series or system. Pick one with --series, in place of --id.")
    data = recordings_of([panel], roles)
    starts, stops = data.measured_extents()
    positions = panel.positions[panel.offsets[:-1]]
    ends = (positions + stops)[stops > 0]
    # Plain numbers that start anew in every series count each one's own rows, unless the series also end together.
    counters = len(ends) and panel.clock and panel.clock.unit == "number" and not np.ptp(positions)
    common = panel.clock and not (counters and np.mean(ends == ends.max()) < ENDING_TOGETHER)
    notes = {note: series.tolist() for note, series in panel.notes.items()}
    index = SeriesIndex(id_texts(panel), positions + starts if common else None, panel.wide, notes)
    if groupings_of(spec.totals, index.ids):
        check_summable(index.ids, bool(common) or not np.ptp(panel.lengths))
    rows = data.rows_of(np.arange(len(panel)), starts, stops)
    times = panel.table.timeline.times[rows] if panel.table.timeline and data.seconds is None else None
    data = data.take(np.arange(len(panel)), starts, stops)
    if times is None:
        times = counting(data.lengths).astype(float) if data.seconds is None else data.seconds
    return Dataset(name, files, roles, data, panel.clock, panel.table.time_name, times, index=index)


def _possible_names(names: Names) -> list[str]:
    return [names, *names.split(",")] if isinstance(names, str) else list(names)


def _roles(spec: SearchSpec, tables: list[Table]) -> Roles:
    table = tables[0]
    targets, known, past = (
        [table.resolve(name) for name in (table.split_names(names) if isinstance(names, str) else names)]
        for names in (spec.target, spec.inputs, spec.past_inputs)
    )
    if not targets:
        targets = [name for name in table.numeric_names if name not in known + past]
        if len(targets) != 1:
            found = (
                f"the columns of numbers are {', '.join(map(repr, targets[:20]))}" if targets else "none holds numbers"
            )
            wide = " If each is a series to forecast, give --id series." * (len(targets) > 1 and not spec.id)
            raise InputError(f"Say which column of {table.name} to predict with --target: {found}.{wide}")
    names = targets + known + past
    for name in names:
        if name in targets and name in known + past:
            raise InputError(
                f"{name!r} is both a target and an input. A target's own past is always read: drop the input."
            )
        if names.count(name) > 1:
            raise InputError(f"The column {name!r} is named twice.")

    def levels(name: str) -> tuple[str, ...]:
        return tuple(sorted({level for table in tables for level in table.levels(name)}))

    return Roles(tuple(targets), tuple(Input(name, name in past, levels(name)) for name in known + past))
