"""One series folded into a rectangle: a row a year and a column a month, or a row a day and a column an hour."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from narxsearch.reading.cells import Cells, RawTable, is_text, matching
from narxsearch.reading.names import listed
from narxsearch.reading.time_columns import TIME_OF_DAY
from narxsearch.reading.values import gap_cells
from narxsearch.reading.vocabulary import MONTHS, cell_kind, plain, time_part

_YEAR = r"[12]\d{3}"


def unfolded(raw: RawTable, missing: tuple[str, ...]) -> RawTable:
    """The series as two columns of time and one named `value`; or the table as it is, if it is not folded."""
    names = list(raw.columns)
    for key in names[:3]:
        fold = _fold(key, _as_text(raw.columns[key][:20]), names) if len(names) > 2 else None
        if fold is None:
            continue
        down, across, labels = fold
        down = key if time_part(key) == down else down
        rows, width = len(raw.lines), len(labels)
        row, column = np.divmod(np.arange(rows * width), width)
        if across == "year":
            column, row = np.divmod(np.arange(rows * width), rows)
        values = pa.concat_arrays([_as_text(raw.columns[name]) for name in labels]).take(column * rows + row)
        known = np.flatnonzero(~gap_cells(values, missing))
        if not len(known):
            return raw
        others = [name for name in names[:3] if name != key and name not in labels and is_text(raw.columns[name])]
        ids = [name for name in others if names.index(name) < names.index(next(iter(labels)))]
        columns = {name: raw.columns[name].take(row) for name in ids}
        columns |= {down: _as_text(raw.columns[key]).take(row), across: pa.array(labels.values()).take(column)}
        skipped = [name for name in names if name != key and name not in labels and name not in ids]
        raw.notes.append(
            f"joined {width} columns into one series, 'value'" + f", without {listed(skipped)}" * bool(skipped)
        )
        table = replace(raw, columns=columns | {"value": values}, lines=raw.lines[row], blank=None, index=None)
        return table.take(np.arange(known[0], known[-1] + 1))
    return raw


def _as_text(cells: Cells) -> pa.Array:
    return cells if is_text(cells) else pa.array(cells, from_pandas=True).cast(pa.string()).fill_null("")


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
