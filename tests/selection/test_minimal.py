from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble
from narxsearch.models.families import Layout
from narxsearch.models.families.perceptrons import linear
from narxsearch.selection.ensemble import choose_ensemble
from narxsearch.selection.held_inputs import HeldInputs
from narxsearch.selection.minimal import choose_minimal
from narxsearch.selection.policy import ONE_SERIES
from narxsearch.selection.validation import Validation
from narxsearch.training.settings import TrainingSettings
from tests.evaluation.plants import problem_of


def autoregressions(y, orders):
    problem = problem_of(y)
    networks = [linear(Layout(0, 1, target_lags=tuple(range(1, order + 1)))) for order in orders]
    candidates = [Candidate(network, "none", TrainingSettings(), 0) for network in networks]
    trials = [Trial(n, candidate, candidate.run(problem)) for n, candidate in enumerate(candidates)]
    return Validation(problem), trials


def chosen(validation, trials):
    best = choose_ensemble(validation, trials, 1000, ONE_SERIES)
    return choose_minimal(validation, trials, best, HeldInputs(validation.problem), ONE_SERIES).weights


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("poles", [[1], [1, -0.6], [1, -1.2, 0.5], [1, -0.5, 0.3, -0.5]])
def test_the_true_order_is_chosen(poles, seed):
    y = lfilter([1], poles, np.random.default_rng(seed).normal(size=600))
    assert chosen(*autoregressions(y, [0, 1, 2, 3, 4, 8, 20])) == len(poles)


def test_no_weight_is_spent_on_rounding_errors():
    assert chosen(*autoregressions(np.sin(np.arange(300) / 3), [1, 2, 3, 12])) == 3


def test_an_ensemble_is_chosen_only_where_there_is_no_single_network():
    validation, (small, large) = autoregressions(np.random.default_rng(0).normal(size=300), [1, 8])
    pairs = tuple(Ensemble(fit.members * 2) for fit in small.outcome.fits)
    doubled = replace(small, outcome=replace(small.outcome, fits=pairs))
    assert chosen(validation, [doubled, large]) == 9
    assert chosen(validation, [doubled]) == 2
