"""Text that instruments write with their settings among the samples: LabVIEW's .lvm and oscilloscopes' CSV."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.reading.cells import Cells, RawTable, check_cells, check_size, matching, unique_names
from narxsearch.reading.formats.channels import on_one_clock
from narxsearch.reading.formats.delimited import Rows, split_lines

_NUMBER = r"[-+]?(?:[\d.,]+(?:e[-+]?\d+)?|nan|inf)"
_LABVIEW_1970 = 2_082_844_800  # LabVIEW counts seconds from 1904, in UTC


def instrument_reader(text: bytes) -> Callable[[bytes, list[str]], RawTable] | None:
    """The function that reads this text, if its first lines are an instrument's."""
    head = text[:2000]
    if head.startswith(b"LabVIEW Measurement"):
        return _labview
    if re.match(rb'"?Record Length"?,[^,\n]*,[^,\n]*, *[-+.\d][^,\n]*, *[-+.\d]', head):
        return _tektronix
    if re.match(rb"X,[^\n]*,Start,Increment,?\nSequence,", head):
        return _rigol
    return _keysight if re.match(rb"x-axis,[^\n]*\nsecond,", head) else None


def _rows(text: bytes, separator: str) -> Rows:
    check_cells(text.count(separator.encode()))
    lines = split_lines(text)
    return Rows.of(pc.split_pattern(lines, separator), np.arange(1, len(lines) + 1))


def _table(lines: np.ndarray, columns: list[Cells], channels: list[str], notes: list[str]) -> RawTable:
    """The first of the columns as `time`, and the others under the names of their channels."""
    if not len(lines):
        raise InputError("it has no rows of data")
    check_size(len(lines), len(columns))
    return RawTable(dict(zip(unique_names(["time", *channels]), columns, strict=True)), lines, "line", notes=notes)


def _samples(rows: Rows, body: np.ndarray, time: Cells, channels: dict[int, str], notes: list[str]) -> RawTable:
    """`time`, and the cells of `body` at the positions of `channels`."""
    check_size(len(body), 1 + len(channels))
    return _table(rows.lines[body], [time, *(rows.column(at, body) for at in channels)], [*channels.values()], notes)


def _numeric(rows: Rows, position: int) -> np.ndarray:
    """The rows that have a number at that position."""
    return np.flatnonzero(matching(rows.column(position, np.arange(len(rows.widths))), _NUMBER))


def _labview(text: bytes, notes: list[str]) -> RawTable:
    separator = "," if text.startswith(b"LabVIEW Measurement,") else "\t"
    rows = _rows(text, separator)
    labels = rows.column(0, np.arange(len(rows.widths)))
    headings = np.flatnonzero(matching(labels, "X_Value"))
    if not len(headings):
        raise InputError("it is a LabVIEW file without a line of channel names, which starts with X_Value")
    settings = {row[0]: row for row in map(rows.row, range(min(headings[0], 200))) if len(row) > 1}
    names = rows.row(headings[0])
    if any(rows.row(heading) != names for heading in headings[1:1000]):
        raise InputError("its segments hold different channels; save each in a file of its own")
    channels = {position: name for position, name in enumerate(names) if name not in ("X_Value", "Comment")}
    # Later segments repeat their settings, each under its name; a sample's line starts with a number or nothing.
    valued = np.zeros(len(labels), dtype=bool)
    for position in channels:
        valued[_numeric(rows, position)] = True
    body = np.flatnonzero(valued & matching(labels, f"|{_NUMBER}"))
    body = body[body > headings[0]]
    check_size(len(body), len(names))
    if not len(body):
        raise InputError("it has no rows of data")
    counted = "No" in settings.get("X_Columns", ()) or matching(labels.take(body), "").all()

    def cells(position: int) -> pa.Array:
        return pc.replace_substring(rows.column(position, body), ",", ".")  # LabVIEW writes no thousands marks

    def setting(key: str, position: int, unset: str) -> float:
        row = settings.get(key, [key, unset])
        return float((row[position] if position < len(row) and row[position] else row[1]).replace(",", "."))

    def clock(position: int) -> tuple[float, ...]:
        """What tells a channel's clock from another's: its own column of X values, or its first X and its step."""
        own = not counted and position > 1 and names[position - 1] == "X_Value"
        return setting("X0", position, "0"), setting("Delta_X", position, "1"), (position - 1) * own

    def seconds(start: float, step: float, column: float) -> np.ndarray:
        if counted or (not column and (start, step) != clock(min(channels))[:2]):
            return start + step * np.arange(len(body))
        written = cells(int(column))
        return pc.if_else(pc.equal(written, ""), None, written).cast(pa.float64()).to_numpy(zero_copy_only=False)

    clocks = {key: seconds(*key) for key in map(clock, channels)}
    time, columns = clocks[clock(min(channels))], [cells(position) for position in channels]
    lines = rows.lines[body]
    if not all(np.array_equal(time, other, equal_nan=True) for other in clocks.values()):
        samples = {}
        for position, name, column in zip(channels, unique_names([*channels.values()]), columns, strict=True):
            sampled = ~matching(column, "") & ~np.isnan(clocks[clock(position)])
            samples[name] = clocks[clock(position)][sampled], column.filter(sampled).to_numpy(zero_copy_only=False)
        time, frame = on_one_clock(samples, notes)
        columns = [pa.array(frame[name].astype(object), pa.string(), from_pandas=True).fill_null("") for name in frame]
        lines = lines[np.arange(len(time)) * len(lines) // len(time)] if len(time) >= len(lines) else lines[: len(time)]
    if "Absolute" in settings.get("Time_Pref", ()) and np.nanmin(time) > _LABVIEW_1970:
        time = time - _LABVIEW_1970
    return _table(lines, [time, *columns], list(channels.values()), notes)


def _tektronix(text: bytes, notes: list[str]) -> RawTable:
    """Each channel has three columns of settings, then its times and its values."""
    rows = _rows(text.replace(b'"', b""), ",")
    top = [rows.row(index) for index in range(min(30, len(rows.widths)))]
    channels = {}
    for first in (position for position, cell in enumerate(top[0]) if cell == "Record Length"):
        sources = [row[first + 1] for row in top if row[first : first + 1] == ["Source"] and len(row) > first + 1]
        channels[first + 4] = sources[0] if sources else "value"
    body = _numeric(rows, 3)
    notes.append("skipped the settings beside the samples")
    return _samples(rows, body, rows.column(3, body), channels, notes)


def _rigol(text: bytes, notes: list[str]) -> RawTable:
    """Samples are numbered, and the second line ends with the first one's time and the step."""
    rows = _rows(text, ",")
    start, step = map(float, rows.row(1)[-2:])
    body = _numeric(rows, 0)
    time = start + step * rows.column(0, body).cast(pa.float64()).to_numpy()
    return _samples(rows, body, time, dict(enumerate(rows.row(0)[1:-2], 1)), notes)


def _keysight(text: bytes, notes: list[str]) -> RawTable:
    """Channels are named by their numbers, above a line of units."""
    rows = _rows(text, ",")
    names = [f"CH{name}" if name.isdecimal() else name for name in rows.row(0)[1:]]
    body = _numeric(rows, 0)
    return _samples(rows, body, rows.column(0, body), dict(enumerate(names, 1)), notes)
