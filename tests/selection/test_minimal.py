import numpy as np

from narxsearch.evaluation.candidate import Candidate, Outcome
from narxsearch.evaluation.trial import Trial
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.families import Layout, linear
from narxsearch.selection.minimal import choose_minimal
from narxsearch.training.settings import TrainingSettings

# Mean squares of 20 stretches of 40 rows, as white noise spreads them.
NOISE = 1 + np.sqrt(2 / 40) * np.resize([1, -1], 20)


def trial(weights, segments, lags=(1,), members=1, hidden=0):
    network = linear(Layout(0, 1, target_lags=lags))
    fits = (Ensemble((Member(network, ()),) * members),)
    outcome = Outcome("ok", "", fits, (float(np.sqrt(np.mean(segments))),), tuple(segments), weights, hidden)
    return Trial(weights, Candidate(network, "none", TrainingSettings(), 0, method="sweep", family="linear"), outcome)


def chosen(*trials):
    return choose_minimal(trials).weights


def test_a_steady_gain_is_real_and_one_from_a_single_stretch_is_not():
    assert chosen(trial(2, NOISE + 0.04), trial(3, NOISE)) == 3
    assert chosen(trial(2, NOISE + 0.8 * (np.arange(20) == 7)), trial(3, NOISE)) == 2


def test_more_weights_must_gain_more():
    assert chosen(trial(2, NOISE + 0.03), trial(20, NOISE)) == 2
    assert chosen(trial(2, NOISE + 0.1), trial(200, NOISE)) == 200
    assert chosen(trial(2, NOISE + 0.01), trial(3, NOISE)) == 3
    assert chosen(trial(2, NOISE + 0.01), trial(3, NOISE, hidden=1)) == 2


def test_a_lucky_large_network_does_not_hide_a_real_gain():
    assert chosen(trial(1, NOISE + 0.03), trial(2, NOISE + 0.005), trial(20, NOISE)) == 2


def test_no_weight_is_spent_on_rounding_errors():
    assert chosen(trial(4, NOISE), trial(5, 1e-12 * NOISE), trial(30, 0 * NOISE)) == 5


def test_among_equals_the_fewest_lags_win():
    constant, lucky = trial(1, NOISE + 0.002, lags=()), trial(1, NOISE)
    assert choose_minimal([lucky, constant]) is constant
    assert choose_minimal([lucky, trial(1, NOISE + 0.2, lags=())]) is lucky


def test_an_ensemble_is_chosen_only_where_there_is_no_single_network():
    assert chosen(trial(9, NOISE + 1), trial(4, NOISE, members=2)) == 9
    assert chosen(trial(4, NOISE, members=2)) == 4
