"""A search's record of finished work: one JSON object a line. A line counts once its newline is written."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from narxsearch.errors import InputError

JOURNAL_NAME = "journal.jsonl"


class Journal:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file = path.open("a+b", buffering=0)
        self._length = _whole_length(self._file.fileno())
        self._torn = True
        self._cut_torn_line()

    def append(self, record: dict[str, Any]) -> None:
        """Add a record that outlives this process, or raise OSError and add nothing."""
        line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
        try:
            self._cut_torn_line()
            self._torn = True
            written = 0
            while written < len(line):
                written += self._file.write(line[written:])
            self._length, self._torn = self._length + written, False
        except OSError as error:
            with suppress(OSError):
                self._cut_torn_line()
            raise OSError(error.errno, error.strerror, str(self._path)) from error

    def close(self) -> None:
        self._file.close()

    def _cut_torn_line(self) -> None:
        if self._torn:
            self._file.truncate(self._length)
            self._torn = False


def read_journal(path: Path) -> list[dict[str, Any]]:
    """Every whole record, in the order written. A journal that is not there yet has none."""
    return read_from(path, 0)[0]


def read_from(path: Path, offset: int, about_bytes: int = -1) -> tuple[list[dict[str, Any]], int]:
    """The whole records that start at byte `offset`, and the offset of the next."""
    try:
        with path.open("rb") as file:
            file.seek(offset)
            lines = file.readlines(about_bytes)
    except FileNotFoundError:
        return [], offset
    records = []
    for line in lines:
        if not line.endswith(b"\n"):
            break
        try:
            record = json.loads(line)
        except ValueError:
            record = None
        if not isinstance(record, dict):
            raise InputError(f"{path} is damaged: the line at byte {offset} is not a record.")
        records.append(record)
        offset += len(line)
    return records, offset


def _whole_length(descriptor: int, block: int = 2**16) -> int:
    end = os.fstat(descriptor).st_size
    while end > 0:
        start = max(0, end - block)
        newline = os.pread(descriptor, end - start, start).rfind(b"\n")
        if newline >= 0:
            return start + newline + 1
        end = start
    return 0
