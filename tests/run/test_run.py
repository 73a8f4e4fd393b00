"""Whole searches, with Ray and MLflow."""

import json
import re

import numpy as np
import pandas as pd
import pytest

import narxsearch
from narxsearch.cluster.runtime import ray_session
from tests.run.searching import TASK, completed, journal_trials, logged, outcomes, plant, with_plant

SETTINGS = {"trials": 30, "seed": 3, "workers": 1, "max_weights": 40}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder, home = with_plant(tmp_path_factory.mktemp("first")), tmp_path_factory.mktemp("home")
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SETTINGS.items()]
    command = completed(folder, "search", *TASK, *flags, "--out", "run", HOME=str(home))
    command.home, command.result = home, narxsearch.Result.read(folder / "run")
    return command


def test_the_folder_holds_what_is_promised(first):
    result = first.result
    assert list(result.trials["trial"]) == list(range(30)) and result.summary["trials"] == 30
    assert {"method", "family", "trainer", "weights", "validation_error", "status", "host"} <= set(result.trials)
    assert {"sweep", "evolve"} <= set(result.trials["method"])
    assert result.front["weights"].is_monotonic_increasing and result.front["validation_error"].is_monotonic_decreasing
    assert (result.folder / "report.html").exists()


def test_a_network_beats_the_linear_baseline_on_a_nonlinear_plant(first):
    summary = first.result.summary
    assert summary["best"]["test_error"] < 0.5 * summary["baselines"]["linear"]["test_error"]
    assert summary["verdict"] in first.out


def test_every_trial_is_a_child_in_mlflow(first):
    summary = first.result.summary
    assert logged(summary["tracking_uri"], summary["run_id"]) == ("FINISHED", list(range(30)))


def test_max_weights_holds_for_every_saved_model(first):
    result = first.result
    front = [narxsearch.load(path) for path in (result.folder / "front").iterdir()]
    assert len(front) == len(result.front)
    assert max(model.weights for model in (result.best, result.minimal, *front)) <= 40


def test_only_progress_is_said_and_nothing_is_left_behind(first):
    ours = re.compile(r"\d+ s, \w+: \d+ trials.*|Waiting for a worker.*")
    assert all(map(ours.fullmatch, first.err.splitlines())), first.err
    assert not re.search(r"\b(ray|tune)\b", first.out, re.IGNORECASE)
    assert {path.name for path in first.home.iterdir()} <= {".cache", ".config"}
    assert first.seen and not first.survivors()


def search(folder, data, **settings):
    return narxsearch.Search(**{"out": folder / "run", "tracking_uri": folder / "mlflow.db", **settings}).run(data)


def test_a_search_repeats_exactly_from_a_data_frame(first, tmp_path):
    result = search(tmp_path, plant(), target="y", inputs="u", **SETTINGS)
    assert outcomes(result.folder) == outcomes(first.result.folder)
    assert result.summary["best"] == first.result.summary["best"]
    pd.testing.assert_frame_equal(result.best.backtest(plant(), 250), first.result.best.backtest(plant(), 250))


@pytest.fixture(scope="module")
def own_ray():
    """Started after the search above has ended its own, in the same process."""
    with ray_session(None, 2):
        yield


@pytest.mark.usefixtures("own_ray")
def test_the_test_rows_change_no_trial(first, tmp_path):
    arrays = {name: column.to_numpy(copy=True) for name, column in plant().items()}
    for values in arrays.values():
        values[240:] = 50 * values[240:][::-1] - 100
    result = search(tmp_path, arrays, target="y", inputs="u", **SETTINGS)
    assert outcomes(result.folder) == outcomes(first.result.folder)
    for model in ("best", "minimal"):
        assert result.summary[model]["validation_error"] == first.result.summary[model]["validation_error"]
        assert result.summary[model]["test_error"] > 10 * first.result.summary[model]["test_error"]


def recording(seed):
    frame, rng = plant(200, seed), np.random.default_rng(100 + seed)
    frame["mode"], frame["seen"] = rng.choice(["idle", "load"], 200), rng.normal(size=200)
    frame["z"] = 3.0 * (frame["mode"] == "load") + frame["seen"].shift(2, fill_value=0) + 0.05 * rng.normal(size=200)
    frame.loc[[40, 41, 90], "y"] = frame.loc[[60], "u"] = np.nan
    return frame


@pytest.mark.usefixtures("own_ray")
def test_recordings_with_two_targets_gaps_a_past_input_and_a_text_input(tmp_path):
    roles = {"target": ["y", "z"], "inputs": ["u", "mode"], "past_inputs": "seen"}
    result = search(tmp_path, [recording(0), recording(1)], horizon=2, trials=12, workers=1, **roles)
    assert min(result.best.lags["seen"]) >= 1
    errors = result.summary["best"]["test"]
    assert errors["y"]["rmse"] < 0.5 and errors["z"]["rmse"] < 0.5  # Their deviations are 0.9 and 1.8.
    # The data came from memory, so this goes on from the folder's own copy.
    assert narxsearch.resume(result.folder, trials=3).summary["trials"] == 15


def test_a_config_can_replace_ranges_and_force_the_torch_engine(tmp_path):
    space = {"family": "narx", "hidden": {"min": 2, "max": 3}, "lags": "1,2", "iterations": 8, "trainer": "lm"}
    space |= {"layers": 1, "difference": "none"}
    (with_plant(tmp_path) / "config.yaml").write_text(json.dumps({"engine": "torch", "space": space}))
    completed(tmp_path, "search", *TASK, "--config", "config.yaml", "--trials", 3, "--workers", 1, "--out", "run")
    result = narxsearch.Result.read(tmp_path / "run")
    assert set(result.trials["engine"]) == {"torch"} and "failed" not in set(result.trials["status"])
    assert set(result.trials["hidden"]) <= {2, 3} and result.minimal.lags["y"] == [1, 2]
    assert {trial["params"]["iterations"] for trial in journal_trials(result.folder)} == {8}
    assert result.summary["best"]["test_error"] < 0.5 * result.summary["baselines"]["naive"]["test_error"]
