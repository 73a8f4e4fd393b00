"""Real-valued delays, learnt by their gradient beside the weights."""

import math
from dataclasses import replace

import numpy as np

from narxsearch.models.engines.windows import Windows
from narxsearch.models.graph import BIAS, Edge, Network
from narxsearch.training.curriculum import Optimiser, through_windows
from narxsearch.training.growth.constructive import retrained
from narxsearch.training.growth.relevance import absent_edges, by_relevance, delay_range
from narxsearch.training.objective import Objective
from narxsearch.training.training_set import TrainingSet

# In rows: a delay's first and longest step, and how near a whole number it is rounded to it, which saves a number.
FIRST_STEP, LONGEST_STEP, NEAR_WHOLE = 0.05, 0.5, 0.03
MOST_JUMPS, MOST_FAILED_JUMPS = 8, 3


def learn_delays(optimise: Optimiser, network: Network, training: TrainingSet) -> Network:
    """Train the network's delays along with its weights. A warm start keeps its delays."""
    if training.warm or not _movable(network, training):
        return through_windows(optimise, network, training)
    effort = training.settings.iterations
    first = replace(training.part(0.3), settings=replace(training.settings, iterations=math.ceil(effort / 3)))
    network = _jumped(optimise, through_windows(optimise, network, first), training.part(0.3))
    network = slid(optimise, network, training.part(0.6))
    return retrained(optimise, _rounded(network), training, math.ceil(effort / 2))


def delay_gradient(network: Network, training: TrainingSet, windows: Windows, moving: list[int]) -> np.ndarray:
    """Return the gradient of half the loss with respect to the delays of the `moving` edges.

    A real delay interpolates between two rows, so its gradient is the edge's weight times the difference between the
    weight gradients at those rows. At a whole delay it is the slope towards longer delays.
    """
    edges = [network.edges[index] for index in moving]
    sides = [Edge(edge.source, edge.unit, int(edge.delay) + shift) for shift in (0, 1) for edge in edges]
    probe = network.with_edges([*network.edges, *sides])
    near, far = training.engine(probe).gradient(probe.weights, windows)[1][-len(sides) :].reshape(2, -1)
    with np.errstate(all="ignore"):
        return np.array([edge.weight for edge in edges]) * (far - near)


def slid(optimise: Optimiser, network: Network, training: TrainingSet) -> Network:
    """Return the best network found by updating the delays and the weights in turn.

    The error has a kink at each whole delay, so a delay follows only the sign of its gradient, as in Rprop.
    """
    room = max(0, training.settings.max_weights - network.size)
    moving = sorted(_movable(network, training), key=lambda index: -abs(network.edges[index].weight))[:room]
    if not moving:
        return network
    delays = np.array([network.edges[index].delay for index in moving], dtype=float)
    allowed = [delay_range(network, training, *network.edges[index][:2]) for index in moving]
    shortest, longest = [each[0] for each in allowed], np.maximum([each[-1] for each in allowed], delays)
    windows = training.windows(_with_delays(network, moving, np.minimum(delays + 3, longest)))
    best, least = network, Objective(network, training, windows).value(network.weights)
    steps, signs = np.full(len(moving), FIRST_STEP), np.zeros(len(moving))
    for _ in range(math.ceil(training.settings.iterations / 2)):
        if training.out_of_time():
            break
        before, signs = signs, np.sign(np.nan_to_num(delay_gradient(network, training, windows, moving)))
        steps = np.minimum(steps * np.select([signs * before > 0, signs * before < 0], [1.3, 0.5], 1.0), LONGEST_STEP)
        delays = np.clip(delays - signs * steps, shortest, longest)
        network = _with_delays(network, moving, delays)
        objective = Objective(network, training, windows)
        network = network.with_weights(optimise(objective, network.weights, 1))
        if (value := objective.value(network.weights)) < least:
            best, least = network, value
    return best


def _jumped(optimise: Optimiser, network: Network, training: TrainingSet) -> Network:
    """Move weak edges to the most relevant delay of their source, where that lowers the error.

    This comes before the gradient steps, which see only one row to each side on a rough signal.
    """
    failed: set[tuple[int, int]] = set()
    for _ in range(MOST_JUMPS):
        movable = sorted(_movable(network, training), key=lambda index: -abs(network.edges[index].weight))
        weakest = {network.edges[index][:2]: index for index in movable}
        candidates = absent_edges(network, training, (pair for pair in weakest if pair not in failed))
        if training.out_of_time() or not candidates or len(failed) >= MOST_FAILED_JUMPS:
            break
        edge = by_relevance(network, training, candidates, [network.weights])[0]
        moved = _with_delays(network, [weakest[edge[:2]]], np.array([edge.delay]))
        windows = training.windows(network.with_edges([*network.edges, edge]))
        outcomes = []
        for each in (network, moved):
            objective = Objective(each, training, windows)
            weights = optimise(objective, each.weights, math.ceil(training.settings.iterations / 12))
            outcomes.append((objective.value(weights), each.with_weights(weights)))
        (stayed, network), (reached, moved) = outcomes
        if reached < stayed:
            network = moved
        else:
            failed.add(edge[:2])
    return network


def _movable(network: Network, training: TrainingSet) -> list[int]:
    """Return the indices of the edges whose delay can be learnt, without giving a stateless network a state."""
    return [
        index
        for index, edge in enumerate(network.edges)
        if not edge.fixed
        and edge.source != BIAS
        and (edge.source < network.first_unit or network.memory)
        and len(delay_range(network, training, edge.source, edge.unit)) > 1
    ]


def _with_delays(network: Network, moving: list[int], delays: np.ndarray) -> Network:
    edges = list(network.edges)
    for index, delay in zip(moving, delays.tolist(), strict=True):
        edges[index] = edges[index]._replace(delay=delay)
    return network.with_edges(edges)


def _rounded(network: Network) -> Network:
    """Round delays that are nearly whole, and merge edges that then coincide."""
    merged: dict[tuple[int, int, float, bool], float] = {}
    for source, unit, delay, weight, fixed in network.edges:
        key = (source, unit, round(delay) if abs(delay - round(delay)) < NEAR_WHOLE else delay, fixed)
        merged[key] = merged.get(key, 0.0) + weight
    return network.with_edges(Edge(*key[:3], weight, key[3]) for key, weight in merged.items())
