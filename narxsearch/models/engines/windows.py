"""What an engine runs on: the signals, and windows of rows within them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

FIRST, START, CLOSED_FROM, SCORE_FROM, STOP = range(5)
LANES = 16
# A vector step costs about three scalar ones, so fewer windows than this run one at a time.
FEWEST_FOR_LANES = 3


class Signals(NamedTuple):
    """Scaled series, a row a channel, with all recordings end to end."""

    history: np.ndarray  # the bias, the inputs, the targets with gaps filled; then the units, if their past is known
    actual: np.ndarray  # the targets, NaN where not known
    scale: np.ndarray  # multiplies each row's error
    # One number. Unless it is 0, an error e counts as e² / √(e² + knee²): as its absolute value, if it is far larger.
    knee: np.ndarray = np.zeros(1)

    @staticmethod
    def of(inputs: np.ndarray, actual: np.ndarray, filled: np.ndarray) -> "Signals":
        ones = np.ones(actual.shape[1])
        return Signals(np.vstack([ones, inputs, filled]), np.ascontiguousarray(actual, dtype=float), ones)


class Windows:
    """Runs of rows that are independent of each other.

    A window computes rows `start` to `stop`. It reads measured targets before `closed_from`, and its errors count
    from `score_from`. No delay reaches before `first`: there, inputs hold the first row's value, and so do the
    targets once that row has been measured. Other history that the signals lack is 0.
    """

    def __init__(
        self, first: ArrayLike, start: ArrayLike, closed_from: ArrayLike, score_from: ArrayLike, stop: ArrayLike
    ) -> None:
        self.rows = np.array(np.broadcast_arrays(first, start, closed_from, score_from, stop), dtype=np.int64)
        self.rows = self.rows.reshape(5, -1)
        self.steps = int((self.rows[STOP] - self.rows[START]).max(initial=0))

    def __len__(self) -> int:
        return self.rows.shape[1]

    def take(self, chosen: np.ndarray | slice) -> "Windows":
        return Windows(*self.rows[:, chosen])

    @cached_property
    def scored(self) -> int:
        """The rows whose errors count, once for each window that scores them."""
        return int((self.rows[STOP] - self.rows[SCORE_FROM]).sum())

    @cached_property
    def lanes(self) -> tuple[int, ...]:
        return (0,) * (LANES if len(self) >= FEWEST_FOR_LANES else 1)

    @cached_property
    def blocks(self) -> np.ndarray:
        """[block, field, lane] for the kernel. The last block is filled up with windows of no rows."""
        width = len(self.lanes)
        padded = np.zeros((5, -(-len(self) // width) * width))
        padded[:, : len(self)] = self.rows
        return np.ascontiguousarray(padded.reshape(5, -1, width).transpose(1, 0, 2))
