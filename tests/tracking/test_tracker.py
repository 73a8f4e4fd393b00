import os
import signal
import subprocess
import sys

import mlflow.pyfunc
import psutil
import pytest
from mlflow import MlflowClient

from narxsearch.models.file import write_model
from narxsearch.prediction.tables import simulate
from narxsearch.tracking import trial_runs, versions
from narxsearch.tracking.search_log import SearchLog
from narxsearch.tracking.sqlite_store import SqliteStore
from narxsearch.tracking.tracker import ModelFile
from narxsearch.tracking.uri import ENCODED_PATHS, uri_of_file
from tests.models.made_models import family_model, made_frame
from tests.tracking.helpers import (
    Server,
    busy_proxy,
    children,
    close,
    history,
    is_alive,
    numbers,
    track,
    trial,
    wait_for,
    write,
)

ODD = "50% off" + "?" * ENCODED_PATHS
GENERATIONS = [{"kind": "generation", "step": step, "metrics": {"best": 1 / (step + 1)}} for step in range(3)]
AWKWARD = trial(
    2,
    method="evolve",
    params={"genome": "F" * 9000, "lags °C": 1, "lags %C": 2, "../x": "\0\udc80"} | {f"p{n}": n for n in range(150)},
    metrics={"lost": None, "rmse (kW)": 3.0},
    curves={"training_error": [1 / step for step in range(1, 501)], "running_validation_error": [3, None, 2], "no": []},
)
FAILED = trial(1, status="failed", reason="diverged\n<b>twice</b>", validation_error=None)

DRIVER = """
import signal, sys, time
from pathlib import Path
from tests.tracking.helpers import track, trial, write
signal.signal(signal.SIGINT, lambda *_: None)
folder = Path(sys.argv[1])
tracker = track(folder, sys.argv[2])
for number in range(100_000):
    write(folder, trial(number))
    time.sleep(0.02)
    assert "mlflow" not in sys.modules
    if tracker.run_id():
        print(tracker.run_id(), flush=True)
"""


@pytest.fixture
def uri(tmp_path):
    return uri_of_file(tmp_path / ODD / "mlflow.db")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    server = Server(tmp_path_factory.mktemp("server"))
    server.start()
    yield server
    server.kill()


@pytest.mark.oldest
def test_a_search_is_logged_whole_and_a_resumed_one_adds_only_what_is_new(tmp_path, uri):
    folder = tmp_path / "load"
    write(folder, AWKWARD, trial(0), {"kind": "other"}, *GENERATIONS[:2], FAILED)
    (folder / "front").mkdir()
    (folder / "front" / "12.json").write_text("{}")
    (folder / "report.html").write_text("<p>")
    files = [folder / "front", folder / "report.html"]
    first = track(folder, uri, budget=60)
    assert close(first, "KILLED", metrics={"best": 0.1, "nan": float("nan")}, artifacts=files, front=[0, 2])

    client = MlflowClient(uri)
    parent = client.get_run(first.run_id())
    assert (parent.info.status, parent.info.run_name) == ("KILLED", "load: sweep")
    assert (parent.data.params, parent.data.metrics) == (
        {"budget": "60"},
        {"best": 0.1, "best_trial_validation_error": 0.25, "best_trial_weights": 12},
    )
    assert parent.data.tags["digest"] == "abc"
    assert (tmp_path / ODD / "mlartifacts" / first.run_id() / "artifacts" / "report.html").read_text() == "<p>"
    good, failed, awkward = children(client, first.run_id())
    assert (good.info.run_name, good.info.status) == ("0 sweep narx, 10 weights", "FINISHED")
    assert good.info.end_time - good.info.start_time == 250
    assert good.data.params == {
        "method": "sweep",
        "family": "narx",
        "trainer": "lm",
        "decay": "0.001",
        "lags": "1,2,24",
    }
    assert good.data.metrics == {"weights": 10, "hidden": 2, "validation_error": 0.5, "seconds": 0.25, "fold_1": 0.5}
    assert (failed.info.status, failed.data.tags["reason"]) == ("FAILED", "diverged\n<b>twice</b>")
    assert "validation_error" not in failed.data.metrics
    assert (awkward.data.params["lags _C"], awkward.data.params["lags _C 2"], len(awkward.data.params)) == (
        "1",
        "2",
        157,
    )
    assert history(client, awkward, "running_validation_error") == [(0, 3), (2, 2)]
    curve = history(client, awkward, "training_error")
    assert (len(curve), curve[0], curve[-1]) == (trial_runs.MOST_POINTS, (0, 1), (499, 1 / 500))
    assert all(value == 1 / (step + 1) for step, value in curve)

    write(folder, trial(3), GENERATIONS[2])
    (folder / "front" / "12.json").rename(folder / "front" / "13.json")
    second = track(folder, uri, budget=120)
    assert close(second, artifacts=files, front=[2, 3])
    assert second.run_id() == first.run_id()
    parent, runs = client.get_run(first.run_id()), children(client, first.run_id())
    assert (parent.info.status, parent.data.tags["resumed.budget"]) == ("FINISHED", "120")
    assert numbers(runs) == [0, 1, 2, 3]
    assert numbers(run for run in runs if "front" in run.data.tags) == [2, 3]
    charted = [(point.step, point.value) for point in client.get_metric_history(first.run_id(), "best")]
    assert sorted(point for point in charted if point[1] != 0.1) == [(0, 1), (1, 1 / 2), (2, 1 / 3)]
    assert history(client, parent, "best_trial_validation_error") == [(1, 1 / 4), (3, 1 / 4), (4, 1 / 5)]
    stale = [] if versions.is_tested() else ["front/12.json"]
    assert [file.path for file in client.list_artifacts(first.run_id(), "front")] == [*stale, "front/13.json"]


@pytest.mark.oldest
def test_final_models_are_logged_once_and_can_be_registered(tmp_path, uri, caplog, monkeypatch):
    folder = tmp_path / "load"
    folder.mkdir()
    monkeypatch.chdir(folder)
    sizes = {"best": 30, "minimal": 5, "damaged": 1}
    models = {name: ModelFile(folder / f"{name}.json", {"weights": size}, {"a": name}) for name, size in sizes.items()}
    write_model(family_model("narx"), models["best"].path)
    write_model(family_model("linear"), models["minimal"].path)
    models["damaged"].path.write_text("{")
    first = track(folder, uri)
    first.upload([], models, [])
    wait_for(lambda: "damaged.json was not logged" in caplog.text)
    assert close(first, models=models)
    better = family_model("elman")
    write_model(better, models["best"].path)
    resumed = track(folder, uri)
    assert close(resumed, models=models)
    assert not (folder / "mlruns").exists() and not (folder / "mlflow.db").exists()

    client = MlflowClient(uri)
    parent = client.get_run(resumed.run_id())
    logged = [client.get_logged_model(output.model_id) for output in parent.outputs.model_outputs]
    current = {model.name: model for model in logged if "superseded" not in model.tags}
    assert (len(logged), sorted(current)) == (3, ["best", "minimal"])
    ranked = client.search_logged_models([parent.info.experiment_id], order_by=[{"field_name": "metrics.weights"}])
    assert [(model.params["a"], model.metrics[0].value) for model in ranked] == [("minimal", 5), *[("best", 30)] * 2]
    assert parent.data.metrics["weights"] == 30
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    mlflow.register_model(current["best"].model_uri, "load")
    frame = made_frame(better, 30)
    predicted = mlflow.pyfunc.load_model("models:/load/1").predict(frame, params={"warmup": 10})
    assert predicted.equals(simulate(better, frame, 10))


@pytest.mark.oldest
def test_a_batch_reads_back_just_as_mlflows_client_logs_it_on_an_untested_version(uri, monkeypatch):
    def described(search_id):
        log = SearchLog(uri, "narxsearch", search_id, "a", {}, {})
        assert isinstance(log._store, SqliteStore) == versions.is_tested()
        list(log.add([trial(0), FAILED, AWKWARD]))
        for run in children(log.client, log.run_id):
            data = {key: sorted(part.items()) for key, part in run.data.to_dictionary().items()}
            curve = sorted(map(str, log.client.get_metric_history(run.info.run_id, "training_error")))
            text = repr([dict(run.info), data, curve])
            yield text.replace(run.info.run_id, "ID").replace(log.run_id, "PARENT").replace(search_id, "SEARCH")

    by_batch = list(described("search-1"))
    monkeypatch.setattr(versions, "TESTED", set())
    assert len(by_batch) == 3 and by_batch == list(described("search-2"))


def test_a_deleted_experiment_does_not_stop_the_next_search(uri):
    first = SearchLog(uri, "narxsearch", "a", "a", {}, {})
    first.client.delete_experiment(first.experiment_id)
    second = SearchLog(uri, "narxsearch", "b", "b", {}, {})
    assert second.client.get_experiment(second.experiment_id).name == "narxsearch (2)"


def test_two_searches_that_race_to_make_the_store_both_end_whole(tmp_path, uri, monkeypatch, caplog):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    trackers = [track(tmp_path / name, uri) for name in "ab"]
    for name in "ab":
        write(tmp_path / name, *map(trial, range(300)))
    assert [close(tracker) for tracker in trackers] == [True, True]
    assert [numbers(children(MlflowClient(uri), tracker.run_id())) for tracker in trackers] == [list(range(300))] * 2
    assert "Cannot log" not in caplog.text


def test_the_feeder_outlives_signals_but_not_its_driver_and_the_next_one_completes_the_log(tmp_path, uri):
    folder = tmp_path / "load"
    command = [sys.executable, "-c", DRIVER, folder, uri]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as driver:
        try:
            run_id = driver.stdout.readline().strip()
            (feeder,) = psutil.Process(driver.pid).children()
            assert feeder.environ()["MLFLOW_DISABLE_TELEMETRY"] == "true"
            os.killpg(driver.pid, signal.SIGINT)
            client = MlflowClient(uri)
            logged = len(children(client, run_id))
            wait_for(lambda: len(children(client, run_id)) > logged)
            feeder.terminate()
            wait_for(lambda: client.get_run(run_id).info.status == "KILLED")
            assert is_alive(feeder)
        finally:
            driver.kill()
    resumed = track(folder, uri)
    wait_for(lambda: not is_alive(feeder))
    assert close(resumed) and resumed.run_id() == run_id
    assert numbers(children(client, run_id)) == list(range((folder / "journal.jsonl").read_text().count("\n")))


def test_half_logged_trials_are_completed_on_a_server(tmp_path, server):
    log = SearchLog(server.uri, "narxsearch", "half", "half", {}, {})
    begun = [trial_runs.TrialRun.begin(trial(number), log.run_id, "half") for number in (0, 1, 1, 3)]
    for run in begun:
        run.add(trial(run.number))
    run_ids = [log.client.create_run(log.experiment_id, run.start_ms, run.tags, run.name).info.run_id for run in begun]
    log.client.log_param(run_ids[0], "family", "narx")
    log.client.log_metric(run_ids[0], "weights", 10, begun[0].end_ms, 0)
    write(tmp_path / "half", trial(0), trial(1), AWKWARD, trial(3))
    write_model(family_model("narx"), tmp_path / "best.json")
    assert close(track(tmp_path / "half", server.uri), models={"best": ModelFile(tmp_path / "best.json")}, front=[1])
    assert [model.status for model in log.client.search_logged_models([log.experiment_id])] == ["READY"]
    runs = children(log.client, log.run_id)
    assert numbers(runs) == [0, 1, 2, 3]
    assert all(run.info.status == "FINISHED" and "validation_error" in run.data.metrics for run in runs)
    assert len(log.client.get_metric_history(run_ids[0], "weights")) == 1


def test_a_busy_server_is_asked_again_until_it_has_every_file(tmp_path, server):
    write(tmp_path / "busy", trial(0), trial(1))
    write_model(family_model("narx"), tmp_path / "best.json")
    (tmp_path / "report.html").write_text("<p>")
    refusals = {"runs/create": [503], "report.html": [429, 503], "MLmodel": [503], "runs/update": [429]}
    with busy_proxy(server.uri, refusals) as uri:
        tracker = track(tmp_path / "busy", uri)
        assert close(tracker, artifacts=[tmp_path / "report.html"], models={"best": ModelFile(tmp_path / "best.json")})
    assert not any(refusals.values())
    client = MlflowClient(server.uri)
    run = client.get_run(tracker.run_id())
    assert (run.info.status, numbers(children(client, tracker.run_id()))) == ("FINISHED", [0, 1])
    assert [file.path for file in client.list_artifacts(tracker.run_id())] == ["report.html"]
    (model,) = client.search_logged_models([run.info.experiment_id], f"source_run_id = '{tracker.run_id()}'")
    assert model.status == "READY"


@pytest.mark.oldest
@pytest.mark.parametrize(("path", "status"), [("experiments/get-by-name", 401), ("report.html", 403)])
def test_a_server_that_denies_access_is_not_asked_again(tmp_path, server, caplog, path, status):
    write(tmp_path / "denied", trial(0))
    (tmp_path / "report.html").write_text("<p>")
    refusals = {path: [status] * 2}
    with busy_proxy(server.uri, refusals) as uri:
        tracker = track(tmp_path / "denied", uri)
        assert not close(tracker, artifacts=[tmp_path / "report.html"]) and tracker.refused()
    assert refusals[path] == [status]
    (message,) = caplog.messages
    assert str(status) in message and "MLFLOW_TRACKING_TOKEN" in message and "for now" not in message


def test_a_server_that_is_always_slower_than_the_first_time_limit_gets_the_log(tmp_path, server, caplog, monkeypatch):
    hasty = "from narxsearch.tracking import feeder; feeder.TIMEOUT_SECONDS = (1, 30); feeder.main()"
    monkeypatch.setattr("narxsearch.tracking.tracker.FEEDER", ["-c", hasty])
    write(tmp_path / "slow", {"kind": "other"})
    with busy_proxy(server.uri, {}, seconds=1.1) as uri:
        tracker = track(tmp_path / "slow", uri)
        assert close(tracker)
    assert "no answer within 1 s (MLFLOW_HTTP_REQUEST_TIMEOUT)" in caplog.text
    assert MlflowClient(server.uri).get_run(tracker.run_id()).info.status == "FINISHED"


def test_a_server_that_goes_away_gets_the_rest_later_and_its_password_goes_nowhere(tmp_path, server, caplog):
    uri, client = server.uri.replace("//", "//ann:hunter2@"), MlflowClient(server.uri)
    patient, hasty = track(tmp_path / "patient", uri), track(tmp_path / "hasty", uri)
    for name in ("patient", "hasty"):
        write(tmp_path / name, *map(trial, range(15)))
    wait_for(lambda: hasty.run_id() and patient.run_id() and children(client, patient.run_id()))
    assert not any("hunter2" in " ".join(child.cmdline()) for child in psutil.Process().children() if is_alive(child))
    server.kill()
    write(tmp_path / "patient", *map(trial, range(15, 20)))
    assert not close(hasty)
    wait_for(lambda: caplog.text.count("Cannot log to MLflow at http://***@127.0.0.1") == 2)
    assert patient.backlog_seconds() == 0

    server.start()
    resumed = track(tmp_path / "hasty", uri)
    wait_for(lambda: len(children(client, patient.run_id())) == 20)
    (tmp_path / "report.html").write_text("<p>")
    assert close(patient, artifacts=[tmp_path / "report.html"]) and close(resumed)
    assert [file.path for file in client.list_artifacts(patient.run_id())] == ["report.html"]
    for tracker, count in ((patient, 20), (hasty, 15)):
        runs = children(client, tracker.run_id())
        assert numbers(runs) == list(range(count))
        assert {run.info.status for run in (*runs, client.get_run(tracker.run_id()))} == {"FINISHED"}
    saved = [path.read_bytes() for root in (tmp_path, server.folder) for path in root.rglob("*") if path.is_file()]
    assert not any(b"hunter2" in content for content in (*saved, caplog.text.encode()))
