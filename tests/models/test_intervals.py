import numpy as np

from narxsearch.models.ensemble import Origins
from narxsearch.models.intervals import adapted_factors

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
