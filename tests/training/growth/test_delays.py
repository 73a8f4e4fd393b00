import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from narxsearch.models.initialisers import initialised
from narxsearch.training.growth.delays import delay_gradient, slid
from narxsearch.training.optimisers.descent import gradient_descent
from tests.training.systems import error_of, fitted, network_for, plant, problem_of, response_delay, training_on


def test_the_gradient_by_a_delay_matches_finite_differences():
    problem = problem_of(*plant(150), 5)
    training = training_on(problem, window=5)
    network = initialised(network_for(problem, "recurrent"), "glorot", training.rng)
    moving = [index for index, edge in enumerate(network.edges) if edge.source]
    shifts = training.rng.uniform(0.1, 2.9, len(network.edges))
    network = network.with_edges(
        edge._replace(delay=edge.delay + shift) if edge.source else edge
        for edge, shift in zip(network.edges, shifts, strict=True)
    )
    windows = training.windows(network)

    def half_loss(index, step):
        edges = list(network.edges)
        edges[index] = edges[index]._replace(delay=edges[index].delay + step)
        return training.engine(network.with_edges(edges)).loss(network.weights, windows) / 2

    numeric = [(half_loss(index, 1e-6) - half_loss(index, -1e-6)) / 2e-6 for index in moving]
    np.testing.assert_allclose(delay_gradient(network, training, windows, moving), numeric, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("planted", [7, 4.4])
def test_on_a_smooth_input_the_gradient_alone_slides_to_the_delay(planted):
    u, rows = gaussian_filter1d(np.random.default_rng(0).normal(size=600), 4), np.arange(600)
    problem = problem_of(u, np.interp(rows - planted, rows, u))
    start = fitted(problem, network_for(problem, "linear", target_lags=())).members[0].network
    (delay,) = slid(gradient_descent, start, training_on(problem)).lags()[1]
    assert delay == pytest.approx(planted, abs=0.05)


@pytest.mark.parametrize("family", ["narx", "elman"])
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_delay_of_7_is_found_on_a_white_input(family, seed):
    problem = problem_of(*plant(delay=7, seed=seed))
    found = fitted(problem, network_for(problem, family), trainer="delays", seed=seed)
    assert response_delay(problem, found) == 7
    assert error_of(problem, found) < 0.35
