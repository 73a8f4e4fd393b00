"""Tables as aligned arrays: which columns play which role, and where each recording begins and ends."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from narxsearch.reading.panel import counting
from narxsearch.reading.panel_aligning import offsets_of


class Span(NamedTuple):
    """The rows from `start` up to, but not including, `stop`."""

    start: int
    stop: int

    @property
    def rows(self) -> int:
        return self.stop - self.start


class Input(NamedTuple):
    """A `past` input is not known for the rows being predicted. A text input's value is its index in `levels`."""

    name: str
    past: bool = False
    levels: tuple[str, ...] = ()


class Roles(NamedTuple):
    """Which columns are predicted, and which drive them."""

    targets: tuple[str, ...]
    inputs: tuple[Input, ...] = ()

    @property
    def names(self) -> list[str]:
        return [*self.targets, *(column.name for column in self.inputs)]


@dataclass(frozen=True)
class Recordings:
    """Raw values, a row a column, with the recordings or series end to end and NaN in the gaps."""

    inputs: np.ndarray
    targets: np.ndarray
    seconds: np.ndarray | None
    spans: tuple[Span, ...]

    @property
    def rows(self) -> int:
        return self.targets.shape[1]

    @cached_property
    def offsets(self) -> np.ndarray:
        """The first row of each recording, and the row after the last."""
        return np.array([*(span.start for span in self.spans), self.rows])

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def series_of_rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.spans)), self.lengths)

    def heads(self, lengths: np.ndarray) -> tuple[Span, ...]:
        """Return the first `lengths` rows of each recording, where that is more than one."""
        starts = self.offsets[:-1][lengths > 1]
        return tuple(map(Span, starts.tolist(), (starts + lengths[lengths > 1]).tolist()))

    def measured_extents(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, within each recording, its first measured row and the row after its last; 0 and 0 if it has none."""
        rows = np.flatnonzero(~np.isnan(self.targets).all(axis=0))
        low, high = np.searchsorted(rows, self.offsets[:-1]), np.searchsorted(rows, self.offsets[1:])
        rows = np.append(rows, 0)
        return (rows[low] - self.offsets[:-1]) * (high > low), (rows[high - 1] + 1 - self.offsets[:-1]) * (high > low)

    def rows_of(self, series: np.ndarray, starts: np.ndarray | int = 0, stops: np.ndarray | None = None) -> np.ndarray:
        """Return the rows of these recordings, each from its own row in `starts` up to that in `stops`."""
        stops = self.lengths[series] if stops is None else stops
        starts = np.clip(starts, 0, stops)
        return np.asarray(np.repeat(self.offsets[series] + starts, stops - starts) + counting(stops - starts))

    def take(self, series: np.ndarray, starts: np.ndarray | int = 0, stops: np.ndarray | None = None) -> "Recordings":
        """Return a copy of these recordings, or of a stretch of each."""
        stops = self.lengths[series] if stops is None else stops
        rows, spans = self.rows_of(series, starts, stops), spans_of(offsets_of(stops - np.clip(starts, 0, stops)))
        seconds = None if self.seconds is None else self.seconds[rows]
        return Recordings(self.inputs.take(rows, axis=1), self.targets.take(rows, axis=1), seconds, spans)

    def head(self, rows: int) -> "Recordings":
        series = np.flatnonzero(self.offsets[:-1] < rows)
        return self.take(series, 0, np.minimum(self.lengths, rows - self.offsets[:-1])[series])

    def digest(self) -> str:
        digest = hashlib.sha256()
        seconds = np.empty(0) if self.seconds is None else self.seconds
        for array in (self.inputs, self.targets, np.array(self.spans), seconds):
            digest.update(np.nan_to_num(np.asarray(array, dtype=float), nan=np.inf).tobytes())
        return digest.hexdigest()


def spans_of(offsets: np.ndarray) -> tuple[Span, ...]:
    return tuple(map(Span, offsets[:-1].tolist(), offsets[1:].tolist()))


def batches(lengths: np.ndarray, cells: int) -> Iterator[np.ndarray]:
    """Yield the series in groups of like length, each at most `cells` rows once padded to its longest, or one alone."""
    order, done = np.argsort(-lengths, kind="stable"), 0
    while done < len(order):
        count = max(1, cells // max(1, int(lengths[order[done]])))
        yield np.sort(order[done : done + count])
        done += count


def filled_from_past(values: np.ndarray, spans: Sequence[Span]) -> np.ndarray:
    """Each gap takes the last value before it in its recording. A gap with none before it stays."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    missing[:, [span.start for span in spans if span.rows]] = False
    latest = np.maximum.accumulate(np.where(missing, 0, np.arange(values.shape[1])), axis=1)
    return np.take_along_axis(values, latest, axis=1)
