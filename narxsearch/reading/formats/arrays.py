"""Parquet, MATLAB, NumPy and TDMS files. Sizes are checked before anything is unpacked, and nothing is unpickled."""

import io
import math
import struct
import subprocess
import sys
import zipfile
import zlib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_COLUMNS, MAX_UNPACKED_BYTES
from narxsearch.reading.cells import check_bytes, check_size
from narxsearch.reading.formats.channels import on_one_clock
from narxsearch.reading.formats.frames import arrow_frame
from narxsearch.reading.formats.matlab import TOO_LARGE
from narxsearch.reading.names import listed, matches, resolve_name, shown, split_names

_MAT_HEADER, _MAT_COMPRESSED = 128, 15
_MAT_SECONDS = 60


def parquet_frame(data: bytes) -> pd.DataFrame:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    about = file.metadata
    check_size(about.num_rows, about.num_columns)
    check_bytes(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
    flat = [field.name for field in file.schema_arrow if not pa.types.is_nested(field.type)]
    # Text is read as a dictionary first: one long word, repeated, is small in the file and huge in memory.
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=flat).read(flat, use_threads=False)
    words = [chunk for column in table.columns for chunk in column.chunks if pa.types.is_dictionary(chunk.type)]
    check_bytes(sum(pc.sum(pc.binary_length(c.dictionary).take(c.indices)).as_py() or 0 for c in words))
    return arrow_frame(table)


def npy_array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which could run code and are never loaded; save plain arrays")
    check_bytes(math.prod(shape) * dtype.itemsize)
    return _upright(np.load(io.BytesIO(data), allow_pickle=False))


def npz_columns(archive: zipfile.ZipFile, wanted: Sequence[str], notes: list[str]) -> Any:
    arrays = {name.removesuffix(".npy"): npy_array(archive.read(name)) for name in archive.namelist()}
    if len(names := list(arrays)) > MAX_COLUMNS:  # a simulation keeps every variable of its model
        asked = [
            name for text in (*wanted, "time") for part in split_names(text, names) for name in matches(part, names)
        ]
        if len(asked) < 2:
            raise InputError(
                f"it has {len(names):,} variables, and the limit is {MAX_COLUMNS:,}; "
                "name those to read with --target and --inputs"
            )
        arrays = {name: arrays[name] for name in names if name in asked}
    return _columns(arrays, notes)


def mat_columns(data: bytes, wanted: Sequence[str], modelica: bool, notes: list[str]) -> Any:
    if not data.startswith(b"MATLAB 7.3"):
        _check_mat_size(data)
    command = [sys.executable, "-P", str(Path(__file__).with_name("matlab.py")), str(MAX_UNPACKED_BYTES)]
    converted = subprocess.run(command + ["modelica"] * modelica, input=data, capture_output=True, timeout=_MAT_SECONDS)
    if converted.returncode == TOO_LARGE:
        check_bytes(MAX_UNPACKED_BYTES + 1)
    if converted.returncode:
        raise InputError("it is damaged, or not a readable MATLAB file")
    with zipfile.ZipFile(io.BytesIO(converted.stdout)) as archive:
        return npz_columns(archive, wanted, notes)


def tdms_columns(data: bytes, group: str | None, dated: bool, notes: list[str]) -> Any:
    """The channels of one group, by default the longest, led by `time` if they are waveforms.

    That is dates if the file tells when they start and `dated` allows it, and otherwise seconds.
    """
    from nptdms import TdmsFile

    with TdmsFile.open(io.BytesIO(data)) as file:
        groups = {each.name: [channel for channel in each.channels() if len(channel)] for each in file.groups()}
        groups = {name: channels for name, channels in groups.items() if channels}
        if not groups:
            raise InputError("it holds no channel with values")
        longest = max(groups, key=lambda name: max(map(len, groups[name])))
        name = longest if group is None else resolve_name(group, list(groups), "the file", "group")
        if group is None and len(groups) > 1:
            notes.append(f"read the group {shown(name)} of {len(groups)} (--sheet names another)")
        channels = groups[name]
        check_size(max(map(len, channels)), len(channels))
        check_bytes(sum(len(channel) * channel.dtype.itemsize for channel in channels))
        arrays = {channel.name: channel[:] for channel in channels}
        waves = {channel.name: channel.properties for channel in channels if channel.properties.get("wf_increment")}
    waves = {name: wave for name, wave in waves.items() if len(arrays[name]) > 1}
    if waves and not any(array.dtype.kind == "M" or key.lower() == "time" for key, array in arrays.items()):
        return _waveforms(arrays, waves, dated, notes)
    # Time stamps of TDMS are in UTC.
    return {k: pd.DatetimeIndex(v, tz="UTC") if v.dtype.kind == "M" else v for k, v in _columns(arrays, notes).items()}


def _waveforms(arrays: dict[str, np.ndarray], waves: dict[str, Any], dated: bool, notes: list[str]) -> pd.DataFrame:
    """Each channel starts at its `wf_start_time` and `wf_start_offset`, and steps by its `wf_increment`."""
    # A start on the first day of LabVIEW's or Unix's count stands for none.
    starts = {name: wave.get("wf_start_time") for name, wave in waves.items()}
    starts = {
        name: at for name, at in starts.items() if isinstance(at, np.datetime64) and at > np.datetime64("1970-01-02")
    }
    origin, channels = min(starts.values(), default=None), {}
    for name, wave in waves.items():
        late = (starts[name] - origin) / np.timedelta64(1, "s") if name in starts else 0
        seconds = late + wave.get("wf_start_offset", 0.0) + wave["wf_increment"] * np.arange(len(arrays[name]))
        channels[name] = seconds, arrays[name]
    clocks = {len(seconds): seconds for seconds, _ in reversed(channels.values())}
    channels = {n: channels.get(n) or (clocks[len(a)], a) for n, a in arrays.items() if n in waves or len(a) in clocks}
    if others := [name for name in arrays if name not in channels]:
        notes.append(f"skipped {listed(others)}, without a clock")
    time, frame = on_one_clock(channels, notes)
    # Dates hold whole microseconds, which cannot keep a rate such as 51.2 kHz.
    step = (time[1] - time[0]) * 1e6
    if dated and origin is not None and (step >= 1000 or abs(step - round(step)) < 1e-6 < step - 0.5):
        time = pd.DatetimeIndex(origin + np.rint(time * 1e6).astype("timedelta64[us]"), tz="UTC")
    frame.insert(0, "time", time)
    return frame


def _check_mat_size(data: bytes) -> None:
    order = "<" if data[_MAT_HEADER - 2 : _MAT_HEADER] == b"IM" else ">"
    position, total = _MAT_HEADER, 0
    while data.startswith(b"MATLAB") and position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        position += 8 + size
        if kind == _MAT_COMPRESSED:
            total += len(zlib.decompressobj().decompress(data[position - size : position], MAX_UNPACKED_BYTES + 1))
            check_bytes(total)


def _upright(array: np.ndarray) -> np.ndarray:
    """With time down the rows, which is the longer side."""
    array = np.atleast_1d(array.squeeze())
    return array.T if array.ndim == 2 and array.shape[1] > array.shape[0] else array


def _columns(arrays: dict[str, np.ndarray], notes: list[str]) -> Any:
    series = {name: array for name, array in arrays.items() if array.ndim <= 2 and len(array) > 1}
    if not series:
        raise InputError("it holds no vector or matrix of numbers (MATLAB's table and iddata objects are not read)")
    rows = max(Counter(map(len, series.values())))
    if others := [name for name, array in series.items() if len(array) != rows]:
        notes.append(f"skipped {listed(others)}, shorter than the other variables")
    series = {name: array for name, array in series.items() if len(array) == rows}
    check_size(rows, sum(array.size // rows for array in series.values()))
    only = next(iter(series.values()))
    if len(series) == 1 and (only.ndim == 2 or only.dtype.names):
        return only
    columns: dict[str, np.ndarray] = {}
    for name, array in series.items():
        columns |= {name: array} if array.ndim == 1 else {f"{name}{k}": part for k, part in enumerate(array.T, 1)}
    return columns
