import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear
from narxsearch.models.graph import Tap
from narxsearch.tasks.forecast import Forecast
from narxsearch.tasks.free_run import FreeRun
from narxsearch.training.stability import STIFFNESS, Stability
from tests.training.systems import fitted, network_for, problem_of


def with_feedback(*coefficients):
    network = linear(Layout(1, 1, (Tap(1, 0),), tuple(range(1, len(coefficients) + 1)), free_run=True))
    weights = [coefficients[round(edge.delay) - 1] if edge.source == 2 else 5.0 for edge in network.trained]
    return network, np.array(weights)


def test_only_poles_outside_the_unit_circle_cost_and_only_in_a_free_run():
    network, weights = with_feedback(1.7, -0.6)  # poles at 1.2 and 0.5
    assert Stability(network, FreeRun()).value(weights) == pytest.approx(STIFFNESS * np.log(1.2) ** 2)
    assert Stability(network, Forecast(horizon=12)).value(weights) == 0
    network, weights = with_feedback(1.5, -0.7)
    assert Stability(network, FreeRun()).value(weights) == 0


@pytest.mark.parametrize("seed", range(8))
def test_the_gradient_matches_finite_differences(seed):
    network = linear(Layout(1, 1 + seed % 3, (Tap(1, 0),), (1, 2, 4), free_run=True))
    penalty, weights = Stability(network, FreeRun()), 2 * np.random.default_rng(seed).normal(size=network.size)
    excess, slopes = penalty.residuals(weights)
    assert excess @ excess == pytest.approx(penalty.value(weights)) and len(excess)
    steps = 1e-6 * np.eye(len(weights))
    differences = [(penalty.value(weights + step) - penalty.value(weights - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(2 * excess @ slopes, differences, rtol=1e-4, atol=1e-3)


def test_a_free_run_is_held_stable_where_a_forecast_follows_the_growth():
    u, noise = np.random.default_rng(0).normal(size=(2, 80))
    y = lfilter([0, 1], [1, -1.02], u + 1 + 3 * noise)

    def pole(horizon):
        problem = problem_of(u, y, horizon)
        network = fitted(problem, network_for(problem, "linear"), decay=0.0).members[0].network
        return next(edge.weight for edge in network.edges if edge.source == 2)

    assert pole(1) > 1.01 and 0.99 < pole(None) < 1.003
