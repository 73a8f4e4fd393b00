"""First weights: Glorot's, and those that Mishra and Patra compare."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from narxsearch.models.graph import BIAS, Network


class Fans(NamedTuple):
    """For each trained edge: its unit (a row of the weight matrix), its tap (a column), and what they are."""

    row: np.ndarray
    column: np.ndarray
    bias: np.ndarray
    hidden: np.ndarray


Initialiser = Callable[[Fans, np.random.Generator], np.ndarray]


def _uniform(low: float, high: float) -> Initialiser:
    return lambda fans, rng: rng.uniform(low, high, len(fans.row))


def _normalised(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    weights = rng.uniform(-1, 1, len(groups))
    return weights / np.sqrt(np.bincount(groups, weights**2))[groups]


def _glorot(fans: Fans, rng: np.random.Generator) -> np.ndarray:
    limit = np.sqrt(6 / (np.bincount(fans.row)[fans.row] + np.bincount(fans.column)[fans.column]))
    return rng.uniform(-limit, limit)


def _nguyen_widrow(fans: Fans, rng: np.random.Generator) -> np.ndarray:
    """Hidden rows of one length, and biases that spread their active regions over the inputs' range."""
    units = max(1, len(set(fans.row[fans.hidden].tolist())))
    length = 0.7 * units ** (1 / np.maximum(np.bincount(fans.row, ~fans.bias)[fans.row], 1))
    spread = np.where(fans.bias, rng.uniform(-1, 1, len(fans.row)), _normalised(2 * fans.row + fans.bias, rng))
    return np.where(fans.hidden, length * spread, rng.uniform(-0.5, 0.5, len(fans.row)))


INITIALISERS: dict[str, Initialiser] = {
    "glorot": _glorot,
    "small": _uniform(-0.36, 0.36),
    "uniform": _uniform(-1, 1),  # The paper's `2·rand − 1` and `rands`, which are one distribution.
    "positive": _uniform(0, 1),
    "unit-rows": lambda fans, rng: _normalised(fans.row, rng),
    "unit-columns": lambda fans, rng: _normalised(fans.column, rng),
    "nguyen-widrow": _nguyen_widrow,
}


def initialised(network: Network, initialiser: str, rng: np.random.Generator) -> Network:
    """Return the network with weights drawn by the named initialiser."""
    if not network.trained:
        return network
    columns: dict[tuple[int, float], int] = {}
    fans = Fans(
        row=np.array([edge.unit for edge in network.trained]),
        column=np.array([columns.setdefault((edge.source, edge.delay), len(columns)) for edge in network.trained]),
        bias=np.array([edge.source == BIAS for edge in network.trained]),
        hidden=np.array([network.units[edge.unit].activation != "linear" for edge in network.trained]),
    )
    return network.with_weights(INITIALISERS[initialiser](fans, rng))
