import numpy as np
import pytest
import torch

from narxsearch.export.arrays import activate
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.torch_engine import DelayNetwork, TorchEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.graph import Edge, Network, Unit
from tests.models.graphs import elementary_network, random_network, random_signals, random_windows


def case(seed):
    rng = np.random.default_rng(seed)
    network = random_network(rng, inputs=int(rng.integers(0, 3)), targets=int(rng.integers(1, 4)), products=seed % 2)
    network = elementary_network(rng, targets=1 + seed % 2) if seed >= 20 else network
    signals = random_signals(rng, network)._replace(knee=np.array([0.3 * (seed % 3 == 2)]))
    return network, signals, random_windows(rng, [1, 2, 5, 16, 37][seed % 5])


@pytest.mark.parametrize("seed", range(24))
def test_the_engines_agree(seed):
    network, signals, windows = case(seed)
    kernel, module = KernelEngine(network, signals), TorchEngine(network, signals)
    for question in ("loss", "gradient", "normal_equations"):
        ours, theirs = (getattr(engine, question)(network.weights, windows) for engine in (kernel, module))
        for left, right in zip(*[np.atleast_1d(x) if question == "loss" else x for x in (ours, theirs)], strict=True):
            np.testing.assert_allclose(left, right, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", range(24))
def test_both_derivatives_agree_with_finite_differences(seed):
    network, signals, windows = case(seed)
    engine, weights = KernelEngine(network, signals), network.weights

    def rows(at):
        return np.hstack([chunk.copy() for chunk in engine.jacobian(at, windows, chunk=48)])

    nudges = 1e-6 * np.eye(len(weights))
    slopes = [(engine.loss(weights + d, windows) - engine.loss(weights - d, windows)) / 4e-6 for d in nudges]
    np.testing.assert_allclose(engine.gradient(weights, windows)[1], slopes, rtol=1e-5, atol=1e-5)
    derivatives = [(rows(weights + d)[-1] - rows(weights - d)[-1]) / 2e-6 for d in nudges]
    np.testing.assert_allclose(rows(weights)[:-1], derivatives, atol=1e-7)


def test_a_target_that_is_not_known_is_replaced_by_the_estimate():
    halving = Network(0, (Unit("y", "linear"),), (0,), (Edge(1, 0, 1, 0.5),))
    actual = np.array([[8, np.nan, 6, 100, 100, 100.0]])
    engine = KernelEngine(halving, Signals.of(np.empty((0, 6)), actual, np.nan_to_num(actual)))
    estimates = engine.record(halving.weights, Windows(0, 1, 3, 1, 6), [2])
    assert estimates.ravel().tolist() == [4, 2, 3, 1.5, 0.75]


def test_the_kernels_tanh_is_exact_to_rounding():
    x = np.concatenate([np.linspace(-25, 25, 20001), [1e-300, -1e-12, 1e300, -1e300]])
    network = Network(1, (Unit("y", "tanh"),), (0,), (Edge(1, 0, 0, 1.0),))
    engine = KernelEngine(network, Signals.of(x[None], 0 * x[None], 0 * x[None]))
    found = engine.record(network.weights, Windows(0, 0, 0, 0, len(x)), [3]).ravel()
    np.testing.assert_allclose(found, np.tanh(x), rtol=2e-15)


@pytest.mark.parametrize(
    ("activation", "values", "slopes"),
    [
        ("square", [16, 0, 0.0625, 16], [-8, 0, 0.5, 8]),
        ("abs", [4, 0, 0.25, 4], [-1, 0, 1, 1]),
        ("sign", [-1, 0, 1, 1], [0, 0, 0, 0]),
        ("sqrt", [0, 0, 0.5, 2], [0, 0, 1, 0.25]),
        ("sin", np.sin([-4, 0, 0.25, 4]), np.cos([-4, 0, 0.25, 4])),
        ("saturation", [-1, 0, 0.25, 1], [0, 1, 1, 0]),
        ("deadzone", [-3, 0, 0, 3], [1, 0, 0, 1]),
        ("exp", np.exp([-4, 0, 0.25, 4]), np.exp([-4, 0, 0.25, 4])),
        ("log", np.log([1e-300, 1e-300, 0.25, 4]), [0, 0, 4, 0.25]),
        ("reciprocal", [-0.25, np.inf, 4, 0.25], [-0.0625, -np.inf, -16, -0.0625]),
    ],
)
def test_the_elementary_functions_and_their_slopes(activation, values, slopes):
    x = np.array([[-4, 0, 0.25, 4]])
    network = Network(1, (Unit("y", activation),), (0,), (Edge(0, 0, 0, 0.0), Edge(1, 0, 0, 1.0, True)))
    signals, windows = Signals.of(x, 0 * x, 0 * x), Windows(0, 0, 0, 0, 4)
    (columns,) = KernelEngine(network, signals).jacobian(network.weights, windows)
    np.testing.assert_allclose(columns, [slopes, values], rtol=1e-14)
    module, weights = TorchEngine(network, signals), torch.tensor(network.weights)
    np.testing.assert_allclose(module.residuals(weights, module.batch(windows)), values, rtol=1e-14)
    np.testing.assert_allclose(torch.func.jacfwd(module.residuals)(weights, module.batch(windows))[:, 0], slopes)
    with np.errstate(divide="ignore"):
        np.testing.assert_allclose(activate(activation, x[0], x[0])[:2], [values, slopes], rtol=1e-14)


@pytest.mark.parametrize("engine", [KernelEngine, TorchEngine])
def test_a_window_that_has_ended_divides_by_no_zero(engine):
    network = Network(0, (Unit("y", "reciprocal"),), (0,), (Edge(1, 0, 1, 1.0),))
    y, start = np.full((1, 9), 2.0), np.ones(3)
    found = engine(network, Signals.of(y[:0], y, y)).gradient(network.weights, Windows(0, start, 9, 1, [2, 5, 9]))
    assert found[1] == pytest.approx([13 * 1.5 * 0.5])


def test_a_diverged_run_leaves_nothing_behind_for_the_next():
    network, signals, windows = case(3)
    engine = KernelEngine(network, signals)
    before = engine.gradient(network.weights, windows), engine.normal_equations(network.weights, windows)
    assert not np.isfinite(engine.gradient(network.weights * np.inf, windows)[0])
    engine.normal_equations(network.weights * np.inf, windows)
    np.testing.assert_array_equal(engine.gradient(network.weights, windows)[1], before[0][1])
    np.testing.assert_array_equal(engine.normal_equations(network.weights, windows)[2], before[1][2])


@pytest.mark.parametrize("seed", range(3))
def test_every_tensor_follows_the_modules_device(seed):
    """Torch refuses to mix the meta device with the CPU, as it does a GPU."""
    network, signals, windows = case(seed)
    engine = TorchEngine(network, signals, "meta")
    batch = engine.batch(windows)
    weights = torch.tensor(network.weights, device="meta")
    made = [*batch, *engine.module.buffers(), *engine.module.parameters(), engine.residuals(weights, batch)]
    made += [DelayNetwork(network).to("meta")(*batch[:2]), torch.func.jacfwd(engine.residuals)(weights, batch)]
    assert {tensor.device.type for tensor in made} == {"meta"}


def test_a_product_unit_multiplies_and_a_past_input_ends_with_the_targets():
    edges = (Edge(1, 0, 0, 2.0, True), Edge(2, 0, 1, 1.0, True))
    network = Network(2, (Unit("y", "product"),), (0,), edges, past=(2,))
    inputs, actual = np.array([[1, 2, 3, 4, 5.0], [10, 20, 30, 40, 50]]), np.zeros((1, 5))
    estimates = KernelEngine(network, Signals.of(inputs, actual, actual)).record(
        np.empty(0), Windows(0, 1, 3, 1, 5), [4]
    )
    assert estimates.ravel().tolist() == [40, 120, 240, 0]


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_short_windows_leave_out_far_states_and_keep_the_derivatives(steps):
    network, signals, _ = case(7)
    start = np.arange(10, 90, 5)
    windows, engine = Windows(0, start, start, start, start + steps), KernelEngine(network, signals)
    expected = TorchEngine(network, signals).normal_equations(network.weights, windows)[2]
    np.testing.assert_allclose(engine.normal_equations(network.weights, windows)[2], expected, atol=1e-9)
