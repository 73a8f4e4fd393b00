import json

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient

from narxsearch.run import folder as run_folder
from narxsearch.run import tracked
from narxsearch.search.context import SearchContext
from narxsearch.search.dataset import read_dataset
from narxsearch.search.spec import SearchSpec
from narxsearch.tracking.uri import uri_of_file

RNG = np.random.default_rng(0)
DAYS = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=200), "y": RNG.normal(size=200), "u": RNG.random(200)})


def open_tracker(folder, data=DAYS, **settings):
    spec = SearchSpec(**{"target": "y", "horizon": 3, "tracking_uri": uri_of_file(folder.parent / "m.db")} | settings)
    context = SearchContext.of(spec, read_dataset(spec, data))
    folder.mkdir(exist_ok=True)
    return tracked.open_tracker(folder, run_folder.write_manifest(folder, spec, context.dataset), context)


@pytest.fixture
def told(tmp_path, monkeypatch):
    """What a search's tracker is given, without starting its feeder."""
    names = ("name", "params", "tags")
    monkeypatch.setattr(tracked, "Tracker", lambda *given: dict(zip(names, given[4:7], strict=True)))
    return lambda *data, **settings: open_tracker(tmp_path / "run", *data, **settings)


def test_searches_are_grouped_by_what_they_score_and_not_by_how_they_learn(told):
    def group(*data, **settings):
        return told(*data, **settings)["tags"]["comparison"]

    assert group().startswith("y, 3 ahead, test 2024-06-09 to 2024-07-18 (")
    assert group() == group(inputs="u") == group(metric="mae", seed=1, family="narx")
    others = [group(horizon=4), group(test=0.3), group(test=0), group(target="u"), group(DAYS.assign(y=2 * DAYS.y))]
    assert len({group(), *others}) == 6


def test_a_search_is_named_after_its_folder_unless_it_is_given_a_name(told):
    assert (told()["name"], told(name="with weather")["name"]) == ("run", "with weather")


def test_the_test_span_is_in_rows_without_dates(told):
    assert told(DAYS[["y"]])["params"]["test_span"] == "rows 161 to 200"
    assert told(test=0)["params"]["test_span"] == "none"
    many = pd.concat([DAYS.assign(shop=shop) for shop in "abc"])
    assert told(many, id="shop")["params"]["test_span"] == "2024-06-09 to 2024-07-18"
    assert told(many[["shop", "y"]], id="shop")["params"]["test_span"] == "the last 120 rows of 3 series"


@pytest.mark.oldest
def test_a_search_has_its_folders_name_its_data_and_each_metric_by_name(tmp_path):
    def scores(error, *rmses):
        test = {name: {"rmse": rmse, "mae": rmse / 2, "mase": rmse / 4} for name, rmse in zip("yu", rmses, strict=True)}
        test["y"]["mape"] = 5.0
        return {"family": "narx", "weights": 9, "test_error": error, "test": test}

    baselines = {"naive": scores(0.8, 8, 8), "seasonal-naive": scores(0.4, 4, 6), "ets": {"test_error": None}}
    summary = {"best": scores(0.1, 1, 3), "minimal": scores(0.2, 2, 4), "baselines": baselines}
    summary |= {"trials": 1, "verdict": "", "targets": ["y", "u"], "horizon": 3, "front": []}
    DAYS.to_csv(tmp_path / "sales.csv", index=False)
    tracker = open_tracker(tmp_path / "monday", tmp_path / "sales.csv")
    assert tracked.close_tracker(tracker, "FINISHED", tmp_path / "monday", summary)

    run = MlflowClient(uri_of_file(tmp_path / "m.db")).get_run(tracker.run_id())
    metrics, params, (used,) = run.data.metrics, run.data.params, run.inputs.dataset_inputs
    assert (run.info.run_name, params["task"], params["metric"]) == ("monday", "3 ahead", "rmse")
    assert (used.dataset.name, used.dataset.digest) == ("sales", params["data_digest"][:16])
    assert json.loads(used.dataset.source) == {"uri": str(tmp_path / "sales.csv")}
    assert [metrics[f"best_test_{name}"] for name in ("error", "rmse", "mae", "mase")] == [0.1, 2, 1, 0.5]
    assert (metrics["minimal_test_rmse"], metrics["seasonal_naive_test_rmse"]) == (3, 5)
    assert [metrics[f"{name}_test_ratio_to_baseline"] for name in ("best", "minimal")] == [0.25, 0.5]
    assert "best_test_mape" not in metrics  # One target's alone is no mean.
