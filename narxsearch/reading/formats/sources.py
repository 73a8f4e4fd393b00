"""Opens a source by what it holds, not by its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from narxsearch.errors import InputError
from narxsearch.limits import MAX_FILE_BYTES, MAX_UNPACKED_BYTES
from narxsearch.reading.account import Account
from narxsearch.reading.cells import RawTable, check_bytes, matching
from narxsearch.reading.formats import arrays
from narxsearch.reading.formats.decoding import utf8_text
from narxsearch.reading.formats.delimited import Rows, split_lines, split_text
from narxsearch.reading.formats.frames import column_names, from_object
from narxsearch.reading.formats.instruments import instrument_reader
from narxsearch.reading.formats.tables import find_table
from narxsearch.reading.formats.tsf import is_tsf, tsf_table
from narxsearch.reading.formats.workbooks import sheet_rows
from narxsearch.reading.names import listed
from narxsearch.reading.options import ReadOptions, Wanted

_HEAD_BYTES = 2**16
_PACKERS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh[1-9](1AY|\x17rE)": bz2, rb"\xfd7zXZ\x00": lzma}


def source_name(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        return "the data"
    return "standard input" if source == "-" else str(source)


def open_source(source: Any, options: ReadOptions, wanted: Wanted, notes: list[str]) -> RawTable:
    """The source's cells. What was done is added to `notes`."""
    if isinstance(source, str | os.PathLike):
        source = _parse(_load(source), options, wanted, notes, str(source))
    if isinstance(source, bytes):
        return _from_text(source, options, wanted, notes)
    if isinstance(source, Rows):
        return find_table(source, wanted, options, notes)
    return from_object(source, notes, wanted.names)


def first_names(source: Any) -> list[str] | None:
    """The words among which a source's column names are, from its start alone; None for a .tsf file.

    A workbook, or a source that cannot be read, gives none.
    """
    if not isinstance(source, str | os.PathLike):
        return column_names(source)
    try:
        with _reading("file"), ExitStack() as stack:
            if source != "-" and not Path(source).expanduser().is_file():
                return []  # a pipe can be read only once
            stream: Any = (
                sys.stdin.buffer if source == "-" else stack.enter_context(Path(source).expanduser().open("rb"))
            )
            head = b"" if stream.isatty() else stream.peek(_HEAD_BYTES)
            if source != "-":
                if head.startswith(b"PAR1"):
                    import pyarrow.parquet as pq

                    return list(pq.read_schema(stream).names)
                if packer := next((packer for magic, packer in _PACKERS.items() if re.match(magic, head)), None):
                    stream = stack.enter_context(packer.open(stream))
                elif head.startswith(b"PK\x03\x04"):
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    stream = stack.enter_context(archive.open(max(archive.infolist(), key=lambda m: m.file_size)))
                head = stream.read(_HEAD_BYTES)
    except InputError:
        return []
    head = head.replace(b"\0", b"").replace(b"\r", b"\n").lstrip(b"\xef\xbb\xbf\xff\xfe")
    return None if is_tsf(head) else re.findall(r"(?ia)unique id|\w+", head[:4000].decode("latin-1"))


def _from_text(text: bytes, options: ReadOptions, wanted: Wanted, notes: list[str]) -> RawTable:
    special = tsf_table if is_tsf(text) else instrument_reader(text)
    if special is None or options.legacy:
        try:
            return find_table(split_text(text, options, wanted, notes), wanted, options, notes)
        except InputError:
            if special is None:
                raise
    with _reading("export"):
        table = special(text, notes)
    lines = split_lines(text)
    account = Account(len(lines), "header")
    account.enter(np.arange(table.lines.max(), len(lines)) + 1, "footer")
    for kind, pattern in (("blank", r"[\s,]*"), ("comment", "#.*")):
        account.enter(np.flatnonzero(matching(lines, pattern)) + 1, kind)
    account.enter(table.lines, "data")
    return replace(table, account=account)


def _load(path: str | os.PathLike[str]) -> bytes:
    if "://" in str(path):
        raise InputError("addresses are not fetched; download the file and give its path")
    try:
        if path == "-":
            if sys.stdin is None or sys.stdin.isatty():
                raise InputError("nothing is piped in")
            data = _read_past(sys.stdin.buffer, MAX_FILE_BYTES)
        else:
            file = Path(path).expanduser()
            _check_file(file.stat().st_size)
            with file.open("rb") as stream:
                data = _read_past(stream, MAX_FILE_BYTES)
        _check_file(len(data))
        return data
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot read it: {getattr(error, 'strerror', None) or error}") from error


def _check_file(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def _unpacked(stream: Any) -> bytes:
    data = _read_past(stream, MAX_UNPACKED_BYTES)
    check_bytes(len(data))
    return data


def _read_past(stream: Any, limit: int) -> bytes:
    """Read to the end, or until there is more than `limit`."""
    buffer = io.BytesIO()
    while buffer.tell() <= limit and (block := stream.read(2**22)):
        buffer.write(block)
    return buffer.getvalue()


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    """The libraries for these formats raise errors of nearly every type on a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, ImportError):
        raise
    except BaseException as error:
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":  # Rust's is no Exception
            raise
        detail = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"it is damaged, or not a readable {kind} ({ascii(detail)[1:-1]})") from error


def _parse(data: bytes, options: ReadOptions, wanted: Wanted, notes: list[str], name: str) -> Any:
    """UTF-8 text, the rows of a sheet, or something that `from_object` takes."""
    for magic, packer in _PACKERS.items():
        if re.match(magic, data):
            with _reading("compressed file"), packer.open(io.BytesIO(data)) as stream:
                data = _unpacked(stream)
    if data.startswith(b"PK\x03\x04"):
        with _reading("workbook or archive"), zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()))
            members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX/")]
            if "[Content_Types].xml" in members:
                return sheet_rows(data, options, notes)
            if members and all(member.endswith(".npy") for member in members):
                return arrays.npz_columns(archive, wanted.names, notes)
            if "content.xml" in members:
                return sheet_rows(data, options, notes, open_document=True)
            if len(members) != 1:
                raise InputError(f"the archive holds {listed(members, 5)}; unpack it and name one file")
            with archive.open(members[0]) as stream:
                data = _unpacked(stream)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        with _reading("workbook"):
            return sheet_rows(data, options, notes)
    if data.startswith(b"PAR1\x15"):
        with _reading("Parquet file"):
            return arrays.parquet_frame(data)
    if data.startswith(b"\x93NUMPY"):
        with _reading("NumPy file"):
            return arrays.npy_array(data)
    if data.startswith(b"TDSm"):
        with _reading("TDMS file"):
            return arrays.tdms_columns(data, options.sheet, wanted.dates, notes)
    if b"\0" in data[:128] and (
        data.startswith(b"MATLAB") or data[20:26] == b"Aclass" or name.lower().endswith(".mat")
    ):
        with _reading("MATLAB file"):
            return arrays.mat_columns(data, wanted.names, options.current, notes)
    if data[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise InputError("it is a pickle, which could run code and is never loaded; save it as CSV or Parquet")
    return utf8_text(data, options.encoding, notes)
