"""Whole searches of many series, with Ray and MLflow."""

import io
import json
import signal

import numpy as np
import pandas as pd
import pytest

import narxsearch
from benchmarks.shops import sales
from narxsearch.tracking.journal import read_journal
from tests.models.many_series import HORIZON, TASK, whole_table, with_odd_series, without_future
from tests.run.searching import NO_TRIALS_IN_DRIVER, completed, logged, running

SMALL_BATCHES = """
from narxsearch.search import own_fits
own_fits.BATCH_CELLS = 500
"""


def batches_in(out):
    return [record["batch"] for record in read_journal(out / "journal.jsonl") if record["kind"] == "series"]


@pytest.fixture(scope="module")
def work(tmp_path_factory):
    folder = tmp_path_factory.mktemp("many")
    without_future(with_odd_series(whole_table())).to_csv(folder / "sales.csv", index=False)
    flags = [word for name, value in TASK.items() for word in (f"--{name}", value)]
    search = completed(folder, "search", "sales.csv", *flags, "--trials", 12, "--workers", 1, "--out", "run")
    (folder / "printed.txt").write_text(search.out)
    return folder


def test_the_folder_has_a_row_for_each_series_and_a_report_of_their_spread(work):
    result, table = narxsearch.Result.read(work / "run"), pd.read_csv(work / "run" / "series.csv")
    assert result.summary["metric"] == "mase" and result.summary["series"] == len(table) == 40
    assert "'=blank()" in set(table["item"])
    assert table["error"].mean() == pytest.approx(result.summary["best"]["test_error"], rel=1e-6)
    assert result.summary["best"]["test_error"] < result.summary["baselines"]["seasonal-naive"]["test_error"]
    assert set(result.trials["method"]) > {"sweep"} and "failed" not in set(result.trials["status"])
    assert all(narxsearch.load(path).per_series for path in result.front["model"])
    page = (work / "run" / "report.html").read_text()
    assert all(words in page for words in ("Spread over the series", "best: ", "typical: ", "worst: "))
    assert "Of 40 series: 34 regular" in (work / "printed.txt").read_text()


def test_the_commands_print_long_tables_and_pick_one_series(work):
    rows = pd.read_csv(io.StringIO(completed(work, "forecast", "run/best.json", "sales.csv", "--level", 80).out))
    assert list(rows)[:4] == ["shop", "item", "time", "units"] and len(rows) == 40 * HORIZON
    one = completed(work, "backtest", "run/minimal.json", "sales.csv", "--start", -6, "--series", "shop=north,item=3")
    assert len(pd.read_csv(io.StringIO(one.out))) == 6 and "RMSE" in one.err
    shown = json.loads(completed(work, "show", "run/best.json", "--series", "north,3", "--json").out)
    assert shown["about"]["series"] == "shop=north,item=3"
    assert "in its own level and scale" in completed(work, "export", "run/best.json", "--format=c", "--out=p.c").err


def test_mlflow_has_a_run_a_trial_and_a_model_that_forecasts_many_series(work):
    import mlflow

    assert logged(work) == ("FINISHED", list(range(12)))
    client = mlflow.MlflowClient(f"sqlite:///{work}/mlflow.db")
    result, data = narxsearch.Result.read(work / "run"), pd.read_csv(work / "sales.csv")
    assert "series.csv" in [file.path for file in client.list_artifacts(result.summary["run_id"])]
    (found,) = client.search_logged_models([client.get_experiment_by_name("narxsearch").experiment_id], "name = 'best'")
    served = mlflow.pyfunc.load_model(found.artifact_location)
    pd.testing.assert_frame_equal(served.predict(data, params={"level": [80.0]}), result.best.forecast(data, level=80))
    assert len(served.predict(served.input_example)) == HORIZON


def test_the_series_fits_outlive_a_worker_and_the_driver_and_none_is_run_twice(tmp_path):
    sales(600, 50).to_csv(tmp_path / "sales.csv", index=False)
    out, prelude = tmp_path / "run", NO_TRIALS_IN_DRIVER + SMALL_BATCHES
    words = ["search", "sales.csv", "--horizon", 3, "--trials", 2, "--workers", 1, "--out", "run"]
    with running(tmp_path, *words, prelude=prelude) as search:
        search.until(lambda: len(batches_in(out)) >= 3)
        (worker,) = search.workers()
        worker.send_signal(signal.SIGKILL)
        done = len(batches_in(out))
        search.until(lambda: len(batches_in(out)) >= done + 3)
        search.signal_group(signal.SIGINT)
        assert search.finish().returncode == 130, search.err
    assert len(batches_in(out)) < 60
    completed(tmp_path, "resume", "run", prelude=SMALL_BATCHES)
    assert sorted(batches_in(out)) == list(range(60))
    assert pd.read_csv(out / "series.csv")["note"].isna().all()


def test_a_frame_of_many_series_is_searched_without_flags_and_resumed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = sales(10, 40)
    first = narxsearch.Search(horizon=2, trials=1, workers=1, out="run").run(frame)
    more = narxsearch.resume("run", trials=1)
    assert (first.summary["trials"], more.summary["trials"]) == (1, 2)
    assert np.array_equal(more.best.forecast(frame)["unique_id"], np.repeat(np.arange(10), 2))
