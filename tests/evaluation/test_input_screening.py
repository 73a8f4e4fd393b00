import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.evaluation.lag_analysis import LagAnalysis
from tests.training.systems import problem_of


def unused(inputs, y):
    return LagAnalysis.of(problem_of(np.array(inputs), y, horizon=4), (), 20, screen_inputs=True).unused


@pytest.mark.parametrize("rows", [80, 600])
def test_random_walks_are_left_out_of_a_drifting_target_nine_times_in_ten(rows):
    left_out = []
    for seed in range(20):
        y, *decoys = np.random.default_rng(seed).normal(size=(3, rows)).cumsum(axis=1)
        left_out.append(unused(decoys, y) == (1, 2))
    assert sum(left_out) >= 18


@pytest.mark.parametrize(("effect", "delay"), [(np.positive, 0), (np.positive, 9), (np.square, 1)])
def test_a_drifting_input_with_an_effect_is_kept_beside_a_decoy(effect, delay):
    steps, decoy, noise = np.random.default_rng(0).normal(size=(3, 600))
    cause = lfilter([0.25], [1, -0.97], steps)
    assert unused([cause, decoy.cumsum()], np.roll(effect(cause), delay) + 0.2 * noise) == (2,)
