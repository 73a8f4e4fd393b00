"""Files as each released format version wrote them. They are never edited: a new version adds a folder.

A folder is a run's folder, with what its models predicted at the time in MODEL-COMMAND.csv. Where the search read a
file, that is data.csv, and its path was made relative.
"""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import narxsearch
from narxsearch.run.folder import read_manifest
from narxsearch.run.state import open_state
from narxsearch.search.context import SearchContext

HERE = Path(__file__).parent
VERSIONS = sorted(HERE.glob("version-*"))
PREDICTIONS = sorted(file for name in ("best", "minimal") for file in HERE.glob(f"version-*/{name}-*.csv"))
CPI = Path(narxsearch.__file__).parent / "data" / "cpi.csv"
ARGUMENTS = {"forecast": {"level": 80}, "simulate": {"warmup": 170}, "backtest": {"start": 180, "level": 80}}
each_version = pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)


def data_of(folder):
    return folder / "data.csv" if (folder / "data.csv").exists() else CPI


def assert_as_recorded(predicted, file):
    expected = pd.read_csv(file)
    assert set(expected.columns) <= set(predicted.columns)
    for name, column in expected.items():
        if pd.api.types.is_numeric_dtype(column):
            np.testing.assert_allclose(predicted[name], column, rtol=1e-9)
        else:
            assert predicted[name].tolist() == pd.to_datetime(column).tolist()


@pytest.fixture
def copy(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(data_of(folder), tmp_path)
    return shutil.copytree(folder, tmp_path / "run")


@pytest.mark.parametrize("file", PREDICTIONS, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_a_released_model_predicts_as_it_did_also_when_saved_again(file, tmp_path):
    name, command = file.stem.split("-")
    model = narxsearch.load(file.parent / f"{name}.json")
    model.save(tmp_path / "again.json")
    for each in (model, narxsearch.load(tmp_path / "again.json")):
        assert_as_recorded(getattr(each, command)(data_of(file.parent), **ARGUMENTS[command]), file)


def test_a_released_mlflow_model_predicts_as_it_did():
    import mlflow.pyfunc

    folder = HERE / "version-1-free-run"
    served = mlflow.pyfunc.load_model(str(folder / "mlflow-model"))
    predicted = served.predict(pd.read_csv(folder / "data.csv"), params={"warmup": 170})
    assert_as_recorded(predicted, folder / "best-simulate.csv")


@each_version
def test_a_released_run_folder_opens_whole(copy):
    _, spec, dataset = read_manifest(copy)
    with open_state(copy / "journal.jsonl", SearchContext.of(spec, dataset).problem) as state:
        assert state.finished and sorted(state.trials) == list(range(spec.trials))
        assert [trial.number for trial in state.front] == narxsearch.Result.read(copy).front["trial"].tolist()


@each_version
def test_a_released_run_resumes_with_further_trials(folder, copy):
    command = [sys.executable, "-m", "narxsearch", "resume", copy, "--trials", "4"]
    done = subprocess.run(command, text=True, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr
    before, after = narxsearch.Result.read(folder), narxsearch.Result.read(copy)
    assert (copy / "journal.jsonl").read_bytes().startswith((folder / "journal.jsonl").read_bytes())
    trials = after.trials.set_index("trial")
    assert sorted(trials.index) == list(range(before.summary["trials"] + 4))
    assert "failed" not in set(trials["status"])
    earlier = before.front.set_index("trial")["validation_error"]
    np.testing.assert_allclose(trials.loc[earlier.index, "validation_error"], earlier, rtol=1e-5)
    assert after.summary["best"]["test_error"] < 1.5 * before.summary["best"]["test_error"]
