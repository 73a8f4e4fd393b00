"""The best model's answers, and the networks that are grown on them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from benchmarks.local import local_search
from narxsearch import Search
from narxsearch.evaluation.candidate import DISTIL, Candidate
from narxsearch.evaluation.trial import Trial, pareto_front
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear
from narxsearch.run.outputs import summarise
from narxsearch.search.parents import Parents
from narxsearch.search.space import search_space
from narxsearch.selection.answers import answers
from narxsearch.selection.distillation import Allowance, distilled
from narxsearch.selection.ensemble import alone
from narxsearch.selection.final_models import choose_best, validated
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.minimal import choose_minimal
from narxsearch.selection.policy import ONE_SERIES
from narxsearch.selection.validation import Validation
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import ARX, plant, problem_of
from tests.selection.fits import arx, first_order, trial_of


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


def test_a_slow_swing_over_the_whole_recording_outweighs_a_lead_in_validation():
    u = 1.5 * np.sin(np.arange(4000) / 400)
    problem = problem_of(lfilter([0, 0.5], [1, -0.5], u), u, horizon=None)
    scale = u.std() / problem.targets.std()
    right, short = (first_order(problem, 0.5, 0.5 * scale * share) for share in (1.0, 0.7))
    # The second one's folds fit their own blocks, but its weights for a final fit miss the swing.
    trials = [trial_of(problem, 0, right, 0.011), trial_of(problem, 1, right, 0.01)]
    fits, errors = (*trials[1].outcome.fits, short), (1.0,) * len(problem.folds) + (0.0,)
    validation = Validation(problem)
    validation.predicted(trials[1])
    trials[1] = replace(trials[1], outcome=replace(trials[1].outcome, fits=fits, whole_errors=errors))
    assert choose_minimal(validation, trials, alone(validation, trials[0]), HeldInputs(problem), ONE_SERIES).number == 0


def test_each_row_of_the_front_is_refined_and_scored_on_the_real_rows():
    y, u = plant(noise=0.3)
    spec = Search(target="y", inputs="u", simulate=True, test=0, trials=8, method="sweep", max_weights=30)
    found = local_search(spec, pd.DataFrame({"u": np.ravel(u), "y": y}))
    context, (validation, baselines) = found.context, validated(found.context, found.baselines, {})
    parents = Parents.of(context, search_space(context), baselines, found.trials)

    def run(candidate, problem):
        spent.append(candidate.method != DISTIL)  # The time ends as the breeding begins.
        return Trial(0, candidate, candidate.run(problem))

    spent = []
    allowance = Allowance(lambda: 0.0 if any(spent) else 100.0, None)
    new = distilled(
        *choose_best(context, validation, found.trials, baselines), parents, EvolutionSettings(), run, allowance
    )
    refined = {trial.candidate.params["parent"]: trial for trial in new if "parent" in trial.candidate.params}
    front = pareto_front(found.trials)
    assert len(front) > 1 and refined.keys() == {row.number for row in front}
    for row in front:
        assert refined[row.number].weights == row.weights and refined[row.number].error < 1.2 * row.error


def test_a_search_ends_with_finalists_and_says_that_the_plant_integrates():
    rng = np.random.default_rng(1)
    u = np.repeat(rng.uniform(-1, 1, 40), 5)
    y = lfilter([0, 1], [1, -1], u) + 0.05 * rng.normal(size=200)
    found = local_search(Search(target="y", inputs="u", simulate=True, trials=12), pd.DataFrame({"u": u, "y": y}))
    assert [trial.candidate.proposer == DISTIL for trial in found.trials] == [False] * 11 + [True]
    assert found.trials[-1].error < 0.1
    warnings = summarise(found.context, found.trials, found.final_models)["warnings"]
    assert any("minimal model leaves" in warning and "integrates" in warning for warning in warnings)
