"""Serving MLflow's UI on loopback."""

import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from narxsearch.errors import InputError, SearchFailed
from narxsearch.tracking.uri import ARTIFACTS_FOLDER, scrub, sqlite_path
from narxsearch.tracking.versions import is_tested

HOST, DEFAULT_PORT = "127.0.0.1", 5000


def listen(port: int | None) -> socket.socket:
    """Return a socket that listens on `port`; without one, on the default port or else any that is free."""
    try:
        return socket.create_server((HOST, DEFAULT_PORT if port is None else port))
    except (OSError, OverflowError) as error:
        if port is None:
            return socket.create_server((HOST, 0))
        cause = os.strerror(error.errno) if isinstance(error, OSError) and error.errno else "No such port"
        raise InputError(f"Cannot listen on port {port}. {cause}.") from None


def serve(uri: str, listener: socket.socket, ready: Callable[[], None]) -> None:
    """Serve the store on the listener's port until stopped, and call `ready` once it takes requests."""
    path = sqlite_path(uri)
    artifacts = ((path.parent if path else Path.cwd()) / ARTIFACTS_FOLDER).as_uri()
    # Either way the URI goes by the environment, since other users can read a command line.
    (_serve_here if is_tested() else _serve_by_command)(uri, artifacts, listener, ready)


def _serve_by_command(uri: str, artifacts: str, listener: socket.socket, ready: Callable[[], None]) -> None:
    port = listener.getsockname()[1]
    listener.close()
    options = ["--host", HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    store = {"MLFLOW_BACKEND_STORE_URI": uri, "MLFLOW_DEFAULT_ARTIFACT_ROOT": artifacts}
    # So that the server does not outlive this process. An imported library may have taken over SIGINT.
    for stop in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    with tempfile.TemporaryFile("w+") as output:
        server = subprocess.Popen(
            [sys.executable, "-P", "-m", "mlflow", "server", *options],
            # With nothing on its PATH, the server's assistant finds neither Docker nor a coding agent to start.
            env=os.environ | store | {"PATH": ""},
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            while server.poll() is None and not _answers(port):
                time.sleep(0.1)
            if server.poll() is None:
                ready()
            server.wait()
            output.seek(0)
            raise SearchFailed(f"MLflow's server stopped: {scrub(output.read()[-500:], uri).strip()}")
        finally:
            with suppress(ProcessLookupError):
                os.killpg(server.pid, signal.SIGKILL)
            server.wait()


def _answers(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def _serve_here(uri: str, artifacts: str, listener: socket.socket, ready: Callable[[], None]) -> None:
    """A shortcut that imports MLflow once, where `mlflow server` does it twice more, and can shut out the assistant."""
    import uvicorn
    from starlette.responses import Response

    # What `mlflow server` hands to its own worker.
    os.environ.update(
        _MLFLOW_SERVER_FILE_STORE=uri, _MLFLOW_SERVER_REGISTRY_STORE=uri, _MLFLOW_SERVER_ARTIFACT_ROOT=artifacts
    )
    with warnings.catch_warnings(action="ignore"):
        from mlflow.server.fastapi_app import app

    async def without_assistant(scope: Any, receive: Any, send: Any) -> None:
        # Each page asks for MLflow's chat assistant, which then looks for language models to talk to.
        if scope["path"].startswith("/ajax-api/3.0/mlflow/assistant"):
            await Response(status_code=404)(scope, receive, send)
        else:
            await app(scope, receive, send)

    ready()
    # The app's start-up hook only tidies up after the assistant, in Docker among other places.
    config = uvicorn.Config(without_assistant, lifespan="off", log_level="error", timeout_graceful_shutdown=1)
    uvicorn.Server(config).run([listener])
