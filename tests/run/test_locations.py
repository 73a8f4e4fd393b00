"""Finding a run's data and store after its project has been moved or copied."""

import json
import shutil

import pytest

from narxsearch.run.locations import located
from narxsearch.tracking.uri import sqlite_path, uri_of_file


@pytest.fixture(params=["noted", "unnoted"])
def begin(request, tmp_path):
    """Make a run in the project `old`. The first release did not note the run's own folder."""

    def make(out=None, store="old/mlflow.db", data="old/data/load.csv"):
        folder = tmp_path / "old" / (out or "runs/load-1")
        for path in (folder / "search.json", tmp_path / store, tmp_path / data):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()
        spec = {"tracking_uri": uri_of_file(tmp_path / store), "out": out and str(out)}
        manifest = {"id": "a" * 32, "files": [str(tmp_path / data)], "spec": spec}
        manifest |= {"folder": str(folder)} if request.param == "noted" else {}
        (folder / "search.json").write_text(json.dumps(manifest))
        return folder.relative_to(tmp_path / "old")

    return make


def found(root, folder):
    manifest = located(json.loads((root / folder / "search.json").read_text()), root / folder)
    paths = sqlite_path(manifest["spec"]["tracking_uri"]), *manifest["files"]
    return [str(path).removeprefix(f"{root}/") for path in paths]


@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
@pytest.mark.parametrize("out", [None, "run", "a/b/c", "absolute"])
def test_what_went_with_the_project_is_found_there(begin, tmp_path, transfer, out):
    run = begin(tmp_path / "old/run" if out == "absolute" else out)
    assert found(tmp_path, "old" / run) == ["old/mlflow.db", "old/data/load.csv"]
    transfer(tmp_path / "old", tmp_path / "far/new")
    assert found(tmp_path, "far/new" / run) == ["far/new/mlflow.db", "far/new/data/load.csv"]


@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
def test_what_is_outside_the_project_stays_where_it_is(begin, tmp_path, transfer):
    run = begin(store="shared/mlflow.db", data="shared/load.csv")
    (tmp_path / "old/mlflow.db").touch()
    assert found(tmp_path, "old" / run) == ["shared/mlflow.db", "shared/load.csv"]
    transfer(tmp_path / "old", tmp_path / "far/new")
    assert found(tmp_path, "far/new" / run) == ["shared/mlflow.db", "shared/load.csv"]


def test_a_run_that_moved_alone_keeps_its_store_and_never_makes_its_folder_again(begin, tmp_path, monkeypatch):
    shutil.move(tmp_path / "old" / begin(), tmp_path / "kept")
    assert found(tmp_path, "kept") == ["old/mlflow.db", "old/data/load.csv"]
    shutil.rmtree(tmp_path / "old")
    monkeypatch.chdir(tmp_path)
    assert found(tmp_path, "kept")[0] == "mlflow.db"
