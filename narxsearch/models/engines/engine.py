"""What trainers ask of an engine, and the engine that answers with the compiled kernel."""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np

from narxsearch.models.engines import kernel
from narxsearch.models.engines.program import Program, lower
from narxsearch.models.engines.windows import LANES, Signals, Windows
from narxsearch.models.graph import Edge, Network, Unit

# Residuals handed to BLAS at a time. An odd number of vectors keeps the rows out of each other's cache sets.
CHUNK = 33 * LANES
_NO_CHANNELS, _NO_RECORD = np.empty(0, dtype=np.int64), np.empty((0, 0, 0, 0))


class Engine(Protocol):
    """Errors of one graph on one set of signals, as a function of its trained weights."""

    def loss(self, weights: np.ndarray, windows: Windows) -> float:
        """The sum of squared residuals."""

    def gradient(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray]:
        """The loss, and the gradient of half of it."""

    def normal_equations(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray, np.ndarray]:
        """The loss, Jᵀr and JᵀJ."""


class KernelEngine:
    """The engine that runs a network on the compiled kernel."""

    def __init__(self, network: Network, signals: Signals) -> None:
        self.network, self.program = network, lower(network)
        self._programs: dict[int, Program] = {}
        # The kernel takes every array to be in row order, and would be compiled again for a read-only one.
        self.signals = Signals(*(np.require(array, float, ["C", "W"]) for array in signals))
        self._parameters = len(network.trained)
        self._links = np.empty(len(self.program.link_offset))
        self._mask = (1 << ((self.program.depth + 1) * self.program.frame).bit_length()) - 1
        self._buffers: dict[str, np.ndarray] = {}

    def _buffer(self, name: str, *shape: int) -> np.ndarray:
        """Scratch memory that starts at 0, is kept between calls, and is aligned to a cache line."""
        if name not in self._buffers or self._buffers[name].shape != shape:
            size = int(np.prod(shape))
            raw = np.zeros(size + 8)
            skip = -raw.ctypes.data % 64 // 8
            self._buffers[name] = raw[skip : skip + size].reshape(shape)
        return self._buffers[name]

    def _forward(self, weights: np.ndarray, windows: Windows, channels: np.ndarray, recorded: np.ndarray) -> float:
        frames = self._buffer("frames", self._mask + 1, len(windows.lanes))
        common = (self.program, weights, self.signals, windows.blocks, windows.lanes, self._links)
        return kernel.forward(*common, frames, self._mask, channels, recorded)

    def loss(self, weights: np.ndarray, windows: Windows) -> float:
        return self._forward(weights, windows, _NO_CHANNELS, _NO_RECORD)

    def record(self, weights: np.ndarray, windows: Windows, channels: Sequence[int]) -> np.ndarray:
        """The channels' values as [channel, window, step]. Steps past a window's end mean nothing."""
        blocks, width = len(windows.blocks), len(windows.lanes)
        recorded = np.zeros((len(channels), windows.steps, blocks, width))
        self._forward(weights, windows, np.array(channels, dtype=np.int64), recorded)
        return recorded.reshape(len(channels), windows.steps, blocks * width)[:, :, : len(windows)].transpose(0, 2, 1)

    def gradient(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray]:
        width = len(windows.lanes)
        frames = self._buffer("window", (self.program.depth + windows.steps) * self.program.frame, width)
        deltas = self._buffer("deltas", self._mask + 1, width)
        sums, result = self._buffer("sums", len(self._links), max(1, width // 2)), np.zeros(self._parameters)
        common = (self.program, weights, self.signals, windows.blocks, windows.lanes, self._links)
        return kernel.gradient(*common, frames, deltas, self._mask, sums, result), result

    def _program_for(self, steps: int) -> Program:
        """The program without the states that windows of this length never read, such as a season back."""
        if self.program.feedback[:, 1].max(initial=0) < steps or len(self.program.states) == self.network.targets:
            return self.program
        if steps not in self._programs:
            self._programs[steps] = lower(self.network, steps)
        return self._programs[steps]

    def jacobian(self, weights: np.ndarray, windows: Windows, chunk: int = CHUNK) -> Iterator[np.ndarray]:
        """Yield Jᵀ in chunks of columns, the residuals as a last row. Each chunk overwrites the one before.

        `weights` is read anew for each chunk, so changing it in place between chunks is online learning.
        """
        program, width = self._program_for(windows.steps), len(windows.lanes)
        span = 1 + min(int(program.feedback[:, 1].max(initial=0)), windows.steps)
        states, reads = len(program.states), len(program.activation) + len(program.feedback)
        columns = self._buffer("columns", self._parameters + 1, max(chunk // width, len(program.outputs)) * width)
        scratch = (
            self._buffer("frames", self._mask + 1, width),
            self._mask,
            self._buffer("ring", span, states, -(-self._parameters // kernel.TILE) * kernel.TILE, width),
            self._buffer("local", reads, width),
            self._buffer("partials", states * reads, width),
            np.empty(states * reads, dtype=np.int64),
            np.empty((states, 3), dtype=np.int64),
            np.zeros(3, dtype=np.int64),
        )
        common = (program, weights, self.signals, windows.blocks, windows.lanes, self._links)
        while filled := kernel.jacobian(*common, *scratch, columns):
            yield columns[:, :filled]

    def normal_equations(self, weights: np.ndarray, windows: Windows) -> tuple[float, np.ndarray, np.ndarray]:
        products = np.zeros((self._parameters + 1, self._parameters + 1))
        with np.errstate(all="ignore"):
            for columns in self.jacobian(weights, windows):
                products += columns @ columns.T
        return float(products[-1, -1]), products[-1, :-1], products[:-1, :-1]


def compile_kernel() -> None:
    """Load every variant of the kernel from the cache, or compile it, so that no trial's time goes into that."""
    network = Network(0, (Unit("y", "linear"),), (0,), (Edge(1, 0, 1),))
    engine = KernelEngine(network, Signals.of(np.empty((0, 2)), np.ones((1, 2)), np.ones((1, 2))))
    for count in (1, LANES):
        windows = Windows(0, np.ones(count), 1, 1, 2)
        for call in (engine.loss, engine.gradient, engine.normal_equations):
            call(network.weights, windows)
