"""Frames, arrays and mappings to raw tables, and results back to the user's kind of frame."""

import os
import re
from collections.abc import Mapping, Sequence
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_ROWS
from narxsearch.reading.account import Account
from narxsearch.reading.cells import Cells, RawTable, check_size, unique_names
from narxsearch.reading.vocabulary import cell_kind, names_time


def like_source(result: pd.DataFrame, source: Any) -> Any:
    """Return `result` as the kind of frame that `source` is, with the same type of dates.

    A lazy frame or a series gives an eager frame of its library. A path, an array or pandas gives pandas.
    `result.attrs` may name the source's `clock` and `ids`; they are removed.
    """
    clock, ids = result.attrs.pop("clock", None), result.attrs.pop("ids", ())
    foreign = _foreign(source)
    if foreign is None:
        return result
    table = pa.Table.from_pandas(result, preserve_index=False).replace_schema_metadata()
    eager = foreign.implementation.is_polars() or isinstance(foreign, nw.DataFrame)
    frame = nw.from_arrow(table, backend=foreign.implementation if eager else "pyarrow")
    dated = {name: kind for name, kind in foreign.collect_schema().items() if kind in (nw.Date, nw.Datetime)}
    for name, kind in frame.schema.items():
        # An id keeps its own type, and the times take the clock's.
        like = dated.get(name if name in ids else clock or next(iter(dated), ""))
        if like is None or not isinstance(kind, nw.Datetime):
            continue
        if isinstance(like, nw.Datetime):
            frame = frame.with_columns(frame[name].cast(nw.Datetime(like.time_unit, kind.time_zone)))
        elif kind.time_zone is None and (result[name] == result[name].dt.normalize()).all():
            frame = frame.with_columns(frame[name].cast(nw.Date))
    return frame.to_native()


def _foreign(source: Any) -> Any:
    """A narwhals frame for a frame or series of any library but pandas; None for all else."""
    if isinstance(source, pd.DataFrame | pd.Series | np.ndarray | str | os.PathLike):
        return None
    if isinstance(source, pa.RecordBatch):
        source = pa.Table.from_batches([source])
    wrapped = nw.from_native(source, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return wrapped.to_frame()
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame) else None


def column_names(source: Any) -> list[str]:
    """The names of a frame's columns and index, or a mapping's keys, without touching the values."""
    if (foreign := _foreign(source)) is not None:
        return list(foreign.collect_schema().names())
    if isinstance(source, pd.DataFrame):
        return [str(name) for name in (*source.index.names, *source.columns)]
    return list(map(str, source)) if isinstance(source, Mapping) else []


def arrow_frame(table: pa.Table) -> pd.DataFrame:
    """The table in pandas, without its nested columns."""
    flat = [position for position, field in enumerate(table.schema) if not pa.types.is_nested(field.type)]
    return table.select(flat).to_pandas(use_threads=False, date_as_object=False)


def from_object(source: Any, notes: list[str], wanted: Sequence[str] = ()) -> RawTable:
    if (foreign := _foreign(source)) is not None:
        foreign = foreign.head(MAX_ROWS + 1).collect() if isinstance(foreign, nw.LazyFrame) else foreign
        check_size(*foreign.shape)
        source = arrow_frame(_narrowed(foreign).to_arrow())
        if wanted and all(re.fullmatch(r"c\d+(,c\d+)*", name) and name not in source for name in wanted):
            source.columns = pd.RangeIndex(source.shape[1])  # named by position, as an array's columns are
    frame = _as_frame(source)
    check_size(*frame.shape)
    if frame.empty:
        raise InputError("it has no rows of data")
    labels = [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in frame.columns]
    if frame.columns.equals(pd.RangeIndex(frame.shape[1])):
        labels = [""] * frame.shape[1]
    columns = {name: _cells(frame.iloc[:, position], name) for position, name in enumerate(unique_names(labels))}
    index: dict[str, Cells] = {}
    for level in range(frame.index.nlevels):
        values = frame.index.get_level_values(level)
        name = "time" if values.name is None else str(values.name)
        dated = values.dtype.kind in "mMO" and (values.dtype.kind == "m" or cell_kind(str(values[0])) == "date")
        dated = dated or isinstance(values, pd.PeriodIndex)
        named = values.name is not None and (names_time(name) or name == "unique_id" or name in wanted)
        if dated or frame.index.nlevels > 1 or named:
            name = unique_names([*columns, *index, name])[-1]
            index[name] = _cells(values.to_series(), name)
    return RawTable(index | columns, np.arange(len(frame)), notes=notes, account=Account(len(frame), "data", first=0))


def _narrowed(frame: Any) -> Any:
    """Arrow has no integers of 128 bits: they become those of 64, or text where they do not fit."""
    for name, kind in frame.schema.items():
        if kind in (nw.Int128, nw.UInt128):
            fits = -(2**63) <= (frame[name].min() or 0) <= (frame[name].max() or 0) < 2**63
            frame = frame.with_columns(frame[name].cast(nw.Int64 if fits else nw.String))
    return frame


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame()
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame({name: _vector(values) for name, values in source.items()})
        array = np.asanyarray(source)
        if array.ndim not in (1, 2):
            found = f"an array of {array.ndim} dimensions" if array.ndim else f"a {type(source).__name__}"
            raise ValueError(f"expected a path, a frame, a mapping or an array of one or two dimensions, not {found}")
        check_size(len(array), array.shape[1] if array.ndim == 2 else 1)
        return pd.DataFrame(array.astype(array.dtype.newbyteorder("="), copy=False))
    except (TypeError, ValueError) as error:
        raise InputError(str(error)) from error


def _vector(values: Any) -> Any:
    return values.ravel() if isinstance(values, np.ndarray) and values.ndim == 2 and 1 in values.shape else values


def _cells(column: pd.Series, name: str) -> Cells:
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.cat.categories.inferred_type == "string":
            words, codes = _cells(column.cat.categories.to_series(), name), column.cat.codes.to_numpy()
            return words.take(pa.array(codes, mask=codes < 0)).fill_null("")
        column = column.astype(object)
    if column.dtype == object:
        column = column.infer_objects()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    kind = column.dtype.kind
    if kind == "c":
        raise InputError(f"column {name!r} holds complex numbers; give their parts as two columns")
    if kind == "M":
        return pd.DatetimeIndex(column).as_unit("us")
    if kind == "m":
        return column.dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
    if kind in "iu" and not names_time(name) and (column.abs() > 2**53).any():
        column = column.astype("string")  # long ids, which floats would run together
    elif kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if not isinstance(column.dtype, pd.StringDtype):
        column = column.astype(object).map(_text, na_action="ignore").astype(object)
    text = pa.array(column, from_pandas=True)
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    return pc.utf8_trim_whitespace(text.cast(pa.string()).fill_null(""))


def _text(cell: object) -> str:
    return (cell if isinstance(cell, bytes) else str(cell).encode(errors="replace")).decode(errors="replace")
