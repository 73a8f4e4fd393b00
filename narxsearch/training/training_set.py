"""What a trainer is given: the rows to learn from, the task, and the settings."""

import math
import time
from dataclasses import dataclass, field, replace

import numpy as np

from narxsearch.models.engines.devices import torch_device
from narxsearch.models.engines.engine import Engine
from narxsearch.models.engines.separable import kernel_engine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.filtering import with_filters
from narxsearch.models.graph import Network
from narxsearch.series.recordings import Span
from narxsearch.series.signs import Signs
from narxsearch.tasks.task import Task
from narxsearch.tasks.windows import OVERLAP
from narxsearch.training.settings import TrainingSettings


@dataclass(frozen=True)
class TrainingSet:
    """The rows that one fit may learn from, with its task, settings, random generator and deadline."""

    signals: Signals
    spans: tuple[Span, ...]
    task: Task
    settings: TrainingSettings
    rng: np.random.Generator
    deadline: float = math.inf  # by time.monotonic
    warm: bool = False  # the network comes with trained weights
    shortest_delays: tuple[int, ...] = ()  # by input and target channel, for trainers that add edges
    overlap: int = OVERLAP  # how many windows in closed loop see each row
    filtered: dict[str, np.ndarray] = field(default_factory=dict)  # the filters' values, once they are computed
    curve: list[float] = field(default_factory=list)  # the training error, each time that the objective fell
    signs: Signs = field(default_factory=dict)

    @property
    def rows(self) -> int:
        return sum(span.rows for span in self.spans)

    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def part(self, share: float) -> "TrainingSet":
        """The training set with only this share of the time that is left."""
        now = time.monotonic()
        return replace(self, deadline=now + share * (self.deadline - now))

    def engine(self, network: Network) -> Engine:
        signals = with_filters(network, self.signals, self.spans, self.filtered)
        if self.settings.engine == "kernel":
            return kernel_engine(network, signals)
        from narxsearch.models.engines.torch_engine import TorchEngine

        return TorchEngine(network, signals, torch_device(self.settings.device))

    def windows(self, network: Network, length: int | None = None, rows: int | None = None) -> Windows:
        """By default, of the settings' length and rows."""
        length, rows = length or self.settings.window, rows or self.settings.rows
        return self.task.windows(network, self.signals.actual, self.spans, length, rows, self.rng, self.overlap)
