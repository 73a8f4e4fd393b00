"""Parquet, MATLAB and NumPy files. Sizes are checked before anything is unpacked, and nothing is unpickled."""

import io
import math
import struct
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_UNPACKED_BYTES
from narxsearch.series.cells import check_bytes, check_size
from narxsearch.series.names import listed

_MAT_HEADER, _MAT_COMPRESSED = 128, 15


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
    return table.to_pandas(use_threads=False)


def npy_array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError("it holds pickled objects, which could run code and are never loaded; save plain arrays")
    check_bytes(math.prod(shape) * dtype.itemsize)
    return _upright(np.load(io.BytesIO(data), allow_pickle=False))


def npz_columns(archive: zipfile.ZipFile, notes: list[str]) -> Any:
    arrays = {name.removesuffix(".npy"): npy_array(archive.read(name)) for name in archive.namelist()}
    return _columns(arrays, notes)


def mat_columns(data: bytes, notes: list[str]) -> Any:
    if data.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's v7.3 format is not read; save it with save(name, '-v7')")
    from scipy.io import loadmat

    _check_mat_size(data)
    return _columns(dict(_variables(loadmat(io.BytesIO(data), simplify_cells=True))), notes)


def _check_mat_size(data: bytes) -> None:
    order = "<" if data[_MAT_HEADER - 2 : _MAT_HEADER] == b"IM" else ">"
    position, total = _MAT_HEADER, 0
    while data.startswith(b"MATLAB") and position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        position += 8 + size
        if kind == _MAT_COMPRESSED:
            total += len(zlib.decompressobj().decompress(data[position - size : position], MAX_UNPACKED_BYTES + 1))
            check_bytes(total)


def _variables(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Arrays of numbers by name. The fields of a structure get its name too, unless it is the only variable."""
    named = {name: value for name, value in variables.items() if name and not name.startswith("__")}
    for name, value in named.items():
        if isinstance(value, Mapping):
            yield from _variables(value, prefix if len(named) == 1 else f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            yield prefix + name, _upright(value)


def _upright(array: np.ndarray) -> np.ndarray:
    """With time down the rows, which is the longer side."""
    array = np.atleast_1d(array.squeeze())
    return array.T if array.ndim == 2 and array.shape[1] > array.shape[0] else array


def _columns(arrays: dict[str, np.ndarray], notes: list[str]) -> Any:
    series = {name: array for name, array in arrays.items() if array.ndim <= 2 and len(array) > 1}
    if not series:
        raise InputError("it holds no vector or matrix of numbers")
    rows = max(Counter(map(len, series.values())))
    if others := [name for name, array in series.items() if len(array) != rows]:
        notes.append(f"skipped {listed(others)}, shorter than the other variables")
    series = {name: array for name, array in series.items() if len(array) == rows}
    check_size(rows, sum(array.size // rows for array in series.values()))
    only = next(iter(series.values()))
    if len(series) == 1 and (only.ndim == 2 or only.dtype.names):
        return only
    columns = {}
    for name, array in series.items():
        columns |= {name: array} if array.ndim == 1 else {f"{name}{k}": part for k, part in enumerate(array.T, 1)}
    return columns
