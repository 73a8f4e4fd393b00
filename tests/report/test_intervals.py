import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.models.intervals import ErrorQuantiles


def errors(rng, memory, runs, steps):
    return lfilter([1], [1, -memory], rng.normal(size=(1, runs, steps)))


@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0])
def test_five_short_runs_give_intervals_that_hold_on_a_long_one(memory):
    rng, covered, steps = np.random.default_rng(0), [], np.arange(1, 1001)
    for _ in range(40):
        seen, new = errors(rng, memory, 5, 200), errors(rng, memory, 20, 1000)
        low, high = ErrorQuantiles.of(0 * seen, seen).bounds(0, np.zeros(1000), steps, 80)
        covered.append(((low <= new) & (new <= high)).mean())
    assert 0.72 < np.median(covered) < 0.88


def test_widths_follow_a_random_walk_within_and_beyond_the_steps_seen():
    seen, steps = errors(np.random.default_rng(0), 1.0, 3000, 24), np.array([1, 4, 24, 200])
    _, high = ErrorQuantiles.of(0 * seen, seen).bounds(0, np.zeros(4), steps, 80)
    np.testing.assert_allclose(high, 1.2816 * np.sqrt(steps), rtol=0.12)
