import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager
from urllib.parse import urlsplit

import psutil
import pytest
import requests

from narxsearch.cli.main import main
from narxsearch.models.file import write_model
from narxsearch.tracking import versions
from narxsearch.tracking.registry.logged_models import log_model
from narxsearch.tracking.search_log import SearchLog
from narxsearch.tracking.ui import find_search
from narxsearch.tracking.uri import uri_of_file
from tests.models.made_models import family_model
from tests.tracking.helpers import is_alive, trial, wait_for

CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


LOAD, TANKS = "a" * 32, "b" * 32


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Two searches, in a folder that has since been moved."""
    folder = tmp_path_factory.mktemp("ui") / "before"
    uri = uri_of_file(folder / "mlflow.db")
    for name, search_id, family in (("load", LOAD, "narx"), ("tanks", TANKS, "elman")):
        data = {"name": f"{name}-data", "digest": search_id, "files": [f"/{name}.csv"], "rows": 500}
        log = SearchLog(uri, "narxsearch", search_id, f"{name}: sweep", {}, {"comparison": f"{name}, 24 ahead"}, data)
        log.summarise({"best_test_rmse": 71.5 if name == "load" else 0.875}, {})
        for number in range(150):
            curve = [1 / (number + 2) + 0.7**step for step in range(20)]
            curves = {"training_error": curve, "running_validation_error": curve[::5]}
            origin = {"method": "evolve" if number == 2 else "sweep", "proposer": "portfolio", "rung": number % 3}
            list(log.add([trial(number, family=family, curves=curves, **origin)]))
        log.mark_front({0, 2, 6})
        (folder / name).mkdir()
        (folder / name / "report.html").write_text(name)
        log.attach(folder / name / "report.html")
        write_model(family_model(family), folder / name / "best.json")
        log_model(log, "best", folder / name / "best.json", {"test_error": 0.375 if name == "load" else 0.625}, {}, 0)
        log.end("FINISHED")
        manifest = {"version": 1, "id": search_id, "files": [], "spec": {"tracking_uri": uri, "out": name}}
        (folder / name / "search.json").write_text(json.dumps(manifest))
    return folder.rename(folder.with_name("after"))


@contextmanager
def serving(project, prelude=""):
    unguarded = {name: value for name, value in os.environ.items() if not name.startswith(("MLFLOW_", "DO_NOT"))}
    program = f"import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n{prelude}\n"
    program += "from narxsearch.cli.main import main\nmain(['ui', 'load', '--port', '0'])"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", program], cwd=project, env=unguarded, text=True, **pipes) as process:
        try:
            lines = [process.stdout.readline().partition(":") for _ in range(6)]
            assert lines[-1][2], process.stderr.read()
            yield psutil.Process(process.pid), {name: link.strip() for name, _, link in lines}
        finally:
            process.send_signal(signal.SIGINT)
            try:
                assert "Traceback" not in process.communicate(timeout=60)[1]
            finally:
                process.terminate()


@pytest.fixture(scope="module")
def ui(project):
    with serving(project) as served:
        yield served


def report_of(links):
    server, run_id = links["Search"].partition("/#")[0], links["Search"].partition("?")[0].rpartition("/")[2]
    return requests.get(f"{server}/get-artifact", {"path": "report.html", "run_uuid": run_id}).text


@pytest.mark.skipif(not versions.is_tested(), reason="this version of MLflow is served by its own command")
def test_the_ui_is_on_loopback_with_telemetry_off_and_finds_the_moved_files(ui):
    process, links = ui
    api = links["Front"].partition("/#")[0] + "/ajax-api/3.0/mlflow"
    telemetry = requests.get(f"{api}/ui-telemetry")  # Older versions have none.
    assert telemetry.status_code == 404 or telemetry.json()["disable_ui_telemetry"] is True
    assert requests.get(f"{api}/assistant/providers").status_code == 404
    assert {found.laddr.ip for found in process.net_connections()} == {"127.0.0.1"}
    assert not process.children()
    assert report_of(links) == "load"


def test_an_untested_version_is_served_by_mlflows_own_command(project):
    with serving(project, "import os\nos.environ['NARXSEARCH_PUBLIC_API'] = '1'") as (process, links):
        assert report_of(links) == "load"
        servers = process.children(recursive=True)
        assert {found.laddr.ip for server in servers for found in server.net_connections()} == {"127.0.0.1"}
        for server in servers:
            assert server.environ()["MLFLOW_DISABLE_TELEMETRY"] == server.environ()["DO_NOT_TRACK"] == "true"
            assert "mlflow.db" not in " ".join(server.cmdline())
    wait_for(lambda: not any(map(is_alive, servers)))


def test_a_search_is_found_on_any_page_of_experiments(tmp_path, monkeypatch):
    monkeypatch.setattr("narxsearch.tracking.ui.EXPERIMENTS_A_PAGE", 2)
    uri = uri_of_file(tmp_path / "mlflow.db")
    logs = [SearchLog(uri, f"experiment {number}", str(number), "search", {}, {}) for number in (0, 1, 2, 3, 4)]
    latest = SearchLog(uri, "experiment 0", "5", "search", {}, {})
    assert find_search(uri, None)[1].info.run_id == latest.run_id
    assert find_search(uri, "tags.search_id = '1'")[1].info.run_id == logs[1].run_id


def test_the_links_open_on_runs_that_can_be_compared(ui):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    links, hosts = ui[1], set()
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        context = browser.new_context(viewport={"width": 1800, "height": 1000})
        context.set_default_timeout(60_000)
        context.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))

        page = context.new_page()
        page.goto(links["Front"])
        page.get_by_text("3 matching runs").wait_for()
        page.get_by_role("gridcell", name="0.125", exact=True).wait_for()
        page.locator(".ag-header-select-all:visible").click()
        page.get_by_role("button", name="Compare", exact=True).click()
        page.get_by_text("Comparing 3 Runs").first.wait_for()
        page.get_by_role("link", name="validation_error", exact=True).wait_for()
        compared = " ".join(page.locator("main").first.inner_text().split())
        assert "method sweep evolve sweep" in compared
        assert "0.5 0.25 0.125 10 12 16" in compared  # Their errors, then their weights.

        for name, texts in {
            "Trials": ["149 sweep narx, 159 weights", "rung", "portfolio"],
            "All searches": ["load: sweep", "tanks: sweep", "load, 24 ahead", "tanks, 24 ahead", "71.5", "load-data"],
            "Charts": ["Parallel Coordinates", "Learning curves", "running_validation_error"],
            "Models": ["test_error", "0.375", "0.625"],
        }.items():
            page = context.new_page()
            if name != "Charts":  # Some columns stand far to the right, and only those in view are drawn.
                page.set_viewport_size({"width": 3000, "height": 600})
            page.goto(links[name])
            for text in texts:
                page.get_by_text(text).first.wait_for()
            page.close()
        browser.close()
    assert hosts - {None} == {"127.0.0.1"}


def test_bad_requests_get_one_message(project, tmp_path, monkeypatch, capsys):
    def refusal(*arguments):
        assert main(["ui", *map(str, arguments)]) == 2
        return capsys.readouterr().err

    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.chdir(tmp_path)
    assert "no MLflow store" in refusal()
    assert "holds no search" in refusal(tmp_path)
    assert not list(tmp_path.iterdir())
    result = {"tracking_uri": uri_of_file(project / "mlflow.db"), "run_id": "c" * 32}
    (tmp_path / "result.json").write_text(json.dumps(result))
    assert "does not have this search" in refusal(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in refusal(project / "load", "--port", taken.getsockname()[1])
