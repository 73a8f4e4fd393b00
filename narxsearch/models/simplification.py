"""The same function with fewer weights."""

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import BIAS, Edge, Network

# Decay shrinks a useless weight towards 0 without reaching it. Signals are standardised, so one below this is 0.
VANISHED = 1e-12


def simplified(network: Network) -> Network:
    """Return the network without dead weight: edges that lie in parallel or carry nothing, and linear units to fold.

    Only a unit that is read without delay is folded, since its history starts otherwise than that of its sources.
    """
    smaller = _merged(network)
    while folded := next(filter(None, (_folded(smaller, unit) for unit in smaller.hidden)), None):
        smaller = folded
    return smaller if smaller.size < network.size else network


def _merged(network: Network) -> Network:
    """With one trained edge for each source, unit and delay, none of weight 0, and no unit that nothing reads."""
    weights: dict[Edge, float] = {}
    for edge in network.trained:
        key = edge._replace(weight=0.0, delay=0 if edge.source == BIAS else edge.delay)
        weights[key] = weights.get(key, 0.0) + edge.weight
    trained = (edge._replace(weight=weight) for edge, weight in weights.items() if abs(weight) > VANISHED)
    edges = [*(edge for edge in network.edges if edge.fixed), *trained]
    return network.with_edges(sorted(edges, key=lambda edge: edge.unit)).trimmed()


def _folded(network: Network, unit: int) -> Network | None:
    """The network in which a unit's readers read its sources, or its twin; None unless that is the same and smaller."""
    channel, activation = network.first_unit + unit, network.units[unit].activation
    readers = [edge for edge in network.edges if edge.source == channel]
    if any(edge.delay or edge.fixed for edge in readers):
        return None
    into = _into(network, unit)
    twins = (other for other in range(unit) if network.units[other].activation == activation)
    if (twin := next((other for other in twins if _into(network, other) == into), None)) is not None:
        into = [(network.first_unit + twin, 0, 1.0)]
    elif all(source == BIAS for source, _, _ in into):
        into = [(BIAS, 0, _constant(network, unit))]
    elif activation != "linear":
        return None
    paths = [Edge(source, e.unit, delay, e.weight * weight) for e in readers for source, delay, weight in into]
    folded = _merged(network.with_edges([*(edge for edge in network.edges if edge.source != channel), *paths]))
    return folded if folded.size <= network.size else None


def _into(network: Network, unit: int) -> list[tuple[int, float, float]]:
    return sorted((edge.source, edge.delay, edge.weight) for edge in network.edges if edge.unit == unit)


def _constant(network: Network, unit: int) -> float:
    """The value of a unit that reads the bias alone."""
    edges = tuple(edge._replace(unit=0) for edge in network.edges if edge.unit == unit)
    alone = Network(0, (network.units[unit],), (0,), edges)
    engine = KernelEngine(alone, Signals.of(np.empty((0, 1)), np.zeros((1, 1)), np.zeros((1, 1))))
    return float(engine.record(alone.weights, Windows(0, 0, 0, 0, 1), [alone.first_unit]).item())
