from dataclasses import replace

import numpy as np
import pytest

from benchmarks.systems import SYSTEMS
from narxsearch.evaluation.candidate import Candidate
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear, tdnn
from narxsearch.models.graph import Tap
from narxsearch.training import pruning
from narxsearch.training.inheritance import inherited
from narxsearch.training.objective import Objective
from narxsearch.training.pruning import Curvature, Surgeon
from narxsearch.training.settings import TrainingSettings
from tests.evolution.made import outputs, problem_of

TRUE_TAPS = Layout(4, 1, (Tap(1, 7),), (1, 4), linear_path=True)


@pytest.fixture(scope="module")
def problem():
    return problem_of(SYSTEMS["saturation"].frame(0, 400))


def trained(problem, network, decay=1.0):
    """The network as the first fold trained it, and that fold's objective."""
    candidate = Candidate(network, "none", TrainingSettings(decay=decay), 0)
    network = candidate.run(problem).fits[0].members[0].network
    training = candidate.training_set(problem, problem.folds[0].training, 0)
    return network, Objective(network, training, training.windows(network))


def surgeon_of(network, objective):
    return Surgeon(network, Curvature.of([objective], [network.weights]))


def test_on_a_linear_model_surgery_is_least_squares(problem, monkeypatch):
    monkeypatch.setattr(pruning, "DAMPING", 0.0)
    network, objective = trained(problem, linear(replace(TRUE_TAPS, target_lags=(1, 2, 3, 4))), decay=0.0)
    columns = np.hstack([part.copy() for part in objective.engine.jacobian(0 * network.weights, objective.windows)])
    group, kept = np.array([1, 3]), [0, 2, 4, 5]
    weights, (loss,), *_ = np.linalg.lstsq(columns[kept].T, -columns[-1])
    surgeon = surgeon_of(network, objective)
    assert surgeon.cost(group) == pytest.approx(
        loss / objective.engine.loss(network.weights, objective.windows) - 1, 1e-4
    )
    surgeon.remove(group)
    np.testing.assert_allclose(surgeon.pruned().weights, weights, atol=1e-7)


def test_decoys_go_first_by_edge_and_by_tap(problem):
    layout = replace(TRUE_TAPS, input_taps=(Tap(1, 7), Tap(4, 7), Tap(2, 1)), target_lags=(1, 2, 4), hidden=(1,))
    network, objective = trained(problem, tdnn(layout))
    by_edge, by_tap = surgeon_of(network, objective), surgeon_of(network, objective)
    by_edge.thin(4, np.ones(network.size))
    for _ in range(3):
        by_tap.remove_cheapest(by_tap.taps(), np.ones(6))
    assert by_edge.pruned().size == 4
    assert by_edge.pruned().lags() == by_tap.pruned().lags() == {1: [7], 5: [1, 4]}


def test_a_unit_goes_whole_and_thinning_cuts_none_off(problem):
    network, objective = trained(problem, tdnn(replace(TRUE_TAPS, hidden=(3,))))
    surgeon = surgeon_of(network, objective)
    surgeon.remove_cheapest(surgeon.units(), np.ones(3))
    assert (len(surgeon.pruned().hidden), surgeon.pruned().size) == (2, network.size - 5)
    surgeon.thin(1, np.ones(network.size))
    assert (len(surgeon.pruned().hidden), surgeon.pruned().size) == (2, 4)


def test_the_missing_lag_is_added_and_no_other(problem):
    network, objective = trained(problem, linear(replace(TRUE_TAPS, target_lags=tuple(range(1, 8)))))
    present = np.array([edge.source != 5 or edge.delay == 1 for edge in network.trained])
    curvature = Curvature.of([objective], [network.weights * present])
    added = curvature.best_additions(present, np.ones(network.size), count=3, least=0.03)
    assert [network.trained[index].delay for index in added] == [4]


def test_a_diverged_network_still_has_a_finite_curvature(problem):
    network, objective = trained(problem, linear(TRUE_TAPS))
    network = network.with_weights([3.0, 1e200, 2.0, 1e-3])
    curvature = Curvature.of([objective], [network.weights])
    assert np.isfinite(curvature.hessian).all()
    assert np.isfinite(curvature.gradient).all()


def test_a_grown_child_starts_as_its_parent(problem):
    parent, objective = trained(problem, tdnn(TRUE_TAPS))
    wider = inherited(tdnn(replace(TRUE_TAPS, target_lags=(1, 2, 4))), [parent], objective.training)
    np.testing.assert_allclose(outputs(problem, wider), outputs(problem, parent), atol=1e-12)
    larger = inherited(tdnn(replace(TRUE_TAPS, hidden=(3,))), [parent], objective.training)
    assert 0 < np.abs(outputs(problem, larger) - outputs(problem, parent)).max() < 0.05


def test_a_child_makes_up_for_a_lost_edge_with_a_new_one(problem):
    parent, objective = trained(problem, linear(TRUE_TAPS))
    child = inherited(linear(replace(TRUE_TAPS, input_taps=(Tap(4, 7),))), [parent], objective.training)
    np.testing.assert_allclose(child.weights, trained(problem, child)[0].weights, atol=0.02)


def test_no_validation_row_reaches_the_weights_that_are_scored_on_it(problem):
    def grandchild(problem):
        fits = Candidate(tdnn(TRUE_TAPS), "none", TrainingSettings(iterations=8), 0).run(problem).fits
        for layout in (replace(TRUE_TAPS, hidden=(3,)), replace(TRUE_TAPS, target_lags=(1, 3), hidden=(1,))):
            fits = Candidate(tdnn(layout), "none", TrainingSettings(iterations=3), 1, fits, bred=True).run(problem).fits
        return fits

    origins, targets = problem.folds[1].validation, problem.targets.copy()
    targets[:, origins.origin.min() : origins.stop.max()] *= -1
    clean, spoilt = grandchild(problem), grandchild(replace(problem, targets=targets, _signals={}))
    assert [ours == theirs for ours, theirs in zip(clean, spoilt, strict=True)] == [False, True, True, True]
