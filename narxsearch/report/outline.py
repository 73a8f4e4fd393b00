"""A network reduced to what a picture can show: a few boxes, and the delays between them."""

from collections import Counter
from typing import NamedTuple

from narxsearch.models.ensemble import Member
from narxsearch.models.graph import BIAS, Network
from narxsearch.models.model import FittedModel
from narxsearch.models.wiring import readout_units

# Past these, units and columns share a box, and layers share a place.
MOST_UNITS, MOST_SOURCES, MOST_LAYERS = 8, 12, 5
CALENDAR, HOLIDAYS = "calendar terms", "public holidays"


class Node(NamedTuple):
    kind: str  # source, unit, output; or lane, where an arrow passes a layer
    key: int
    title: str = ""
    note: str = ""
    layer: int = 0


Arrows = dict[tuple[Node, Node], set[float]]


def leading_member(model: FittedModel) -> Member:
    """Return the member with the largest ensemble weight; of a direct model, among those for the first step."""
    return min(model.ensemble.members, key=lambda member: (member.step, -member.ensemble_weight))


def channel_names(model: FittedModel) -> dict[int, str]:
    """The column behind each input and target channel."""
    inputs = [
        model.roles.inputs[f.column].name if f.column >= 0 else HOLIDAYS if f.is_input else CALENDAR
        for f in model.features
    ]
    return dict(enumerate([*inputs, *model.roles.targets], 1))


def boxes_and_arrows(model: FittedModel, network: Network) -> tuple[list[Node], Arrows]:
    """Edges between the same two boxes make one arrow. Units that only filter the data are shown as columns."""
    names, first_unit = channel_names(model), network.first_unit
    aheads = {channel: feature.ahead for channel, feature in enumerate(model.features, 1)}
    taps = {channel: (name, 0.0 - aheads.get(channel, 0)) for channel, name in names.items()}
    terms = {first_unit + unit for unit in network.terms}
    taps |= {
        unit: tap
        for unit, tap in (_differences(network, names) | _filters(network, names)).items()
        if unit not in terms
    }
    for source, unit, delay, _, _ in network.edges:  # A raw signal is its column, and other terms get a box.
        if unit in network.terms and source not in (BIAS, *terms):
            name, lag = taps[network.estimated.get(source, source)]
            taps[first_unit + unit] = name, lag + delay
    readouts = readout_units(network)
    hidden = [
        unit
        for unit in range(len(network.units))
        if unit not in (*network.outputs, *readouts) and first_unit + unit not in taps
    ]
    nodes = _hidden_nodes(network, hidden)
    last = 1 + max((node.layer for node in nodes.values()), default=0)
    outputs: list[Node] = []
    for name, output, readout in zip(model.roles.targets, network.outputs, readouts, strict=True):
        fed = any(edge.source != BIAS for edge in network.edges if edge.unit == output)
        note = "estimate, by its change" if readout != output else "estimate" if fed else "a constant"
        outputs.append(Node("output", len(outputs), name, note, last))
        nodes[first_unit + output] = nodes[first_unit + readout] = outputs[-1]
    summing = {output for output, readout in zip(network.outputs, readouts, strict=True) if output != readout}
    edges = [
        edge
        for edge in network.edges
        if edge.source != BIAS and first_unit + edge.unit in nodes and not (edge.fixed and edge.unit in summing)
    ]
    used = list(dict.fromkeys(taps[source][0] for source in sorted({e.source for e in edges}) if source in taps))
    sources = {name: Node("source", place, name) for place, name in enumerate(used)}
    if len(used) > MOST_SOURCES:
        rest = used[: 1 - MOST_SOURCES]
        sources |= dict.fromkeys(rest, Node("source", 0, f"{len(rest)} more columns"))
    arrows: Arrows = {}
    for source, unit, delay, _, _ in edges:
        start, lag = (sources[taps[source][0]], taps[source][1]) if source in taps else (nodes[source], 0)
        arrows.setdefault((start, nodes[first_unit + unit]), set()).add(round(lag + delay, 1))
    return outputs, arrows


def _differences(network: Network, names: dict[int, str]) -> dict[int, tuple[str, float]]:
    """The name and lag of each unit that holds a target's past change or past error."""
    trained = {edge.unit for edge in network.trained} | set(network.outputs)
    fixed = [edge for edge in network.edges if edge.unit not in trained]
    errors = {edge.unit for edge in fixed if edge.source >= network.first_unit}
    return {
        network.first_unit + unit: (f"{'error' if unit in errors else 'change'} of {names[source]}", delay)
        for source, unit, delay, _, _ in sorted(fixed, reverse=True)
        if network.first_target <= source < network.first_unit and network.units[unit].activation == "linear"
    }


def _filters(network: Network, names: dict[int, str]) -> dict[int, tuple[str, float]]:
    """The name of each fixed filter that is more than a difference, such as a smoothed level or a seasonal profile."""
    edges = [edge for edge in network.edges if edge.unit in network.filters and edge.source != BIAS]
    read = {channel: {name} for channel, name in names.items()}
    read |= {network.first_unit + unit: set() for unit in network.filters}
    while grown := [edge for edge in edges if read[edge.source] - read[network.first_unit + edge.unit]]:
        for edge in grown:
            read[network.first_unit + edge.unit] |= read[edge.source]
    return {
        network.first_unit + unit: (f"filtered {', '.join(sorted(read[network.first_unit + unit])) or 'constant'}", 0.0)
        for source, unit, *_ in edges
        if not network.first_target <= source < network.first_unit or network.units[unit].activation != "linear"
    }


def _hidden_nodes(network: Network, hidden: list[int]) -> dict[int, Node]:
    """By channel. A unit lies one layer beyond those that it reads without delay."""
    layers = dict.fromkeys(hidden, 1)
    for edge in sorted(network.edges, key=lambda edge: edge.unit):
        if not edge.delay and edge.unit in layers and (source := edge.source - network.first_unit) in layers:
            layers[edge.unit] = min(max(layers[edge.unit], layers[source] + 1), MOST_LAYERS)
    counts, nodes = Counter(layers.values()), {}
    for unit, layer in layers.items():
        name, activation = network.units[unit]
        node = Node("unit", unit, "term" if unit in network.terms else name, activation, layer)
        if counts[layer] > MOST_UNITS:
            kinds = {network.units[other].activation for other in layers if layers[other] == layer}
            node = Node("unit", 0, f"{counts[layer]} units", kinds.pop() if len(kinds) == 1 else "mixed", layer)
        nodes[network.first_unit + unit] = node
    return nodes
