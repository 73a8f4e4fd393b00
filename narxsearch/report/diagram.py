"""Drawing a network's outline: columns on the left, layers of units, estimates on the right."""

from base64 import b64encode
from collections import Counter
from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

from narxsearch.models.model import FittedModel
from narxsearch.report.markup import Markup, style_sheet, tag
from narxsearch.report.outline import Node, boxes_and_arrows, leading_member
from narxsearch.text import ranges, shortened

# Past these, arrows go without labels.
MOST_LABELS, MOST_LOOPS = 20, 4
ROW, BOX_HEIGHT, GAP, MARGIN = 52, 40, 112, 8
# The most letters of a box's title and of the note under it, and the width of a letter in each.
LETTERS, LETTER_WIDTHS = (24, 34), (8.0, 6.2)


class Label(NamedTuple):
    text: str
    x: float
    y: float
    kind: str


Places = dict[Node, tuple[float, float, float]]  # the middle of each box, and its width


def diagram(model: FittedModel) -> Markup:
    """Return the model's leading network as inline SVG, for a page that has diagram.css."""
    picture, loops = _drawing(model, standalone=False)
    return tag("div", picture, tag("p", loops) if loops else "", class_="diagram")


def diagram_image(model: FittedModel) -> Markup:
    """Return the model's leading network as an `img`, which needs no style sheet and adds none to its page."""
    picture, loops = _drawing(model, standalone=True)
    source = "data:image/svg+xml;base64," + b64encode(picture.encode()).decode()
    image = tag("img", src=source, alt="the network", style="max-width:100%")
    return tag("div", image, tag("p", loops) if loops else "")


def _drawing(model: FittedModel, standalone: bool) -> tuple[Markup, str]:
    """Return the SVG, and a line on the feedback if there is any."""
    outputs, arrows = boxes_and_arrows(model, leading_member(model).network)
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
    if standalone:
        parts.append(tag("style", style_sheet("diagram.css")))
    place = {"xmlns": "http://www.w3.org/2000/svg", "width": f"{width:.0f}"} if standalone else {"style": sizes}
    picture = tag("svg", *parts, viewBox=view, class_="network", role="img", aria_label="the network", **place)
    return picture, f"Feedback at delay {ranges(sorted(set().union(*feedback.values())))}" if feedback else ""


def _apart(labels: list[Label]) -> list[Markup]:
    """A label that would cover another is left out: its arrow's tooltip has the same."""
    kept: list[Label] = []
    for new in labels:
        if all(abs(new.y - old.y) > 12 or abs(new.x - old.x) > 3.5 * len(new.text + old.text) + 4 for old in kept):
            kept.append(new)
    return [tag("text", text, x=x, y=y, class_=f"delay {kind}") for text, x, y, kind in kept]


_HEAD = {"markerWidth": "8", "markerHeight": "7", "markerUnits": "userSpaceOnUse"}


def _lane(end: Node, layer: int) -> Node:
    return Node("lane", 1000 * end.layer + end.key, layer=layer)


def _width(node: Node) -> int:
    texts = zip((node.title, node.note), LETTERS, LETTER_WIDTHS, strict=True)
    return round(max(40, *(min(len(text), most) * letter for text, most, letter in texts))) + 16


def _places(shown: dict[Node, Node]) -> tuple[Places, float, float]:
    """With the width and height of the whole."""
    layers = [[node for node in shown if node.layer == layer] for layer in sorted({node.layer for node in shown})]
    sizes = [[ROW / 3 if node.kind == "lane" else ROW for node in layer] for layer in layers]
    height, left = max(map(sum, sizes)), MARGIN
    places: Places = {}
    for layer, rows in zip(layers, sizes, strict=True):
        width, stretch = max(_width(shown[node]) for node in layer), min(height / sum(rows), 1.6)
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
