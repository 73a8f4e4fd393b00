"""The pilot fit and the standard errors, on plants whose parameters are known."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.grey_boxes import PLANTS, recording
from narxsearch import Search
from narxsearch.evaluation.candidate import Candidate
from narxsearch.physics.description import parameter_lines
from narxsearch.physics.lowering import lowered
from narxsearch.physics.uncertainty import parameter_table
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset


def piloted(frame, parameters, states, target="y", **more):
    spec = Search(
        target=target,
        inputs="u",
        simulate=True,
        test=0,
        trials=1,
        equations={"parameters": parameters, "states": states, **more},
    )
    context = SearchContext.of(spec, read_dataset(spec, frame))
    box, problem = context.grey_box, context.problem
    candidate = Candidate(lowered(box.plant, box.estimate), "none", context.training_settings(window=box.window), 0)
    training = candidate.training_set(problem, problem.spans, 0)
    return box.estimate, parameter_table(box.plant.equations.parameters, candidate.network, training)


def lag(rate, noise, rows=300):
    """dy/dt = rate·(u - y) at one row a unit of time, solved exactly."""
    inputs = np.repeat(np.random.default_rng(0).normal(size=rows // 3), 3)
    return pd.DataFrame({"u": inputs, "y": lfilter([0, 1 - np.exp(-rate)], [1, -np.exp(-rate)], inputs) + noise})


def test_an_unmeasured_state_is_estimated_and_time_goes_by_the_clock():
    plant = PLANTS["pendulum"]
    frame = recording(plant, np.random.default_rng(1), rows=300, noise=0.01)
    frame["t"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(100 * frame.index, "ms")
    estimate, _ = piloted(frame, {"g": 3, "c": 2, "k": 1}, plant.states)
    assert estimate.parameters == pytest.approx(plant.truth, rel=0.01)


def test_a_fast_plant_gets_substeps():
    estimate, _ = piloted(lag(4.0, 0.0, 150), {"a": {"start": 1, "min": 0}}, {"y": "a*(u - y)"})
    assert estimate.substeps >= 8
    assert estimate.parameters["a"] == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("colour", [0.0, 0.8])
def test_a_standard_error_is_that_of_least_squares_under_the_true_noise(colour):
    noise = 0.02 * lfilter([np.sqrt(1 - colour**2)], [1, -colour], np.random.default_rng(2).normal(size=900))
    frame = lag(1.0, noise, 900).assign(y=lambda frame: frame["y"] + 0.5)
    _, table = piloted(frame, {"offset": 1}, {"x": "u - x"}, outputs={"y": "x + offset"})
    of_a_mean = 0.02 * np.sqrt((1 + colour) / (1 - colour) / 900)
    assert table["offset"]["standard_error"] == pytest.approx(of_a_mean, rel=0.35)


def test_parameters_that_only_act_together_are_named():
    frame = lag(0.3, 0.02 * np.random.default_rng(3).normal(size=300))
    _, table = piloted(frame, {"a": 1, "b": 1, "c": 1, "d": {"min": 0.01}}, {"y": "a*b*u - c*y + d"})
    assert [table[name]["confounded_with"] for name in "abc"] == [["b"], ["a"], []]
    assert [table[name]["determined"] for name in "abc"] == [False, False, True]
    assert table["d"]["at_bound"]
    known = {"own": True, "period": 1, "equations": [], "networks": 0}
    assert "cannot tell a and b apart" in parameter_lines({"physics": known, "parameters": table})[-1]


def test_two_targets_share_the_parameters():
    frame = lag(0.3, 0.0, 150).assign(z=lambda frame: 3 * frame["y"] ** 2)
    estimate, _ = piloted(frame, {"a": 1, "k": 1}, {"y": "a*(u - y)"}, "z,y", outputs={"z": "k*y^2"})
    assert estimate.parameters == pytest.approx({"a": 0.3, "k": 3}, rel=1e-3)
