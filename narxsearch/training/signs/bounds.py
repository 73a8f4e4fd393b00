"""Monotone networks: a bound of 0 on each edge that carries a signed input to its target.

Every unit on such a path moves in one direction when the input rises. So an edge between units of the same direction
is never negative, and one between opposite directions never positive. With activations that never fall, that holds for
every row and through any feedback: it is a monotone system.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import Network
from narxsearch.series.signs import Signs

NEVER_FALLING = ("linear", "tanh", "sigmoid", "squareplus", "sign", "sqrt", "saturation", "deadzone", "exp", "log")
RESPONSE_ROWS = 50


class Bounds(NamedTuple):
    """The least and the greatest value of each trained weight."""

    low: np.ndarray
    high: np.ndarray


def weight_bounds(network: Network, signs: Signs) -> Bounds:
    """Return bounds within which the network keeps to the signs, once `orientable` has cut it.

    The units take their directions from the largest weights, so weights that keep to the signs lie within the bounds.
    """
    low, high = np.full((2, len(network.edges)), [[-np.inf], [np.inf]])
    for channel, wanted in signs.items():
        for index, sign in _edge_signs(network, channel, wanted).items():
            (low if sign > 0 else high)[index] = 0.0
    trained = [not edge.fixed for edge in network.edges]
    return Bounds(low[trained], high[trained])


def orientable(network: Network, signs: Signs) -> Network:
    """Return the network without the units on a signed path that no bound makes monotone, such as a product."""
    for channel, wanted in signs.items():
        found = _edge_signs(network, channel, wanted)
        edges = [(network.edges[index], sign) for index, sign in found.items()]
        if barred := {
            edge.unit
            for edge, sign in edges
            if network.units[edge.unit].activation not in NEVER_FALLING or (edge.fixed and edge.weight * sign < 0)
        }:
            if barred & set(network.outputs):
                raise ValueError("its output cannot keep to --sign")
            return orientable(without(network, {network.first_unit + unit for unit in barred}), signs)
    return network


def without(network: Network, channels: set[int]) -> Network:
    """Return the network with nothing reading these channels, or a product of one."""
    products = [edge for edge in network.edges if network.units[edge.unit].activation == "product"]
    while more := {network.first_unit + edge.unit for edge in products if edge.source in channels} - channels:
        channels = channels | more
    return network.with_edges(edge for edge in network.edges if edge.source not in channels).trimmed()


def reached(starts: Iterable[int], links: Iterable[tuple[int, int]]) -> set[int]:
    """Return the starts, and all that the links (from, to) lead to from them."""
    found, distinct = set(starts), set(links)
    while more := {end for start, end in distinct if start in found} - found:
        found |= more
    return found


def _edge_signs(network: Network, channel: int, wanted: tuple[int, ...]) -> dict[int, int]:
    """The sign of each edge on a path from the channel to a signed target, by the edge's index."""
    outputs, estimates = list(network.estimated), {target: output for output, target in network.estimated.items()}
    links = [(estimates.get(edge.source, edge.source), network.first_unit + edge.unit) for edge in network.edges]
    signed = [output for output, sign in zip(outputs, wanted, strict=True) if sign]
    on_path = reached([channel], links) & reached(signed, (link[::-1] for link in links))
    # Channels whose directions are tied together form trees. Each holds its parent, and its direction relative to that.
    parents: dict[int, tuple[int, int]] = {}

    def tie(one: int, other: int, sign: int) -> int:
        """Tie two channels by this sign, unless they are tied already. Return the sign between them."""
        between = 1
        while one in parents:
            one, between = parents[one][0], between * parents[one][1]
        while other in parents:
            other, between = parents[other][0], between * parents[other][1]
        if one == other:
            return between
        parents[other] = (one, between * sign)
        return sign

    def strength(index: int) -> tuple[bool, bool, bool, float]:
        """Inputs come last, so that all of them find the same directions among the units."""
        edge = network.edges[index]
        return edge.weight != 0, edge.fixed, edge.source != channel, abs(edge.weight)

    shown = wanted if all(wanted) else np.where(wanted, wanted, _responses(network, channel))
    for output, sign in zip(outputs, shown, strict=True):
        if sign:
            tie(channel, output, int(sign))
    order = sorted((index for index, link in enumerate(links) if on_path.issuperset(link)), key=strength, reverse=True)
    return {index: tie(*links[index], -1 if network.edges[index].weight < 0 else 1) for index in order}


def _responses(network: Network, channel: int) -> np.ndarray:
    """By target: the direction in which a step of the input moves it, or 0."""
    rows = 1 + RESPONSE_ROWS + network.depth
    inputs, targets, first = np.zeros((network.inputs, 2 * rows)), np.zeros((network.targets, 2 * rows)), [0, rows]
    inputs[channel - 1, rows + 1 :] = 1.0
    engine, windows = (
        KernelEngine(network, Signals.of(inputs, targets, targets)),
        Windows(first, first, first, first, [rows, 2 * rows]),
    )
    with np.errstate(all="ignore"):
        change = np.diff(engine.record(network.weights, windows, list(network.estimated)), axis=1).sum(axis=(1, 2))
    return np.asarray(np.sign(np.nan_to_num(change)) * (np.abs(change) > 1e-9))
