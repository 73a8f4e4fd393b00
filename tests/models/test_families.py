"""The papers' networks against their own equations and counts of weights."""

import numpy as np
import pytest
from scipy.special import expit

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.families import FAMILIES, Layout, takens_layers
from narxsearch.models.graph import BIAS, Tap
from narxsearch.models.initialisers import initialised
from narxsearch.series.embedding import Embedding

TAKENS = {"target_lags": Embedding(2, 7).lags(), "feedback": 14, "hidden": takens_layers(7)}
SERIES = np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    ("family", "layout", "size"),
    [
        ("elman", {"hidden": (12,)}, 181),  # Boné and Cardot's Table 2
        ("fir", {"hidden": (15,), "target_lags": tuple(range(1, 10)), "feedback": 2}, 196),  # Wan's, as they cite it
        ("recurrent", {"hidden": (3,)}, 4 * 4 + 4 + 3 + 3),
        ("narx", TAKENS, 15 * 15 + 16 * 4 + 5),
        ("narx-p", TAKENS, 22 * 15 + 16 * 4 + 5),
    ],
)
def test_sizes(family, layout, size):
    assert FAMILIES[family].build(Layout(0, 1, **layout)).size == size


def test_the_rule_for_two_layers():
    assert [takens_layers(dimension) for dimension in (1, 4, 7)] == [(3, 2), (9, 3), (15, 4)]


def run(family):
    """The engine's estimates of SERIES[1:], and a function that picks a matrix of weights by the units' names."""
    network = initialised(FAMILIES[family].build(Layout(0, 1, hidden=(2,))), "uniform", np.random.default_rng(1))
    engine = KernelEngine(network, Signals.of(np.empty((0, 30)), SERIES[None], SERIES[None]))
    estimates = engine.record(network.weights, Windows(0, 1, 30, 1, 30), [network.first_unit + network.outputs[0]])
    weights = {network.edge_key(edge): edge.weight for edge in network.edges}

    def matrix(units, sources, delay=0):
        return np.array([[weights.pop((source, unit, delay)) for source in sources] for unit in units])

    return estimates[0, 0], matrix, weights


def test_prann_follows_madhavans_equations():
    estimates, matrix, unused = run("prann")
    bent, layer = ["h1", "h2"], ["l1", "h1", "h2"]
    into = np.hstack([matrix(layer, [BIAS]), matrix(layer, [1], 1), matrix(layer, bent, 1)])
    out, h = np.hstack([matrix(["y1"], [BIAS, "l1"]), matrix(["y1"], bent, 1)])[0], np.zeros(2)
    for last, estimate in zip(SERIES, estimates, strict=False):
        v = into @ np.r_[1, last, h]
        assert estimate == pytest.approx(out @ np.r_[1, v[0], h])
        h = expit(v[1:])
    assert not unused


def test_mflnn_follows_mishra_and_patras_equations():
    estimates, matrix, unused = run("mflnn")
    hidden, loop = ["h1", "h2"], ["hh1", "hh2"]
    wb1, wb23 = matrix(loop, hidden, 1), matrix(["yh1", "yy1"], ["y1"], 1)[:, 0]
    bb = matrix([*loop, "yh1", "yy1"], [BIAS])[:, 0]
    w1 = np.hstack([matrix(hidden, [1], 1), matrix(hidden, [BIAS, *loop, "yh1"])])
    w2, h, y = matrix(["y1"], [BIAS, *hidden, "yy1"])[0], np.zeros(2), SERIES[0]
    for last, estimate in zip(SERIES, estimates, strict=False):
        fed_back = np.tanh(np.r_[wb1 @ h, wb23 * y] + bb)
        h = np.tanh(w1 @ np.r_[last, 1, fed_back[:3]])
        y = w2 @ np.r_[1, h, fed_back[3]]
        assert estimate == pytest.approx(y)
    assert not unused


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - {"ets", "theta"}))
@pytest.mark.parametrize("free_run", [False, True])
def test_every_family_reads_its_input_with_two_targets_and_two_layers(family, free_run):
    network = FAMILIES[family].build(Layout(1, 2, (Tap(1, 0),), free_run=free_run, hidden=(3, 2), error_lags=(1,)))
    assert network.lags()[1] in ([0], [0, 1]) and network.targets == 2
    assert len({unit.name for unit in network.units}) == len(network.units)


def test_a_mixed_layer_is_half_tanh_and_half_squareplus():
    network = FAMILIES["narx"].build(Layout(0, 1, hidden=(5,), activation="mixed"))
    assert [network.units[unit].activation for unit in network.hidden] == ["tanh"] * 3 + ["squareplus"] * 2
