"""Tables whose time runs across the columns, melted to a row for each value."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from narxsearch.reading.cells import Cells, RawTable, as_text, check_size, is_text, matching, unique_names
from narxsearch.reading.names import listed, matches, shown, split_names
from narxsearch.reading.options import NO_CLOCK, ReadOptions
from narxsearch.reading.stacking import factorised
from narxsearch.reading.time_columns import TIME_OF_DAY
from narxsearch.reading.values import gap_cells
from narxsearch.reading.vocabulary import COUNTER_WORDS, MONTHS, cell_kind, names_time, period_labels, plain, time_part

_YEAR = r"[12]\d{3}"


def unfolded(
    raw: RawTable, options: ReadOptions, values: Sequence[str], ids: Sequence[str] = (), folds: bool = True
) -> RawTable:
    """The table with its times in one or two columns and its values in another; or as it is, if no time runs across.

    Each row is a series, with a column for each year or date. Or, with `folds`, a series is folded into a rectangle:
    a row a year and a column a month, say.
    """
    names = list(raw.columns)
    if options.time == NO_CLOCK:
        return raw
    if folds and len(names) > 2 and not any(matches(value, names) for value in values):
        for key in names[:3]:
            if fold := _fold(key, as_text(raw.columns[key][:20]), names):
                return _unfolded(raw, key, *fold, options.missing)
    labels = period_labels(names) if options.current else {}
    leading = names[: names.index(next(iter(labels)))] if labels else []
    leading = leading or [name for name in names if labels and name not in labels]
    asked = [name for value in values for name in split_names(value, names)]
    if (
        not leading
        or any(matches(name, list(labels)) for name in asked)
        or any(_tells_time(raw, n) for n in leading if not matches(n, ids))
    ):
        return raw
    heading = next((name for name in asked if not matches(name, names)), "value")
    across = "year" if all(map(str.isdecimal, labels.values())) else "date"
    across, heading = unique_names([*leading, across, heading])[-2:]
    table = _melted(raw, {name: raw.columns[name] for name in leading}, across, labels, heading)
    # A series runs from its first value to its last. One without any keeps a row.
    known = ~gap_cells(table.columns[heading], options.missing).reshape(-1, len(labels))
    known[~known.any(axis=1), -1] = True
    inside = np.maximum.accumulate(known, axis=1) & np.maximum.accumulate(known[:, ::-1], axis=1)[:, ::-1]
    return replace(table.take(np.flatnonzero(inside)), ids=_ids(raw, leading))


def _tells_time(raw: RawTable, name: str) -> bool:
    """Whether time runs down this column, so that the years above the others are only their names."""
    kinds = [cell_kind(cell) for cell in as_text(raw.columns[name][:20]).to_pylist()]
    counts = names_time(name) or name.lower() in COUNTER_WORDS
    return kinds.count("date") + counts * kinds.count("number") > len(kinds) / 2 and len(kinds) > 1


def _ids(raw: RawTable, names: list[str]) -> tuple[str, ...]:
    """The first column that tells all rows apart, or else all that help to."""
    frame = pd.DataFrame({name: factorised(raw.columns[name])[0] for name in names})
    names = sorted(names, key=lambda name: cell_kind(str(raw.columns[name][0])) == "number")
    alone = [name for name in names if frame[name].is_unique and cell_kind(str(raw.columns[name][0])) != "number"]
    sizes = [0] + [len(frame[names[: count + 1]].drop_duplicates()) for count in range(len(names))]
    return tuple(alone[:1] or (name for name, gain in zip(names, np.diff(sizes), strict=True) if gain))


def _unfolded(
    raw: RawTable, key: str, down: str, across: str, labels: dict[str, str], missing: tuple[str, ...]
) -> RawTable:
    names = list(raw.columns)
    leading = names[: min(3, names.index(next(iter(labels))))]
    kept = {name: raw.columns[name] for name in leading if name != key and is_text(raw.columns[name])}
    kept[key if time_part(key) == down else down] = as_text(raw.columns[key])
    table = _melted(raw.without(key), kept, across, labels, "value")
    if across == "year":
        table = table.take(np.arange(len(table.lines)).reshape(-1, len(labels)).T.ravel())
    known = np.flatnonzero(~gap_cells(table.columns["value"], missing))
    return table.take(np.arange(known[0], known[-1] + 1)) if len(known) else table


def _melted(raw: RawTable, kept: dict[str, Cells], across: str, labels: dict[str, str], heading: str) -> RawTable:
    """A row for each cell of the columns `labels`: its row's cells of `kept`, its column's label, and itself."""
    rows, width = len(raw.lines), len(labels)
    check_size(rows * width, len(kept) + 2)
    row, column = np.divmod(np.arange(rows * width), width)
    values = pa.concat_arrays([as_text(raw.columns[name]) for name in labels]).take(column * rows + row)
    columns = {name: cells.take(row) for name, cells in kept.items()}
    columns |= {across: pa.array(labels.values()).take(column), heading: values}
    skipped = [name for name in raw.columns if name not in labels and name not in kept]
    raw.notes.append(
        f"joined {width} columns into one, {shown(heading)}" + f", without {listed(skipped)}" * bool(skipped)
    )
    return replace(raw, columns=columns, lines=raw.lines[row], blank=None, index=None)


def _fold(key: str, sample: pa.Array, names: list[str]) -> tuple[str, str, dict[str, str]] | None:
    """What runs down, what runs across, and the label across of each column of values."""
    texts = [text for text in sample.to_pylist() if text]
    if not texts:
        return None
    if all(re.fullmatch(_YEAR, text) for text in texts):
        months = {name: MONTHS[plain(name).rstrip(".")] for name in names if plain(name).rstrip(".") in MONTHS}
        for part, count, found in (
            ("month", 12, months or _numbered(names, "m?")),
            ("quarter", 4, _numbered(names, "q|qtr")),
        ):
            if sorted(found.values()) == list(range(1, count + 1)):
                return "year", part, {name: str(number) for name, number in found.items()}
    elif time_part(key) == "month" or all(plain(text).rstrip(".") in MONTHS for text in texts):
        years = {name: name for name in names if re.fullmatch(_YEAR, name)}
        if len(years) > 1:
            return "month", "year", years
    if all(cell_kind(text) == "date" for text in texts):
        times = {name: name for name, fits in zip(names, matching(pa.array(names), TIME_OF_DAY), strict=True) if fits}
        hours = _numbered(names, "h|he|hr|hour")
        if len(times) >= 4:
            return "date", "time", times
        if sorted(hours.values()) in (list(range(24)), list(range(1, 25))):
            return "date", "time", {name: f"{hour}:00" for name, hour in hours.items()}
    return None


def _numbered(names: list[str], prefix: str) -> dict[str, int]:
    found = {name: re.fullmatch(rf"(?:{prefix})[ _]?([0-9][0-9]?)", name, re.IGNORECASE) for name in names}
    return {name: int(match[1]) for name, match in found.items() if match}
