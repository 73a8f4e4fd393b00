"""Standard backpropagation as the papers ran it: a step after each row, at a fixed rate, without momentum or decay."""

import numpy as np
from numba import njit

from narxsearch.models.graph import Network
from narxsearch.models.initialisers import initialised
from narxsearch.training.training_set import TrainingSet

LINEAR, TANH, SIGMOID = range(3)
CODES = {"linear": LINEAR, "tanh": TANH, "sigmoid": SIGMOID}


def backpropagation(epochs: int, network: Network, training: TrainingSet, shuffled: bool = False) -> Network:
    """Train on the rows in time order, or shuffled for each epoch, which suits only a network without a state."""
    network = initialised(network, training.settings.initialiser, training.rng)
    network = network.with_edges(sorted(network.edges, key=lambda edge: edge.unit))
    rows = np.tile(np.arange(network.depth, training.rows), (epochs, 1))
    rows = training.rng.permuted(rows, axis=1) if shuffled else rows
    return stepped(network, training.signals.history, rows.ravel(), training.settings.learning_rate)


def stepped(network: Network, history: np.ndarray, rows: np.ndarray, rate: float) -> Network:
    """Take a step for each of `rows`. What is fed back counts as an input, so no gradient goes through time.

    `history` is [channel, row], with one target. The edges are all trained, of whole delay, and in their units' order.
    """
    source, unit, delay = np.array([edge[:3] for edge in network.edges], dtype=np.int64).T
    values = np.zeros((history.shape[1], network.channels))
    values[:, : network.first_unit] = history.T
    # An edge's place in the flattened values, counted from the earliest row that the network reads.
    places = ((network.depth - delay) * network.channels + source).astype(np.uint32)
    bounds = np.searchsorted(unit, np.arange(len(network.units) + 1))
    inner = np.flatnonzero((delay == 0) & (source >= network.first_unit))[::-1]
    backward = np.c_[inner, unit[inner], source[inner] - network.first_unit]
    codes, weights = np.array([CODES[each.activation] for each in network.units]), network.weights
    _steps(weights, values, places, bounds, backward, codes, network.outputs[0], network.depth, rows, rate)
    return network.with_weights(weights)


@njit(fastmath={"reassoc", "contract"})
def _steps(weights, values, places, bounds, backward, codes, output, depth, rows, rate):
    first_unit, flat = values.shape[1] - len(codes), values.ravel()
    read, slopes, errors = np.empty(len(weights)), np.empty(len(codes)), np.empty(len(codes))
    for row in rows:
        past = flat[(row - depth) * values.shape[1] :]
        for unit in range(len(codes)):
            total = 0.0
            for edge in range(np.uint64(bounds[unit]), np.uint64(bounds[unit + 1])):
                value = past[places[edge]]
                read[edge] = value
                total += weights[edge] * value
            slopes[unit], errors[unit] = 1.0, 0.0
            if codes[unit] == TANH:
                total = 2 / (1 + np.exp(-2 * total)) - 1
                slopes[unit] = 1 - total * total
            elif codes[unit] == SIGMOID:
                total = 1 / (1 + np.exp(-total))
                slopes[unit] = total * (1 - total)
            values[row, first_unit + unit] = total
        errors[output] = values[row, first_unit + output] - values[row, first_unit - 1]
        for link in range(len(backward)):
            edge, unit, source = backward[link, 0], backward[link, 1], backward[link, 2]
            errors[source] += weights[edge] * slopes[unit] * errors[unit]
        for unit in range(len(codes)):
            step = rate * slopes[unit] * errors[unit]
            for edge in range(np.uint64(bounds[unit]), np.uint64(bounds[unit + 1])):
                weights[edge] -= step * read[edge]
