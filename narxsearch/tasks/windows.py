"""Cutting the rows of a training set into windows."""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.models.engines.windows import LANES, Windows
from narxsearch.models.graph import Network
from narxsearch.series.recordings import Span

# Closed-loop windows overlap so that each row is seen about this often, and short data until this many rows are.
OVERLAP, FEWEST_ROWS = 2, 1200
RECENT_ROWS = 8


class Pieces(NamedTuple):
    """By window: its span, its first scored row, the row from which its loop is closed, and its end."""

    span: np.ndarray
    origin: np.ndarray
    closed_from: np.ndarray
    end: np.ndarray


class Cutter:
    """The ways to cut some spans for one network. A task chooses among them."""

    def __init__(
        self, network: Network, spans: tuple[Span, ...], washout: int, from_rest: bool, rng: np.random.Generator
    ) -> None:
        self.network, self.washout, self.from_rest, self._rng = network, washout, from_rest, rng
        self.first, self.stop = np.array(spans).T
        rows = self.stop - self.first
        # Rows whose taps reach before their span would be learnt from padding.
        skipped = np.minimum(network.depth, rows // 3) * (not from_rest)
        settling = np.minimum(network.settling + 1, 3 * rows // 4) * (network.settling > 0)
        self.begin = self.first + np.maximum(skipped, settling)
        self.total = int((self.stop - self.begin).sum())

    def open_loop(self, whole: bool, settling: np.ndarray | int = 0) -> Pieces:
        """Return pieces that are measured throughout: the `whole` spans, or as many as fill whole vectors."""
        begin, stop = self.begin + settling, self.stop
        total = int((stop - begin).sum())
        count = LANES * math.ceil(total / (LANES * max(64, 4 * self.washout)))
        size = total if whole else math.ceil(total / max(count - len(begin) + 1, count // 2))
        span = np.repeat(np.arange(len(begin)), -((begin - stop) // size))
        origin = begin[span] + size * (np.arange(len(span)) - np.searchsorted(span, span))
        end = np.minimum(origin + size, stop[span])
        return Pieces(span, origin, end, end)

    def each_span(self, origin: np.ndarray, length: int) -> Pieces:
        """Return one run in closed loop from an origin in each span."""
        return Pieces(np.arange(len(origin)), origin, origin, np.minimum(origin + length, self.stop))

    def closed_loop(self, length: int, rows: int, overlap: int) -> Pieces:
        """Return runs from origins that are spread evenly, to cover all rows, but jittered, to fall on every phase."""
        wanted = min(max(overlap * self.total, FEWEST_ROWS) / length, rows / (length + self.washout / 2))
        count = max(1, round(wanted / LANES)) * LANES
        begin = self.begin + np.minimum(self.washout, (self.stop - self.begin) // 8)
        room = np.maximum(self.stop - begin - length // 2, (self.stop - begin + 1) // 2)
        ends = np.cumsum(room)
        if count >= ends[-1]:
            places = np.arange(ends[-1])
        else:
            places = ((np.arange(count) + self._rng.random(count)) * ends[-1] / count).astype(int)
        span = np.searchsorted(ends, places, side="right")
        origin = begin[span] + places - (ends - room)[span]
        return Pieces(span, origin, origin, np.minimum(origin + length, self.stop[span]))

    def windows(self, pieces: Pieces, actual: np.ndarray, rows: int) -> Windows:
        """Return the pieces with their washouts, sampled down to about `rows` rows."""
        span, origin, closed_from, end = pieces
        start = _before_gaps(actual, origin - self.washout, self.begin[span], min(self.network.depth, RECENT_ROWS))
        windows = Windows(self.first[span], start, closed_from, origin, end)
        kept = math.ceil(len(windows) * rows / windows.scored / LANES) * LANES
        if kept >= len(windows):
            return windows
        return windows.take(np.sort(self._rng.choice(len(windows), kept, replace=False)))


def _before_gaps(actual: np.ndarray, start: np.ndarray, least: np.ndarray, recent: int) -> np.ndarray:
    """Begin earlier where the last rows of history hold a gap, so that an estimate fills it and not a stale value."""
    start = np.maximum(start, least)
    for _ in range(3 * recent):
        rows = np.maximum(start[:, None] - np.arange(1, recent + 1), least[:, None])
        stale = np.isnan(actual[:, rows]).any(axis=(0, 2)) & (start > least)
        if not stale.any():
            break
        start = start - stale
    return start
