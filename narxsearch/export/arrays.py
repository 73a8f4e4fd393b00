"""A step's links as arrays, to run it in NumPy with the slopes of its units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from narxsearch.export.step import ONE, Step
from narxsearch.models.graph import LOG_FLOOR, SQRT_FLAT

# Each activation's value y from the sum x, and its slope from both.
_ACTIVATE: dict[str, tuple[Callable[[np.ndarray], np.ndarray], Callable[[np.ndarray, np.ndarray], np.ndarray]]] = {
    "linear": (lambda x: x, lambda x, y: np.ones_like(x)),
    "tanh": (np.tanh, lambda x, y: 1 - y**2),
    "sigmoid": (lambda x: 0.5 + 0.5 * np.tanh(0.5 * x), lambda x, y: y * (1 - y)),
    "squareplus": (lambda x: 0.5 * (x + np.hypot(x, 1)), lambda x, y: y / np.hypot(x, 1)),
    "square": (np.square, lambda x, y: 2 * x),
    "abs": (np.abs, lambda x, y: np.sign(x)),
    "sign": (np.sign, lambda x, y: np.zeros_like(x)),
    "sqrt": (lambda x: np.sqrt(x.clip(0)), lambda x, y: 0.5 / np.where(x > SQRT_FLAT, y, np.inf)),
    "sin": (np.sin, lambda x, y: np.cos(x)),
    "saturation": (lambda x: x.clip(-1, 1), lambda x, y: 1.0 * (np.abs(x) <= 1)),
    "deadzone": (lambda x: x - x.clip(-1, 1), lambda x, y: 1.0 * (np.abs(x) > 1)),
    "exp": (np.exp, lambda x, y: y),
    "log": (lambda x: np.log(x.clip(LOG_FLOOR)), lambda x, y: 1 / np.where(x < LOG_FLOOR, np.inf, x)),
    "reciprocal": (lambda x: 1 / x, lambda x, y: -(y**2)),
}


class Links(NamedTuple):
    """Each link adds `weight` times signal `source`, `delay` rows back, to a sum.

    Unit k has the sums 2k and 2k + 1. Only a product uses the second.
    """

    into: np.ndarray
    source: np.ndarray
    delay: np.ndarray
    weight: np.ndarray


class Layer(NamedTuple):
    units: slice
    links: slice
    weights: csr_array  # [sum, link]


def activate(activation: str, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the units' values, and their derivatives by each of their two sums."""
    if activation == "product":
        return first * second, second, first
    function, slope = _ACTIVATE[activation]
    value = function(first)
    return value, slope(first, value), np.zeros_like(first)


class StepArrays:
    """Signals are numbered with the units first, in the order in which they are computed.

    With `free_run`, a link from a measured target reads the unit that estimates it.
    """

    def __init__(self, step: Step, free_run: bool) -> None:
        self.step, units = step, step.units
        self.units = len(units)
        signals = dict.fromkeys([*(unit.signal for unit in units), *step.depths])
        self.index = {signal: index for index, signal in enumerate(signals)}
        read = {output.signal: output.unit for output in step.outputs} if free_run else {}
        rows = [
            (2 * index + place * (unit.activation == "product"), self.index[read.get(signal, signal)], delay, weight)
            for index, unit in enumerate(units)
            for place, (weight, signal, delay) in enumerate(unit.links)
        ]
        table = np.array(rows, dtype=float).reshape(-1, 4).T
        self.links = Links(table[0].astype(int), table[1].astype(int), table[2].astype(int), table[3])
        self.depths = np.zeros(len(signals), dtype=int)
        np.maximum.at(self.depths, self.links.source, self.links.delay)
        self.layers: list[tuple[str, Layer]] = []
        first = 0
        for layer in step.layers:
            stop = first + len(layer)
            links = slice(*np.searchsorted(self.links.into, [2 * first, 2 * stop]))
            into = self.links.into[links] - 2 * first
            weights = csr_array((self.links.weight[links], (into, np.arange(len(into)))), (2 * len(layer), len(into)))
            self.layers.append((layer[0].activation, Layer(slice(first, stop), links, weights)))
            first = stop

    def activate(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all units' values [unit] and slopes [sum], given their sums."""
        values, slopes = np.empty(self.units), np.empty((self.units, 2))
        for activation, (units, _, _) in self.layers:
            values[units], slopes[units, 0], slopes[units, 1] = activate(activation, *sums.reshape(-1, 2)[units].T)
        return values, slopes.ravel()


class Trajectory:
    """The values of every signal over `rows` rows and the history before them, in several runs at once."""

    def __init__(self, arrays: StepArrays, rows: int, runs: int) -> None:
        self.arrays, self.rows = arrays, rows
        self._first_row = np.cumsum(arrays.depths + rows) - rows
        self._read = self._first_row[arrays.links.source] - arrays.links.delay
        self.values = np.zeros((self._first_row[-1] + rows, runs))
        self.values[self.line(ONE)] = 1
        self._slopes = np.zeros((rows, arrays.units, 2, runs))

    def line(self, signal: str) -> slice:
        """Where a signal is in `values`, from its oldest row to its last."""
        index = self.arrays.index[signal]
        return slice(self._first_row[index] - self.arrays.depths[index], self._first_row[index] + self.rows)

    def run(self) -> None:
        """Compute the units, once the caller has filled the other signals' lines."""
        for row, slopes in enumerate(self._slopes):
            for activation, (units, links, weights) in self.arrays.layers:
                sums = weights @ self.values[self._read[links] + row]
                value, slopes[units, 0], slopes[units, 1] = activate(activation, sums[::2], sums[1::2])
                self.values[self._first_row[units] + row] = value

    def gradient(self, factors: dict[str, float]) -> np.ndarray:
        """Return the derivatives by `values` of a weighted sum of units in the last row."""
        gradient = np.zeros_like(self.values)
        for signal, factor in factors.items():
            gradient[self.line(signal).stop - 1] = factor
        backward = []
        for _, (units, links, weights) in reversed(self.arrays.layers):
            read, link_of = np.unique(self._read[links], return_inverse=True)
            merging = csr_array((np.ones(len(link_of)), (link_of, np.arange(len(link_of)))), (len(read), len(link_of)))
            backward.append((units, read, merging @ weights.T))
        for row in reversed(range(self.rows)):
            for units, read, weights in backward:
                sums = gradient[self._first_row[units] + row][:, None] * self._slopes[row, units]
                gradient[read + row] += weights @ sums.reshape(-1, gradient.shape[1])
        return gradient
