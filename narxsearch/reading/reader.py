"""The one reader: a file, frame or array, as people save them, to a table."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.reading.aligning import align
from narxsearch.reading.cells import RawTable
from narxsearch.reading.formats.sources import open_source, source_name
from narxsearch.reading.names import shown
from narxsearch.reading.options import ReadOptions, Wanted, check_options
from narxsearch.reading.stacking import choose_series, only_series, refuse_stacked_runs
from narxsearch.reading.table import Table
from narxsearch.reading.time_columns import TimeFinder
from narxsearch.reading.times.clock import Clock
from narxsearch.reading.times.grid import UnevenTimes
from narxsearch.reading.unfolding import unfolded
from narxsearch.reading.values import ValueReader, likely_sentinel
from narxsearch.reading.vocabulary import names_time
from narxsearch.text import counted

log = logging.getLogger("narxsearch")
_DEFAULTS = ReadOptions()


def read_table(
    source: Any, options: ReadOptions = _DEFAULTS, *, values: Sequence[str] = (), clock: Clock | None = None
) -> Table:
    """Read a path, "-" for standard input, a DataFrame, a Series, an array or a mapping of names to arrays.

    `values` are columns that must not be taken for the clock. `clock` is a model's: it settles what a short table
    cannot tell, and a table with another step is refused.
    """
    with opened(source, options, values, (), clock) as (name, raw, options):
        raw = unfolded(raw, options, values)
        if options.series is not None:
            raw = choose_series(raw, options, optional=clock is not None)
        table = understood(name, only_series(raw), options, values, clock)
    warn_of_sentinels(table, values)
    return replace(table, legacy=options.legacy, lines=raw.account.counts())


@contextmanager
def opened(
    source: Any, options: ReadOptions, values: Sequence[str], ids: Sequence[str], clock: Clock | None
) -> Iterator[tuple[str, RawTable, ReadOptions]]:
    """The source's name, its cells and the checked options. Errors in the block get the name; notes are logged."""
    check_options(options)
    options = replace(options, missing=tuple(map(str, options.missing)))
    name, notes = source_name(source), list[str]()
    dates = options.current and (clock is None or clock.unit != "number")
    wanted = Wanted([*values, *ids, *filter(None, [options.time])], ids, dates)
    try:
        with np.errstate(all="ignore"):
            yield name, open_source(source, options, wanted, notes), options
    except InputError as error:
        raise InputError(f"{name}: {error}") from error.__cause__
    except MemoryError:
        raise InputError(f"{name}: there is not enough memory to read it; keep fewer rows or columns") from None
    if notes:
        log.warning("%s: %s", name, "; ".join(dict.fromkeys(notes)))


def understood(name: str, raw: RawTable, options: ReadOptions, values: Sequence[str], clock: Clock | None) -> Table:
    """The cells of one series as values, on the grid of their clock if they have one."""
    reader = ValueReader(raw, options)
    found = TimeFinder(reader, values, clock).find()
    if found is not None:
        columns = {key: reader.column(key) for key in raw.columns if key not in found.names}
        if raw.index in columns and not columns[raw.index].is_text and (np.diff(columns[raw.index].values) == 1).all():
            del columns[raw.index]  # only the row numbers that pandas and R write
        if not columns:
            raise InputError(f"it has a clock, {shown(found.names[0])}, but no column of values")
        try:
            aligned = align(raw, ",".join(found.names), found.stamps, columns, clock, options)
        except UnevenTimes:
            if not found.guessed:
                raise
            raw.notes.append(f"took each row as one step, since {shown(found.names[0])} keeps no regular step")
        else:
            return replace(aligned, name=name) if aligned else Table(name, len(raw.lines), columns)
    columns = {key: reader.column(key) for key in raw.columns}
    if not columns:
        raise InputError("it has no column of values")
    if options.time is None:
        refuse_stacked_runs(columns)
    unread = [key for key, column in columns.items() if column.is_text and names_time(key) and key not in values]
    if unread and options.time is None:
        raw.notes.append(f"took each row as one step, since {shown(unread[0])} does not hold whole dates")
    if raw.blank is not None and raw.blank.any():
        raw.notes.append(
            f"kept {counted(raw.blank.sum(), 'empty row')} as gaps (first: {raw.place(raw.blank.argmax())})"
        )
    return Table(name, len(raw.lines), columns)


def warn_of_sentinels(table: Table, values: Sequence[str]) -> None:
    used = [name for value in values for name in table.split_names(value) if table.has(name)]
    found: dict[str, list[str]] = {}
    for name in dict.fromkeys(used or table.names):
        column = table.columns[name]
        if not column.is_text and (sentinel := likely_sentinel(column.values)):
            found.setdefault(sentinel, []).append(name)
    for sentinel, names in found.items():
        where = shown(names[0]) + (f" and {counted(len(names) - 1, 'other column')}" if len(names) > 1 else "")
        flag = f"--missing{'=' if 'e' in sentinel else ' '}{sentinel}"
        log.warning("%s: %s in %s looks like a mark for a gap; if it is, give %s", table.name, sentinel, where, flag)
