import os
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request
from contextlib import contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

import psutil

from narxsearch.tracking.journal import Journal
from narxsearch.tracking.tracker import Tracker


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.1)
    return found


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def trial(number, **changes):
    return {
        "kind": "trial",
        "trial": number,
        "method": "sweep",
        "family": "narx",
        "trainer": "lm",
        "status": "ok",
        "reason": "",
        "host": "host1",
        "started": 1_700_000_000 + number,
        "seconds": 0.25,
        "weights": 10 + number,
        "hidden": 2,
        "validation_error": 1 / (number + 2),
        "params": {"decay": 0.001, "lags": "1,2,24"},
        "metrics": {"fold_1": 0.5},
        "state": {"weights": [0.1, 0.2]},
    } | changes


def write(folder, *records):
    folder.mkdir(exist_ok=True)
    journal = Journal(folder / "journal.jsonl")
    for record in records:
        journal.append(record)
    journal.close()


def track(folder, uri, **params):
    folder.mkdir(exist_ok=True)
    return Tracker(folder, uri, "narxsearch", folder.name, f"{folder.name}: sweep", params, {"digest": "abc"})


def close(tracker, status="FINISHED", **given):
    return tracker.close(status, **{"metrics": {}, "tags": {}, "artifacts": [], "models": {}, "front": []} | given)


def children(client, run_id):
    """The trials under a parent run, in order of number, repeats and all."""
    experiment = client.get_run(run_id).info.experiment_id
    runs = client.search_runs([experiment], f"tags.mlflow.parentRunId = '{run_id}'", max_results=50_000)
    return sorted(runs, key=lambda run: int(run.data.tags["trial"]))


def numbers(runs):
    return [int(run.data.tags["trial"]) for run in runs]


def history(client, run, key):
    return sorted((point.step, point.value) for point in client.get_metric_history(run.info.run_id, key))


@contextmanager
def busy_proxy(uri, refusals, seconds=0):
    """A proxy of the server at `uri`. A path that ends in a key of `refusals` first gets that key's statuses.

    Each request takes `seconds` longer.
    """

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            time.sleep(seconds)
            statuses = next((left for end, left in refusals.items() if urlsplit(self.path).path.endswith(end)), [])
            if statuses:
                status, answer = statuses.pop(0), b"busy"
            else:
                connection = HTTPConnection(uri.removeprefix("http://"))
                connection.request(self.command, self.path, body, dict(self.headers))
                response = connection.getresponse()
                status, answer = response.status, response.read()
                connection.close()
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_POST = do_PUT = do_PATCH = do_DELETE = forward

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_port}"
        proxy.shutdown()


class Server:
    """A real `mlflow server`, which can be killed and started again on the same port and store."""

    def __init__(self, folder):
        self.folder, self.port = folder, free_port()
        self.uri = f"http://127.0.0.1:{self.port}"
        self.process = None

    def start(self):
        options = ["--backend-store-uri", "sqlite:///server.db", "--port", str(self.port), "--workers", "1"]
        # With no Docker on its PATH, the server does not go looking for containers to tidy.
        quiet = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_MODEL_CATALOG_URI": "", "PATH": ""}
        self.process = subprocess.Popen(
            [sys.executable, "-m", "mlflow", "server", *options],
            cwd=self.folder,
            env=os.environ | quiet,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        wait_for(self._answers)

    def kill(self):
        if self.process.poll() is None:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def _answers(self):
        assert self.process.poll() is None, "mlflow server did not start"
        try:
            return urllib.request.urlopen(f"{self.uri}/health").status == 200
        except OSError:
            return False
