import numpy as np
import pytest

from narxsearch.models.initialisers import initialised
from narxsearch.training.growth.relevance import MOST_CANDIDATES, absent_edges, by_relevance
from tests.training.systems import error_of, fitted, network_for, plant, problem_of, response_delay, training_on


@pytest.mark.parametrize("trainer", ["cbptt", "ebptt"])
@pytest.mark.parametrize("family", ["narx", "recurrent"])
@pytest.mark.parametrize("seed", range(3))
def test_a_planted_delay_of_7_is_added(trainer, family, seed):
    problem = problem_of(*plant(delay=7, seed=seed))
    found = fitted(problem, network_for(problem, family), trainer=trainer, seed=seed, iterations=30)
    assert response_delay(problem, found) == 7
    assert error_of(problem, found) < 0.35


def test_the_stop_set_turns_down_most_connections_on_noise():
    added = []
    for seed in range(5):
        problem = problem_of(*np.random.default_rng(seed).normal(size=(2, 400)))
        network = network_for(problem, "linear")
        added.append(fitted(problem, network, trainer="cbptt", iterations=8).size - network.size)
    assert np.median(added) <= 1


def test_relevance_is_the_slope_of_the_error_by_finite_differences():
    problem = problem_of(*plant(120))
    training = training_on(problem, max_lag=4)
    network = initialised(network_for(problem, "elman"), "glorot", training.rng)
    edges = absent_edges(network, training, [(1, 0), (2, 2), (3, 1)])
    windows = training.windows(network.with_edges([*network.edges, *edges]))

    def slope(edge):
        engine = training.engine(network.with_edges([*network.edges, edge]))
        up, down = (engine.loss(np.r_[network.weights, step], windows) for step in (1e-6, -1e-6))
        return abs(up - down)

    assert by_relevance(network, training, edges, [network.weights]) == sorted(edges, key=slope, reverse=True)


def test_a_sample_of_many_candidates_keeps_those_into_the_readout():
    problem = problem_of(*plant(2000))
    edges = absent_edges(
        network_for(problem, hidden=(5,)), training_on(problem, max_lag=900), [(1, u) for u in range(6)]
    )
    assert len(edges) <= MOST_CANDIDATES
    assert {edge.delay for edge in edges if edge.unit == 5} == set(range(901))
