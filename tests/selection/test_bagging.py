"""The folds' fits that stay in a plant's best model."""

from dataclasses import replace

import numpy as np
import pytest

from narxsearch.selection.bagging import bagged, with_fold_fits
from narxsearch.selection.ensemble import alone
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.validation import Validation
from tests.evaluation.plants import problem_of
from tests.selection.fits import first_order, trial_of


def members(poles, shares, max_weights=1000, horizon=None, transform="none", behind=None):
    """The ensemble weight of each pole in a model of trials with these poles by fold, and final ones of 0.1 and 0.2.

    `behind` gives each fold's error over whole recordings, in those of the final fit.
    """
    u = np.random.default_rng(0).uniform(1, 2, 500)
    problem = problem_of(np.roll(u, 1), u, horizon)
    finals = [first_order(problem, pole, 0.05) for pole in (0.1, 0.2)[: len(poles)]]
    trials = [trial_of(problem, number, fit, 0.1) for number, fit in enumerate(finals)]
    best = alone(Validation(problem), trials[0])
    for place, (trial, own) in enumerate(zip(trials, poles, strict=True)):
        fits = tuple(first_order(problem, pole, 0.05) for pole in own)
        errors = tuple(times * problem.whole_error(finals[place]) for times in behind or ())
        trials[place] = replace(trial, outcome=replace(trial.outcome, fits=fits, whole_errors=errors))
    best = best._replace(trials=tuple(trials), ensemble_weights=np.array([shares]))
    finals = [fit.single(fit.members[0].network, problem.transforms[transform]) for fit in finals]
    model = bagged(with_fold_fits(best, HeldInputs(problem), max_weights), finals, problem)
    assert model.size <= max_weights
    return {max(member.network.weights): member.ensemble_weight for member in model.members}


POLES = [(0.3, 0.4), (0.5, 0.6)]


def test_half_of_a_members_weight_goes_to_its_folds():
    assert members(POLES, [0.8, 0.2]) == pytest.approx({0.1: 0.4, 0.3: 0.2, 0.4: 0.2, 0.2: 0.1, 0.5: 0.05, 0.6: 0.05})


def test_a_fold_that_runs_away_and_those_of_a_light_member_are_left_out():
    assert members([(0.3, 1.01), (0.5, 0.6)], [0.98, 0.02]) == pytest.approx({0.1: 0.49, 0.3: 0.49, 0.2: 0.02})


def test_a_fold_with_over_twice_the_final_fits_error_is_left_out():
    assert members(POLES, [0.8, 0.2], behind=(2.1, 1.9)) == pytest.approx({0.1: 0.4, 0.4: 0.4, 0.2: 0.1, 0.6: 0.1})


def test_the_limit_on_weights_holds_and_the_heaviest_member_goes_first():
    assert members(POLES, [0.2, 0.8], max_weights=17) == pytest.approx({0.1: 0.2, 0.2: 0.4, 0.5: 0.2, 0.6: 0.2})


@pytest.mark.parametrize("case", [{"horizon": 2}, {"transform": "log"}])
def test_a_forecaster_keeps_no_fold_nor_does_a_fit_that_has_changed_its_transform(case):
    assert members(POLES, [0.8, 0.2], **case) == pytest.approx({0.1: 0.8, 0.2: 0.2})


def test_one_network_stays_one():
    assert members(POLES[:1], [1.0]) == {0.1: 1.0}
