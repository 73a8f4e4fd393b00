"""Files, frames and arrays to a table."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.series.clock import Clock
from narxsearch.series.options import ReadOptions
from narxsearch.series.table import Column, Table
from narxsearch.series.timeline import Timeline

_DEFAULTS = ReadOptions()


def read_table(
    source: Any, options: ReadOptions = _DEFAULTS, *, values: Sequence[str] = (), clock: Clock | None = None
) -> Table:
    name = "the data"
    if isinstance(source, np.ndarray | list):
        frame = pd.DataFrame(source).rename(columns=lambda i: f"c{i + 1}")
    elif isinstance(source, pd.DataFrame | pd.Series | Mapping):
        frame = pd.DataFrame(source)
        if isinstance(frame.index, pd.DatetimeIndex):
            frame = frame.rename_axis("time").reset_index()
    else:
        name = str(source)
        try:
            frame = pd.read_csv(sys.stdin if name == "-" else name, float_precision="round_trip")
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {name}: {error}") from error
    timeline, first = None, options.time or str(frame.columns[0])
    if first in frame and first not in values and first.lower() in ("time", "date", "month", "year", options.time):
        cells = frame.pop(first)
        if cells.dtype.kind in "if":
            times = cells.to_numpy(float)
            timeline = Timeline(first, clock or Clock("number", float(times[1] - times[0])), times)
        else:
            times = pd.to_datetime(cells).to_numpy("datetime64[us]")
            if clock is None:
                step = float((times[1] - times[0]) / np.timedelta64(1, "s"))
                clock = Clock("month", round(step / 2.63e6)) if step > 2.4e6 else Clock("second", step)
            timeline = Timeline(first, clock, times)
    columns = {}
    for key, cells in frame.items():
        if cells.dtype.kind in "biuf":
            columns[str(key)] = Column(cells.to_numpy(float))
        else:
            codes, words = pd.factorize(cells)
            columns[str(key)] = Column(np.where(codes < 0, np.nan, codes), tuple(words), f"{key} is text", True)
    return Table(name, len(frame), columns, timeline)
