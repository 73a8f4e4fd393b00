"""A forecast as y = effect(signed inputs) + network(y - effect, other inputs), as in a transfer function model.

The network then never sees the signed inputs, not even through its own estimates. Whatever it is, the forecast
responds to them exactly as the effect does, and that is a sum of terms that never fall, each with a weight of its sign.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from narxsearch.models.builder import Builder
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import BIAS, Edge, Network, Tap, Unit
from narxsearch.models.wiring import EFFECT
from narxsearch.series.recordings import Span
from narxsearch.training.signs.bounds import reached, without

# The name of a unit that holds a past target less its effect.
ADJUSTED = re.compile(r"adjusted\d+")
# A hinge bends within about one over this many deviations of its input.
SHARPNESS = 4.0


class Term(NamedTuple):
    """A function of one delayed input that never falls.

    Its shape is the "value" itself; a hinge "above" or "below" the parameter; or one "lag" or two "lags" in a row, with
    the parameter as their time constant.
    """

    channel: int
    delay: int
    shape: str = "value"
    parameter: float = 0.0


Effects = Sequence[Mapping[Term, float]]  # by target: the weight of each term


def effect_graph(inputs: int, effects: Effects) -> Network:
    """Return the fixed graph whose outputs are these effects."""
    builder, taps = Builder(inputs, len(effects)), {}
    for place, term in enumerate(dict.fromkeys(term for effect in effects for term in effect), 1):
        channel, delay, shape, parameter = term
        tap, factor = Tap(channel, delay), 1.0
        if shape in ("above", "below"):
            slope, unit = (
                SHARPNESS * (1 if shape == "above" else -1),
                builder.unit(f"effect_{shape}{place}", "squareplus"),
            )
            builder.fix(tap, unit, slope)
            builder.fix(Tap(BIAS, 0), unit, -slope * parameter)
            tap, factor = Tap(unit, 0), 1 / slope
        for stage in range({"lag": 1, "lags": 2}.get(shape, 0)):
            pole, unit = float(np.exp(-1 / parameter)), builder.unit(f"effect_lag{place}_{stage + 1}", "linear")
            builder.fix(tap, unit, 1 - pole)
            builder.fix(Tap(unit, 1), unit, pole)
            tap = Tap(unit, 0)
        taps[term] = tap, factor
    outputs = [builder.unit(f"effect{target}", "linear") for target in range(1, len(effects) + 1)]
    for output, effect in zip(outputs, effects, strict=True):
        for term, weight in effect.items():
            builder.fix(taps[term][0], output, weight * taps[term][1])
    return builder.network(outputs)


def effect_values(effects: Effects, inputs: np.ndarray, spans: Sequence[Span]) -> np.ndarray:
    """Return [effect, row] for the inputs [channel, row], and 0 outside the spans."""
    graph, (start, stop) = effect_graph(len(inputs), effects), np.array(spans).T
    values = np.zeros((len(effects), inputs.shape[1]))
    engine = KernelEngine(graph, Signals.of(inputs, values, values))
    recorded = engine.record(graph.weights, Windows(start, start, stop, stop, stop), list(graph.estimated))
    window, step = np.nonzero(np.arange(recorded.shape[2]) < (stop - start)[:, None])
    values[:, start[window] + step] = recorded[:, window, step]
    return values


def with_effects(network: Network, effects: Effects) -> Network:
    """Return the network with the effects added to its outputs, and taken from every past target that it reads."""
    if not any(effects):
        return network
    graph, first = effect_graph(network.inputs, effects), network.first_unit
    into: list[list[Edge]] = [[] for _ in network.units]
    for edge in network.edges:
        into[edge.unit].append(edge)
    carriers = [_carrier(network, into[output], output) for output in network.outputs]
    if any(network.units[unit].activation != "linear" for unit in (*carriers, *network.outputs)):
        raise ValueError("its output cannot keep to --sign")
    sums: dict[int, int] = {}  # for each channel that holds a target or its estimate, the channel of the effect in it
    for channels in (network.estimated.values(), network.estimated, [first + unit for unit in carriers]):
        sums |= dict(zip(channels, graph.estimated, strict=True))
    # The effect cancels in an error. Left as it is, an error stays exactly 0 where nothing is measured.
    plain = {unit for unit, edges in enumerate(into) if _is_error(edges, sums)}
    plain |= {output for output, carrier in zip(network.outputs, carriers, strict=True) if carrier != output}
    read = dict.fromkeys((e.source, e.delay) for e in network.edges if e.source in sums and e.unit not in plain)
    adjusted = {tap: len(graph.units) + place for place, tap in enumerate(read)}
    added, edges = len(graph.units) + len(adjusted), list(graph.edges)
    for (source, delay), unit in adjusted.items():
        edges.append(Edge(source + added * (source >= first), unit, delay, 1.0, True))
        edges.append(Edge(sums[source], unit, delay, -1.0, True))
    for source, unit, delay, weight, fixed in network.edges:
        if source in sums and unit not in plain:
            edges.append(Edge(first + adjusted[source, delay], unit + added, 0, weight, fixed))
        else:
            edges.append(Edge(source + added * (source >= first), unit + added, delay, weight, fixed))
    edges += [Edge(sums[first + unit], unit + added, 0, 1.0, True) for unit in carriers]
    return replace(
        network,
        units=(*graph.units, *(Unit(f"adjusted{place + 1}", "linear") for place in range(len(read))), *network.units),
        outputs=tuple(output + added for output in network.outputs),
        edges=tuple(sorted(edges, key=lambda edge: edge.unit)),
        constants=network.constants + sum(map(len, effects)),
        settling=network.settling + 1,  # So that the effects count as filters, whose past is known.
    )


def _carrier(network: Network, edges: list[Edge], output: int) -> int:
    """The unit that an effect is added to: the output, or the one that it only passes on."""
    relays = len(edges) == 1 and edges[0][2:] == (0, 1.0, True) and edges[0].source >= network.first_unit
    return edges[0].source - network.first_unit if relays else output


def _is_error(edges: list[Edge], sums: Mapping[int, int]) -> bool:
    kinds = {(sums.get(edge.source), edge.delay, edge.fixed) for edge in edges}
    alike = len(edges) == 2 and len(kinds) == 1 and edges[0].source in sums and edges[0].fixed
    return alike and edges[0].weight == -edges[1].weight


def without_effects(network: Network) -> Network:
    """Undo `with_effects`."""
    names = dict(enumerate((unit.name for unit in network.units), network.first_unit))
    if not (own := {channel for channel, name in names.items() if EFFECT.fullmatch(name)}):
        return network
    others = [(network.first_unit + edge.unit, edge) for edge in network.edges if edge.source not in own]
    taps = {into: edge for into, edge in others if ADJUSTED.fullmatch(names[into])}
    edges = [
        edge._replace(source=taps[edge.source].source, delay=taps[edge.source].delay) if edge.source in taps else edge
        for _, edge in others
    ]
    terms = sum(network.units[edge.unit].name.removeprefix("effect").isdecimal() for edge in network.edges)
    return replace(
        network, edges=tuple(edges), constants=network.constants - terms, settling=network.settling - 1
    ).trimmed()


def blind_to(network: Network, channels: Iterable[int]) -> Network:
    """Return the network without its effects, and without any other reading of these input channels."""
    network = without_effects(network)
    first, filters = network.first_unit, network.driven_by_inputs
    cut = reached(channels, ((edge.source, first + edge.unit) for edge in network.edges if edge.unit in filters))
    # Within its own row an output holds the effect, and no unit before it could take that away.
    kept = (edge for edge in network.edges if edge.source not in network.estimated or edge.delay >= 1)
    return without(network.with_edges(kept), cut)
