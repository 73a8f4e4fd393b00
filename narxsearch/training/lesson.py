"""What a trainer is given: rows to learn from, the task, and a recipe."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from narxsearch.limits import MAX_WEIGHTS
from narxsearch.models.engine import Engine, KernelEngine
from narxsearch.models.graph import Network
from narxsearch.models.windows import Signals, Windows
from narxsearch.series.recordings import Span
from narxsearch.training.cutting import OVERLAP, cut_windows


@dataclass(frozen=True)
class Recipe:
    trainer: str = "lm"
    initialiser: str = "glorot"
    learning_rate: float = 0.01
    decay: float = 1.0  # the precision of a Gaussian prior on the weights
    prior: str = "fixed"  # or learnt by Levenberg-Marquardt, for "layers" or "taps"
    window: int = 1  # the steps in closed loop of the last stage
    iterations: int = 60  # of Levenberg-Marquardt; other trainers scale it to their own steps
    rows: int = 36_000  # the most rows in one iteration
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
    overlap: int = OVERLAP  # how many windows in closed loop see each row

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
        """By default, of the recipe's length and rows."""
        length, rows = length or self.recipe.window, rows or self.recipe.rows
        return cut_windows(
            network, self.signals.actual, self.spans, self.horizon, self.lead, length, rows, self.overlap, self.rng
        )
