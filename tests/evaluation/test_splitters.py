import numpy as np
import pytest

from narxsearch.evaluation.splitters import LatestRows
from narxsearch.series.recordings import Recordings, spans_of
from narxsearch.tasks.forecast import Forecast


def split(lengths, positions, horizon, test=0.0):
    data = Recordings(
        np.empty((0, lengths.sum())), np.zeros((1, lengths.sum())), None, spans_of(np.cumsum([0, *lengths]))
    )
    splitter = LatestRows(data, test, positions, seed=0)
    splitter.prepare(Forecast(1, horizon), 0)
    return data, splitter


def scored(data, splitter, stage, horizon):
    """Each origin's series, and its row within that."""
    origins = splitter.origins(data, Forecast(1, horizon), np.arange(len(data.spans)), splitter.splits[stage])
    return data.series_of_rows()[origins.first], origins.origin - origins.first


@pytest.mark.parametrize("seed", range(20))
def test_on_a_common_clock_no_row_is_learnt_that_is_later_than_a_scored_one(seed):
    rng = np.random.default_rng(seed)
    lengths, positions = rng.integers(0, 90, 40), rng.integers(0, 40, 40)
    for stage, test in (("validation", 0), ("test", 0.2)):
        data, splitter = split(lengths, positions, 6, test)
        trained, (series, origin) = splitter.splits[stage].trained, scored(data, splitter, stage, 6)
        assert (positions + trained)[trained > 0].max() <= (positions[series] + origin).min()
        assert origin.min() > 0 and (origin < lengths[series]).all()
        # The last forecast of each series reaches its last row, and half of the series have one.
        assert all(origin[series == one].max() + 6 >= lengths[one] for one in series)
        assert len(set(series)) >= 0.45 * np.count_nonzero(lengths)


def test_without_a_common_clock_every_series_gives_its_own_latest_rows():
    lengths = np.array([14, 60, 200] * 400)
    data, splitter = split(lengths, None, 6)
    assert (lengths - splitter.splits["validation"].trained)[:3].tolist() == [5, 9, 9]
    assert set(scored(data, splitter, "validation", 6)[0]) == set(range(len(lengths)))


def test_few_series_hold_out_more_rows_in_several_folds_that_each_train_on_earlier_ones():
    data, splitter = split(np.full(3, 500), np.zeros(3, int), 1)
    folds = splitter.folds(data, Forecast(1, 1), False, np.ones(3, dtype=bool)).folds
    assert [[span.rows for span in fold.training] for fold in folds] == [[400] * 3, [300] * 3]
    assert [sorted({*(origin - first)}) for _, (first, origin, _) in folds] == [[*range(400, 500)], [*range(300, 400)]]
