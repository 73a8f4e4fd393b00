import numpy as np
import pytest

from narxsearch.evaluation.panel_splits import split_for_test, validation_split


@pytest.mark.parametrize("seed", range(20))
def test_on_a_common_clock_no_row_is_learnt_that_is_later_than_a_scored_one(seed):
    rng = np.random.default_rng(seed)
    lengths, positions = rng.integers(0, 90, 40), rng.integers(0, 40, 40)
    for split in (validation_split(lengths, positions, 6), split_for_test(lengths, positions, 0.2)):
        series, origin = split.origins(6, 40)
        assert (positions + split.trained)[split.trained > 0].max() <= (positions[series] + origin).min()
        assert origin.min() > 0 and (origin < lengths[series]).all()
        # The last forecast of each series reaches its last row, and half of the series have one.
        assert all(origin[series == one].max() + 6 >= lengths[one] for one in series)
        assert len(set(series)) >= 0.45 * np.count_nonzero(lengths)


def test_without_a_common_clock_every_series_gives_its_own_latest_rows():
    lengths = np.array([14, 60, 200] * 400)
    split = validation_split(lengths, None, 6)
    assert (lengths - split.trained)[:3].tolist() == [5, 9, 9]
    assert set(split.origins(6, len(lengths))[0]) == set(range(len(lengths)))


def test_few_series_hold_out_more_rows():
    assert (500 - validation_split(np.full(3, 500), np.zeros(3, int), 1).trained).tolist() == [100] * 3
