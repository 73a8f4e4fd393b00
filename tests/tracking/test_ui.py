import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest
import requests

from narxsearch.cli.main import main
from narxsearch.tracking.search_log import SearchLog
from narxsearch.tracking.uri import uri_of_file
from tests.tracking.helpers import trial

CHROMIUM_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """Two searches, in a folder that has since been moved."""
    folder = tmp_path_factory.mktemp("ui") / "before"
    uri = uri_of_file(folder / "mlflow.db")
    for name, family in (("load", "narx"), ("tanks", "elman")):
        log = SearchLog(uri, "narxsearch", name, f"{name}: sweep", {}, {})
        list(log.add([trial(n, family=family, method="evolve" if n == 2 else "sweep") for n in range(150)]))
        log.mark_front({0, 2, 6})
        log.end("FINISHED")
        (folder / name).mkdir()
        (folder / name / "result.json").write_text(json.dumps({"tracking_uri": uri, "run_id": log.run_id}))
    return folder.rename(folder.with_name("after"))


@pytest.fixture(scope="module")
def ui(project):
    unguarded = {name: value for name, value in os.environ.items() if not name.startswith(("MLFLOW_", "DO_NOT"))}
    command = [Path(sys.executable).with_name("narxsearch"), "ui", "load", "--port", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=project, env=unguarded, text=True, **pipes) as process:
        try:
            lines = [process.stdout.readline().partition(":") for _ in range(4)]
            yield process, {name: link.strip() for name, _, link in lines}
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=60)[1]
        finally:
            process.kill()


def test_the_ui_is_on_loopback_with_telemetry_off(ui):
    process, links = ui
    api = links["Front"].partition("/#")[0] + "/ajax-api/3.0/mlflow"
    assert requests.get(f"{api}/ui-telemetry").json()["disable_ui_telemetry"] is True
    assert requests.get(f"{api}/assistant/providers").status_code == 404
    assert {found.laddr.ip for found in psutil.Process(process.pid).net_connections()} == {"127.0.0.1"}
    assert not psutil.Process(process.pid).children()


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
        page.get_by_role("link", name="validation_error").wait_for()
        compared = " ".join(page.locator("main").first.inner_text().split())
        assert "method sweep evolve sweep" in compared
        assert "0.5 0.25 0.125 10 12 16" in compared  # Their errors, then their weights.

        for name, texts in {
            "Trials": ["149 sweep narx, 159 weights"],
            "All searches": ["load: sweep", "tanks: sweep", "2 matching runs"],
        }.items():
            page = context.new_page()
            page.goto(links[name])
            for text in texts:
                page.get_by_text(text).first.wait_for()
        browser.close()
    assert hosts - {None} == {"127.0.0.1"}


def test_bad_requests_get_one_message(project, tmp_path, monkeypatch, capsys):
    def refusal(*arguments):
        assert main(["ui", *map(str, arguments)]) == 2
        return capsys.readouterr().err

    monkeypatch.setattr(os, "environ", os.environ.copy())
    monkeypatch.chdir(tmp_path)
    assert "no MLflow store" in refusal()
    assert "no finished search" in refusal(tmp_path)
    assert not list(tmp_path.iterdir())
    (tmp_path / "result.json").write_text('{"tracking_uri": "http://127.0.0.1:1", "run_id": null}')
    assert "narxsearch resume" in refusal(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "in use" in refusal(project / "load", "--port", taken.getsockname()[1])
