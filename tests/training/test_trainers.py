"""What every trainer owes to a training set."""

import random
from dataclasses import replace

import numpy as np
import pytest

from narxsearch.models.engines.engine import KernelEngine
from narxsearch.series.recordings import Span
from narxsearch.training.trainers import TRAINERS
from tests.training.systems import error_of, fitted, network_for, plant, problem_of

pytestmark = pytest.mark.parametrize("trainer", [name for name in TRAINERS if name != "ridge"])


def shape(network):
    return [edge[:3] for edge in network.edges]


@pytest.mark.parametrize("horizon", [1, 4, None])
def test_a_nonlinear_plant_is_learnt_better_than_a_line_can(trainer, horizon):
    problem, window = problem_of(*plant(), horizon), horizon or 20
    line = error_of(problem, fitted(problem, network_for(problem, "linear"), window=window))
    network = network_for(problem, hidden=(2,), linear_path=True)
    found = fitted(problem, network, trainer=trainer, window=window, learning_rate=0.1, iterations=40)
    assert error_of(problem, found) < 0.75 * line


def test_a_seed_gives_one_result_and_rows_outside_the_spans_change_nothing(trainer):
    problem, spans = problem_of(*plant(), 3), (Span(0, 150), Span(230, 400))
    targets, inputs = problem.targets.copy(), problem.inputs.copy()
    targets[:, 150:230], inputs[:, 150:230] = 50.0, -9.0
    changed = replace(problem, targets=targets, inputs=inputs, _signals={})
    options = {"trainer": trainer, "spans": spans, "iterations": 4, "window": 3, "boost": 2}
    network, state = network_for(problem, "elman"), random.getstate()
    first = fitted(problem, network, **options)
    assert random.getstate() == state
    random.random()
    assert fitted(changed, network, **options) == first
    assert fitted(problem, network, seed=1, **options) != first


def test_two_targets_with_gaps_recordings_and_fixed_edges(trainer):
    u, y = plant()
    targets = np.array([y, np.roll(y, 1)])
    targets[np.random.default_rng(0).random(targets.shape) < 0.1] = np.nan
    problem = problem_of(u, targets, 2, (Span(0, 170), Span(170, 400)))
    network = network_for(problem, differencing=problem.differencing((1,), "none"), error_lags=(1,), linear_path=True)
    found = fitted(problem, network, trainer=trainer, window=2, iterations=10, learning_rate=0.05)
    trained = found.members[0].network
    trained.check()
    assert {edge for edge in trained.edges if edge.fixed} == {edge for edge in network.edges if edge.fixed}
    assert error_of(problem, found) < 0.75


def test_limits_on_size_and_delays_hold(trainer):
    # The plant's delay of 1 tempts a trainer to read the past input before it is known.
    problem = problem_of(*plant(), 3, past=True)
    network = network_for(problem, input_lags=(4,))
    found = fitted(problem, network, trainer=trainer, iterations=12, max_weights=network.size + 1, max_lag=6)
    assert found.size <= network.size + 1
    assert min(found.lags()[1]) >= 3 and found.depth <= 6


def test_an_earlier_fit_keeps_its_graph_and_does_not_get_worse(trainer):
    problem = problem_of(*plant(delay=3))
    earlier = fitted(problem, network_for(problem), trainer=trainer, iterations=10, spans=(Span(0, 150),))
    again = fitted(problem, earlier, trainer=trainer, iterations=5)
    assert shape(again.members[0].network) == shape(earlier.members[0].network)
    assert error_of(problem, again) < 1.01 * error_of(problem, earlier)


def test_a_past_deadline_ends_any_effort(trainer, monkeypatch):
    calls = []
    for name in ("loss", "gradient", "jacobian"):
        real = getattr(KernelEngine, name)
        monkeypatch.setattr(KernelEngine, name, lambda *a, real=real, **k: calls.append(1) or real(*a, **k))
    problem = problem_of(*plant(), 4)
    options = {"trainer": trainer, "iterations": 10_000, "strategy": "direct", "boost": 5}
    found = fitted(problem, network_for(problem), deadline=0.0, **options)
    assert len(calls) < 60 and np.isfinite(error_of(problem, found))
