"""Many series from one source, end to end in flat arrays. Nothing here loops over the series of a long table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.reading.cells import RawTable, check_size, is_text, mask
from narxsearch.reading.formats.sources import first_names
from narxsearch.reading.names import listed, matches, resolve_name, shown, split_names
from narxsearch.reading.options import NO_CLOCK, ReadOptions
from narxsearch.reading.panel_aligning import Notes, align_series, offsets_of
from narxsearch.reading.reader import opened, understood, warn_of_sentinels
from narxsearch.reading.stacking import choose_series, factorised, own_ids
from narxsearch.reading.table import Column, Table
from narxsearch.reading.time_columns import TimeFinder
from narxsearch.reading.times.clock import Clock
from narxsearch.reading.times.schedules import slower_series
from narxsearch.reading.times.zones import in_zone
from narxsearch.reading.unfolding import unfolded
from narxsearch.reading.values import ValueReader, gap_cells
from narxsearch.reading.vocabulary import COUNTER_WORDS, name_words, names_time

WIDE_ID, WIDE_VALUE = "series", "y"  # the columns that a wide table becomes
_DEFAULTS = ReadOptions()
_SAMPLED_ROWS = 2_000


@dataclass(frozen=True, eq=False)
class Panel:
    """Series `k` is the rows of `table` from `offsets[k]` up to `offsets[k + 1]`: at least one, and one a step."""

    table: Table
    offsets: np.ndarray
    ids: pd.DataFrame  # a row a series, in the order of the source
    positions: np.ndarray  # of each row on the common clock, from 0; without a clock, long series end together
    notes: Notes = field(default_factory=dict)  # each remark, and the series that it is about
    wide: bool = False  # whether each series was a column

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def clock(self) -> Clock | None:
        return self.table.clock

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def series_of_rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.lengths)

    def measured_rows(self, name: str) -> np.ndarray:
        """For each series, its rows up to and including the last that has a value in that column."""
        known = ~np.isnan(self.table.columns[self.table.resolve(name)].values)
        ends = np.maximum.reduceat(np.where(known, np.arange(1, self.table.rows + 1), 0), self.offsets[:-1])
        return np.maximum(0, ends - self.offsets[:-1])

    def extended(self, rows: int | np.ndarray) -> "Panel":
        """With that many empty rows, and their times, after each series. An array gives each its own number."""
        counts = np.broadcast_to(np.maximum(rows, 0), len(self))
        if not counts.any():
            return self
        table, places, steps = self.table, np.repeat(self.offsets[1:], counts), counting(counts) + 1
        table = replace(
            table,
            rows=table.rows + len(places),
            columns={key: replace(c, values=np.insert(c.values, places, np.nan)) for key, c in table.columns.items()},
            timeline=table.timeline and table.timeline.inserted(places, steps),
            zeroed=None if table.zeroed is None else table.zeroed + np.searchsorted(places, table.zeroed, "right"),
        )
        positions = np.insert(self.positions, places, self.positions[places - 1] + steps)
        return replace(self, table=table, offsets=self.offsets + offsets_of(counts), positions=positions)


def names_its_series(source: Any, options: ReadOptions = _DEFAULTS) -> bool:
    """Whether the source is a .tsf file or has `unique_id` and `ds`, and `--series` picks none. Reads its start."""
    if options.series is not None:
        return False
    names = first_names(source)
    return names is None or bool(matches("unique_id", names) and matches("ds", names))


def read_panel(
    source: Any,
    options: ReadOptions = _DEFAULTS,
    ids: str | Sequence[str] = (),
    *,
    values: Sequence[str] = (),
    clock: Clock | None = None,
) -> Panel:
    """Read many series from any source that `read_table` takes. `values` and `clock` are as there.

    The columns `ids` name a series; by default those of a .tsf file, or `unique_id`. A table without them is wide,
    and so is one that lacks the column `series` when that is the id. There each column of numbers is a series, but
    those in `values` are inputs that all share; the first name in `values` that is no column, or `y`, holds the series.
    """
    ids = [ids] if isinstance(ids, str) else list(ids)
    with opened(source, options, values, ids, clock) as (name, raw, options):
        raw = unfolded(raw, options, values, ids, folds=options.current and ids not in ([], [WIDE_ID]))
        if options.series is not None:
            raw = choose_series(raw, options, optional=clock is not None, keep_ids=True)
        names = list(raw.columns)
        ids = [part for given in ids for part in split_names(given, names)]
        if ids == [WIDE_ID] and not matches(WIDE_ID, names):
            ids = []
        keys = list(dict.fromkeys(resolve_name(key, names, "the table") for key in ids)) or own_ids(raw)
        panel = _long(name, raw, keys, options, values, clock) if keys else _wide(name, raw, options, values, clock)
        panel = replace(panel, notes={note: series for note, series in panel.notes.items() if len(series)})
        for note, series in panel.notes.items():
            examples = (",".join(map(str, row)) for row in panel.ids.iloc[series[:3]].itertuples(index=False))
            raw.notes.append(f"{len(series):,} series: {note} ({listed(examples)}{', ...' * (len(series) > 3)})")
    warn_of_sentinels(panel.table, values)
    return replace(panel, table=replace(panel.table, lines=raw.account.counts()))


def counting(counts: np.ndarray) -> np.ndarray:
    """0, 1, 2 ... up to each count in turn."""
    return np.arange(counts.sum()) - np.repeat(offsets_of(counts)[:-1], counts)


def _wide(name: str, raw: RawTable, options: ReadOptions, values: Sequence[str], clock: Clock | None) -> Panel:
    table = understood(name, raw, options, values, clock)
    wanted = [part for value in values for part in table.split_names(value)]
    shared = [key for key in table.names if key in wanted]
    keys = [key for key, c in table.columns.items() if key not in shared and not c.is_text and key != raw.index]
    if not keys:
        raise InputError("it has no column of numbers to take as a series; --id names the ids of a long table")
    if skipped := [key for key, column in table.columns.items() if key not in shared and column.is_text]:
        raw.notes.append(f"skipped the text in {listed(skipped)}")
    if doubtful := [c.problem for key in keys if (c := table.columns[key]).problem and not c.corrupt]:
        raise InputError(doubtful[0])
    check_size(table.rows * len(keys), 1 + len(shared))
    cells = np.array([table.columns[key].values for key in keys])
    known = ~np.isnan(cells)
    # Rows after a series' last value stay only for the inputs that they hold.
    stops = np.full(len(keys), table.rows) if shared else table.rows - known[:, ::-1].argmax(axis=1)
    starts = np.where(known.any(axis=1), known.argmax(axis=1), table.rows - 1)
    lengths = stops - starts
    rows = np.repeat(starts, lengths) + counting(lengths)
    heading = next((key for key in wanted if key not in shared), WIDE_VALUE + "_" * (WIDE_VALUE in shared))
    columns = {heading: Column(cells[np.repeat(np.arange(len(keys)), lengths), rows])}
    columns |= {key: replace(table.columns[key], values=table.columns[key].values[rows]) for key in shared}
    timeline = table.timeline and table.timeline.take(rows)
    filled = None if table.zeroed is None else np.flatnonzero(np.isin(rows, table.zeroed))
    notes = {"corrupt cells are gaps": np.flatnonzero([bool(table.columns[key].corrupt) for key in keys])}
    table = Table(name, len(rows), columns, timeline, filled)
    return _remarked(Panel(table, offsets_of(lengths), pd.DataFrame({WIDE_ID: keys}), rows, notes, True), [heading])


def _long(
    name: str, raw: RawTable, keys: list[str], options: ReadOptions, values: Sequence[str], clock: Clock | None
) -> Panel:
    raw = _with_ids(raw, keys[0], options)
    for key in (key for key in keys if options.current and is_text(raw.columns[key])):
        raw = _with_one_spelling(raw, key)
    series, first_rows = _groups(raw, keys)
    ids = pd.DataFrame({key: _id_values(raw.columns[key].take(first_rows)) for key in keys})
    if options.time is None and matches("ds", list(raw.columns)) and not matches("ds", values):
        options = replace(options, time="ds")
    raw = raw.without(*keys)
    time_names = _time_names(raw, series, options, values, clock)
    reader, notes = ValueReader(raw, options), Notes()
    columns = {key: reader.column(key) for key in raw.columns if key not in time_names and key != raw.index}
    if not columns:
        raise InputError("it has no column of values beside its ids and times")
    wanted = [
        key for value in values for part in split_names(value, list(columns)) for key in matches(part, [*columns])
    ]
    for key, column in columns.items():
        if column.corrupt_rows is not None and len(column.corrupt_rows) <= max(1, len(series) / 10):
            columns[key] = Column(column.values)
            raw.notes.append(f"left gaps where {column.corrupt}")
            notes[f"corrupt cells in {shown(key)} are gaps"] = np.unique(series[column.corrupt_rows])
    if time_names:
        which, distinct = _groups(raw, time_names)
        only_times = replace(raw, columns={key: raw.columns[key] for key in time_names}).take(distinct)
        found = TimeFinder(ValueReader(only_times, options), (), clock).named(time_names)
        found = replace(found, stamps=in_zone(found.stamps, options, clock))
        table, offsets, positions, remarks = align_series(raw, found, which, series, columns, options, clock)
        notes |= remarks
    else:
        lengths, order = np.bincount(series), np.argsort(series, kind="stable")
        table = Table(name, len(order), {key: replace(c, values=c.values[order]) for key, c in columns.items()})
        positions = np.repeat(lengths.max() - lengths, lengths) + counting(lengths)
        offsets = offsets_of(lengths)
    panel = Panel(replace(table, name=name), offsets, ids, positions, notes)
    return _remarked(panel, list(dict.fromkeys(wanted)) or panel.table.numeric_names)


def _with_ids(raw: RawTable, key: str, options: ReadOptions) -> RawTable:
    """Without the rows that hold only gaps, and with an id that stands once, as in merged cells, carried down."""
    if not is_text(raw.columns[key]) or not len(rows := np.flatnonzero(mask(pc.equal(raw.columns[key], "")))):
        return raw
    for cells in raw.take(rows).columns.values():
        rows = np.where(gap_cells(cells, options.missing) if is_text(cells) else pd.isna(cells), rows, -1)
    rows = np.setdiff1d(np.arange(len(raw.lines)), rows)
    raw.set_aside(rows, "blank")
    raw = raw.take(rows)
    cells = raw.columns[key]
    named = mask(pc.not_equal(cells, ""))
    if not named.any():
        raise InputError(f"column {shown(key)} holds no ids")
    if not named[0] or named.all() or len(cells.unique()) <= named.sum():
        return raw
    raw.notes.append(f"carried each id in {shown(key)} down to the blank cells below it")
    return replace(raw, columns=raw.columns | {key: cells.filter(named).take(np.cumsum(named) - 1)})


def _with_one_spelling(raw: RawTable, key: str) -> RawTable:
    """An accent may be encoded in two ways. Ids that differ in case or kind of space stay apart, with a note."""
    ids = raw.columns[key].unique()
    alike = pc.utf8_lower(pc.utf8_normalize(ids, "NFKD"))
    if len(alike.unique()) == len(ids):
        return raw
    which = pc.index_in(raw.columns[key], ids).to_numpy()
    same = factorised(pc.utf8_normalize(ids, "NFD"))[0]
    first = np.unique(same, return_index=True)[1]
    if (twins := pd.Index(alike.take(first).to_pylist()).duplicated(keep=False)).any():
        raw.notes.append(f"kept {listed(ids.take(first[twins]).to_pylist(), 4)} apart, though they look alike")
    return replace(raw, columns=raw.columns | {key: ids.take(first[same][which])})


def _groups(raw: RawTable, keys: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Numbers the distinct combinations of these columns as they first come. Gives each row's, and their first rows."""
    codes = factorised(raw.columns[keys[0]])[0]
    for key in keys[1:]:
        more, distinct = factorised(raw.columns[key])
        codes = pd.factorize(codes.astype(np.int64) * len(distinct) + more)[0]
    codes = codes.astype(np.int32, copy=False)
    return codes, np.searchsorted(np.maximum.accumulate(codes), np.arange(codes.max() + 1, dtype=np.int32))


def _id_values(cells: Any) -> Any:
    if isinstance(cells, np.ndarray):
        return cells.astype(np.int64) if (cells % 1 == 0).all() and np.abs(cells).max() < 2**63 else cells
    return cells if isinstance(cells, pd.Index) else cells.to_pandas()


def _time_names(
    raw: RawTable, series: np.ndarray, options: ReadOptions, values: Sequence[str], clock: Clock | None
) -> list[str]:
    """The columns that tell the time, judged from the longest series, where dates do not repeat as the ids change."""
    raw = replace(raw, index=None, notes=[]).without(raw.index)
    longest = raw.take(np.flatnonzero(series == np.bincount(series).argmax())[:_SAMPLED_ROWS])
    try:
        found = TimeFinder(ValueReader(longest, options), values, clock).find()
    except InputError:  # one series may be too short to tell the order of day and month
        found = TimeFinder(ValueReader(raw, options), values, clock).find()
    if found is not None or options.time == NO_CLOCK:
        return found.names if found else []
    # Shuffled numbers show no order, so their name must do.
    free = [key for key in raw.columns if not any(matches(value, [key]) for value in values)]
    named = [key for key in free if len(name_words(key)) == 1 and (names_time(key) or key.lower() in COUNTER_WORDS)]
    columns = {key: ValueReader(longest, options).column(key) for key in named if len(raw.columns) > 1}
    return [key for key, c in columns.items() if not c.problem and _steps_evenly(c.values)][:1]


def _steps_evenly(values: np.ndarray) -> bool:
    gaps = np.diff(np.sort(values))
    return len(gaps) > 0 and gaps.min() > 0 and bool(np.isclose(np.median(gaps), gaps.min()))


def _remarked(panel: Panel, names: list[str]) -> Panel:
    """With notes on the series that are too short to show anything, or that have no value in the first of `names`."""
    notes = panel.notes | {"a single row": np.flatnonzero(panel.lengths == 1)}
    for name in names[:1]:
        notes[f"no value of {shown(name)}"] = np.flatnonzero(panel.measured_rows(name) == 0)
        if panel.clock:
            slower = slower_series(~np.isnan(panel.table.columns[name].values), panel.offsets)
            notes[f"a longer step than the others, which come {panel.clock.describe()}; search them apart"] = slower
    return replace(panel, notes=notes)
