import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from narxsearch import load
from narxsearch.cli.main import main
from narxsearch.tracking.registry.logged_models import log_model
from narxsearch.tracking.search_log import SearchLog
from narxsearch.tracking.uri import uri_of_file

RELEASED = Path(__file__).parents[1] / "released" / "version-2"
DATA = str(RELEASED / "data.csv")


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A run folder whose store is not the working folder's."""
    monkeypatch.chdir(tmp_path)
    folder = shutil.copytree(RELEASED, tmp_path / "runs" / "sales")
    manifest = json.loads((folder / "search.json").read_text()) | {"folder": str(folder)}
    manifest["spec"]["tracking_uri"] = uri_of_file(tmp_path / "own.db")
    (folder / "search.json").write_text(json.dumps(manifest))
    return folder, manifest


def test_each_refit_is_a_new_version_that_names_its_search(run, tmp_path, capsys):
    folder, manifest = run
    uri = manifest["spec"]["tracking_uri"]
    search = SearchLog(uri, "plans", manifest["id"], "sales", {}, {})
    log_model(search, "best", folder / "best.json", {}, {}, 0)

    assert main(["refit", str(folder / "best.json"), DATA, "--out", "week1.json"]) == 0
    assert "as version 2 of sales-best" in capsys.readouterr().err
    # Away from its folder, a search's model is known by its content.
    load(shutil.copy(folder / "best.json", "moved.json")).refit(DATA, tracking_uri=uri)

    versions = [search.client.get_model_version("sales-best", str(number)) for number in (1, 2, 3)]
    assert versions[0].run_id == search.run_id
    for version in versions[1:]:
        logged = search.client.get_run(version.run_id)
        assert (logged.info.status, logged.info.experiment_id) == ("FINISHED", search.experiment_id)
        for tags in (logged.data.tags, version.tags):
            assert (tags["search"], tags["search_run_id"]) == ("sales", search.run_id)
    kept = {path.read_text() for path in (tmp_path / "mlartifacts").rglob("narxsearch-model.json")}
    assert Path("week1.json").read_text() in kept
    assert not Path("mlflow.db").exists() and not Path("mlruns").exists()


def test_without_a_store_a_refit_makes_none_and_its_file_still_names_the_search(run):
    folder, manifest = run
    code = (
        "import sys, narxsearch; narxsearch.load(sys.argv[1]).refit(sys.argv[2]).refit(sys.argv[2]).save('new.json');"
        "assert not {'mlflow', 'ray', 'optuna', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, folder / "best.json", DATA], check=True)
    assert load("new.json").about["search"].items() >= {"id": manifest["id"], "name": "sales", "model": "best"}.items()
    assert not list(Path().glob("*.db"))
