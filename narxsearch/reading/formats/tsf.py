"""The .tsf files of the Monash forecasting archive (Godahewa et al., 2021), a line a series, as a long table."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.reading.cells import Cells, RawTable, check_size, matching, unique_names
from narxsearch.reading.formats.delimited import split_lines
from narxsearch.reading.names import shown
from narxsearch.reading.times.clock import DAY, HOUR, MINUTE, WEEK

_MONTHS = {"monthly": 1, "quarterly": 3, "yearly": 12}
_SECONDS = {"seconds": 1, "minutely": MINUTE, "minutes": MINUTE, "half_hourly": HOUR // 2, "hourly": HOUR}
_SECONDS |= {"hours": HOUR, "daily": DAY, "weekly": WEEK}


def is_tsf(text: bytes) -> bool:
    head = text[: 2**16]
    tagged = re.match(rb"(?:[ \t]*(?:#[^\n]*)?\n)*@(?:relation|attribute|frequency) ", head)
    return bool(tagged and re.search(rb"\n@data *\n\s*[^,\n]*:", head))


def tsf_table(text: bytes, notes: list[str]) -> RawTable:
    """The attributes, which name the series, then `time` and `value`. Without dates, time counts from 1."""
    check_size(text.count(b","), 1)
    lines = pc.utf8_trim_whitespace(split_lines(text))
    first = int(matching(lines, "@data").argmax()) + 1
    tags = [line.split() for line in lines[:first].to_pylist() if line.startswith("@")]
    attributes = [tag[1:3] for tag in tags if tag[0] == "@attribute"]
    frequency = next((tag[1] for tag in tags if tag[0] == "@frequency"), None)
    body = first + np.flatnonzero(~matching(lines[first:], "|#.*"))
    fields = pc.split_pattern(lines.take(body), ":")
    if len(wrong := np.flatnonzero(pc.list_value_length(fields).to_numpy() != len(attributes) + 1)):
        raise InputError(f"line {body[wrong[0]] + 1} does not have its {len(attributes)} attributes and then values")
    values = pc.split_pattern(pc.list_element(fields, len(attributes)), ",")
    check_size(len(values.values), len(attributes) + 1)
    series = pc.list_parent_indices(values).to_numpy()
    steps = np.arange(len(series)) - values.offsets.to_numpy()[series]

    ids: dict[str, Cells] = {}
    time: Cells = steps + 1.0
    for position, (name, kind) in enumerate(attributes):
        cells = pc.list_element(fields, position)
        if kind == "date" and frequency is not None:
            time = _times(cells, frequency, series, steps)
        elif kind != "date":
            ids[name] = cells.take(series)
    ids = ids or {"series": series + 1.0}
    names = unique_names([*ids, "time", "value"])
    columns = dict(zip(names, [*ids.values(), time, pc.utf8_trim_whitespace(values.values)], strict=True))
    return RawTable(columns, (body + 1)[series], "line", notes=notes, ids=tuple(names[:-2]))


def _times(starts: pa.Array, frequency: str, series: np.ndarray, steps: np.ndarray) -> pd.DatetimeIndex:
    starts = pc.replace_substring_regex(starts, r" (\d\d)-(\d\d)-(\d\d)$", r" \1:\2:\3")
    first = starts.cast(pa.timestamp("us")).to_numpy()
    count, unit = re.fullmatch(r"(?:(\d{1,4})_)?(.*)", frequency).groups("1")  # type: ignore[union-attr]
    if unit in _SECONDS:
        return pd.DatetimeIndex(first[series] + (steps * int(count) * _SECONDS[unit]).astype("timedelta64[s]"))
    if unit not in _MONTHS:
        raise InputError(f"its frequency, {shown(frequency)}, is not one of {', '.join(_MONTHS | _SECONDS)}")
    months = first.astype("datetime64[M]")
    later = months[series] + steps * int(count) * _MONTHS[unit]
    # A series that starts at a month's end stays there.
    into = np.where(
        (first + np.timedelta64(1, "D")).astype("datetime64[M]") > months, np.timedelta64(30, "D"), first - months
    )
    return pd.DatetimeIndex(
        np.minimum(later + into[series], later + 1 - np.timedelta64(1, "D")).astype("datetime64[us]")
    )
