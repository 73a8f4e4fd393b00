"""State-space families against systems whose poles and structure are known."""

import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.models.engines.separable import SeparableEngine, kernel_engine
from narxsearch.models.ensemble import Origins
from narxsearch.models.families import FAMILIES
from narxsearch.models.families.perceptrons import separated
from narxsearch.training.modes import Modes
from narxsearch.training.subspace import identify, modal
from tests.models.graphs import random_signals, random_windows
from tests.training.systems import error_of, fitted, network_for, problem_of

U, NOISE = np.random.default_rng(0).normal(size=(2, 1500))
POLES = [0.95 * np.exp(0.3j), 0.95 * np.exp(-0.3j), 0.8, -0.4, 0.3]
LINEAR = lfilter([0, 1, 0.5, -0.2], np.poly(POLES), U)


def family_fit(problem, family, window, **layout):
    network = network_for(problem, family, (0,), **layout)
    return fitted(problem, network, window=window, decay=0.01, start=FAMILIES[family].start)


def test_subspace_identification_finds_the_poles():
    system = modal(identify(U[None], (LINEAR + 1e-3 * NOISE)[None], np.arange(30, 1500), 5, 25))
    np.testing.assert_allclose(np.sort_complex(np.linalg.eigvals(system.a)), np.sort_complex(POLES), atol=0.02)
    assert not system.a[:2, 2:].any() and not system.a[2:4, 4:].any()


@pytest.mark.parametrize("seed", range(5))
def test_any_free_numbers_give_stable_poles_and_the_right_derivatives(seed):
    rng, network = np.random.default_rng(seed), network_for(problem_of(U, LINEAR, None), "state-space", (0,), states=3)
    modes = Modes(network)
    modes.free(rng.normal(size=network.size))
    free, slopes = 2 * rng.normal(size=(2, network.size))
    weights = modes.weights(free)
    assert abs(np.linalg.eigvals(weights[modes.pairs].reshape(2, 2))).max() < 1 and abs(weights[modes.singles]) < 1
    numeric = [(modes.weights(free + d) - modes.weights(free - d)) @ slopes / 2e-6 for d in 1e-6 * np.eye(len(free))]
    np.testing.assert_allclose(modes.pulled_back(free, slopes), numeric, atol=1e-5)


def test_the_first_state_comes_from_the_warm_up():
    """A mode this slow still rings after the warm-up, which a run from rest knows nothing of."""
    y = lfilter([0, 0.1], np.poly([0.998 * np.exp(0.2j), 0.998 * np.exp(-0.2j)]), U)
    problem = problem_of(U, y + 0.01 * NOISE, None)
    ensemble = family_fit(problem, "state-space", window=100, states=2)
    predicted = problem.predict(ensemble, Origins(*np.array([[1000], [1020], [1200]]))).ravel()
    assert np.std(predicted - y[1020:1200]) < 0.05 * np.std(y[1020:1200])


def _filtered(values, pole):
    return lfilter([0, 1 - pole], [1, -pole], values)


@pytest.mark.parametrize(
    ("family", "y"),
    [
        ("hammerstein", _filtered(np.tanh(2 * U), 0.7)),
        ("wiener", np.tanh(4 * _filtered(U, 0.7))),
        ("state-space-parallel", np.tanh(4 * _filtered(U, 0.7))),
        ("state-space-feedback", _filtered(np.tanh(2 * U), 0.7)),
        ("wiener-hammerstein", _filtered(np.tanh(4 * _filtered(U, 0.7)), 0.5)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_family_fits_a_plant_of_its_own_kind_far_better_than_a_linear_model(family, y):
    problem = problem_of(U, y + 1e-3 * NOISE, None)
    ours, plain = (
        error_of(problem, family_fit(problem, name, window=50, hidden=(3,))) for name in (family, "state-space")
    )
    assert ours < 0.2 * plain


def test_the_gated_family_fits_a_bilinear_plant():
    y = np.zeros(1500)
    for row in range(1, 1500):
        y[row] = (0.4 + 0.5 * np.tanh(U[row - 1])) * y[row - 1] + 0.3 * U[row - 1]
    problem = problem_of(U, y, None)
    assert error_of(problem, fitted(problem, network_for(problem, "gated", hidden=(6,)), window=20, decay=0.01)) < 0.01


def test_targets_that_are_predicted_apart_get_the_same_normal_equations_from_their_own_blocks():
    rng, problem = np.random.default_rng(0), problem_of(U, np.array([LINEAR, U, NOISE]), None)
    coupled = network_for(problem, hidden=(6,), target_lags=(1, 2), linear_path=True)
    network = separated(coupled)
    signals, windows, weights = random_signals(rng, network), random_windows(rng, 20), rng.normal(size=network.size) / 4
    engine = kernel_engine(network, signals)
    assert isinstance(engine, SeparableEngine) and not isinstance(kernel_engine(coupled, signals), SeparableEngine)
    dense = KernelEngine(network, signals).normal_equations(weights, windows)
    for ours, theirs in zip(engine.normal_equations(weights, windows), dense, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)
