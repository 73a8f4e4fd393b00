import numpy as np
import pytest
from scipy.integrate import solve_ivp

from narxsearch.physics.pilot import parameter_values
from tests.physics.made import free_run, graph_of

U = np.linspace(0.2, 1.4, 7)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-u^2 + 2**-1 - 6/3/2*u", -(U**2) + 0.5 - U),
        ("2^3^2*u", 512 * U),
        ("(u - 1)^5 + u^1.5 + u^-2 + u^0.3 + 2^u", (U - 1) ** 5 + U**1.5 + U**-2 + U**0.3 + 2**U),
        ("sin(pi*u) + cos(u)*tan(u)", np.sin(np.pi * U) + np.sin(U)),
        ("exp(u)*log(u) + tanh(u)/sigmoid(u)", np.exp(U) * np.log(U) + np.tanh(U) * (1 + np.exp(-U))),
        ("sqrt(u - 0.7) + abs(u - 1)*sign(0.5 - u)", (U - 0.7).clip(0) ** 0.5 + abs(U - 1) * np.sign(0.5 - U)),
        ("min(u, 1) + max(u*u, 0.5) + clip(`u`, 0.5, 0.9)", U.clip(None, 1) + (U * U).clip(0.5) + U.clip(0.5, 0.9)),
        ("+".join(["u"] * 900), 900 * U),
    ],
    ids=range(8),
)
def test_expressions_have_their_usual_values(text, expected):
    assert free_run(graph_of({"states": {"x": 0}, "outputs": {"y": text}}), U) == pytest.approx(expected, rel=1e-9)


def test_a_run_converges_on_an_ode_solver_at_the_fourth_order():
    inputs, states = np.repeat(np.random.default_rng(0).normal(size=6), 4), [np.array([0.5, 0.0])]
    for u in np.r_[inputs[0], inputs[:-1]]:  # The first state lies a row before the first row.
        run = solve_ivp(
            lambda _, x, u=u: [x[1], u - 4 * np.sin(x[0]) - 0.3 * x[1]], (0, 0.2), states[-1], rtol=1e-12, atol=1e-12
        )
        states.append(run.y[:, -1])
    given = {
        "parameters": {"lambda": {"start": 4, "min": 0}, "c": {"start": 0.3, "min": 0, "max": 1}},
        "states": {"y": {"derivative": "w", "start": 0.5}, "w": {"derivative": "u - lambda*sin(y) - c*w", "start": 0}},
    }
    misses = [abs(free_run(graph_of(given, 0.2, substeps=n), inputs) - np.array(states)[1:, 0]).max() for n in (2, 4)]
    assert misses[1] < 1e-5
    assert misses[0] / misses[1] == pytest.approx(16, rel=0.15)


def test_one_measured_row_sets_a_measured_state():
    network = graph_of({"states": {"y": "-0.1*y"}})
    assert free_run(network, np.zeros(6), [7.0]) == pytest.approx(7 * np.exp(-0.1 * np.arange(1, 6)), rel=1e-5)


@pytest.mark.parametrize("weight", [-30, 0, 30])
def test_no_weight_takes_a_parameter_past_its_bounds(weight):
    bounds = {"a": {"min": 2}, "b": {"max": -1}, "c": {"start": 0, "min": 0, "max": 3}, "d": {"min": 5, "max": 5}}
    network = graph_of({"parameters": bounds, "states": {"y": "a*u + b*y + c + d"}})
    values = parameter_values(network.with_weights(np.full(len(network.trained), weight)))
    assert values.keys() == {"a", "b", "c"}
    assert values["a"] >= 2
    assert values["b"] <= -1
    assert 0 <= values["c"] <= 3


def test_weights_are_shared_among_all_steps_and_a_silent_network_changes_nothing():
    given = {"parameters": {"a": 0.5}, "states": {"y": "a*u - a*y + net(y, u)"}}
    alone, grey = graph_of(given, substeps=4), graph_of(given, hidden=(3,), substeps=4)
    assert (alone.size, grey.size) == (1 + 3, 1 + 3 + 3 * 3 + 4)
    assert free_run(grey, U) == pytest.approx(free_run(alone, U))
