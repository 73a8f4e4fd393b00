"""A network as boxes and arrows: columns on the left, layers of units, estimates on the right."""

from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from narxsearch.export.summary import ranges as ranges
from narxsearch.models.graph import BIAS, Network
from narxsearch.models.model import Model
from narxsearch.models.wiring import readout_units
from narxsearch.report.markup import Markup, shortened, tag

# Past these, units and columns share a box, layers share a place, and arrows go without labels.
MOST_UNITS, MOST_SOURCES, MOST_LAYERS, MOST_LABELS, MOST_LOOPS = 8, 12, 5, 20, 4
ROW, BOX_HEIGHT, GAP, MARGIN = 52, 40, 112, 8
# The most letters of a box's title and of the note under it, and the width of a letter in each.
LETTERS, LETTER_WIDTHS = (24, 34), (8.0, 6.2)
CALENDAR = "calendar terms"


class Node(NamedTuple):
    kind: str  # source, unit, output; or lane, where an arrow passes a layer
    key: int
    title: str = ""
    note: str = ""
    layer: int = 0

    @property
    def width(self) -> int:
        texts = zip((self.title, self.note), LETTERS, LETTER_WIDTHS, strict=True)
        return round(max(40, *(min(len(text), most) * letter for text, most, letter in texts))) + 16


class Label(NamedTuple):
    text: str
    x: float
    y: float
    kind: str


Arrows = dict[tuple[Node, Node], set[float]]
Places = dict[Node, tuple[float, float, float]]  # the middle of each box, and its width


def channel_names(model: Model) -> dict[int, str]:
    """The column behind each input and target channel."""
    inputs = [model.roles.inputs[f.column].name if f.column >= 0 else CALENDAR for f in model.features]
    return dict(enumerate([*inputs, *model.roles.targets], 1))


def diagram(model: Model) -> Markup:
    """Of the model's first network."""
    outputs, arrows = _graph(model, model.ensemble.members[0].network)
    nodes = sorted({*(node for pair in arrows for node in pair), *outputs}, key=lambda node: (node.layer, node.key))
    read: dict[Node, set[float]] = {node: set() for node in nodes}
    for (start, _), delays in arrows.items():
        read[start] |= delays
    shown = {node: node._replace(note=node.note or f"delay {ranges(sorted(read[node]))}") for node in nodes}
    lanes = [_lane(end, layer) for start, end in arrows for layer in range(start.layer + 1, end.layer)]
    places, width, height = _places(shown | {lane: lane for lane in lanes})
    telling = [pair for pair, delays in arrows.items() if delays != (read[pair[0]] if not pair[0].layer else {0})]
    feedback = {(start, end): delays for (start, end), delays in arrows.items() if start.layer >= end.layer}
    if len(feedback) > MOST_LOOPS:
        telling = [pair for pair in telling if pair not in feedback]
    leaving, entering = (Counter(pair[side] for pair in arrows if pair not in feedback) for side in (0, 1))
    # A label goes towards the end where fewer arrows meet.
    drawn = {
        pair: _arrow(pair, delays, places, 0.7 if leaving[pair[0]] > entering[pair[1]] else 0.3)
        for pair, delays in arrows.items()
    }
    labels = _apart([drawn[pair][1] for pair in telling]) if len(telling) <= MOST_LABELS else []
    boxes = [_box(shown[node], *places[node]) for node in nodes]
    heads = [
        tag("marker", tag("path", d="M0 0L8 3.5L0 7Z"), id=name, refX=8, refY=3.5, orient="auto", **_HEAD)
        for name in ("onward", "back")
    ]
    parts = [tag("defs", *heads), *(line for line, _ in drawn.values()), *boxes, *labels]
    # Room for feedback that arches over the first row of boxes, or loops beside the last layer.
    top = 14 * any(start.layer > end.layer for start, end in arrows)
    width += 64 * any(start in outputs and end in outputs for start, end in arrows)
    sizes = f"min-width:{0.6 * width:.0f}px;max-width:{1.2 * width:.0f}px"
    view = f"0 {-top} {width:.0f} {height + top:.0f}"
    picture = tag("svg", *parts, viewBox=view, style=sizes, role="img", aria_label="the minimal network")
    loops = f"Feedback at delay {ranges(sorted(set().union(*feedback.values())))}"
    return tag("div", picture, tag("p", loops, class_="orange") if feedback else "", class_="diagram")


def _apart(labels: list[Label]) -> list[Markup]:
    """A label that would cover another is left out: its arrow's tooltip has the same."""
    kept: list[Label] = []
    for new in labels:
        if all(abs(new.y - old.y) > 12 or abs(new.x - old.x) > 3.5 * len(new.text + old.text) + 4 for old in kept):
            kept.append(new)
    return [tag("text", text, x=x, y=y, class_=f"delay {kind}") for text, x, y, kind in kept]


_HEAD = {"markerWidth": "8", "markerHeight": "7", "markerUnits": "userSpaceOnUse"}


def _graph(model: Model, network: Network) -> tuple[list[Node], Arrows]:
    """Edges between the same two boxes make one arrow. Units that only take a difference are shown as columns."""
    names, first_unit = channel_names(model), network.first_unit
    taps = {channel: (name, 0.0) for channel, name in names.items()} | _differences(network, names)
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


def _hidden_nodes(network: Network, hidden: list[int]) -> dict[int, Node]:
    """By channel. A unit lies one layer beyond those that it reads without delay."""
    layers = dict.fromkeys(hidden, 1)
    for edge in sorted(network.edges, key=lambda edge: edge.unit):
        if not edge.delay and edge.unit in layers and (source := edge.source - network.first_unit) in layers:
            layers[edge.unit] = min(max(layers[edge.unit], layers[source] + 1), MOST_LAYERS)
    counts, nodes = Counter(layers.values()), {}
    for unit, layer in layers.items():
        node = Node("unit", unit, *network.units[unit], layer)
        if counts[layer] > MOST_UNITS:
            kinds = {network.units[other].activation for other in layers if layers[other] == layer}
            node = Node("unit", 0, f"{counts[layer]} units", kinds.pop() if len(kinds) == 1 else "mixed", layer)
        nodes[network.first_unit + unit] = node
    return nodes


def _lane(end: Node, layer: int) -> Node:
    return Node("lane", 1000 * end.layer + end.key, layer=layer)


def _places(shown: dict[Node, Node]) -> tuple[Places, float, float]:
    """With the width and height of the whole."""
    layers = [[node for node in shown if node.layer == layer] for layer in sorted({node.layer for node in shown})]
    sizes = [[ROW / 3 if node.kind == "lane" else ROW for node in layer] for layer in layers]
    height, left = max(map(sum, sizes)), MARGIN
    places: Places = {}
    for layer, rows in zip(layers, sizes, strict=True):
        width, stretch = max(shown[node].width for node in layer), min(height / sum(rows), 1.6)
        top = MARGIN + (height - stretch * sum(rows)) / 2
        for node, size in zip(layer, rows, strict=True):
            places[node] = left + width / 2, top + stretch * size / 2, width
            top += stretch * size
        left += width + GAP
    return places, left - GAP + MARGIN, height + 2 * MARGIN


def _arrow(pair: tuple[Node, Node], delays: Iterable[float], places: Places, along: float) -> tuple[Markup, Label]:
    start, end = pair
    (x, y, width), (to_x, to_y, to_width) = places[start], places[end]
    if start.layer < end.layer:
        route = [start, *(_lane(end, layer) for layer in range(start.layer + 1, end.layer)), end]
        legs = [(a[0] + a[2] / 2, a[1], b[0] - b[2] / 2, b[1]) for a, b in pairwise(places[node] for node in route)]
        curves = [[(a, b), ((a + c) / 2, b), ((a + c) / 2, d), (c - 8, d), (c, d)] for a, b, c, d in legs]
    elif start.layer == end.layer:
        side, reach = x + width / 2, 36 + abs(to_y - y) / 8
        y, to_y = y + 10, to_y - 10
        curves, along = [[(side, y), (side + reach, y + 8), (side + reach, to_y - 8), (side, to_y)]], 0.5
    else:
        x, y, to_x, to_y = x - width / 2, y - 14, to_x + to_width / 2, to_y - 12
        curves, along = [[(x, y), (x - 30, y - 28), (to_x + 44, to_y - 24), (to_x, to_y)]], 0.6
    path = ""
    for curve in curves:
        first, *rest = (f"{across:.0f} {down:.0f}" for across, down in curve)
        path += f"{'L' if path else 'M'}{first}C{' '.join(rest[:3])}" + "".join(f"L{point}" for point in rest[3:])
    kind, text = "onward" if start.layer < end.layer else "back", ranges(sorted(delays))
    hint = tag("title", f"{start.title} to {end.title}, delay {shortened(text, 200)}")
    line = tag("path", hint, d=path, class_=kind, marker_end=f"url(#{kind})")
    shares = ((1 - along) ** 3, 3 * along * (1 - along) ** 2, 3 * along**2 * (1 - along), along**3)
    at = [sum(share * point[axis] for share, point in zip(shares, curves[0], strict=False)) for axis in (0, 1)]
    return line, Label(shortened(text, 16), at[0], at[1] + 4, kind)


def _box(node: Node, x: float, y: float, width: float) -> Markup:
    return tag(
        "g",
        tag("title", f"{node.title}: {node.note}"),
        tag("rect", x=x - width / 2, y=y - BOX_HEIGHT / 2, width=width, height=BOX_HEIGHT, rx=8),
        tag("text", shortened(node.title, LETTERS[0]), x=x, y=y - 2),
        tag("text", shortened(node.note, LETTERS[1]), x=x, y=y + 13, class_="note"),
        class_=node.kind,
    )
