"""A real PostgreSQL server, on a socket, that asks for no password."""

import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from narxsearch.models.file import write_model
from narxsearch.tracking.search_log import SearchLog
from narxsearch.tracking.tracker import ModelFile
from narxsearch.tracking.ui import find_search
from narxsearch.tracking.uri import redact, resolve_uri
from tests.models.made_models import family_model
from tests.tracking.helpers import children, close, history, numbers, track, trial, write


@pytest.fixture(scope="module")
def uri():
    pytest.importorskip("psycopg")
    if not (initdb := shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)):
        pytest.skip("PostgreSQL is not installed")
    user = "nobody" if os.geteuid() == 0 else None  # It refuses to run as root.
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        shutil.chown(folder, user or os.geteuid())

        def run(program, *arguments):
            subprocess.run(
                [Path(initdb).with_name(program), "-D", "data", *arguments], cwd=folder, user=user, check=True
            )

        run("initdb", "--username=ann", "--auth=trust", "--no-sync", "--encoding=UTF8")
        run("pg_ctl", "start", "--log=log", "-o", f"-F -k {folder} -c listen_addresses=")
        try:
            yield f"postgresql+psycopg://ann@/postgres?host={folder}"
        finally:
            run("pg_ctl", "stop", "--mode=immediate")


def test_a_search_is_logged_and_resumed_and_says_where_its_files_are(uri, tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "load"
    write(folder, trial(0, curves={"training_error": [2.0, 1.0]}))
    assert close(track(folder, uri), "KILLED")
    assert caplog.text.count(f"on this machine, in {tmp_path / 'mlartifacts'}") == 1

    write(folder, trial(1))
    write_model(family_model("narx"), folder / "best.json")
    resumed = track(folder, resolve_uri(redact(uri)))
    assert close(resumed, artifacts=[folder / "best.json"], models={"best": ModelFile(folder / "best.json", {"x": 1})})
    client, search = find_search(uri, None)
    runs = children(client, resumed.run_id())
    assert (search.info.status, numbers(runs)) == ("FINISHED", [0, 1])
    assert history(client, runs[0], "training_error") == [(0, 2), (1, 1)]
    assert (tmp_path / "mlartifacts" / resumed.run_id() / "artifacts" / "best.json").exists()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["load", "mlartifacts"]


def test_a_new_experiment_keeps_its_files_where_mlflows_variable_says(uri, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("MLFLOW_DEFAULT_ARTIFACT_ROOT", str(tmp_path / "shared"))
    log = SearchLog(uri, "other", "a", "a", {}, {})
    (tmp_path / "report.html").write_text("<p>")
    log.attach(tmp_path / "report.html")
    assert (tmp_path / "shared" / log.run_id / "artifacts" / "report.html").exists()
    assert "on this machine" not in caplog.text
