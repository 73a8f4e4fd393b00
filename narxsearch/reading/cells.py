"""Named columns of cells as a source holds them, before any is read as a number or a time."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from narxsearch.errors import InputError
from narxsearch.limits import MAX_CELLS, MAX_COLUMNS, MAX_ROWS, MAX_UNPACKED_BYTES
from narxsearch.reading.account import Account

# An Arrow array of trimmed text without nulls, a NumPy array of floats, or a DatetimeIndex. All have `take`.
Cells = Any
_DIRECTION_MARKS = dict.fromkeys(map(ord, "\u200e\u200f\u061c"))


@dataclass(frozen=True, eq=False)
class RawTable:
    columns: dict[str, Cells]
    lines: np.ndarray  # where each row stands in the source, for messages
    line_word: str = "row"
    separator: str | None = None  # of a text file; it hints at the decimal mark
    index: str | None = None  # the column without a name that labels the rows
    blank: np.ndarray | None = None  # rows that are empty throughout
    notes: list[str] = field(default_factory=list)  # what was done, for the one line that the user is told
    ids: tuple[str, ...] = ()  # the columns that name a series, where the format says so
    account: Account = field(default_factory=lambda: Account(0, "data"))

    def set_aside(self, kept: np.ndarray, kind: str, among: np.ndarray | slice = slice(None)) -> None:
        """Enter as `kind` the lines of the rows `among`, but not those of the rows `kept`: a line may hold many."""
        if len(kept) < len(lines := self.lines[among]):
            self.account.enter(lines[~np.isin(lines, self.lines[kept])], kind)

    def place(self, row: int | np.integer) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def take(self, rows: np.ndarray) -> "RawTable":
        columns = {name: cells.take(rows) for name, cells in self.columns.items()}
        blank = None if self.blank is None else self.blank[rows]
        return replace(self, columns=columns, lines=self.lines[rows], blank=blank)

    def without(self, *names: str | None) -> "RawTable":
        return replace(self, columns={name: cells for name, cells in self.columns.items() if name not in names})


def is_text(cells: Cells) -> bool:
    return isinstance(cells, pa.Array)


def as_text(cells: Cells) -> pa.Array:
    return cells if is_text(cells) else pa.array(cells, from_pandas=True).cast(pa.string()).fill_null("")


def mask(flags: pa.Array) -> np.ndarray:
    return np.array(flags.to_numpy(zero_copy_only=False), dtype=bool)


def matching(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the whole pattern, in either case."""
    return mask(pc.match_substring_regex(cells, f"(?i)^(?:{pattern})$"))


def distinct(cells: pa.Array) -> tuple[np.ndarray, list[str]]:
    """Each cell's position among the distinct texts, and those texts."""
    encoded = cells.dictionary_encode()
    return encoded.indices.to_numpy(), encoded.dictionary.to_pylist()


def unique_names(names: list[str]) -> list[str]:
    """Names on one line each; c1, c2 ... for none, and a number after a repeat."""
    result: dict[str, None] = {}
    tidy = [" ".join("".join(c for c in name if c.isprintable() or c.isspace()).split()) for name in names]
    plain = set(names)
    # A name keeps its direction marks where they alone tell it from another.
    tidy = [
        name if neat in plain and name.translate(_DIRECTION_MARKS) == neat else neat
        for name, neat in zip(names, tidy, strict=True)
    ]
    taken = set(tidy)
    for position, name in enumerate(tidy):
        base = candidate = name or f"c{position + 1}"
        copy = 1
        while candidate in result or (candidate != name and candidate in taken):
            copy += 1
            candidate = f"{base}_{copy}"
        result[candidate] = None
    return list(result)


def check_size(rows: int, columns: int) -> None:
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"it has {count:,} {what}, and the limit is {limit:,}")
    check_cells(rows * columns)


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"it has {count:,} cells, and the limit is {MAX_CELLS:,}")


def check_bytes(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(f"unpacked, it is larger than the limit of {MAX_UNPACKED_BYTES // 2**20} MiB")
