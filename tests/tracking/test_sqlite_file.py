"""SQLite stores that have moved, or that another version of MLflow wrote."""

import shutil
import sqlite3
from contextlib import closing

import mlflow.pyfunc
import pytest
from alembic import command
from mlflow import MlflowClient
from mlflow.store.db.utils import _get_alembic_config

from narxsearch.models.file import write_model
from narxsearch.tracking import sqlite_file
from narxsearch.tracking.registry.logged_models import log_model
from narxsearch.tracking.search_log import SearchLog
from narxsearch.tracking.uri import uri_of_file
from tests.models.made_models import family_model
from tests.tracking.helpers import children, close, numbers, track, trial, write


def open_log(project):
    return SearchLog(uri_of_file(project / "mlflow.db"), "narxsearch", "a", "a", {}, {})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def execute(path, statement):
    with closing(sqlite3.connect(path)) as connection, connection:
        return connection.execute(statement).fetchall()


@pytest.fixture
def project(tmp_path):
    folder = tmp_path / "50% é"
    log = open_log(folder)
    write_model(family_model("narx"), tmp_path / "best.json")
    log.attach(tmp_path / "best.json")
    log_model(log, "best", tmp_path / "best.json", {}, {}, 0)
    return folder


@pytest.mark.oldest
@pytest.mark.parametrize("transfer", [shutil.move, shutil.copytree])
def test_a_store_takes_its_files_along_and_leaves_the_old_place_alone(project, tmp_path, transfer, monkeypatch):
    monkeypatch.chdir(tmp_path)  # An older MLflow makes ./mlruns as it loads a model.
    client = open_log(project).client
    monkeypatch.setenv("MLFLOW_TRACKING_URI", client.tracking_uri)
    client.create_registered_model("load")
    (model,) = client.search_logged_models(["1"])
    client.create_model_version("load", model.artifact_location, model_id=model.model_id)
    transfer(project, tmp_path / "new")
    before = contents(project)

    uri = uri_of_file(tmp_path / "new" / "mlflow.db")
    (tmp_path / "report.html").write_text("<p>")
    tracker = track(tmp_path / "a", uri)
    assert close(tracker, artifacts=[tmp_path / "report.html"])
    files = tmp_path / "new" / "mlartifacts" / tracker.run_id() / "artifacts"
    assert sorted(path.name for path in files.iterdir()) == ["best.json", "report.html"]
    assert contents(project) == before and project.exists() == bool(before)
    shutil.rmtree(project, ignore_errors=True)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    for model_uri in (model.model_uri, "models:/load/1"):
        assert mlflow.pyfunc.load_model(model_uri).get_raw_model().weights == family_model("narx").weights


def test_a_store_that_moved_without_its_files_still_finds_them(project, tmp_path):
    shutil.move(project / "mlflow.db", tmp_path)
    log = open_log(tmp_path)
    assert [file.path for file in log.client.list_artifacts(log.run_id)] == ["best.json"]


def test_our_own_older_store_is_backed_up_and_upgraded(tmp_path, caplog):
    path = tmp_path / "mlflow.db"
    sqlite_file.create(path)
    command.downgrade(_get_alembic_config(uri_of_file(path)), "-1")
    ((older,),) = execute(path, "SELECT * FROM alembic_version")
    write(tmp_path / "run", trial(0))
    tracker = track(tmp_path / "run", uri_of_file(path))
    assert close(tracker)
    assert numbers(children(MlflowClient(uri_of_file(path)), tracker.run_id())) == [0]
    assert f"mlflow.db.{older}.bak" in caplog.text
    assert execute(tmp_path / f"mlflow.db.{older}.bak", "SELECT * FROM alembic_version") == [(older,)]


def test_a_store_that_is_not_ours_to_upgrade_is_left_as_it_is_with_one_message(tmp_path, caplog):
    path = tmp_path / "mlflow.db"
    sqlite_file.create(path)
    execute(path, "UPDATE alembic_version SET version_num = 'f00'")
    execute(path, "UPDATE experiments SET artifact_location = '/mlruns/0'")
    before = path.read_bytes()
    assert not close(track(tmp_path / "run", uri_of_file(path)))
    assert caplog.text.count("mlflow db upgrade") == 1 and "for now" not in caplog.text
    assert path.read_bytes() == before
