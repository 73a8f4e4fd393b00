import numpy as np
import pytest

from narxsearch.models.ensemble import Ensemble, Origins
from narxsearch.models.graph import Edge, Network, Unit
from narxsearch.models.simplification import simplified
from narxsearch.series.transforms import Transform
from tests.models.graphs import random_network


def assert_same_function(one, other):
    rng, origins = np.random.default_rng(0), Origins(*np.array([[0, 0], [1, 30], [20, 40]]))
    rows = rng.normal(size=(one.inputs, 40)), rng.normal(size=(one.targets, 40))
    other.check()
    found = (Ensemble.single(each, (Transform(),) * one.targets).predict(*rows, origins) for each in (one, other))
    np.testing.assert_allclose(*(each[:, origins.rows()[1]] for each in found), atol=1e-9)


def test_dead_weight_goes():
    """The channels are the bias, u, y, and the units from 3 on."""
    kinds = ["linear", "linear", "sin", "tanh", "tanh", "tanh", "linear"]
    into = [(1, 0, 1, 2), (2, 0, 1, 0.1), (3, 1, 0, 3), (0, 2, 0, 0.7), (2, 3, 1, 0.5), (2, 4, 1, 0.5), (1, 5, 0, 1)]
    out = [(4, 0, 0.2), (5, 0, 1), (6, 0, 0.1), (7, 0, 0.2), (8, 0, 0), (1, 1, 1), (2, 1, 0.1), (0, 0, 0.3)]
    edges = tuple(Edge(*edge) for edge in [*into, *((source, 6, delay, w) for source, delay, w in out)])
    network = Network(1, tuple(Unit(f"h{place}", kind) for place, kind in enumerate(kinds)), (6,), edges)
    smaller = simplified(network)
    assert (network.size, smaller.size, len(smaller.hidden)) == (15, 5, 1)
    assert_same_function(network, smaller)


def test_a_unit_whose_weights_have_decayed_away_goes_with_its_lag():
    edges = Edge(1, 0, 12, -6e-51), Edge(2, 1, 0, -9e-52), Edge(1, 1, 1, 0.5), Edge(1, 1, 2, 1e-6)
    network = Network(0, (Unit("h1", "square"), Unit("y1", "linear")), (1,), edges)
    smaller = simplified(network)
    assert (smaller.weights.tolist(), smaller.depth) == ([0.5, 1e-6], 2)
    assert_same_function(network, smaller)


@pytest.mark.parametrize("seed", range(20))
def test_any_graph_keeps_its_function(seed):
    network = random_network(np.random.default_rng(seed), 2, 1 + seed % 2, products=seed % 3 == 0)
    assert simplified(network).size <= network.size
    assert_same_function(network, simplified(network))
