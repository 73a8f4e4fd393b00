import numpy as np
import pytest
from scipy.signal import lfilter

from narxsearch.models.ensemble import Origins
from narxsearch.models.intervals import ErrorQuantiles, adapted_factors

ORIGINS = Origins(np.zeros(300, dtype=int), np.arange(0, 1200, 4), np.arange(4, 1204, 4))


def test_adaptive_intervals_regain_their_level_when_the_errors_triple():
    ratios = 3 * np.abs(np.random.default_rng(0).normal(size=(300, 4))) / 1.2816
    factors = adapted_factors(ratios, ORIGINS, ORIGINS.first, 80, 0.5)
    assert factors[0] == 1 and (ratios <= 1).mean() < 0.4
    assert abs((ratios <= factors[:, None]).mean() - 0.8) < 0.02


def test_an_interval_depends_on_no_error_at_or_after_its_origin():
    overlapping = Origins(ORIGINS.first, np.arange(300), np.arange(4, 304))
    ratios = np.abs(np.random.default_rng(0).normal(size=(300, 4)))
    changed = np.where(overlapping.rows()[0] >= 100, 99.0, ratios)
    before, after = (adapted_factors(each, overlapping, ORIGINS.first, 80, 0.5) for each in (ratios, changed))
    assert (before[:101] == after[:101]).all() and after[110] > before[110]


def interval(seen, steps):
    """The 80 % interval around 0 at each step, from these errors."""
    return ErrorQuantiles.of(0 * seen, seen).interval(
        np.zeros((1, 1, steps)), Origins(*np.array([[0], [0], [steps]])), 80
    )


def errors(rng, memory, runs, steps):
    return lfilter([1], [1, -memory], rng.normal(size=(1, runs, steps)))


@pytest.mark.parametrize("memory", [0.0, 0.9, 1.0])
def test_five_short_runs_give_intervals_that_hold_on_a_long_one(memory):
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        seen, new = errors(rng, memory, 5, 200), errors(rng, memory, 20, 1000)
        low, high = interval(seen, 1000)
        covered.append(((low <= new) & (new <= high)).mean())
    assert 0.72 < np.median(covered) < 0.88


def test_widths_follow_a_random_walk_within_and_beyond_the_steps_seen():
    seen, steps = errors(np.random.default_rng(0), 1.0, 3000, 24), np.array([1, 4, 24, 200])
    _, high = interval(seen, 200)
    np.testing.assert_allclose(high[0, 0, steps - 1], 1.2816 * np.sqrt(steps), rtol=0.12)
