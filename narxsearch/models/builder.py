"""Putting a delay graph together, unit by unit."""

from collections.abc import Iterable, Sequence

from narxsearch.models.graph import BIAS, Edge, Network, Tap, Unit

# A layer of half tanh units, which saturate, and half squareplus units, which go on rising.
MIXED = "mixed"


class Builder:
    """Collects units and edges. Add the units in the order in which they are to be computed."""

    def __init__(self, inputs: int, targets: int) -> None:
        self.inputs = inputs
        self.first_unit = 1 + inputs + targets
        self._units: list[Unit] = []
        self._edges: dict[tuple[int, int, float], Edge] = {}

    def unit(self, name: str, activation: str) -> int:
        """Add a unit and return its channel."""
        self._units.append(Unit(name, activation))
        return self.first_unit + len(self._units) - 1

    def layer(self, name: str, size: int, activation: str) -> list[int]:
        """Add units with a bias each, and return their channels."""
        kinds = [activation] * size
        if activation == MIXED:
            kinds = ["tanh"] * (size - size // 2) + ["squareplus"] * (size // 2)
        channels = [self.unit(f"{name}{index}", kind) for index, kind in enumerate(kinds, 1)]
        self.connect([Tap(BIAS, 0)], channels)
        return channels

    def connect(self, taps: Iterable[Tap], units: Sequence[int]) -> None:
        """Add a trained edge from every tap to every unit, unless it is there already."""
        for source, delay in taps:
            for unit in units:
                self._edges.setdefault((source, unit, delay), Edge(source, unit - self.first_unit, delay))

    def fix(self, tap: Tap, unit: int, weight: float) -> None:
        self._edges[tap.channel, unit, tap.delay] = Edge(tap.channel, unit - self.first_unit, tap.delay, weight, True)

    def product(self, name: str, left: Tap, right: Tap) -> int:
        """Add a unit that multiplies two different taps, and return its channel."""
        unit = self.unit(name, "product")
        self.fix(left, unit, 1.0)
        self.fix(right, unit, 1.0)
        return unit

    def network(self, outputs: Sequence[int]) -> Network:
        edges = tuple(sorted(self._edges.values(), key=lambda edge: edge.unit))
        network = Network(self.inputs, tuple(self._units), tuple(unit - self.first_unit for unit in outputs), edges)
        network.check()
        return network


def taps_of(channels: Iterable[int], delays: Iterable[int] = (0,)) -> list[Tap]:
    """Return a tap for each channel at each delay."""
    wanted = list(delays)
    return [Tap(channel, delay) for channel in channels for delay in wanted]
