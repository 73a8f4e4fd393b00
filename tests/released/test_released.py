"""Files as each released format version wrote them. They are never edited: a new version adds a folder."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import narxsearch
from narxsearch.run.folder import read_manifest
from narxsearch.run.state import open_state
from narxsearch.search.context import SearchContext

VERSIONS = sorted(Path(__file__).parent.glob("version-*"))
CPI = Path(narxsearch.__file__).parent / "data" / "cpi.csv"


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", ["best", "minimal"])
def test_a_released_model_forecasts_as_it_did(folder, name):
    expected = pd.read_csv(folder / f"{name}-forecast.csv", index_col="time")
    forecast = narxsearch.load(folder / f"{name}.json").forecast(CPI, level=80)
    np.testing.assert_allclose(forecast[expected.columns], expected, rtol=1e-9)


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda folder: folder.name)
def test_a_released_run_folder_opens_whole(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "run")
    _, spec, dataset = read_manifest(copy)
    with open_state(copy / "journal.jsonl", SearchContext.of(spec, dataset).problem) as state:
        assert state.finished and sorted(state.trials) == list(range(spec.trials))
        assert [trial.number for trial in state.front] == narxsearch.Result.read(copy).front["trial"].tolist()
