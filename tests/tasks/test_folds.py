import numpy as np
import pytest

from narxsearch.series.recordings import Recordings, Span
from narxsearch.tasks.forecast import Forecast
from narxsearch.tasks.free_run import FreeRun
from tests.evaluation.plants import plant, problem_of


@pytest.mark.parametrize("seed", range(30))
def test_folds_score_only_rows_that_they_do_not_train_on(seed):
    rng = np.random.default_rng(seed)
    edges = np.cumsum([0, *rng.integers(25, rng.choice([40, 400, 5000]), rng.choice([1, 2, 30]))])
    spans = [Span(*pair) for pair in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True)]
    warmup, data = int(rng.integers(0, 9)), Recordings(np.empty((0, edges[-1])), np.zeros((1, edges[-1])), None, spans)
    task = [FreeRun(warmup), Forecast(warmup, 1), Forecast(warmup, 4)][seed % 3]
    forward, holdout, *_ = task.folds(data, blocked=False)
    for fold in (*task.folds(data, blocked=True).folds, *forward, *filter(None, [holdout])):
        rows, reached = fold.validation.rows()
        trained = {row for span in fold.training for row in range(*span)}
        assert reached.any() and trained and not trained & set(rows[reached].tolist())
        recording = np.searchsorted(edges, [fold.validation.first, fold.validation.stop - 1], side="right")
        np.testing.assert_array_equal(*recording)


def test_few_rows_have_no_holdout():
    assert problem_of(*plant(200), horizon=4).holdout is None
