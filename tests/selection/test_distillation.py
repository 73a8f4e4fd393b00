"""The best model's answers, the networks that are grown on them, and the check with held inputs."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.evaluation.candidate import DISTIL, Candidate
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear
from narxsearch.models.graph import Tap
from narxsearch.run.outputs import summarise
from narxsearch.selection.answers import answers
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import ARX, plant, problem_of


def arx(problem, layout, weights):
    return Ensemble.single(linear(layout).with_weights(weights), problem.transforms["none"])


def taught(problem, teacher, layout, window):
    """The weights, fold by fold, of a network that has learnt from the teacher's answers alone."""
    by_fold = tuple(answers(problem, fold.training, teacher, 0) for fold in problem.folds)
    candidate = Candidate(linear(layout), "none", TrainingSettings(window=window, decay=1e-6), 0, method=DISTIL)
    return [fit.members[0].network.weights for fit in candidate.run(replace(problem, answers=by_fold)).fits]


def fitted(problem, layout, window):
    return Candidate(linear(layout), "none", TrainingSettings(window=window), 0).run(problem).fits[0]


def test_a_student_of_a_plant_gets_the_teachers_weights_and_not_those_of_the_rows():
    problem = problem_of(*plant(noise=1.0), horizon=None)
    weights = 0.8 * fitted(problem, ARX, 50).members[0].network.weights
    for found in taught(problem, arx(problem, ARX, weights), ARX, 50):
        np.testing.assert_allclose(found, weights, atol=0.01)


def test_a_student_of_a_forecaster_learns_from_the_answers_and_not_from_the_histories():
    problem = problem_of(lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=400)), horizon=3)
    layout = Layout(0, 1, target_lags=(1, 2))
    for found in taught(problem, arx(problem, layout, [0.2, -0.4, 0.3]), layout, 3):
        np.testing.assert_allclose(found, [0.2, -0.4, 0.3], atol=1e-3)


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_folds_answers_do_not_depend_on_its_validation_rows(horizon):
    y, u = plant(noise=0.3)
    problem = problem_of(y, u, horizon=horizon)
    fold, teacher = problem.folds[0], fitted(problem, ARX if horizon is None else Layout(1, 1, (), (1, 2)), 4)
    rows, reached = fold.validation.rows()
    changed = problem.targets.copy()
    changed[0, np.unique(rows[reached])] = changed[0, np.unique(rows[reached])[::-1]]
    first, second = (answers(replace(problem, targets=each), fold.training, teacher, 0) for each in (y[None], changed))
    np.testing.assert_array_equal(first.targets, second.targets)


def test_a_plants_answers_hold_new_inputs_and_a_whole_recording():
    problem = problem_of(*plant(rows=3000, noise=0.1), horizon=None)
    new = answers(problem, problem.spans, fitted(problem, ARX, 50), 0)
    steady = [np.mean(np.diff(new.inputs[0, start:stop]) == 0) for start, stop in new.spans]
    assert max(steady) > 0.9 and min(steady) == 0
    np.testing.assert_array_equal(new.inputs[0, new.spans[-1].start :], problem.inputs[0])
    assert new.folds[0].validation.steps == 3000 - problem.task.warmup


def first_order(problem, pole, gain):
    layout = Layout(1, 1, (Tap(1, 1),), (1,), free_run=True)
    sources = [(edge.source == 0, edge.source == 1) for edge in linear(layout).trained]
    return arx(problem, layout, [0.0 if bias else gain if read else pole for bias, read in sources])


def test_running_away_costs_little_only_where_the_linear_and_the_best_model_do_too():
    u = np.random.default_rng(0).uniform(-1, 1, 500)
    problem = problem_of(np.roll(u, 1), u, horizon=None)
    stable, integrating, unstable = (first_order(problem, *each) for each in ((0.5, 0.5), (1.0, 0.01), (1.01, 0.5)))
    doubting, knowing = HeldInputs(problem, stable, integrating), HeldInputs(problem, integrating, integrating)
    assert doubting.excursion(stable) < 0.01
    # A step of 0.01 half-ranges a row, for one or two holds of 2,000 rows.
    assert 9 < doubting.excursion(integrating) < 20.5
    assert [doubting.factor(each) for each in (stable, integrating, unstable)] == [1, 2, 2]
    assert [knowing.factor(each) for each in (stable, integrating, unstable)] == [1, 1.1, 2]
    assert not doubting.warning("minimal", stable)
    assert "do not show" in doubting.warning("minimal", integrating)
    assert "integrates" in knowing.warning("minimal", integrating)
    assert knowing.runs_further(unstable, stable) and not knowing.runs_further(integrating, integrating)


def test_a_search_ends_with_finalists_and_says_that_the_plant_integrates():
    rng = np.random.default_rng(1)
    u = np.repeat(rng.uniform(-1, 1, 40), 5)
    y = lfilter([0, 1], [1, -1], u) + 0.05 * rng.normal(size=200)
    found = local_search(Search(target="y", inputs="u", simulate=True, trials=12), pd.DataFrame({"u": u, "y": y}))
    assert [trial.candidate.proposer == DISTIL for trial in found.trials] == [False] * 11 + [True]
    assert found.trials[-1].error < 0.1
    warnings = summarise(found.context, found.trials, found.final_models)["warnings"]
    assert any("minimal model leaves" in warning and "integrates" in warning for warning in warnings)
