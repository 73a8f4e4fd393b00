from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Origins
from narxsearch.models.families.perceptrons import linear, narx
from narxsearch.models.graph import TERM, Unit
from narxsearch.selection.calibration import calibrated
from narxsearch.selection.ensemble import alone, choose_ensemble, corrected_score
from narxsearch.selection.policy import ONE_SERIES
from narxsearch.selection.significance import gain_is_clear
from narxsearch.selection.validation import Validation
from narxsearch.selection.weights import fitted_weights
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import ARX, plant, problem_of


def members(problem, trials, max_weights=1000):
    return [trial.number for trial in choose_ensemble(Validation(problem), trials, max_weights, ONE_SERIES).trials]


def test_an_ensemble_keeps_the_weight_limit_and_leaves_poor_trials_out():
    problem = problem_of(*plant(noise=0.5))
    networks = [narx(replace(ARX, linear_path=True))] * 5 + [linear(replace(ARX, target_lags=(9,), input_taps=()))]
    candidates = [Candidate(network, "none", TrainingSettings(), seed) for seed, network in enumerate(networks)]
    trials = [Trial(n, c, c.run(problem)) for n, c in enumerate(candidates)]
    assert set(members(problem, trials)) == set(range(5))
    assert len(members(problem, trials, 2 * networks[0].size + 1)) == 2


def test_bred_trials_do_not_crowd_the_sweep_out_of_the_ensemble():
    problem = problem_of(*plant(noise=0.5))
    candidate = Candidate(narx(replace(ARX, linear_path=True)), "none", TrainingSettings(), 0)
    outcome = candidate.run(problem)
    trials = [Trial(n, candidate, outcome) for n in range(3)]
    for n in range(3, 12):
        bred = replace(candidate, method="evolve", params={"parent": n - 1})
        trials.append(Trial(n, bred, replace(outcome, score=outcome.score / (1.1 + n / 100))))
    assert members(problem, trials) == [*range(11, 3, -1), 0, 1, 2]
    finalists = [replace(trial, candidate=replace(trial.candidate, proposer="distil")) for trial in trials[3:]]
    assert members(problem, [*trials[:3], *finalists]) == [11, 0, 1, 2]


def test_a_late_trial_must_gain_more_than_its_selection_bias_on_few_rows():
    candidate = Candidate(linear(ARX), "none", TrainingSettings(), 0)
    early, late = Trial(3, candidate, Outcome("ok", score=1.0)), Trial(900, candidate, Outcome("ok", score=0.93))
    assert corrected_score(early, 30) < corrected_score(late, 30)
    assert corrected_score(early, 3000) > corrected_score(late, 3000)
    network = replace(candidate.network, units=(Unit(f"{TERM}sqrt_y1t1", "sqrt"), *candidate.network.units))
    law = Trial(4, replace(candidate, network=network), Outcome("ok", score=0.8))
    assert corrected_score(law, 300) < corrected_score(early, 30) < corrected_score(law, 30)


def test_weights_are_fitted_on_many_rows_and_follow_the_scores_on_few():
    """Two members whose errors cancel, beside three of the same score whose errors do not."""
    noise = np.random.default_rng(0).normal(size=(4, 2000))
    misses = np.vstack([noise[0], -noise[0], noise[1:]])
    many, few = (fitted_weights(np.ones(5), misses, rows)[:2].sum() for rows in (5000, 5))
    assert many > 0.75 and few < 0.5


def test_the_expected_error_and_the_intervals_match_known_noise():
    u, noise = np.random.default_rng(0).normal(size=(2, 4000))
    y = lfilter([1], [1, -1.5, 0.7], np.roll(u, 3) + 0.5 * noise)
    problem, candidate = problem_of(y, u), Candidate(linear(ARX), "none", TrainingSettings(), 0)
    trial = Trial(0, candidate, candidate.run(problem))
    validation = Validation(problem)
    errors, expected = calibrated(validation, alone(validation, trial), problem, trial.outcome.fits[0])
    low, high = errors.interval(np.zeros((1, 1, 1)), Origins(*np.array([[0], [9], [10]])), 80)
    assert expected * y.std() == pytest.approx(0.5, rel=0.08)
    assert (high - low).item() / 2 == pytest.approx(0.5 * 1.2816, rel=0.1)


def test_a_steady_gain_is_clear_and_one_from_a_single_stretch_is_noise():
    losses = np.random.default_rng(0).normal(size=(1, 400)) ** 2
    assert gain_is_clear(0.9 * losses, losses, np.arange(400), 1)
    assert not gain_is_clear(losses, losses + 2 * (np.arange(400) < 20), np.arange(400), 1)


def test_a_shock_that_many_series_share_counts_once():
    rng, times = np.random.default_rng(0), np.tile(np.arange(12), 200)
    theirs = 5 + 0.1 * rng.normal(size=(1, len(times)))
    assert not gain_is_clear(theirs - 3 * (times == 4), theirs, times, 1)
    assert gain_is_clear(theirs - 0.25, theirs, times, 1)
