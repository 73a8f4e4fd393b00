"""Whole searches under faults from outside. tests/cluster/test_dispatch.py has those of single trials."""

import json
import signal
import time
from pathlib import Path

import psutil
import pytest

import narxsearch
from tests.run.searching import (
    NO_TRIALS_IN_DRIVER,
    TASK,
    completed,
    journal_steps,
    journal_trials,
    logged,
    outcomes,
    running,
    with_plant,
)
from tests.tracking.helpers import Server, free_port


def test_a_worker_killed_in_the_sweep_and_in_evolution_costs_no_trial_and_the_driver_gives_the_same(tmp_path):
    words = ["search", *TASK, "--trials", 60, "--seed", 1, "--workers", 1, "--out", "run"]
    with running(with_plant(tmp_path), *words, prelude=NO_TRIALS_IN_DRIVER) as search:
        for trials in (5, 36):
            search.until_trials(trials)
            (worker,) = search.until(search.workers)
            worker.send_signal(signal.SIGKILL)
        assert search.finish().returncode == 0, search.err
    assert "ray" not in search.err.replace("starting Ray", "").lower()
    trials = journal_trials(tmp_path / "run")
    assert [trial["trial"] for trial in trials] == list(range(60))
    assert not any("died" in trial["reason"] for trial in trials)
    # This one begins in the driver, and moves to Ray whenever that is up.
    completed(tmp_path, *words[:-1], "again")
    assert outcomes(tmp_path / "again") == outcomes(tmp_path / "run")


def test_the_budget_holds_when_a_worker_freezes(tmp_path):
    # The budget runs out as the test says so, however slow the machine.
    prelude = """
from narxsearch.run.state import SearchState
signal.signal(signal.SIGUSR1, lambda *_: setattr(SearchState, "elapsed", lambda _: 3700.0))
"""
    # Whole trials, since a later step that is cut short leaves no record.
    words = ["search", *TASK, "--budget", "1h", "--scheduler", "none", "--workers", 1, "--out", "run"]
    with running(with_plant(tmp_path), *words, prelude=NO_TRIALS_IN_DRIVER + prelude) as search:
        search.until_trials(3)
        (worker,) = search.workers()
        worker.suspend()
        time.sleep(2)  # For the driver to give it a job, if it was between two.
        search.send_signal(signal.SIGUSR1)
        assert search.finish().returncode == 0, search.err
    assert journal_steps(tmp_path / "run")[-1]["reason"] == "still running at the end of the budget"
    assert narxsearch.Result.read(tmp_path / "run").summary["complete"] and not search.survivors()


def test_a_full_disk_is_one_clear_error_and_the_search_can_go_on(tmp_path):
    out = with_plant(tmp_path) / "run"
    with running(tmp_path, "search", *TASK, "--trials", 60, "--workers", 1, "--out", "run") as search:
        search.until_trials(15)
        # The limit falls within a record, and holds for the driver alone.
        limit = (out / "journal.jsonl").stat().st_size + 20_000
        psutil.Process(search.pid).rlimit(psutil.RLIMIT_FSIZE, (limit, limit))
        assert search.finish().returncode == 1, search.err
    assert "Traceback" not in search.err and not search.survivors()
    assert search.err.splitlines()[-1].startswith("narxsearch: Cannot write run/journal.jsonl: File too large.")
    assert (out / "journal.jsonl").read_bytes().endswith(b"\n") and not (out / "result.json").exists()
    assert logged(tmp_path)[0] == "FAILED"

    completed(tmp_path, "resume", "run")
    assert logged(tmp_path) == ("FINISHED", list(range(60)))


def test_two_searches_at_once_in_one_folder(tmp_path):
    words = ["search", *TASK, "--trials", 20, "--workers", 1]
    with running(with_plant(tmp_path), *words) as one, running(tmp_path, *words) as other:
        assert (one.finish().returncode, other.finish().returncode) == (0, 0), one.err + other.err
    runs = {narxsearch.Result.read(out).summary["run_id"] for out in (tmp_path / "runs").iterdir()}
    assert [logged(tmp_path, run) for run in runs] == [("FINISHED", list(range(20)))] * 2


def test_a_search_outlives_its_mlflow_server_and_keeps_its_password_to_itself(tmp_path_factory):
    folder, server = with_plant(tmp_path_factory.mktemp("client")), Server(tmp_path_factory.mktemp("server"))
    uri = server.uri.replace("//", "//ann:hunter2@")
    try:
        server.start()
        words = ["search", *TASK, "--trials", 40, "--workers", 1, "--out", "run", "--tracking-uri", uri]
        with running(folder, *words, prelude=NO_TRIALS_IN_DRIVER) as search:
            search.until_trials(5)
            server.kill()
            (raylet,) = (process for process in search.descendants() if process.name() == "raylet")
            logs = [path.read_bytes() for path in Path(raylet.environ()["HOME"]).parent.glob("session_2*/logs/*.*")]
            assert search.finish().returncode == 0, search.err
        assert "MLflow's log is not complete" in search.err
        assert "never saved" in completed(folder, "resume", "run", status=2).err

        server.start()
        resumed = completed(folder, "resume", "run", MLFLOW_TRACKING_URI=uri)
        run_id = json.loads((folder / "run" / "result.json").read_text())["run_id"]
        assert run_id and logged(server.uri, run_id) == ("FINISHED", list(range(40)))
    finally:
        server.kill()
    saved = [path.read_bytes() for top in (folder, server.folder) for path in top.rglob("*") if path.is_file()]
    assert logs and not any(b"hunter2" in content for content in (*saved, *logs))
    assert "hunter2" not in search.out + search.err + resumed.out + resumed.err


@pytest.mark.parametrize(("flag", "message"), [("--address", "No Ray cluster answers"), ("--device", "has none")])
def test_a_search_that_ray_refuses_leaves_its_folder_free(tmp_path, flag, message):
    words = ["search", *TASK, "--out", "run", flag, "gpu" if flag == "--device" else f"127.0.0.1:{free_port()}"]
    refused = completed(with_plant(tmp_path), *words, status=2, CUDA_VISIBLE_DEVICES="")
    assert message in refused.err.splitlines()[-1] and "Traceback" not in refused.err
    assert not list((tmp_path / "run").glob("[!.]*"))
