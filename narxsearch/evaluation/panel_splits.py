"""Holding out the latest rows of many series."""

import math
from typing import NamedTuple

import numpy as np

from narxsearch.reading.panel import counting

# The most of a series' rows that validation holds out; beyond one horizon, the most of the median series'.
MOST_HELD, USUALLY_HELD = 0.4, 0.2
# With few series, more rows of each are held out, to reach this many in all.
FEWEST_HELD_ROWS = 2000
# Forecasts start from this many origins in each series at least, where its held rows allow, and make about this many
# predictions in all.
FEWEST_ORIGINS, PREDICTIONS = 3, 60_000


class Split(NamedTuple):
    """By series: a pooled fit learns from its first `trained` rows, and those from `start` to `stop` are scored."""

    trained: np.ndarray
    start: np.ndarray
    stop: np.ndarray

    def take(self, series: np.ndarray, skipped: np.ndarray | int = 0) -> "Split":
        """Return the split of these series, without their first `skipped` rows."""
        return Split(*(np.maximum(part[series] - skipped, 0) for part in self))

    def origins(self, horizon: int, among: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each origin's series, and its row there. They are fewer if this is one `among` many series."""
        room = np.maximum(self.stop - horizon - self.start, 0)
        most = max(FEWEST_ORIGINS, PREDICTIONS // (among * horizon))
        counts = np.minimum(room + 1, most) * (self.start < self.stop)
        series = np.repeat(np.arange(len(counts)), counts)
        shares = counting(counts) / np.maximum(counts - 1, 1)[series]
        return series, self.start[series] + np.rint(shares * room[series]).astype(int)


def hold_out(lengths: np.ndarray, positions: np.ndarray | None, rows: np.ndarray | int, share: float) -> Split:
    """Hold out the last `rows` rows of each series, or `share` of them if that is less.

    `positions` are where the series begin on a common clock. All are then cut at one time, so that nothing is
    learnt from a row later than a scored one. That time leaves half of the series their full rows to score.
    """
    if positions is None:
        start = lengths - np.minimum(rows, (share * lengths).astype(int))
        return Split(start, start, lengths)
    present = lengths > 0
    held = int(min(np.median(np.broadcast_to(rows, lengths.shape)[present]), share * np.median(lengths[present])))
    cut = int(np.quantile((positions + lengths)[present], 0.5, method="higher")) - held
    trained = np.clip(cut - positions, 0, lengths)
    # A series that begins later is scored too, once it has some history.
    return Split(trained, np.maximum(np.maximum(trained, lengths - held), np.minimum(lengths, 2) * (held > 0)), lengths)


def validation_split(lengths: np.ndarray, positions: np.ndarray | None, horizon: int) -> Split:
    """Return the split that scores the trials: a horizon of each series, and more where the series are long or few."""
    usual = np.median(lengths[lengths > 0])
    wanted = max(math.ceil(1.5 * horizon), FEWEST_HELD_ROWS // len(lengths), 4)
    return hold_out(lengths, positions, max(horizon, min(wanted, int(USUALLY_HELD * usual))), MOST_HELD)


def split_for_test(lengths: np.ndarray, positions: np.ndarray | None, share: float) -> Split:
    """Return the split whose scored rows inform no choice."""
    return hold_out(lengths, positions, np.rint(share * lengths).astype(int), 0.9)
