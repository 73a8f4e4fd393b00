"""Boné and Cardot's constructive trainers, which add delayed connections one at a time."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from narxsearch.models.graph import Edge, Network
from narxsearch.models.wiring import readout_units
from narxsearch.training.curriculum import Optimiser, through_windows
from narxsearch.training.growth.relevance import absent_edges, by_relevance
from narxsearch.training.objective import Objective
from narxsearch.training.training_set import TrainingSet

MOST_ADDED = 10
# Growth ends after this many connections in a row that do not lower the stop set's error by this share.
PATIENCE, LEAST_GAIN = 3, 0.005
# The rows are cut in this many blocks, and every third is the stop set.
BLOCKS = 21

Choice = Callable[[Optimiser, Network, TrainingSet, list[Edge]], Edge]


def most_relevant(optimise: Optimiser, network: Network, training: TrainingSet, ranked: list[Edge]) -> Edge:
    """Choose the edge to add as CBPTT does: the most relevant one."""
    return ranked[0]


def best_explored(optimise: Optimiser, network: Network, training: TrainingSet, ranked: list[Edge]) -> Edge:
    """Choose the edge to add as EBPTT does: the one with the least error after a short training.

    Only the most relevant edges are tried, as many as half the training iterations.
    """
    tried = ranked[: max(2, training.settings.iterations // 2)]
    windows = training.windows(network.with_edges([*network.edges, *tried]))
    values = []
    for edge in tried:
        objective = Objective(network.with_edges([*network.edges, edge]), training, windows)
        values.append(objective.value(optimise(objective, np.r_[network.weights, 0.0], 1)))
        if training.out_of_time():
            break
    return tried[int(np.argmin(values))]


def grow(choose: Choice, optimise: Optimiser, network: Network, training: TrainingSet) -> Network:
    """Add the edges that `choose` picks while the stop set's error falls, then train on all rows.

    A warm start keeps its graph, and is only trained.
    """
    room = min(MOST_ADDED, training.settings.max_weights - network.size)
    if training.warm or room <= 0 or not network.trained:
        return through_windows(optimise, network, training)
    effort = training.settings.iterations
    learning, stopping = _with_stop_set(training.part(0.8))
    first = replace(learning.part(0.4), settings=replace(training.settings, iterations=math.ceil(effort / 2)))
    best = network = through_windows(optimise, network, first)
    for _ in range(room):
        if learning.out_of_time() or not (candidates := absent_edges(network, training, _pairs(network))):
            break
        objective, path = Objective(network, learning, learning.windows(network)), [network.weights]
        for _ in range(2):
            path.append(optimise(objective, path[-1], 1))
        network = network.with_weights(path[-1])
        edge = choose(optimise, network, learning, by_relevance(network, learning, candidates, path))
        network = network.with_edges(sorted([*network.edges, edge], key=lambda edge: edge.unit))
        network = retrained(optimise, network, learning, math.ceil(effort / 4))
        windows = stopping.windows(network)
        before, after = (stopping.engine(each).loss(each.weights, windows) for each in (best, network))
        if after < (1 - LEAST_GAIN) * before:
            best = network
        elif network.size - best.size >= PATIENCE:
            break
    return retrained(optimise, best, training, math.ceil(effort / 2))


def retrained(optimise: Optimiser, network: Network, training: TrainingSet, iterations: int) -> Network:
    """Return the network trained further from its present weights, without the curriculum of windows."""
    objective = Objective(network, training, training.windows(network))
    return network.with_weights(optimise(objective, network.weights, iterations))


def _pairs(network: Network) -> list[tuple[int, int]]:
    """Return the (source, unit) pairs that may gain an edge.

    Sources are the series that the network reads, and its hidden units if it has a state.
    """
    hidden = [network.first_unit + unit for unit in network.hidden] if network.memory else []
    return list(product([*network.lags(), *hidden], [*network.hidden, *readout_units(network)]))


def _with_stop_set(training: TrainingSet) -> tuple[TrainingSet, TrainingSet]:
    """Split into a learning set and a stop set, which run over the same rows and score different ones."""
    rows = np.concatenate([np.arange(*span) for span in training.spans])
    held = np.zeros_like(training.signals.scale)
    held[rows] = np.arange(len(rows)) * BLOCKS // len(rows) % 3 == 2
    learning, stopping = (training.signals._replace(scale=training.signals.scale * mask) for mask in (1 - held, held))
    return replace(training, signals=learning), replace(training, signals=stopping)
