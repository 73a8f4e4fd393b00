"""Finds the tables among rows of cells. Reports often stack several, each under its own header."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_PREAMBLE_LINES
from narxsearch.reading.cells import RawTable, check_size, mask, matching
from narxsearch.reading.formats.delimited import Rows
from narxsearch.reading.formats.layout import find_header, table_of
from narxsearch.reading.formats.profile import VALUED
from narxsearch.reading.names import listed, matches
from narxsearch.reading.options import ReadOptions, Wanted
from narxsearch.reading.vocabulary import COUNTER_WORDS, cell_kind, name_words, names_time


def find_table(rows: Rows, wanted: Wanted, options: ReadOptions, notes: list[str]) -> RawTable:
    """The table to read, joined with any others that start with the same column.

    Of several, it is the one that `--sheet` numbers in a text file; or has most of `wanted`, a clock, or most rows.
    """
    totals = np.zeros(len(rows.cells) + 1, dtype=np.int32)
    np.cumsum(mask(pc.not_equal(rows.cells, "")), out=totals[1:])
    filled = totals[rows.starts + rows.widths] - totals[rows.starts]
    del totals
    edges = list(pairwise([0, *_later_tables(rows, filled, wanted, options), len(filled)]))
    tables = [table_of(rows.part(start, stop), filled[start:stop], wanted, options) for start, stop in edges]

    def merit(at: int) -> tuple[int, ...]:
        names = list(tables[at].columns)
        return (
            sum(bool(matches(name, names)) for name in wanted.names),
            any(map(names_time, names)),
            len(tables[at].lines),
        )

    chosen = [max(range(len(tables)), key=merit)]
    if len(tables) > 1 and rows.separator is not None and (options.sheet or "").isdecimal():
        chosen = [int(options.sheet or 0) - 1]
        if not 0 <= chosen[0] < len(tables):
            raise InputError(f"it holds {len(tables)} tables, so --sheet must be from 1 to {len(tables)}")
    else:
        keys = [list(table.columns)[:1] for table in tables]
        names = tables[chosen[0]].columns.keys()
        chosen = [at for at, key in enumerate(keys) if key == keys[chosen[0]] or tables[at].columns.keys() == names]
    for at, (start, stop) in enumerate(edges):
        if at in chosen:
            notes.extend(tables[at].notes)
        else:
            rows.enter(start + np.flatnonzero(filled[start:stop]), "left out")
            how = "--target" if rows.separator is None else f"--sheet {at + 1}"
            notes.append(
                f"skipped the table of {listed(tables[at].columns, 4)} at {tables[at].place(0)} ({how} picks it)"
            )
    return replace(_joined([tables[at] for at in chosen], notes), notes=notes)


def _later_tables(rows: Rows, filled: np.ndarray, wanted: Wanted, options: ReadOptions) -> list[int]:
    """Where other tables start: at words above values, that follow a break or share a name with the header."""
    _, header, start = find_header(rows, filled, wanted, options)
    body = start + np.flatnonzero(filled[start:])
    if header is None or len(body) < 3:
        return []
    names, top = rows.row(header), rows.row(body[0])
    apart = np.diff(rows.lines[body], prepend=rows.lines[body[0]]) > 1
    apart &= apart.mean() < 0.5  # double spacing is no break
    words = np.arange(len(body))
    for position in reversed(range(min(max(len(names), 2), 4))):
        words = words[~mask(pc.match_substring_regex(rows.column(position, body[words]), r"^\W?\d"))]
    words = words[~matching(rows.column(0, body[words]), "")]
    starts = []
    for run in np.split(words, np.flatnonzero(np.diff(words) > 1)[:MAX_PREAMBLE_LINES] + 1)[:MAX_PREAMBLE_LINES]:
        if not len(run) or run[0] == 0 or run[-1] + 1 == len(body):
            continue
        below = rows.row(body[run[-1] + 1])
        heads = [rows.row(index) for index in body[run[-2:]]]
        heads = [row for row in heads if len(set(row)) == len(row) >= max(2, len(below))]
        heads = [row for row in heads if all(cell_kind(cell) == "text" for cell in row)]
        # Under the same header, a table is another one if its time starts anew and its values differ.
        anew = options.current and below[:1] == top[:1] and below != top and apart[run].any() and _counts(names[0])
        if not heads or (names in heads and not anew) or not any(cell_kind(cell) in VALUED for cell in below):
            continue
        known = next((row for row in heads if not set(names).isdisjoint(row)), None)
        if known or apart[run].any():
            first = run[apart[run].argmax()] if apart[run].any() else run[-1 if known == heads[-1] else -2]
            starts.append(int(body[first]))
            names, top = known or heads[0], below
    return starts


def _counts(name: str) -> bool:
    return any(names_time(word) or word in COUNTER_WORDS for word in name_words(name))


def _joined(tables: list[RawTable], notes: list[str]) -> RawTable:
    """One table with the columns of all. Rows that agree in the columns that all have become one.

    A table that goes over the first one's times again, under the same names, has its number added to them.
    """
    if len(tables) == 1:
        return tables[0]
    key, *others = tables[0].columns
    for at, table in enumerate(tables[1:], 1):
        if list(table.columns) == [key, *others] and table.columns[key][0] == tables[0].columns[key][0]:
            columns = {name if name == key else f"{name}_{at + 1}": cells for name, cells in table.columns.items()}
            tables[at] = replace(table, columns=columns)
    names = list(dict.fromkeys(name for table in tables for name in table.columns))
    shared = [name for name in names if all(name in table.columns for table in tables)]
    lines = np.concatenate([table.lines for table in tables])
    check_size(len(lines), len(names))
    frames = [pa.table(table.columns).to_pandas().replace("", None) for table in tables]
    stacked = pd.concat(frames, keys=range(len(tables)))
    keys = [stacked[name].fillna("") for name in shared]
    repeat = stacked.groupby([stacked.index.get_level_values(0), *keys]).cumcount()
    row = stacked.groupby([*keys, repeat], sort=False).ngroup().to_numpy()
    row = row if len(shared) < len(names) else np.arange(len(lines))
    merged = stacked.groupby(row).first()
    notes.append(f"joined {len(tables)} tables by {listed(shared, 4)}")
    columns = {
        name: pa.array(merged[name].astype(object), pa.string(), from_pandas=True).fill_null("") for name in names
    }
    return replace(tables[0], columns=columns, lines=lines[np.unique(row, return_index=True)[1]], blank=None)
