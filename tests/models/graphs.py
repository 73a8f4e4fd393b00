"""Random graphs and signals for the tests of engines and exporters."""

import numpy as np

from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import ACTIVATIONS, ELEMENTARY, Edge, Network, Unit


def random_network(rng, inputs=2, targets=2, longest=6, products=False):
    """Any mix of units, feedback, real-valued delays and fixed edges. Its gains are under 1, so it is stable."""
    count = targets + int(rng.integers(0, 6))
    units = tuple(Unit(f"u{index}", str(rng.choice(ACTIVATIONS[:4]))) for index in range(count))
    first_unit = 1 + inputs + targets
    edges = []
    for unit in range(count):
        fan_in = int(rng.integers(2, 9))
        for _ in range(fan_in):
            source = int(rng.integers(0, first_unit + count))
            needs_delay = 1 + inputs <= source < first_unit or source - first_unit >= unit
            delay = int(rng.integers(needs_delay, longest)) + (rng.random() if rng.random() < 0.2 else 0)
            weight = rng.uniform(-0.95, 0.95) / (fan_in if source > inputs else 1)
            edges.append(Edge(source, unit, delay if source else 0, weight, bool(edges) and rng.random() < 0.15))
    network = Network(inputs, units, tuple(rng.permutation(count)[:targets].tolist()), tuple(edges))
    network = with_products(rng, network) if products else network
    network.check()
    return network


def with_products(rng, network):
    """Two more units, each a bounded factor times any channel, which others read a row later; and a past input."""
    first, count = network.first_unit, len(network.units)
    units = (*network.units, Unit("gate", "tanh"), Unit("p1", "product"), Unit("p2", "product"))
    edges = [*network.edges, Edge(int(rng.integers(first + count)), count, 1, 0.8), Edge(0, count, 0, 0.3)]
    for unit in (count + 1, count + 2):
        other = int(rng.integers(1, first + count))
        delay = int(rng.integers(network.first_target <= other < first, 4))
        edges += [Edge(first + count, unit, int(rng.integers(2)), 0.7, True), Edge(other, unit, delay, -0.6, True)]
        edges.append(Edge(first + unit, int(rng.choice(network.outputs)), 1, 0.2))
    return Network(network.inputs, units, network.outputs, tuple(edges), (1,) * (network.inputs > 0))


def elementary_network(rng, inputs=2, targets=1):
    """A unit of each elementary function within a feedback loop. The sums fall on both sides of every corner."""
    first, outputs = 1 + inputs + targets, range(len(ELEMENTARY) + 1, len(ELEMENTARY) + 1 + targets)
    units = [Unit("drive", "tanh"), *(Unit(f"f_{name}", name) for name in ELEMENTARY)]
    units += [Unit(f"y{target}", "linear") for target in range(targets)]
    edges = [Edge(source, 0, 1, rng.uniform(0.5, 1)) for source in range(1, first)]
    for unit, name in enumerate(ELEMENTARY, 1):
        bias = 3.0 if name == "reciprocal" else rng.uniform(0.1, 0.3)
        edges += [Edge(0, unit, 0, bias), Edge(first, unit, unit % 2, rng.uniform(1.5, 2))]
        weight, fixed = (1e-4, True) if name == "log" else (0.02, False)  # The least logarithm is -691.
        edges += [Edge(first + unit, output, unit % 3, weight * rng.uniform(0.5, 1), fixed) for output in outputs]
    network = Network(inputs, tuple(units), tuple(outputs), tuple(edges))
    network.check()
    return network


def random_signals(rng, network, rows=120):
    filled = rng.normal(size=(network.targets, rows))
    actual = np.where(rng.random(filled.shape) < 0.1, np.nan, filled)
    signals = Signals.of(rng.normal(size=(network.inputs, rows)), actual, filled)
    return signals._replace(scale=rng.uniform(0.5, 1.5, rows))


def random_windows(rng, count):
    start = rng.integers(0, 90, count)
    stop = start + rng.integers(4, 25, count)
    first = np.maximum(0, start - rng.integers(0, 9, count))
    return Windows(first, start, start + rng.integers(0, 12, count), start + rng.integers(0, 4, count), stop)
