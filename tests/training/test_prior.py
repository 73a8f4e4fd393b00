import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.training.objective import Objective
from tests.training.systems import fitted, network_for, problem_of, training_on


def sparse_plant():
    """Of 30 lags of the input, only the third matters."""
    u, noise = np.random.default_rng(0).normal(size=(2, 200))
    problem = problem_of(u, lfilter([0, 0, 0, 1], [1], u) + 0.5 * noise)
    return problem, network_for(problem, "linear", range(1, 31))


def test_a_prior_by_tap_shrinks_the_idle_taps_and_spares_the_true_one():
    problem, network = sparse_plant()

    def sizes(prior):
        once = fitted(problem, network, prior=prior)
        edges = fitted(problem, once, prior=prior).members[0].network.edges
        weights = {edge.delay: edge.weight for edge in edges if edge.source == 1}
        return weights.pop(3), np.linalg.norm(list(weights.values()))

    (true, idle), (true_learnt, idle_learnt) = sizes("fixed"), sizes("taps")
    assert idle_learnt < 0.98 * idle and true_learnt == pytest.approx(true, rel=0.03)


@pytest.mark.parametrize("size", [0.3, 3.0])
def test_well_determined_weights_get_the_inverse_of_their_variance_as_precision(size):
    problem, network = sparse_plant()
    training = training_on(problem, prior="layers")
    prior = Objective(network, training, training.windows(network)).prior
    prior.learn(np.full(network.size, size), 1e9 * np.eye(network.size))
    assert np.median(prior.precision) * problem.rows == pytest.approx(size**-2, rel=0.03)
