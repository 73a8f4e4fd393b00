"""What a trainer is given: rows to learn from, the task, and a recipe."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.engine import Engine, KernelEngine
from narxsearch.models.graph import Network
from narxsearch.models.windows import LANES, Signals, Windows
from narxsearch.series.recordings import Span

# Closed-loop windows overlap so that each row is seen about this often, and short data until this many rows are.
OVERLAP, FEWEST_ROWS = 2, 1200
RECENT_ROWS = 8


@dataclass(frozen=True)
class Recipe:
    trainer: str = "lm"
    initialiser: str = "glorot"
    learning_rate: float = 0.01
    decay: float = 1.0  # the precision of a Gaussian prior on the weights
    window: int = 1  # the steps in closed loop of the last stage
    iterations: int = 60  # of Levenberg-Marquardt; other trainers scale it to their own steps
    rows: int = 12_000  # the most rows in one iteration
    strategy: str = "corrected"  # or "iterated" or "direct"
    boost: int = 0  # the most networks to boost; 0 for one plain network
    boost_loss: str = "quadratic"  # or "linear" or "exponential"
    boost_k: float = 20.0
    max_weights: int = MAX_WEIGHTS  # for trainers that add edges or networks
    max_lag: int = 20
    engine: str = "kernel"  # or "torch"
    device: str = "cpu"


@dataclass(frozen=True)
class Lesson:
    signals: Signals
    spans: tuple[Span, ...]
    horizon: int | None
    lead: int
    recipe: Recipe
    rng: np.random.Generator
    deadline: float = math.inf  # by time.monotonic
    warm: bool = False  # the network comes with trained weights
    shortest_delays: tuple[int, ...] = ()  # by input and target channel, for trainers that add edges

    @property
    def rows(self) -> int:
        return sum(span.rows for span in self.spans)

    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def part(self, share: float) -> "Lesson":
        """The lesson with only this share of the time that is left."""
        now = time.monotonic()
        return replace(self, deadline=now + share * (self.deadline - now))

    def engine(self, network: Network) -> Engine:
        if self.recipe.engine == "kernel":
            return KernelEngine(network, self.signals)
        from narxsearch.models.torch_engine import TorchEngine

        return TorchEngine(network, self.signals, self.recipe.device)

    def windows(self, network: Network, length: int | None = None, rows: int | None = None) -> Windows:
        """Windows of `length` steps in closed loop, with about `rows` rows at most; by default, the recipe's."""
        length, rows = length or self.recipe.window, rows or self.recipe.rows
        first, stop = np.array(self.spans).T
        from_rest = self.lead == 0
        # Rows whose taps reach before their span would be learnt from padding.
        begin = first if from_rest else first + np.minimum(network.depth, (stop - first) // 3)
        washout = 0
        if network.memory:
            washout = max(30, 4 * network.memory) if self.horizon else max(self.lead, network.memory)
        total = int((stop - begin).sum())
        if length == 1:
            # From one start alone, a forecaster may learn a state that never falls in step from any other.
            whole = from_rest or (not self.horizon and total <= LANES * washout)
            settling = np.minimum(washout, (stop - begin) // 32) if self.horizon and not from_rest else 0
            span, origin, end = _chunks(begin + settling, stop, washout, whole)
            blind = end
        elif from_rest:
            span, origin, blind, end = np.arange(len(first)), first, first, np.minimum(first + length, stop)
        elif not self.horizon and length >= (stop - first).max():
            span, end = np.arange(len(first)), stop
            origin = blind = np.maximum(begin, first + np.minimum(self.lead, (stop - first) // 3))
        else:
            wanted = min(max(OVERLAP * total, FEWEST_ROWS) / length, rows / (length + washout / 2))
            settled = begin + np.minimum(washout, (stop - begin) // 8)
            span, origin = _origins(settled, stop, length, max(1, round(wanted / LANES)) * LANES, self.rng)
            blind, end = origin, np.minimum(origin + length, stop[span])
        start = _before_gaps(self.signals.actual, origin - washout, begin[span], min(network.depth, RECENT_ROWS))
        windows = Windows(first[span], start, blind, origin, end)
        kept = math.ceil(len(windows) * rows / windows.scored / LANES) * LANES
        if kept >= len(windows):
            return windows
        return windows.take(np.sort(self.rng.choice(len(windows), kept, replace=False)))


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


def _chunks(begin: np.ndarray, stop: np.ndarray, washout: int, whole: bool) -> tuple[np.ndarray, ...]:
    """Cut the spans into pieces that fill whole vectors: each piece's span, first row and end."""
    total = int((stop - begin).sum())
    count = LANES * math.ceil(total / (LANES * max(64, 4 * washout)))
    size = total if whole else math.ceil(total / max(count - len(begin) + 1, count // 2))
    span = np.repeat(np.arange(len(begin)), -((begin - stop) // size))
    origin = begin[span] + size * (np.arange(len(span)) - np.searchsorted(span, span))
    return span, origin, np.minimum(origin + size, stop[span])


def _origins(
    begin: np.ndarray, stop: np.ndarray, length: int, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Origins spread over the spans: evenly, to cover all rows, but jittered, to fall on every phase of a season."""
    room = np.maximum(stop - begin - length // 2, (stop - begin + 1) // 2)
    ends = np.cumsum(room)
    if count >= ends[-1]:
        places = np.arange(ends[-1])
    else:
        places = ((np.arange(count) + rng.random(count)) * ends[-1] / count).astype(int)
    span = np.searchsorted(ends, places, side="right")
    return span, begin[span] + places - (ends - room)[span]
