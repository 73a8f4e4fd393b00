"""The series and the rival models that the reproductions rest on."""

from functools import partial

import numpy as np
import pytest

from benchmarks.mackey_glass import mackey_glass
from benchmarks.papers.anfis import Anfis, fit_anfis
from benchmarks.papers.backpropagation import stepped
from benchmarks.papers.madhavan import LATE, ROWS, ar2, online_squares
from benchmarks.papers.menezes_barreto import networks
from benchmarks.papers.protocol import Split, from_drawn_weights
from benchmarks.papers.tar import tar_estimates
from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.windows import Signals, Windows
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import elman, prann, tdnn
from narxsearch.models.initialisers import initialised
from narxsearch.training.curriculum import through_windows
from narxsearch.training.settings import TrainingSettings


def test_mackey_glass_settles_at_a_short_delay_and_swings_at_17():
    np.testing.assert_allclose(mackey_glass(2, 5), 1.0)
    assert mackey_glass(17).mean() == pytest.approx(0.93, abs=0.01)
    assert mackey_glass(17).std() == pytest.approx(0.226, abs=0.005)


def test_tar_finds_two_regimes():
    noise = 0.1 * np.random.default_rng(0).normal(size=1500)
    x = noise.copy()
    for row in range(2, len(x)):
        x[row] += 0.2 + 0.5 * x[row - 1] if x[row - 2] <= 0 else -0.2 - 0.6 * x[row - 1]
    assert np.std(tar_estimates(x, 1000, (1, 1), 2) - x[1000:]) < 1.1 * noise[1000:].std()


def test_anfis_has_the_right_gradient_and_fits_a_curved_surface():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, (400, 2))
    y = np.sin(x[:, 0]) * x[:, 1]
    anfis, direction = Anfis(rng.normal(size=(2, 3, 2)), rng.normal(size=(3, 3))), rng.normal(size=(2, 3, 2))
    up, down = (
        np.square(anfis._replace(premises=anfis.premises + step * direction).predict(x) - y).sum() / 2
        for step in (1e-6, -1e-6)
    )
    assert np.vdot(anfis.premise_gradient(x, y), direction) == pytest.approx((up - down) / 2e-6, rel=1e-5)
    assert np.std(fit_anfis(x, y, 6, rng).predict(x) - y) < 0.1 * y.std()


def test_prann_comes_within_5_per_cent_of_the_noise_on_ar2():
    noise = np.random.default_rng(0).normal(size=ROWS)
    squares = online_squares(prann(Layout(0, 1)), ar2(noise), 1e-3, 0)
    assert squares[LATE].mean() == pytest.approx(np.mean(noise[LATE] ** 2), rel=0.05)


@pytest.mark.parametrize(
    "shape", [networks()["NARX-SP"], tdnn(Layout(0, 1, target_lags=(1, 3), hidden=(4,), activation="sigmoid"))]
)
def test_a_step_of_backpropagation_follows_the_kernels_gradient(shape):
    rng = np.random.default_rng(0)
    network = initialised(shape.with_edges(sorted(shape.edges, key=lambda edge: edge.unit)), "uniform", rng)
    last = network.depth
    values = rng.uniform(-1, 1, (1, last + 1))
    signals = Signals.of(np.empty((0, last + 1)), values, values)
    _, gradient = KernelEngine(network, signals).gradient(network.weights, Windows(0, last, last + 1, last, last + 1))
    moved = network.weights - stepped(network, signals.history, np.array([last]), 0.1).weights
    np.testing.assert_allclose(moved, 0.1 * gradient, atol=1e-9)


def test_a_split_is_scaled_by_its_training_rows_and_a_fit_starts_from_the_drawn_weights():
    split = Split(np.arange(10.0, 130), 101, onto=(-1, 1))
    np.testing.assert_allclose(split.problem.signals("none").actual[0], np.linspace(-1, 1, 101), atol=1e-12)
    train = partial(
        from_drawn_weights,
        lambda network, _: np.full(network.size, 0.3),
        through_windows,
        lambda _, weights, __: weights,
    )
    (member,) = split.fit(elman(Layout(0, 1)), TrainingSettings(), 0, train).members
    np.testing.assert_array_equal(member.network.weights, 0.3)
