"""Many series of one target, end to end in flat arrays."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from narxsearch.reading.panel import counting
from narxsearch.reading.panel_aligning import offsets_of
from narxsearch.series.recordings import Recordings, Span


@dataclass(frozen=True, eq=False)
class ManySeries:
    """Series `k` is the rows from `offsets[k]` up to `offsets[k + 1]`. It may have none."""

    inputs: np.ndarray  # [column, row]
    target: np.ndarray
    seconds: np.ndarray | None
    offsets: np.ndarray

    @staticmethod
    def of(data: Recordings) -> "ManySeries":
        """Return the recordings, a series each."""
        return ManySeries(data.inputs, data.targets[0], data.seconds, offsets_of(np.diff(data.spans).ravel()))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def recordings(self) -> Recordings:
        return Recordings(self.inputs, self.target[None], self.seconds, self.spans(self.lengths))

    def spans(self, lengths: np.ndarray) -> tuple[Span, ...]:
        """Return the first `lengths` rows of each series."""
        return tuple(map(Span, self.offsets[:-1].tolist(), (self.offsets[:-1] + lengths).tolist()))

    def series_of_rows(self) -> np.ndarray:
        return np.repeat(np.arange(len(self)), self.lengths)

    def steps_of_rows(self) -> np.ndarray:
        """Return each row's number within its series."""
        return counting(self.lengths)

    def measured_extents(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, within each series, its first measured row and the row after its last; 0 and 0 if it has none."""
        rows = np.flatnonzero(~np.isnan(self.target))
        low, high = np.searchsorted(rows, self.offsets[:-1]), np.searchsorted(rows, self.offsets[1:])
        rows = np.append(rows, 0)
        return (rows[low] - self.offsets[:-1]) * (high > low), (rows[high - 1] + 1 - self.offsets[:-1]) * (high > low)

    def rows_of(self, series: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the rows of these series, each from its step in `starts` up to that in `stops`."""
        return np.repeat(self.offsets[series] + starts, stops - starts) + counting(stops - starts)

    def take(self, series: np.ndarray, starts: np.ndarray | int = 0, stops: np.ndarray | None = None) -> "ManySeries":
        """Return these series, or a stretch of each."""
        stops = self.lengths[series] if stops is None else stops
        starts = np.clip(starts, 0, stops)
        rows = self.rows_of(series, starts, stops)
        seconds = None if self.seconds is None else self.seconds[rows]
        return ManySeries(self.inputs[:, rows], self.target[rows], seconds, offsets_of(stops - starts))


def batches(lengths: np.ndarray, cells: int) -> Iterator[np.ndarray]:
    """Yield the series in groups of like length, each at most `cells` rows once padded to its longest, or one alone."""
    order, done = np.argsort(-lengths, kind="stable"), 0
    while done < len(order):
        count = max(1, cells // max(1, int(lengths[order[done]])))
        yield np.sort(order[done : done + count])
        done += count
