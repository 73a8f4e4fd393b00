"""`--stride`, the direct family and pooled targets in a whole search."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.local import local_search
from narxsearch import InputError, Search, load
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset


def days(rows, seed=0):
    """Each block of six rows, counted back from the last, repeats the value with which the block before it ended."""
    rng = np.random.default_rng(seed)
    blocks = np.zeros((rows // 6 + 2, 6))
    for block in range(1, len(blocks)):
        blocks[block] = blocks[block - 1, -1] * np.array([1, -1, 1, -1, 1, 0]) + rng.normal(size=6) * ([0.05] * 5 + [1])
    return pd.DataFrame({"t": np.arange(rows), "y": blocks.ravel()[-rows:]})


@pytest.mark.parametrize("lengths", [[1003], [203, 190, 151]])
def test_every_origin_is_a_whole_number_of_strides_before_the_last_row(lengths):
    table = pd.concat([days(rows, rows).assign(shop=str(rows), t=np.arange(-rows, 0)) for rows in lengths])
    spec = Search(target="y", time="t", horizon=4, stride=6, id="shop" if len(lengths) > 1 else ())
    context = SearchContext.of(spec, read_dataset(spec, table))
    problem, splitter = context.problem, context.splitter
    for fold in (*problem.folds, *filter(None, [problem.holdout])):
        first, origin, _ = fold.validation
        ends = splitter.lengths[splitter.sample][problem.table.series_of(first)]
        assert len(origin) > 3 and not ((ends - (origin - first)) % 6).any()
    assert not ((splitter.lengths - splitter.splits["test"].start) % 6).any()


def test_a_stride_needs_a_forecast_and_rows():
    with pytest.raises(InputError, match="is for forecasts"):
        Search(simulate=True, stride=2)
    spec = Search(target="y", time="t", stride=500)
    with pytest.raises(InputError, match=r"too short .* with --stride 500"):
        SearchContext.of(spec, read_dataset(spec, days(300)))


def test_the_direct_family_learns_from_those_origins_in_a_search_and_in_a_refit(tmp_path):
    table, search = days(1803), Search(target="y", time="t", horizon=3, stride=6, trials=3, method="sweep", test=0)
    best = local_search(search, table[:-600]).final_models.best
    assert best.selection.trials[best.selection.ensemble_weights[0].argmax()].candidate.family == "direct"
    best.model.save(tmp_path / "best.json")
    for model in (best.model, load(tmp_path / "best.json").refit(table[:-300])):
        rows = model.backtest(table, start=-300, stride=6)
        assert np.abs(rows.y - rows.y_actual).mean() < 0.15  # From any origin, the error is about 0.6.
    assert np.abs(model.backtest(table, start=-300, stride=6, online=True).y - rows.y_actual).mean() < 0.15


def test_targets_that_share_a_network_in_each_of_many_series_are_refitted_as_one(tmp_path):
    rng, names = np.random.default_rng(0), ["a", "b", "c"]
    values = np.sin(np.arange(160)[:, None] * 0.7 + rng.uniform(0, 6, 3)) * [1, 10, 100] + rng.normal(0, 0.01, (160, 3))
    table = pd.DataFrame(values, columns=names).assign(shop=np.repeat(["x", "y"], 80), t=np.tile(np.arange(80), 2))
    space = {"coupled": "pooled", "family": "linear", "lags": "1,2", "smoothing": "none", "difference": "none"}
    search = Search(target=names, id="shop", time="t", horizon=2, season="none", trials=1, test=0, space=space)
    local_search(search, table[table.t < 60]).final_models.minimal.model.save(tmp_path / "model.json")
    model = load(tmp_path / "model.json").refit(table[table.t < 78])
    (member,) = model.ensemble.members
    lags = np.reshape([edge.weight for edge in member.network.trained if edge.delay], (3, 2))
    np.testing.assert_allclose(lags, lags[[1, 2, 0]])
    misses = model.forecast(table[table.t < 78])[names].to_numpy() - table[table.t >= 78][names].to_numpy()
    assert np.abs(misses / [1, 10, 100]).mean() < 0.3  # The last value would miss by 0.6.
