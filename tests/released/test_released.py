import numpy as np
import pandas as pd
import pytest

import narxsearch
from narxsearch.run.folder import read_manifest
from narxsearch.run.state import open_state
from narxsearch.search.context import SearchContext
from tests.released.versions import HERE, copied, data_of, each_version

PREDICTIONS = sorted(file for name in ("best", "minimal") for file in HERE.glob(f"version-*/{name}-*.csv"))
ARGUMENTS = {"forecast": {"level": 80}, "simulate": {"warmup": 170}, "backtest": {"start": 180, "level": 80}}


def assert_as_recorded(predicted, file):
    expected = pd.read_csv(file)
    assert set(expected.columns) <= set(predicted.columns)
    for name, column in expected.items():
        if pd.api.types.is_numeric_dtype(column):
            np.testing.assert_allclose(predicted[name], column, rtol=1e-9)
        else:
            assert predicted[name].tolist() == (column if name == "unique_id" else pd.to_datetime(column)).tolist()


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
def test_a_released_run_folder_opens_whole(folder, tmp_path, monkeypatch):
    copy = copied(folder, tmp_path)
    monkeypatch.chdir(tmp_path)
    _, spec, dataset = read_manifest(copy)
    with open_state(copy / "journal.jsonl", SearchContext.of(spec, dataset).problem) as state:
        assert state.finished and sorted(state.trials) == list(range(spec.trials))
        assert [trial.number for trial in state.front] == narxsearch.Result.read(copy).front["trial"].tolist()
