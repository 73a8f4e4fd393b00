"""A table as understood: columns of values on a regular grid of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from narxsearch.errors import InputError
from narxsearch.limits import MAX_LEVELS
from narxsearch.reading.names import folded, listed, matches, resolve_name, shown, split_names
from narxsearch.reading.times.clock import Clock
from narxsearch.reading.times.timeline import Timeline
from narxsearch.reading.vocabulary import NO, YES

NO_EVENT = "(blank)"  # the level of an event column's ordinary rows
# A text column with a larger share of blanks is an event column; with fewer, its blanks are gaps.
_EVENT_BLANKS = 0.2


@dataclass(frozen=True, eq=False)
class Column:
    """Floats with NaN for gaps: the numbers themselves, or for text its positions in `words`."""

    values: np.ndarray
    words: tuple[str, ...] = ()
    problem: str | None = None  # why the column cannot be used as numbers
    is_text: bool = False  # as against numbers spoilt by a few words
    yes_no: tuple[str, ...] = ()  # the words that 0 and 1 stand for
    corrupt: str | None = None  # names the cells that are not numbers
    corrupt_rows: np.ndarray | None = None  # where they are in the raw table

    def cells(self) -> np.ndarray:
        if not self.words:
            return self.values
        positions = np.nan_to_num(self.values, nan=len(self.words)).astype(np.intp)
        return np.array([*self.words, None], dtype=object)[positions]


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    rows: int
    columns: dict[str, Column]
    timeline: Timeline | None = None
    zeroed: np.ndarray | None = None  # the rows that the file lacks and `--absent zero` filled
    legacy: bool = False  # see ReadOptions.legacy
    lines: dict[str, int] = field(default_factory=dict)  # how many of the source's lines are data, header and so on

    @property
    def names(self) -> list[str]:
        return list(self.columns)

    @property
    def numeric_names(self) -> list[str]:
        """The columns of numbers or yes/no that hold a value, even where stray text will make `numbers` refuse them."""
        return [name for name, c in self.columns.items() if not c.is_text and not np.isnan(c.values).all()]

    @property
    def time_name(self) -> str | None:
        return self.timeline.name if self.timeline else None

    @property
    def clock(self) -> Clock | None:
        return self.timeline.clock if self.timeline else None

    def has(self, name: str) -> bool:
        return len(matches(name, self.names)) == 1

    def resolve(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        if self.time_name is not None and not matches(name, self.names) and folded(name) == folded(self.time_name):
            raise InputError(f"{self.name}: {shown(name)} is the clock; to use it as values, give --time none")
        return resolve_name(name, self.names, self.name)

    def split_names(self, text: str) -> list[str]:
        """The names in a comma list, in the table's spelling where it has them."""
        return [self.resolve(name) if self.has(name) else name for name in split_names(text, self.names)]

    def numbers(self, name: str) -> np.ndarray:
        column = self.columns[self.resolve(name)]
        if column.problem:
            raise self._refusal(column)
        return column.values.copy()

    def input_numbers(self, name: str) -> np.ndarray:
        """As `numbers`, but `--absent zero` fills only a 0/1 flag: a day without a sale still had a price."""
        values = self.numbers(name)
        if self.zeroed is not None and not (np.isin(values, (0, 1)) | np.isnan(values)).all():
            values[self.zeroed] = np.nan
        return values

    def _refusal(self, column: Column) -> InputError:
        """The column's problem. Where that is corrupt cells, those of the other columns are named with them."""
        others = [other.corrupt for other in self.columns.values() if other.corrupt and other is not column]
        also = f". Also, {'; '.join(others[:8])}" if column.corrupt and others else ""
        return InputError(f"{self.name}: {column.problem}{also}")

    def levels(self, name: str) -> tuple[str, ...]:
        """The sorted values of a text column that has few enough to become indicators.

        Those of an event column, which is blank on ordinary rows, start with NO_EVENT. It may be a flag such as 1 or x.
        """
        column = self.columns[self.resolve(name)]
        words = tuple(sorted(column.words)) if column.is_text and len(column.words) <= MAX_LEVELS else ()
        blank = np.isnan(column.values)
        if self.legacy or not blank.any() or blank.all() or (column.problem and not words):
            return words
        written = ~self.empty_rows()
        if self.zeroed is not None:
            written[self.zeroed] = False
        share = blank[written].mean()
        if not words:
            known = column.values[~blank]
            is_flag = np.isin(known, (0, 1)).all() and known.any() and share > (0 if known.all() else 0.5)
            return (NO_EVENT, *(column.yes_no[1:] or ("1",))) if is_flag else ()
        is_event = share > (0 if len(words) == 1 else _EVENT_BLANKS)
        return (NO_EVENT, *(word for word in words if word != NO_EVENT)) if is_event else words

    def empty_rows(self) -> np.ndarray:
        """Whether each row has a gap in every column."""
        empty = np.ones(self.rows, dtype=bool)
        for column in self.columns.values():
            empty &= np.isnan(column.values)
        return empty

    def codes(self, name: str, levels: Sequence[str]) -> np.ndarray:
        """Each row's position in `levels`, NaN for a gap. If NO_EVENT is among the levels, a gap is that."""
        column = self.columns[self.resolve(name)]
        if column.problem and not column.is_text:
            raise self._refusal(column)
        which, found = pd.factorize(column.values)
        # A short file may hold only the "no" of no, some and all.
        cells = Column(found, column.words or column.yes_no).cells()
        positions = {folded(level): position for position, level in enumerate(levels)}
        if (no_event := positions.get(NO_EVENT)) is not None:
            marks = YES | {"x"}
            if len(levels) == 2 and not marks.isdisjoint(positions):
                positions = dict.fromkeys(marks, 1 - no_event) | positions
            positions = dict.fromkeys(NO | {"none"}, no_event) | positions
        keys = [folded(cell if isinstance(cell, str) else f"{cell:.15g}") for cell in cells]
        for cell, key in zip(cells, keys, strict=True):
            if key not in positions:
                raise InputError(
                    f"{self.name}: column {shown(name)} holds {shown(cell)}, which is none of {listed(levels)}"
                )
        return np.array([*(positions[key] for key in keys), np.nan if no_event is None else no_event], float)[which]

    def on_wall_clock(self, offsets: np.ndarray) -> "tuple[Table, np.ndarray, np.ndarray] | None":
        """The table with equally many rows each local day, each row's place in it, and its series' new `offsets`.

        There a day back is the same local time, as people's habits need. The hour that comes twice keeps its first
        values, the lost hour is a gap, and one empty row ends each series. None if no clock changes.
        """
        line = self.timeline
        if self.legacy or line is None or line.offsets is None or not line.keeps_utc:
            return None
        if (line.offsets == line.offsets[0]).all():
            return None
        steps, lengths = line.clock.steps(line.times.min(), line.times), np.diff(offsets)
        first, last = (end.reduceat(steps, offsets[:-1]) for end in (np.minimum, np.maximum))
        moved = np.r_[0, np.cumsum(last - first + 2)]
        places, size = steps + np.repeat(moved[:-1] - first, lengths), int(moved[-1])
        if (np.delete(np.diff(places), offsets[1:-1] - 1) == 1).all():
            return None
        source = np.full(size, -1)
        taken, earliest = np.unique(places, return_index=True)
        source[taken] = earliest
        columns = {name: replace(c, values=np.append(c.values, np.nan)[source]) for name, c in self.columns.items()}
        times = line.clock.advance(line.times.min(), np.arange(size) + np.repeat(first - moved[:-1], np.diff(moved)))
        filled = None if self.zeroed is None else places[self.zeroed]
        return Table(self.name, size, columns, Timeline(line.name, line.clock, times), filled), places, moved

    def seconds(self) -> np.ndarray | None:
        """Each row's wall-clock time in seconds since 1970; None unless the clock is dates."""
        if self.timeline is None or self.timeline.clock.unit == "number":
            return None
        return self.timeline.times.astype(np.int64) / 1e6

    def labels(self, rows: np.ndarray) -> np.ndarray:
        """What to print for these rows: ISO times, the clock's own numbers, or the row numbers."""
        rows = np.asarray(rows, dtype=np.int64)
        return self.timeline.labels(rows) if self.timeline else rows

    def stamps(self, rows: np.ndarray) -> pd.Index:
        rows = np.asarray(rows, dtype=np.int64)
        return self.timeline.stamps(rows) if self.timeline else pd.Index(rows)

    def frame(self) -> pd.DataFrame:
        """The table as understood, led by a column `time` where there is a clock."""
        frame = pd.DataFrame({name: column.cells() for name, column in self.columns.items()})
        if self.timeline:
            heading = "time"
            while heading in self.columns:
                heading += "_"
            frame.insert(0, heading, self.stamps(np.arange(self.rows)))
        return frame
